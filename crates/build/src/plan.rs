//! A build with every variable expanded and every choice made. Dockerfiles and recipes both become one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pinfold_image::Image;
use pinfold_model::{Digest, ImageRef};
use serde::Serialize;
use serde_json::{Map, Value};

/// Only the stages that the result needs. Each refers only to earlier ones, and the last is the result.
#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) stages: Vec<Stage>,
    /// The result's whole OCI configuration. Its `history` is that of the image at the bottom, without the steps.
    pub(crate) config: Map<String, Value>,
}

impl Plan {
    /// Every image that a stage starts from, copies from or mounts.
    pub(crate) fn images(&self) -> Vec<&Image> {
        let mut files = Vec::new();
        for stage in &self.stages {
            files.push(&stage.base);
            for step in &stage.steps {
                match &step.action {
                    Action::Copy(copy) => files.extend(&copy.from),
                    Action::Run(run) => files.extend(run.mounts.iter().filter_map(Mount::files)),
                    Action::MakeFolder { .. } | Action::Configure => {}
                }
            }
        }
        let images = files.into_iter().filter_map(|files| match files {
            Files::Image(base) => Some(&*base.image),
            _ => None,
        });
        images.collect()
    }
}

#[derive(Debug)]
pub(crate) struct Stage {
    /// Its `AS` name, or else its number in the file.
    pub(crate) name: String,
    pub(crate) from: Origin,
    pub(crate) base: Files,
    pub(crate) steps: Vec<Step>,
}

/// A root filesystem that a stage starts from, copies from or mounts.
#[derive(Debug, Clone)]
pub(crate) enum Files {
    Empty,
    /// This machine's own programs, as in the `host` image.
    Host,
    Image(BaseImage),
    /// An index into [`Plan::stages`].
    Stage(usize),
}

/// An image that has been fetched and checked against the caller's policy.
#[derive(Debug, Clone)]
pub(crate) struct BaseImage {
    /// As the build named it.
    pub(crate) reference: ImageRef,
    pub(crate) image: Arc<Image>,
}

/// Where a step comes from, for progress, errors and the image's history.
#[derive(Debug, Clone)]
pub(crate) struct Origin {
    /// An `ONBUILD` trigger has the line of its `FROM`, and a recipe's step has none.
    pub(crate) line: Option<u32>,
    /// The instruction as it was written, on one line and with no variable expanded.
    pub(crate) text: String,
}

#[derive(Debug)]
pub(crate) struct Step {
    pub(crate) origin: Origin,
    pub(crate) action: Action,
}

#[derive(Debug)]
pub(crate) enum Action {
    Run(Run),
    /// `COPY` or `ADD`.
    Copy(Copy),
    /// `WORKDIR` makes its folder, and any above it, for the current `USER[:GROUP]`.
    MakeFolder {
        path: PathBuf,
        user: Option<String>,
    },
    /// The instruction changes no file.
    Configure,
}

impl Action {
    /// The stages and images that it reads from.
    pub(crate) fn sources(&self) -> Vec<&Files> {
        match self {
            Self::Copy(copy) => copy.from.iter().collect(),
            Self::Run(run) => {
                let sources = run.mounts.iter().filter_map(|mount| match &mount.kind {
                    MountKind::Bind { from, .. } => from.as_ref(),
                    MountKind::Cache { seed, .. } => seed.as_ref().map(|(files, _)| files),
                    _ => None,
                });
                sources.collect()
            }
            Self::MakeFolder { .. } | Self::Configure => Vec::new(),
        }
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Run {
    /// With the shell, if it had the shell form.
    pub(crate) arguments: Vec<String>,
    /// Each is `NAME=VALUE`: the stage's variables and build arguments, each name once.
    pub(crate) env: Vec<String>,
    /// The proxy arguments that need no `ARG`. As in Docker, they are no part of the step's key.
    #[serde(skip)]
    pub(crate) proxy_env: Vec<String>,
    /// `USER[:GROUP]`, by name or number.
    pub(crate) user: Option<String>,
    pub(crate) working_dir: String,
    /// `--network=none`
    pub(crate) is_offline: bool,
    pub(crate) mounts: Vec<Mount>,
    /// Variables that hold build secrets.
    pub(crate) secret_env: Vec<(String, SecretUse)>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Mount {
    /// Absolute, and with no `..`.
    pub(crate) target: PathBuf,
    pub(crate) kind: MountKind,
}

impl Mount {
    fn files(&self) -> Option<&Files> {
        match &self.kind {
            MountKind::Bind { from, .. } => from.as_ref(),
            MountKind::Cache { seed, .. } => seed.as_ref().map(|(files, _)| files),
            _ => None,
        }
    }
}

#[derive(Debug, Serialize)]
pub(crate) enum MountKind {
    /// Whatever the step writes there is discarded.
    Bind {
        /// `None` is the context.
        #[serde(skip)]
        from: Option<Files>,
        source: PathBuf,
        is_writable: bool,
    },
    Cache {
        id: String,
        sharing: CacheSharing,
        is_writable: bool,
        /// The folder whose files a new cache starts with.
        #[serde(skip)]
        seed: Option<(Files, PathBuf)>,
        permissions: Permissions,
    },
    Tmpfs {
        size_bytes: Option<u64>,
    },
    /// An empty folder like `/tmp`, on the step's disk, which is discarded.
    Scratch,
    Secret {
        secret: SecretUse,
        permissions: Permissions,
    },
    /// A read-only file, such as a heredoc that is a script.
    File {
        contents: Vec<u8>,
        mode: u32,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) enum CacheSharing {
    Shared,
    Private,
    Locked,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Permissions {
    pub(crate) mode: u32,
    pub(crate) owner: (u32, u32),
}

#[derive(Debug, Serialize)]
pub(crate) struct SecretUse {
    pub(crate) id: String,
    /// Otherwise a secret that was not given is left out.
    pub(crate) is_required: bool,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Copy {
    /// `None` is the context.
    #[serde(skip)]
    pub(crate) from: Option<Files>,
    pub(crate) sources: Vec<CopySource>,
    /// Absolute. It ends in `/` if it was written as a folder.
    pub(crate) destination: String,
    /// `--chown`, by name or number.
    pub(crate) owner: Option<String>,
    /// `--chmod`, in octal or as `chmod`'s symbols.
    pub(crate) mode: Option<String>,
    /// `--link`: the layer is made without looking at the files below it.
    pub(crate) is_linked: bool,
    /// `--parents`
    pub(crate) keeps_parents: bool,
    /// `--exclude`
    pub(crate) excludes: Vec<String>,
    /// Whether a source that is a tar archive is unpacked, as `ADD` does with a local one.
    pub(crate) unpacks: bool,
}

impl Copy {
    /// Copies one file, or the contents of one folder, just as it is.
    pub(crate) fn verbatim(source: &Path, destination: &str) -> Self {
        Self {
            sources: vec![CopySource::Path(source.into())],
            destination: destination.into(),
            ..Self::default()
        }
    }
}

#[derive(Debug, Serialize)]
pub(crate) enum CopySource {
    /// A path in `from`, which may have wildcards.
    Pattern(String),
    /// A path in `from`, whatever characters it has.
    Path(PathBuf),
    /// A recipe's file, which goes to this absolute path whatever the destination is.
    Placed {
        path: String,
        contents: Vec<u8>,
        mode: u32,
    },
    /// A heredoc.
    Inline {
        name: String,
        contents: Vec<u8>,
        mode: u32,
    },
    Url {
        url: String,
        checksum: Option<Digest>,
        unpacks: bool,
    },
}

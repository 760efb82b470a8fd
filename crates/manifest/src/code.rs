//! The `code` field, and the code workspaces that a tool inherits from (AIP-26).

use std::cell::Cell;

use pinfold_model::{Result, code, document};
use serde::Deserialize;

use crate::document::ShortOrFull;
use crate::tool::check_relative;
use crate::{LinkedFile, Manifest, invalid};

/// Bounds both a loop of workspaces and a tree of them that doubles at each level.
const MAX_WORKSPACES: usize = 64;
const WORKSPACE_KIND: &str = "code-workspace";

/// One source of a tool's files.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CodeSource {
    Inline {
        path: String,
        content: String,
    },
    /// `path` is relative to the manifest's folder, and `at` to the sandbox's working folder.
    Local {
        path: String,
        at: String,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RawCode {
    sources: Vec<RawSource>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RawSource {
    inline: Option<InlineSource>,
    local: Option<ShortOrFull<LocalSource>>,
    #[serde(rename = "ref")]
    workspace: Option<ShortOrFull<WorkspacePath>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InlineSource {
    path: String,
    content: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LocalSource {
    path: String,
    #[serde(rename = "as")]
    at: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WorkspacePath {
    path: String,
}

/// Where a manifest is: the tool's own, or that of a code workspace below it.
#[derive(Clone, Copy)]
pub(crate) struct ManifestLocation<'a> {
    pub(crate) open: &'a dyn Fn(LinkedFile) -> Result<Vec<u8>>,
    /// The workspace's folder, relative to the tool's. It is `None` for the tool's own manifest.
    pub(crate) folder: Option<&'a str>,
    pub(crate) workspaces_read: &'a Cell<usize>,
}

impl ManifestLocation<'_> {
    /// Turns a path in this manifest into one that is relative to the tool's folder.
    pub(crate) fn resolve(self, path: &str) -> Result<String> {
        check_relative(path)?;
        Ok(match self.folder {
            Some(folder) => format!("{}/{path}", folder.trim_end_matches('/')),
            None => path.to_owned(),
        })
    }

    /// Fills in `manifest.code`, and whatever else the manifest leaves to the workspaces that it names.
    pub(crate) fn add_code(
        self,
        code: ShortOrFull<RawCode>,
        manifest: &mut Manifest,
    ) -> Result<()> {
        let malformed = || {
            let hint = "give a path, or `sources` that are each `inline`, `local` or `ref`";
            invalid("`code` is malformed", hint)
        };
        let sources = match code {
            ShortOrFull::Text(path) => {
                vec![RawSource { workspace: Some(ShortOrFull::Text(path)), ..Default::default() }]
            }
            ShortOrFull::Table(RawCode { sources }) if !sources.is_empty() => sources,
            _ => return Err(malformed()),
        };
        let local = |path: &str, at| self.resolve(path).map(|path| CodeSource::Local { path, at });
        let mut workspaces = Vec::new();
        for source in sources {
            match (source.inline, source.local, source.workspace) {
                (Some(InlineSource { path, content }), None, None) => {
                    manifest.code.push(CodeSource::Inline { path, content });
                }
                (None, Some(ShortOrFull::Text(path)), None) => {
                    manifest.code.push(local(&path, path.clone())?);
                }
                (None, Some(ShortOrFull::Table(LocalSource { path, at })), None) => {
                    manifest.code.push(local(&path, at.unwrap_or(path.clone()))?);
                }
                (
                    None,
                    None,
                    Some(ShortOrFull::Text(path) | ShortOrFull::Table(WorkspacePath { path })),
                ) => {
                    let workspace = self.read_workspace(&path)?;
                    match workspace.as_ref().filter(|workspace| !workspace.code.is_empty()) {
                        Some(workspace) => manifest.code.extend(workspace.code.iter().cloned()),
                        None => manifest.code.push(local(&path, ".".into())?),
                    }
                    workspaces.extend(workspace);
                }
                _ => return Err(malformed()),
            }
        }
        // A later workspace wins, as its files do.
        for workspace in workspaces.into_iter().rev() {
            manifest.inherit(workspace);
        }
        Ok(())
    }

    /// Reads a code workspace's manifest. Returns `None` if the folder is plain code, with no manifest.
    fn read_workspace(self, path: &str) -> Result<Option<Manifest>> {
        let folder = self.resolve(path)?;
        if matches!(path.rsplit('/').next(), Some("CODE.md" | "manifest.yaml")) {
            let message = format!("`code` names the file {path}, whose limits would be ignored");
            return Err(invalid(message, "name the folder that holds it"));
        }
        let names_itself = path.split('/').all(|part| matches!(part, "" | "."));
        if names_itself && self.folder.is_some() {
            return Ok(None);
        }
        self.workspaces_read.update(|count| count + 1);
        if self.workspaces_read.get() > MAX_WORKSPACES {
            let message =
                format!("`code` leads to more than {MAX_WORKSPACES} workspaces, or to a loop");
            return Err(invalid(message, "name each workspace once"));
        }
        let inner = ManifestLocation { folder: Some(&folder), ..self };
        for file in ["manifest.yaml", "CODE.md"] {
            let name = inner.resolve(file)?;
            let bytes = (self.open)(LinkedFile::OptionalFile(&name))?;
            if !bytes.is_empty() && (file == "CODE.md" || is_of_workspace_kind(&bytes)) {
                return Manifest::read(name.as_ref(), &bytes, inner).map(Some);
            }
        }
        Ok(None)
    }
}

/// Other programs have files called `manifest.yaml` too. A broken one that mentions the kind is taken for
/// ours, so that its mistake is reported and its limits are not dropped.
fn is_of_workspace_kind(bytes: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Header {
        kind: Option<String>,
    }
    match document::parse("manifest.yaml".as_ref(), bytes, code::INVALID_MANIFEST) {
        Ok(Header { kind }) => kind.is_some_and(|kind| kind.eq_ignore_ascii_case(WORKSPACE_KIND)),
        Err(_) => String::from_utf8_lossy(bytes).contains(WORKSPACE_KIND),
    }
}

impl Manifest {
    /// Takes whatever this manifest does not set from a code workspace.
    fn inherit(&mut self, workspace: Self) {
        self.runner = std::mem::take(&mut self.runner).or(workspace.runner);
        self.run = self.run.take().or(workspace.run);
        self.egress = self.egress.take().or(workspace.egress);
        for (variable, secret) in workspace.secrets {
            self.secrets.entry(variable).or_insert(secret);
        }
        self.warnings.extend(workspace.warnings);
    }
}

//! `pinfold image`

use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Subcommand;
use pinfold::{Error, Local, Pinfold, Result};
use pinfold_config::DEFAULT_PROVIDER;
use pinfold_image::{FetchOptions, ImageInfo, ImageStore, PullProgress};
use pinfold_model::units::format_size;
use pinfold_model::{Credentials, ImageRef, RegistryRef, code};
use pinfold_state::new_id;
use serde_json::json;

use super::build::BuildCommand;
use super::building::Building;
use super::files;
use super::output::{self, FetchBar};

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Image {
    /// Fetch an image, asking the registry afresh about its tag, and print its digest
    Pull {
        #[arg(value_name = "REF")]
        reference: String,
        /// Log in with the USER:PASSWORD in this file, which is not stored
        #[arg(long, value_name = "FILE")]
        registry_auth: Option<PathBuf>,
        /// Print the name and digest as JSON
        #[arg(long)]
        json: bool,
    },
    /// Add an image from a folder or archive, and print its digest
    Load {
        /// oci:DIR[:TAG], oci-archive:FILE, docker-archive:FILE, or just the path
        source: String,
        /// Print the name and digest as JSON
        #[arg(long)]
        json: bool,
    },
    /// Write a cached image as an OCI archive, which Docker and Podman load too
    Save {
        /// A reference, a digest or the start of one
        #[arg(value_name = "REF")]
        image: String,
        /// Where to write it, or - for standard output
        file: PathBuf,
    },
    /// Make an image from a Dockerfile or a recipe, and print its digest
    Build(Box<BuildCommand>),
    #[command(flatten)]
    Building(Building),
    /// List cached images
    Ls {
        /// Only those whose label lists this purpose, such as python-tools
        #[arg(long)]
        purpose: Option<String>,
        /// Only those labelled as fit for agents
        #[arg(long)]
        agent_compatible: bool,
        /// List the snapshots that were made at this `remote` provider
        #[arg(long, value_name = "ID", default_value = DEFAULT_PROVIDER)]
        provider: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove cached images
    Rm {
        /// A reference, a digest or the start of one
        #[arg(required = true)]
        images: Vec<String>,
        /// Remove snapshots that were made at this `remote` provider
        #[arg(long, value_name = "ID", default_value = DEFAULT_PROVIDER)]
        provider: String,
    },
    /// Keep a cached image from being evicted, pruned or removed
    Pin {
        /// A reference, a digest or the start of one
        image: String,
        /// Take the pin away
        #[arg(long)]
        remove: bool,
    },
    /// Remove every image that can be fetched again, unless it is pinned or in use
    Prune {
        /// Print what was removed as JSON
        #[arg(long)]
        json: bool,
    },
}

impl Image {
    pub(super) fn execute(self) -> Result<u8> {
        if matches!(self, Self::Build(_) | Self::Building(Building::Check { .. })) {
            super::prepare_process();
        }
        let pinfold = Pinfold::open_default()?;
        let store = pinfold.local().images();
        match self {
            Self::Pull { reference, registry_auth, json } => {
                let credentials = registry_auth.as_deref().map(files::credentials).transpose()?;
                fetch(pinfold.local(), &reference.parse()?, credentials.as_ref(), json)
            }
            Self::Load { source, json } => {
                fetch(pinfold.local(), &local_source(&source)?, None, json)
            }
            Self::Save { image, file } => save(store, &image, &file),
            Self::Build(build) => return build.execute(&pinfold),
            Self::Building(building) => return building.execute(&pinfold),
            Self::Ls { purpose, agent_compatible, provider, json } => {
                let mut images = pinfold.engine().list_images(&provider, None)?;
                images.retain(|image| purpose.iter().all(|wanted| image.purpose.contains(wanted)));
                images.retain(|image| image.agent_compatible || !agent_compatible);
                if json { output::json(&images) } else { list(&images) }
            }
            Self::Rm { images, provider } => images.iter().try_for_each(|name| {
                let removed = pinfold.engine().remove_image(&provider, name, None)?;
                output::data(&removed.digest.to_string())
            }),
            Self::Pin { image, remove } => {
                output::data(&store.set_pinned(&image, !remove)?.digest.to_string())
            }
            Self::Prune { json: true } => output::json(&store.prune()?),
            Self::Prune { json: false } => {
                let pruned = store.prune()?;
                let steps = match pruned.steps {
                    0 => String::new(),
                    1 => " and 1 build step".to_owned(),
                    count => format!(" and {count} build steps"),
                };
                output::data(&format!(
                    "removed {} {}{steps}, freed {}",
                    pruned.images.len(),
                    if pruned.images.len() == 1 { "image" } else { "images" },
                    format_size(pruned.freed_bytes)
                ))
            }
        }
        .map(|()| 0)
    }
}

fn fetch(
    local: &Local,
    reference: &ImageRef,
    credentials: Option<&Credentials>,
    json: bool,
) -> Result<()> {
    let bar = FetchBar::default();
    let progress = |progress: PullProgress| bar.update(progress.done_bytes, progress.total_bytes);
    let fetch = FetchOptions {
        credentials,
        refresh: true,
        progress: Some(&progress),
        ..FetchOptions::default()
    };
    let image = local.fetch_image(reference, &fetch)?;
    bar.clear();
    local.pin_catalogue()?;
    match json {
        true => output::json(&json!({"name": image.name, "digest": image.digest})),
        false => output::data(&image.digest.to_string()),
    }
}

/// Writes an image to `file`, which appears whole or not at all. `-` is standard output.
fn save(store: &ImageStore, name: &str, file: &Path) -> Result<()> {
    write_archive(file, &|mut output| store.save(name, None, &mut output).map(drop))
}

/// Has `archive` write to `file`, which may be `-`.
pub(super) fn write_archive(file: &Path, archive: ArchiveWriter) -> Result<()> {
    if file == "-" {
        return stream(archive, io::stdout().lock());
    }
    let failed = |error| Error::io("write", file, error);
    // A pipe or a device must be written to, and never replaced.
    if fs::metadata(file).is_ok_and(|metadata| !metadata.is_file()) {
        return stream(archive, File::options().write(true).open(file).map_err(failed)?);
    }
    let target = fs::canonicalize(file).unwrap_or_else(|_| file.to_owned());
    let partial = target.with_file_name(format!(".pinfold-{}.partial", new_id()));
    // An image may hold private files.
    let output = File::options().write(true).create_new(true).mode(0o600).open(&partial);
    let mut output = output.map_err(failed)?;
    archive(&mut output)
        .and_then(|()| {
            output.sync_all().and_then(|()| fs::rename(&partial, target)).map_err(failed)
        })
        .inspect_err(|_| drop(fs::remove_file(&partial)))
}

type ArchiveWriter<'a> = &'a dyn Fn(&mut dyn io::Write) -> Result<()>;

fn stream(archive: ArchiveWriter, mut output: impl io::Write + IsTerminal) -> Result<()> {
    if output.is_terminal() {
        let message = "an image archive cannot be written to a terminal";
        return Err(Error::new(code::UNSUPPORTED, message, "name a file, or redirect the output"));
    }
    archive(&mut output)
}

/// Never a registry: a mistyped path must not become a download.
fn local_source(text: &str) -> Result<ImageRef> {
    use ImageRef::{DockerArchive, OciArchive, OciLayout};
    if let Ok(reference @ (OciLayout { .. } | OciArchive { .. } | DockerArchive { .. })) =
        text.parse()
    {
        return Ok(reference);
    }
    let metadata = fs::metadata(Path::new(text))
        .map_err(|error| Error::io("load", text, error).with_code(code::IMAGE_NOT_FOUND))?;
    Ok(if metadata.is_dir() {
        OciLayout { dir: text.into(), tag: None }
    } else {
        DockerArchive { file: text.into(), tag: None }
    })
}

fn list(images: &[ImageInfo]) -> Result<()> {
    let row = |image: &ImageInfo| {
        let used =
            if image.in_use { "in use".to_owned() } else { output::ago(image.last_used_unix) };
        let pinned = if image.pinned { "yes" } else { "no" };
        [
            image.digest.hex()[..12].to_owned(),
            format_size(image.size_bytes),
            used,
            pinned.to_owned(),
            if image.agent_compatible { "yes" } else { "no" }.to_owned(),
            Some(image.purpose.join(",")).filter(|text| !text.is_empty()).unwrap_or("-".into()),
            image.names.join(", "),
        ]
    };
    let heading =
        ["DIGEST", "SIZE", "USED", "PINNED", "AGENTS", "PURPOSE", "NAMES"].map(String::from);
    output::table(&[heading].into_iter().chain(images.iter().map(row)).collect::<Vec<_>>())
}

pub(super) fn image_name(text: &str) -> Result<RegistryRef> {
    match text.parse()? {
        ImageRef::Registry(name) if name.digest.is_none() => Ok(name),
        _ => Err(Error::new(
            code::INVALID_REFERENCE,
            format!("{text:?} cannot be an image's name"),
            "write NAME[:TAG]",
        )),
    }
}

//! Images on this machine: OCI layouts, and OCI and Docker archives.

mod archive;
mod docker;
mod files;
mod oci;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result, code};

use crate::ImageStore;
use crate::budget::PullBudget;
use crate::error::{IoContext, quoted};
use crate::plan::ImagePlan;
use archive::Archive;
use files::ImageFiles;

/// The most names that an archive may give its image, since each costs a file in the store.
const MAX_NAMES: usize = 64;

/// A layout or an archive that exists, and has not been read yet.
pub(crate) struct LocalImage<'a> {
    format: LocalFormat,
    path: &'a Path,
    tag: Option<&'a str>,
    /// A value that changes whenever the content does. A pipe has none.
    pub(crate) fingerprint: Option<String>,
}

enum LocalFormat {
    Layout { index: Vec<u8> },
    OciArchive,
    DockerArchive,
}

pub(crate) struct OpenedImage {
    pub(crate) files: ImageFiles,
    pub(crate) root: ImageRoot,
    /// The tags that the image gives itself.
    pub(crate) names: Vec<String>,
}

/// The document that describes a local image.
pub(crate) enum ImageRoot {
    Manifest(Vec<u8>),
    /// A Docker archive has no manifest with a digest, so it is planned as it is opened.
    Planned(Box<ImagePlan>),
}

impl<'a> LocalImage<'a> {
    /// Returns `None` if the reference is not to a path.
    pub(crate) fn at(reference: &'a ImageRef) -> Result<Option<Self>> {
        match reference {
            ImageRef::OciLayout { dir, tag } => Self::layout(dir, tag.as_deref()).map(Some),
            ImageRef::OciArchive { file, tag } => Self::oci_archive(file, tag.as_deref()).map(Some),
            ImageRef::DockerArchive { file, tag } => {
                Self::docker_archive(file, tag.as_deref()).map(Some)
            }
            ImageRef::Host | ImageRef::Cached(_) | ImageRef::Registry(_) => Ok(None),
        }
    }

    fn layout(path: &'a Path, tag: Option<&'a str>) -> Result<Self> {
        image_metadata(path)?;
        let index = ImageFiles::Folder(path.to_owned()).document(oci::INDEX)?;
        let fingerprint = Some(Digest::of(&index).to_string());
        Ok(Self { format: LocalFormat::Layout { index }, path, tag, fingerprint })
    }

    fn oci_archive(path: &'a Path, tag: Option<&'a str>) -> Result<Self> {
        Ok(Self {
            format: LocalFormat::OciArchive,
            path,
            tag,
            fingerprint: file_fingerprint(&image_metadata(path)?),
        })
    }

    pub(crate) fn docker_archive(path: &'a Path, tag: Option<&'a str>) -> Result<Self> {
        Ok(Self {
            format: LocalFormat::DockerArchive,
            path,
            tag,
            fingerprint: file_fingerprint(&image_metadata(path)?),
        })
    }

    pub(crate) fn open(self, store: &ImageStore, budget: &PullBudget) -> Result<OpenedImage> {
        if let LocalFormat::Layout { index } = &self.format {
            return oci::open(ImageFiles::Folder(self.path.into()), index, self.tag);
        }
        let files = ImageFiles::Archive(Archive::open(self.path, store, budget)?);
        let index = files.document(oci::INDEX);
        if matches!(self.format, LocalFormat::OciArchive) {
            return oci::open(files, &index?, self.tag);
        }
        // Tools disagree on what `save` writes, so a Docker archive may be a plain OCI one.
        match index {
            Ok(index) if files.document(docker::MANIFEST).is_err() => {
                oci::open(files, &index, self.tag)
            }
            _ => docker::open(files, self.tag, budget.settings),
        }
    }
}

/// The spelling of a local reference that does not depend on the working directory.
pub(crate) fn absolute_name(reference: &ImageRef) -> Result<String> {
    let mut reference = reference.clone();
    if let ImageRef::OciLayout { dir: path, .. }
    | ImageRef::OciArchive { file: path, .. }
    | ImageRef::DockerArchive { file: path, .. } = &mut reference
    {
        *path = std::path::absolute(&path).io_context("find", &path)?.components().collect();
    }
    Ok(reference.to_string())
}

fn image_metadata(path: &Path) -> Result<fs::Metadata> {
    fs::metadata(path).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::NotFound => {
            Error::io("open", path, cause).with_code(code::IMAGE_NOT_FOUND)
        }
        _ => Error::io("open", path, cause),
    })
}

/// Identifies a regular file's state. It includes the change time, which no program can set back.
fn file_fingerprint(file: &fs::Metadata) -> Option<String> {
    let times = (file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
    file.is_file().then(|| format!("{} {} {} {times:?}", file.dev(), file.ino(), file.len()))
}

/// Normalises a name that an archive claims for its image. A bare tag such as `v1` is not a name.
fn full_name(claimed: &str) -> Option<RegistryRef> {
    let Ok(ImageRef::Registry(reference)) = claimed.parse() else { return None };
    // Nothing proves that the archive's content has the digest that it claims.
    // guard: archive-cannot-claim-a-digest
    if reference.digest.is_some() {
        return None;
    }
    claimed.contains([':', '/']).then_some(reference)
}

fn full_names<'a>(claimed: impl Iterator<Item = &'a String>) -> Vec<String> {
    claimed.filter_map(|name| Some(full_name(name)?.to_string())).take(MAX_NAMES).collect()
}

/// Whether `wanted` is the name `claimed`, however either is abbreviated, or else its tag.
fn is_called(claimed: &str, wanted: &str) -> bool {
    claimed == wanted
        || full_name(claimed).is_some_and(|name| {
            name.tag.as_deref() == Some(wanted) || wanted.parse().is_ok_and(|other| name == other)
        })
}

fn no_single_image<'a>(tag: Option<&str>, names: impl Iterator<Item = &'a String>) -> Error {
    let names = quoted(names.map(String::as_str).collect::<Vec<_>>().join(", "));
    let which = tag.map(|tag| format!(" called {}", quoted(tag))).unwrap_or_default();
    Error::new(
        code::IMAGE_NOT_FOUND,
        format!("there is not exactly one image{which} there; the names are {names}"),
        "add `:` and one of those names to the reference",
    )
}

//! Images on this machine: OCI layouts, and OCI and Docker archives.

mod archive;
mod docker;
mod files;
mod oci;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result, code};

use crate::Store;
use crate::budget::Budget;
use crate::fault::{At, quoted};
use crate::plan::Plan;
use archive::Archive;
use files::Files;

/// Each name costs a file in the store.
const MAX_NAMES: usize = 64;

/// A local image that has been looked at, but not read.
pub(crate) struct Local<'a> {
    form: Form,
    path: &'a Path,
    tag: Option<&'a str>,
    /// Changes whenever the content does. A pipe has none.
    pub(crate) stamp: Option<String>,
}

enum Form {
    Layout { index: Vec<u8> },
    OciArchive,
    DockerArchive,
}

pub(crate) struct Opened {
    pub(crate) files: Files,
    pub(crate) top: Top,
    /// The tags that the image gives itself.
    pub(crate) names: Vec<String>,
}

pub(crate) enum Top {
    Manifest(Vec<u8>),
    /// A Docker archive has no manifest with a digest.
    Plan(Box<Plan>),
}

impl<'a> Local<'a> {
    pub(crate) fn layout(path: &'a Path, tag: Option<&'a str>) -> Result<Self> {
        require(path)?;
        let index = Files::Folder(path.to_owned()).document(oci::INDEX)?;
        let stamp = Some(Digest::of(&index).to_string());
        Ok(Self { form: Form::Layout { index }, path, tag, stamp })
    }

    pub(crate) fn oci_archive(path: &'a Path, tag: Option<&'a str>) -> Result<Self> {
        Ok(Self { form: Form::OciArchive, path, tag, stamp: stamp(&require(path)?) })
    }

    pub(crate) fn docker_archive(path: &'a Path, tag: Option<&'a str>) -> Result<Self> {
        Ok(Self { form: Form::DockerArchive, path, tag, stamp: stamp(&require(path)?) })
    }

    pub(crate) fn open(self, store: &Store, budget: &Budget) -> Result<Opened> {
        let archive = || Archive::open(self.path, store, budget).map(Files::Archive);
        match self.form {
            Form::Layout { index } => oci::open(Files::Folder(self.path.into()), &index, self.tag),
            Form::OciArchive | Form::DockerArchive => {
                let files = archive()?;
                let docker = matches!(self.form, Form::DockerArchive);
                // Tools disagree on what `save` writes, so a Docker archive may be a plain OCI one.
                match files.document(oci::INDEX) {
                    Ok(index) if !docker || files.document(docker::MANIFEST).is_err() => {
                        oci::open(files, &index, self.tag)
                    }
                    Err(error) if !docker => Err(error),
                    _ => docker::open(files, self.tag, budget.settings),
                }
            }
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
        *path = std::path::absolute(&path).at("find", &path)?.components().collect();
    }
    Ok(reference.to_string())
}

fn require(path: &Path) -> Result<fs::Metadata> {
    fs::metadata(path).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::NotFound => {
            Error { code: code::IMAGE_NOT_FOUND.into(), ..Error::io("open", path, cause) }
        }
        _ => Error::io("open", path, cause),
    })
}

/// Includes the change time, which no program can set back.
fn stamp(file: &fs::Metadata) -> Option<String> {
    let times = (file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec());
    file.is_file().then(|| format!("{} {} {} {times:?}", file.dev(), file.ino(), file.len()))
}

/// Normalises a name that an archive claims. A bare tag is no name, and a digest is never taken
/// on trust.
fn full_name(claimed: &str) -> Option<RegistryRef> {
    let Ok(ImageRef::Registry(reference)) = claimed.parse() else { return None };
    (claimed.contains([':', '/']) && reference.digest.is_none()).then_some(reference)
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

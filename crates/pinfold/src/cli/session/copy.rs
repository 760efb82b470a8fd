//! `pinfold session cp`, and its way in. As with `cp -r`, a source goes into a destination that is a
//! folder, and `SOURCE/.` means its contents. Links inside a folder are copied as links.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use clap::Args;
use pinfold::{Error, FileKind, Files, Result, Writing};
use pinfold_model::code;
use rustix::stdio;

use super::download::download;
use super::open;
use crate::cli::output;
use crate::cli::stream::Streams;

#[derive(Args)]
pub(in crate::cli) struct Copy {
    /// ID:PATH, a path on this machine, or - for standard input
    source: PathBuf,
    /// ID:PATH, a path on this machine, or - for standard output
    destination: PathBuf,
    /// Read or write the session's file from this byte on, leaving the rest
    #[arg(long, value_name = "BYTES")]
    offset: Option<u64>,
    /// Read no more than this
    #[arg(long, value_name = "BYTES")]
    length: Option<u64>,
}

impl Copy {
    pub(super) fn execute(self) -> Result<()> {
        let range = (self.offset.unwrap_or(0), self.length);
        match (in_session(&self.source), in_session(&self.destination)) {
            (None, Some((id, path))) if self.length.is_none() => {
                self.upload(&mut *open(id)?.files()?, path)
            }
            (Some((id, path)), None) if self.destination == Path::new("-") => {
                let streams = Streams::default();
                let [mut stdout, _] = streams.outputs();
                match open(id)?.files()?.read(path, range.0, range.1, &mut stdout) {
                    // A reader that has seen enough is no error.
                    Err(error) if error.code == code::IO => streams.finish(),
                    read => read.map(drop),
                }
            }
            (Some((id, path)), None) => {
                let is_folder = self.destination.is_dir();
                download(
                    &mut *open(id)?.files()?,
                    path,
                    range,
                    &target(path, &self.destination, is_folder),
                )
            }
            (None, Some(_)) => {
                Err(Error::new(code::INVALID_PATH, "--length is for reading", "leave it out"))
            }
            _ => Err(Error::new(
                code::INVALID_PATH,
                "exactly one of the two paths must be in a session",
                "write that one as ID:PATH, and put ./ before a name of this machine's that has a colon",
            )),
        }
    }

    fn upload(&self, files: &mut dyn Files, path: &Path) -> Result<()> {
        let (source, how) = (&*self.source, Writing { offset: self.offset, mode: None });
        if source == "-" {
            return files
                .write(
                    path,
                    how,
                    &mut Streams::default().open(stdio::stdin(), "read", "standard input"),
                )
                .map(drop);
        }
        let about = fs::metadata(source).map_err(|error| Error::io("read", source, error))?;
        let is_folder = files.stat(path, true).is_ok_and(|there| there.kind == FileKind::Folder);
        let path = target(source, path, is_folder);
        if about.is_dir() {
            upload_folder(files, source, &path)
        } else {
            upload_file(files, source, &path, how)
        }
    }
}

fn in_session(place: &Path) -> Option<(&str, &Path)> {
    let (id, path) =
        place.to_str()?.split_once(':').filter(|(id, _)| !id.is_empty() && !id.contains('/'))?;
    Some((id, Path::new(if path.is_empty() { "." } else { path })))
}

fn target(source: &Path, destination: &Path, is_folder: bool) -> PathBuf {
    let ends_with =
        |path: &Path, end: &str| path.as_os_str().as_encoded_bytes().ends_with(end.as_bytes());
    match source.file_name().filter(|_| !ends_with(source, "/.")) {
        Some(name) if is_folder || ends_with(destination, "/") => destination.join(name),
        _ => destination.to_owned(),
    }
}

fn upload_file(files: &mut dyn Files, source: &Path, path: &Path, how: Writing) -> Result<()> {
    let opened = File::open(source).and_then(|file| Ok((file.metadata()?, file)));
    let (about, mut file) = opened.map_err(|error| Error::io("read", source, error))?;
    let mode =
        (about.is_file() && how.offset.is_none()).then(|| about.permissions().mode() & 0o777);
    let how = Writing { mode, ..how };
    match files.write(path, how, &mut file) {
        // A read-only file from an earlier copy, as Git's objects are.
        Err(error)
            if error.code == code::FILE_DENIED && mode.is_some_and(|mode| mode & 0o200 == 0) =>
        {
            files.set_mode(path, 0o600).map_err(|_| error)?;
            files.write(path, how, &mut file)
        }
        written => written,
    }
    .map(drop)
}

fn upload_folder(files: &mut dyn Files, source: &Path, path: &Path) -> Result<()> {
    files.make_folder(path)?;
    let entries = fs::read_dir(source).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    for entry in entries.map_err(|error| Error::io("list", source, error))? {
        let (source, path) = (entry.path(), path.join(entry.file_name()));
        let unreadable = |error| Error::io("read", &source, error);
        match entry.file_type().map_err(unreadable)? {
            kind if kind.is_dir() => upload_folder(files, &source, &path)?,
            kind if kind.is_file() => upload_file(files, &source, &path, Writing::default())?,
            kind if kind.is_symlink() => {
                files.make_link(&path, &fs::read_link(&source).map_err(unreadable)?)?
            }
            _ => skip(&source),
        }
    }
    Ok(())
}

pub(super) fn skip(path: &Path) {
    output::warning(&format!("left out {}, which is no file, folder or link", path.display()));
}

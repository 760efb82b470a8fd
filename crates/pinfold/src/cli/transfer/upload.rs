//! Copies files from this machine.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use pinfold::{Error, FileKind, Files, Result, Writing, code};
use rustix::stdio;

use super::{skip, target};
use crate::cli::stream::Streams;

/// Where `source` is to go, given what is at `destination`.
pub(in crate::cli) fn upload_target(
    files: &mut dyn Files,
    source: &Path,
    destination: &Path,
) -> PathBuf {
    if source == "-" {
        return destination.to_owned();
    }
    let is_folder = files.stat(destination, true).is_ok_and(|there| there.kind == FileKind::Folder);
    target(source, destination, is_folder)
}

/// `source` may be `-`, for standard input.
pub(in crate::cli) fn upload(
    files: &mut dyn Files,
    source: &Path,
    path: &Path,
    offset: Option<u64>,
) -> Result<()> {
    let how = Writing { offset, mode: None };
    let is_folder = source != "-"
        && fs::metadata(source).map_err(|error| Error::io("read", source, error))?.is_dir();
    if is_folder && offset.is_some()
        || !is_folder && path.as_os_str().as_encoded_bytes().ends_with(b"/")
    {
        return Err(Error::new(
            code::INVALID_PATH,
            "this needs a file, and was given a folder",
            "name the file",
        ));
    }
    if source == "-" {
        return files
            .write(
                path,
                how,
                &mut Streams::default().open(stdio::stdin(), "read", "standard input"),
            )
            .map(drop);
    }
    if is_folder {
        upload_folder(files, source, path)
    } else {
        upload_file(files, source, path, how)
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
    let is_new = files.stat(path, true).is_err();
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
    // Last, since the mode may forbid writing.
    let mode = fs::metadata(source)
        .map_err(|error| Error::io("read", source, error))?
        .permissions()
        .mode();
    if is_new { files.set_mode(path, mode & 0o777) } else { Ok(()) }
}

//! Copies files from this machine into a session or a volume.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use pinfold::{Error, FileKind, Files, Result, Writing, code};
use rustix::stdio;

use super::{is_written_with_ending, target_path, warn_about_special_file};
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
    let is_folder = files.stat(destination, true).is_ok_and(|info| info.kind == FileKind::Folder);
    target_path(source, destination, is_folder)
}

/// Copies a file or a folder to `path`. `source` may be `-`, for standard input. With an `offset`, the data
/// is written there within an existing file.
#[tracing::instrument(level = "debug", skip_all)]
pub(in crate::cli) fn upload(
    files: &mut dyn Files,
    source: &Path,
    path: &Path,
    offset: Option<u64>,
) -> Result<()> {
    let is_stdin = source == "-";
    let is_folder = !is_stdin && read_metadata(source)?.is_dir();
    let has_misplaced_folder =
        if is_folder { offset.is_some() } else { is_written_with_ending(path, "/") };
    if has_misplaced_folder {
        let message = "this needs a file, and was given a folder";
        return Err(Error::new(code::INVALID_PATH, message, "name the file"));
    }
    if is_stdin {
        let mut stdin = Streams::default().open(stdio::stdin(), "read", "standard input");
        files.write(path, Writing { offset, mode: None }, &mut stdin)?;
        Ok(())
    } else if is_folder {
        upload_folder(files, source, path)
    } else {
        upload_file(files, source, path, offset)
    }
}

fn read_metadata(source: &Path) -> Result<Metadata> {
    fs::metadata(source).map_err(|error| Error::io("read", source, error))
}

fn permission_bits(metadata: &Metadata) -> u32 {
    metadata.permissions().mode() & 0o777
}

fn upload_file(
    files: &mut dyn Files,
    source: &Path,
    path: &Path,
    offset: Option<u64>,
) -> Result<()> {
    let unreadable = |error| Error::io("read", source, error);
    let mut file = File::open(source).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    // As with `cp`, a file that is there keeps its mode. Only a whole regular file brings its own along.
    let old = files.stat(path, true).ok().filter(|old| old.kind == FileKind::File);
    let mode = (metadata.is_file() && offset.is_none()).then(|| permission_bits(&metadata));
    let is_read_only = mode.is_some_and(|mode| mode & 0o200 == 0);
    let options = Writing { offset, mode: mode.filter(|_| old.is_none()) };
    match files.write(path, options, &mut file) {
        // An earlier copy of a read-only file, such as one of Git's objects, is in the way.
        Err(denied) if denied.code == code::FILE_DENIED && is_read_only => {
            let Some(old) = old else { return Err(denied) };
            files.set_mode(path, old.mode & 0o777 | 0o200).map_err(|_| denied)?;
            // Another provider reads the contents before it learns of the refusal.
            let written = file
                .rewind()
                .map_err(unreadable)
                .and_then(|()| files.write(path, options, &mut file));
            files.set_mode(path, old.mode & 0o777)?;
            written?
        }
        written => written?,
    };
    Ok(())
}

fn upload_folder(files: &mut dyn Files, source: &Path, path: &Path) -> Result<()> {
    let is_new = files.stat(path, true).is_err();
    files.make_folder(path)?;
    let entries = fs::read_dir(source).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    for entry in entries.map_err(|error| Error::io("list", source, error))? {
        let source = entry.path();
        let path = path.join(entry.file_name());
        let unreadable = |error| Error::io("read", &source, error);
        let kind = entry.file_type().map_err(unreadable)?;
        if kind.is_dir() {
            upload_folder(files, &source, &path)?;
        } else if kind.is_file() {
            upload_file(files, &source, &path, None)?;
        } else if kind.is_symlink() {
            files.make_link(&path, &fs::read_link(&source).map_err(unreadable)?)?;
        } else {
            warn_about_special_file(&source);
        }
    }
    // The folder's mode is set last, since it may forbid writing.
    if is_new {
        files.set_mode(path, permission_bits(&read_metadata(source)?))?;
    }
    Ok(())
}

//! `sessions/ID/files`: an interactive session's files, or the artifacts of a job that has ended.

use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use pinfold_engine::{Files, Shelf, Writing, walk};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Artifact, Error, FileKind, Result, code};
use serde_json::json;

use crate::path::{View, not_found};
use crate::session::{Container, Standing};
use crate::{Containers, line};

const CHUNK_BYTES: u64 = MIB;
/// A read or a write is held in memory, whatever the policy allows.
const MAX_BYTES: u64 = 64 * MIB;
const MAX_LISTED: usize = 10_000;
pub(crate) const IS_FOLDER: &str = "that is a folder";

impl Containers {
    /// The most that one read or write of a file may carry.
    pub(crate) fn file_limit(&self) -> Result<u64> {
        Ok(self.caller()?.rules().policy.max_file_size_bytes.min(MAX_BYTES))
    }

    pub(crate) fn check_size(&self, bytes: u64) -> Result<()> {
        match self.file_limit()? {
            limit if bytes <= limit => Ok(()),
            MAX_BYTES => {
                let message = format!(
                    "the tree carries at most {} of a file at once",
                    format_size(MAX_BYTES)
                );
                Err(Error::new(code::BODY_TOO_LARGE, message, "use ranges or chunks"))
            }
            _ => Err(self.caller()?.file_too_large()),
        }
    }

    pub(crate) fn chunk_bytes(&self) -> Result<u64> {
        Ok(self.file_limit()?.clamp(1, CHUNK_BYTES))
    }
}

impl Container {
    pub(crate) fn file_size(&self, path: &Path) -> Result<u64> {
        if !self.is_interactive() {
            let found = self.artifacts().into_iter().find(|artifact| *path == *artifact.path);
            return found.map(|artifact| artifact.size_bytes).ok_or_else(not_found);
        }
        let about = self.sandbox()?.files()?.stat(path, true)?;
        let message = match about.kind {
            FileKind::File => return Ok(about.size_bytes),
            FileKind::Folder => IS_FOLDER,
            _ => "that is not a regular file",
        };
        Err(Error::new(code::FILE_CONFLICT, message, "name a file, as in src%2Fmain.rs"))
    }

    /// Regular files only, and nothing in `.git`.
    pub(crate) fn file_paths(&self) -> Result<Vec<PathBuf>> {
        if !self.is_interactive() {
            return Ok(self.artifacts().into_iter().map(|artifact| artifact.path.into()).collect());
        }
        let Ok(mut files) = self.sandbox().and_then(|sandbox| sandbox.files()) else {
            return Ok(Vec::new());
        };
        let mut paths = Vec::new();
        walk(&mut *files, ".".as_ref(), &mut |_, path, about| {
            paths.extend((about.kind == FileKind::File).then(|| path.to_owned()));
            if paths.len() > MAX_LISTED {
                let message = format!("the session has more than {MAX_LISTED} files");
                return Err(Error::new(
                    code::LIMIT_OUT_OF_RANGE,
                    message,
                    "list them with a command",
                ));
            }
            Ok(about.name != *".git")
        })?;
        Ok(paths)
    }

    pub(crate) fn read_file(&self, path: &Path, view: View) -> Result<Vec<u8>> {
        let (size, chunk) = (self.file_size(path)?, self.tree.chunk_bytes()?);
        let (offset, length) = match view {
            View::Meta => {
                return Ok(line(
                    &json!({"size_bytes": size, "chunk_bytes": chunk, "chunks": size.div_ceil(chunk)}),
                ));
            }
            View::Range { offset, length } => (offset, length.unwrap_or(size)),
            View::Chunk(number) if number < size.div_ceil(chunk) => (number * chunk, chunk),
            View::Whole => (0, size),
            _ => return Err(not_found()),
        };
        let (length, mut bytes) = (length.min(size.saturating_sub(offset)), Vec::new());
        self.tree.check_size(length)?;
        if self.is_interactive() {
            self.sandbox()?.files()?.read(path, offset, Some(length), &mut bytes)?;
        } else {
            let mut file =
                Shelf(self.record.0.clone()).open(&self.artifacts(), &path.to_string_lossy())?;
            let read = file
                .seek(SeekFrom::Start(offset.min(size)))
                .and_then(|_| file.take(length).read_to_end(&mut bytes));
            read.map_err(|error| Error::io("read", path, error))?;
        }
        Ok(bytes)
    }

    /// `start` is where in a range or a chunk the write begins.
    pub(crate) fn write_file(
        &self,
        path: &Path,
        view: View,
        start: u64,
        mut bytes: &[u8],
    ) -> Result<()> {
        let chunk = self.tree.chunk_bytes()?;
        let (offset, room) = match view {
            View::Range { offset, length } => (Some(offset), length),
            View::Chunk(number) => (Some(number.saturating_mul(chunk)), Some(chunk)),
            _ => (None, None),
        };
        self.tree.check_size(bytes.len() as u64)?;
        if room.is_some_and(|room| start + bytes.len() as u64 > room) {
            return Err(Error::new(
                code::BODY_TOO_LARGE,
                "the data is longer than its range or chunk",
                "write less",
            ));
        }
        let offset = offset.map(|offset| offset.saturating_add(start));
        self.writable_files()?.write(path, Writing { offset, mode: None }, &mut bytes).map(drop)
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn append_file(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let mut files = self.writable_files()?;
        self.tree
            .check_size(files.stat(path, true)?.size_bytes.saturating_add(bytes.len() as u64))?;
        files.append(path, bytes)
    }

    pub(crate) fn writable_files(&self) -> Result<Box<dyn Files>> {
        self.tree.caller()?.check_writable()?;
        self.sandbox()?.files()
    }

    fn artifacts(&self) -> Vec<Artifact> {
        match self.standing() {
            Standing::Ended(outcome, _) => outcome.artifacts,
            _ => Vec::new(),
        }
    }
}

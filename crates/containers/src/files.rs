//! `sessions/ID/files`: an interactive session's files, or the artifacts of a job that has ended.

use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use pinfold_engine::{Files, Writing, walk};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Artifact, Error, FileKind, Result, code};
use serde_json::json;

use crate::container::Container;
use crate::errors::{FileError, path_not_found};
use crate::path::FileView;
use crate::status::ContainerState;
use crate::{Containers, json_line};

const MAX_CHUNK_BYTES: u64 = MIB;
/// A read or a write is held in memory, so this limit applies whatever the policy allows.
const MAX_TRANSFER_BYTES: u64 = 64 * MIB;
const MAX_LISTED_FILES: usize = 10_000;

/// The bytes of a file that a [`FileView`] covers.
pub(crate) struct ByteRange {
    offset: u64,
    /// `None` reaches to the end of the file.
    length: Option<u64>,
}

impl ByteRange {
    /// How many bytes the range has in a file of this size.
    pub(crate) fn length_within(&self, file_size: u64) -> u64 {
        file_size.saturating_sub(self.offset).min(self.length.unwrap_or(u64::MAX))
    }
}

impl Containers {
    /// The most that one read or write of a file may carry.
    pub(crate) fn max_transfer_bytes(&self) -> Result<u64> {
        Ok(self.caller()?.rules().policy.max_file_size_bytes.min(MAX_TRANSFER_BYTES))
    }

    pub(crate) fn check_transfer_size(&self, bytes: u64) -> Result<()> {
        let limit = self.max_transfer_bytes()?;
        if bytes <= limit {
            return Ok(());
        }
        if limit < MAX_TRANSFER_BYTES {
            return Err(self.caller()?.file_too_large().with_source(FileError::OverPolicyLimit));
        }
        let message = format!("the tree carries at most {} of a file at once", format_size(limit));
        Err(Error::new(code::BODY_TOO_LARGE, message, "use ranges or chunks"))
    }

    pub(crate) fn chunk_bytes(&self) -> Result<u64> {
        Ok(self.max_transfer_bytes()?.clamp(1, MAX_CHUNK_BYTES))
    }

    /// Gives `None` for a view that is not a part of the file's contents.
    pub(crate) fn byte_range(&self, view: FileView) -> Result<Option<ByteRange>> {
        Ok(match view {
            FileView::Whole => Some(ByteRange { offset: 0, length: None }),
            FileView::Range { offset, length } => Some(ByteRange { offset, length }),
            FileView::Chunk(number) => {
                let chunk_bytes = self.chunk_bytes()?;
                Some(ByteRange {
                    offset: number.saturating_mul(chunk_bytes),
                    length: Some(chunk_bytes),
                })
            }
            FileView::Parts | FileView::Meta | FileView::Chunks => None,
        })
    }
}

impl Container {
    /// Fails unless `path` is a regular file.
    pub(crate) fn file_size(&self, path: &Path) -> Result<u64> {
        if !self.is_interactive() {
            let artifact = self.artifacts().into_iter().find(|artifact| *path == *artifact.path);
            return artifact.map(|artifact| artifact.size_bytes).ok_or_else(path_not_found);
        }
        let info = self.files()?.stat(path, true)?;
        let hint = "name a file, as in src%2Fmain.rs";
        match info.kind {
            FileKind::File => Ok(info.size_bytes),
            FileKind::Folder => {
                Err(Error::from_source(code::FILE_CONFLICT, FileError::IsFolder, hint))
            }
            _ => Err(Error::new(code::FILE_CONFLICT, "that is not a regular file", hint)),
        }
    }

    /// The regular files, without those in `.git`. A session that is not running has none.
    pub(crate) fn file_paths(&self) -> Result<Vec<PathBuf>> {
        if !self.is_interactive() {
            return Ok(self.artifacts().into_iter().map(|artifact| artifact.path.into()).collect());
        }
        let mut files = match self.files() {
            Ok(files) => files,
            Err(error) if [code::UNKNOWN_USER, code::UNSUPPORTED].contains(&&*error.code) => {
                return Err(error);
            }
            Err(_) => return Ok(Vec::new()),
        };
        let mut paths = Vec::new();
        walk(&mut *files, ".".as_ref(), &mut |_, path, info| {
            if info.kind == FileKind::File {
                paths.push(path.to_owned());
            }
            if paths.len() > MAX_LISTED_FILES {
                let message = format!("the session has more than {MAX_LISTED_FILES} files");
                let hint = "list them with a command";
                return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint));
            }
            let should_enter = info.name != *".git";
            Ok(should_enter)
        })?;
        Ok(paths)
    }

    pub(crate) fn read_file(&self, path: &Path, view: FileView) -> Result<Vec<u8>> {
        let size = self.file_size(path)?;
        let chunk_bytes = self.tree.chunk_bytes()?;
        let chunks = size.div_ceil(chunk_bytes);
        match view {
            FileView::Meta => {
                let meta =
                    json!({"size_bytes": size, "chunk_bytes": chunk_bytes, "chunks": chunks});
                return Ok(json_line(&meta));
            }
            FileView::Chunk(number) if number >= chunks => return Err(path_not_found()),
            _ => {}
        }
        let range = self.tree.byte_range(view)?.ok_or_else(path_not_found)?;
        let length = range.length_within(size);
        // guard: containers-reads-obey-the-size-limit
        self.tree.check_transfer_size(length)?;

        let mut bytes = Vec::new();
        if self.is_interactive() {
            self.files()?.read(path, range.offset, Some(length), &mut bytes)?;
        } else {
            let mut file =
                self.record.artifacts().open(&self.artifacts(), &path.to_string_lossy())?;
            file.seek(SeekFrom::Start(range.offset.min(size)))
                .and_then(|_| file.take(length).read_to_end(&mut bytes))
                .map_err(|error| Error::io("read", path, error))?;
        }
        Ok(bytes)
    }

    /// Writing the whole file replaces it. In a range or a chunk, the write begins `start` bytes in, and leaves the
    /// rest of the file as it is.
    pub(crate) fn write_file(
        &self,
        path: &Path,
        view: FileView,
        start: u64,
        mut bytes: &[u8],
    ) -> Result<()> {
        let length = bytes.len() as u64;
        self.tree.check_transfer_size(length)?;
        let mut writing = Writing::default();
        if view != FileView::Whole
            && let Some(range) = self.tree.byte_range(view)?
        {
            if range.length.is_some_and(|room| start + length > room) {
                let message = "the data is longer than its range or chunk";
                return Err(Error::new(code::BODY_TOO_LARGE, message, "write less"));
            }
            writing.offset = Some(range.offset.saturating_add(start));
        }
        self.writable_files()?.write(path, writing, &mut bytes).map(drop)
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn append_file(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let mut files = self.writable_files()?;
        let new_size = files.stat(path, true)?.size_bytes.saturating_add(bytes.len() as u64);
        self.tree.check_transfer_size(new_size)?;
        files.append(path, bytes)
    }

    /// The mount changes files without going through [`Containers::call`], so the agent's access is checked here too.
    pub(crate) fn writable_files(&self) -> Result<Box<dyn Files>> {
        // guard: containers-read-only-agent-changes-no-file
        self.tree.caller()?.check_writable()?;
        self.files()
    }

    fn files(&self) -> Result<Box<dyn Files>> {
        self.session()?.files_as(self.user.as_deref())
    }

    fn artifacts(&self) -> Vec<Artifact> {
        match self.state() {
            ContainerState::Ended(ended) => ended.outcome.artifacts,
            _ => Vec::new(),
        }
    }
}

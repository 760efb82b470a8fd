//! Holds a session's files to `max_file_size_bytes`, which bounds each read and each write.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::Path;

use pinfold_model::{Error, FileInfo, Result};

use crate::{Files, Writing};

pub(crate) struct BoundedFiles {
    pub(crate) files: Box<dyn Files>,
    pub(crate) most_bytes: u64,
    pub(crate) refusal: Error,
}

/// Fails rather than ends at its limit, so that no file is cut short.
struct Bounded<'a> {
    from: &'a mut dyn Read,
    /// `None` once it has been passed.
    left: Option<u64>,
}

impl Read for Bounded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.from.read(buffer)?;
        self.left = self.left.and_then(|left| left.checked_sub(count as u64));
        self.left.map(|_| count).ok_or(io::ErrorKind::FileTooLarge.into())
    }
}

impl Files for BoundedFiles {
    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let length = length.unwrap_or(u64::MAX);
        if self.files.stat(path, true)?.size_bytes.saturating_sub(offset).min(length)
            > self.most_bytes
        {
            return Err(self.refusal.clone());
        }
        self.files.read(path, offset, Some(length.min(self.most_bytes)), to)
    }

    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        let mut from = Bounded { from, left: Some(self.most_bytes) };
        let written = self.files.write(path, how, &mut from);
        from.left.map_or_else(|| Err(self.refusal.clone()), |_| written)
    }

    fn append(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        if bytes.len() as u64 > self.most_bytes {
            return Err(self.refusal.clone());
        }
        self.files.append(path, bytes)
    }

    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo> {
        self.files.stat(path, follow)
    }

    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>> {
        self.files.list(path)
    }

    fn make_folder(&mut self, path: &Path) -> Result<()> {
        self.files.make_folder(path)
    }

    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        self.files.make_link(path, target)
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()> {
        self.files.set_mode(path, mode)
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.files.rename(from, to)
    }

    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()> {
        self.files.remove(path, recursive)
    }

    fn attributes(&mut self, path: &Path, prefix: &str) -> Result<BTreeMap<String, String>> {
        self.files.attributes(path, prefix)
    }

    fn set_attribute(&mut self, path: &Path, name: &str, value: &str) -> Result<()> {
        self.files.set_attribute(path, name, value)
    }
}

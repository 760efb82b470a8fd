//! Applies `max_file_size_bytes`, which limits each read and each write of a session's files.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::Path;

use pinfold_model::units::format_size;
use pinfold_model::{Error, FileInfo, Result};

use super::Caller;
use crate::{Files, Writing};

impl Caller<'_> {
    /// Wraps `files` so that they refuse a read or a write that is larger than the policy allows.
    pub fn limit_file_size(self, files: Box<dyn Files>) -> Box<dyn Files> {
        let max_bytes = self.policy.max_file_size_bytes;
        Box::new(SizeLimitedFiles { files, max_bytes, refusal: self.file_too_large() })
    }

    pub fn file_too_large(self) -> Error {
        let max = format_size(self.policy.max_file_size_bytes);
        let action = format!("read or write more than {max} of a file at once");
        self.denied("max_file_size_bytes", &action, "use ranges or chunks")
    }
}

struct SizeLimitedFiles {
    files: Box<dyn Files>,
    max_bytes: u64,
    refusal: Error,
}

/// Unlike [`Read::take`], this fails at its limit, so that no file is silently cut short.
struct LimitedReader<'a> {
    source: &'a mut dyn Read,
    /// `None` once the limit has been passed.
    bytes_left: Option<u64>,
}

impl Read for LimitedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.bytes_left = self.bytes_left.and_then(|left| left.checked_sub(count as u64));
        match self.bytes_left {
            Some(_) => Ok(count),
            None => Err(io::ErrorKind::FileTooLarge.into()),
        }
    }
}

impl Files for SizeLimitedFiles {
    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let length = length.unwrap_or(u64::MAX);
        let available = self.files.stat(path, true)?.size_bytes.saturating_sub(offset);
        if available.min(length) > self.max_bytes {
            return Err(self.refusal.clone());
        }
        self.files.read(path, offset, Some(length.min(self.max_bytes)), to)
    }

    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        // guard: write-stops-at-max-file-size
        let bytes_left = Some(self.max_bytes);
        let mut reader = LimitedReader { source: from, bytes_left };
        let written = self.files.write(path, how, &mut reader);
        if reader.bytes_left.is_none() {
            return Err(self.refusal.clone());
        }
        written
    }

    fn append(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        if bytes.len() as u64 > self.max_bytes {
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

    fn remove_attribute(&mut self, path: &Path, name: &str) -> Result<()> {
        self.files.remove_attribute(path, name)
    }
}

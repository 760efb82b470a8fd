//! Finds the files inside an image archive, without extracting them.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use pinfold_model::Result;

use super::files::FileRange;
use crate::ImageStore;
use crate::budget::PullBudget;
use crate::compression::{Compression, ZstdContext};
use crate::error::{IoContext, from_reader, too_large};
use crate::store::unnamed_file;
use crate::tarball::{EntryKind, TarInput, TarReader};

const MAX_MEMBERS: usize = 32_768;
/// No tool gives a blob a longer name, so longer ones are not remembered.
const MAX_NAME_BYTES: usize = 255;
const MAX_LINKS: usize = 16;

/// An index of the files in a tar archive.
pub(crate) struct Archive {
    pub(super) whole: FileRange,
    members: HashMap<PathBuf, Member>,
}

enum Member {
    /// The member's bytes, as a range of the archive.
    Data(Range<u64>),
    /// `docker save` links a repeated layer to its first copy.
    Link(PathBuf),
}

impl Archive {
    pub(super) fn open(path: &Path, store: &ImageStore, budget: &PullBudget) -> Result<Self> {
        let file = seekable(path, store, budget)?;
        let range = 0..file.metadata().io_context("inspect", path)?.len();
        let whole = FileRange { file: file.into(), path: path.to_owned(), range };
        let mut tar = TarReader::new(BufReader::new(whole.clone()));
        let mut members = HashMap::new();
        while let Some(entry) = tar.next_entry()? {
            budget.time_left()?;
            let name = normalise(as_path(&entry.path));
            // The entry's data begins at the reader's position, less what the reader has buffered.
            let start = tar.input.get_ref().range.start - tar.input.buffer().len() as u64;
            let member = match entry.kind {
                EntryKind::File { size, extents } if extents.first() == Some(&(0..size)) => {
                    Member::Data(start..start.saturating_add(size))
                }
                EntryKind::Symlink(to) if to.len() <= MAX_NAME_BYTES => {
                    Member::Link(normalise(&name.with_file_name("").join(as_path(&to))))
                }
                EntryKind::Hardlink(to) if to.len() <= MAX_NAME_BYTES => {
                    Member::Link(normalise(as_path(&to)))
                }
                _ => continue,
            };
            if entry.path.len() <= MAX_NAME_BYTES {
                members.insert(name, member);
            }
            if members.len() > MAX_MEMBERS {
                return Err(too_large(
                    format!("{} holds more than {MAX_MEMBERS} files", path.display()),
                    "check that it is a saved image, and not an exported filesystem",
                ));
            }
        }
        Ok(Self { whole, members })
    }

    pub(super) fn member(&self, name: &str) -> Option<FileRange> {
        let mut member = self.members.get(&normalise(Path::new(name)))?;
        for _ in 0..MAX_LINKS {
            match member {
                Member::Data(range) => {
                    return Some(FileRange { range: range.clone(), ..self.whole.clone() });
                }
                Member::Link(target) => member = self.members.get(target)?,
            }
        }
        None
    }
}

/// Opens the archive for random access, which is needed because its manifest may come after the blobs. A
/// compressed archive or a pipe is first copied to a temporary file.
#[tracing::instrument(name = "open_archive", level = "debug", skip_all)]
fn seekable(path: &Path, store: &ImageStore, budget: &PullBudget) -> Result<File> {
    let file = File::open(path).io_context("open", path)?;
    let mut start = Vec::new();
    (&file).take(8).read_to_end(&mut start).io_context("read", path)?;
    let compression = Compression::detect(&start)?;
    if compression == Compression::None && file.metadata().io_context("inspect", path)?.is_file() {
        return Ok(file);
    }
    let mut copy = unnamed_file(&store.workspace()?.path)?;
    let mut buffer = vec![0; 128 << 10];
    let input = BufReader::with_capacity(buffer.len(), start.chain(file));
    compression.decode(input, &ZstdContext::default(), |content| {
        while let count @ 1.. = content.read(&mut buffer).map_err(from_reader)? {
            // guard: archive-decompression-limit
            budget.count_decompressed(count as u64)?;
            budget.count_written(count as u64)?;
            copy.write_all(&buffer[..count]).io_context("write in", &store.dir)?;
        }
        Ok(copy)
    })
}

impl TarInput for BufReader<FileRange> {
    fn skip(&mut self, bytes: u64) -> io::Result<u64> {
        let buffered = bytes.min(self.buffer().len() as u64);
        self.consume(buffered as usize);
        let rest = self.get_ref().size().min(bytes - buffered);
        self.get_mut().range.start += rest;
        Ok(buffered + rest)
    }
}

fn as_path(name: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(name))
}

/// Resolves `.` and `..` in a member's name. The result is only a key into the archive, and is never opened
/// on the host.
fn normalise(name: &Path) -> PathBuf {
    let mut path = PathBuf::new();
    for part in name.components() {
        match part {
            Component::Normal(part) => path.push(part),
            Component::ParentDir => drop(path.pop()),
            _ => {}
        }
    }
    path
}

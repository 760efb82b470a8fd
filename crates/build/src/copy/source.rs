//! One source of a `COPY` or `ADD`, once its wildcards are expanded and its files are listed.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Cursor;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use pinfold_model::Result;

use super::contents::{Contents, OpenFile};
use crate::tree::{Entry, EntryKind, FileContents, FileTree};

pub(super) struct Source<'a> {
    /// What a file is called in a destination that is a folder. If the source is a link, it is the link's name.
    pub(super) name: OsString,
    /// A file's exact path in the layer, in place of the step's destination.
    pub(super) own_path: Option<&'a str>,
    pub(super) storage: Storage<'a>,
    pub(super) unpacks: bool,
    /// The source itself, and then all that is below it. Each folder comes directly before its contents.
    pub(super) items: Vec<Item>,
}

/// Where a source's bytes are.
pub(super) enum Storage<'a> {
    Tree(&'a dyn FileTree),
    Inline(&'a [u8]),
    Download { file: Arc<File>, size: u64 },
}

pub(super) struct Item {
    pub(super) entry: Entry,
    /// How far it is below the source.
    pub(super) depth: usize,
    pub(super) role: Role,
}

pub(super) enum Role {
    /// A regular file, under the first of its names.
    File(Contents),
    /// Another name for the item with this index.
    HardLink(usize),
    /// The source, if it is a folder of which only the contents are copied.
    Container,
    /// A folder that is filtered out, but leads to something that is not.
    Parent,
    /// Any other folder, a symbolic link or a FIFO.
    Plain,
}

impl Storage<'_> {
    pub(super) fn open(&self, entry: &Entry) -> Result<Box<dyn OpenFile + '_>> {
        Ok(match self {
            Self::Tree(tree) => Box::new(tree.open(entry)?),
            Self::Inline(bytes) => Box::new(Cursor::new(*bytes)),
            Self::Download { file, size } => {
                Box::new(FileContents::part_of(Arc::clone(file), 0, *size))
            }
        })
    }
}

impl Source<'_> {
    /// Each part of varying length is preceded by its length, so that no two sources give the same bytes.
    pub(super) fn hash(&self, hasher: &mut blake3::Hasher) {
        let mut record = Record::default();
        record.numbers(&[self.items.len() as u64, self.unpacks.into()]);
        for item in &self.items {
            let name = if item.depth == 0 { &self.name } else { item.name() };
            item.describe(name, &mut record);
            hasher.update(&record.0);
            record.0.clear();
        }
    }
}

impl Item {
    pub(super) fn name(&self) -> &OsStr {
        self.entry.path.file_name().unwrap_or_default()
    }

    fn describe(&self, name: &OsStr, record: &mut Record) {
        let Entry { kind, mode, owner: (uid, gid), xattrs, .. } = &self.entry;
        match &self.role {
            // Neither its name nor its attributes reach the layer.
            Role::Container => return record.bytes(b"container"),
            Role::File(Contents { extents, hash }) => {
                record.bytes(b"contents");
                record.bytes(hash.as_bytes());
                record.numbers(&[extents.len() as u64]);
                extents.iter().for_each(|extent| record.numbers(&[extent.start, extent.end]));
            }
            Role::HardLink(first) => {
                record.bytes(b"hard link");
                record.numbers(&[*first as u64]);
            }
            Role::Parent => record.bytes(b"parent"),
            Role::Plain => record.bytes(b"plain"),
        }
        match kind {
            EntryKind::File { size } => {
                record.bytes(b"file");
                record.numbers(&[*size]);
            }
            EntryKind::Link(target) => {
                record.bytes(b"link");
                record.bytes(target.as_os_str().as_bytes());
            }
            EntryKind::Folder => record.bytes(b"folder"),
            EntryKind::Fifo => record.bytes(b"fifo"),
        }
        record.bytes(name.as_bytes());
        record.numbers(&[*mode, *uid, *gid].map(u64::from));
        record.numbers(&[self.depth as u64, xattrs.len() as u64]);
        for (name, value) in xattrs {
            record.bytes(name);
            record.bytes(value);
        }
    }
}

/// Collects what is hashed for one item, since the hasher is slow with small pieces.
#[derive(Default)]
struct Record(Vec<u8>);

impl Record {
    fn numbers(&mut self, numbers: &[u64]) {
        numbers.iter().for_each(|number| self.0.extend_from_slice(&number.to_le_bytes()));
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.numbers(&[bytes.len() as u64]);
        self.0.extend_from_slice(bytes);
    }
}

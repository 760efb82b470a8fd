//! Writes tar streams, including those that no careful tool would.

use std::io::Write;

use tar::{EntryType, Header};

pub(crate) const MTIME: u64 = 1_600_000_000;

#[derive(Clone, Default)]
pub(crate) struct Layer(pub(crate) Vec<u8>);

impl Layer {
    /// Words such as `dir/`, `file`, `file=content`, `link->target` and `hardlink=>target`.
    pub(crate) fn of(words: &str) -> Self {
        words.split_whitespace().fold(Self::default(), |layer, word| {
            if let Some((path, target)) = word.split_once("->") {
                layer.link(EntryType::Symlink, path, target)
            } else if let Some((path, target)) = word.split_once("=>") {
                layer.link(EntryType::Link, path, target)
            } else if word.ends_with('/') {
                layer.entry(EntryType::Directory, word, 0o755, (0, 0), b"")
            } else {
                let (path, content) = word.split_once('=').unwrap_or((word, ""));
                layer.file(path, content)
            }
        })
    }

    pub(crate) fn and(mut self, words: &str) -> Self {
        self.0.extend(Self::of(words).0);
        self
    }

    pub(crate) fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.entry(EntryType::Regular, path, 0o644, (0, 0), content.as_ref())
    }

    pub(crate) fn link(self, kind: EntryType, path: &str, target: &str) -> Self {
        let layer = if target.len() > 100 { self.pax(&[("linkpath", target)]) } else { self };
        layer.raw(kind, path, b"", |header| {
            header.set_mode(0o777);
            fill(&mut header.as_old_mut().linkname, target);
        })
    }

    pub(crate) fn entry(
        self,
        kind: EntryType,
        path: &str,
        mode: u32,
        (uid, gid): (u64, u64),
        content: &[u8],
    ) -> Self {
        self.raw(kind, path, content, |header| {
            header.set_mode(mode);
            header.set_uid(uid);
            header.set_gid(gid);
        })
    }

    /// A PAX header for the next entry.
    pub(crate) fn pax(self, records: &[(&str, &str)]) -> Self {
        let record = |(key, value): &(&str, &str)| {
            let rest = format!(" {key}={value}\n");
            let length = (rest.len()..).find(|n| n.to_string().len() + rest.len() == *n).unwrap();
            format!("{length}{rest}")
        };
        let content: String = records.iter().map(record).collect();
        self.raw(EntryType::XHeader, "pax", content.as_bytes(), |_| {})
    }

    pub(crate) fn raw(
        mut self,
        kind: EntryType,
        path: &str,
        content: &[u8],
        adjust: impl FnOnce(&mut Header),
    ) -> Self {
        if path.len() > 100 {
            self = self.entry(EntryType::GNULongName, "long", 0, (0, 0), path.as_bytes());
        }
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_size(content.len() as u64);
        header.set_mtime(MTIME);
        fill(&mut header.as_old_mut().name, path);
        adjust(&mut header);
        header.set_cksum();
        self.0.extend_from_slice(header.as_bytes());
        self.0.extend_from_slice(content);
        self.0.resize(self.0.len().next_multiple_of(512), 0);
        self
    }

    pub(crate) fn tar(&self) -> Vec<u8> {
        [&self.0[..], &[0; 1024]].concat()
    }
}

fn fill(field: &mut [u8; 100], text: &str) {
    let length = text.len().min(100);
    field[..length].copy_from_slice(&text.as_bytes()[..length]);
}

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A frame that asks its reader for a window of `2^window_log` bytes.
pub(crate) fn zstd(bytes: &[u8], window_log: u32) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.window_log(window_log).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

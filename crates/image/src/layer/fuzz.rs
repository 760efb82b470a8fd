//! No layer may change anything outside its own folder, whatever links lie below it.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Instant;

use tar::EntryType::{self, Char, Directory, Link, Regular, Symlink, XHeader};

use super::{ROOT, unpack_generated};
use crate::StoreSettings;
use crate::budget::PullBudget;

const BLOCK: usize = 512;

/// Builds a tar stream. Each entry's text is its contents, or a link's target.
fn sample(entries: &[(EntryType, &str, &str)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for &(kind, name, text) in entries {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(0o755);
        let is_link = matches!(kind, Link | Symlink);
        header.set_size(if is_link { 0 } else { text.len() as u64 });
        if is_link {
            tar.append_link(&mut header, name, text).unwrap();
        } else {
            tar.append_data(&mut header, name, text.as_bytes()).unwrap();
        }
    }
    tar.get_ref().clone()
}

/// Repairs the headers' checksums, or nearly every mutated input would be refused for its checksum alone.
fn with_checksums(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for block in bytes.as_chunks_mut::<BLOCK>().0 {
        if block[257..].starts_with(b"ustar") {
            let mut header = tar::Header::from_byte_slice(block).clone();
            header.set_cksum();
            *block = *header.as_bytes();
        }
    }
    bytes
}

/// Records the metadata of everything under `path`, except inside `skip`.
fn record_tree(path: &Path, skip: &Path, all: &mut Vec<(PathBuf, u32, u64, i64, i64)>) {
    let metadata = fs::symlink_metadata(path).unwrap();
    assert!(
        !metadata.file_type().is_block_device() && (metadata.rdev() == 0),
        "{path:?} is a device"
    );
    all.push((
        path.into(),
        metadata.mode(),
        metadata.len(),
        metadata.mtime(),
        metadata.mtime_nsec(),
    ));
    if metadata.is_dir() && path != skip {
        for entry in fs::read_dir(path).into_iter().flatten() {
            record_tree(&entry.unwrap().path(), skip, all);
        }
    }
}

#[test]
fn layers() {
    let top = tempfile::tempdir_in("/dev/shm").unwrap();
    let [lower, outside, upper] = ["lower", "outside", "upper"].map(|name| top.path().join(name));
    for folder in [&lower.join("d"), &outside, &upper] {
        fs::create_dir_all(folder).unwrap();
        fs::write(folder.join("f"), "text").unwrap();
    }
    symlink(&outside, lower.join("a")).unwrap();
    symlink("../outside", lower.join("r")).unwrap();
    let surroundings = || {
        let mut all = Vec::new();
        record_tree(top.path(), &upper, &mut all);
        all.retain(|(path, ..)| *path != upper);
        (all, fs::metadata(outside.join("f")).unwrap().nlink())
    };
    let before = surroundings();
    let layer = upper.join("layer");
    let settings = StoreSettings { max_unpacked_bytes: 1 << 20, ..StoreSettings::default() };
    let unpack = |bytes: &[u8]| {
        let budget = PullBudget::new(&settings, top.path(), Instant::now());
        let result = unpack_generated(
            std::slice::from_ref(&lower),
            &layer,
            &budget,
            Default::default(),
            |tar| {
                let _ = tar.write_all(&with_checksums(bytes));
                Ok(())
            },
        );
        assert_eq!(surroundings(), before);
        if result.is_ok() {
            record_tree(&layer.join(ROOT), &upper, &mut Vec::new());
        }
        fs::remove_dir_all(&layer).unwrap();
        result
    };
    let sparse = "22 GNU.sparse.major=1\n22 GNU.sparse.minor=0\n25 GNU.sparse.realsize=9\n";
    let samples = [
        sample(&[(Directory, "d", ""), (Regular, "d/.wh..wh..opq", ""), (Link, "h", "d/f")]),
        sample(&[(Regular, "a/f", "1"), (Regular, "r/.wh.f", ""), (Char, "c", "")]),
        sample(&[(Symlink, "s", "../../../outside"), (Regular, "s/f", "1"), (Link, "h", "s/f")]),
        sample(&[(XHeader, "x", "12 path=d/g\n13 mtime=1.5\n"), (Regular, &"n".repeat(120), "1")]),
        sample(&[(XHeader, "x", sparse), (Regular, "f", &format!("{:\0<BLOCK$}1", "1\n8\n1\n"))]),
    ];
    for sample in &samples[1..] {
        unpack(sample).unwrap();
    }
    pinfold_testing::fuzz(&samples, |bytes| drop(unpack(bytes)));
}

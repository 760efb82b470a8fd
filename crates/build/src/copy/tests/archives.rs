//! What `ADD` does with an archive.

use flate2::write::GzEncoder;
use pinfold_image::tarball::{FileAttributes, TarEntry, TarWriter};
use pinfold_model::code;
use proptest::prelude::*;

use super::*;
use crate::copy::layer::LayerWriter;

/// Takes lines as [`Layer::lines`] gives them, and `NAME!` for a device.
fn archive_owned_by(uid: u64, lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut tar = TarWriter::new(&mut bytes);
    for line in lines {
        let (path, kind) = match line.split(' ').collect::<Vec<_>>()[..] {
            [path, "->", target] => (path, tarball::EntryKind::Symlink(target.into())),
            [path, "=", target] => (path, tarball::EntryKind::Hardlink(target.into())),
            _ if line.ends_with('/') => (*line, tarball::EntryKind::Dir),
            _ if line.ends_with('!') => (*line, tarball::EntryKind::Device),
            _ => (*line, TarEntry::file(b"", line.len() as u64).kind),
        };
        let is_file = matches!(kind, tarball::EntryKind::File { .. });
        let attributes = FileAttributes { mode: 0o4750, uid, gid: 6, ..FileAttributes::default() };
        tar.begin(&TarEntry { path: path.into(), kind, attributes }).unwrap();
        tar.data(if is_file { line.as_bytes() } else { b"" }).unwrap();
    }
    tar.finish().unwrap();
    bytes
}

fn archive(lines: &[&str]) -> Vec<u8> {
    archive_owned_by(5, lines)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn add(destination: &str) -> Copy {
    Copy { unpacks: true, ..copy(&format!("source {destination}")) }
}

fn unpack(copy: &Copy, bytes: &[u8], onto: &[&str]) -> Result<Layer> {
    try_layer(copy, &Tree::of(&[]).with_file("source", bytes), &Tree::of(onto))
}

#[test]
fn an_archive_is_recognised_by_its_contents() {
    let plain = archive(&["a"]);
    let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    bzip2.write_all(&plain).unwrap();
    let zstd = zstd::encode_all(&plain[..], 1).unwrap();
    let padded = [gzip(&plain), vec![0; 700]].concat();
    for bytes in [gzip(&plain), padded, bzip2.finish().unwrap(), zstd, plain] {
        assert_eq!(unpack(&add("/d"), &bytes, &[]).unwrap().text("d/a"), "a");
    }
}

#[test]
fn any_other_file_is_copied_as_it_is() {
    for bytes in [vec![], vec![0; 2048], vec![b'x'; 2048], gzip(b"text"), vec![0x1f, 0x8b, 8]] {
        assert_eq!(unpack(&add("/d"), &bytes, &[]).unwrap().0["d"].1, bytes);
    }
}

#[test]
fn only_a_source_of_add_is_unpacked() {
    let bytes = archive(&["a"]);
    assert_eq!(unpack(&copy("source /"), &bytes, &[]).unwrap().lines(), ["source"]);
    let folder = Copy { unpacks: true, ..copy(". /") };
    assert_eq!(unpack(&folder, &bytes, &[]).unwrap().lines(), ["source"]);
}

#[test]
fn a_damaged_archive_is_refused() {
    let plain = archive(&["a", "b"]);
    let mut flipped = gzip(&plain);
    let data = flipped.windows(2).position(|pair| pair == b"a\0").unwrap() + 512;
    flipped[data] ^= 1;
    // The checksum is met only after the first entry if the archive is longer than the decoder's buffer.
    let mut long = gzip(&[plain.clone(), vec![0; 200_000]].concat());
    let checksum = long.len() - 8;
    long[checksum] ^= 1;
    for bytes in [&plain[..1100], &flipped, &long] {
        assert_eq!(unpack(&add("/"), bytes, &[]).unwrap_err().code, code::BUILD_FAILED);
    }
}

#[test]
fn owners_and_modes_come_from_the_archive_unless_chown_is_given() {
    let bytes = archive(&["./", "./implied/a"]);
    let stats = |copy| {
        let layer = unpack(&copy, &bytes, &[]).unwrap();
        ["d", "d/implied", "d/implied/a"].map(|path| layer.stat(path))
    };
    assert_eq!(stats(add("/d")), ["755 0:0", "755 0:0", "4750 5:6"]);
    let chosen = Copy { owner: Some("1:2".into()), mode: Some("600".into()), ..add("/d") };
    assert_eq!(stats(chosen), ["755 1:2", "755 0:0", "4750 1:2"]);
}

#[test]
fn an_owner_that_no_sandbox_has_is_refused_unless_chown_replaces_it() {
    let bytes = archive_owned_by(65_536, &["a"]);
    let error = unpack(&add("/"), &bytes, &[]).unwrap_err();
    assert_eq!(error.code, code::UNKNOWN_USER);
    assert!(error.hint.contains("ADD --chown=0:0"), "{}", error.hint);
    let chosen = Copy { owner: Some("0".into()), ..add("/") };
    assert_eq!(unpack(&chosen, &bytes, &[]).unwrap().stat("a"), "4750 0:0");
}

#[test]
fn an_archive_cannot_lead_itself_out_of_its_destination() {
    let bytes =
        archive(&["../../a", "/b", "root -> /", "root/c", "up -> ../..", "up/e", "f = ../root/a"]);
    let lines = unpack(&add("/d"), &bytes, &["a"]).unwrap().lines();
    assert_eq!(
        lines,
        ["d/", "d/a", "d/b", "d/c", "d/e", "d/f = d/a", "d/root -> /", "d/up -> ../.."]
    );
}

#[test]
fn an_archive_merges_with_the_images_links_to_folders() {
    let bytes = archive(&["lib/", "lib/a", "lib/b = lib/a"]);
    let layer = unpack(&add("/"), &bytes, &["usr/lib/", "lib -> usr/lib"]).unwrap();
    assert_eq!(layer.lines(), ["usr/", "usr/lib/", "usr/lib/a", "usr/lib/b = usr/lib/a"]);
    assert_eq!(layer.stat("usr/lib"), "755 0:0");
}

#[test]
fn an_entry_replaces_whatever_is_in_its_way() {
    let bytes =
        archive(&["was-folder", "was-file/", "was-link", "twice", "twice/", "twice/link/a"]);
    let onto = ["was-folder/a", "was-file", "was-link -> was-file", "twice/link -> /"];
    let lines = unpack(&add("/"), &bytes, &onto).unwrap().lines();
    assert_eq!(
        lines,
        ["twice/", "twice/link/", "twice/link/a", "was-file/", "was-folder", "was-link"]
    );
}

#[test]
fn a_hard_link_needs_a_file() {
    for lines in [&["a = none"][..], &["d/", "a = d"], &["a = ."]] {
        assert_eq!(unpack(&add("/"), &archive(lines), &[]).unwrap_err().code, code::BUILD_FAILED);
    }
}

#[test]
fn a_whiteout_in_an_archive_is_refused() {
    let error = unpack(&add("/"), &archive(&["etc/.wh.passwd"]), &["etc/passwd"]).unwrap_err();
    assert_eq!(error.code, code::UNSUPPORTED);
}

#[test]
fn entries_with_huge_attributes_cannot_fill_the_hosts_memory() {
    let (onto, mut nowhere) = (Tree::of(&["d/"]), std::io::sink());
    let mut layer = LayerWriter::new(&onto, &mut nowhere);
    let folder = layer.locate_destination("d".as_ref()).unwrap().existing;
    let xattrs = vec![(b"user.a".to_vec(), vec![0; 1 << 20])];
    let heavy = FileAttributes { xattrs, ..FileAttributes::default() };
    let error = (0..600).try_for_each(|_| layer.update_folder(folder, heavy.clone())).unwrap_err();
    assert_eq!(error.code, code::IMAGE_TOO_LARGE);
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(256))]

    /// [`Layer::written_by`] checks that no path leads through a link.
    #[test]
    fn no_archive_writes_outside_its_destination(
        lines in prop::collection::vec(
            r"/?((a|b|\.\.)/){0,2}(a|b)(/|!|| (->|=) /?((a|b|\.\.)/){0,2}(a|b|\.\.))",
            1..6,
        ),
    ) {
        let bytes = archive(&lines.iter().map(String::as_str).collect::<Vec<_>>());
        match unpack(&add("/d"), &bytes, &["a/b", "d/a/"]) {
            Ok(layer) => {
                for line in layer.lines() {
                    prop_assert!(line.split(" = ").all(|path| path.starts_with("d/")), "{line}");
                }
            }
            Err(error) => {
                let expected = [code::FILE_CONFLICT, code::INVALID_PATH, code::BUILD_FAILED];
                prop_assert!(expected.contains(&&*error.code), "{error}");
            }
        }
    }
}

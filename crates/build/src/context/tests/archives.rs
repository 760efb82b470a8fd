use std::io::{self, Read, Write};
use std::path::Path;

use pinfold_config::BuildSettings;
use pinfold_engine::{Control, DockerfileSource};
use pinfold_image::tarball::{EntryKind, FileAttributes, TarEntry, TarWriter};
use pinfold_model::units::MIB;
use pinfold_model::{Result, code};
use proptest::collection::vec;
use proptest::prelude::*;
use tar::{EntryType, Header};

use super::folders::Fixture;
use super::{given, limits, refusal};
use crate::context::{Context, DockerfileText};
use crate::ignore::IgnoreRules;

/// `words` are as in a listing, and `NAME=>TARGET` is a hard link. A comma in a file's text is a line's end.
fn archive(words: &str) -> Vec<u8> {
    pack(words.split_whitespace().map(|word| {
        let (name, kind, text) = if let Some((name, target)) = word.split_once("=>") {
            (name, EntryKind::Hardlink(target.into()), "")
        } else if let Some((name, target)) = word.split_once("->") {
            (name, EntryKind::Symlink(target.into()), "")
        } else if let Some(name) = word.strip_suffix('|') {
            (name, EntryKind::Fifo, "")
        } else if word.ends_with('/') {
            (word, EntryKind::Dir, "")
        } else {
            let (name, text) = word.split_once('=').unwrap_or((word, ""));
            (name, TarEntry::file(b"", text.len() as u64).kind, text)
        };
        (TarEntry { kind, ..TarEntry::file(name.as_bytes(), 0) }, text.replace(',', "\n"))
    }))
}

fn pack(entries: impl IntoIterator<Item = (TarEntry, String)>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = TarWriter::new(&mut bytes);
    for (entry, text) in entries {
        writer.begin(&entry).unwrap();
        writer.data(text.as_bytes()).unwrap();
    }
    writer.finish().unwrap();
    bytes
}

fn header(name: &str, kind: EntryType, size: u64) -> [u8; 512] {
    let mut header = Header::new_gnu();
    header.set_path(name).unwrap();
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_cksum();
    *header.as_bytes()
}

fn sparse_file(size: u64) -> Vec<u8> {
    let kind = EntryKind::File { size, extents: vec![1..2, 4..5] };
    pack([(TarEntry { kind, ..TarEntry::file(b"sparse", 0) }, "ab".into())])
}

fn upload(
    stream: impl Read,
    dockerfile: DockerfileSource,
    limits: &BuildSettings,
) -> Result<(Context, DockerfileText)> {
    let spool = tempfile::tempfile().unwrap();
    Context::from_archive(stream, dockerfile, spool, limits, &Control::default())
}

fn open(bytes: &[u8]) -> Result<Context> {
    Ok(upload(bytes, given(), &BuildSettings::default())?.0)
}

fn listing(words: &str) -> String {
    open(&archive(words)).unwrap().listing()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_compression_gives_the_same_files() {
    let plain = archive("BZh9=1");
    let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    bzip2.write_all(&plain).unwrap();
    let two_members = [gzip(&plain[..100]), gzip(&plain[100..])].concat();
    let zstd = zstd::encode_all(&plain[..], 1).unwrap();
    let xz = hex::decode(XZ_ARCHIVE).unwrap();
    for bytes in [gzip(&plain), two_members, bzip2.finish().unwrap(), zstd, xz, plain] {
        assert_eq!(open(&bytes).unwrap().listing(), "BZh9=1");
    }
}

/// One file, `BZh9`, that holds `1`. Pinfold has no encoder for xz.
const XZ_ARCHIVE: &str = "\
    fd377a585a000004e6d6b4460200210116000000742fe5a3e007ff003b5d002116896c6fa3614306dac8cb84e7a656\
    41a34e99c5d948b421fd97b7855062ef45d9c607f75a81e6734f30b5b2192607bef69da5425224d82d0da000008d68\
    4c4475cb55ac00015780100000009f0b2133b1c467fb020000000004595a";

#[test]
fn names_are_cleaned_and_missing_folders_are_made() {
    assert_eq!(listing("./ ./a//b=1 /etc/passwd=2 x/../c|"), "a/ a/b=1 c| etc/ etc/passwd=2");
}

#[test]
fn a_name_that_climbs_out_is_refused() {
    for words in ["../a", "a/../../b", "/../a"] {
        refusal(open(&archive(words)), code::INVALID_REQUEST);
    }
}

#[test]
fn a_name_that_is_too_deep_or_too_long_is_refused() {
    for name in ["d/".repeat(257), "n".repeat(256)] {
        refusal(open(&archive(&name)), code::INVALID_REQUEST);
    }
}

#[test]
fn an_entry_below_a_link_or_a_file_is_refused() {
    for words in ["l->/tmp l/f=1", "d/ l->d l/f=1", "f f/g/", ".->/tmp"] {
        refusal(open(&archive(words)), code::INVALID_REQUEST);
    }
}

#[test]
fn a_later_entry_replaces_an_earlier_one() {
    assert_eq!(listing("a=1 a=2 l->a l=3 d/f=4 d/ e/f e=5"), "a=2 d/ d/f=4 e=5 l=3");
}

#[test]
fn a_hard_link_keeps_the_contents_that_its_target_had() {
    let context = open(&archive("a=1 b=>a c=>./b a=2")).unwrap();
    assert_eq!(context.listing(), "a=2 b=1 c=1");
    let [a, b, c] = ["a", "b", "c"].map(|name| context.entry(name).hard_link);
    assert!(a.is_none() && b.is_some() && b == c);
}

#[test]
fn a_hard_link_to_anything_but_an_earlier_file_is_refused() {
    for words in ["d/ e=>d", "a=>/etc/passwd", "a=>../b", "l->/etc a=>l/passwd", "a=>b b"] {
        refusal(open(&archive(words)), code::INVALID_REQUEST);
    }
}

#[test]
fn a_device_is_left_out() {
    let bytes = [&header("disk", EntryType::Block, 0)[..], &archive("a")].concat();
    assert_eq!(open(&bytes).unwrap().listing(), "a");
}

#[test]
fn modes_are_kept_but_not_owners_or_privileged_attributes() {
    let xattrs =
        ["user.b", "trusted.a", "user.overlay.opaque"].map(|name| (name.into(), "y".into()));
    let attributes = FileAttributes { uid: 7, gid: 8, xattrs: xattrs.into(), ..Default::default() };
    let bytes = pack([(TarEntry { attributes, ..TarEntry::file(b"f", 1) }, "1".into())]);
    let context = open(&bytes).unwrap();
    let file = context.entry("f");
    assert_eq!((file.mode, file.owner, context.text(&file).unwrap()), (0, (0, 0), "1".into()));
    assert_eq!(file.xattrs, [("user.b".into(), "y".into())]);
}

#[test]
fn a_sparse_file_reads_with_its_holes() {
    assert_eq!(open(&sparse_file(7)).unwrap().listing(), "sparse=\0a\0\0b\0\0");
}

#[test]
fn the_ignore_file_applies_wherever_it_is_in_the_archive() {
    let bytes = archive("a d/b d/c Dockerfile=FROM .dockerignore=*,!d/c");
    let source = DockerfileSource::InContext(None);
    let (context, text) = upload(&bytes[..], source, &BuildSettings::default()).unwrap();
    assert_eq!((context.listing(), text.bytes), ("d/ d/c".into(), b"FROM".into()));
}

#[test]
fn a_dockerfile_that_links_out_of_the_archive_is_refused() {
    let bytes = archive("Dockerfile->/etc/passwd");
    let source = DockerfileSource::InContext(None);
    refusal(upload(&bytes[..], source, &BuildSettings::default()), code::INVALID_DOCKERFILE);
}

#[test]
fn a_damaged_archive_is_refused() {
    let plain = archive("a=12345");
    let mut wrong_checksum = gzip(&plain);
    let checksum_at = wrong_checksum.len() - 8;
    wrong_checksum[checksum_at] ^= 1;
    for bytes in [&plain[..514], b"FROM scratch\n", &wrong_checksum, &gzip(&plain)[..30]] {
        refusal(open(bytes), code::INVALID_REQUEST);
    }
}

#[test]
fn a_huge_file_is_refused_before_its_contents_are_read() {
    let linked = archive("a=123456 b=>a");
    for bytes in [&header("f", EntryType::Regular, 1 << 60)[..], &sparse_file(1 << 60), &linked] {
        refusal(upload(bytes, given(), &limits(10, 10)), code::CONTEXT_TOO_LARGE);
    }
}

#[test]
fn repeated_entries_and_unlisted_folders_count_as_files() {
    for words in ["a a a a", "a/b/c/d", "./ ./ ./ ./"] {
        refusal(upload(&archive(words)[..], given(), &limits(10, 3)), code::CONTEXT_TOO_LARGE);
    }
}

#[test]
fn long_paths_cannot_fill_the_memory() {
    let deep = |top| format!("{top}{} ", "/fourteen-bytes".repeat(250));
    let bytes = archive(&(0..4).map(deep).collect::<String>());
    refusal(upload(&bytes[..], given(), &limits(10, 2000)), code::CONTEXT_TOO_LARGE);
}

#[test]
fn a_long_stream_with_no_files_is_refused() {
    let mut comment = header("comment", EntryType::XGlobalHeader, 2 * MIB).to_vec();
    io::repeat(0).take(2 * MIB).read_to_end(&mut comment).unwrap();
    let mut skipped_frame = vec![0x50, 0x2a, 0x4d, 0x18, 0, 0, 0x20, 0];
    io::repeat(0).take(2 * MIB).read_to_end(&mut skipped_frame).unwrap();
    for bytes in [gzip(&comment), comment, skipped_frame] {
        refusal(upload(&bytes[..], given(), &limits(10, 10)), code::CONTEXT_TOO_LARGE);
    }
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(64))]

    #[test]
    fn a_folder_and_its_archive_keep_the_files_that_the_rules_keep(
        paths in vec("([ab]/){0,3}[xy]", 0..12),
        patterns in vec(r"!?((a|b|\*|\*\*)/){0,2}(a|b|x|y|\*|\*\*)", 0..5),
    ) {
        let words = format!(".dockerignore={},.dockerignore {}", patterns.join(","), paths.join(" "));
        let rules = IgnoreRules::from_patterns(&patterns).unwrap();
        let fixture = Fixture::new(&words);
        let context = fixture.context();
        prop_assert_eq!(context.listing(), listing(&words));
        for path in paths {
            prop_assert_eq!(context.lacks(&path), rules.judge(Path::new(&path)).unwrap().is_excluded());
        }
    }

    #[test]
    fn any_entries_make_a_finite_tree_or_a_refusal(
        words in vec(r"/?((a|b|\.\.?)/){0,2}[ab](/|=1|\||[-=]>/?((a|b|\.\.)/){0,2}[ab])", 0..8),
    ) {
        match open(&archive(&words.join(" "))) {
            Ok(context) => prop_assert!(context.listing().split(' ').count() <= 14),
            Err(error) => prop_assert_eq!(error.code, code::INVALID_REQUEST),
        }
    }
}

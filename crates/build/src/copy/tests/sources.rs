//! Which files are taken, and what their digest covers.

use std::fs::File;
use std::os::unix::fs::FileExt;

use pinfold_engine::Order;
use pinfold_model::code;
use proptest::prelude::*;

use super::*;
use crate::download::Download;

#[test]
fn a_folder_gives_its_contents_and_a_file_its_name() {
    let copied = layer(&copy("a b/ /d/"), &["a", "b/c", "b/empty/", "other"], &[]);
    assert_eq!(copied.lines(), ["d/", "d/a", "d/c", "d/empty/"]);
    assert_eq!(copied.text("d/c"), "b/c");
}

#[test]
fn wildcards_work_in_any_component() {
    let from =
        ["p/a/x.go", "p/a/x.rs", "p/b/y.go", "p/b/deep/z.go", "p/file", "p/link -> /q", "q/w.go"];
    assert_eq!(layer(&copy("p/*/?.go /"), &from, &[]).lines(), ["x.go", "y.go"]);
}

#[test]
fn a_wildcard_may_match_nothing() {
    assert_eq!(layer(&copy("a none* /"), &["a"], &[]).lines(), ["a"]);
    assert!(layer(&copy("none* /d/"), &["a"], &[]).lines().is_empty());
}

#[test]
fn a_missing_source_is_refused() {
    for words in ["none /", "none/* /", "dangling /", "dang* /", "a/b /"] {
        assert_eq!(refusal(&copy(words), &["a", "dangling -> none"], &[]), code::FILE_NOT_FOUND);
    }
}

#[test]
fn a_malformed_pattern_is_refused() {
    assert_eq!(refusal(&copy("a[ /"), &["a["], &[]), code::INVALID_DOCKERFILE);
}

#[test]
fn dots_in_a_source_stop_at_the_top_and_follow_no_link() {
    let from = ["a", "deep/a", "deep/er/", "link -> deep/er"];
    assert_eq!(layer(&copy("../../a /x"), &from, &[]).text("x"), "a");
    assert_eq!(layer(&copy("link/../a /x"), &from, &[]).text("x"), "a");
}

#[test]
fn a_link_is_followed_only_if_it_is_the_source() {
    let from = ["real", "folder/link -> ../real"];
    assert_eq!(layer(&copy("folder /"), &from, &[]).lines(), ["link -> ../real"]);
    assert_eq!(layer(&copy("folder/l* /"), &from, &[]).text("link"), "real");
}

#[test]
fn parents_are_kept_from_the_pivot() {
    let from = ["s/a.txt", "s/x/b.txt", "s/x/b.md", "s/y/c.md", "t/d.txt"];
    let lines = |words| layer(&Copy { keeps_parents: true, ..copy(words) }, &from, &[]).lines();
    assert_eq!(lines("./s/**/*.txt /"), ["s/", "s/a.txt", "s/x/", "s/x/b.txt"]);
    assert_eq!(lines("s/./y /"), ["y/", "y/c.md"]);
    assert_eq!(lines("*/./*.txt /"), ["a.txt", "d.txt"]);
    assert_eq!(lines("t/. /"), ["t/", "t/d.txt"]);
    assert_eq!(lines("s/none* /out/"), ["out/"]);
    assert_eq!(lines(". /").len(), 9);
}

#[test]
fn parents_need_a_source_that_has_no_wildcard() {
    let missing = Copy { keeps_parents: true, ..copy("s/none /") };
    assert_eq!(refusal(&missing, &["s/a"], &[]), code::FILE_NOT_FOUND);
}

#[test]
fn excludes_are_relative_to_each_source() {
    let from = ["s/a.md", "s/b", "s/x/c.md", "s/x/keep/d", "s/x/lose/e", "top.md"];
    let lines = |words, excludes: &[&str]| {
        let excludes = excludes.iter().map(|text| text.to_string()).collect();
        layer(&Copy { excludes, ..copy(words) }, &from, &[]).lines()
    };
    assert_eq!(lines("s /", &["*.md", "x/*/"]), ["b", "x/"]);
    assert_eq!(lines("s /", &["x", "!x/*/d"]), ["a.md", "b", "x/", "x/keep/", "x/keep/d"]);
    assert_eq!(lines("top.md s/* /", &["*.md", "x"]), ["b"]);
}

#[test]
fn hard_links_stay_linked_even_if_the_first_name_is_excluded() {
    let from = ["a", "b", "c"].iter().fold(Tree::of(&["a", "b", "c"]), |tree, name| {
        tree.with(name, |entry| entry.hard_link = Some((1, 1)))
    });
    let most = Copy { excludes: vec!["a".into()], ..copy(". /d") };
    assert_eq!(
        try_layer(&most, &from, &Tree::of(&[])).unwrap().lines(),
        ["d/", "d/b", "d/c = d/b"]
    );
}

#[test]
fn owners_become_roots_unless_they_are_kept() {
    let from = Tree::of(&["a"]).with("a", |entry| entry.owner = (5, 6));
    let (copy, control, empty) = (copy("a /"), Control::default(), Tree::of(&[]));
    for (keeps_owners, expected) in [(true, "644 5:6"), (false, "644 0:0")] {
        let selection =
            Selection::gather(&copy, &from, keeps_owners, Vec::new(), &control).unwrap();
        let layer = Layer::written_by(|tar| selection.write(&empty, &empty, tar)).unwrap();
        assert_eq!(layer.stat("a"), expected);
    }
}

#[test]
fn a_download_is_private_and_has_the_servers_time() {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(b"fetched").unwrap();
    let size = file.metadata().unwrap().len();
    let download = Download { file, size, name: Some("a.bin".into()), modified_unix: Some(77) };
    let url =
        CopySource::Url { url: "http://ok.test/a.bin".into(), checksum: None, unpacks: false };
    let inline = CopySource::Inline { name: "EOF".into(), contents: b"typed".into(), mode: 0o644 };
    let copy = Copy { sources: vec![url, inline], destination: "/d/".into(), ..Copy::default() };
    let (control, empty) = (Control::default(), Tree::of(&[]));
    let selection = Selection::gather(&copy, &empty, false, vec![download], &control).unwrap();
    let layer = Layer::written_by(|tar| selection.write(&empty, &empty, tar)).unwrap();
    assert_eq!((layer.text("d/a.bin"), layer.text("d/EOF")), ("fetched", "typed"));
    assert_eq!(
        (&*layer.stat("d/a.bin"), layer.attributes("d/a.bin").mtime.tv_sec),
        ("600 0:0", 77)
    );
}

/// A tree whose one file, `a`, is a file of the host.
struct OneFile(File, Tree);

impl OneFile {
    fn new(size: u64) -> Self {
        let file = tempfile::tempfile().unwrap();
        file.set_len(size).unwrap();
        Self(file, Tree::of(&["a"]).with("a", |entry| entry.kind = EntryKind::File { size }))
    }
}

impl FileTree for OneFile {
    fn resolve(&self, path: &Path, follows_last: bool) -> Result<Option<Entry>> {
        self.1.resolve(path, follows_last)
    }

    fn children(&self, folder: &Entry) -> Result<Vec<Entry>> {
        self.1.children(folder)
    }

    fn open(&self, file: &Entry) -> Result<FileContents> {
        let EntryKind::File { size } = file.kind else { panic!("{file:?} is not a file") };
        Ok(FileContents::new(self.0.try_clone().unwrap(), size))
    }
}

#[test]
fn holes_are_neither_read_nor_written() {
    let from = OneFile::new(1 << 40);
    from.0.write_all_at(b"data", 1 << 30).unwrap();
    let layer = try_layer(&copy("a /"), &from, &Tree::of(&[])).unwrap();
    let tarball::EntryKind::File { size, extents } = &layer.0["a"].0.kind else { panic!() };
    assert_eq!((*size, extents[0].start), (1 << 40, 1 << 30));
    assert_eq!(layer.text("a").trim_end_matches('\0'), "data");
}

#[test]
fn a_file_that_changes_after_it_is_hashed_is_refused() {
    let changes: [fn(&File); 2] =
        [|file| file.write_all_at(b"x", 2).unwrap(), |file| file.set_len(3).unwrap()];
    for change in changes {
        let (from, copy, control, empty) =
            (OneFile::new(9), copy("a /"), Control::default(), Tree::of(&[]));
        let selection = Selection::gather(&copy, &from, true, Vec::new(), &control).unwrap();
        change(&from.0);
        let error = selection.write(&empty, &empty, &mut Vec::new()).unwrap_err();
        assert_eq!(error.code, code::FILE_CONFLICT);
    }
}

#[test]
fn a_cancelled_build_stops_gathering_and_writing() {
    let (from, copy, control) = (Tree::of(&["a/b/"]), copy("a /x"), Control::default());
    let selection = Selection::gather(&copy, &from, true, Vec::new(), &control).unwrap();
    control.send(Order::Cancel(2));
    assert_eq!(selection.write(&from, &from, &mut Vec::new()).unwrap_err().code, code::CANCELLED);
    let again = Selection::gather(&copy, &from, true, Vec::new(), &control);
    assert_eq!(again.err().unwrap().code, code::CANCELLED);
}

#[test]
fn a_tree_that_is_too_deep_for_an_image_is_refused() {
    let deep = "d/".repeat(300);
    assert_eq!(refusal(&copy(". /"), &[&deep], &[]), code::IMAGE_TOO_LARGE);
}

#[test]
fn the_digest_covers_all_that_reaches_the_layer() {
    let tree = || Tree::of(&["a", "b", "d/", "l -> a"]);
    let linked = |entry: &mut Entry| entry.hard_link = Some((1, 1));
    let variants = [
        tree(),
        tree().with_file("a", b"x"),
        tree().with_file("b", b"a"),
        tree().with_file("b", b"a").with("a", linked).with("b", linked),
        tree().with_file("d/e", b""),
        tree().with_file("e", b""),
        tree().with_file("f", b""),
        tree().with("a", |entry| entry.mode = 0o4644),
        tree().with("a", |entry| entry.owner = (1, 0)),
        tree().with("a", |entry| entry.owner = (0, 1)),
        tree().with("d", |entry| entry.mode = 0o700),
        tree().with("d", |entry| entry.kind = EntryKind::Fifo),
        tree().with("l", |entry| entry.kind = EntryKind::Link("b".into())),
        tree().with("a", |entry| entry.xattrs = vec![(b"user.a".into(), b"bc".into())]),
        tree().with("a", |entry| entry.xattrs = vec![(b"user.ab".into(), b"c".into())]),
    ];
    let digests: std::collections::HashSet<_> =
        variants.iter().map(|variant| digest(&copy(". /"), variant)).collect();
    assert_eq!(digests.len(), variants.len());
}

#[test]
fn the_digest_covers_the_name_that_a_wildcard_matched() {
    let named = |name| digest(&copy("* /"), &Tree::of(&[]).with_file(name, b"same"));
    assert_ne!(named("a"), named("b"));
}

#[test]
fn the_digest_ignores_times_and_files_that_are_not_copied() {
    let most = Copy { excludes: vec!["*.log".into()], ..copy("s /") };
    let changed = Tree::of(&["s/a", "s/new.log", "other"])
        .with("s/a", |entry| entry.mtime.tv_sec += 1)
        .with("s", |entry| entry.mode = 0o700);
    assert_eq!(digest(&most, &Tree::of(&["s/a"])), digest(&most, &changed));
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(64))]

    #[test]
    fn a_verbatim_copy_of_a_whole_tree_loses_nothing(
        files in prop::collection::btree_map(
            r"((dev|a|\[b\])/){0,3}(proc|x\*|y -> \.\./z|w/)",
            (0..=0o7777u32, any::<(u16, u16)>(), any::<u32>(), any::<Vec<u8>>()),
            0..12,
        ),
    ) {
        let mut from = Tree::of(&files.keys().map(String::as_str).collect::<Vec<_>>());
        for (line, (mode, (uid, gid), seconds, value)) in files {
            from = from.with(line.split(' ').next().unwrap(), |entry| {
                (entry.mode, entry.owner) = (mode, (uid.into(), gid.into()));
                entry.mtime.tv_sec = seconds.into();
                entry.xattrs = vec![(b"user.a".into(), value)];
            });
        }
        let layer = try_layer(&Copy::verbatim("/".as_ref(), "/"), &from, &Tree::of(&[])).unwrap();
        prop_assert_eq!(layer.0.len(), from.entries.len() - 1);
        for (path, (written, data)) in layer.0 {
            let (entry, bytes) = &from.entries[Path::new(&path)];
            let tarball::FileAttributes { mode, uid, gid, mtime, xattrs, .. } = written.attributes;
            prop_assert_eq!(
                (mode, (uid as u32, gid as u32), mtime, &xattrs, &data),
                (entry.mode, entry.owner, entry.mtime, &entry.xattrs, bytes)
            );
        }
    }
}

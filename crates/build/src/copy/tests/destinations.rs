//! Where files go, and with which owners, modes and times.

use pinfold_model::code;

use super::*;
use crate::copy::{folder_is_missing, make_folder};

fn with_accounts() -> Tree {
    Tree::of(&["etc/passwd -> /accounts"])
        .with_file(
            "accounts",
            b"# comment\napp:x\napp:x:500:501::/:/bin/sh\r\nhuge:x:70000:1::/:\n",
        )
        .with_file("etc/group", b"staff:x:50:app")
}

fn owned(owner: &str, words: &str) -> Copy {
    Copy { owner: Some(owner.into()), ..copy(words) }
}

#[test]
fn a_file_goes_into_a_destination_that_is_a_folder_or_ends_in_a_slash() {
    assert_eq!(layer(&copy("a /d"), &["a"], &[]).lines(), ["d"]);
    assert_eq!(layer(&copy("a /d"), &["a"], &["d"]).lines(), ["d"]);
    assert_eq!(layer(&copy("a /d/"), &["a"], &[]).lines(), ["d/", "d/a"]);
    assert_eq!(layer(&copy("a /d"), &["a"], &["d/"]).lines(), ["d/", "d/a"]);
}

#[test]
fn several_files_never_overwrite_one_destination() {
    assert_eq!(refusal(&copy("a b /d"), &["a", "b"], &[]), code::FILE_CONFLICT);
    assert_eq!(refusal(&copy("* /d"), &["a", "b"], &["d"]), code::FILE_CONFLICT);
    assert_eq!(layer(&copy("a b /d"), &["a", "b"], &["d/"]).lines(), ["d/", "d/a", "d/b"]);
}

#[test]
fn the_last_source_with_a_name_wins() {
    assert_eq!(layer(&copy("x/a y/a /"), &["x/a", "y/a"], &[]).text("a"), "y/a");
}

#[test]
fn links_in_a_destination_are_followed_inside_the_image() {
    let onto = ["usr/lib/", "lib -> usr/lib", "up -> ../../../usr", "usr/dangling -> /new/file"];
    let lines = |words| layer(&copy(words), &["a"], &onto).lines();
    assert_eq!(lines("a /lib"), ["usr/", "usr/lib/", "usr/lib/a"]);
    assert_eq!(lines("a /up/b"), ["usr/", "usr/b"]);
    assert_eq!(lines("a /usr/dangling"), ["new/", "new/file"]);
    assert_eq!(lines("a /lib/../../b"), ["b"]);
}

#[test]
fn a_loop_of_links_is_refused() {
    assert_eq!(refusal(&copy("a /x/"), &["a"], &["x -> y", "y -> x"]), code::INVALID_PATH);
}

#[test]
fn a_link_below_the_destination_is_replaced_rather_than_followed() {
    assert_eq!(layer(&copy(". /"), &["a"], &["a -> target", "target"]).lines(), ["a"]);
}

#[test]
fn a_file_and_a_folder_cannot_replace_each_other() {
    for (words, from, onto) in [
        (". /", "a", "a/"),
        (". /", "a/", "a"),
        (". /", "a/", "a -> /"),
        ("a /b", "a/", "b"),
        ("a /b/", "a", "b"),
        ("a /b/c", "a", "b"),
    ] {
        assert_eq!(
            refusal(&copy(words), &[from], &[onto]),
            code::FILE_CONFLICT,
            "{words} {from} {onto}"
        );
    }
}

#[test]
fn an_existing_destination_keeps_its_owner_and_mode_but_folders_in_it_do_not() {
    let private = |entry: &mut Entry| (entry.mode, entry.owner) = (0o1770, (7, 8));
    let onto =
        Tree::of(&["p/d/sub/"]).with("p", private).with("p/d", private).with("p/d/sub", private);
    let layer = try_layer(&owned("1:2", "s /p/d"), &Tree::of(&["s/sub/"]), &onto).unwrap();
    assert_eq!(
        ["p", "p/d", "p/d/sub"].map(|path| layer.stat(path)),
        ["1770 7:8", "1770 7:8", "755 1:2"]
    );
}

#[test]
fn a_new_destination_does_not_take_the_source_folders_owner_or_mode() {
    let from = Tree::of(&["s/a"]).with("s", |entry| (entry.mode, entry.owner) = (0o700, (7, 8)));
    let stat = |copy| try_layer(&copy, &from, &Tree::of(&[])).unwrap().stat("d");
    assert_eq!(stat(copy("s /d")), "755 0:0");
    assert_eq!(stat(Copy::verbatim("s".as_ref(), "/d")), "700 7:8");
}

#[test]
fn only_the_folder_that_gains_a_file_gets_a_new_time() {
    let layer = layer(&copy("a /p/d/"), &["a"], &["p/d/"]);
    assert_eq!((layer.attributes("p").mtime, layer.attributes("p/d/a").mtime), (OLD, OLD));
    assert!(layer.attributes("p/d").mtime > OLD);
}

#[test]
fn new_parents_get_the_chosen_owner_and_a_mode_that_lets_readers_in() {
    for (mode, folder, file) in
        [("770", "770", "770"), ("640", "750", "640"), ("go-r", "755", "600")]
    {
        let copy = Copy { mode: Some(mode.into()), ..owned("3", "a /p/q/a") };
        let layer = layer(&copy, &["a"], &[]);
        let expected = [folder, folder, file].map(|mode| format!("{mode} 3:3"));
        assert_eq!(["p", "p/q", "p/q/a"].map(|path| layer.stat(path)), expected);
    }
}

#[test]
fn chmod_changes_folders_and_files_but_not_links() {
    let copy = Copy { mode: Some("u=rwX,go=".into()), ..copy(". /") };
    let layer = layer(&copy, &["d/a", "l -> d"], &[]);
    assert_eq!(["d", "d/a", "l"].map(|path| layer.stat(path)), ["700 0:0", "600 0:0", "777 0:0"]);
}

#[test]
fn chown_takes_names_and_numbers() {
    for (owner, ids) in [
        ("app", "500:501"),
        ("app:staff", "500:50"),
        ("500", "500:500"),
        ("9:staff", "9:50"),
        ("app:root", "500:0"),
        (":staff", "0:50"),
        ("65535:0", "65535:0"),
    ] {
        let layer = try_layer(&owned(owner, "a /"), &Tree::of(&["a"]), &with_accounts()).unwrap();
        assert_eq!(layer.stat("a"), format!("644 {ids}"), "{owner}");
    }
}

#[test]
fn an_unknown_name_or_an_id_out_of_range_is_refused() {
    for owner in ["nobody", "app:none", "huge", "65536", "1:99999999999999999999", "-1", "1:2:3"] {
        let error =
            try_layer(&owned(owner, "a /"), &Tree::of(&["a"]), &with_accounts()).unwrap_err();
        assert_eq!(error.code, code::UNKNOWN_USER, "{owner}");
    }
}

#[test]
fn a_name_that_would_be_a_whiteout_is_refused() {
    for (words, from) in
        [(". /", ".wh.a"), (". /", "d/.wh..wh..opq"), ("a /.wh.b", "a"), ("a /.wh.d/", "a")]
    {
        assert_eq!(refusal(&copy(words), &[from], &[]), code::UNSUPPORTED, "{words} {from}");
    }
}

#[test]
fn a_sandboxs_mount_points_must_be_folders() {
    assert_eq!(refusal(&copy("a /dev"), &["a"], &[]), code::FILE_CONFLICT);
    assert_eq!(refusal(&copy(". /"), &["proc -> /etc"], &[]), code::FILE_CONFLICT);
    assert_eq!(layer(&copy(". /"), &["sys/a"], &[]).lines(), ["sys/", "sys/a"]);
}

#[test]
fn workdir_makes_only_the_missing_folders_for_the_user() {
    let mut onto = with_accounts();
    onto.insert("srv".as_ref(), EntryKind::Link("etc".into()), b"");
    assert!(!folder_is_missing("/srv".as_ref(), &onto).unwrap());
    assert!(folder_is_missing("/srv/a/b".as_ref(), &onto).unwrap());
    let layer =
        Layer::written_by(|tar| make_folder("/srv/a/b".as_ref(), Some("app"), &onto, tar)).unwrap();
    let stats = ["etc", "etc/a", "etc/a/b"].map(|path| layer.stat(path));
    assert_eq!(stats, ["755 0:0", "755 500:501", "755 500:501"]);
}

#[test]
fn workdir_on_a_file_is_refused() {
    let onto = Tree::of(&["a"]);
    assert!(folder_is_missing("/a".as_ref(), &onto).unwrap());
    let error = make_folder("/a".as_ref(), None, &onto, &mut Vec::new()).unwrap_err();
    assert_eq!(error.code, code::FILE_CONFLICT);
}

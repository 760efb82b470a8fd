//! A layer cannot touch anything outside its folder, or bring privileges to the host.

use std::fs;
use std::os::unix::fs::MetadataExt;

use pinfold_model::code;

use crate::kit::overlay::listing;
use crate::kit::{Layer, TestImage, TestStore, assert_refused, shell};

/// The relative path from a layer's root, while it is being unpacked, up to the fixture's folder.
const UP: &str = "../../../../..";

#[test]
fn no_entry_changes_anything_outside_its_layer() {
    let fixture = TestStore::new();
    shell(fixture.dir.path(), "mkdir outside; echo secret >outside/f");
    let describe_outside =
        || shell(&fixture.path("outside"), "find . -printf '%p %m %U %n %s %T@ %C@\n'");
    let before = describe_outside();
    for out in [fixture.path("outside").display().to_string(), format!("{UP}/outside")] {
        let cases: [&[&str]; 14] = [
            &["OUT/f=x"],
            &["OUT/.wh.f"],
            &["l->OUT l/f=x l/new"],
            &["l->OUT", "l/f=x l/new l/sub/"],
            &["l->OUT/f l=x"],
            &["l->OUT l/"],
            &["l->OUT l/.wh.f l/.wh..wh..opq"],
            &["l->OUT", "l/.wh.f l/.wh..wh..opq"],
            &["h=>OUT/f"],
            &["l->OUT h=>l/f"],
            &["l->OUT", "h=>l/f"],
            &["l->OUT/f h=>l h=x"],
            &["d/ d/l->OUT d=file"],
            &["a->b b->OUT/.. a/outside/f=x"],
        ];
        for case in cases {
            let layers: Vec<_> = case.iter().map(|l| Layer::of(&l.replace("OUT", &out))).collect();
            match fixture.unpack(&layers) {
                Ok(image) => assert!(!listing(&image).contains("secret"), "{case:?}"),
                Err(error) => assert_eq!(error.code, code::IMAGE_INVALID, "{case:?}: {error}"),
            }
            assert_eq!(describe_outside(), before, "{case:?} with {out}");
        }
    }
}

#[test]
fn absolute_names_and_links_mean_the_images_own_root() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["/a=1 d/../b=2 up->../.. up/c=3 abs->/ abs/e=4 h=>/a"]);
    assert_eq!(
        listing(&fixture.load(&test_image).unwrap()),
        "a=1 abs->/ b=2 c=3 e=4 h=1 up->../.."
    );
}

#[test]
fn names_that_make_no_sense_are_refused() {
    let fixture = TestStore::new();
    let deep = "d/".repeat(200);
    for (words, reason) in [
        ("../f", "outside"),
        ("d/../../f", "outside"),
        ("f h=>../f", "outside"),
        ("d/ d/.wh...", "names no file"),
        ("d/ d/.wh..", "names no file"),
        (".wh.", "names no file"),
        ("h=>none", "not a file of the image"),
        ("d/ h=>d", "not a file of the image"),
        ("d/f d=>d/f", "its own target"),
        ("f f/g", "is a file"),
        ("a->b b->a a/f", "too many links"),
        ("l->", "empty"),
        (&"n".repeat(256), "too long"),
        (&"d/".repeat(257), "too deep"),
        (&format!("l->{deep} l/{deep}"), "too deep"),
    ] {
        assert_refused(fixture.unpack(&[Layer::of(words)]), code::IMAGE_INVALID, reason);
    }
    fixture.assert_empty();
}

#[test]
fn only_harmless_xattrs_reach_the_disk() {
    let names = [
        "user.overlay.opaque",
        "trusted.overlay.opaque",
        "user.overlay.pinfold",
        "user.pinfold.capability",
        "security.mark",
        "user.note",
    ];
    let keys = names.map(|name| format!("SCHILY.xattr.{name}"));
    let records = keys.each_ref().map(|key| (key.as_str(), "y"));
    let upper = Layer::default().pax(&records).and("d/").pax(&records).and("f");
    let fixture = TestStore::new();
    let image = fixture.unpack(&[Layer::of("d/old"), upper, Layer::of("h=>f")]).unwrap();
    assert_eq!(listing(&image), "d/ d/old f h");
    for (layer, path) in [(1, "d"), (1, "f"), (2, "h")] {
        let path = image.layers[layer].join(path);
        let has = |name: &str| rustix::fs::getxattr(&path, name, &mut [0; 8]).is_ok();
        assert_eq!(names.map(has), [false, false, false, false, false, true]);
    }
}

#[test]
fn the_store_is_closed_to_other_users() {
    let fixture = TestStore::new();
    for folder in ["store/layers", "store/tmp"] {
        assert_eq!(fs::metadata(fixture.path(folder)).unwrap().mode() & 0o077, 0);
    }
}

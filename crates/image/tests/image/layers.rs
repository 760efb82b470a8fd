//! What stacked layers look like to the kernel.

use std::fs;
use std::os::unix::fs::MetadataExt;

use pinfold_image::{FetchOptions, ImageStore};
use tar::EntryType::{Char, Directory, Fifo, Regular};

use crate::kit::child::{self, ChildTask};
use crate::kit::layer::MTIME;
use crate::kit::mock::Pace;
use crate::kit::overlay::{inside, listing, view};
use crate::kit::{ID_BASE, Layer, MockServer, TestImage, TestStore, settings};

#[track_caller]
fn assert_merges(cases: &[(&[&str], &str)]) {
    let fixture = TestStore::new();
    for (layers, expected) in cases {
        assert_eq!(
            listing(&fixture.load(&TestImage::words(layers)).unwrap()),
            *expected,
            "{layers:?}"
        );
    }
}

#[test]
fn an_opaque_folder_holds_only_what_its_own_layer_adds() {
    let lower = "d/ d/old d/sub/ d/sub/old keep";
    assert_merges(&[
        (&[lower, "d/ d/new d/.wh..wh..opq"], "d/ d/new keep"),
        (&[lower, "d/ d/.wh..wh..opq d/new"], "d/ d/new keep"),
        (&[lower, "d/ d/sub/ d/sub/new d/.wh..wh..opq"], "d/ d/sub/ d/sub/new keep"),
        (&[lower, "new .wh..wh..opq"], "new"),
        (&[lower, ".wh..wh..opq new", "d/ d/later"], "d/ d/later new"),
    ]);
}

#[test]
fn a_whiteout_hides_lower_layers_only() {
    assert_merges(&[
        (&["a/b/f", ".wh.a", "a/ a/b/"], "a/ a/b/"),
        (&["a/old", ".wh.a a/ a/new"], "a/ a/new"),
        (&["a/old", "a/ a/new .wh.a"], "a/ a/new"),
        (&["f=1", "f=2 .wh.f"], "f=2"),
        (&["f=1", ".wh.f f=2"], "f=2"),
        (&["a/old", "a=file a/"], "a/"),
        (&["f", ".wh..wh.plnk/ .wh..wh.plnk/1 .wh..wh.aufs"], "f"),
    ]);
}

#[test]
fn a_whiteout_that_hides_nothing_is_not_listed() {
    assert_merges(&[
        (&["d/ d/.wh.none"], "d/"),
        (&["f", "d/ d/.wh.none"], "d/ f"),
        (&["d/ d/old", "d/ d/.wh.old d/.wh..wh..opq"], "d/"),
    ]);
}

#[test]
fn a_lower_link_is_followed_unless_the_layer_replaces_it() {
    let lower = "usr/ usr/lib/ usr/lib/old lib->usr/lib";
    assert_merges(&[
        (&[lower, "lib/x"], "lib->usr/lib usr/ usr/lib/ usr/lib/old usr/lib/x"),
        (&[lower, "lib/ lib/x"], "lib/ lib/x usr/ usr/lib/ usr/lib/old"),
        (&[lower, "lib/.wh.old"], "lib->usr/lib usr/ usr/lib/"),
        (&[lower, "lib/old=1 usr/lib/old=2"], "lib->usr/lib usr/ usr/lib/ usr/lib/old=2"),
        (&[lower, "usr/lib/old=1 lib/old=2"], "lib->usr/lib usr/ usr/lib/ usr/lib/old=2"),
        (&["lib/ lib/x usr/", "lib->usr"], "lib->usr usr/"),
        (&["lib/ lib/x usr/ usr/x", "lib->usr lib/.wh.x"], "lib->usr usr/ usr/x"),
        (&["run->/var/run", "run/pid"], "run->/var/run var/ var/run/ var/run/pid"),
    ]);
}

#[test]
fn parents_without_an_entry_are_0755_under_any_umask() {
    let fixture = TestStore::new();
    let reference = fixture.layout(&TestImage::words(&["p/q/f=1 r/s/g=>p/q/f"]));
    child::run(&mut ChildTask::new(&fixture, &reference).command()).unwrap();
    let image = fixture.get(&reference).unwrap();
    assert_eq!(listing(&image), "p/ p/q/ p/q/f=1 r/ r/s/ r/s/g=1");
    let tree = view(&image.layers);
    for folder in ["p", "p/q", "r", "r/s"] {
        assert_eq!((tree[folder].mode, tree[folder].owner), (0o755, (ID_BASE, ID_BASE)));
    }
    assert_eq!(inside(&image.layers, "stat -c %h p/q/f"), b"2\n");
}

#[test]
fn the_root_is_0755_whatever_its_entry_says() {
    let fixture = TestStore::new();
    let image = fixture.unpack(&[Layer::default().entry(Directory, "./", 0o700, (5, 5), b"")]);
    let root = fs::metadata(&image.unwrap().layers[0]).unwrap();
    assert_eq!((root.mode() & 0o7777, root.uid(), root.gid()), (0o755, ID_BASE, ID_BASE));
}

#[test]
fn a_parent_without_an_entry_is_like_the_folder_below_even_if_that_arrives_last() {
    let lower = Layer::default().entry(Directory, "tmp/", 0o1777, (7, 8), b"").and("f=lower");
    let upper = Layer::of("tmp/new g=>f").file("big", vec![b'x'; 3 << 20]).and("last=1");
    let test_image = TestImage::of(&[lower, upper]);
    let slow = test_image.digest_at("/layers/0");
    let mock = MockServer::registry(&test_image, move |request, reply| {
        if request.target_contains(slow) { reply.pace(Pace::Trickle(4)) } else { reply }
    });
    let fixture = TestStore::new();
    let tree = view(&fixture.get(&mock.image()).unwrap().layers);
    assert_eq!((tree["tmp"].mode, tree["tmp"].owner), (0o1777, (ID_BASE + 7, ID_BASE + 8)));
    assert_eq!((&*tree["g"].suffix, &*tree["last"].suffix), ("=lower", "=1"));
    assert_eq!(tree["big"].suffix.len(), 1 + (3 << 20));
}

#[test]
fn a_hardlink_to_a_lower_file_leaves_that_layer_untouched() {
    let fixture = TestStore::new();
    let lower = Layer::of("d/ l->d").entry(Regular, "d/f", 0o750, (3, 4), b"data");
    let image = fixture.unpack(&[lower, Layer::of("g=>l/f m=>l same=1 same=>same")]).unwrap();
    assert_eq!(listing(&image), "d/ d/f=data g=data l->d m->d same=1");
    let tree = view(&image.layers);
    assert_eq!((tree["g"].mode, tree["g"].owner), (0o750, (ID_BASE + 3, ID_BASE + 4)));
    inside(&image.layers, "test g -ef d/f");
    assert_eq!(fs::metadata(image.layers[0].join("d/f")).unwrap().nlink(), 1);
}

#[test]
fn rewriting_a_file_does_not_change_its_hardlinks() {
    assert_merges(&[(&["f=old g=>f f=new"], "f=new g=old")]);
}

#[test]
fn owners_are_shifted_and_times_are_kept() {
    let layer = Layer::default()
        .entry(Directory, "d/", 0o550, (1000, 65_535), b"")
        .entry(Regular, "d/far", 0o600, (65_536, (1 << 32) + 1), b"")
        .entry(Fifo, "pipe", 0o640, (1, 2), b"")
        .and("link->d d/late");
    let fixture = TestStore::new();
    let tree = view(&fixture.unpack(&[layer]).unwrap().layers);
    let facts =
        |path: &str| (tree[path].mode, tree[path].owner.0 - ID_BASE, tree[path].owner.1 - ID_BASE);
    assert_eq!(
        ["d", "d/far", "pipe", "link"].map(facts),
        [(0o550, 1000, 65_535), (0o600, 65_534, 65_534), (0o640, 1, 2), (0o777, 0, 0)]
    );
    assert!(tree.values().all(|seen| seen.mtime == MTIME));
}

#[test]
fn a_device_is_left_out_but_replaces_what_was_there() {
    let device = |layer: Layer, path| {
        layer.raw(Char, path, b"", |header| {
            header.set_device_major(1).and(header.set_device_minor(3)).unwrap();
        })
    };
    let fixture = TestStore::new();
    let upper = device(device(Layer::of("dev/"), "dev/null"), "old");
    assert_eq!(listing(&fixture.unpack(&[Layer::of("old"), upper]).unwrap()), "dev/");
}

#[test]
fn many_layers_stack_from_a_long_path() {
    let fixture = TestStore::new();
    let store = ImageStore::open(&fixture.path(&"long/".repeat(60)), settings()).unwrap();
    let layers: Vec<_> = (1..=127).map(|n| Layer::of(&format!("f{n} top={n}"))).collect();
    let reference = fixture.layout(&TestImage::of(&layers)).parse().unwrap();
    let tree = view(&store.acquire(&reference, &FetchOptions::default()).unwrap().layers);
    assert_eq!((tree.len(), &*tree["top"].suffix), (128, "=127"));
}

#[test]
fn a_repeated_layer_gets_a_folder_each_time() {
    assert_merges(&[(&["f=1", "f=2", "f=1"], "f=1"), (&["f=1", "f=1"], "f=1")]);
}

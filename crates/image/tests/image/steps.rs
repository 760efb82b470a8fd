//! Storing the steps of builds, and finding them again.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use pinfold_image::{OverlayMarks, Rootfs, SandboxChanges, StepCache, StepResult};
use pinfold_model::{Digest, Error, Result, code};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tar::EntryType::Regular;

use crate::kit::build::{layer, steps, try_layer};
use crate::kit::overlay::view;
use crate::kit::session::OverlaySession;
use crate::kit::{Layer, TestImage, TestStore, assert_refused, shell};

const SECRET: (&str, &[u8]) = ("token", b" hunter2-hunter2\n");

fn names(files: &Rootfs) -> String {
    Vec::from_iter(view(&files.layers).into_keys()).join(" ")
}

fn changes(
    cache: &StepCache,
    below: &Rootfs,
    upper: &Path,
    skip: &[PathBuf],
) -> Result<StepResult> {
    let folder = File::open(upper).unwrap();
    let changes = SandboxChanges {
        folder: folder.as_fd(),
        marks: OverlayMarks::Trusted,
        has_subordinate_ids: false,
        skip,
        rewrite: None,
    };
    cache.write_changes(below, &changes, &[SECRET, ("short", b"1234567")])
}

/// Makes the store look as if another boot of the machine had written it.
fn reboot(fixture: &TestStore) {
    let line = "boot=$(tr -d - </proc/sys/kernel/random/boot_id)
        sed -i s/$boot/0/ steps/*
        for path in layers/*/companion-*.$boot; do
            [ -e $path ] || continue
            mv $path ${path%.*}.0
            [ ! -L ${path%.*} ] || ln -sfn $(basename ${path%.*}).0 ${path%.*}
        done";
    shell(&fixture.path("store"), line);
}

#[test]
fn a_later_build_finds_the_same_files_under_the_same_id() {
    let fixture = TestStore::new();
    let [first, second] = [(); 2].map(|()| {
        let cache = fixture.store.step_cache(None).unwrap();
        let files = steps(&cache, &["a b", "", ".wh.a c"]);
        cache.finish();
        files
    });
    assert_eq!((first.id, &first.layers), (second.id, &second.layers));
    assert_eq!((names(&second).as_str(), second.layers.len()), ("b c", 2));
}

#[test]
fn a_step_that_runs_again_gives_a_new_state_even_with_no_layer() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let empty = Rootfs::empty();
    let [first, second] = [(); 2].map(|()| empty.with(&layer(&cache, &empty, "")).unwrap());
    assert!(first.layers.is_empty() && first.id != second.id && first.id != empty.id);
}

#[test]
fn an_images_state_depends_on_its_layers_and_not_on_its_configuration() {
    let fixture = TestStore::new();
    let state = |image: TestImage| Rootfs::of(fixture.load(&image).unwrap().into()).id;
    let plain = state(TestImage::words(&["a"]));
    assert_eq!(
        plain,
        state(TestImage::words(&["a"]).configure(|config| config["author"] = "x".into()))
    );
    assert_ne!(plain, state(TestImage::words(&["b"])));
    assert_ne!(Rootfs::empty().id, Rootfs::host().id);
}

#[test]
fn a_layer_that_is_added_twice_is_stacked_once_and_on_top() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let files = steps(&cache, &["a=1", "a=2 b", "a=1"]);
    assert_eq!((files.layers.len(), view(&files.layers)["a"].suffix.as_str()), (2, "=1"));
}

#[test]
fn the_layer_after_the_most_is_refused() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let mut files = Rootfs::empty();
    files.layers = vec![PathBuf::new(); 497];
    let add = |files: &Rootfs| files.with(&layer(&cache, &Rootfs::empty(), "f"));
    assert_refused(add(&add(&files).unwrap()), code::IMAGE_TOO_LARGE, "498 layers");
}

#[test]
fn agents_share_no_step_mount_or_claim() {
    let fixture = TestStore::new();
    let key = Digest::of("f");
    let caches =
        [None, Some("ann"), Some("bob")].map(|agent| fixture.store.step_cache(agent).unwrap());
    let mut claims = Vec::new();
    for cache in &caches {
        assert!(cache.find(key).unwrap().is_none() && cache.find_mount(key).unwrap().is_none());
        claims.push(cache.try_claim(key).unwrap().unwrap());
        cache.remember_mount(key, &steps(cache, &["f"])).unwrap();
        assert!(cache.find(key).unwrap().is_some() && cache.find_mount(key).unwrap().is_some());
    }
}

#[test]
fn a_step_has_one_claim_at_a_time() {
    let fixture = TestStore::new();
    let [first, second] = [(); 2].map(|()| fixture.store.step_cache(None).unwrap());
    let claim = first.try_claim(Digest::of("f")).unwrap().unwrap();
    assert!(second.try_claim(Digest::of("f")).unwrap().is_none());
    drop(claim);
    assert!(second.try_claim(Digest::of("f")).unwrap().is_some());
}

#[test]
fn a_cache_mount_comes_back_with_all_its_layers() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let first = Rootfs::empty().with(&layer(&cache, &Rootfs::empty(), "a b")).unwrap();
    let second = first.with(&layer(&cache, &first, ".wh.a c")).unwrap();
    cache.remember_mount(Digest::of("id"), &second).unwrap();
    drop((first, second));
    cache.finish();
    let cache = fixture.store.step_cache(None).unwrap();
    assert_eq!(names(&cache.find_mount(Digest::of("id")).unwrap().unwrap()), "b c");
    assert!(cache.find(Digest::of("id")).unwrap().is_none());
}

#[test]
fn a_sandboxs_changes_become_a_layer_without_what_is_skipped() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let below = steps(&cache, &["old/ old/f gone hosts=image"]);
    let line = "mv old new; rm gone; echo job >hosts; mkdir -p mount/in mounted";
    let session = OverlaySession::run(&below.layers, line);
    let step = changes(&cache, &below, &session.upper(), &["/hosts".into(), "/mount".into()]);
    let files = below.with(&step.unwrap()).unwrap();
    assert_eq!(names(&files), "hosts mounted new new/f");
    assert_eq!(view(&files.layers)["hosts"].suffix, "=image");
}

#[test]
fn a_sandbox_that_changed_nothing_makes_no_layer() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    for line in ["true", "touch skipped"] {
        let step = changes(&cache, &Rootfs::empty(), &fixture.folder(line), &["/skipped".into()]);
        assert!(!step.unwrap().has_layer());
    }
    assert_eq!(fixture.count("layers"), 0);
}

#[test]
fn a_secret_in_any_part_of_an_entry_fails_the_step_and_leaves_nothing() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let with_attribute = fixture.folder("touch f");
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(with_attribute.join("f"), "user.note", SECRET.1, flags).unwrap();
    for (folder, place) in [
        // The value lies across the border between two reads.
        (fixture.folder("(yes | head -c 131065; printf hunter2-hunter2) >f"), r#"the file "/f""#),
        (fixture.folder("mkdir -p d/.wh.hunter2-hunter2"), r#"a name below "/d""#),
        (fixture.folder("ln -s /hunter2-hunter2 f"), r#"the link "/f""#),
        (with_attribute, r#"an extended attribute of "/f""#),
    ] {
        let refused = changes(&cache, &Rootfs::empty(), &folder, &[]);
        let error =
            assert_refused(refused, code::SECRET_IN_LAYER, &format!("\"token\" in {place}"));
        assert!(!error.message.contains("hunter"));
        assert_eq!(shell(&fixture.path("store"), "find layers tmp -mindepth 2"), b"");
    }
    changes(&cache, &Rootfs::empty(), &fixture.folder("echo 1234567 hunter2 >f"), &[]).unwrap();
}

#[test]
fn a_secret_in_a_tar_stream_fails_the_step() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let refused = cache.write_layer(&Rootfs::empty(), &[SECRET], |tar| {
        tar.write_all(&Layer::of("d/ d/f=hunter2-hunter2").tar()).unwrap();
        Ok(())
    });
    assert_refused(refused, code::SECRET_IN_LAYER, r#"the file "/d/f""#);
    cache.finish();
    fixture.assert_empty();
}

#[test]
fn the_error_of_a_layers_writer_is_the_steps() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    for written in [Layer::of("f").tar(), Layer::of("f=1").0[..512].to_vec()] {
        let failed = cache.write_layer(&Rootfs::empty(), &[], |tar| {
            tar.write_all(&written).unwrap();
            Err(Error::new(code::FILE_CONFLICT, "it changed", "try again"))
        });
        assert_refused(failed, code::FILE_CONFLICT, "it changed");
    }
    cache.finish();
    fixture.assert_empty();
}

#[test]
fn a_step_cannot_hide_the_whole_root() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let refused = try_layer(&cache, &Rootfs::empty(), &Layer::of(".wh..wh..opq"));
    assert_refused(refused, code::UNSUPPORTED, "hide every other file");
}

#[test]
fn the_layers_of_one_build_share_the_limit_of_an_image() {
    let fixture = TestStore::with(|settings| settings.max_unpacked_bytes = 1 << 20);
    let large = Layer::of("").file("f", vec![1; 400 << 10]);
    let cache = fixture.store.step_cache(None).unwrap();
    let write = |cache| try_layer(cache, &Rootfs::empty(), &large);
    write(&cache).and_then(|_| write(&cache)).unwrap();
    assert_refused(write(&cache), code::IMAGE_TOO_LARGE, "the build's new layers");
    write(&fixture.store.step_cache(None).unwrap()).unwrap();
}

#[test]
fn after_a_power_cut_only_synced_layers_are_used() {
    let fixture = TestStore::new();
    let unfinished = fixture.store.step_cache(None).unwrap();
    steps(&unfinished, &["reused", "unsynced", ""]);
    drop(unfinished);
    fixture.cache_steps(&["reused", "synced"]);
    reboot(&fixture);
    let found = ["reused", "unsynced", "", "synced"].map(|words| fixture.has_step(words));
    assert_eq!(found, [true, false, true, true]);
    fixture.cache_steps(&["next"]);
    assert_eq!(["steps", "layers"].map(|folder| fixture.count(folder)), [4, 3]);
}

#[test]
fn a_damaged_record_or_a_missing_layer_is_a_miss() {
    let fixture = TestStore::new();
    for damage in ["truncate -s 0 steps/*", "rm -r layers/*"] {
        fixture.cache_steps(&["f"]);
        assert!(fixture.has_step("f"));
        shell(&fixture.path("store"), damage);
        assert!(!fixture.has_step("f"));
    }
}

#[test]
fn a_companion_outlasts_a_power_cut_only_once_its_build_has_synced() {
    for finishes in [false, true] {
        let fixture = TestStore::of_ordinary_user();
        let cache = fixture.store.step_cache(None).unwrap();
        let plain = steps(&cache, &["plain"]);
        let owned = Layer::of("").entry(Regular, "owned", 0o644, (7, 8), b"");
        let files = plain.with(&try_layer(&cache, &plain, &owned).unwrap()).unwrap();
        let stack = || fixture.store.rootfs_layers_with_companions(&files, "ids").unwrap();
        let [_, _, companion] = &stack()[..] else { panic!("only one layer needs a companion") };
        fs::write(companion.join("first"), "").unwrap();
        if finishes {
            cache.finish();
        }
        reboot(&fixture);
        let tree = view(&stack());
        assert_eq!((tree["owned"].owner, tree.contains_key("first")), ((7, 8), finishes));
    }
}

#[test]
fn a_build_cannot_hold_any_number_of_layers() {
    let open_files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: open_files.maximum, ..open_files }).unwrap();
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let add = || try_layer(&cache, &Rootfs::empty(), &Layer::of("a"));
    (0..1000).for_each(|_| drop(add().unwrap()));
    assert_eq!(add().err().unwrap().code, code::IMAGE_TOO_LARGE);
}

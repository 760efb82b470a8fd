//! New images made from a session's folders, and how long they stay.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use pinfold_image::{ChangedFolder, CommitRequest, Image, LayerStack, Ownership};
use pinfold_model::code;
use rustix::fs::{FileType, Mode, Uid};
use serde_json::json;

use crate::kit::overlay::{listing, view};
use crate::kit::session::{OverlaySession, snapshot_of, tree};
use crate::kit::{ID_BASE, MockServer, Reply, TestImage, TestStore, assert_refused};

#[test]
fn a_commit_shows_what_the_overlay_showed_and_shares_the_base() {
    let fixture = TestStore::new();
    let long = "n".repeat(255);
    let test_image = TestImage::words(&[&format!("gone=1 old/a old/b/c kept=1 dir/f file {long}")]);
    let base = fixture.load(&test_image).unwrap();
    let line = format!(
        r#"rm -r gone old dir file {long}; mkdir old file; echo 2 >>kept; echo 3 >dir
        mkdir -m 1730 old/{long}; echo 4 >"old/{long}/$(printf 'a\377\nb')"; ln -s {long}/{long} far
        echo 5 >one; ln one old/{long}/two; ln old/{long}/two three; chmod 0 one
        touch -d @1234567.891 kept; touch -d @-5 dir; touch -d @9000000000 file"#
    );
    let session = OverlaySession::run(&base.layers, &line);
    let mark =
        |path| rustix::fs::setxattr(path, "user.note", b"x\0y", rustix::fs::XattrFlags::empty());
    mark(session.upper().join("kept")).unwrap();
    let image = fixture.commit(&session.upper(), snapshot_of(Some(&base))).unwrap();
    assert_eq!(tree(&image), session.tree);
    assert_eq!((&image.layers[..1], fixture.count("layers")), (&base.layers[..], 2));
    assert_eq!(fs::metadata(image.layers[1].join("one")).unwrap().nlink(), 3);
    assert_eq!(rustix::fs::getxattr(image.layers[1].join("kept"), "user.note", &mut [0; 9]), Ok(3));

    let saved = fixture.save(&image.digest.to_string());
    assert_eq!(tree(&TestStore::new().get(&format!("oci-archive:{saved}")).unwrap()), session.tree);
}

#[test]
fn a_renamed_folder_is_committed_with_all_that_it_showed() {
    let fixture = TestStore::new();
    let layers = ["a/gone a/kept=1 a/sub/deep/f=2 a/h=>a/kept a/l->kept taken/old", "a/more b/f"];
    let base = fixture.load(&TestImage::words(&layers)).unwrap();
    let line = "rm -r a/gone taken; mv a taken; echo 3 >taken/new; mv taken/sub/deep b/deep
        mkdir a; mv b a/b; mv taken/sub taken/renamed";
    let session = OverlaySession::run(&base.layers, line);
    let redirect = "trusted.overlay.redirect";
    rustix::fs::getxattr(session.upper().join("taken"), redirect, &mut [0; 64]).unwrap();
    let image = fixture.commit(&session.upper(), snapshot_of(Some(&base))).unwrap();
    assert_eq!(tree(&image), session.tree);
    assert_eq!(fs::metadata(image.layers[2].join("taken/h")).unwrap().nlink(), 2);
}

#[test]
fn an_attribute_that_a_job_can_set_is_no_mark() {
    let fixture = TestStore::new();
    let base = fixture.load(&TestImage::words(&["d/old"])).unwrap();
    let folder = fixture.folder("mkdir d");
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(folder.join("d"), "user.overlay.opaque", b"y", flags).unwrap();
    assert_eq!(listing(&fixture.commit(&folder, snapshot_of(Some(&base))).unwrap()), "d/ d/old");
}

#[test]
fn folders_land_where_they_belong_with_their_owners() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["home/ home/me/ home/me/old"])
        .configure(|config| config["config"] = json!({"User": "old", "Env": ["A=1"]}));
    let base = fixture.load(&test_image).unwrap();
    let home =
        fixture.folder(&format!("touch new stray; chown {}:{} . new", ID_BASE + 7, ID_BASE + 8));
    let [home, work] = [home, fixture.folder("touch w")].map(|dir| File::open(dir).unwrap());
    let commit = |at: &str| {
        let changes = [(&work, at), (&home, "/home/me")].map(|(folder, at)| ChangedFolder {
            folder: folder.as_fd(),
            at: Path::new(at),
            view: Default::default(),
        });
        fixture.store.commit(&CommitRequest {
            changes: &changes,
            user: Some("7:8"),
            ..snapshot_of(Some(&base))
        })
    };
    let image = commit("/a/b").unwrap();
    assert_eq!(
        listing(&image),
        "a/ a/b/ a/b/w home/ home/me/ home/me/new home/me/old home/me/stray"
    );
    let seen = view(&image.layers);
    assert_eq!(
        ["home/me", "home/me/new"].map(|path| seen[path].owner),
        [(ID_BASE + 7, ID_BASE + 8); 2]
    );
    assert_eq!(seen["home/me/stray"].owner, (ID_BASE + 65_534, ID_BASE + 65_534));
    assert_eq!((image.config.user.as_deref(), &image.config.env), (Some("7:8"), &base.config.env));
    for at in ["a", "/a/../b"] {
        assert_refused(commit(at), code::INVALID_PATH, at);
    }
}

#[test]
fn a_link_is_never_followed() {
    let fixture = TestStore::new();
    let outside = fixture.folder("echo private >file").display().to_string();
    let folder = fixture.folder(&format!("ln -s {outside} dir; ln -s {outside}/file file"));
    let image = fixture.commit(&folder, snapshot_of(None)).unwrap();
    assert_eq!(listing(&image), format!("dir->{outside} file->{outside}/file"));
}

#[test]
fn a_fifo_is_not_opened_and_sockets_and_devices_are_left_out() {
    let fixture = TestStore::new();
    let base = fixture.load(&TestImage::words(&["socket=1"])).unwrap();
    let folder = fixture.folder("mkfifo fifo; mknod null c 1 3");
    UnixListener::bind(folder.join("socket")).unwrap();
    assert_eq!(listing(&fixture.commit(&folder, snapshot_of(Some(&base))).unwrap()), "fifo|");
}

#[test]
fn what_an_image_cannot_hold_is_refused_by_name() {
    let fixture = TestStore::new();
    let deep = format!("mkdir -p {}", "d/".repeat(257));
    for (line, code, words) in [
        ("mkdir a; touch a/.wh.b", code::UNSUPPORTED, "\"/a/.wh.b\""),
        (&deep, code::IMAGE_TOO_LARGE, "\"/d/d/d/"),
        ("truncate -s 1T huge", code::IMAGE_TOO_LARGE, "unpacks to more than"),
    ] {
        assert_refused(fixture.commit(&fixture.folder(line), snapshot_of(None)), code, words);
        fixture.assert_empty();
    }
}

#[test]
fn an_unreadable_file_is_an_error_and_never_dropped() {
    let fixture = TestStore::with(|settings| settings.ownership = Ownership::Caller);
    for line in ["touch closed", "mkdir closed"] {
        let folder = fixture.folder(&format!("{line}; chmod 0 closed; chown -R 54321 .."));
        let as_user = || {
            rustix::thread::set_thread_uid(Uid::from_raw(54_321)).unwrap();
            assert_refused(
                fixture.commit(&folder, snapshot_of(None)),
                code::FILE_DENIED,
                "\"/closed\"",
            );
        };
        thread::scope(|scope| scope.spawn(as_user).join().unwrap());
    }
}

#[test]
fn holes_stay_holes() {
    let fixture = TestStore::new();
    let line = "echo a >f; echo b | dd of=f bs=1M seek=40; truncate -s 300M f; truncate -s 20G g";
    let session = OverlaySession::run(&[], line);
    let image = fixture.commit(&session.upper(), snapshot_of(None)).unwrap();
    let saved = fixture.save(&image.digest.to_string());
    assert!(fs::metadata(&saved).unwrap().len() < 1 << 20);
    for image in [image, fixture.get(&format!("oci-archive:{saved}")).unwrap()] {
        assert_eq!(tree(&image), session.tree);
        assert_eq!(fs::metadata(image.layers[0].join("g")).unwrap().blocks(), 0);
    }
}

#[test]
fn files_may_change_during_a_commit() {
    let fixture = TestStore::new();
    let outside = fixture.folder("echo private >secret");
    let folder = fixture.folder("echo 1 >still");
    let name = folder.join("x");
    let done = AtomicBool::new(false);
    let churn = || {
        while !done.load(Relaxed) {
            fs::write(&name, vec![1; 600_000]).unwrap();
            fs::write(&name, "short").unwrap();
            fs::remove_file(&name).unwrap();
            std::os::unix::fs::symlink(&outside, &name).unwrap();
            fs::remove_file(&name).unwrap();
            rustix::fs::mknodat(rustix::fs::CWD, &name, FileType::Fifo, Mode::RUSR, 0).unwrap();
            fs::remove_file(&name).unwrap();
            fs::create_dir_all(name.join("a/b")).unwrap();
            fs::remove_dir_all(&name).unwrap();
        }
    };
    let images: Vec<_> = thread::scope(|scope| {
        scope.spawn(churn);
        let fork = |_| fixture.commit(&folder, CommitRequest { keep: false, ..snapshot_of(None) });
        let images = (0..60).map(fork).collect();
        done.store(true, Relaxed);
        images
    });
    for image in images {
        let stack = LayerStack::new(&image.unwrap().layers);
        assert_eq!(stack.read(Path::new("/still"), 9).unwrap().unwrap(), b"1\n");
        assert_eq!(stack.read(Path::new("/x/secret"), 9).unwrap(), None);
    }
}

#[test]
fn only_a_commit_on_host_is_laid_over_the_host() {
    let fixture = TestStore::new();
    let commit = |base: Option<&Image>| fixture.store.commit(&snapshot_of(base)).unwrap();
    let second = commit(Some(&commit(None))).digest.to_string();
    assert!(fixture.get(&second).unwrap().over_host);
    let loaded = fixture.get(&format!("oci-archive:{}", fixture.save(&second))).unwrap();
    assert!(!loaded.over_host && !commit(Some(&loaded)).over_host);
}

#[test]
fn a_snapshot_stays_until_it_is_removed_and_its_name_moves() {
    let fixture = TestStore::with(|settings| settings.cache_bytes = 0);
    let registry = MockServer::new(|_| Reply::status(404));
    let folder = fixture.folder("touch new");
    let name = registry.image().parse().unwrap();
    let base = fixture.load(&TestImage::words(&["base"])).unwrap();
    let [first, second] = [(); 2].map(|()| {
        fixture
            .commit(&folder, CommitRequest { name: Some(&name), ..snapshot_of(Some(&base)) })
            .unwrap()
            .digest
    });
    drop(base);
    fixture.load(&TestImage::words(&["other"])).unwrap();
    fixture.store.remove_if_temporary(first);
    fixture.store.prune().unwrap();
    assert_eq!(fixture.get(&registry.image()).unwrap().digest, second);
    assert_eq!(fixture.store.info(second).unwrap().names, [name.to_string()]);
    assert!(
        fixture.store.info(first).unwrap().names.is_empty() && registry.requests("").is_empty()
    );

    fixture.store.remove(&registry.image()).unwrap();
    assert_eq!(listing(&fixture.get(&first.to_string()).unwrap()), "base new");
    fixture.store.remove(&first.to_string()).unwrap();
    fixture.assert_empty();
}

#[test]
fn a_forks_image_goes_once_nothing_uses_it() {
    let fixture = TestStore::new();
    let store = &fixture.store;
    let ways: [&dyn Fn(_); 3] =
        [&|digest| store.remove_if_temporary(digest), &|_| store.sweep(), &|_| drop(store.prune())];
    for clean in ways {
        let image = store.commit(&CommitRequest { keep: false, ..snapshot_of(None) }).unwrap();
        let digest = image.digest;
        clean(digest);
        assert!(image.layers[0].exists());
        drop(image);
        clean(digest);
        fixture.assert_empty();
    }
}

#[test]
fn a_commit_is_held_to_the_limits_of_a_whole_image() {
    let fixture = TestStore::with(|settings| settings.max_unpacked_bytes = 1 << 20);
    let folder = fixture.folder("head -c 600000 /dev/zero >f");
    let first = fixture.commit(&folder, snapshot_of(None)).unwrap();
    assert_refused(
        fixture.commit(&folder, snapshot_of(Some(&first))),
        code::IMAGE_TOO_LARGE,
        "unpacks to",
    );

    let fixture = TestStore::new();
    let full = fixture.load(&TestImage::words(&[""; 498])).unwrap();
    assert_refused(
        fixture.store.commit(&snapshot_of(Some(&full))),
        code::IMAGE_TOO_LARGE,
        "498 layers",
    );
}

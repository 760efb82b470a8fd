//! Images that version 1 of the store unpacked, without setuid bits, trusted marks or their whole configuration.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use pinfold_image::{FetchOptions, Image};
use serde_json::json;
use tar::EntryType::Regular;

use crate::kit::session::{snapshot_of, tree};
use crate::kit::{Layer, MockServer, Reply, TestImage, TestStore, shell};

const TO_VERSION_1: &str = r#"
rm configs/*
sed -i -E 's/"version":2/"version":1/; s/,"is_whole":true//g' images/* layers/*/summary
find layers -type f -exec chmod ug-s {} +"#;

fn test_image() -> TestImage {
    let upper = Layer::of("d/ d/.wh..wh..opq d/new").entry(Regular, "su", 0o4755, (0, 0), b"");
    TestImage::of(&[Layer::of("d/hidden"), upper])
        .configure(|config| config["config"] = json!({"StopSignal": "SIGQUIT"}))
}

/// Takes from the store all that version 1 did not keep. `image` has the layers of [`test_image`].
fn make_version_1(fixture: &TestStore, image: &Image) {
    rustix::fs::removexattr(image.layers[1].join("d"), "trusted.overlay.opaque").unwrap();
    shell(&fixture.path("store"), TO_VERSION_1);
}

fn is_setuid(path: &Path) -> bool {
    fs::metadata(path).unwrap().mode() & 0o4000 != 0
}

fn saves_stop_signal(fixture: &TestStore, image: &Image) -> bool {
    let archive = fs::read(fixture.save(&image.digest.to_string())).unwrap();
    String::from_utf8_lossy(&archive).contains("SIGQUIT")
}

#[test]
fn an_old_image_keeps_hiding_what_its_opaque_folders_hid() {
    let fixture = TestStore::new();
    let image = fixture.load(&test_image()).unwrap();
    make_version_1(&fixture, &image);
    assert!(tree(&image).contains("hidden"));
    assert!(!tree(&fixture.get(&image.digest.to_string()).unwrap()).contains("hidden"));
}

#[test]
fn a_repair_makes_whole_the_base_of_a_snapshot_and_spares_what_is_mounted() {
    let fixture = TestStore::new();
    let mock = MockServer::serving(&test_image());
    let base = fixture.get(&mock.image()).unwrap();
    let digest =
        fixture.commit(&fixture.folder("touch mine"), snapshot_of(Some(&base))).unwrap().digest;
    make_version_1(&fixture, &base);
    let mounted = fs::File::open(base.layers[1].join("su")).unwrap();
    drop(base);
    let names =
        || Vec::from_iter(fixture.store.list().unwrap().into_iter().flat_map(|info| info.names));
    let names_before = names();

    let snapshot = fixture.get(&digest.to_string()).unwrap();
    fixture.store.repair(&snapshot, &FetchOptions::default());
    assert!(is_setuid(&snapshot.layers[1].join("su")) && tree(&snapshot).contains("mine"));
    assert_eq!(names(), names_before);
    fixture.store.prune().unwrap();
    assert_eq!(mounted.metadata().unwrap().nlink(), 1);
    drop(snapshot);
    fixture.store.prune().unwrap();
    assert_eq!((mounted.metadata().unwrap().nlink(), fixture.count("layers")), (0, 3));
}

#[test]
fn saving_or_loading_again_makes_an_image_whole() {
    for loads_again in [false, true] {
        let fixture = TestStore::new();
        let reference = fixture.layout(&test_image());
        let image = fixture.refresh(&reference).unwrap();
        make_version_1(&fixture, &image);
        if loads_again {
            fixture.refresh(&reference).unwrap();
            fs::remove_dir_all(reference.strip_prefix("oci:").unwrap()).unwrap();
        }
        assert!(saves_stop_signal(&fixture, &image) && is_setuid(&image.layers[1].join("su")));
    }
}

#[test]
fn what_cannot_be_fetched_again_stays_as_it_was() {
    let fixture = TestStore::new();
    let reference = fixture.layout(&test_image());
    let image = fixture.refresh(&reference).unwrap();
    make_version_1(&fixture, &image);
    let other = test_image().configure(|config| config["author"] = "other".into());
    other.write_layout(Path::new(reference.strip_prefix("oci:").unwrap()), "latest");
    assert!(!saves_stop_signal(&fixture, &image));
    assert_eq!((fixture.count("layers"), is_setuid(&image.layers[1].join("su"))), (2, false));
}

#[test]
fn a_job_does_not_ask_again_a_registry_that_has_just_failed() {
    let fixture = TestStore::new();
    let digest = test_image().digest();
    let mock = MockServer::registry(&test_image(), move |request, reply| {
        if request.target_contains(digest) { Reply::status(404) } else { reply }
    });
    make_version_1(&fixture, &fixture.get(&mock.image()).unwrap());
    let image = fixture.get(&mock.image()).unwrap();
    for _ in 0..2 {
        fixture.store.repair(&image, &FetchOptions::default());
    }
    assert_eq!(mock.requests(digest).len(), 1);
    assert!(tree(&image).contains("d/new"));
}

#[test]
fn an_agents_source_is_asked_only_for_that_agent_and_under_its_rules() {
    let fixture = TestStore::new();
    let mock = MockServer::serving(&test_image());
    let allowed = |agent| FetchOptions {
        agent,
        refresh: true,
        allows_private_host: Some(&|_| true),
        ..FetchOptions::default()
    };
    let pulled = fixture.store.acquire(&mock.image().parse().unwrap(), &allowed(Some("ann")));
    let pulled = pulled.unwrap();
    make_version_1(&fixture, &pulled);
    let image = fixture.get(&pulled.digest.to_string()).unwrap();
    let no_private_hosts = FetchOptions { allows_private_host: None, ..allowed(Some("ann")) };
    for (options, is_repaired) in
        [(allowed(Some("bob")), false), (no_private_hosts, false), (allowed(Some("ann")), true)]
    {
        fixture.store.repair(&image, &options);
        assert_eq!(is_setuid(&image.layers[1].join("su")), is_repaired);
    }
}

#[test]
fn an_attempt_is_recorded_before_it_starts_and_a_save_does_not_repeat_it() {
    let fixture = TestStore::new();
    let (digest, configs) = (test_image().digest(), fixture.path("store").join("configs"));
    let was_recorded = Arc::new(AtomicBool::new(false));
    let seen = was_recorded.clone();
    let mock = MockServer::registry(&test_image(), move |request, reply| {
        if !request.target_contains(digest) {
            return reply;
        }
        let mut paths = fs::read_dir(&configs).unwrap().map(|entry| entry.unwrap().path());
        seen.store(paths.any(|path| path.extension().is_some_and(|end| end == "tried")), SeqCst);
        Reply::status(404)
    });
    make_version_1(&fixture, &fixture.get(&mock.image()).unwrap());
    let image = fixture.get(&mock.image()).unwrap();
    for _ in 0..2 {
        assert!(!saves_stop_signal(&fixture, &image));
    }
    assert_eq!((mock.requests(digest).len(), was_recorded.load(SeqCst)), (1, true));
}

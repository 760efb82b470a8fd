//! Names, eviction, pins and leases.

use std::collections::BTreeSet;
use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pinfold_image::{FetchOptions, Image, ImageStore, Ownership, PullProgress, StoreSettings};
use pinfold_model::{Digest, code};
use proptest::prelude::*;

use crate::kit::build::LAYER_BYTES;
use crate::kit::overlay::listing;
use crate::kit::test_image::NATIVE_ARCH;
use crate::kit::{MockServer, Reply, TestImage, TestStore, assert_refused, settings};

fn cached(fixture: &TestStore) -> BTreeSet<Digest> {
    fixture.store.list().unwrap().iter().map(|info| info.digest).collect()
}

#[test]
fn a_cached_tag_needs_no_network_until_it_is_refreshed() {
    let old = TestImage::words(&["base", "old"]);
    let new = TestImage::words(&["base", "new"]);
    let current = Arc::new(Mutex::new(old.clone()));
    let served = current.clone();
    let mock = MockServer::new(move |request| Reply::from(&served.lock().unwrap(), request));
    let fixture = TestStore::new();
    fixture.get(&mock.image()).unwrap();
    let requests = mock.requests("").len();
    fixture.refresh(&mock.image()).unwrap();
    *current.lock().unwrap() = new.clone();
    assert_eq!(fixture.get(&mock.image()).unwrap().digest, old.digest());
    assert_eq!(mock.requests("").len(), requests + 1, "only the refresh asked, and only once");

    assert_eq!(fixture.refresh(&mock.image()).unwrap().digest, new.digest());
    assert_eq!(listing(&fixture.get(&mock.image()).unwrap()), "base new");
    assert_eq!(mock.requests(new.digest_at("/layers/0")).len(), 1, "the base is shared");
}

#[test]
fn images_that_are_all_configuration_are_evicted_too() {
    let fixture = TestStore::with(|settings| settings.cache_bytes = 1 << 20);
    for letter in ["a", "b", "c", "d"] {
        let env = serde_json::json!({"Env": [format!("A={}", letter.repeat(400_000))]});
        fixture.load(&TestImage::words(&[]).configure(|config| config["config"] = env)).unwrap();
    }
    assert_eq!(cached(&fixture).len(), 2);
}

#[test]
fn a_tag_beside_a_digest_is_not_believed() {
    let test_image = TestImage::words(&["f"]);
    let fixture = TestStore::new();
    let mock = MockServer::serving(&test_image);
    fixture.get(&format!("{}:trusted@{}", mock.image(), test_image.digest())).unwrap();
    assert_refused(
        fixture.get(&format!("{}:trusted", mock.image())),
        code::IMAGE_NOT_FOUND,
        "trusted",
    );
}

#[test]
fn both_an_index_and_its_manifest_are_found_without_the_registry() {
    let inner = TestImage::words(&["f"]);
    let first = TestImage::index(&[(&format!("linux/{NATIVE_ARCH}"), &inner)]);
    let second = TestImage::index(&[("linux", &inner)]);
    let fixture = TestStore::new();
    let down = MockServer::new(|_| Reply::status(404));
    fixture.load(&first).unwrap();
    fixture.load(&second).unwrap();
    fixture.store.remove(&second.digest().to_string()).unwrap();
    for digest in [first.digest(), inner.digest()] {
        let image = fixture.get(&format!("{}@{digest}", down.image())).unwrap();
        assert_eq!((image.digest, &image.name), (digest, &down.image()));
    }
    assert!(down.requests("").is_empty());
    assert_refused(
        fixture.get(&second.digest().to_string()),
        code::IMAGE_NOT_FOUND,
        "no cached image",
    );
}

#[test]
fn an_image_is_removed_by_any_of_its_names() {
    let test_image = TestImage::words(&["f=1"]);
    let fixture = TestStore::new();
    let mock = MockServer::serving(&test_image);
    let digest = test_image.digest().to_string();
    let layout = fixture.layout(&test_image);
    let pinned = format!("{}@{digest}", mock.image());
    for name in [&mock.image(), &layout, &pinned, &digest, &digest[..12], &digest[7..19]] {
        fixture.get(&mock.image()).unwrap();
        fixture.get(&layout).unwrap();
        let info = fixture.store.remove(name).unwrap();
        assert_eq!(info.names, [format!("{}:latest", mock.image()), layout.clone()]);
        assert_eq!((info.digest, info.size_bytes), (test_image.digest(), LAYER_BYTES));
        fixture.assert_empty();
    }
}

#[test]
fn a_prefix_must_match_exactly_one_image() {
    let fixture = TestStore::new();
    let recipes = (0..).map(|n| TestImage::words(&[&n.to_string()]));
    for test_image in
        recipes.filter(|test_image| test_image.digest().hex().starts_with('a')).take(2)
    {
        fixture.load(&test_image).unwrap();
    }
    assert_refused(fixture.store.remove("a"), code::INVALID_REFERENCE, "matches 2");
    for name in ["b", "", "sha256:", "../images"] {
        assert_refused(fixture.store.remove(name), code::IMAGE_NOT_FOUND, "no cached image");
    }
}

#[test]
fn pinned_and_running_images_survive_everything() {
    let fixture = TestStore::with(|settings| settings.cache_bytes = 0);
    let running = fixture.load(&TestImage::words(&["base=1", "running=1"])).unwrap();
    let pinned = fixture.load(&TestImage::words(&["pinned=1"])).unwrap().digest.to_string();
    assert!(fixture.store.set_pinned(&pinned, true).unwrap().pinned);
    let idle = fixture.load(&TestImage::words(&["base=1", "idle=1"])).unwrap().digest;

    assert_refused(fixture.store.remove(&pinned), code::IMAGE_PINNED, "pinned");
    assert_refused(fixture.store.remove(&running.digest.to_string()), code::IMAGE_IN_USE, "in use");
    let pruned = fixture.store.prune().unwrap();
    assert_eq!((pruned.images.len(), pruned.images[0].digest), (1, idle));
    assert_eq!(pruned.freed_bytes, LAYER_BYTES);
    assert_eq!(listing(&running), "base=1 running=1");

    drop(running);
    fixture.store.set_pinned(&pinned, false).unwrap();
    assert_eq!(fixture.store.prune().unwrap().freed_bytes, 3 * LAYER_BYTES);
    fixture.assert_empty();
}

#[test]
fn a_retained_image_outlives_its_process_until_it_is_released() {
    let fixture = TestStore::with(|settings| settings.cache_bytes = 0);
    let image = fixture.load(&TestImage::words(&["kept=1"])).unwrap();
    let digest = image.digest;
    fixture.store.retain(&image, "session-1").unwrap();
    drop(image);

    let reopened = ImageStore::open(&fixture.path("store"), settings()).unwrap();
    assert!(reopened.prune().unwrap().images.is_empty());
    assert_refused(reopened.remove(&digest.to_string()), code::IMAGE_IN_USE, "session-1");
    assert_eq!(reopened.retaining_owners().unwrap(), ["session-1"]);
    assert_eq!(listing(&reopened.retained("session-1").unwrap().unwrap()), "kept=1");

    reopened.release("session-1").unwrap();
    assert!(reopened.retained("session-1").unwrap().is_none());
    assert_eq!(reopened.prune().unwrap().images[0].digest, digest);
}

#[test]
fn a_pull_keeps_the_cached_layers_that_it_builds_on() {
    let fixture = TestStore::new();
    fixture.load(&TestImage::words(&["base"])).unwrap();
    let prune_meanwhile = |_: PullProgress| {
        fixture.store.prune().unwrap();
        fixture.store.sweep();
    };
    let reference = fixture.layout(&TestImage::words(&["base", "top"])).parse().unwrap();
    let image = fixture.store.acquire(
        &reference,
        &FetchOptions { progress: Some(&prune_meanwhile), ..FetchOptions::default() },
    );
    assert_eq!(listing(&image.unwrap()), "base top");
}

#[test]
fn newer_formats_and_other_owners_are_refused() {
    let fixture = TestStore::new();
    let reference = fixture.layout(&TestImage::words(&["f"]));
    fixture.get(&reference).unwrap();
    let only = |folder: &str| {
        fs::read_dir(fixture.path("store").join(folder)).unwrap().next().unwrap().unwrap().path()
    };
    let above = fixture.layout(&TestImage::words(&["f", "g"]));
    for path in [
        fixture.path("store/format"),
        only("names"),
        only("images"),
        only("layers").join("summary"),
    ] {
        let original = fs::read(&path).unwrap();
        fs::write(&path, r#"{"version":3}"#).unwrap();
        let opened = ImageStore::open(&fixture.path("store"), settings());
        let result = opened.and_then(|_| fixture.get(&reference)).and_then(|_| fixture.get(&above));
        assert_refused(result, code::STATE_UNREADABLE, "has version 3");
        fs::write(&path, original).unwrap();
    }
    let open = |ownership| {
        ImageStore::open(&fixture.path("store"), StoreSettings { ownership, ..settings() })
    };
    assert_refused(open(Ownership::Caller), code::STATE_UNREADABLE, "other user ids");
    assert_refused(
        open(Ownership::Shifted { base: u32::MAX - 9 }),
        code::INVALID_CONFIG,
        "no room",
    );
}

#[test]
fn damaged_records_are_fetched_again() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["f=1"]);
    let summary = fixture.load(&test_image).unwrap().layers[0].with_file_name("summary");
    fs::write(summary, "").unwrap();
    fs::write(fixture.path("store/images").join(test_image.digest().hex()), "{").unwrap();
    assert_eq!(listing(&fixture.load(&test_image).unwrap()), "f=1");
    fs::write(fixture.path("store/tmp/stray"), "").unwrap();
    fixture.store.sweep();
    assert_eq!(fixture.count("tmp"), 0);
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(12))]

    /// Image `n` has base `n % 2` and a layer of its own. The cache holds five layers.
    #[test]
    fn the_cache_evicts_as_a_simple_model_does(
        steps in prop::collection::vec((0..7u8, 0..6usize), 8..20),
    ) {
        let fixture = TestStore::with(|settings| settings.cache_bytes = 5 * LAYER_BYTES);
        let recipes: Vec<_> =
            (0..6).map(|n| TestImage::words(&[&format!("base={}", n % 2), &format!("f={n}")])).collect();
        let layers = |images: &[usize]| {
            images.len() + images.iter().map(|n| n % 2).collect::<BTreeSet<_>>().len()
        };
        let mut by_age = Vec::new();
        let mut pins = BTreeSet::new();
        let mut leases: [Option<Image>; 6] = Default::default();
        for (action, n) in steps {
            let name = recipes[n].digest().to_string();
            let present = by_age.contains(&n);
            let held = leases.each_ref().map(Option::is_some);
            let free = |image: &usize| !held[*image] && !pins.contains(image);
            match action {
                0..4 => {
                    let image = fixture.load(&recipes[n]).unwrap();
                    leases[n] = (action == 0).then_some(image);
                    by_age.retain(|&image| image != n);
                    by_age.push(n);
                    while !present && layers(&by_age) > 5 {
                        let Some(oldest) = by_age.iter().position(|i| *i != n && free(i)) else { break };
                        by_age.remove(oldest);
                    }
                    // File times tick more slowly than a cache hit takes.
                    std::thread::sleep(Duration::from_millis(11));
                }
                4 => {
                    let pin = !pins.remove(&n);
                    prop_assert_eq!(fixture.store.set_pinned(&name, pin).is_ok(), present);
                    pins.extend((pin && present).then_some(n));
                }
                5 => {
                    prop_assert_eq!(fixture.store.remove(&name).is_ok(), present && free(&n));
                    by_age.retain(|image| *image != n || !free(image));
                }
                _ => {
                    let before = layers(&by_age);
                    by_age.retain(|image| !free(image));
                    let freed = (before - layers(&by_age)) as u64 * LAYER_BYTES;
                    prop_assert_eq!(fixture.store.prune().unwrap().freed_bytes, freed);
                }
            }
            prop_assert_eq!(cached(&fixture), by_age.iter().map(|&n| recipes[n].digest()).collect());
            prop_assert_eq!((fixture.count("layers"), fixture.count("tmp")), (layers(&by_age), 0));
            let in_use = fixture.store.list().unwrap().iter().filter(|info| info.in_use).count();
            prop_assert_eq!(in_use, leases.iter().flatten().count());
        }
    }
}

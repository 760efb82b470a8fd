//! Names, eviction, pins and leases.

use std::collections::BTreeSet;
use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pinfold_image::{Fetch, Image, Ownership, Progress, Settings, Store};
use pinfold_model::{Digest, code};
use proptest::prelude::*;

use crate::kit::overlay::listing;
use crate::kit::recipe::HERE;
use crate::kit::{Bench, Mock, Recipe, Reply, refused, settings};

/// What a layer of one small file is charged.
const LAYER_BYTES: u64 = 4096 + 256;

fn cached(bench: &Bench) -> BTreeSet<Digest> {
    bench.store.list().unwrap().iter().map(|info| info.digest).collect()
}

#[test]
fn a_cached_tag_needs_no_network_until_it_is_refreshed() {
    let (old, new) = (Recipe::words(&["base", "old"]), Recipe::words(&["base", "new"]));
    let current = Arc::new(Mutex::new(old.clone()));
    let served = current.clone();
    let mock = Mock::new(move |request| Reply::from(&served.lock().unwrap(), request));
    let bench = Bench::new();
    bench.get(&mock.image()).unwrap();
    let requests = mock.requests("").len();
    bench.refresh(&mock.image()).unwrap();
    *current.lock().unwrap() = new.clone();
    assert_eq!(bench.get(&mock.image()).unwrap().digest, old.digest());
    assert_eq!(mock.requests("").len(), requests + 1, "only the refresh asked, and only once");

    assert_eq!(bench.refresh(&mock.image()).unwrap().digest, new.digest());
    assert_eq!(listing(&bench.get(&mock.image()).unwrap()), "base new");
    assert_eq!(mock.requests(new.digest_at("/layers/0")).len(), 1, "the base is shared");
}

#[test]
fn images_that_are_all_configuration_are_evicted_too() {
    let bench = Bench::with(|settings| settings.cache_bytes = 1 << 20);
    for letter in ["a", "b", "c", "d"] {
        let env = serde_json::json!({"Env": [format!("A={}", letter.repeat(400_000))]});
        bench.load(&Recipe::words(&[]).configure(|config| config["config"] = env)).unwrap();
    }
    assert_eq!(cached(&bench).len(), 2);
}

#[test]
fn a_tag_beside_a_digest_is_not_believed() {
    let recipe = Recipe::words(&["f"]);
    let (bench, mock) = (Bench::new(), Mock::serving(&recipe));
    bench.get(&format!("{}:trusted@{}", mock.image(), recipe.digest())).unwrap();
    refused(bench.get(&format!("{}:trusted", mock.image())), code::IMAGE_NOT_FOUND, "trusted");
}

#[test]
fn both_an_index_and_its_manifest_are_found_without_the_registry() {
    let inner = Recipe::words(&["f"]);
    let first = Recipe::index(&[(&format!("linux/{HERE}"), &inner)]);
    let second = Recipe::index(&[("linux", &inner)]);
    let (bench, down) = (Bench::new(), Mock::new(|_| Reply::status(404)));
    bench.load(&first).unwrap();
    bench.load(&second).unwrap();
    bench.store.remove(&second.digest().to_string()).unwrap();
    for digest in [first.digest(), inner.digest()] {
        let image = bench.get(&format!("{}@{digest}", down.image())).unwrap();
        assert_eq!((image.digest, &image.name), (digest, &down.image()));
    }
    assert!(down.requests("").is_empty());
    refused(bench.get(&second.digest().to_string()), code::IMAGE_NOT_FOUND, "no cached image");
}

#[test]
fn an_image_is_removed_by_any_of_its_names() {
    let recipe = Recipe::words(&["f=1"]);
    let (bench, mock) = (Bench::new(), Mock::serving(&recipe));
    let (digest, layout) = (recipe.digest().to_string(), bench.layout(&recipe));
    let pinned = format!("{}@{digest}", mock.image());
    for name in [&mock.image(), &layout, &pinned, &digest, &digest[..12], &digest[7..19]] {
        bench.get(&mock.image()).unwrap();
        bench.get(&layout).unwrap();
        let info = bench.store.remove(name).unwrap();
        assert_eq!(info.names, [format!("{}:latest", mock.image()), layout.clone()]);
        assert_eq!((info.digest, info.size_bytes), (recipe.digest(), LAYER_BYTES));
        bench.assert_empty();
    }
}

#[test]
fn a_prefix_must_match_exactly_one_image() {
    let bench = Bench::new();
    let recipes = (0..).map(|n| Recipe::words(&[&n.to_string()]));
    for recipe in recipes.filter(|recipe| recipe.digest().hex().starts_with('a')).take(2) {
        bench.load(&recipe).unwrap();
    }
    refused(bench.store.remove("a"), code::INVALID_REFERENCE, "matches 2");
    for name in ["b", "", "sha256:", "../images"] {
        refused(bench.store.remove(name), code::IMAGE_NOT_FOUND, "no cached image");
    }
}

#[test]
fn pinned_and_running_images_survive_everything() {
    let bench = Bench::with(|settings| settings.cache_bytes = 0);
    let running = bench.load(&Recipe::words(&["base=1", "running=1"])).unwrap();
    let pinned = bench.load(&Recipe::words(&["pinned=1"])).unwrap().digest.to_string();
    assert!(bench.store.set_pinned(&pinned, true).unwrap().pinned);
    let idle = bench.load(&Recipe::words(&["base=1", "idle=1"])).unwrap().digest;

    refused(bench.store.remove(&pinned), code::IMAGE_PINNED, "pinned");
    refused(bench.store.remove(&running.digest.to_string()), code::IMAGE_IN_USE, "in use");
    let pruned = bench.store.prune().unwrap();
    assert_eq!((pruned.images.len(), pruned.images[0].digest), (1, idle));
    assert_eq!(pruned.freed_bytes, LAYER_BYTES);
    assert_eq!(listing(&running), "base=1 running=1");

    drop(running);
    bench.store.set_pinned(&pinned, false).unwrap();
    assert_eq!(bench.store.prune().unwrap().freed_bytes, 3 * LAYER_BYTES);
    bench.assert_empty();
}

#[test]
fn a_pull_keeps_the_cached_layers_that_it_builds_on() {
    let bench = Bench::new();
    bench.load(&Recipe::words(&["base"])).unwrap();
    let meddle = |_: Progress| {
        bench.store.prune().unwrap();
        bench.store.sweep();
    };
    let reference = bench.layout(&Recipe::words(&["base", "top"])).parse().unwrap();
    let image =
        bench.store.acquire(&reference, &Fetch { progress: Some(&meddle), ..Fetch::default() });
    assert_eq!(listing(&image.unwrap()), "base top");
}

#[test]
fn newer_formats_and_other_owners_are_refused() {
    let bench = Bench::new();
    let reference = bench.layout(&Recipe::words(&["f"]));
    bench.get(&reference).unwrap();
    let only = |folder: &str| {
        fs::read_dir(bench.path("store").join(folder)).unwrap().next().unwrap().unwrap().path()
    };
    let above = bench.layout(&Recipe::words(&["f", "g"]));
    for path in
        [bench.path("store/format"), only("names"), only("images"), only("layers").join("summary")]
    {
        let original = fs::read(&path).unwrap();
        fs::write(&path, r#"{"version":2}"#).unwrap();
        let opened = Store::open(&bench.path("store"), settings());
        let result = opened.and_then(|_| bench.get(&reference)).and_then(|_| bench.get(&above));
        refused(result, code::STATE_UNREADABLE, "format version 2");
        fs::write(&path, original).unwrap();
    }
    let open = |ownership| Store::open(&bench.path("store"), Settings { ownership, ..settings() });
    refused(open(Ownership::Caller), code::STATE_UNREADABLE, "other user ids");
    refused(open(Ownership::Shifted { base: u32::MAX - 9 }), code::INVALID_CONFIG, "no room");
}

#[test]
fn damaged_records_are_fetched_again() {
    let bench = Bench::new();
    let recipe = Recipe::words(&["f=1"]);
    let summary = bench.load(&recipe).unwrap().layers[0].with_file_name("summary");
    fs::write(summary, "").unwrap();
    fs::write(bench.path("store/images").join(recipe.digest().hex()), "{").unwrap();
    assert_eq!(listing(&bench.load(&recipe).unwrap()), "f=1");
    fs::write(bench.path("store/tmp/stray"), "").unwrap();
    bench.store.sweep();
    assert_eq!(bench.count("tmp"), 0);
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(12))]

    /// Image `n` has base `n % 2` and a layer of its own. The cache holds five layers.
    #[test]
    fn the_cache_evicts_as_a_simple_model_does(
        steps in prop::collection::vec((0..7u8, 0..6usize), 8..20),
    ) {
        let bench = Bench::with(|settings| settings.cache_bytes = 5 * LAYER_BYTES);
        let recipes: Vec<_> =
            (0..6).map(|n| Recipe::words(&[&format!("base={}", n % 2), &format!("f={n}")])).collect();
        let layers = |images: &[usize]| {
            images.len() + images.iter().map(|n| n % 2).collect::<BTreeSet<_>>().len()
        };
        let (mut by_age, mut pins) = (Vec::new(), BTreeSet::new());
        let mut leases: [Option<Image>; 6] = Default::default();
        for (action, n) in steps {
            let (name, present) = (recipes[n].digest().to_string(), by_age.contains(&n));
            let held = leases.each_ref().map(Option::is_some);
            let free = |image: &usize| !held[*image] && !pins.contains(image);
            match action {
                0..4 => {
                    let image = bench.load(&recipes[n]).unwrap();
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
                    prop_assert_eq!(bench.store.set_pinned(&name, pin).is_ok(), present);
                    pins.extend((pin && present).then_some(n));
                }
                5 => {
                    prop_assert_eq!(bench.store.remove(&name).is_ok(), present && free(&n));
                    by_age.retain(|image| *image != n || !free(image));
                }
                _ => {
                    let before = layers(&by_age);
                    by_age.retain(|image| !free(image));
                    let freed = (before - layers(&by_age)) as u64 * LAYER_BYTES;
                    prop_assert_eq!(bench.store.prune().unwrap().freed_bytes, freed);
                }
            }
            prop_assert_eq!(cached(&bench), by_age.iter().map(|&n| recipes[n].digest()).collect());
            prop_assert_eq!((bench.count("layers"), bench.count("tmp")), (layers(&by_age), 0));
            let in_use = bench.store.list().unwrap().iter().filter(|info| info.in_use).count();
            prop_assert_eq!(in_use, leases.iter().flatten().count());
        }
    }
}

//! The steps of builds under eviction, pruning and sweeps.

use std::collections::BTreeSet;
use std::time::Duration;

use pinfold_image::Rootfs;
use pinfold_model::Digest;
use proptest::prelude::*;

use crate::kit::build::{LAYER_BYTES, image_of, layer, steps};
use crate::kit::overlay::{listing, view};
use crate::kit::{TestImage, TestStore};

fn store_for(layers: u64) -> TestStore {
    TestStore::with(|settings| settings.cache_bytes = layers * LAYER_BYTES)
}

/// File times tick more slowly than a step is stored.
fn tick() {
    std::thread::sleep(Duration::from_millis(11));
}

#[test]
fn a_builds_last_steps_are_evicted_first() {
    let fixture = store_for(2);
    fixture.cache_steps(&["a=1", "b=1", "c=1"]);
    assert_eq!(["a=1", "b=1", "c=1"].map(|words| fixture.has_step(words)), [true, true, false]);
}

#[test]
fn a_step_costs_nothing_while_a_kept_image_has_its_layer() {
    let fixture = store_for(0);
    let cache = fixture.store.step_cache(None).unwrap();
    let digest = cache.publish(image_of(&steps(&cache, &["kept=1", ""]))).unwrap().digest;
    cache.finish();
    fixture.cache_steps(&["other=1"]);
    assert_eq!(["kept=1", "", "other=1"].map(|words| fixture.has_step(words)), [true, true, false]);

    fixture.store.remove(&digest.to_string()).unwrap();
    fixture.cache_steps(&["other=1"]);
    assert!(!fixture.has_step("kept=1"));
    fixture.assert_empty();
}

#[test]
fn the_number_of_steps_is_bounded() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let step = layer(&cache, &Rootfs::empty(), "");
    (0..4100).for_each(|n| cache.remember(Digest::of(n.to_string()), &step).unwrap());
    cache.finish();
    assert_eq!(fixture.count("steps"), 4096);
}

#[test]
fn a_prune_removes_steps_and_mounts_and_spares_built_images() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(Some("ann")).unwrap();
    let image = cache.publish(image_of(&steps(&cache, &["kept=1"]))).unwrap();
    cache.remember_mount(Digest::of("id"), &steps(&cache, &["a=1", "b=1"])).unwrap();
    cache.finish();
    let report = fixture.store.prune().unwrap();
    assert_eq!((report.steps, report.freed_bytes), (4, 2 * LAYER_BYTES));
    assert_eq!((fixture.count("steps"), listing(&image).as_str()), (0, "kept=1"));
}

#[test]
fn a_running_build_keeps_its_layers_whatever_happens_to_their_records() {
    let fixture = store_for(0);
    let cache = fixture.store.step_cache(None).unwrap();
    let mut files = steps(&cache, &["replaced=1", "recorded=1"]);
    files = files.with(&layer(&cache, &files, "unrecorded=1")).unwrap();

    let other = fixture.store.step_cache(None).unwrap();
    other.remember(Digest::of("replaced=1"), &layer(&other, &Rootfs::empty(), "new")).unwrap();
    other.finish();
    fixture.store.prune().unwrap();
    assert!(view(&files.layers).keys().eq(["recorded", "replaced", "unrecorded"]));
    assert!(fixture.has_step("recorded=1"));

    drop(files);
    cache.finish();
    fixture.assert_empty();
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(10))]

    /// Items below 4 are steps and the rest are images, each with one layer. The cache holds three.
    #[test]
    fn steps_and_images_are_evicted_as_one_list(uses in prop::collection::vec(0..7usize, 6..14)) {
        let fixture = store_for(3);
        let words = |item: usize| format!("f={item}");
        let image = |item| TestImage::words(&[&words(item)]);
        let mut by_age = Vec::new();
        for item in uses {
            if item < 4 {
                fixture.cache_steps(&[&words(item)]);
            } else {
                fixture.load(&image(item)).unwrap();
            }
            tick();
            by_age.retain(|&other| other != item);
            by_age.push(item);
            by_age.drain(..by_age.len().saturating_sub(3));

            let listed = BTreeSet::from_iter(fixture.store.list().unwrap().iter().map(|info| info.digest));
            let images = by_age.iter().filter(|&&item| item >= 4);
            prop_assert_eq!(listed, images.map(|&item| image(item).digest()).collect());
            prop_assert_eq!((fixture.count("layers"), fixture.count("tmp")), (by_age.len(), 0));
        }
        for item in 0..4 {
            prop_assert_eq!(fixture.has_step(&words(item)), by_age.contains(&item));
        }
    }
}

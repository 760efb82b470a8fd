//! The images that builds publish: their digests, their holders, and what other tools make of them.

use pinfold_image::{BuiltImage, FetchOptions, Image, Rootfs};
use pinfold_model::{ImageRef, RegistryRef, Result, code};
use serde_json::{Value, json};

use crate::kit::build::{image_of, steps, try_layer};
use crate::kit::overlay::listing;
use crate::kit::{Layer, TestStore, assert_refused, shell};
use crate::real_registry;

const ANN: Option<&str> = Some("ann");

fn build(fixture: &TestStore, agent: Option<&str>, words: &[&str], name: &str) -> Result<Image> {
    let cache = fixture.store.step_cache(agent).unwrap();
    let names = &[name.parse().unwrap()];
    let image = cache.publish(BuiltImage { names, ..image_of(&steps(&cache, words)) });
    cache.finish();
    image
}

fn get(fixture: &TestStore, agent: Option<&str>, image: &Image) -> Result<Image> {
    let options = FetchOptions { agent, ..FetchOptions::default() };
    fixture.store.acquire(&ImageRef::Cached(image.digest), &options)
}

fn named(fixture: &TestStore, name: &str) -> Image {
    fixture.store.named(&name.parse().unwrap()).unwrap().unwrap()
}

#[test]
fn the_digest_follows_the_layers_and_the_configuration_but_not_the_name() {
    let fixture = TestStore::new();
    let digest = |words, name| build(&fixture, None, words, name).unwrap().digest;
    let first = digest(&["a"], "one");
    assert_eq!(first, digest(&["a"], "two"));
    assert_eq!([first; 2], ["one", "two"].map(|name| named(&fixture, name).digest));
    assert_ne!(first, digest(&["a", "b"], "one"));

    let cache = fixture.store.step_cache(None).unwrap();
    let config = json!({"config": {"StopSignal": "SIGQUIT"}}).as_object().unwrap().clone();
    let other = cache.publish(BuiltImage { config, ..image_of(&steps(&cache, &["a"])) });
    assert_ne!(first, other.unwrap().digest);
}

#[test]
fn a_cached_build_takes_its_name_back() {
    let fixture = TestStore::new();
    for words in ["a", "b", "a"] {
        build(&fixture, None, &[words], "app").unwrap();
        assert_eq!(listing(&named(&fixture, "app")), words);
    }
}

#[test]
fn the_operators_build_is_kept_and_shared() {
    let fixture = TestStore::new();
    let digest = build(&fixture, None, &["f"], "app").unwrap().digest;
    assert!(fixture.store.prune().unwrap().images.is_empty());
    assert_eq!(get(&fixture, ANN, &named(&fixture, "app")).unwrap().digest, digest);
}

#[test]
fn a_private_build_is_private_even_if_the_same_was_shared_before() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let files = steps(&cache, &["f"]);
    cache.publish(image_of(&files)).unwrap();
    let private = cache.publish(BuiltImage { is_private: true, ..image_of(&files) }).unwrap();
    assert_refused(get(&fixture, ANN, &private), code::IMAGE_NOT_FOUND, "no cached");
}

#[test]
fn a_build_for_a_manifests_needs_is_private_and_can_be_evicted() {
    let fixture = TestStore::new();
    let image = build(&fixture, None, &["f"], &format!("{}:a", RegistryRef::NEEDS)).unwrap();
    assert_refused(get(&fixture, ANN, &image), code::IMAGE_NOT_FOUND, "no cached");
    drop(image);
    fixture.store.prune().unwrap();
    fixture.assert_empty();
}

#[test]
fn an_agents_build_is_its_own_and_has_no_name_that_policy_trusts() {
    let fixture = TestStore::new();
    let operators = build(&fixture, None, &[], "trusted").unwrap();
    let anns = build(&fixture, ANN, &[], "trusted").unwrap();
    assert_eq!(fixture.store.lineage(&anns, ANN).unwrap(), [ImageRef::Cached(anns.digest)]);
    assert_eq!(named(&fixture, "trusted").digest, operators.digest);
    assert_refused(get(&fixture, Some("bob"), &anns), code::IMAGE_NOT_FOUND, "no cached");
}

#[test]
fn an_agents_builds_are_kept_within_its_size() {
    let fixture = TestStore::with(|settings| settings.agent_bytes = 1 << 20);
    let digest = build(&fixture, ANN, &["small"], "app").unwrap().digest;
    let cache = fixture.store.step_cache(ANN).unwrap();
    let large = try_layer(&cache, &Rootfs::empty(), &Layer::of("").file("f", vec![1; 1 << 20]));
    let refused = cache.publish(image_of(&Rootfs::empty().with(&large.unwrap()).unwrap()));
    assert_refused(refused, code::IMAGE_TOO_LARGE, "this agent's builds");
    cache.finish();
    fixture.store.prune().unwrap();
    let held = fixture.store.list_as(ANN).unwrap();
    assert_eq!((held.len(), held[0].digest, fixture.count("layers")), (1, digest, 1));
}

#[test]
fn a_build_on_the_host_stays_on_it() {
    let fixture = TestStore::new();
    let cache = fixture.store.step_cache(None).unwrap();
    let on_host = |files| cache.publish(image_of(&files)).unwrap().over_host;
    assert_eq!([Rootfs::empty(), Rootfs::host()].map(on_host), [false, true]);
}

#[test]
fn a_name_with_a_digest_and_a_huge_configuration_are_refused() {
    let fixture = TestStore::new();
    let name = format!("app@sha256:{}", "0".repeat(64));
    assert_refused(build(&fixture, None, &[], &name), code::INVALID_REFERENCE, "holds a digest");
    let config = json!({"author": "a".repeat(4 << 20)}).as_object().unwrap().clone();
    let cache = fixture.store.step_cache(None).unwrap();
    let refused = cache.publish(BuiltImage { config, ..image_of(&Rootfs::empty()) });
    assert_refused(refused, code::IMAGE_TOO_LARGE, "4 MiB");
}

#[test]
fn an_image_with_no_layer_is_saved_and_pushed() {
    let fixture = TestStore::new();
    let (_registry, host) = real_registry::start(&fixture, json!({}));
    build(&fixture, None, &[""], "empty").unwrap();
    fixture.save("empty");
    fixture.store.push("empty", &format!("{host}/empty:v1").parse().unwrap(), None).unwrap();
    for image in ["oci-archive:saved.tar", &format!("docker://{host}/empty:v1")] {
        let line = format!("skopeo inspect --tls-verify=false --config {image}");
        let config: Value = serde_json::from_slice(&shell(fixture.dir.path(), &line)).unwrap();
        assert_eq!((&config["os"], &config["rootfs"]["diff_ids"]), (&json!("linux"), &json!([])));
    }
}

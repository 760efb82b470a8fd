//! A store from the first release, whose `holders` say neither what is kept nor what is shared.
//!
//! That release wrote the sample: it loaded one image and pulled one, and built four on the loaded one.

use pinfold_image::{FetchOptions, ImageStore, Ownership, StoreSettings};
use pinfold_model::{ImageRef, code};
use tempfile::TempDir;

use crate::kit::{assert_refused, shell};

const SAMPLE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/tests/image/samples/empty-holders.tar.zst");

fn open(dir: &TempDir) -> ImageStore {
    shell(dir.path(), &format!("tar --xattrs -xf '{SAMPLE}'"));
    let ownership = Ownership::Shifted { base: 0x7000_0000 };
    ImageStore::open(dir.path(), StoreSettings { ownership, ..StoreSettings::default() }).unwrap()
}

/// What each image that `agent` can find is: a build's `KIND`, or else `loaded` or `pulled`.
fn found_by(store: &ImageStore, agent: Option<&str>) -> Vec<String> {
    let fetch = FetchOptions { agent, ..FetchOptions::default() };
    let images = store.list().unwrap().into_iter();
    let found = images.flat_map(|info| store.acquire(&ImageRef::Cached(info.digest), &fetch));
    let mut kinds = Vec::from_iter(found.map(|image| {
        let file = if image.layers[0].join("pulled").exists() { "pulled" } else { "loaded" };
        let kind = image.config.env.iter().find_map(|entry| entry.strip_prefix("KIND="));
        kind.unwrap_or(file).to_owned()
    }));
    kinds.sort();
    kinds
}

#[test]
fn earlier_builds_and_loads_are_kept() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    assert_eq!(
        found_by(&store, None),
        ["built", "loaded", "needs", "pulled", "replaced", "untagged"]
    );
    store.prune().unwrap();
    assert_eq!(found_by(&store, None), ["built", "loaded", "replaced", "untagged"]);
}

#[test]
fn what_may_have_been_pulled_earlier_with_a_login_is_private() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    let shared = ["built", "loaded", "untagged"];
    assert_eq!(found_by(&store, Some("ann")), shared);
    let listed = store.usable_by("ann", &|_| false).unwrap();
    assert_eq!(listed.len(), shared.len());

    // Naming an image rewrites its hold, which must then say the same.
    for (index, info) in store.list().unwrap().into_iter().enumerate() {
        let image =
            store.acquire(&ImageRef::Cached(info.digest), &FetchOptions::default()).unwrap();
        store.name(&image, &format!("copy:{index}").parse().unwrap()).unwrap();
    }
    assert_eq!(found_by(&store, Some("ann")), shared);
}

#[test]
fn a_pulled_image_is_kept_once_it_has_a_name_that_no_registry_gave() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    let is_pulled = |names: &[String]| names.iter().any(|name| name.ends_with("/pulled:v1"));
    let pulled = store.list().unwrap().into_iter().find(|info| is_pulled(&info.names)).unwrap();
    let image = store.acquire(&ImageRef::Cached(pulled.digest), &FetchOptions::default()).unwrap();
    store.name(&image, &"tools".parse().unwrap()).unwrap();
    drop(image);
    store.prune().unwrap();
    assert!(found_by(&store, None).contains(&"pulled".to_owned()));
}

#[test]
fn an_agent_that_cannot_pull_an_earlier_image_is_told_how_to_get_it_back() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    let is_pulled = |name: &String| name.ends_with("/pulled:v1");
    let pulled = store.list().unwrap().into_iter().find(|info| info.names.iter().any(is_pulled));
    let pulled = pulled.unwrap();
    // The sample's registry was on loopback, so no request is sent.
    let fetch = FetchOptions {
        agent: Some("ann"),
        allows_private_host: Some(&|_| false),
        ..FetchOptions::default()
    };
    for (reference, code) in [
        (pulled.names[0].clone(), code::POLICY_DENIED),
        (pulled.digest.to_string(), code::IMAGE_NOT_FOUND),
    ] {
        let error = assert_refused(store.acquire(&reference.parse().unwrap(), &fetch), code, "");
        let cure = format!(r#"`allowed_images`, as in ["*", "{reference}"]"#);
        assert!(error.hint.contains(&cure), "{error:?}");
    }
}

//! Private addresses and the operator's private images, which an agent gets only where they are named.

use pinfold_image::{BuiltImage, FetchOptions, Image, Rootfs};
use pinfold_model::{ImageRef, Result, code};
use serde_json::json;

use crate::kit::build::image_of;
use crate::kit::overlay::listing;
use crate::kit::session::snapshot_of;
use crate::kit::{MockServer, Reply, TestImage, TestStore, assert_refused};

fn as_ann(fixture: &TestStore, reference: impl ToString, fetch: FetchOptions) -> Result<Image> {
    fixture
        .store
        .acquire(&reference.to_string().parse()?, &FetchOptions { agent: Some("ann"), ..fetch })
}

fn get(fixture: &TestStore, reference: impl ToString) -> Result<Image> {
    as_ann(fixture, reference, FetchOptions::default())
}

fn pull_from(fixture: &TestStore, reference: &str, named: &[&MockServer]) -> Result<Image> {
    let is_named = |host: &str| named.iter().any(|mock| mock.host == host);
    as_ann(
        fixture,
        reference,
        FetchOptions { allows_private_host: Some(&is_named), ..FetchOptions::default() },
    )
}

/// A registry that asks for a login on the paths that contain `guarded`.
fn with_login(test_image: &TestImage, guarded: &'static str) -> MockServer {
    MockServer::registry(test_image, move |request, reply| {
        match request.target_contains(guarded) && request.header("authorization").is_none() {
            true => Reply::status(401).header("WWW-Authenticate", "Basic"),
            false => reply,
        }
    })
}

fn build(fixture: &TestStore, base: &Image, name: &str) -> Image {
    let files = Rootfs::of(fixture.get(&base.digest.to_string()).unwrap().into());
    let cache = fixture.store.step_cache(None).unwrap();
    let config = json!({"author": name}).as_object().unwrap().clone();
    cache
        .publish(BuiltImage { names: &[name.parse().unwrap()], config, ..image_of(&files) })
        .unwrap()
}

#[test]
fn a_redirect_reaches_only_a_private_server_that_is_named() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["f"]);
    let storage = MockServer::serving(&test_image);
    let host = storage.host.clone();
    let registry = MockServer::registry(&test_image, move |request, reply| {
        match request.target_contains("blobs") {
            true => {
                Reply::status(307).header("Location", &format!("http://{host}{}", request.target))
            }
            false => reply,
        }
    });
    assert_refused(
        pull_from(&fixture, &registry.image(), &[&registry]),
        code::POLICY_DENIED,
        &storage.host,
    );
    assert!(storage.requests("").is_empty());
    pull_from(&fixture, &registry.image(), &[&registry, &storage]).unwrap();
}

#[test]
fn a_private_token_service_must_be_named_too() {
    let fixture = TestStore::new();
    let tokens = MockServer::new(|_| Reply::ok(r#"{"token": "t"}"#));
    let challenge = format!(r#"Bearer realm="http://{}/token""#, tokens.host);
    let registry = MockServer::registry(&TestImage::words(&["f"]), move |request, reply| {
        match request.header("authorization") {
            Some(_) => reply,
            None => Reply::status(401).header("WWW-Authenticate", &challenge),
        }
    });
    assert_refused(
        pull_from(&fixture, &registry.image(), &[&registry]),
        code::POLICY_DENIED,
        &tokens.host,
    );
    assert!(tokens.requests("").is_empty());
    pull_from(&fixture, &registry.image(), &[&registry, &tokens]).unwrap();
}

#[test]
fn a_configured_mirror_may_have_a_private_address() {
    let mirror = MockServer::serving(&TestImage::words(&["f"]));
    let origin = MockServer::new(|_| Reply::status(404));
    let fixture = TestStore::with(|settings| {
        settings.mirrors = [(origin.host.clone(), vec![mirror.host.clone()])].into()
    });
    assert_eq!(listing(&pull_from(&fixture, &origin.image(), &[]).unwrap()), "f");
}

#[test]
fn a_manifest_does_not_open_the_layers_that_took_the_operators_login() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["private"]);
    let registry = with_login(&test_image, "");
    fixture.get_as(&registry.image(), "me", "secret").unwrap();
    let mut without_layer = test_image.clone();
    without_layer.blobs.remove(&test_image.digest_at("/layers/0"));
    let relabelled = without_layer.clone().configure(|config| config["author"] = "ann".into());
    for test_image in [without_layer, relabelled] {
        assert_refused(
            get(&fixture, MockServer::serving(&test_image).image()),
            code::IMAGE_NOT_FOUND,
            "blob",
        );
    }
}

#[test]
fn an_image_is_shared_once_the_operator_has_pulled_it_without_a_login() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["f"]);
    let private = with_login(&test_image, "blobs");
    let public = MockServer::serving(&test_image);
    fixture.get_as(&private.image(), "me", "secret").unwrap();
    assert_refused(fixture.refresh(&private.image()), code::REGISTRY_AUTH, "needs a login");
    fixture.refresh(&format!("{}@{}", private.image(), test_image.digest())).unwrap();
    assert_refused(get(&fixture, test_image.digest()), code::IMAGE_NOT_FOUND, "no cached");
    fixture.refresh(&format!("{}@{}", public.image(), test_image.digest())).unwrap();
    get(&fixture, test_image.digest()).unwrap();
}

#[test]
fn a_build_on_a_private_image_is_private_and_no_registry_answers_for_it() {
    let fixture = TestStore::new();
    let impostor = MockServer::serving(&TestImage::words(&["other"]));
    let registry = with_login(&TestImage::words(&["private"]), "");
    let base = fixture.get_as(&registry.image(), "me", "secret").unwrap();
    let snapshot = fixture.store.commit(&snapshot_of(Some(&base))).unwrap();
    for base in [&base, &snapshot] {
        let built = build(&fixture, base, &impostor.image());
        assert_refused(get(&fixture, impostor.image()), code::POLICY_DENIED, "allowed_images");
        assert_refused(get(&fixture, built.digest), code::IMAGE_NOT_FOUND, "no cached");
        let allows = |lineage: &[ImageRef]| lineage.contains(&ImageRef::Cached(built.digest));
        let fetch = FetchOptions { allows_private_image: Some(&allows), ..FetchOptions::default() };
        assert_eq!(as_ann(&fixture, impostor.image(), fetch).unwrap().digest, built.digest);
    }
    assert!(impostor.requests("").is_empty());
    let public = fixture.load(&TestImage::words(&["public"])).unwrap();
    get(&fixture, build(&fixture, &public, "tools").digest).unwrap();
}

#[test]
fn a_build_that_copies_from_a_private_image_is_private() {
    let fixture = TestStore::new();
    let registry = with_login(&TestImage::words(&["private"]), "");
    let private = fixture.get_as(&registry.image(), "me", "secret").unwrap();
    let cache = fixture.store.step_cache(None).unwrap();
    let built = cache.publish(BuiltImage { inputs: &[&private], ..image_of(&Rootfs::empty()) });
    assert_refused(get(&fixture, built.unwrap().digest), code::IMAGE_NOT_FOUND, "no cached");
}

#[test]
fn a_build_on_a_snapshot_stays_private_after_the_private_image_is_evicted() {
    let fixture = TestStore::new();
    let registry = with_login(&TestImage::words(&["private"]), "");
    let private = fixture.get_as(&registry.image(), "me", "secret").unwrap();
    let public = fixture.refresh(&fixture.layout(&TestImage::words(&["public"]))).unwrap();
    let [private, public] =
        [private, public].map(|base| fixture.store.commit(&snapshot_of(Some(&base))).unwrap());
    assert_eq!(fixture.store.prune().unwrap().images.len(), 1);
    assert_refused(
        get(&fixture, build(&fixture, &private, "a").digest),
        code::IMAGE_NOT_FOUND,
        "no cached",
    );
    get(&fixture, build(&fixture, &public, "b").digest).unwrap();
}

#[test]
fn an_agents_pull_never_takes_the_place_of_the_operators_build() {
    let fixture = TestStore::new();
    let registry = MockServer::serving(&TestImage::words(&["registry"]));
    let name = registry.image();
    get(&fixture, &name).unwrap();
    let built = build(&fixture, &fixture.load(&TestImage::words(&["built"])).unwrap(), &name);
    for refresh in [false, true] {
        let image = as_ann(&fixture, &name, FetchOptions { refresh, ..FetchOptions::default() });
        assert_eq!(image.unwrap().digest, built.digest);
    }
    let listed = fixture.store.usable_by("ann", &|_| false).unwrap();
    let named = listed.iter().filter(|image| !image.names.is_empty()).map(|image| image.digest);
    assert_eq!(Vec::from_iter(named), [built.digest]);
    assert!(fixture.store.has_local_name(&name.parse().unwrap(), Some("ann")));
}

#[test]
fn agents_are_shown_a_layout_that_the_operator_loaded_and_not_one_that_it_only_ran() {
    let fixture = TestStore::new();
    let layout = fixture.layout(&TestImage::words(&["f"]));
    let shown = || fixture.store.usable_by("ann", &|_| false).unwrap().len();
    fixture.get(&layout).unwrap();
    assert_eq!(shown(), 0);
    fixture.refresh(&layout).unwrap();
    assert_eq!(shown(), 1);
}

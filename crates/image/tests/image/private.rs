//! Private addresses and the operator's private images, which an agent gets only where they are named.

use pinfold_image::{Commit, Fetch, Image, ImageConfig};
use pinfold_model::{ImageRef, Result, code};

use crate::kit::overlay::listing;
use crate::kit::session::over;
use crate::kit::{Bench, Mock, Recipe, Reply, refused};

fn as_ann(bench: &Bench, reference: impl ToString, fetch: Fetch) -> Result<Image> {
    bench.store.acquire(&reference.to_string().parse()?, &Fetch { agent: Some("ann"), ..fetch })
}

fn get(bench: &Bench, reference: impl ToString) -> Result<Image> {
    as_ann(bench, reference, Fetch::default())
}

fn pull_from(bench: &Bench, reference: &str, named: &[&Mock]) -> Result<Image> {
    let is_named = |host: &str| named.iter().any(|mock| mock.host == host);
    as_ann(bench, reference, Fetch { allows_private_host: Some(&is_named), ..Fetch::default() })
}

/// A registry that asks for a login on the paths that contain `guarded`.
fn with_login(recipe: &Recipe, guarded: &'static str) -> Mock {
    Mock::registry(recipe, move |request, reply| {
        match request.names(guarded) && request.header("authorization").is_none() {
            true => Reply::status(401).header("WWW-Authenticate", "Basic"),
            false => reply,
        }
    })
}

fn build(bench: &Bench, base: &Image, name: &str) -> Image {
    let (name, config) = (name.parse().unwrap(), ImageConfig::default());
    let commit = Commit { name: Some(&name), built: Some(&config), ..over(Some(base)) };
    bench.store.commit(&commit).unwrap()
}

#[test]
fn a_redirect_reaches_only_a_private_server_that_is_named() {
    let (bench, recipe) = (Bench::new(), Recipe::words(&["f"]));
    let storage = Mock::serving(&recipe);
    let host = storage.host.clone();
    let registry = Mock::registry(&recipe, move |request, reply| match request.names("blobs") {
        true => Reply::status(307).header("Location", &format!("http://{host}{}", request.target)),
        false => reply,
    });
    refused(pull_from(&bench, &registry.image(), &[&registry]), code::POLICY_DENIED, &storage.host);
    assert!(storage.requests("").is_empty());
    pull_from(&bench, &registry.image(), &[&registry, &storage]).unwrap();
}

#[test]
fn a_private_token_service_must_be_named_too() {
    let (bench, tokens) = (Bench::new(), Mock::new(|_| Reply::ok(r#"{"token": "t"}"#)));
    let challenge = format!(r#"Bearer realm="http://{}/token""#, tokens.host);
    let registry = Mock::registry(&Recipe::words(&["f"]), move |request, reply| {
        match request.header("authorization") {
            Some(_) => reply,
            None => Reply::status(401).header("WWW-Authenticate", &challenge),
        }
    });
    refused(pull_from(&bench, &registry.image(), &[&registry]), code::POLICY_DENIED, &tokens.host);
    assert!(tokens.requests("").is_empty());
    pull_from(&bench, &registry.image(), &[&registry, &tokens]).unwrap();
}

#[test]
fn a_mirror_counts_as_named() {
    let (mirror, origin) =
        (Mock::serving(&Recipe::words(&["f"])), Mock::new(|_| Reply::status(404)));
    let bench =
        Bench::with(|own| own.mirrors = [(origin.host.clone(), vec![mirror.host.clone()])].into());
    assert_eq!(listing(&pull_from(&bench, &origin.image(), &[]).unwrap()), "f");
}

#[test]
fn a_manifest_does_not_open_the_layers_that_took_the_operators_login() {
    let (bench, recipe) = (Bench::new(), Recipe::words(&["private"]));
    let registry = with_login(&recipe, "");
    bench.get_as(&registry.image(), "me", "secret").unwrap();
    let mut hollow = recipe.clone();
    hollow.blobs.remove(&recipe.digest_at("/layers/0"));
    let relabelled = hollow.clone().configure(|config| config["author"] = "ann".into());
    for recipe in [hollow, relabelled] {
        refused(get(&bench, Mock::serving(&recipe).image()), code::IMAGE_NOT_FOUND, "blob");
    }
}

#[test]
fn an_image_is_shared_once_the_operator_has_pulled_it_without_a_login() {
    let (bench, recipe) = (Bench::new(), Recipe::words(&["f"]));
    let (private, public) = (with_login(&recipe, "blobs"), Mock::serving(&recipe));
    bench.get_as(&private.image(), "me", "secret").unwrap();
    refused(bench.refresh(&private.image()), code::REGISTRY_AUTH, "needs a login");
    bench.refresh(&format!("{}@{}", private.image(), recipe.digest())).unwrap();
    refused(get(&bench, recipe.digest()), code::IMAGE_NOT_FOUND, "no cached");
    bench.refresh(&format!("{}@{}", public.image(), recipe.digest())).unwrap();
    get(&bench, recipe.digest()).unwrap();
}

#[test]
fn a_build_on_a_private_image_is_private_and_no_registry_answers_for_it() {
    let (bench, impostor) = (Bench::new(), Mock::serving(&Recipe::words(&["other"])));
    let registry = with_login(&Recipe::words(&["private"]), "");
    let base = bench.get_as(&registry.image(), "me", "secret").unwrap();
    let snapshot = bench.store.commit(&over(Some(&base))).unwrap();
    for base in [&base, &snapshot] {
        let built = build(&bench, base, &impostor.image());
        refused(get(&bench, impostor.image()), code::POLICY_DENIED, "allowed_images");
        refused(get(&bench, built.digest), code::IMAGE_NOT_FOUND, "no cached");
        let allows = |lineage: &[ImageRef]| lineage.contains(&ImageRef::Cached(built.digest));
        let fetch = Fetch { allows_private_image: Some(&allows), ..Fetch::default() };
        assert_eq!(as_ann(&bench, impostor.image(), fetch).unwrap().digest, built.digest);
    }
    assert!(impostor.requests("").is_empty());
    let public = bench.load(&Recipe::words(&["public"])).unwrap();
    get(&bench, build(&bench, &public, "tools").digest).unwrap();
}

#[test]
fn a_build_on_a_snapshot_stays_private_after_the_private_image_is_evicted() {
    let (bench, registry) = (Bench::new(), with_login(&Recipe::words(&["private"]), ""));
    let private = bench.get_as(&registry.image(), "me", "secret").unwrap();
    let public = bench.refresh(&bench.layout(&Recipe::words(&["public"]))).unwrap();
    let [private, public] =
        [private, public].map(|base| bench.store.commit(&over(Some(&base))).unwrap());
    assert_eq!(bench.store.prune().unwrap().images.len(), 1);
    refused(get(&bench, build(&bench, &private, "a").digest), code::IMAGE_NOT_FOUND, "no cached");
    get(&bench, build(&bench, &public, "b").digest).unwrap();
}

#[test]
fn an_agents_pull_never_takes_the_place_of_the_operators_build() {
    let (bench, registry) = (Bench::new(), Mock::serving(&Recipe::words(&["registry"])));
    let name = registry.image();
    get(&bench, &name).unwrap();
    let built = build(&bench, &bench.load(&Recipe::words(&["built"])).unwrap(), &name);
    for refresh in [false, true] {
        let image = as_ann(&bench, &name, Fetch { refresh, ..Fetch::default() });
        assert_eq!(image.unwrap().digest, built.digest);
    }
    let listed = bench.store.usable_by("ann", &|_| false).unwrap();
    let named = listed.iter().filter(|image| !image.names.is_empty()).map(|image| image.digest);
    assert_eq!(Vec::from_iter(named), [built.digest]);
    assert!(bench.store.is_home_made(&name.parse().unwrap(), Some("ann")));
}

#[test]
fn agents_are_shown_a_layout_that_the_operator_loaded_and_not_one_that_it_only_ran() {
    let bench = Bench::new();
    let layout = bench.layout(&Recipe::words(&["f"]));
    let shown = || bench.store.usable_by("ann", &|_| false).unwrap().len();
    bench.get(&layout).unwrap();
    assert_eq!(shown(), 0);
    bench.refresh(&layout).unwrap();
    assert_eq!(shown(), 1);
}

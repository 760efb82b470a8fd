//! One store, in which no agent can see, use or rename what is another's.

use std::fs;

use pinfold_image::{Commit, Fetch, Image};
use pinfold_model::{Credentials, Result, code};

use crate::kit::overlay::listing;
use crate::kit::recipe::HERE;
use crate::kit::session::over;
use crate::kit::{Bench, Layer, Mock, Recipe, Reply, refused, shell};

const ANN: Option<&str> = Some("ann");
const BOB: Option<&str> = Some("bob");

fn get(bench: &Bench, agent: Option<&str>, reference: impl ToString) -> Result<Image> {
    bench.store.acquire(&reference.to_string().parse()?, &Fetch { agent, ..Fetch::default() })
}

fn pull(bench: &Bench, agent: Option<&str>, reference: &str) -> Result<Image> {
    bench.store.acquire(&reference.parse()?, &Fetch { agent, refresh: true, ..Fetch::default() })
}

fn upload(bench: &Bench, agent: Option<&str>, recipe: &Recipe, name: &str) -> Result<Image> {
    let dir = bench.folder("true");
    recipe.write_layout(&dir, name);
    shell(&dir, "tar -cf ../upload.tar .");
    bench.store.load_upload(&bench.path("upload.tar"), agent)
}

fn names(bench: &Bench, agent: Option<&str>) -> Vec<String> {
    let images = bench.store.list_as(agent).unwrap();
    images.iter().map(|image| image.names.join(", ")).collect()
}

#[test]
fn an_agents_names_are_its_own() {
    let (bench, mock) = (Bench::new(), Mock::serving(&Recipe::words(&["real"])));
    let name = format!("{}:latest", mock.image());
    bench.get(&name).unwrap();
    upload(&bench, ANN, &Recipe::words(&["uploaded"]), &name).unwrap();
    let seen = || [None, BOB, ANN].map(|agent| listing(&get(&bench, agent, &name).unwrap()));
    assert_eq!(seen(), ["real", "real", "uploaded"]);

    let commit = Commit { name: Some(&name.parse().unwrap()), agent: BOB, ..over(None) };
    let snapshot = bench.commit(&bench.folder("touch made"), commit).unwrap();
    assert_eq!(seen(), ["real", "made", "uploaded"]);
    assert_eq!(mock.requests("manifests").len(), 1);
    assert_eq!(bench.store.info(snapshot.digest).unwrap().names, [name.as_str()]);
    assert_eq!(names(&bench, ANN), [name.as_str()]);
    let mut all = names(&bench, None);
    all.sort();
    assert_eq!(all, ["", " (ann)", " (bob)"].map(|mark| format!("{name}{mark}")));
}

#[test]
fn what_is_anothers_looks_like_what_is_not_cached() {
    let (bench, empty, registry) = (Bench::new(), Bench::new(), Mock::new(|_| Reply::status(404)));
    let (inner, name) = (Recipe::words(&["f"]), registry.image().parse().unwrap());
    let index = Recipe::index(&[(&format!("linux/{HERE}"), &inner)]);
    upload(&bench, ANN, &index, "v1").unwrap();
    let commit = |agent| Commit { agent, name: Some(&name), ..over(None) };
    let snapshots = [None, ANN].map(|agent| bench.store.commit(&commit(agent)).unwrap().digest);
    // This also makes the index's inner digest a name of the operator's.
    bench.store.sweep();

    let mut references = vec![registry.image()];
    for digest in [index.digest(), inner.digest(), snapshots[0], snapshots[1]] {
        bench.get(&digest.to_string()).unwrap();
        references.extend([digest.to_string(), format!("{}@{digest}", registry.image())]);
    }
    for reference in references {
        let errors = |bench: &Bench| {
            let saved = bench.store.save(&reference, BOB, &mut Vec::new());
            let removed = bench.store.remove_as(&reference, BOB);
            [get(bench, BOB, &reference).unwrap_err(), saved.unwrap_err(), removed.unwrap_err()]
        };
        assert_eq!(errors(&bench), errors(&empty));
    }
    assert!(names(&bench, BOB).is_empty());
    assert_eq!(listing(&get(&bench, ANN, inner.digest()).unwrap()), "f");
}

#[test]
fn a_manifest_alone_does_not_open_anothers_layers() {
    let (bench, recipe) = (Bench::new(), Recipe::words(&["private"]));
    upload(&bench, ANN, &recipe, "v1").unwrap();
    let mut hollow = recipe.clone();
    hollow.blobs.remove(&recipe.digest_at("/layers/0"));
    let relabelled = hollow.clone().configure(|config| config["author"] = "bob".into());
    for recipe in [&hollow, &relabelled] {
        refused(upload(&bench, BOB, recipe, "v1"), code::IMAGE_INVALID, "the archive has no file");
    }
    assert_eq!(listing(&upload(&bench, BOB, &recipe, "v1").unwrap()), "private");
    assert_eq!((bench.count("layers"), bench.count("images")), (1, 1));
}

#[test]
fn a_private_image_takes_each_agents_own_login() {
    let mock = Mock::registry(&Recipe::words(&["f"]), |request, reply| {
        let challenge = Reply::status(401).header("WWW-Authenticate", "Basic");
        if request.header("authorization").is_some() { reply } else { challenge }
    });
    let (bench, login) = (Bench::new(), Credentials { username: "a".into(), password: "b".into() });
    let fetch = Fetch { credentials: Some(&login), agent: ANN, ..Fetch::default() };
    let digest = bench.store.acquire(&mock.image().parse().unwrap(), &fetch).unwrap().digest;
    for reference in [mock.image(), format!("{}@{digest}", mock.image())] {
        get(&bench, ANN, &reference).unwrap();
        refused(get(&bench, BOB, &reference), code::REGISTRY_AUTH, "needs a login");
    }
}

#[test]
fn an_agent_uses_the_operators_images_but_never_learns_a_path() {
    let (bench, recipe) = (Bench::new(), Recipe::words(&["f"]));
    let (layout, digest) = (bench.layout(&recipe), recipe.digest().to_string());
    bench.get(&layout).unwrap();
    assert_eq!(get(&bench, ANN, &digest).unwrap().name, "image");
    refused(bench.store.save(&digest, ANN, &mut Vec::new()), code::IMAGE_NOT_FOUND, "no cached");
    assert!(names(&bench, ANN).is_empty());
    pull(&bench, ANN, &layout).unwrap();
    assert_eq!(names(&bench, ANN), [""]);

    fs::remove_dir(bench.path("store/tmp")).unwrap();
    let commit = Commit { agent: ANN, ..over(None) };
    refused(bench.store.commit(&commit), code::IO, "create the image store/tmp");
    refused(get(&bench, Some("../x"), &digest), code::INVALID_AGENT, "name");
}

#[test]
fn an_image_goes_when_its_last_holder_gives_it_up() {
    let recipe = Recipe::words(&["f"]);
    let (bench, mock, digest) = (Bench::new(), Mock::serving(&recipe), recipe.digest().to_string());
    let [running, _] = [ANN, BOB].map(|agent| pull(&bench, agent, &mock.image()).unwrap());
    bench.store.remove_as(&mock.image(), BOB).unwrap();
    refused(get(&bench, BOB, &digest), code::IMAGE_NOT_FOUND, "no cached");
    assert_eq!(names(&bench, None), [format!("{}:latest (ann)", mock.image())]);
    refused(bench.store.remove_as(&digest, ANN), code::IMAGE_IN_USE, "in use");
    assert!(!bench.store.describe(running, ANN).unwrap().in_use);
    bench.store.remove_as(&digest[..15], ANN).unwrap();
    bench.assert_empty();

    for (first, second) in [(None, ANN), (ANN, None)] {
        pull(&bench, first, &mock.image()).unwrap();
        pull(&bench, second, &format!("{}@{digest}", mock.image())).unwrap();
        bench.store.remove_as(&digest, ANN).unwrap();
        get(&bench, BOB, &digest).unwrap();
        pull(&bench, BOB, &mock.image()).unwrap();
        bench.store.remove(&digest).unwrap();
        bench.assert_empty();
    }
}

#[test]
fn an_upload_is_never_evicted_while_its_agent_holds_it() {
    let bench = Bench::with(|settings| settings.cache_bytes = 0);
    let (recipe, other) = (Recipe::words(&["anns"]), Recipe::words(&["bobs"]));
    let mock = Mock::serving(&recipe);
    let pulled = [ANN, BOB].map(|agent| pull(&bench, agent, &mock.image()).unwrap());
    upload(&bench, ANN, &recipe, "a").unwrap();
    pull(&bench, ANN, &mock.image()).unwrap();
    drop(pulled);
    upload(&bench, BOB, &other, "b").unwrap();
    assert!(bench.store.prune().unwrap().images.is_empty());
    bench.store.remove_as(&recipe.digest().to_string(), ANN).unwrap();
    assert_eq!(bench.store.prune().unwrap().images[0].digest, recipe.digest());
}

#[test]
fn an_agents_uploads_and_snapshots_share_a_limit() {
    let bench = Bench::with(|settings| settings.agent_bytes = 3 << 19);
    let [first, second] =
        [1, 2].map(|byte| Recipe::plain(Layer::of("").file("f", vec![byte; 1 << 20]).tar()));
    let snapshot =
        |line, base| bench.commit(&bench.folder(line), Commit { agent: ANN, ..over(base) });
    let base = upload(&bench, ANN, &first, "a").unwrap();
    upload(&bench, ANN, &first, "again").unwrap();
    refused(upload(&bench, ANN, &second, "b"), code::IMAGE_TOO_LARGE, "uploads and snapshots");
    refused(snapshot("seq 200000 >f", None), code::IMAGE_TOO_LARGE, "uploads and snapshots");
    assert_eq!(["images", "layers"].map(|folder| bench.count(folder)), [1, 1]);
    snapshot("touch small", Some(&base)).unwrap();
    assert!((0..9).any(|_| snapshot("true", None).is_err()));

    // Neither another's share nor a pull is charged, but turning that pull into an upload is.
    upload(&bench, BOB, &second, "b").unwrap();
    pull(&bench, ANN, &Mock::serving(&second).image()).unwrap();
    refused(upload(&bench, ANN, &second, "b"), code::IMAGE_TOO_LARGE, "uploads and snapshots");
}

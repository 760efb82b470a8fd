//! One store, in which no agent can see, use or rename another agent's images.

use std::fs;

use pinfold_image::{CommitRequest, FetchOptions, Image};
use pinfold_model::{Credentials, Result, code};

use crate::kit::overlay::listing;
use crate::kit::session::snapshot_of;
use crate::kit::test_image::NATIVE_ARCH;
use crate::kit::{Layer, MockServer, Reply, TestImage, TestStore, assert_refused, shell};

const ANN: Option<&str> = Some("ann");
const BOB: Option<&str> = Some("bob");

fn get(fixture: &TestStore, agent: Option<&str>, reference: impl ToString) -> Result<Image> {
    fixture.store.acquire(
        &reference.to_string().parse()?,
        &FetchOptions { agent, ..FetchOptions::default() },
    )
}

fn pull(fixture: &TestStore, agent: Option<&str>, reference: &str) -> Result<Image> {
    fixture.store.acquire(
        &reference.parse()?,
        &FetchOptions { agent, refresh: true, ..FetchOptions::default() },
    )
}

fn upload(
    fixture: &TestStore,
    agent: Option<&str>,
    test_image: &TestImage,
    name: &str,
) -> Result<Image> {
    let dir = fixture.folder("true");
    test_image.write_layout(&dir, name);
    shell(&dir, "tar -cf ../upload.tar .");
    fixture.store.load_upload(&fixture.path("upload.tar"), agent)
}

fn names(fixture: &TestStore, agent: Option<&str>) -> Vec<String> {
    let images = fixture.store.list_as(agent).unwrap();
    images.iter().map(|image| image.names.join(", ")).collect()
}

#[test]
fn an_agents_names_are_its_own() {
    let fixture = TestStore::new();
    let mock = MockServer::serving(&TestImage::words(&["real"]));
    let name = format!("{}:latest", mock.image());
    fixture.get(&name).unwrap();
    upload(&fixture, ANN, &TestImage::words(&["uploaded"]), &name).unwrap();
    let seen = || [None, BOB, ANN].map(|agent| listing(&get(&fixture, agent, &name).unwrap()));
    assert_eq!(seen(), ["real", "real", "uploaded"]);

    let commit =
        CommitRequest { name: Some(&name.parse().unwrap()), agent: BOB, ..snapshot_of(None) };
    let snapshot = fixture.commit(&fixture.folder("touch made"), commit).unwrap();
    assert_eq!(seen(), ["real", "made", "uploaded"]);
    assert_eq!(mock.requests("manifests").len(), 1);
    assert_eq!(fixture.store.info(snapshot.digest).unwrap().names, [name.as_str()]);
    assert_eq!(names(&fixture, ANN), [name.as_str()]);
    let mut all = names(&fixture, None);
    all.sort();
    assert_eq!(all, ["", " (ann)", " (bob)"].map(|mark| format!("{name}{mark}")));
}

#[test]
fn another_agents_image_looks_as_if_it_were_not_cached() {
    let fixture = TestStore::new();
    let empty = TestStore::new();
    let registry = MockServer::new(|_| Reply::status(404));
    let inner = TestImage::words(&["f"]);
    let name = registry.image().parse().unwrap();
    let index = TestImage::index(&[(&format!("linux/{NATIVE_ARCH}"), &inner)]);
    upload(&fixture, ANN, &index, "v1").unwrap();
    let commit = |agent| CommitRequest { agent, name: Some(&name), ..snapshot_of(None) };
    let snapshots = [None, ANN].map(|agent| fixture.store.commit(&commit(agent)).unwrap().digest);
    // This also makes the index's inner digest a name of the operator's.
    fixture.store.sweep();

    let mut references = vec![registry.image()];
    for digest in [index.digest(), inner.digest(), snapshots[0], snapshots[1]] {
        fixture.get(&digest.to_string()).unwrap();
        references.extend([digest.to_string(), format!("{}@{digest}", registry.image())]);
    }
    for reference in references {
        let errors = |fixture: &TestStore| {
            let saved = fixture.store.save(&reference, BOB, &mut Vec::new());
            let removed = fixture.store.remove_as(&reference, BOB);
            [get(fixture, BOB, &reference).unwrap_err(), saved.unwrap_err(), removed.unwrap_err()]
        };
        assert_eq!(errors(&fixture), errors(&empty));
    }
    assert!(names(&fixture, BOB).is_empty());
    assert_eq!(listing(&get(&fixture, ANN, inner.digest()).unwrap()), "f");
}

#[test]
fn a_manifest_alone_does_not_open_another_agents_layers() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["private"]);
    upload(&fixture, ANN, &test_image, "v1").unwrap();
    let mut without_layer = test_image.clone();
    without_layer.blobs.remove(&test_image.digest_at("/layers/0"));
    let relabelled = without_layer.clone().configure(|config| config["author"] = "bob".into());
    for test_image in [&without_layer, &relabelled] {
        assert_refused(
            upload(&fixture, BOB, test_image, "v1"),
            code::IMAGE_INVALID,
            "the archive has no file",
        );
    }
    assert_eq!(listing(&upload(&fixture, BOB, &test_image, "v1").unwrap()), "private");
    assert_eq!((fixture.count("layers"), fixture.count("images")), (1, 1));
}

#[test]
fn a_private_image_takes_each_agents_own_login() {
    let mock = MockServer::registry(&TestImage::words(&["f"]), |request, reply| {
        let challenge = Reply::status(401).header("WWW-Authenticate", "Basic");
        if request.header("authorization").is_some() { reply } else { challenge }
    });
    let fixture = TestStore::new();
    let login = Credentials { username: "a".into(), password: "b".into() };
    let fetch = FetchOptions { credentials: Some(&login), agent: ANN, ..FetchOptions::default() };
    let digest = fixture.store.acquire(&mock.image().parse().unwrap(), &fetch).unwrap().digest;
    for reference in [mock.image(), format!("{}@{digest}", mock.image())] {
        get(&fixture, ANN, &reference).unwrap();
        assert_refused(get(&fixture, BOB, &reference), code::REGISTRY_AUTH, "needs a login");
    }
}

#[test]
fn an_agent_uses_the_operators_images_but_never_learns_a_path() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["f"]);
    let layout = fixture.layout(&test_image);
    let digest = test_image.digest().to_string();
    fixture.get(&layout).unwrap();
    assert_eq!(get(&fixture, ANN, &digest).unwrap().name, "image");
    assert_refused(
        fixture.store.save(&digest, ANN, &mut Vec::new()),
        code::IMAGE_NOT_FOUND,
        "no cached",
    );
    assert!(names(&fixture, ANN).is_empty());
    pull(&fixture, ANN, &layout).unwrap();
    assert_eq!(names(&fixture, ANN), [""]);

    fs::remove_dir(fixture.path("store/tmp")).unwrap();
    let commit = CommitRequest { agent: ANN, ..snapshot_of(None) };
    assert_refused(fixture.store.commit(&commit), code::IO, "create the image store/tmp");
    assert_refused(get(&fixture, Some("../x"), &digest), code::INVALID_AGENT, "name");
}

#[test]
fn an_image_goes_when_its_last_holder_gives_it_up() {
    let test_image = TestImage::words(&["f"]);
    let fixture = TestStore::new();
    let mock = MockServer::serving(&test_image);
    let digest = test_image.digest().to_string();
    let [running, _] = [ANN, BOB].map(|agent| pull(&fixture, agent, &mock.image()).unwrap());
    fixture.store.remove_as(&mock.image(), BOB).unwrap();
    assert_refused(get(&fixture, BOB, &digest), code::IMAGE_NOT_FOUND, "no cached");
    assert_eq!(names(&fixture, None), [format!("{}:latest (ann)", mock.image())]);
    assert_refused(fixture.store.remove_as(&digest, ANN), code::IMAGE_IN_USE, "in use");
    assert!(!fixture.store.describe(running, ANN).unwrap().in_use);
    fixture.store.remove_as(&digest[..15], ANN).unwrap();
    fixture.assert_empty();

    for (first, second) in [(None, ANN), (ANN, None)] {
        pull(&fixture, first, &mock.image()).unwrap();
        pull(&fixture, second, &format!("{}@{digest}", mock.image())).unwrap();
        fixture.store.remove_as(&digest, ANN).unwrap();
        get(&fixture, BOB, &digest).unwrap();
        pull(&fixture, BOB, &mock.image()).unwrap();
        fixture.store.remove(&digest).unwrap();
        fixture.assert_empty();
    }
}

#[test]
fn an_upload_is_never_evicted_while_its_agent_holds_it() {
    let fixture = TestStore::with(|settings| settings.cache_bytes = 0);
    let test_image = TestImage::words(&["anns"]);
    let other = TestImage::words(&["bobs"]);
    let mock = MockServer::serving(&test_image);
    let pulled = [ANN, BOB].map(|agent| pull(&fixture, agent, &mock.image()).unwrap());
    upload(&fixture, ANN, &test_image, "a").unwrap();
    pull(&fixture, ANN, &mock.image()).unwrap();
    drop(pulled);
    upload(&fixture, BOB, &other, "b").unwrap();
    assert!(fixture.store.prune().unwrap().images.is_empty());
    fixture.store.remove_as(&test_image.digest().to_string(), ANN).unwrap();
    assert_eq!(fixture.store.prune().unwrap().images[0].digest, test_image.digest());
}

#[test]
fn an_agents_uploads_and_snapshots_share_a_limit() {
    let fixture = TestStore::with(|settings| settings.agent_bytes = 3 << 19);
    let [first, second] =
        [1, 2].map(|byte| TestImage::plain(Layer::of("").file("f", vec![byte; 1 << 20]).tar()));
    let snapshot = |line, base| {
        fixture.commit(&fixture.folder(line), CommitRequest { agent: ANN, ..snapshot_of(base) })
    };
    let base = upload(&fixture, ANN, &first, "a").unwrap();
    upload(&fixture, ANN, &first, "again").unwrap();
    assert_refused(
        upload(&fixture, ANN, &second, "b"),
        code::IMAGE_TOO_LARGE,
        "uploads and snapshots",
    );
    assert_refused(snapshot("seq 200000 >f", None), code::IMAGE_TOO_LARGE, "uploads and snapshots");
    assert_eq!(["images", "layers"].map(|folder| fixture.count(folder)), [1, 1]);
    snapshot("touch small", Some(&base)).unwrap();
    assert!((0..9).any(|_| snapshot("true", None).is_err()));

    // Neither another agent's images nor a pull count towards the quota, but that pull does once it is uploaded.
    upload(&fixture, BOB, &second, "b").unwrap();
    pull(&fixture, ANN, &MockServer::serving(&second).image()).unwrap();
    assert_refused(
        upload(&fixture, ANN, &second, "b"),
        code::IMAGE_TOO_LARGE,
        "uploads and snapshots",
    );
}

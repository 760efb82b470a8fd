//! Layouts and archives on this machine.

use std::fs;
use std::thread;

use pinfold_image::{FetchOptions, PullProgress};
use pinfold_model::{Digest, code};
use serde_json::{Value, json};

use crate::kit::layer::{gzip, zstd};
use crate::kit::overlay::listing;
use crate::kit::{Layer, MockServer, TestImage, TestStore, assert_refused, shell};

const LAYERS: [&str; 3] = ["f=1 a", "f=2 b", "f=1 a"];
const MERGED: &str = "a b f=1";

fn manifest(config: &str, tags: Value, layers: &[&str]) -> String {
    json!([{"Config": config, "RepoTags": tags, "Layers": layers}]).to_string()
}

fn save(fixture: &TestStore, bytes: Vec<u8>) -> String {
    fs::write(fixture.path("saved"), bytes).unwrap();
    format!("docker-archive:{}", fixture.path("saved").display())
}

fn old_layout(words: &str, tags: Value) -> Vec<u8> {
    Layer::default()
        .file("c.json", TestImage::words(&[words]).config.to_string())
        .file("l/layer.tar", Layer::of(words).tar())
        .file("manifest.json", manifest("c.json", tags, &["l/layer.tar"]))
        .tar()
}

#[test]
fn every_form_of_docker_save_gives_the_same_image() {
    let config = TestImage::words(&LAYERS).config.to_string();
    let id = Digest::of(&config);
    let tars = LAYERS.map(|words| Layer::of(words).tar());
    let old_config = format!("{}.json", id.hex());
    let old = Layer::of("0/ 1/ 2/").file(&old_config, &config);
    let old = old.file("./0/layer.tar", &tars[0]).file("1/layer.tar", &tars[1]);
    let old_manifest =
        |tags| manifest(&old_config, tags, &["0/layer.tar", "1/layer.tar", "2/layer.tar"]);
    let blob = |bytes: &[u8]| format!("blobs/sha256/{}", Digest::of(bytes).hex());
    let [first, second, new_config] = [&tars[0], &gzip(&tars[1]), config.as_bytes()].map(blob);
    let new = Layer::default().file(&first, &tars[0]).file(&second, gzip(&tars[1]));
    let tags = json!(["app:1"]);
    for (files, manifest) in [
        (old.clone().file("2/layer.tar", &tars[2]), old_manifest(tags.clone())),
        (old.clone().and("2/layer.tar->../0/layer.tar"), old_manifest(tags.clone())),
        (old.and("2/layer.tar=>0/layer.tar"), old_manifest(Value::Null)),
        (new.file(&new_config, &config), manifest(&new_config, tags, &[&first, &second, &first])),
    ] {
        let tar = files.file("manifest.json", manifest).tar();
        for bytes in [gzip(&tar), zstd(&tar, 20), tar] {
            let fixture = TestStore::new();
            let image = fixture.get(&save(&fixture, bytes)).unwrap();
            assert_eq!((listing(&image), image.digest), (MERGED.into(), id));
            assert_eq!(fixture.count("tmp"), 0);
        }
    }
}

#[test]
fn archives_that_skopeo_writes_load_under_their_names() {
    for form in ["oci-archive", "docker-archive"] {
        let fixture = TestStore::new();
        let source = fixture.layout(&TestImage::words(&LAYERS));
        let archive = format!("{form}:{}", fixture.path("saved").display());
        let name = "localhost:1/team/app:v1";
        shell(
            fixture.dir.path(),
            &format!("skopeo --insecure-policy copy {source} {archive}:{name}"),
        );
        let image = fixture.refresh(&archive).unwrap();
        assert_eq!((listing(&image), &image.name), (MERGED.into(), &archive));
        for reference in [name, &image.digest.to_string(), &format!("{archive}:{name}")] {
            assert_eq!(fixture.get(reference).unwrap().layers, image.layers);
        }
        assert_refused(fixture.get(&format!("{archive}:other")), code::IMAGE_NOT_FOUND, name);
    }
}

#[test]
fn an_unchanged_archive_is_not_read_again_and_a_changed_one_is() {
    let fixture = TestStore::new();
    let reference = save(&fixture, old_layout("f=1", Value::Null));
    let first = fixture.get(&reference).unwrap();
    // Reading the archive would need this folder.
    fs::remove_dir(fixture.path("store/tmp")).unwrap();
    assert_eq!(fixture.get(&reference).unwrap().digest, first.digest);
    fs::create_dir(fixture.path("store/tmp")).unwrap();

    shell(fixture.dir.path(), "touch -r saved time");
    save(&fixture, old_layout("f=2", Value::Null));
    shell(fixture.dir.path(), "touch -r time saved");
    assert_eq!(listing(&fixture.get(&reference).unwrap()), "f=2");
}

#[test]
fn a_layout_is_unpacked_once_and_its_tags_are_followed() {
    let fixture = TestStore::new();
    let dir = fixture.path("layout");
    let reference = |tag: &str| format!("oci:{}{tag}", dir.display());
    TestImage::words(&["one"]).write_layout(&dir, "v1");
    assert_eq!(listing(&fixture.get(&reference("")).unwrap()), "one");
    fs::remove_dir_all(dir.join("blobs")).unwrap();
    let progress = |_: PullProgress| panic!("a cache hit reported progress");
    let fetch = FetchOptions { progress: Some(&progress), ..FetchOptions::default() };
    fixture.store.acquire(&reference("").parse().unwrap(), &fetch).unwrap();

    TestImage::words(&["two"]).write_layout(&dir, "v2");
    assert_refused(fixture.get(&reference("")), code::IMAGE_NOT_FOUND, "v1, v2");
    assert_eq!(listing(&fixture.get(&reference(":v2")).unwrap()), "two");
    TestImage::words(&["three"]).write_layout(&dir, "v2");
    assert_eq!(listing(&fixture.get(&reference(":v2")).unwrap()), "three");
    TestImage::words(&["four"]).write_layout(&dir, "latest");
    assert_eq!(listing(&fixture.get(&reference("")).unwrap()), "four");
    let names: Vec<_> = fixture.store.list().unwrap().into_iter().flat_map(|i| i.names).collect();
    assert!(names.iter().all(|name| name.starts_with("oci:")), "a bare tag is no name: {names:?}");
}

#[test]
fn an_archive_can_come_through_a_pipe() {
    let fixture = TestStore::new();
    shell(fixture.dir.path(), "mkfifo pipe");
    let reference = format!("docker-archive:{}", fixture.path("pipe").display());
    for words in ["f=1", "f=2"] {
        thread::scope(|scope| {
            scope.spawn(|| fs::write(fixture.path("pipe"), old_layout(words, Value::Null)));
            assert_eq!(listing(&fixture.get(&reference).unwrap()), words);
        });
    }
}

#[test]
fn an_archive_cannot_answer_for_a_registry_digest() {
    let mut genuine = TestImage::words(&["genuine"]);
    genuine.top["rootfs"] = json!({"diff_ids": []});
    let fixture = TestStore::new();
    let mock = MockServer::serving(&genuine);
    let pinned = format!("{}@{}", mock.image(), genuine.digest());

    let claims = json!([pinned, genuine.digest()]);
    fixture.get(&save(&fixture, old_layout("forged", claims))).unwrap();
    assert_eq!(fixture.store.list().unwrap()[0].names.len(), 1, "only the archive's own path");
    // A load does take the names inside an archive, but none with a digest.
    fixture.store.load_upload(&fixture.path("saved"), None).unwrap();
    let names = &fixture.store.list().unwrap()[0].names;
    assert!(!names.contains(&pinned), "{names:?}");

    let as_config = Layer::default().file("c", genuine.manifest());
    let archive = as_config.file("manifest.json", manifest("c", Value::Null, &[])).tar();
    assert_refused(fixture.get(&save(&fixture, archive)), code::IMAGE_INVALID, "is a manifest");

    let layout = fixture.layout(&genuine);
    let blob = fixture.path(&format!("{0}/blobs/sha256/{0}", genuine.digest().hex()));
    fs::write(blob, TestImage::words(&["forged"]).manifest()).unwrap();
    assert_refused(fixture.get(&layout), code::DIGEST_MISMATCH, "");

    assert_eq!(listing(&fixture.get(&pinned).unwrap()), "genuine");
}

#[test]
fn a_bad_archive_is_explained_and_never_reads_the_host() {
    let fixture = TestStore::new();
    let tar = Layer::of("f").tar();
    fs::write(fixture.path("host.tar"), &tar).unwrap();
    let host = fixture.path("host.tar").display().to_string();
    let config = TestImage::words(&["f"]).config.to_string();
    let misnamed = format!("{}.json", Digest::of("").hex());
    let files = Layer::of(&format!("link->{host} loop->loop other=x"));
    let files = files.file("c", &config).file(&misnamed, &config).file("sound", &tar);
    for (config, layer, code, words) in [
        ("c", host.as_str(), code::IMAGE_INVALID, "has no file"),
        ("c", "link", code::IMAGE_INVALID, "has no file"),
        ("c", "loop", code::IMAGE_INVALID, "has no file"),
        ("c", "other", code::DIGEST_MISMATCH, "content"),
        (&misnamed, "sound", code::DIGEST_MISMATCH, "configuration"),
    ] {
        let archive = files.clone().file("manifest.json", manifest(config, Value::Null, &[layer]));
        assert_refused(fixture.get(&save(&fixture, archive.tar())), code, words);
    }
    let cut = old_layout("f", Value::Null)[..2500].to_vec();
    assert_refused(fixture.get(&save(&fixture, cut)), code::IMAGE_INVALID, "cut short");
    assert_refused(fixture.get(&format!("oci-archive:{host}")), code::IMAGE_INVALID, "index.json");
    assert_refused(fixture.get(&format!("oci:{host}")), code::IMAGE_INVALID, "index.json");
    assert_refused(
        fixture.get(&format!("oci:{host}.none")),
        code::IMAGE_NOT_FOUND,
        "host.tar.none",
    );
    fixture.assert_empty();
}

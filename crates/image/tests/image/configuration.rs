//! An image's whole configuration, through pulls, commits, saves and pushes.

use pinfold_image::{BuiltImage, CommitRequest, HistoryEntry, Rootfs};
use serde_json::{Value, json};

use crate::kit::build::{image_of, layer};
use crate::kit::session::snapshot_of;
use crate::kit::{TestImage, TestStore, shell};
use crate::real_registry;

fn configured(layers: &[&str]) -> TestImage {
    TestImage::words(layers).configure(|config| {
        config["author"] = "Ann".into();
        config["created"] = "2020-01-02T03:04:05Z".into();
        config["variant"] = "v1".into();
        config["unknown"] = json!({"nested": [1, null]});
        config["config"] = json!({
            "User": "1", "Entrypoint": [""], "Cmd": null, "ExposedPorts": {"80/tcp": {}},
            "Volumes": {"/data": {}}, "Healthcheck": {"Test": ["CMD", "true"], "Interval": 30_000_000_000u64},
            "StopSignal": "SIGQUIT", "Shell": ["bash", "-c"], "OnBuild": ["RUN a"], "ArgsEscaped": true,
        });
        config["history"] = json!([
            {"created_by": "first"}, {"created_by": "ENV", "empty_layer": true}, {"created_by": "second"},
        ]);
        for entry in config["history"].as_array_mut().unwrap() {
            entry["created"] = "2020-01-02T03:04:05Z".into();
        }
    })
}

/// The configuration of an image as skopeo reads it, without its list of layers, and the length of that list.
fn inspect(fixture: &TestStore, image: &str) -> (Value, usize) {
    let line = format!("skopeo inspect --tls-verify=false --raw --config {image}");
    let mut config: Value = serde_json::from_slice(&shell(fixture.dir.path(), &line)).unwrap();
    let rootfs = config.as_object_mut().unwrap().remove("rootfs").unwrap();
    (config, rootfs["diff_ids"].as_array().unwrap().len())
}

#[test]
fn a_pulled_image_is_saved_and_pushed_with_all_of_it() {
    let fixture = TestStore::new();
    let (_registry, host) = real_registry::start(&fixture, json!({}));
    let layout = fixture.layout(&configured(&["a", "b"]));
    let [source, target] = ["source", "target"].map(|name| format!("{host}/{name}:v1"));
    real_registry::push(&fixture, &layout, "--preserve-digests", &source);
    fixture.get(&source).unwrap();
    fixture.save(&source);
    fixture.store.push(&source, &target.parse().unwrap(), None).unwrap();

    let original = inspect(&fixture, &layout);
    assert_eq!(inspect(&fixture, "oci-archive:saved.tar"), original);
    assert_eq!(inspect(&fixture, &format!("docker://{target}")), original);
}

#[test]
fn a_snapshot_and_a_build_change_only_their_own_fields_and_add_to_the_history() {
    let fixture = TestStore::new();
    let layout = fixture.layout(&configured(&["a", "b"]));
    let base = fixture.get(&layout).unwrap();
    let snapshot = CommitRequest { user: Some("2"), ..snapshot_of(Some(&base)) };
    let snapshot = fixture.store.commit(&snapshot).unwrap();
    let mut config = fixture.store.whole_config(&snapshot).unwrap();
    config["config"]["Cmd"] = json!(["new"]);
    let cache = fixture.store.step_cache(None).unwrap();
    let files = Rootfs::of(snapshot.into());
    let files = files.with(&layer(&cache, &files, "c")).unwrap();
    let history = &[
        HistoryEntry {
            created_by: "COPY".into(),
            created_unix: Some(4_000_000_000),
            has_layer: true,
        },
        HistoryEntry { created_by: "CMD".into(), created_unix: None, has_layer: false },
    ];
    let built = cache.publish(BuiltImage { config, history, ..image_of(&files) }).unwrap();
    fixture.save(&built.digest.to_string());

    let (saved, layers) = inspect(&fixture, "oci-archive:saved.tar");
    let (mut expected, _) = inspect(&fixture, &layout);
    let created = "2096-10-02T07:06:40Z";
    expected["created"] = created.into();
    expected["config"]["User"] = "2".into();
    expected["config"]["Cmd"] = json!(["new"]);
    expected["history"].as_array_mut().unwrap().extend([
        json!({"created": saved["history"][3]["created"], "created_by": "pinfold session snapshot"}),
        json!({"created": created, "created_by": "COPY"}),
        json!({"created": created, "created_by": "CMD", "empty_layer": true}),
    ]);
    assert_eq!((saved, layers), (expected, 4));
    shell(fixture.dir.path(), "mkdir out; tar -xf saved.tar -C out; umoci stat --image out:latest");
}

#[test]
fn the_history_of_a_hidden_layer_stands_for_no_layer() {
    let fixture = TestStore::new();
    let image = fixture.load(&configured(&["a", ".wh..wh..opq b"])).unwrap();
    fixture.save(&image.digest.to_string());
    let (saved, layers) = inspect(&fixture, "oci-archive:saved.tar");
    let is_empty = [0, 1, 2].map(|entry| saved["history"][entry]["empty_layer"] == true);
    assert_eq!((is_empty, layers), ([true, true, false], 1));
}

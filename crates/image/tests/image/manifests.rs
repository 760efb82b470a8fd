//! Configurations, indexes and digests.

use pinfold_image::ImageConfig;
use pinfold_model::{Digest, code};
use serde_json::json;

use crate::kit::overlay::listing;
use crate::kit::test_image::{FOREIGN_ARCH, NATIVE_ARCH};
use crate::kit::{Layer, MockServer, Reply, TestImage, TestStore, assert_refused};

#[test]
fn null_absent_and_empty_fields_mean_nothing_is_set() {
    let fixture = TestStore::new();
    let absent = TestImage::words(&["f"]);
    assert_eq!(fixture.load(&absent).unwrap().config, ImageConfig::default());
    for run in [
        json!(null),
        json!({"Env": null, "Cmd": null, "Entrypoint": null, "Labels": null, "Volumes": null}),
        json!({"User": "", "WorkingDir": "", "Entrypoint": [""]}),
    ] {
        let test_image = absent.clone().configure(|config| config["config"] = run);
        assert_eq!(fixture.load(&test_image).unwrap().config, ImageConfig::default());
    }
}

#[test]
fn the_configuration_is_the_same_from_the_cache() {
    let test_image = TestImage::words(&[]).configure(|config| {
        config["config"] = json!({"User": "app", "Env": ["A=1"], "Entrypoint": ["sh", "-c"],
            "Cmd": ["id"], "WorkingDir": "/w", "Labels": {"k": "v"}});
    });
    let expected = ImageConfig {
        user: Some("app".into()),
        env: vec!["A=1".into()],
        entrypoint: vec!["sh".into(), "-c".into()],
        cmd: vec!["id".into()],
        working_dir: Some("/w".into()),
        labels: [("k".into(), "v".into())].into(),
    };
    let fixture = TestStore::new();
    assert_eq!(fixture.load(&test_image).unwrap().config, expected);
    assert_eq!(fixture.get(&test_image.digest().to_string()).unwrap().config, expected);
}

#[test]
fn an_index_yields_this_platform_and_fetches_nothing_else() {
    let [attestation, other, newer, ours] =
        ["in-toto", "other", "newer", "ours"].map(|name| TestImage::words(&[name]));
    let index = TestImage::index(&[
        ("unknown/unknown", &attestation),
        (&format!("linux/{FOREIGN_ARCH}"), &other),
        (&format!("windows/{NATIVE_ARCH}"), &other),
        (&format!("linux/{NATIVE_ARCH}/v9"), &newer),
        (&format!("linux/{NATIVE_ARCH}"), &ours),
    ]);
    let fixture = TestStore::new();
    let mock = MockServer::serving(&index);
    let image = fixture.get(&mock.image()).unwrap();
    assert_eq!((listing(&image), image.digest), ("ours".into(), index.digest()));
    assert_eq!(mock.requests("").len(), 4, "the index, a manifest, a configuration and a layer");
}

#[test]
fn an_image_for_another_platform_says_which() {
    let foreign = TestImage::words(&["f"]).configure(|c| c["architecture"] = FOREIGN_ARCH.into());
    let index = TestImage::index(&[(&format!("linux/{FOREIGN_ARCH}"), &foreign)]);
    for test_image in [foreign, index] {
        assert_refused(
            TestStore::new().load(&test_image),
            code::PLATFORM_UNAVAILABLE,
            FOREIGN_ARCH,
        );
    }
}

#[test]
fn every_altered_blob_is_refused() {
    let image = TestImage::words(&["a=1", "b=2"]);
    let index = TestImage::index(&[(&format!("linux/{NATIVE_ARCH}"), &image)]);
    let [config, layer] = ["/config", "/layers/1"].map(|pointer| image.digest_at(pointer));
    // Byte 4 of a gzip stream is a time, so that only the blob's own digest can notice.
    let damages: [fn(&mut Vec<u8>); 4] =
        [|blob| blob[4] ^= 1, |blob| blob[20] ^= 1, |blob| blob.push(b' '), |b| b.truncate(30)];
    let fixture = TestStore::new();
    for victim in [index.digest(), image.digest(), config, layer] {
        for damage in damages {
            let mock = MockServer::registry(&index, move |request, mut reply| {
                if request.target_contains(victim) {
                    damage(&mut reply.body);
                }
                reply
            });
            let reference = format!("{}@{}", mock.image(), index.digest());
            assert_refused(fixture.get(&reference), code::DIGEST_MISMATCH, "");
            fixture.assert_empty();
        }
    }
}

#[test]
fn wrong_claims_about_sound_blobs_are_refused() {
    let fixture = TestStore::new();
    let test_image = TestImage::words(&["f"]);
    let with_ids = |ids| test_image.clone().configure(|config| config["rootfs"]["diff_ids"] = ids);
    assert_refused(
        fixture.load(&with_ids(json!([Digest::of("")]))),
        code::DIGEST_MISMATCH,
        "content",
    );
    assert_refused(fixture.load(&with_ids(json!([]))), code::IMAGE_INVALID, "0 diff_ids");

    let mut wrong = test_image.clone();
    wrong.top["layers"][0]["size"] = 5000.into();
    assert_refused(fixture.load(&wrong), code::DIGEST_MISMATCH, "5000 bytes");
    wrong.top["layers"][0]["digest"] = "sha256:../../index.json".into();
    assert_refused(fixture.load(&wrong), code::IMAGE_INVALID, "not a SHA-256 digest");

    let mock = MockServer::registry(&test_image, |_, reply| {
        reply.header("Docker-Content-Digest", &Digest::of("").to_string())
    });
    assert_refused(fixture.get(&mock.image()), code::DIGEST_MISMATCH, "manifest");
    fixture.assert_empty();
}

#[test]
fn a_diff_id_cannot_name_another_images_upper_layer() {
    let fixture = TestStore::new();
    let image = fixture.load(&TestImage::words(&["a", "b"])).unwrap();
    let folder = image.layers[1].parent().unwrap().file_name().unwrap().to_str().unwrap();
    let ids = json!([format!("sha256:{folder}")]);
    let forged = TestImage::words(&["c"]).configure(|config| config["rootfs"]["diff_ids"] = ids);
    assert_refused(fixture.load(&forged), code::DIGEST_MISMATCH, "content");
}

#[test]
fn what_is_not_a_runnable_image_is_explained() {
    let fixture = TestStore::new();
    let chart = TestImage::of(&[Layer::default()]).configure(|c| *c = json!({"name": "chart"}));
    assert_refused(fixture.load(&chart), code::IMAGE_INVALID, "not a container image");
    let mut encrypted = TestImage::words(&["f"]);
    encrypted.top["layers"][0]["mediaType"] = "application/x.tar+gzip+encrypted".into();
    assert_refused(fixture.load(&encrypted), code::UNSUPPORTED, "encrypted");
    let mut both = TestImage::words(&["f"]);
    both.top["manifests"] = json!([]);
    assert_refused(fixture.load(&both), code::IMAGE_INVALID, "either");
    for (body, code, words) in [
        (r#"{"schemaVersion":1}"#, code::UNSUPPORTED, "schema version"),
        ("<html>", code::IMAGE_INVALID, "cannot be read"),
    ] {
        assert_refused(
            fixture.get(&MockServer::new(move |_| Reply::ok(body)).image()),
            code,
            words,
        );
    }
    assert_refused(fixture.get("host"), code::UNSUPPORTED, "built in");
}

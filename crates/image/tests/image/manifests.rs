//! Configurations, indexes and digests.

use pinfold_image::ImageConfig;
use pinfold_model::{Digest, code};
use serde_json::json;

use crate::kit::overlay::listing;
use crate::kit::recipe::{ELSEWHERE, HERE};
use crate::kit::{Bench, Layer, Mock, Recipe, Reply, refused};

#[test]
fn null_absent_and_empty_fields_mean_nothing_is_set() {
    let bench = Bench::new();
    let absent = Recipe::words(&["f"]);
    assert_eq!(bench.load(&absent).unwrap().config, ImageConfig::default());
    for run in [
        json!(null),
        json!({"Env": null, "Cmd": null, "Entrypoint": null, "Labels": null, "Volumes": null}),
        json!({"User": "", "WorkingDir": "", "Entrypoint": [""]}),
    ] {
        let recipe = absent.clone().configure(|config| config["config"] = run);
        assert_eq!(bench.load(&recipe).unwrap().config, ImageConfig::default());
    }
}

#[test]
fn the_configuration_is_the_same_from_the_cache() {
    let recipe = Recipe::words(&[]).configure(|config| {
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
    let bench = Bench::new();
    assert_eq!(bench.load(&recipe).unwrap().config, expected);
    assert_eq!(bench.get(&recipe.digest().to_string()).unwrap().config, expected);
}

#[test]
fn an_index_yields_this_platform_and_fetches_nothing_else() {
    let [attestation, other, newer, ours] =
        ["in-toto", "other", "newer", "ours"].map(|name| Recipe::words(&[name]));
    let index = Recipe::index(&[
        ("unknown/unknown", &attestation),
        (&format!("linux/{ELSEWHERE}"), &other),
        (&format!("windows/{HERE}"), &other),
        (&format!("linux/{HERE}/v9"), &newer),
        (&format!("linux/{HERE}"), &ours),
    ]);
    let (bench, mock) = (Bench::new(), Mock::serving(&index));
    let image = bench.get(&mock.image()).unwrap();
    assert_eq!((listing(&image), image.digest), ("ours".into(), index.digest()));
    assert_eq!(mock.requests("").len(), 4, "the index, a manifest, a configuration and a layer");
}

#[test]
fn an_image_for_another_platform_says_which() {
    let foreign = Recipe::words(&["f"]).configure(|c| c["architecture"] = ELSEWHERE.into());
    let index = Recipe::index(&[(&format!("linux/{ELSEWHERE}"), &foreign)]);
    for recipe in [foreign, index] {
        refused(Bench::new().load(&recipe), code::PLATFORM_UNAVAILABLE, ELSEWHERE);
    }
}

#[test]
fn every_altered_blob_is_refused() {
    let image = Recipe::words(&["a=1", "b=2"]);
    let index = Recipe::index(&[(&format!("linux/{HERE}"), &image)]);
    let [config, layer] = ["/config", "/layers/1"].map(|pointer| image.digest_at(pointer));
    // Byte 4 of a gzip stream is a time, so that only the blob's own digest can notice.
    let damages: [fn(&mut Vec<u8>); 4] =
        [|blob| blob[4] ^= 1, |blob| blob[20] ^= 1, |blob| blob.push(b' '), |b| b.truncate(30)];
    let bench = Bench::new();
    for victim in [index.digest(), image.digest(), config, layer] {
        for damage in damages {
            let mock = Mock::registry(&index, move |request, mut reply| {
                if request.names(victim) {
                    damage(&mut reply.body);
                }
                reply
            });
            let reference = format!("{}@{}", mock.image(), index.digest());
            refused(bench.get(&reference), code::DIGEST_MISMATCH, "");
            bench.assert_empty();
        }
    }
}

#[test]
fn wrong_claims_about_sound_blobs_are_refused() {
    let bench = Bench::new();
    let recipe = Recipe::words(&["f"]);
    let with_ids = |ids| recipe.clone().configure(|config| config["rootfs"]["diff_ids"] = ids);
    refused(bench.load(&with_ids(json!([Digest::of("")]))), code::DIGEST_MISMATCH, "content");
    refused(bench.load(&with_ids(json!([]))), code::IMAGE_INVALID, "0 diff_ids");

    let mut wrong = recipe.clone();
    wrong.top["layers"][0]["size"] = 5000.into();
    refused(bench.load(&wrong), code::DIGEST_MISMATCH, "5000 bytes");
    wrong.top["layers"][0]["digest"] = "sha256:../../index.json".into();
    refused(bench.load(&wrong), code::IMAGE_INVALID, "not a SHA-256 digest");

    let mock = Mock::registry(&recipe, |_, reply| {
        reply.header("Docker-Content-Digest", &Digest::of("").to_string())
    });
    refused(bench.get(&mock.image()), code::DIGEST_MISMATCH, "manifest");
    bench.assert_empty();
}

#[test]
fn a_diff_id_cannot_name_another_images_upper_layer() {
    let bench = Bench::new();
    let image = bench.load(&Recipe::words(&["a", "b"])).unwrap();
    let folder = image.layers[1].parent().unwrap().file_name().unwrap().to_str().unwrap();
    let ids = json!([format!("sha256:{folder}")]);
    let forged = Recipe::words(&["c"]).configure(|config| config["rootfs"]["diff_ids"] = ids);
    refused(bench.load(&forged), code::DIGEST_MISMATCH, "content");
}

#[test]
fn what_is_not_a_runnable_image_is_explained() {
    let bench = Bench::new();
    let chart = Recipe::of(&[Layer::default()]).configure(|c| *c = json!({"name": "chart"}));
    refused(bench.load(&chart), code::IMAGE_INVALID, "not a container image");
    let mut encrypted = Recipe::words(&["f"]);
    encrypted.top["layers"][0]["mediaType"] = "application/x.tar+gzip+encrypted".into();
    refused(bench.load(&encrypted), code::UNSUPPORTED, "encrypted");
    let mut both = Recipe::words(&["f"]);
    both.top["manifests"] = json!([]);
    refused(bench.load(&both), code::IMAGE_INVALID, "either");
    for (body, code, words) in [
        (r#"{"schemaVersion":1}"#, code::UNSUPPORTED, "schema version"),
        ("<html>", code::IMAGE_INVALID, "cannot be read"),
    ] {
        refused(bench.get(&Mock::new(move |_| Reply::ok(body)).image()), code, words);
    }
    refused(bench.get("host"), code::UNSUPPORTED, "built in");
}

//! Archives of cached images, read back by Pinfold and by other tools.

use std::fs;

use pinfold_image::{CommitRequest, Ownership};
use pinfold_model::code;
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::kit::overlay::view;
use crate::kit::session::{OverlaySession, snapshot_of, tree, tree_of};
use crate::kit::{ID_BASE, TestImage, TestStore, assert_refused, shell};

#[test]
fn skopeo_umoci_and_pinfold_accept_an_archive() {
    let fixture = TestStore::new();
    let run = json!({
        "User": "1:2", "Env": ["A=1"], "Entrypoint": ["e"], "Cmd": ["c"], "WorkingDir": "/w",
        "Labels": {"k": "v"},
    });
    let test_image = TestImage::words(&["gone=1 old/ old/a kept=1", "", "", "l->kept"])
        .configure(|config| config["config"] = run.clone());
    let base = fixture.load(&test_image).unwrap();
    let long = "n".repeat(200);
    let line = format!(
        "rm -r gone old; mkdir old; echo 1 >old/{long}; ln old/{long} h; mkfifo p
        echo 2 >\"$(printf '\\377')\"; echo 3 >holes; truncate -s 9M holes; echo 4 >vast; truncate -s 260M vast"
    );
    let session = OverlaySession::run(&base.layers, &line);
    let name = "example.test/app:v1".parse().unwrap();
    fixture
        .commit(&session.upper(), CommitRequest { name: Some(&name), ..snapshot_of(Some(&base)) })
        .unwrap();
    let saved = fixture.save("example.test/app:v1");

    let tools = "skopeo copy -q oci-archive:saved.tar oci:copied:v1
        skopeo copy -q docker-archive:saved.tar:example.test/app:v1 oci:from-docker:v1
        mkdir layout; tar -xf saved.tar -C layout; umoci unpack --image layout:v1 bundle >&2
        skopeo inspect --config oci-archive:saved.tar";
    let config: Value = serde_json::from_slice(&shell(fixture.dir.path(), tools)).unwrap();
    assert_eq!(config["config"], run);
    let unshifted = session.tree.replace(&format!("{ID_BASE}:{ID_BASE}"), "0:0");
    assert_eq!(tree_of(&fixture.path("bundle/rootfs")), unshifted);

    for form in ["oci-archive", "docker-archive"] {
        let other = TestStore::new();
        let image = other.refresh(&format!("{form}:{saved}")).unwrap();
        assert_eq!((tree(&image), &image.config), (session.tree.clone(), &base.config));
        assert!(other.store.info(image.digest).unwrap().names.contains(&name.to_string()));
    }
}

#[test]
fn without_real_owners_a_commit_records_the_one_it_was_given() {
    let fixture = TestStore::with(|settings| settings.ownership = Ownership::Caller);
    let base = fixture.load(&TestImage::words(&["old"])).unwrap();
    let commit = CommitRequest { owner: (7, 8), ..snapshot_of(Some(&base)) };
    let image = fixture.commit(&fixture.folder("touch new"), commit).unwrap();
    let other = TestStore::new();
    let saved = fixture.save(&image.digest.to_string());
    let seen = view(&other.get(&format!("oci-archive:{saved}")).unwrap().layers);
    assert_eq!(
        [seen["old"].owner, seen["new"].owner],
        [(ID_BASE, ID_BASE), (ID_BASE + 7, ID_BASE + 8)]
    );
}

#[test]
fn hidden_layers_are_left_out_and_an_image_may_have_none() {
    for (layers, expected) in [(&["old", ".wh..wh..opq new"][..], 1), (&[], 0)] {
        let fixture = TestStore::new();
        let saved =
            fixture.save(&fixture.load(&TestImage::words(layers)).unwrap().digest.to_string());
        let other = TestStore::new();
        let image = other.get(&format!("oci-archive:{saved}")).unwrap();
        assert!(image.layers.len() == expected && !tree(&image).contains("old"));
    }
}

#[test]
fn a_missing_image_writes_nothing_and_a_full_disk_is_an_error() {
    let fixture = TestStore::new();
    let mut output = Vec::new();
    assert_refused(fixture.store.save("none", None, &mut output), code::IMAGE_NOT_FOUND, "none");
    assert!(output.is_empty());
    let digest = fixture.load(&TestImage::words(&["f"])).unwrap().digest.to_string();
    let mut full = fs::File::options().write(true).open("/dev/full").unwrap();
    assert_refused(fixture.store.save(&digest, None, &mut full), code::IO, "No space left");
}

fn command() -> impl Strategy<Value = String> {
    const PATH: &str = "[abc](/[ab]){0,2}";
    (0..9usize, PATH, PATH).prop_map(|(kind, a, b)| {
        let commands = [
            format!("echo {b} >>{a}"),
            format!("mkdir -p {a}"),
            format!("rm -r {a}"),
            format!("rm -r {a}; mkdir {a}"),
            format!("rm -r {a}; echo {b} >{a}"),
            format!("ln -s {b} {a}"),
            format!("ln {a} {b}"),
            format!("mv {a} {b}"),
            format!("chmod 750 {a}"),
        ];
        format!("({}) 2>/dev/null || true\n", commands[kind])
    })
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(20))]

    #[test]
    fn commit_then_save_then_load_keeps_the_merged_tree(
        rounds in prop::collection::vec(prop::collection::vec(command(), 0..12), 1..4),
    ) {
        let fixture = TestStore::new();
        let test_image = TestImage::words(&["a/ a/a=1 a/b/ a/b/a=2 b/ b/a/ b/b=3 c=4"]);
        let mut image = fixture.load(&test_image).unwrap();
        let mut expected = String::new();
        for commands in rounds {
            let session = OverlaySession::run(&image.layers, &commands.concat());
            image = fixture.commit(&session.upper(), snapshot_of(Some(&image))).unwrap();
            expected = session.tree;
            prop_assert_eq!(&tree(&image), &expected);
        }
        let saved = fixture.save(&image.digest.to_string());
        let other = TestStore::new();
        prop_assert_eq!(tree(&other.get(&format!("oci-archive:{saved}")).unwrap()), expected);
    }
}

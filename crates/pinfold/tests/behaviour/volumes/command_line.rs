//! The subcommands of `pinfold volume`.

use std::fs;

use crate::rig::volume::files_below;
use crate::rig::{Ran, Rig, binary, with_input};

#[test]
fn a_folder_is_put_listed_got_and_removed() {
    let rig = Rig::new().with_volume(0);
    rig.write("tree/deep/file", "text");
    std::os::unix::fs::symlink("deep/file", rig.path("tree/link")).unwrap();
    assert_eq!(rig.volume("put v tree").ok(), "commit 1\n");
    assert!(rig.volume("ls v tree").ok().contains("link -> deep/file"));
    rig.shell(&format!(
        "{} volume get v tree back && diff -r --no-dereference tree back",
        binary().display()
    ))
    .ok();
    assert_eq!(rig.get("tree/link"), "text");
    rig.volume("rm v tree").error("file-conflict");
    rig.volume("put v - tree/link/below").error("file-conflict");
    rig.volume("get v tree/../x").error("invalid-path");
    rig.volume("rm v missing").error("file-not-found");
    rig.volume("rm v tree -r").ok();
    assert_eq!((rig.volume("ls v --json").ok().as_str(), rig.commits().len()), ("[]\n", 3));
}

#[test]
fn a_put_reaches_each_of_a_files_hard_links_or_is_refused() {
    let rig = Rig::new().with_volume(0);
    rig.in_volume("", "mkdir a b other; echo the old text >a/file; ln a/file b/hard").ok();
    rig.put("a/file", "new");
    assert_eq!(rig.in_volume("", "cat b/hard; stat -c %h b/hard").ok(), "new2\n");

    let mut job = rig.start("--volume v:rw:other", "ready; cat");
    assert!(rig.volume("put v - a/file").error("volume-busy").contains("hard links"));
    rig.volume("rm v a/file").ok();
    job.outcome().ok();
    assert_eq!(rig.get("b/hard"), "new");
}

#[test]
fn an_earlier_commit_can_be_read_and_restored() {
    let rig = Rig::new().with_volume(0);
    rig.put("file", "first");
    rig.in_volume("", "echo second >file; touch extra").ok();
    assert_eq!(rig.volume("get v file --commit 1").ok(), "first");
    rig.volume(&format!("restore v {}", &rig.commits()[1].root[..12])).ok();
    let log = rig.commits();
    assert_eq!((&log[0].root, log[0].author.as_str(), log.len()), (&log[2].root, "restore", 4));
    assert_eq!(rig.in_volume("", "ls; cat file").ok(), "file\nfirst");
    rig.volume("restore v 2").ok();
    assert_eq!(rig.get("file"), "second\n");
    rig.volume("restore v 99").error("commit-not-found");
}

#[test]
fn a_key_opens_the_volume_where_its_stores_have_gone() {
    let (rig, other) = (Rig::new().with_volume(3), Rig::new());
    rig.put("file", "carried");
    let key = rig.volume("export v").ok();
    rig.volume("rm v --forget").ok();
    (0..3).for_each(|n| {
        fs::rename(rig.path(&format!("s{n}")), other.path(&format!("t{n}"))).unwrap()
    });
    let import = |flags: &str, key: &str| {
        with_input(&mut other.volume(&format!("import {flags}")), key.as_bytes())
    };
    let stores = "--store t0 --store t1 --store t2";
    import("", &key).error("store-unavailable");
    import("--store t0", &key).error("invalid-volume");
    import("--store t1 --store t2 --store t0", &key).error("store-unavailable");
    let secret = serde_json::from_str::<serde_json::Value>(&key).unwrap()["key"]
        .as_str()
        .unwrap()
        .to_owned();
    import(stores, &key.replace(&secret, &"0".repeat(64))).error("volume-damaged");
    assert!(
        !import(stores, &key.replace("\"id\"", "\"di\"")).error("invalid-volume").contains(&secret)
    );
    import(stores, &key).ok();
    assert_eq!(other.get("file"), "carried");
    import(&format!("--name again {stores}"), &key).error("volume-exists");

    other.volume("rm v").ok();
    assert!((0..3).all(|n| files_below(&other.path(&format!("t{n}"))).is_empty()));
    other.in_volume("", "true").error("volume-not-found");
}

#[test]
fn what_cannot_be_a_volume_is_refused_and_leaves_nothing() {
    let rig = Rig::new().with_volume(0);
    rig.write("file", "");
    std::os::unix::fs::symlink(".", rig.path("same")).unwrap();
    for (words, code) in [
        ("create v", "volume-exists"),
        ("create ../w", "invalid-volume"),
        ("create w --store a --store ./a", "invalid-volume"),
        ("create w --store . --store same", "invalid-volume"),
        ("create w --store a --store b --store file", "store-unavailable"),
        ("create w --store s3://bucket?secret=none", "secret-not-found"),
        ("create w --store s3://bucket", "invalid-volume"),
    ] {
        rig.volume(words).env_remove("AWS_ACCESS_KEY_ID").error(code);
    }
    assert_eq!(rig.volume("ls").ok().lines().count(), 2);
    for (flags, code) in [
        (" --volume v:ro", "invalid-volume"),
        (":/data", "invalid-volume"),
        (":rw::1T", "limit-out-of-range"),
        (" --bind .:/mnt", "invalid-job"),
    ] {
        rig.in_volume(flags, "true").error(code);
    }
}

//! A long history costs a writer nothing, and is collected without being asked for.

use std::fs;

use pinfold::Collected;

use crate::rig::volume::size_of_all;
use crate::rig::{Ran, Rig, binary};

#[test]
fn a_put_does_not_list_the_commits() {
    let rig = Rig::new().with_volume(3);
    for path in ["a", "b"] {
        rig.put(path, "");
    }
    let mut strace = rig.host("strace");
    strace.args(["-f", "-y", "-e", "trace=getdents64", "-o", "calls"]).arg(binary());
    strace.args(["volume", "put", "v", "-", "c"]).ok();
    let calls = rig.read("calls");
    assert!(calls.contains("/leases>") && !calls.contains("/commits>"), "{calls}");
}

#[test]
fn a_commit_from_elsewhere_is_found_at_once() {
    let first = Rig::new().with_volume(1);
    let second = first.second_machine();
    for round in 0..4 {
        let (writer, reader) = if round % 2 == 0 { (&first, &second) } else { (&second, &first) };
        writer.put(&format!("file-{round}"), "new");
        assert_eq!(reader.get(&format!("file-{round}")), "new");
    }
    assert_eq!(first.in_volume("", "ls | wc -l").ok(), "4\n");
}

#[test]
fn history_is_collected_after_puts_and_jobs() {
    let rig = Rig::new().with_volume(1);
    rig.write("home/config.toml", "[volumes]\nkeep_history = '0s'");
    for byte in 1..4 {
        rig.put("f", vec![byte; 400_000]);
    }
    assert_eq!(rig.commits().len(), 1);
    rig.in_volume("", "echo small >f").ok();
    assert!(rig.commits().len() == 1 && size_of_all(&rig.path("s0")) < 10_000);
}

#[test]
fn automatic_collection_keeps_a_week_of_history() {
    let rig = Rig::new().with_volume(1);
    rig.put("f", "first");
    let path = rig.path("home/volumes/_operator/v/progress");
    let progress =
        || serde_json::from_slice::<serde_json::Value>(&fs::read(&path).unwrap()).unwrap();
    let mut overdue = progress();
    overdue["collected_unix"] = 1.into();
    fs::write(&path, overdue.to_string()).unwrap();
    rig.put("f", "second");
    assert!(progress()["collected_unix"].as_u64() > Some(1));
    assert_eq!(rig.volume("get v f --commit 1").ok(), "first");
}

#[test]
fn gc_names_what_holds_it_back() {
    let rig = Rig::new().with_volume(1);
    rig.put("f", "first");
    let mut reader = rig.start("--volume v:ro", "ready; cat");
    for text in ["second", "third"] {
        rig.put("f", text);
    }
    assert!(
        rig.volume("gc v").ok().contains("held back: 3 commits were replaced within the 7 days")
    );
    let held: Collected = serde_json::from_str(&rig.volume("gc v --keep 0 --json").ok()).unwrap();
    assert_eq!(held.held_back, [format!("{} holds 2 older commits", reader.id)]);
    reader.outcome().ok();
    assert!(!rig.volume("gc v --keep 0").ok().contains("held back"));
}

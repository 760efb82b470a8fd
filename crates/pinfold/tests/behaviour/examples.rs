//! `examples/`, each run as its README says.

use std::{env, fs};

use pinfold::Outcome;
use pinfold_model::Digest;

use crate::rig::{Ran, Rig, binary};
use crate::server::harness::REPOSITORY;

/// Runs the `sh` block under a heading, in a copy of the folder, and gives both its streams.
fn run_example(rig: &Rig, heading: &str) -> (String, String) {
    rig.host("cp").args(["-r", &format!("{REPOSITORY}/examples"), "."]).ok();
    let readme = rig.read("examples/README.md");
    let section = readme.split("\n## ").find(|section| section.starts_with(heading)).unwrap();
    let block = section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let path = format!("{}:{}", binary().parent().unwrap().display(), env::var("PATH").unwrap());
    let mut shell = rig.host("sh");
    shell.args(["-ec", block]).current_dir(rig.path("examples")).env("PATH", path);
    let output = shell.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    (output.ok(), stderr)
}

#[test]
fn the_agent_mends_its_script_and_answers() {
    let (answer, calls) = run_example(&Rig::new(), "An agent's tool loop");
    assert_eq!(answer, "It printed 5050.\n");
    assert!(calls.contains("4950") && calls.contains("add.py:1:print("), "{calls}");
}

#[test]
fn the_data_job_keeps_its_totals_in_a_volume() {
    let (printed, _) = run_example(&Rig::new(), "A data job");
    assert!(printed.contains("files: 1, cents: 2350\n"), "{printed}");
    assert!(printed.ends_with("region,cents\nnorth,1550\nsouth,1250\nwest,2000\n"), "{printed}");
}

#[test]
fn the_build_gives_artifacts_whose_hashes_are_in_its_outcome() {
    let rig = Rig::new();
    let (printed, _) = run_example(&rig, "A build");
    assert!(printed.ends_with("\n3\n"), "{printed}");
    assert_eq!(rig.read("examples/out/test.log").matches("ok: ").count(), 2);
    let outcome: Outcome = serde_json::from_str(&rig.read("examples/outcome.json")).unwrap();
    let paths: Vec<_> = outcome.artifacts.iter().map(|artifact| &artifact.path).collect();
    assert_eq!(paths, ["dist/words", "test.log"]);
    for artifact in &outcome.artifacts {
        let bytes = fs::read(rig.path("examples/out").join(&artifact.path)).unwrap();
        assert_eq!(Digest::of(bytes).hex(), artifact.sha256);
    }
}

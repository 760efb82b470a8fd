//! Artifacts and patches within an agent's `output_size`.

use pinfold::{Outcome, Status};
use serde_json::{Value, json};

use super::client::{Client, sh, with};
use super::site::Site;
use crate::rig::{Ran, eventually};

const MIB: usize = 1 << 20;

fn making(mib: usize) -> Value {
    with(sh(&format!("head -c {mib}M /dev/zero >made")), json!({"artifacts": ["made"]}))
}

/// Gives the artifact's size.
#[track_caller]
fn fetch(client: &Client, job: &Outcome) -> usize {
    client.get(&format!("/v1/jobs/{}/artifacts?path=made", job.id)).text(200).len()
}

fn stored(client: &Client, job: &Outcome) -> Outcome {
    client.get(&format!("/v1/jobs/{}", job.id)).outcome()
}

/// With a repository, which `ada` may clone.
fn site_with_repository(output_size: &str) -> Site {
    let site = Site::new("");
    let settings = "agents.ada.powers = ['host_image', 'local_repos']";
    site.write("home/config.toml", format!("{settings}\nserver.output_size = '{output_size}'"));
    let commit = "git -c user.name=a -c user.email=a@example.com commit -qm a";
    site.shell(&format!("git init -q repo && cd repo && echo a >f && git add . && {commit}")).ok();
    site
}

fn patching(site: &Site, line: &str) -> Value {
    with(sh(line), json!({"repo": {"url": site.path("repo"), "patch": true}}))
}

#[test]
fn an_artifact_that_cannot_be_kept_fails_its_job_and_evicts_nothing() {
    let site = Site::new("output_size = '5M'");
    let server = site.serve();
    let ada = server.client("ada");
    let earlier = ada.run(sh("echo earlier"));
    let large = ada.run(making(8));
    assert_eq!((large.status, &*large.artifacts), (Status::Failed, &[][..]));
    assert!(large.error("artifacts-failed").contains("`output_size`"));
    assert_eq!(fetch(&ada, &ada.run(making(4))), 4 * MIB);
    assert_eq!(stored(&ada, &earlier), earlier);
}

#[test]
fn an_artifact_is_evicted_only_after_it_has_been_fetched() {
    let site = Site::new("output_size = '5M'");
    let key = site.key("ada");
    let first = site.serve().client_with(&key).run(making(3));
    // The next server keeps the promise too.
    let server = site.serve();
    let ada = server.client_with(&key);
    ada.run(making(3)).error("artifacts-failed");
    assert_eq!(server.client("bob").run(making(3)).status, Status::Completed);
    assert_eq!(fetch(&ada, &first), 3 * MIB);
    assert_eq!(fetch(&ada, &ada.run(making(3))), 3 * MIB);
    eventually("the first goes", || {
        !site.path(&format!("home/server/output/{}", first.id)).exists()
    });
}

#[test]
fn streams_that_cannot_be_kept_evict_nothing_and_spare_their_jobs_artifact() {
    let site = Site::new("output_size = '2M'");
    let server = site.serve();
    let ada = server.client("ada");
    let earlier = ada.run(sh("echo earlier"));
    let loud = ada.run(with(sh("seq 300000; echo a >made"), json!({"artifacts": ["made"]})));
    assert!(loud.stdout.ends_with("\n300000\n"));
    eventually("its streams go", || stored(&ada, &loud).truncated.stdout);
    assert_eq!((fetch(&ada, &loud), stored(&ada, &earlier)), (2, earlier));
}

#[test]
fn a_patch_that_cannot_be_kept_fails_its_job() {
    let site = site_with_repository("256K");
    let server = site.serve();
    let ada = server.client("ada");
    let ran = ada.run(patching(&site, "seq 100000 >f"));
    assert_eq!((ran.status, &ran.repo.as_ref().unwrap().patch), (Status::Failed, &None));
    assert!(ran.error("patch-failed").contains("`output_size`"));
}

#[test]
fn a_patch_outlasts_streams_that_cannot_be_kept() {
    let site = site_with_repository("256K");
    let server = site.serve();
    let ada = server.client("ada");
    let job = ada.submit(patching(&site, "seq 100000; echo changed >f"));
    // Watched on the disk, since an outcome that has been fetched may go whole.
    let folder = site.path(&job.replace("/v1/jobs", "home/server/output"));
    eventually("the job ends, and its streams go", || {
        ada.get("/v1/jobs").json(200)[0]["status"] == "completed"
            && !folder.join("outcome.json").exists()
    });
    let left = ada.get(&job).outcome();
    assert!(left.truncated.stdout && left.repo.unwrap().patch.unwrap().contains("+changed"));
}

#[test]
fn a_patch_that_only_an_operator_has_seen_is_still_held_for_its_agent() {
    let site = site_with_repository("1M");
    let server = site.serve();
    let operator = server.client_with(site.pinfold("key create boss --operator").ok().trim_end());
    let ada = server.client("ada");
    let job = ada.submit(patching(&site, "seq 1000 >f"));
    operator.get(&format!("{job}?wait=true")).outcome();
    operator.get(&job).outcome();
    ada.run(making(1)).error("artifacts-failed");
    assert!(ada.get(&job).outcome().repo.unwrap().patch.unwrap().contains("+1000"));
}

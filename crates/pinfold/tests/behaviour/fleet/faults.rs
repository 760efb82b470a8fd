//! Runners and servers that die, or cannot be reached.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;

use pinfold::{Outcome, Status};
use rustix::process::Signal;
use serde_json::json;

use super::cluster::{Cluster, RUNNERS};
use super::{Process, fates};
use crate::rig::{Ran, Rig, eventually};

impl Cluster {
    /// Returns once the script has printed `up`.
    fn start_job(&self, flags: &str, script: &str) -> Process {
        let _ = fs::remove_file(self.path("result.json"));
        let mut run = self.pinfold(&format!(
            "run --provider fleet --result result.json --image {} {flags} -- sh -c",
            self.image
        ));
        let process = self.spawn(run.arg(script), "run.log", Signal::KILL);
        eventually("the job is running", || self.has("run.log", "up\n"));
        process
    }

    fn await_outcome(&self, mut process: Process) -> Outcome {
        process.0.wait().unwrap();
        serde_json::from_str(&self.read("result.json")).unwrap()
    }
}

fn with_store(rig: &Rig) -> String {
    format!("[fleet]\nstores = [{:?}]", rig.path("store"))
}

#[test]
fn a_dead_or_cut_off_runners_task_goes_to_another_and_its_late_work_counts_for_nothing() {
    let mut cluster = Cluster::start("", with_store);
    let job = cluster.start_job("", "echo up; sleep 2; echo $COWBOY_RUNNER_ADDRESS");
    let first = cluster.busy_runner();
    cluster.runners[first] = None;
    let moved = cluster.await_outcome(job);
    assert_eq!(
        (moved.status, fates(&moved)),
        (Status::Completed, vec!["lost", "done"]),
        "{moved:?}"
    );
    let second = moved.provenance.ran_by.clone().unwrap();
    assert_eq!(moved.stdout, format!("up\n{second}\n"), "the outcome has one run's output");
    assert!(cluster.has("run.log", "starts again") && second != cluster.addresses[first]);
    assert_eq!(cluster.read("run.log").matches("up\n").count(), 1, "the stream repeats no output");
    cluster.start_runner(first);
    cluster.await_runners();

    cluster
        .pinfold(&format!("volume create notes --store {}", cluster.path("store").display()))
        .ok();
    let job = cluster.start_job(
        "--volume notes",
        "echo up; sleep 2; echo $COWBOY_RUNNER_ADDRESS >>/mnt/volumes/notes/who",
    );
    let late = cluster.busy_runner();
    cluster.cuts[late].store(true, Relaxed);
    let written = cluster.await_outcome(job);
    assert_eq!(
        (written.status, fates(&written)),
        (Status::Completed, vec!["lost", "done"]),
        "{written:?}"
    );
    cluster.cuts[late].store(false, Relaxed);
    eventually("the late runner learns of it", || {
        cluster.has(&format!("{}.log", RUNNERS[late]), "dropped")
    });
    assert_eq!(
        cluster.pinfold("volume get notes who").ok().trim(),
        written.provenance.ran_by.as_ref().unwrap()
    );
    assert_eq!(
        cluster.pinfold("volume log notes").ok().lines().count(),
        3,
        "a heading, `create` and one commit"
    );

    cluster.await_runners();
    cluster.settled(&written.id);
    let status = cluster.fleet("status --json");
    let audit = cluster.fleet("audit --json");
    assert_eq!(
        status["roots"].as_object().unwrap().values().next().unwrap()["root"],
        written.volumes[0].root
    );
    let done = status["runners"]
        .as_array()
        .unwrap()
        .iter()
        .map(|runner| runner["tasks_completed"].as_u64().unwrap());
    assert_eq!(
        (done.sum::<u64>(), &audit["tasks_settled"], &audit["selections"]),
        (2, &json!(2), &json!(4))
    );
    assert!(audit["rejected"]["capability-invalid"].as_u64() >= Some(1), "{audit}");
}

#[test]
fn each_task_settles_once_through_the_loss_of_the_leader_and_a_restart_of_everything() {
    let mut cluster = Cluster::start("--set snapshot_entries=40", with_store);
    let job = cluster.start_job("", "echo up; sleep 1; seq 50000");
    let leader = cluster.leader();
    cluster.servers[leader] = None;
    let failed_over = cluster.await_outcome(job);
    assert_eq!(
        (failed_over.status, failed_over.stdout.lines().count()),
        (Status::Completed, 50_001),
        "{:?}",
        failed_over.error
    );
    let with_two_servers = cluster.task(&format!("--image {}", cluster.image), "true");
    assert_eq!(with_two_servers.status, Status::Completed, "{with_two_servers:?}");
    cluster.start_server(leader);

    let job = cluster.start_job("", "echo up; sleep 2");
    (cluster.runners, cluster.servers) = Default::default();
    for index in 0..3 {
        cluster.start_server(index);
    }
    for index in 0..3 {
        cluster.start_runner(index);
    }
    let again = cluster.await_outcome(job);
    assert_eq!(
        (again.status, fates(&again).last()),
        (Status::Completed, Some(&"done")),
        "{again:?}"
    );
    cluster.await_runners();

    cluster.settled(&again.id);
    let mut audit = json!({});
    eventually("each runner has been heard from, and a snapshot is shared", || {
        audit = cluster.fleet("audit --json");
        cluster.addresses.iter().all(|address| audit["agreements"][address].is_u64())
            && audit["snapshot"].is_u64()
    });
    let counts =
        ["tasks_accepted", "tasks_settled", "tasks_unsettled"].map(|name| audit[name].clone());
    assert_eq!((json!(counts), &audit["faults"]), (json!([3, 3, 0]), &json!([])), "{audit}");

    cluster.on("new", &format!("fleet join --client {}", cluster.connection())).ok();
    let seen: serde_json::Value =
        serde_json::from_str(&cluster.on("new", "fleet status --json").ok()).unwrap();
    assert!(
        seen["replayed_from"].as_u64() >= audit["snapshot"].as_u64(),
        "a newcomer starts from a snapshot"
    );
    assert_eq!(seen["balances"], cluster.fleet("status --json")["balances"]);
}

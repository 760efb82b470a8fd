//! The server's folder on a disk with no room.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::process::{Child, Command, Stdio};

use pinfold::{Outcome, Status};
use serde_json::json;

use super::client::{Client, sh};
use super::harness::{Server, ServerRig, text};
use crate::rig::{Ran, binary, eventually};

/// A small filesystem at `home/server`, in a mount namespace that lasts until `cat` loses its input.
struct SmallDisk<'a> {
    rig: &'a ServerRig,
    holder: Child,
}

impl<'a> SmallDisk<'a> {
    fn new(rig: &'a ServerRig) -> Self {
        rig.key("ada");
        let script =
            "mkdir home/server; mount -t tmpfs -o size=16M,mode=700 x home/server; echo; cat";
        let mut holder = rig.host("unshare");
        holder.args(["--mount", "sh", "-ec", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut disk = Self { rig, holder: holder.spawn().unwrap() };
        disk.holder.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        disk
    }

    fn enter(&self, program: impl AsRef<OsStr>) -> Command {
        let mut enter = self.rig.host("nsenter");
        enter.args(["--mount", "--wd", "--target", &self.holder.id().to_string()]).arg(program);
        enter
    }

    fn serve(&self) -> Server<'a> {
        self.rig.serve_by(self.enter(binary()).args(["serve", "--listen", "127.0.0.1:0"]))
    }

    fn path(&self, name: &str) -> String {
        format!("/proc/{}/cwd/home/server/{name}", self.holder.id())
    }

    fn fill(&self) {
        let mut file = File::options().append(true).create(true).open(self.path("filler")).unwrap();
        let error = io::copy(&mut io::repeat(1), &mut file).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.path("filler")).unwrap();
    }

    /// Cancels a job once it has printed `bytes` and the disk is full.
    fn end_job(&self, client: &Client, bytes: usize) -> (String, Outcome) {
        let job = client.submit(sh(&format!("yes | head -c {bytes}; sleep 100")));
        client.events(&format!("{job}/output")).find(|event| event.id == Some(bytes as u64));
        self.fill();
        client.send("POST", &format!("{job}/cancel"), "").text(204);
        let outcome = client.get(&format!("{job}?wait=true")).outcome();
        assert_eq!(outcome.status, Status::Cancelled);
        (job, outcome)
    }
}

impl Drop for SmallDisk<'_> {
    fn drop(&mut self) {
        let _ = self.holder.wait();
    }
}

#[test]
fn an_outcome_is_served_from_memory_and_saved_at_the_stop() {
    let rig = ServerRig::new("");
    let disk = SmallDisk::new(&rig);
    let server = disk.serve();
    let ada = server.client("ada");
    let (job, outcome) = disk.end_job(&ada, 2);
    for list in ["/v1/jobs", "/v1/outcomes"] {
        assert_eq!(ada.get(list).json(200)[0]["status"], "cancelled");
    }
    assert_eq!(ada.get(&job.replace("jobs", "outcomes")).outcome(), outcome);
    server.client("bob").get(&job).error(404, "job-not-found");
    disk.fill();
    server.stop();
    assert_eq!(rig.logged("job ended").len(), 1);
    assert_eq!(disk.serve().client_with(&ada.key).get(&job).outcome().evidence, outcome.evidence);
}

#[test]
fn an_outcome_is_saved_once_there_is_room() {
    let rig = ServerRig::new("keep_output = '1s'");
    let disk = SmallDisk::new(&rig);
    let server = disk.serve();
    let ada = server.client("ada");
    let (job, outcome) = disk.end_job(&ada, 2);
    disk.free();
    let script = "import sqlite3
print(*sqlite3.connect('home/server/history.db').execute('select status from records').fetchone())";
    eventually("it is saved", || disk.enter("python3").args(["-c", script]).ok() == "cancelled\n");
    drop(server);
    assert_eq!(disk.serve().client_with(&ada.key).get(&job).outcome().evidence, outcome.evidence);
}

#[test]
fn a_jobs_log_makes_room_for_its_outcome() {
    let rig = ServerRig::new("");
    let disk = SmallDisk::new(&rig);
    let server = disk.serve();
    let ada = server.client("ada");
    let (job, outcome) = disk.end_job(&ada, 60_000);
    drop(server);
    assert_eq!(disk.serve().client_with(&ada.key).get(&job).outcome().evidence, outcome.evidence);
}

#[test]
fn sessions_are_stopped_deleted_and_listed() {
    let rig = ServerRig::new("");
    let disk = SmallDisk::new(&rig);
    let server = disk.serve();
    let ada = server.client("ada");
    let (job, stopped, deleted) = (ada.run(sh("true")), ada.session(), ada.session());
    disk.fill();
    ada.post(&format!("{stopped}/stop"), json!({})).outcome();
    ada.send("DELETE", &deleted, "").text(204);
    let outcome = ada.get(&deleted.replace("sessions", "outcomes")).outcome();
    let page =
        |query: &str| text(&ada.get(&format!("/v1/outcomes?limit=1{query}")).json(200)[0]["id"]);
    let second = page(&format!("&before={}", outcome.id));
    assert_eq!([page(""), page(&format!("&before={second}"))], [&*outcome.id, &job.id]);
    server.stop();
    let server = disk.serve();
    assert_eq!(server.client_with(&ada.key).get("/v1/outcomes").json(200)[0]["id"], outcome.id);
}

#[test]
fn the_server_starts_with_a_job_to_settle_and_expires_output_first() {
    let rig = ServerRig::new("");
    let disk = SmallDisk::new(&rig);
    let key = rig.key("ada");
    let crash = |server: Server| {
        let ada = server.client_with(&key);
        let job = ada.submit(sh("echo ready; sleep 100"));
        ada.ready(&job);
        drop(server);
        disk.fill();
        job
    };
    let server = disk.serve();
    server.client_with(&key).run(sh("seq 100000")).ok();
    let job = crash(server);
    let server = disk.serve();
    server.client_with(&key).get(&job).outcome().error("job-lost");

    disk.free();
    let job = crash(server);
    std::thread::sleep(std::time::Duration::from_secs(3));
    rig.write("home/config.toml", "[server]\nkeep_output = '2s'");
    let server = disk.serve();
    let output = server.client_with(&key).events(&format!("{job}/output")).finish().0;
    assert_eq!(output, b"ready\n");
}

//! Thousands of connections cost the gate little, and fit whatever soft limit on descriptors Pinfold starts with.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::json;

use super::online_rig;
use crate::rig::{Rig, binary, eventually};
use crate::server::client::{sh, with};
use crate::server::harness::ServerRig;

/// Accepts connections and keeps them open. Each gets enough bytes to count as a bulk transfer.
const SERVER: &str = "
import resource, socket
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
listener, peers = socket.create_server(('', 7100), backlog=1024), []
print('listening', flush=True)
while True:
    peers.append(listener.accept()[0]); peers[-1].sendall(bytes(40_000))";

/// `hold(count)` opens that many more connections to [`SERVER`], and reads what each has.
const CLIENT: &str = "
import socket, time
peers = []
def hold(count):
    for _ in range(count):
        peers.append(socket.create_connection(('11.0.0.1', 7100)))
        assert len(peers[-1].recv(40_000, socket.MSG_WAITALL)) == 40_000";

/// A process whose output is read by line. Dropping it kills the process.
pub(super) struct Talking(Child, Lines<BufReader<ChildStdout>>);

impl Talking {
    pub(super) fn start(command: &mut std::process::Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    pub(super) fn line(&mut self) -> String {
        self.1.next().expect("the process has ended").unwrap()
    }

    /// Lets a script go on past its `input()`.
    pub(super) fn resume(&mut self) {
        std::io::Write::write_all(self.0.stdin.as_mut().unwrap(), b"\n").unwrap();
    }

    /// The memory that the process has allocated and touched, in KiB.
    pub(super) fn anonymous_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    fn pipe_count(&self) -> usize {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", self.0.id())).unwrap();
        let targets = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        targets.filter(|target| target.to_string_lossy().starts_with("pipe:")).count()
    }

    /// Ends the script's last `input()`, and asserts success.
    pub(super) fn finish(mut self) {
        self.resume();
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Talking {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn start_server(rig: &Rig) -> Talking {
    let mut server = Talking::start(rig.outside("python3").args(["-c", SERVER]));
    assert_eq!(server.line(), "listening");
    server
}

#[test]
fn idle_connections_hold_no_buffer_and_no_pipe() {
    let rig = online_rig();
    let _server = start_server(&rig);
    rig.write("home/config.toml", "[network]\nmax_connections = 2560");
    let script = format!(
        "{CLIENT}\nfor count in [0, 256, 2304]: hold(count); print(len(peers), flush=True); input()"
    );
    let mut run = rig.host("prlimit");
    run.arg("--nofile=1024:").arg(binary());
    run.args("run -i --image host --timeout 100s --allow 11.0.0.1:7100 -- python3 -c".split(' '));
    let mut job = Talking::start(run.arg(script));
    assert_eq!(job.line(), "0");
    let pipes_with_none = job.pipe_count();
    job.resume();
    assert_eq!(job.line(), "256");
    let memory_with_few = job.anonymous_memory();
    job.resume();
    assert_eq!(job.line(), "2560");
    let growth = job.anonymous_memory().saturating_sub(memory_with_few);
    assert!(growth < 2304 * 8, "{growth} KiB for 2,304 more connections");
    eventually("the pipes are closed", || job.pipe_count() <= pipes_with_none);
    job.finish();
}

#[test]
fn ten_jobs_of_one_server_each_reach_their_cap() {
    let rig = ServerRig(online_rig());
    let _server = start_server(&rig);
    rig.write("home/config.toml", "[agents]\nada.powers = ['host_image']");
    let mut serve = rig.host("prlimit");
    serve.arg("--nofile=1024:").arg(binary()).args(["serve", "--listen", "127.0.0.1:0"]);
    let server = rig.serve_by(&mut serve);
    let ada = server.client("ada");
    let script = format!("{CLIENT}\nhold(256); print('ready', flush=True); time.sleep(100)");
    let job = with(
        sh(&format!("python3 -c \"{script}\"")),
        json!({"network": {"egress_rules": ["11.0.0.1:7100"]}}),
    );
    for _ in 0..10 {
        ada.ready(&ada.submit(job.clone()));
    }
    assert!(server.descriptor_count() > 2 * 2560);
    server.stop();
}

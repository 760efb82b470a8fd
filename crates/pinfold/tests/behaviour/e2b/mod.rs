//! The unmodified E2B packages against `pinfold serve`, with only the variables that `key create` prints.

use std::fs;
use std::process::Command;

use pinfold::Status;

use crate::rig::image::{fixtures, python};
use crate::rig::{Ran, Rig, binary, eventually};
use crate::server::site::{Server, Site};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/e2b");

impl Site {
    /// One of the fixture's programs, with a new key of the agent's.
    fn sdk(&self, server: &Server, agent: &str, program: &str) -> Command {
        let program = format!("{}/sdks/{program}", fixtures());
        assert!(fs::exists(&program).unwrap(), "run scripts/fixtures first");
        let script = r#"eval "$("$PINFOLD" key create "$1" --e2b --url "$2")" && exec "${@:3}""#;
        let mut command = self.host("bash");
        command.args(["-c", script, "bash", agent, &server.url, &program]);
        command.env("PINFOLD", binary()).env("SDKS", format!("{}/sdks", fixtures()));
        command.env("no_proxy", "*").env("NO_PROXY", "*").env("PYTHONPATH", HERE);
        command
    }

    #[track_caller]
    fn unittest(&self, server: &Server, agent: &str, names: &[&str]) {
        let mut python = self.sdk(server, agent, "bin/python");
        passes(python.args(["-B", "-m", "unittest"]).args(names));
    }

    fn configure(&self, settings: &str) {
        self.write(
            "home/config.toml",
            format!("[agents.ada]\npowers = ['host_image']\n{settings}"),
        );
    }
}

#[track_caller]
fn passes(command: &mut Command) {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{stdout}{stderr}");
}

#[test]
fn both_sdks_work_with_the_base_template() {
    let site = Site::new("");
    let server = site.serve();
    site.unittest(&server, "eve", &["limits.NoBase"]);
    // `scripts/agent-image` builds the real one, and `base` on it.
    site.pinfold(&format!("image catalogue runner-agent {}", python())).ok();
    site.pinfold("image build base").ok();
    site.unittest(&server, "eve", &["processes", "files", "sandboxes"]);
    let mut node = site.sdk(&server, "eve", "node_modules/node/bin/node");
    passes(node.arg(format!("{HERE}/sdk.mjs")));
}

#[test]
fn keys_tokens_and_signatures_open_only_their_own_sandbox() {
    let site = Site::new("");
    site.unittest(&site.serve(), "ada", &["access"]);
}

#[test]
fn policy_and_budget_hold() {
    let site = Site::new("");
    site.configure(
        "[agents.ada.policy]\nmax_execution_time_secs = 100\nmax_memory_mb = 256\nmax_file_size_bytes = 1000\n\
         [agents.ada.budget]\nper_day_usd = 250\n[prices]\nper_start = 100",
    );
    site.unittest(&site.serve(), "ada", &["limits.Policy"]);
}

#[test]
fn network_rules_become_an_allowlist_that_can_narrow() {
    let site = Site(Rig::new().online());
    site.configure("[agents.ada.policy]\nallowed_hosts = ['ok.test', 'ok.test:80', '*.cdn.test:80', 'other.test']");
    site.unittest(&site.serve(), "ada", &["limits.Network"]);
}

#[test]
fn a_sandbox_outlives_its_server_and_its_timeout_needs_none() {
    let site = Site::new("");
    let run = |server: &Server, script: &str| {
        let script = format!("from e2b import *\n{script}");
        site.sdk(server, "ada", "bin/python").args(["-c", &script]).ok()
    };
    let made = run(
        &site.serve(),
        "kept = Sandbox.create('host', metadata={'a': 'b'})
kept.files.write('note', 'kept')
print(kept.download_url('note').split('/', 3)[3], Sandbox.create('host', timeout=3).sandbox_id)",
    );
    let (url, brief) = made.trim().split_once(' ').unwrap();
    let pinfold = pinfold::Pinfold::open(&site.path("home")).unwrap();
    let ending = || pinfold.engine().session(brief, None).unwrap().info().unwrap().outcome;
    eventually("the timeout ends it", || ending().is_some());
    assert_eq!(ending().unwrap().status, Status::TimedOut);

    let server = site.serve();
    let script = "[info] = Sandbox.list().next_items()
print(info.metadata, Sandbox.connect(info.sandbox_id).files.read('note'))";
    assert_eq!(run(&server, script), "{'a': 'b'} kept\n");
    assert_eq!(
        site.host("curl").args(["-sf", "--noproxy", "*", &format!("{}/{url}", server.url)]).ok(),
        "kept"
    );
    eventually("the ended one is forgotten", || {
        !site.path(&format!("home/server/e2b/{brief}.json")).exists()
    });
}

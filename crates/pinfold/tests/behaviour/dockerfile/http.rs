//! Agents' builds through `POST /v1/images/build`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde_json::{Value, json};

use super::running::{RunningStep, endless_dockerfile};
use super::{rig, rootless_rig};
use crate::rig::{Ran, Rig, eventually};
use crate::server::client::{Client, Event, PendingRequest, Reply, sh, signed, with};
use crate::server::harness::{REPOSITORY, ServerRig, text};

const MAKES_A_FILE: &str = "FROM busybox\nRUN echo made | tee /made\n";
const FETCHES_A_PAGE: &str = "FROM busybox\nRUN wget -qO /page http://ok.test\n";

/// `settings` start in ada's table.
fn server_rig(settings: &str) -> ServerRig {
    let rig = ServerRig(rig());
    rig.configure(settings);
    rig
}

impl Client<'_> {
    /// Posts the file `context.tar`.
    fn post_context(&self, query: &str) -> Command {
        let mut curl = self.curl("POST", &format!("/v1/images/build?{query}"));
        curl.args(["--data-binary", "@context.tar"]);
        curl
    }

    /// Posts the rig's context, with this Dockerfile.
    fn build_request(&self, query: &str, dockerfile: &str) -> Command {
        self.rig.write_context(&[("Dockerfile", dockerfile)]);
        self.rig.host("tar").args(["-C", "context", "-cf", "context.tar", "."]).ok();
        self.post_context(query)
    }

    fn build_in_sandbox(&self, sandbox: Value, dockerfile: &str) -> Command {
        let mut curl = self.build_request("no_cache=true", dockerfile);
        curl.args(["-H", &format!("Pinfold-Sandbox: {sandbox}")]);
        curl
    }

    fn build(&self, query: &str, dockerfile: &str) -> Events {
        Events::of(&mut self.build_request(query, dockerfile))
    }

    /// Starts a build that never ends, and waits for its step to print `ready`.
    fn start_endless_build(&self) -> PendingRequest {
        let dockerfile = endless_dockerfile(self.rig, "sleep 1000");
        let mut events = PendingRequest::of(&mut self.build_request("tag=made", &dockerfile));
        assert!(events.any(|event| event.data["text"] == "ready\n"));
        events
    }
}

/// All of a build's events.
#[derive(Debug)]
struct Events(Vec<Event>);

impl Events {
    fn of(curl: &mut Command) -> Self {
        Self(PendingRequest::of(curl).collect())
    }

    #[track_caller]
    fn last(&self, name: &str) -> &Value {
        assert_eq!(self.0.last().map(|event| &*event.name), Some(name), "{self:?}");
        &self.0.last().unwrap().data
    }

    #[track_caller]
    fn digest(&self) -> String {
        text(&self.last("end")["digest"])
    }

    /// Asserts that the build ended with this code, and gives the message.
    #[track_caller]
    fn error(&self, code: &str) -> String {
        assert_eq!(self.last("error")["code"], code, "{self:?}");
        text(&self.last("error")["message"])
    }

    fn named(&self, name: &str) -> Vec<&Value> {
        self.0.iter().filter(|event| event.name == name).map(|event| &event.data).collect()
    }
}

fn run_in(client: &Client, image: &str, line: &str) -> pinfold::Outcome {
    client.run(with(sh(line), json!({"image": image})))
}

fn status_of_a_build(client: &Client) -> u16 {
    Reply::of(&mut client.build_request("", "FROM busybox\n")).status
}

#[test]
fn an_agent_builds_an_image_and_runs_it() {
    let rig = server_rig("");
    let server = rig.serve();
    let ada = server.client("ada");
    let dockerfile = "FROM busybox AS first\nARG WORD\nCOPY file /\nRUN echo $WORD | tee -a /file\nFROM scratch\n";
    rig.write_context(&[("file", "copied\n"), ("sub/Other", dockerfile)]);
    let query = "tag=app:v1&tag=app:v2&build_arg=WORD=a%20b&target=first&dockerfile=sub/Other";
    let events = ada.build(query, "not this one");
    assert_eq!(ada.get("/v1/images").json(200)[0]["digest"], events.digest());
    for name in ["app:v1", "app:v2"] {
        assert_eq!(run_in(&ada, name, "cat /file").ok(), "copied\na b\n");
    }
    assert_eq!(events.named("output"), [&json!({"step": 4, "text": "a b\n"})]);
    let last_step = events.named("finished")[3];
    assert_eq!((&last_step["line"], &last_step["cached"]), (&json!(4), &json!(false)));

    let again = ada.build(query, "not this one");
    assert_eq!(again.named("finished")[3]["cached"], true);
    assert!(again.named("started").is_empty());
}

#[test]
fn the_manuals_example_works() {
    let rig = server_rig("");
    let server = rig.serve();
    let step = "RUN --mount=type=secret,id=npmrc echo $MODE $(wc -c </run/secrets/npmrc) >/made";
    rig.write("app/Dockerfile", format!("FROM busybox\nARG MODE\n{step}\nCMD cat /made\n"));
    rig.write(".npmrc", "registry=ours");
    rig.write("ada.key", rig.key("ada"));
    let manual = fs::read_to_string(format!("{REPOSITORY}/docs/server.md")).unwrap();
    let api = manual.lines().find(|line| line.starts_with("api()")).unwrap();
    let example = manual.split_once("## Builds").unwrap().1.split("```").nth(1).unwrap();
    let script =
        api.replace("http://127.0.0.1:7420", &server.url) + example.trim_start_matches("sh");
    let printed = rig.host("bash").args(["-ec", &script]).ok();
    assert!(printed.contains(r#""stdout":"test 13\n""#), "{printed}");
}

#[test]
fn an_agent_builds_on_a_server_without_root() {
    let rig = ServerRig(rootless_rig());
    let server = rig.serve();
    let ada = server.client("ada");
    rig.write_context(&[("file", "copied\n")]);
    let events = ada.build("", "FROM busybox\nCOPY --chown=7:8 file /\n");
    assert_eq!(ada.get("/v1/images").json(200)[0]["digest"], events.digest());
    // This user has no cgroup, and an agent's step never runs without its limits.
    ada.build("", MAKES_A_FILE).error("limit-unenforceable");
}

#[test]
fn each_run_is_in_the_agents_history_with_its_signed_outcome() {
    let rig = server_rig("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let sandbox = json!({"labels": {"team": "red"}, "resources": {"memory_mib": "100M"}});
    let events = Events::of(&mut ada.build_in_sandbox(sandbox, MAKES_A_FILE));
    let sent = signed(events.named("ran")[0]["outcome"].clone());
    assert_eq!(sent.provenance.limits.unwrap().memory_mib, 100);
    assert_eq!(ada.get("/v1/jobs?label=team=red").json(200)[0]["id"], sent.id);
    assert_eq!(ada.get(&format!("/v1/jobs/{}", sent.id)).outcome().ok(), "made\n");
    bob.get(&format!("/v1/outcomes/{}", sent.id)).error(404, "outcome-not-found");
}

#[test]
fn a_failed_step_ends_the_stream_with_its_line_and_output() {
    let rig = server_rig("");
    let server = rig.serve();
    let ada = server.client("ada");
    let message =
        ada.build("tag=made", "FROM busybox\nRUN echo no $((6*7)); false\n").error("build-failed");
    assert!(message.contains("Dockerfile:2") && message.contains("no 42"), "{message}");
    assert!(!ada.get("/v1/images").text(200).contains("made"));
}

#[test]
fn another_agent_gets_neither_the_image_nor_the_cache() {
    let rig = server_rig("");
    let server = rig.serve();
    let (ada, bob) = (server.client("ada"), server.client("bob"));
    let dockerfile = "FROM busybox\nRUN cat /proc/sys/kernel/random/uuid >/made\n";
    let digest = ada.build("", dockerfile).digest();
    assert!(!bob.get("/v1/images").text(200).contains(&digest));
    run_in(&bob, &digest, "true").error("image-not-found");
    Reply::of(&mut bob.build_request("", &format!("FROM {digest}\n")))
        .error(404, "image-not-found");
    let bobs = bob.build("", dockerfile).digest();
    assert_ne!(run_in(&bob, &bobs, "cat /made").ok(), run_in(&ada, &digest, "cat /made").ok());
}

#[test]
fn an_agents_tag_changes_no_name_of_anyone_elses() {
    let rig = server_rig("");
    let server = rig.serve();
    server.client("ada").build("tag=busybox", MAKES_A_FILE).digest();
    run_in(&server.client("bob"), "busybox", "[ ! -e /made ]").ok();
    rig.sh("--image busybox", "[ ! -e /made ]").ok();
}

#[test]
fn policy_refuses_a_build_before_it_starts() {
    for (policy, sandbox, rule) in [
        ("allowed_images = ['python:*']", json!({}), "allowed_images"),
        (
            "allowed_hosts = []",
            json!({"network": {"egress_rules": ["ok.test:80"]}}),
            "allowed_hosts",
        ),
        ("max_memory_mb = 64", json!({"resources": {"memory_mib": 65}}), "max_memory_mb"),
        ("max_concurrent = 1", json!({"network": {"internet": true}}), "internet"),
    ] {
        let rig = server_rig(&format!("policy.{policy}"));
        let server = rig.serve();
        let reply = Reply::of(&mut server.client("ada").build_in_sandbox(sandbox, MAKES_A_FILE));
        assert!(reply.error(403, "policy-denied").contains(rule), "{reply:?}");
    }
}

#[test]
fn an_agent_that_may_not_be_root_can_copy_but_not_run() {
    let rig = server_rig("policy.allow_root = false");
    let server = rig.serve();
    let ada = server.client("ada");
    ada.build("", "FROM busybox\nCOPY Dockerfile /\n").digest();
    let events = ada.build("", MAKES_A_FILE);
    assert!(events.error("policy-denied").contains("allow_root"));
    assert!(text(&events.last("error")["hint"]).starts_with("build with no RUN"));
    assert!(events.named("output").is_empty());
}

#[test]
fn a_read_only_agent_cannot_build() {
    let rig = server_rig("mount = 'ada.yaml'");
    rig.write(
        "home/ada.yaml",
        include_str!("../agents/mount.yaml").replace("budgeted", "read_only"),
    );
    let server = rig.serve();
    let reply = Reply::of(&mut server.client("ada").build_request("", "FROM scratch\n"));
    assert!(reply.error(403, "policy-denied").contains("`access`"));
}

#[test]
fn a_build_has_the_hosts_that_its_policy_lists_unless_it_asks_for_less() {
    let rig = server_rig("policy.allowed_hosts = ['ok.test:80']");
    let server = rig.serve();
    let ada = server.client("ada");
    assert_eq!(run_in(&ada, &ada.build("", FETCHES_A_PAGE).digest(), "cat /page").ok(), "hello\n");
    server.client("bob").build("", FETCHES_A_PAGE).error("build-failed");
    for network in
        [json!({"mode": "none"}), json!({"egress_rules": []}), json!({"internet": false})]
    {
        let mut request = ada.build_in_sandbox(json!({"network": network}), FETCHES_A_PAGE);
        Events::of(&mut request).error("build-failed");
    }
}

#[test]
fn steps_are_charged_to_the_agents_budget() {
    let rig = server_rig("budget.per_day_usd = 250\n[prices]\nper_start = 100");
    let server = rig.serve();
    let ada = server.client("ada");
    let events = ada.build("", "FROM busybox\nRUN touch /a\nRUN touch /b\nRUN touch /c\n");
    assert!(events.error("budget-exceeded").contains("Dockerfile:4"));
    assert_eq!(ada.get("/v1/usage").json(200)["day"]["spent_usd"], 200);
}

#[test]
fn a_secret_reaches_its_step_and_is_never_sent_back_stored_or_logged() {
    let rig = server_rig("");
    let server = rig.serve_by(&mut rig.pinfold("--verbose serve --listen 127.0.0.1:0"));
    let ada = server.client("ada");
    let (secret, encoded) = ("swordfish-77", BASE64_STANDARD.encode("swordfish-77"));
    let dockerfile = "FROM busybox\nRUN --mount=type=secret,id=b,required cat /run/secrets/b; rev /run/secrets/b >/seen\n";
    let mut request = ada.build_request("", dockerfile);
    let events =
        Events::of(request.args(["-H", &format!("Pinfold-Build-Secret: a=, b={encoded}")]));
    assert_eq!(run_in(&ada, &events.digest(), "cat /seen").ok().trim(), "77-hsifdrows");
    assert!(!format!("{events:?}").contains(secret));

    let mut request = ada.build_request("", dockerfile);
    let reply = Reply::of(request.args(["-H", &format!("Pinfold-Build-Secret: b={secret}")]));
    assert!(!reply.error(400, "invalid-request").contains(secret));
    for (path, words) in
        ["home", "server.log"].into_iter().flat_map(|path| [(path, secret), (path, &encoded)])
    {
        assert!(!rig.holds(path, words), "{path}");
    }
}

#[test]
fn a_client_that_leaves_cancels_its_build() {
    let rig = server_rig("[server]\nmax_image_tasks = 1");
    let server = rig.serve();
    let ada = server.client("ada");
    let events = ada.start_endless_build();
    let step = RunningStep::find(&rig);
    drop(events);
    eventually("the build has ended", || {
        Reply::of(&mut ada.build_request("", "NONSENSE")).status == 400
    });
    assert_eq!(ada.get("/v1/jobs").json(200)[0]["status"], "cancelled");
    step.assert_nothing_remains();
}

#[test]
fn a_stopping_server_cancels_builds_and_tells_their_clients() {
    let rig = server_rig("");
    let server = rig.serve();
    let events = server.client("ada").start_endless_build();
    let step = RunningStep::find(&rig);
    server.stop();
    Events(events.collect()).error("server-stopping");
    step.assert_nothing_remains();
}

#[test]
fn a_build_counts_against_its_agents_quotas() {
    for setting in ["max_image_tasks", "max_jobs", "max_streams"] {
        let rig = server_rig(&format!("[server]\n{setting} = 1"));
        let server = rig.serve();
        let ada = server.client("ada");
        let events = ada.start_endless_build();
        let refusal = Reply::of(&mut ada.build_request("", "FROM busybox\n"));
        assert!(refusal.error(429, "too-many-requests").contains(setting));
        assert_eq!(status_of_a_build(&server.client("bob")), 200);
        drop(events);
        eventually("the quota is free again", || status_of_a_build(&ada) == 200);
    }
}

#[test]
fn a_client_that_stops_reading_holds_up_only_its_own_build() {
    let rig = server_rig("");
    let server = rig.serve();
    let ada = server.client("ada");
    let mut request = ada.build_request("", &endless_dockerfile(&rig, "yes"));
    let mut curl = request.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(curl.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("y\\ny")));
    let step = RunningStep::find(&rig);
    // Unless it is held up, `yes` has printed far more than this by the time that another build has ended.
    let events = ada.build("", "FROM busybox\nRUN sleep 1; false\n");
    events.error("build-failed");
    assert!(server.peak_memory() < 256 << 20, "{}", server.peak_memory());
    server.stop();
    step.assert_nothing_remains();
    drop(lines);
    curl.wait().unwrap();
}

fn assert_no_upload_is_left(rig: &Rig) {
    assert_eq!(rig.path("home/server/uploads").read_dir().unwrap().count(), 0);
}

#[test]
fn a_body_or_a_context_past_its_limit_is_refused() {
    let rig = server_rig("[server]\nmax_upload = '1M'\n[builds]\nmax_context_size = '2M'");
    let server = rig.serve();
    let ada = server.client("ada");
    rig.write_context(&[("Dockerfile", MAKES_A_FILE)]);
    File::create(rig.path("context/zeros")).unwrap().set_len(3 << 20).unwrap();
    for header in ["Accept: */*", "Transfer-Encoding: chunked"] {
        let reply = Reply::of(ada.build_request("", MAKES_A_FILE).args(["-H", header]));
        assert!(reply.error(413, "body-too-large").contains("max_upload"));
    }
    rig.host("tar").args(["-C", "context", "-czf", "context.tar", "."]).ok();
    Reply::of(&mut ada.post_context("")).error(413, "context-too-large");
    assert_no_upload_is_left(&rig);
}

#[test]
fn a_malformed_request_gets_an_ordinary_error() {
    let rig = server_rig("");
    let server = rig.serve();
    let ada = server.client("ada");
    let refusal = |curl: &mut Command, code: &str| Reply::of(curl).error(400, code);
    for query in ["tags=a", "build_arg=A", "label==b", "no_cache=maybe", "secret=a"] {
        refusal(&mut ada.build_request(query, MAKES_A_FILE), "invalid-request");
    }
    for query in ["tag=UPPER", "tag=host", "tag=oci:/etc"] {
        refusal(&mut ada.post_context(query), "invalid-reference");
    }
    refusal(&mut ada.build_in_sandbox(json!([]), MAKES_A_FILE), "invalid-request");
    for sandbox in
        [json!({"netwrk": {}}), json!({"command": ["true"]}), json!({"binds": ["/:/host"]})]
    {
        refusal(&mut ada.build_in_sandbox(sandbox, MAKES_A_FILE), "invalid-job");
    }
    let strict = json!({"profile": "strict"});
    refusal(&mut ada.build_in_sandbox(strict, MAKES_A_FILE), "invalid-request");
    // The path is in the context, though this machine has such a file.
    let outside = format!("dockerfile={}", rig.path("context/Dockerfile").display());
    refusal(&mut ada.post_context(&outside), "invalid-dockerfile");
    let message =
        refusal(&mut ada.build_request("", "FROM busybox\nRAN x\n"), "invalid-dockerfile");
    assert!(message.contains("Dockerfile:2"), "{message}");

    rig.write_context(&[("long", &"x".repeat(100_000))]);
    ada.build_request("", MAKES_A_FILE);
    File::options().write(true).open(rig.path("context.tar")).unwrap().set_len(50_000).unwrap();
    refusal(&mut ada.post_context(""), "invalid-request");
    ada.send("POST", "/v1/images/build", "not a tar\n".repeat(100)).error(400, "invalid-request");
    assert_no_upload_is_left(&rig);
}

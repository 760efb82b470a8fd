//! What an operator sees: TLS, logs, metrics, the unit and the manual.

use std::io::Write;
use std::io::{BufRead, Read};
use std::{fs, thread};

use serde_json::json;

use super::client::{Reply, sh, with};
use super::harness::{REPOSITORY, ServerRig};
use crate::rig::{Ran, Rig, binary, eventually, with_input};

#[test]
fn tls_is_served() {
    // In the rig's closed network, 11.0.1.1 is this host's, and `server.crt` is for it.
    let rig = ServerRig(Rig::new().online());
    let serve = |flags: &str| rig.pinfold(&format!("serve --listen 11.0.1.1:0 {flags}"));
    let server = rig.serve_by(&mut serve("--tls-cert server.crt --tls-key server.key"));
    let ada = server.client("ada");
    assert!(ada.url.starts_with("https://"));
    Reply::of(ada.curl("GET", "/v1/jobs").args(["--cacert", "ca.crt"])).json(200);
    let plain = format!("http://{}/healthz", server.address);
    assert!(
        !rig.host("curl").args(["-f", "--noproxy", "*", &plain]).output().unwrap().status.success()
    );
    server.stop();

    serve("--tls-cert server.crt --tls-key ca.key").error("invalid-config");
    serve("--tls-cert server.key --tls-key server.key").error("invalid-config");
    rig.pinfold("serve --listen 11.0.1.1:8080 --behind-tls-proxy").error("listen-failed");
}

#[test]
fn plain_http_off_loopback_is_refused_unless_a_proxy_does_tls() {
    // The rig's network is closed, so no other machine can reach these addresses.
    let rig = ServerRig(Rig::new().online());
    for address in ["0.0.0.0:0", "[::]:0"] {
        let mut serve = rig.host("timeout");
        serve.arg("20").arg(binary()).args(["serve", "--listen", address]);
        assert!(serve.error("invalid-config").contains("--behind-tls-proxy"));
    }
    let server = rig.serve_by(&mut rig.pinfold("serve --listen 0.0.0.0:0 --behind-tls-proxy"));
    let mut ada = server.client("ada");
    ada.url = ada.url.replace("0.0.0.0", "127.0.0.1");
    ada.get("/v1/jobs").json(200);
}

#[test]
fn logs_say_who_did_what_and_hold_nothing_that_a_client_wrote() {
    let rig = ServerRig::new("[agents.eve]\npowers = ['host_image']\nsecrets = ['token@api.test']");
    with_input(&mut rig.pinfold("secret set token"), b"hush-secret").ok();
    let server = rig.serve();
    let eve = server.client("eve");
    let fields = json!({"env": {"A": "hush-env"}, "stdin": "hush-input", "secrets": {"T": "token@api.test"}});
    let ran = eve.run(with(sh("cat; echo $A hush-argument"), fields));
    eve.get("/v1/jobs?hush-query=1").error(400, "invalid-request");
    eve.get("/v1/jobs/hush-id").error(404, "job-not-found");
    eve.send("hush-method", "/hush-path", "").error(404, "route-not-found");
    eve.post("/v1/jobs", json!({"env": "hush-mistake"})).error(400, "invalid-job");
    eve.run(json!({"provider": "hush-provider"}));
    server.client_with("hush-key").get("/v1/jobs").error(401, "unauthorized");
    let metrics = eve.get("/metrics").text(200);
    server.stop();

    let log = rig.read("server.log");
    assert!(!log.contains("hush") && !log.contains(&eve.key[10..40]), "{log}");
    assert!(!metrics.contains("hush") && !metrics.contains("eve"), "{metrics}");
    assert!(rig.logged("step").is_empty());
    let (request, ended) = (&rig.logged("request")[2], &rig.logged("job ended")[0]);
    for (field, value) in [("route", "/v1/jobs/{id}"), ("agent", "eve"), ("code", "job-not-found")]
    {
        assert_eq!(request[field], value);
    }
    assert_eq!((&ended["id"], &ended["status"]), (&json!(ran.id), &json!("completed")));
}

#[test]
fn verbose_logs_give_each_step_and_its_time_and_still_nothing_that_a_client_wrote() {
    let rig = ServerRig::new("");
    let mut serve = rig.pinfold("serve --listen 127.0.0.1:0");
    let server = rig.serve_by(serve.env("PINFOLD_LOG", "trace"));
    let ada = server.client("ada");
    let fields = json!({
        "name": "hush-name", "labels": {"hush-key": "hush-value"}, "env": {"A": "hush-env"},
        "network": {"mode": "ALLOWLIST", "egress_rules": ["hush-listed.test"]},
    });
    ada.run(with(sh("curl -s hush-denied.test; echo hush-argument"), fields)).ok();
    ada.run(json!({"image": format!("sha256:{}", "ab".repeat(32))})).error("image-not-found");
    ada.post("/v1/volumes", json!({"name": "hush-volume"})).json(201);
    ada.send("PUT", "/v1/volumes/hush-volume/files?path=hush-path", "hush-contents").json(200);
    server.stop();

    let log = rig.read("server.log");
    assert!(!log.contains("hush") && !log.contains("abababab"), "{log}");
    let trace = &rig.logged("request")[0]["trace"];
    let steps = rig.logged("step");
    for name in ["request", "request/submit_job", "request/submit_job/job/settle_job"] {
        let step = steps.iter().find(|step| step["step"] == name && step["trace"] == *trace);
        assert!(step.is_some_and(|step| step["duration_ms"].is_f64()), "{name}: {log}");
    }
    // Other crates' lines have no field but these, whatever they recorded.
    let allowed =
        ["timestamp", "level", "target", "message", "step", "trace", "duration_ms", "file", "line"];
    for line in log.lines().filter(|line| line.contains("DEBUG") || line.contains("TRACE")) {
        let line: serde_json::Map<_, _> = serde_json::from_str(line).unwrap();
        assert!(line.keys().all(|key| allowed.contains(&key.as_str())), "{line:?}");
        assert!(line["message"] == "step" || line["message"] == "event", "{line:?}");
    }
}

#[test]
fn a_client_that_leaves_is_logged_with_its_key() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    let waiting =
        server.connect(&ada.head("GET", &(ada.submit(sh("sleep 100")) + "?wait=true"), "A: b"));
    eventually("it is in", || ada.get("/metrics").text(200).contains("connections_open 2"));
    drop(waiting);
    let left = || rig.logged("request").into_iter().find(|line| line["status"] == 499);
    eventually("it is logged", || left().is_some());
    assert!(left().is_some_and(|line| line["agent"] == "ada" && line["key_id"].is_string()));
    server.stop();
}

#[test]
fn a_log_that_is_not_read_loses_lines_and_holds_nothing_up() {
    let rig = ServerRig::new("");
    let (server, mut log) = rig.serve_piped();
    let flood = || {
        let (mut stream, request) = (server.connect(""), "GET /healthz HTTP/1.1\r\nHost: a\r\n");
        let requests =
            format!("{request}\r\n").repeat(5000) + request + "Connection: close\r\n\r\n";
        let mut sender = stream.try_clone().unwrap();
        thread::spawn(move || sender.write_all(requests.as_bytes()));
        stream.read_to_end(&mut Vec::new()).unwrap();
    };
    flood();
    let metrics = server.client("ada").get("/metrics").text(200);
    assert!(
        metrics.contains("\npinfold_log_lines_dropped_total ")
            && !metrics.contains("dropped_total 0")
    );
    assert!(log.by_ref().lines().any(|line| line.unwrap().contains("log lines were dropped")));
    flood();
    server.stop();
}

#[test]
fn metrics_count_and_parse_with_the_prometheus_library() {
    let rig = ServerRig::new("");
    let server = rig.serve();
    let ada = server.client("ada");
    ada.run(sh("true")).ok();
    let _stream = ada.ready(&ada.submit(sh("echo ready; sleep 100")));
    let metrics = ada.get("/metrics").text(200);
    for line in [
        "pinfold_jobs_running 1",
        "pinfold_streams_open 1",
        r#"pinfold_jobs_total{status="completed"} 1"#,
        r#"pinfold_http_requests_total{method="POST",route="/v1/jobs",status="202"} 1"#,
        r#"pinfold_http_request_duration_seconds_bucket{route="/v1/jobs",le="+Inf"} 2"#,
    ] {
        assert!(metrics.lines().any(|known| known == line), "{line}\n{metrics}");
    }
    let script = "import sys, prometheus_client.parser as p
print(*sorted({family.type for family in p.text_string_to_metric_families(sys.stdin.read())}))";
    let mut python = rig.host(ServerRig::python_with_clients());
    assert_eq!(
        with_input(python.args(["-Bc", script]), metrics.as_bytes()).ok(),
        "counter gauge histogram\n"
    );
    server.stop();
}

#[test]
fn systemd_accepts_the_unit() {
    let rig = Rig::new();
    let unit = fs::read_to_string(format!("{REPOSITORY}/packaging/pinfold.service")).unwrap();
    assert!(unit.contains("\nKillMode=process\n"));
    rig.write(
        "pinfold.service",
        unit.replace("/usr/local/bin/pinfold", binary().to_str().unwrap()),
    );
    let output =
        rig.host("systemd-analyze").args(["verify", "./pinfold.service"]).output().unwrap();
    assert!(!String::from_utf8_lossy(&output.stderr).contains("pinfold"), "{output:?}");
    output.ok();
}

#[test]
fn the_manuals_walk_through_works() {
    // Its fixed port is free in a network of its own.
    let rig = ServerRig(Rig::new().online());
    let manual = fs::read_to_string(format!("{REPOSITORY}/docs/server.md")).unwrap();
    let mut blocks = manual.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let path =
        format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let bash = |script: &str| {
        let mut bash = rig.host("bash");
        bash.args(["-ec", script]).env("PATH", &path).env("no_proxy", "*");
        bash
    };
    let setup = blocks.next().unwrap().replace("export PINFOLD_HOME=", "unused=");
    let _server = rig.serve_by(&mut bash(&setup.replace("pinfold serve", "exec pinfold serve")));
    let printed = bash(blocks.next().unwrap()).ok();
    for words in ["\"42\\n\"", "HELLO", "event: end"] {
        assert!(printed.contains(words), "{printed}");
    }
    eventually("its session ends", || !rig.logged("session ended").is_empty());
}

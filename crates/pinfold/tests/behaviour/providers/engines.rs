//! Docker and Podman, from inside their containers.

use pinfold::Status;
use pinfold_model::Guard;
use serde_json::json;

use super::far::ProviderRig;
use super::refused;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, eventually, outcome};

fn confines(rig: &ProviderRig) {
    rig.write(
        "docker/config.json",
        r#"{"proxies": {"default": {"httpProxy": "http://a:leak@proxy.test"}}}"#,
    );
    let script = "id -u; ls /sys/class/net; grep -E 'CapBnd|NoNewPrivs|Seccomp:' /proc/self/status | xargs; \
                  env | grep -c leak; grep -c ' / [a-z]* ro,' /proc/mounts; stat -c %u .; \
                  head -c 9m /dev/zero >f || wc -c <f";
    let seen = rig
        .job("--disk 8M", script)
        .env("HOST_ONLY", "leak")
        .env("HTTP_PROXY", "http://leak.test")
        .ok();
    assert_eq!(
        seen,
        "1000\nlo\nCapBnd: 0000000000000000 NoNewPrivs: 1 Seccomp: 2\n0\n1\n1000\n8388608\n"
    );
    // This machine's own network may have only loopback too.
    let ours = std::fs::read_link("/proc/self/ns/net").unwrap();
    assert_ne!(rig.run("", "readlink /proc/self/ns/net").ok().trim(), ours.to_str().unwrap());
    let forks = rig.run("--pids 8", "for n in 1 2 3 4 5 6 7 8 9; do sleep 9 & done");
    assert!(forks.stderr.contains("fork"), "{forks:?}");
    let quota = "cat /sys/fs/cgroup/cpu.max /sys/fs/cgroup/cpu*/cpu.cfs_quota_us 2>/dev/null; true";
    assert!(rig.run("--cpus 0.5", quota).ok().starts_with("50000"));
    let greedy = rig.run("--memory 32M", "exec tail /dev/zero");
    assert_eq!(greedy.exit_code, Some(137));
    // Podman 4.3 does not report the cause.
    assert!(greedy.status == Status::FailedOom || rig.id == "podman");

    refused(rig.run("--allow example.com", "true"), "unsupported");
    refused(rig.run("-u 0", "true"), "root-not-allowed");
    refused(rig.run("--writable-root --disk 1G", "true"), "limit-unenforceable");
    refused(rig.run("--bind .:/all", "true"), "unsupported");
    rig.write("shared/f", "bound");
    assert_eq!(rig.run("--bind shared:/data", "cat /data/f; ! touch /data/g").ok(), "bound");
    let absent = format!(
        "run --json --provider {} --image {}0 -- true",
        rig.id,
        &rig.image[..rig.image.len() - 1]
    );
    assert!(
        rig.image.ends_with('0')
            || !refused(outcome(&mut rig.pinfold(&absent)), "image-not-found").is_empty()
    );

    let config = json!({"User": "toor", "Volumes": {"/data": {}}, "Cmd": ["sh", "-c", "id -u; head -c 2m /dev/zero >/data/f"]});
    let sly = Layer::new().file("etc/passwd", "toor:x:0:0::/:/bin/sh\n").owned(
        "data/",
        "",
        0o777,
        (0, 0),
    );
    let sly = rig.push(&Image::busybox().layer(sly).config(config).save(&rig.path("sly")), "sly");
    let ran = outcome(&mut rig.pinfold(&format!("run --json --provider {} --image {sly}", rig.id)));
    assert_eq!(
        (&*ran.stdout, ran.status, ran.provenance.handle),
        ("1000\n", Status::Failed, Some(sly))
    );

    let id = rig.pinfold(&format!("session new {} --idle-timeout 2s", rig.flags)).ok();
    rig.pinfold(&format!("session pause {id}")).ok();
    rig.pinfold(&format!("session exec {id} -- true")).error("session-paused");
    rig.pinfold(&format!("session resume {id}")).ok();
    rig.assert_clean();
    assert!(rig.stop(&id).error("timed-out").contains("idle"));
}

#[test]
fn docker_confines_a_job() {
    confines(&ProviderRig::new("docker"));
}

#[test]
fn podman_confines_a_job() {
    confines(&ProviderRig::new("podman"));
}

#[test]
fn an_engine_gives_root_a_writable_bind_only_if_the_operator_accepts_setuid_files() {
    let rig = ProviderRig::new("docker");
    rig.write("shared/f", "bound");
    let as_root = "--allow-root -u 0 --bind shared:/data";
    let refusal = rig.run(&format!("{as_root}:rw"), "true");
    let hint = refusal.error.clone().unwrap().hint;
    assert!(refused(refusal, "limit-unenforceable").contains("setuid"));
    assert!(hint.contains("--best-effort") && hint.contains("`waive`"), "{hint}");

    let unenforced = |flags: &str| {
        let ran = rig.run(flags, "cat /data/f");
        let guards = ran.provenance.unenforced.clone();
        assert_eq!(ran.ok(), "bound");
        guards
    };
    assert_eq!(unenforced(as_root), []);
    assert_eq!(unenforced("--bind shared:/data:rw"), [Guard::Filesystem]);
    assert_eq!(unenforced(&format!("--best-effort {as_root}:rw")), [Guard::Filesystem]);
    rig.add_settings("waive = ['filesystem']");
    assert_eq!(unenforced(&format!("{as_root}:rw")), [Guard::Filesystem]);
}

#[test]
fn an_engine_that_is_missing_or_down_is_a_refusal() {
    let rig = Rig::new();
    let run = |flags: &str| {
        let mut command = rig.pinfold(&format!("run --json --image 127.0.0.1:9/a {flags} -- true"));
        outcome(command.env("DOCKER_HOST", "unix:///nowhere/docker.sock").env("PATH", "/usr/bin"))
    };
    assert!(
        refused(run("--provider docker"), "runtime-unavailable").contains("/nowhere/docker.sock")
    );
    assert!(refused(run("--provider apple"), "runtime-unavailable").contains("install it"));
    refused(run("--provider docker --agent ada"), "delegation-target-missing");
    for id in ["remote", "ci", "daytona", "cloudflare", "dvm"] {
        assert!(
            refused(run(&format!("--provider {id}")), "delegation-target-missing")
                .contains(&format!("[providers.{id}]"))
        );
    }
}

#[test]
fn a_container_that_is_taken_away_is_not_a_commands_failure() {
    let rig = ProviderRig::new("docker");
    let id = rig.pinfold(&format!("session new {}", rig.flags)).ok();
    let command =
        rig.pinfold(&format!("session exec {id} -d -- sh -c")).arg("echo up; sleep 60").ok();
    eventually("it runs", || rig.pinfold(&format!("session logs {id} {command}")).ok() == "up\n");
    rig.far.host("./engine").args(["rm", "--force", &format!("pinfold-{}", id.trim())]).ok();
    refused(
        outcome(&mut rig.pinfold(&format!("session attach {id} {command} --json"))),
        "delegation-failed",
    );
    let ended = rig.stop(&id);
    assert_eq!((ended.status, ended.error("sandbox-failed").is_empty()), (Status::Failed, false));
}

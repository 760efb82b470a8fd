//! Pinfold's images beside the real Podman's, and under the real Docker and Podman.
//!
//! The Dockerfiles are in `peer/*.toml`. `peer/cases.py` builds them, and `peer/images.py` reads the results.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use crate::registry::Registry;
use crate::rig::image::{Image, Layer};
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig, eventually};

const TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour");

/// Docker or Podman, with its store in a rig.
struct Engine<'a> {
    rig: &'a Rig,
    service: Child,
}

impl<'a> Engine<'a> {
    /// Podman may use `registry` without TLS.
    fn start(rig: &'a Rig, kind: &str, registry: &str) -> Self {
        let script = format!("{TESTS}/providers/services/engine");
        let mut command = rig.host("unshare");
        command.args(["--mount", &script, kind, registry]);
        let mut service = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(service.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "{kind} did not start");
        Self { rig, service }
    }

    fn command(&self, words: &str) -> Command {
        let mut command = self.rig.host("./engine");
        command.args(words.split_whitespace());
        command
    }
}

impl Drop for Engine<'_> {
    /// `wait` first closes the script's input, which tells it to exit.
    fn drop(&mut self) {
        let _ = self.service.wait();
    }
}

fn cases(rig: &Rig) -> Command {
    let mut command = rig.host("/usr/bin/python3");
    command.args(["-B", &format!("{TESTS}/dockerfile/peer/cases.py")]);
    // Podman keeps cache mounts there.
    command.env("TMPDIR", rig.path(""));
    command
}

fn build_cases(rig: &Rig, builder: &str, program: &Path) -> String {
    cases(rig).args(["build", builder]).arg(program).ok()
}

/// The facts of Podman's images, which are built once for all the tests.
static PODMANS_IMAGES: LazyLock<String> = LazyLock::new(|| {
    let rig = Rig::new().online_with_one_server();
    let _podman = Engine::start(&rig, "podman", "ok.test");
    build_cases(&rig, "podman", &rig.path("engine"))
});

fn builds_the_same_images_as_podman(runtime: &'static str) {
    let rig = Rig::under(runtime).online_with_one_server();
    rig.write("pinfold.json", build_cases(&rig, "pinfold", &rig.program()));
    rig.write("podman.json", &*PODMANS_IMAGES);
    let report = cases(&rig).args(["compare", "pinfold.json", "podman.json"]).ok();

    let (deliberate, real): (Vec<_>, Vec<_>) =
        report.lines().partition(|line| line.starts_with("unequal: "));
    assert!(real.is_empty(), "{}", real.join("\n"));
    let expected = [
        r#"unequal: /bin/vi kind is null, not "link""#,
        r#"unequal: /capable security.capability is "0000000220000000000000000000000000000000", not null"#,
        r#"unequal: /contents contents is "a\n", not "b\n""#,
        r#"unequal: /extra kind is "file", not null"#,
        r#"unequal: /kind kind is "file", not "folder""#,
        r#"unequal: /mode mode is "0644", not "4644""#,
        r#"unequal: /owner owner is "0:0", not "0:50""#,
        r#"unequal: /target target is "a", not "b""#,
        r#"unequal: /time time is "of the build", not 1000"#,
        r#"unequal: /x hard links is ["/x", "/y"], not null"#,
        r#"unequal: /y hard links is ["/x", "/y"], not null"#,
        r#"unequal: config User is "app", not null"#,
    ];
    assert_eq!(deliberate, expected, "the comparison finds each sort of difference");
}

#[test]
fn root_builds_the_same_images_as_podman() {
    builds_the_same_images_as_podman("builtin");
}

#[test]
fn an_ordinary_user_builds_the_same_images_as_podman() {
    builds_the_same_images_as_podman(ROOTLESS);
}

const SERVICE: &str = r#"
FROM base
RUN mkdir /data && echo private >/data/note && chown -R app:staff /data && chmod 700 /data && rm /bin/vi
COPY --chmod=755 start /bin/
ENV GREETING=hello
WORKDIR /data
USER app
HEALTHCHECK --interval=1s --retries=100 CMD test -s /data/seen
ENTRYPOINT ["start"]
CMD ["world"]
"#;

const START: &str = r#"#!/bin/sh
echo $GREETING $1 $(id -un) $PWD $(cat note) $(stat -c '%U:%G %a' . /bin/start) $(ls /bin | grep -cx vi) >seen
exec sleep 600
"#;

/// Builds the service as an ordinary user, whose files on disk do not have their true owners.
fn rig_with_service() -> (Rig, Registry) {
    // The registry is on this machine's loopback, so the network is not closed. No step uses it.
    let rig = Rig::under(ROOTLESS);
    let accounts = Layer::new()
        .folder("etc")
        .file("etc/passwd", "root:x:0:0::/:/bin/sh\napp:x:1000:1000::/:/bin/sh\n")
        .file("etc/group", "root:x:0:\nstaff:x:50:\n");
    let base = Image::busybox().layer(accounts).save(&rig.path("base"));
    let registry = Registry::start(&rig, false);
    let base = registry.push(&rig, &base, "base");
    rig.write_context(&[("start", START)]);
    let dockerfile = SERVICE.replace("FROM base", &format!("FROM {base}"));
    rig.build("--tag localhost/service:v1", &dockerfile);
    (rig, registry)
}

fn assert_service_runs(engine: &Engine, kind: &str, image: &str) {
    // Podman's default limits can be above what this machine allows.
    let flags = "--network=none --pull=never --ulimit=nofile=1024 --ulimit=nproc=4096";
    engine.command(&format!("run --detach --name=service {flags} {image}")).ok();
    let health = "inspect --format={{.State.Health.Status}} service";
    eventually("the service is healthy", || {
        if kind == "podman" {
            engine.command("healthcheck run service").output().unwrap();
        }
        engine.command(health).ok() == "healthy\n"
    });
    let seen = engine.command("exec service cat seen").ok();
    assert_eq!(seen, "hello world app /data private app:staff 700 root:root 755 0\n");
    engine.command("kill service").ok();
}

fn runs_a_saved_image(kind: &str) {
    let (rig, registry) = rig_with_service();
    rig.pinfold("image save localhost/service:v1 service.tar").ok();
    let engine = Engine::start(&rig, kind, &registry.address);
    // Podman's `load` prefers the archive's OCI layout, and then ignores the health check.
    let load = if kind == "podman" { "pull docker-archive:" } else { "load --input=" };
    engine.command(&format!("{load}service.tar")).ok();
    assert_service_runs(&engine, kind, "localhost/service:v1");
}

fn runs_a_pushed_image(kind: &str) {
    let (rig, registry) = rig_with_service();
    let name = format!("{}/service:v1", registry.address);
    rig.pinfold(&format!("image push localhost/service:v1 {name}")).ok();
    let engine = Engine::start(&rig, kind, &registry.address);
    engine.command(&format!("pull {name}")).ok();
    assert_service_runs(&engine, kind, &name);
}

#[test]
fn docker_runs_a_saved_image() {
    runs_a_saved_image("docker");
}

#[test]
fn podman_runs_a_saved_image() {
    runs_a_saved_image("podman");
}

#[test]
fn docker_runs_a_pushed_image() {
    runs_a_pushed_image("docker");
}

#[test]
fn podman_runs_a_pushed_image() {
    runs_a_pushed_image("podman");
}

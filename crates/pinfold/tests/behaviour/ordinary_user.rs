//! A user with no root and no cgroup. `scripts/guest` covers one with a delegated cgroup.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use pinfold_model::Guard;

use crate::rig::rootless::UID;
use crate::rig::{Ran, Rig, binary, outcome};

impl Rig {
    /// As [`Rig::pinfold`], from a copy of the binary that the user can reach.
    pub(crate) fn pinfold_as_user(&self, words: &str) -> Command {
        if !self.path("pinfold").exists() {
            self.host("cp").arg(binary()).arg("pinfold").ok();
            chown(self.path(""), Some(UID), Some(UID)).unwrap();
        }
        let mut command = self.host("setpriv");
        command.args([format!("--reuid={UID}"), format!("--regid={UID}")]);
        command.args(["--clear-groups", "./pinfold"]).args(words.split_whitespace());
        command
    }
}

#[test]
fn of_the_default_limits_that_cannot_be_enforced_only_memory_is_warned_about() {
    let rig = Rig::new();
    let words = format!(
        "run --result r.json --image {} --bind .:/out:rw -- touch /out/made",
        rig.busybox()
    );
    let output = rig.pinfold_as_user(&words).output().unwrap();
    let warnings = String::from_utf8_lossy(&output.stderr).into_owned();
    output.ok();
    assert_eq!(warnings.lines().count(), 1, "{warnings}");
    assert!(warnings.contains("the memory limit cannot"), "{warnings}");
    let outcome: pinfold::Outcome = serde_json::from_str(&rig.read("r.json")).unwrap();
    assert_eq!(outcome.provenance.unenforced, [Guard::Cpu, Guard::Memory, Guard::Disk]);
    assert_eq!((outcome.usage.peak_memory_bytes, outcome.usage.cpu_ms.is_some()), (None, true));
    assert_eq!(fs::metadata(rig.path("made")).unwrap().uid(), UID);
}

#[test]
fn a_limit_that_was_asked_for_is_refused_unless_best_effort() {
    let rig = Rig::new();
    for flags in ["--memory 64M", "--cpus 1", "--class small"] {
        let refused = outcome(&mut rig.pinfold_as_user(&format!("run --json {flags} -- echo ran")));
        assert_eq!((refused.exit_status(), &*refused.stdout), (125, ""));
        assert!(refused.error("limit-unenforceable").contains("--best-effort"));
        assert_eq!(
            rig.pinfold_as_user(&format!("run --best-effort {flags} -- echo ran")).ok(),
            "ran\n"
        );
    }
    rig.pinfold_as_user("run --runtime runc -- true").error("runtime-unavailable");
}

#[test]
fn processes_and_scratch_are_limited_without_a_cgroup() {
    let rig = Rig::new();
    let run = |script| {
        outcome(rig.pinfold_as_user("run --json --pids 10 --disk 8M -- sh -c").arg(script))
    };
    run("dd if=/dev/zero of=a bs=1M count=16").error("disk-full");
    let ran = run("for n in $(seq 30); do sleep 30 & echo $n; done");
    assert_eq!(ran.stdout.lines().last(), Some("9"));
}

#[test]
fn doctor_names_what_is_missing_and_the_cure() {
    let rig = Rig::new();
    let report: serde_json::Value =
        serde_json::from_str(&rig.pinfold_as_user("doctor --json").ok()).unwrap();
    let checks = report["checks"].as_array().unwrap().iter();
    let missing: Vec<_> = checks
        .filter(|check| check["verdict"] == "missing" && check["hint"].is_string())
        .map(|check| &check["name"])
        // That one depends on the mode of this machine's /dev/fuse.
        .filter(|name| *name != "volumes")
        .collect();
    assert_eq!(missing, ["dev", "cpu", "memory", "disk", "pause", "runc", "crun", "runsc"]);
}

#[test]
fn doctor_fails_where_user_namespaces_are_off() {
    let rig = Rig::new();
    // The setting belongs to a user namespace, so this changes nothing on the host.
    let line =
        "unshare -Ur sh -c 'echo 0 >/proc/sys/user/max_user_namespaces && exec ./pinfold doctor'";
    rig.pinfold_as_user("--version").ok();
    let output = rig.host("sh").args(["-c", line]).uid(UID).gid(UID).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stdout)
            .contains("fix: run `sudo sysctl user.max_user_namespaces="),
        "{output:?}"
    );
}

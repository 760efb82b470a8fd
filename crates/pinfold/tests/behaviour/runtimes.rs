//! A short run under crun and under gVisor. The cases in `cases/` cover runc.

use std::fs;
use std::os::unix::fs::MetadataExt;

use pinfold::Status;

use crate::rig::{Ran, Rig};

fn runs_the_same_plan(runtime: &'static str) {
    let rig = Rig::under(runtime);
    let null_changed =
        || fs::metadata("/dev/null").map(|null| (null.ctime(), null.ctime_nsec())).unwrap();
    let before = null_changed();
    rig.write("data/file", "bound\n");
    let script = "id -u; cat /data/file; touch a ~/a /tmp/a /var/tmp/a && ! touch /a && ! touch /data/a && ! unshare -U true && exit 3";
    let under_runtime = rig.sh("--bind data:/data", script);
    let builtin = Rig::new().sh(&format!("--bind {}:/data", rig.path("data").display()), script);
    assert_eq!(
        (under_runtime.exit_code, &*under_runtime.stdout),
        (Some(3), "1000\nbound\n"),
        "{:?} {}",
        under_runtime.error,
        under_runtime.stderr
    );
    assert_eq!(under_runtime.evidence, builtin.evidence);
    assert_eq!(under_runtime.provenance.runtime.unwrap(), runtime);

    assert_eq!(
        rig.sh("--memory 128M", "dd if=/dev/zero of=/dev/null bs=512M count=1").status,
        Status::FailedOom
    );
    assert_eq!(rig.sh("", "kill -STOP 1; kill -KILL 1; kill -KILL -1; exit 5").exit_code, Some(5));
    assert_eq!(rig.exec("--timeout 1s", &["sleep", "30"]).signal, Some(15));
    assert!(
        rig.sh("--disk 8M", "dd if=/dev/zero of=a bs=1M count=16").stderr.contains("No space left")
    );
    let forks = rig.sh("--pids 10", "for n in $(seq 30); do sleep 30 & echo $n; done");
    assert_eq!(forks.stdout.lines().last(), Some("9"), "{}", forks.stderr);
    assert_eq!(null_changed(), before, "the runtime changed the host's /dev/null");
}

#[test]
fn crun_runs_the_same_plan() {
    runs_the_same_plan("crun");
}

#[test]
fn gvisor_runs_the_same_plan_on_its_own_kernel() {
    runs_the_same_plan("runsc");
    let rig = Rig::under("runsc");
    assert_ne!(rig.exec("", &["uname", "-r"]).ok(), rig.host("uname").arg("-r").ok());
    rig.exec("-t", &["true"]).error("unsupported");
    rig.exec("--allow ok.test", &["true"]).error("unsupported");
}

#[test]
fn a_broken_or_unknown_runtime_is_a_refusal() {
    let rig = Rig::under("runc");
    rig.write("runc", "#!/bin/sh\necho out of order >&2\n");
    let output = rig.shell("chmod +x runc; PATH=$PWD:$PATH run -- true");
    assert_eq!(output.status.code(), Some(125));
    assert!(output.error("runtime-unavailable").contains("out of order"));
    Rig::under("kata").exec("", &["true"]).error("runtime-unavailable");
}

#[test]
fn runsc_refuses_dev_where_it_would_pretend_that_chown_worked() {
    let rig = Rig::under("runsc").with_volume(0);
    rig.write("out/file", "text");
    for flags in ["--bind out:/out:rw", "--volume v"] {
        let refusal = rig.sh(&format!("--profile dev {flags}"), "true").error("unsupported");
        assert!(refusal.contains("chown"), "{refusal}");
    }
    assert_eq!(rig.sh("--profile dev --bind out:/out --volume v:ro", "cat /out/file").ok(), "text");
}

/// The init closes what it has before a command starts, so only the host's root can see this.
#[test]
fn the_init_holds_no_descriptor_of_the_callers() {
    let script = r#"touch marker; mkfifo input
        run -i -- sh -c 'echo ready; cat' <input >output 7<marker &
        exec 8>input
        until [ -s output ]; do sleep 0.05; done
        for pid in $(find /proc/[0-9]*/fd -lname "$PWD/marker" 2>/dev/null | cut -d/ -f3); do
            cat /proc/$pid/comm
        done
        exec 8>&-; wait"#;
    let holders = Rig::new().shell(script).ok();
    assert!(holders.contains("pinfold") && !holders.contains(".init"), "{holders}");
}

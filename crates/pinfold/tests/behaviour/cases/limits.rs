//! Each limit holds, for every process of the job, and its outcome is reported truthfully.

use std::thread;
use std::time::{Duration, Instant};

use pinfold::{Outcome, Status};
use pinfold_model::units::MIB;
use rustix::process::Signal;

use super::RUNTIME;
use crate::rig::{Ran, Rig, is_root};

/// A shell command that touches this much memory.
fn use_memory(size: &str) -> String {
    format!("dd if=/dev/zero of=/dev/null bs={size} count=1")
}

/// Root's limit is hard, so a write fails and the job goes on. Anyone else's is watched, and ends the job.
#[track_caller]
fn assert_scratch_was_full(outcome: Outcome) {
    if is_root() {
        assert!(outcome.stderr.contains("No space left"), "{}", outcome.stderr);
        outcome.ok();
    } else {
        outcome.error("disk-full");
    }
}

#[test]
fn cpu_is_throttled_across_processes() {
    let rig = Rig::under(RUNTIME);
    // The first job unpacks the image, which must not count in the time below.
    rig.sh("", "true").ok();
    let start = Instant::now();
    let outcome = rig.sh("--cpus 0.25", "yes >/dev/null & yes >/dev/null & sleep 3");
    let wall = start.elapsed().as_millis() as u64;
    let cpu = outcome.usage.cpu_ms.unwrap();
    outcome.ok();
    assert!(cpu > 100 && cpu < wall / 4 + 150, "{cpu} ms of CPU in {wall} ms");
}

#[test]
fn memory_past_the_limit_is_an_oom_every_time() {
    let rig = Rig::under(RUNTIME);
    for _ in 0..20 {
        let outcome = rig.sh("--memory 64M", &use_memory("256M"));
        assert_eq!((outcome.status, outcome.exit_status()), (Status::FailedOom, 137));
        assert!(outcome.error("out-of-memory").contains("64 MiB"));
    }
}

#[test]
fn memory_within_the_limit_is_measured() {
    let outcome = Rig::under(RUNTIME).sh("--memory 128M", &use_memory("48M"));
    assert!((48 * MIB..100 * MIB).contains(&outcome.usage.peak_memory_bytes.unwrap()));
    let watched = if is_root() { vec![] } else { vec![pinfold_model::Guard::Disk] };
    assert_eq!(outcome.provenance.unenforced, watched);
    outcome.ok();
}

#[test]
fn memory_killing_a_child_ends_the_job() {
    let rig = Rig::under(RUNTIME);
    for rest in ["true", "sleep 100"] {
        let outcome =
            rig.sh("--memory 64M --timeout 50s", &format!("{}; {rest}", use_memory("256M")));
        assert_eq!(outcome.status, Status::FailedOom);
    }
}

#[test]
fn exit_codes_prove_nothing() {
    let rig = Rig::under(RUNTIME);
    for (script, code, signal) in
        [("exit 137", 137, None), ("exit 143", 143, None), ("kill -9 $$", 137, Some(9))]
    {
        let outcome = rig.sh("--memory 64M", script);
        assert_eq!(
            (outcome.status, outcome.exit_code, outcome.signal),
            (Status::Failed, Some(code), signal)
        );
    }
}

#[test]
fn processes_are_capped() {
    let script = "
import os, time
count = 1
try:
    while count < 100:
        if os.fork() == 0: time.sleep(100)
        count += 1
except BlockingIOError: pass
print(count)";
    assert_eq!(Rig::under(RUNTIME).python("--pids 20", script).ok(), "20\n");
}

#[test]
fn scratch_is_shared_and_ends_in_enospc() {
    let rig = Rig::under(RUNTIME);
    for (flags, second) in [("", "$HOME"), ("--writable-root --allow-root", "/bin")] {
        let script = format!(
            "dd if=/dev/zero of=a bs=1M count=20 && ! dd if=/dev/zero of={second}/b bs=1M count=20"
        );
        assert_scratch_was_full(rig.sh(&format!("--disk 32M {flags}"), &script));
    }
}

#[test]
fn scratch_larger_than_memory_is_no_oom() {
    let script =
        "dd if=/dev/zero of=/tmp/a bs=1M count=230 && ! dd if=/dev/zero of=a bs=1M count=50";
    let outcome = Rig::under(RUNTIME).sh("--memory 64M --disk 256M", script);
    assert_eq!(outcome.provenance.limits.unwrap().scratch_disk_mib, 256);
    assert!(outcome.stderr.contains("230+0 records out"), "{}", outcome.stderr);
    assert!(!is_root() || outcome.usage.disk_written_bytes.unwrap() >= 230 * MIB);
    assert_scratch_was_full(outcome);
}

#[test]
fn shm_is_bounded() {
    let outcome =
        Rig::under(RUNTIME).sh("--memory 128M", "! dd if=/dev/zero of=/dev/shm/a bs=1M count=200");
    assert!(outcome.stderr.contains("No space left"), "{}", outcome.stderr);
    outcome.ok();
}

#[test]
fn time_ends_with_sigterm() {
    let outcome = Rig::under(RUNTIME).exec("--timeout 1s", &["sleep", "30"]);
    assert_eq!(
        (outcome.status, outcome.signal, outcome.exit_status()),
        (Status::TimedOut, Some(15), 124)
    );
    assert!((1000..2000).contains(&outcome.usage.duration_ms.unwrap()));
}

#[test]
fn time_gives_every_process_its_grace_then_sigkill() {
    let script = r#"setsid sh -c 'trap "sleep 1; echo child" TERM; while :; do sleep 1; done' & trap "exit 7" TERM; wait"#;
    let outcome = Rig::under(RUNTIME).sh("--timeout 3s", script);
    assert_eq!(
        (outcome.status, outcome.exit_code, &*outcome.stdout),
        (Status::TimedOut, Some(7), "child\n")
    );
    // The limit is 3 s, and the grace period 10 s.
    assert!((13_000..15_000).contains(&outcome.usage.duration_ms.unwrap()));
}

#[test]
fn the_job_can_read_its_limits_but_not_raise_them() {
    let script = "cd /sys/fs/cgroup; f=memory.max; [ -e $f ] || f=memory/memory.limit_in_bytes; ! echo 1G >$f && cat $f";
    assert_eq!(Rig::under(RUNTIME).sh("--memory 64M --allow-root", script).ok(), "67108864\n");
}

#[test]
fn time_holds_while_pinfold_is_stopped() {
    let rig = Rig::under(RUNTIME);
    for (script, status, duration_ms_range) in [
        ("sleep 4; echo ran", Status::TimedOut, 3000..4000),
        ("sleep 1", Status::Completed, 1000..3000),
    ] {
        let mut job = rig.start("--timeout 3s", &format!("ready; {script}"));
        job.signal(Signal::STOP);
        thread::sleep(Duration::from_secs(5));
        job.signal(Signal::CONT);
        let outcome = job.outcome();
        assert_eq!(outcome.status, status, "{script}");
        assert!(!outcome.stdout.contains("ran"), "{script}");
        assert!(duration_ms_range.contains(&outcome.usage.duration_ms.unwrap()));
    }
}

#[test]
fn empty_files_are_bounded_too() {
    let rig = Rig::under(RUNTIME);
    let fill = |folder| {
        rig.sh("--disk 1M --memory 64M", &format!("cd {folder} && ! seq 3000 | xargs touch"))
    };
    fill("/dev/shm").ok();
    assert_scratch_was_full(fill("/workspace"));
    assert_scratch_was_full(fill("/tmp"));
}

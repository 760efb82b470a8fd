//! Each limit holds, for every process of the job, and its outcome is reported truthfully.

use std::thread;
use std::time::{Duration, Instant};

use pinfold::Status;
use pinfold_model::units::MIB;
use rustix::process::Signal;

use super::RUNTIME;
use crate::rig::{Ran, Rig, is_root};

/// A shell command that touches this much memory.
fn use_memory(size: &str) -> String {
    format!("dd if=/dev/zero of=/dev/null bs={size} count=1")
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
    assert_eq!(outcome.provenance.unenforced, []);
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
        let outcome = rig.sh(&format!("--disk 32M {flags}"), &script);
        assert!(outcome.stderr.contains("No space left"), "{}", outcome.stderr);
        outcome.ok();
    }
}

#[test]
fn scratch_larger_than_memory_is_no_oom() {
    let outcome = Rig::under(RUNTIME)
        .sh("--memory 64M --disk 256M", "! dd if=/dev/zero of=a bs=1M count=400 && du -m a");
    assert!(outcome.stderr.contains("No space left"), "{:?}: {}", outcome.status, outcome.stderr);
    let limit = outcome.provenance.limits.unwrap().scratch_disk_mib;
    let written = outcome.usage.disk_written_bytes;
    let size: u64 = outcome.ok().split('\t').next().unwrap().parse().unwrap();
    assert!((limit * 9 / 10..=limit).contains(&size), "{size} of {limit} MiB");
    if is_root() {
        assert_eq!(limit, 256);
        assert!(written.unwrap() >= (size - 1) * MIB);
    } else {
        // Scratch in memory is cut to half of the memory limit.
        assert_eq!(limit, 32);
        assert_eq!(written, None);
    }
}

#[test]
fn tmp_and_shm_are_bounded() {
    let script =
        "for dir in /tmp /dev/shm; do ! dd if=/dev/zero of=$dir/a bs=1M count=200; rm $dir/a; done";
    let outcome = Rig::under(RUNTIME).sh("--memory 128M", script);
    assert_eq!(outcome.stderr.matches("No space left").count(), 2, "{}", outcome.stderr);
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
    let script = "for dir in /workspace /tmp /dev/shm; do cd $dir; ! seq 3000 | xargs touch 2>/dev/null || echo $dir; done";
    assert_eq!(Rig::under(RUNTIME).sh("--disk 1M --memory 64M", script).ok(), "");
}

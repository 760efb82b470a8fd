//! Programs find the sandbox's limits, and size themselves by those rather than by the host.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use super::RUNTIME;
use crate::rig::{Ran, Rig, eventually};

const COUNT_CPUS: &str = "nproc; getconf _NPROCESSORS_ONLN
    python3 -c 'import os; print(os.cpu_count(), len(os.sched_getaffinity(0)))'";
const PRINT_AFFINITY: &str = "awk '/^Cpus_allowed_list/ { print $2 }' /proc/$$/status";

fn allowed_cpus() -> Vec<usize> {
    let set = rustix::thread::sched_getaffinity(None).unwrap();
    (0..rustix::thread::CpuSet::MAX_CPU).filter(|cpu| set.is_set(*cpu)).collect()
}

#[test]
fn cpus_are_counted_by_the_limit() {
    let rig = Rig::under(RUNTIME);
    for (cpus, count) in [("0.5", 1), ("1", 1), ("1.5", allowed_cpus().len().min(2))] {
        let flags = format!("--image host --cpus {cpus}");
        let expected = format!("{count}\n{count}\n{count} {count}\n");
        assert_eq!(rig.sh(&flags, COUNT_CPUS).ok(), expected);
        assert_eq!(rig.session(&flags).sh("", COUNT_CPUS).ok(), expected);
    }
}

#[test]
fn node_counts_them_for_any_user_of_a_dev_session() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--image host --profile dev --cpus 1");
    assert_eq!(session.sh("-u 500", "node -p 'os.availableParallelism()'").ok(), "1\n");
}

#[test]
fn a_sandbox_stays_on_the_cpus_that_pinfold_may_use() {
    let rig = Rig::under(RUNTIME);
    let cpu = allowed_cpus().pop().unwrap().to_string();
    let mut command = rig.host("taskset");
    command.args(["-c", &cpu]).args(rig.run_line().split(' ')).args(["--cpus", "2", "sh", "-c"]);
    command.arg(format!("{PRINT_AFFINITY}; cat /sys/devices/system/cpu/online"));
    assert_eq!(command.ok(), format!("{cpu}\n0\n"));
}

/// Other tests keep the real CPUs busy, so Pinfold is shown a `/proc/stat` in which only the sandbox's CPU is.
#[test]
fn a_sandbox_leaves_a_shared_cpu_for_an_idle_one() {
    let rig = Rig::under(RUNTIME);
    let cpus = allowed_cpus();
    assert!(cpus.len() > 1, "this test needs two CPUs");
    let stat = File::create(rig.path("stat")).unwrap();
    let script = format!(
        "first=$({PRINT_AFFINITY}); echo $first; sleep 100 &
        while [ $({PRINT_AFFINITY}) = $first ]; do :; done
        while grep -q \"^Cpus_allowed_list:.$first$\" /proc/$!/status; do :; done; nproc"
    );
    let mut command = rig.host("unshare");
    command.args(["--mount", "sh", "-c", "mount --bind stat /proc/stat && exec \"$@\"", "sh"]);
    command.args(rig.run_line().split(' ')).args(["--cpus", "0.5", "--timeout", "40s"]);
    let mut job = command.args(["sh", "-c", &script]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(job.stdout.take().unwrap()).lines().map(Result::unwrap);
    let first: usize = lines.next().unwrap().parse().unwrap();

    let mut ticks = 0;
    eventually("the sandbox and its background process have moved", || {
        ticks += 2;
        let line = |cpu: &usize| {
            let (busy, idle) = if *cpu == first { (ticks, 0) } else { (0, ticks) };
            format!("cpu{cpu} {busy:09} 0 0 {idle:09} 0 0 0 0 0 0\n")
        };
        stat.write_all_at(cpus.iter().map(line).collect::<String>().as_bytes(), 0).unwrap();
        job.try_wait().unwrap().is_some()
    });
    assert!(job.wait().unwrap().success());
    assert_eq!(lines.next().unwrap(), "1");
}

#[test]
fn java_fits_its_heap_to_the_limit() {
    let rig = Rig::under(RUNTIME);
    let program = "class Garbage {
        public static void main(String[] arguments) {
            byte[][] live = new byte[500][];
            for (int i = 0; i < 20_000; i++) live[i % 500] = new byte[100_000];
            Runtime runtime = Runtime.getRuntime();
            System.out.println(runtime.availableProcessors() + \" \" + (runtime.maxMemory() < 512 << 20));
        }
    }";
    rig.write("source/Garbage.java", program);
    let flags = "--image host --cpus 1 --memory 512M --timeout 2m --bind source:/source";
    let script = "java /source/Garbage.java";
    assert_eq!(rig.sh(flags, script).ok(), "1 true\n");
    assert_eq!(rig.session(&format!("{flags} --profile dev")).sh("", script).ok(), "1 true\n");
}

/// These are the conditions on which Java reads any limit, for a machine that has no Java.
#[test]
fn the_controllers_that_java_needs_are_listed() {
    let script = "for name in cpu cpuacct cpuset memory; do
        grep -q \"^$name\t.*\t1$\" /proc/cgroups || echo $name is not enabled
        grep -Eq \" - cgroup2 | - cgroup .*,$name(,|$)\" /proc/self/mountinfo || echo $name is not mounted
    done";
    assert_eq!(Rig::under(RUNTIME).sh("", script).ok(), "");
}

#[test]
fn the_hosts_other_cgroups_are_not_shown() {
    let script = "ls -A /sys/fs/cgroup/cpuset 2>/dev/null; true";
    assert_eq!(Rig::under(RUNTIME).sh("--profile dev", script).ok(), "");
}

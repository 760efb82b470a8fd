//! What the root of a `dev` sandbox still cannot do, checked from the inside.

use libc::*;
use pinfold_model::{Guard, Status};

use super::RUNTIME;
use crate::rig::rootless::{FIRST_SUBORDINATE_ID, ROOTLESS, UID};
use crate::rig::{Ran, Rig};

const PYTHON_CALLS: &str = "
import ctypes as c, os
libc = c.CDLL(None, use_errno=True)
def call(*words):
    words = [c.c_long(word) if isinstance(word, int) else word for word in words]
    return c.get_errno() if libc.syscall(*words) < 0 else 0
";

/// Asserts that each system call fails with `EPERM`. The arguments are Python's.
#[track_caller]
fn assert_refused(calls: &[(c_long, &str)]) {
    let mut script = PYTHON_CALLS.to_owned();
    for (number, arguments) in calls {
        script += &format!("print({number}, call({number}, {arguments}))\n");
    }
    let expected: String = calls.iter().map(|(number, _)| format!("{number} {EPERM}\n")).collect();
    assert_eq!(Rig::under(RUNTIME).python("--profile dev", &script).ok(), expected);
}

#[test]
fn root_has_only_the_listed_capabilities() {
    let script = "grep -E '^(Cap|NoNewPrivs|Seccomp:)' /proc/self/status | cut -f2 | xargs";
    let [none, listed] = ["0000000000000000", "00000000a00404fb"];
    assert_eq!(
        Rig::under(RUNTIME).sh("--profile dev", script).ok(),
        format!("{none} {listed} {listed} {listed} {none} 0 2\n")
    );
}

#[test]
fn a_file_agent_has_no_more_capabilities_than_a_command() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev");
    let status = session.cli("cp @:/proc/self/status -").ok();
    assert!(status.contains("CapPrm:\t00000000a00404fb\n"), "{status}");
}

#[test]
fn root_is_not_the_hosts() {
    let map = Rig::under(RUNTIME).sh("--profile dev", "cat /proc/self/uid_map | xargs").ok();
    if RUNTIME == ROOTLESS {
        assert_eq!(map, format!("0 {UID} 1 1 {FIRST_SUBORDINATE_ID} 65535\n"));
    }
    let ids: Vec<u32> = map.split_whitespace().map(|id| id.parse().unwrap()).collect();
    assert!(ids.chunks(3).all(|range| range[1] != 0), "{map}");
    assert_eq!(ids.chunks(3).map(|range| range[2]).sum::<u32>(), 65_536);
}

#[test]
fn root_cannot_mount_or_make_a_namespace() {
    assert_refused(&[
        (SYS_mount, "b'none', b'/mnt', b'tmpfs', 0, 0"),
        (SYS_mount, &format!("0, b'/usr', 0, {}, 0", MS_REMOUNT | MS_BIND)),
        (SYS_umount2, "b'/proc/sys', 2"),
        (SYS_fsopen, "b'tmpfs', 0"),
        (SYS_open_tree, "-100, b'/', 0"),
        (SYS_pivot_root, "b'/', b'/'"),
        (SYS_setns, "-1, 0"),
        (SYS_unshare, &CLONE_NEWUSER.to_string()),
        (SYS_unshare, &CLONE_NEWNS.to_string()),
        (SYS_unshare, &CLONE_NEWNET.to_string()),
        (SYS_clone, &format!("{}, 0", CLONE_NEWUSER | CLONE_FS)),
    ]);
}

#[test]
fn root_cannot_make_a_device() {
    let make = |path, (kind, device)| format!("-100, b'{path}/node', {}, {device}", kind | 0o600);
    // Linux lets anyone make the device 0:0, and leave one behind after a rename.
    let devices = [(S_IFCHR, makedev(1, 1)), (S_IFBLK, makedev(1, 1)), (S_IFCHR, 0)];
    let rename = format!("-100, b'/dev/stdin', -100, b'/dev/moved', {RENAME_WHITEOUT}");
    assert_refused(&[(SYS_renameat2, &rename)]);
    let paths = ["/dev", "/dev/shm", "/tmp", "/workspace"];
    let nodes: Vec<_> =
        paths.iter().flat_map(|path| devices.map(|device| make(path, device))).collect();
    assert_refused(&Vec::from_iter(nodes.iter().map(|node| (SYS_mknodat, node.as_str()))));
}

#[test]
fn root_cannot_change_a_kernel_setting() {
    let rig = Rig::under(RUNTIME);
    let script = "exec 2>/dev/null
        for file in /proc/sys/kernel/hostname /proc/sys/kernel/core_pattern /proc/sys/kernel/shmmax \
            /proc/sys/net/ipv4/ip_forward /proc/sysrq-trigger $(find /sys/fs/cgroup/ -name 'pids.max'); do
            (: >>$file) && echo $file
        done
        hostname other && echo hostname
        ip link set lo down && echo link
        ip route add 10.0.0.0/8 dev lo && echo route
        true";
    assert_eq!(rig.sh("--profile dev", script).ok(), "");
    assert_refused(&[
        (SYS_socket, &format!("{AF_INET}, {SOCK_RAW}, {IPPROTO_ICMP}")),
        (SYS_clock_settime, "0, 0"),
        (SYS_init_module, "0, 0, 0"),
        (SYS_bpf, "-1, 0, 0"),
        (SYS_keyctl, "-1"),
    ]);
}

#[test]
fn root_cannot_trace_the_init() {
    assert_refused(&[
        (SYS_ptrace, &format!("{PTRACE_ATTACH}, 1, 0, 0")),
        (SYS_ptrace, &format!("{PTRACE_SEIZE}, 1, 0, 0")),
        (SYS_process_vm_readv, "1, 0, 0, 0, 0, 0"),
        (SYS_process_vm_writev, "1, 0, 0, 0, 0, 0"),
        (SYS_pidfd_getfd, "os.pidfd_open(1), 3, 0"),
        (SYS_prlimit64, "1, 0, 0, 0"),
    ]);
}

#[test]
fn a_command_that_makes_the_init_its_tracer_runs_on() {
    let rig = Rig::under(RUNTIME);
    let traced = |work: &str| {
        let trace_me = format!("assert call({SYS_ptrace}, {PTRACE_TRACEME}, 0, 0, 0) == 0");
        rig.python("--profile dev", &format!("{PYTHON_CALLS}import signal\n{trace_me}\n{work}"))
    };
    assert_eq!(traced("os.system('true'); print('finished')").ok(), "finished\n");
    assert_eq!(traced("os.execlp('echo', 'echo', 'replaced')").ok(), "replaced\n");
    for signal in [SIGTERM, SIGTRAP] {
        assert_eq!(traced(&format!("signal.raise_signal({signal})")).signal, Some(signal));
    }
}

#[test]
fn root_cannot_choose_what_the_init_opens_for_a_terminal() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev");
    let script =
        "rm /dev/ptmx && touch /dev/ptmx && ! mv /dev/pts /dev/moved && ! rm /dev/pts/ptmx";
    session.sh("", script).ok();
    assert_eq!(session.sh("-t", "test -t 0 && echo terminal").ok(), "terminal\r\n");
}

#[test]
fn root_cannot_read_or_tune_the_init() {
    let script = "exec 2>/dev/null
        for file in exe environ mem maps fd/3 root/bin/sh; do head -c 1 /proc/1/$file >/dev/null && echo $file; done
        for file in oom_score_adj task/1/oom_score_adj; do echo 1000 >/proc/1/$file && echo $file; done
        true";
    assert_eq!(Rig::under(RUNTIME).sh("--profile dev", script).ok(), "");
}

#[test]
fn root_cannot_signal_the_init() {
    let script = "
import os, signal, time
for number in range(1, 65):
    signal.pidfd_send_signal(os.pidfd_open(1), number)
    try: os.kill(1, number)
    except PermissionError: pass
time.sleep(0.2)
print(open('/proc/1/stat').read().split()[2])";
    assert_eq!(Rig::under(RUNTIME).python("--profile dev", script).ok(), "S\n");
}

#[test]
fn root_cannot_replace_the_init() {
    let script = "exec 2>/dev/null; touch /dev/other
        rm /dev/.init && echo removed
        mv /dev/other /dev/.init && echo replaced
        chmod 777 /dev/.init && echo changed
        true";
    assert_eq!(Rig::under(RUNTIME).sh("--profile dev", script).ok(), "");
}

#[test]
fn root_cannot_write_a_read_only_bind() {
    let rig = Rig::under(RUNTIME);
    rig.write("in/file", "as it was");
    rig.give_to_caller("in");
    let script = "exec 2>/dev/null; cd /in
        for attempt in 'touch new' 'rm file' 'chmod 777 file' 'chown 5 file' 'truncate -s 0 file' \
            'mount -o remount,bind,rw /in' 'umount /in'; do $attempt && echo $attempt; done; cat file";
    assert_eq!(rig.sh("--profile dev --bind in:/in", script).ok(), "as it was");
}

#[test]
fn other_users_share_the_process_limit() {
    let script = "
import os, time
count = 0
try:
    while count < 100:
        if os.fork() == 0:
            os.setuid(100 + count)
            time.sleep(60)
        count += 1
        time.sleep(0.01)
except OSError: pass
print(count)";
    let outcome = Rig::under(RUNTIME).python("--profile dev --pids 20", script);
    if RUNTIME == ROOTLESS {
        // That user has no cgroup, and nothing else counts several users' processes together.
        assert!(outcome.error("limit-unenforceable").contains(&Guard::Pids.to_string()));
    } else {
        let count: u32 = outcome.ok().trim().parse().unwrap();
        assert!((10..=24).contains(&count), "{count}");
    }
}

#[test]
fn root_cannot_pass_the_memory_disk_or_time_limit() {
    let rig = Rig::under(RUNTIME);
    let as_other_user = |flags: &str, work: &str| {
        let script = format!("import os, signal\nos.setuid(500)\n{work}");
        rig.python(&format!("--profile dev {flags}"), &script)
    };
    let filled = as_other_user(
        "--disk 16M",
        "for name in range(8): open(f'/tmp/{name}', 'wb').write(b'x' * (8 << 20))",
    );
    assert_ne!(filled.status, Status::Completed);
    assert!(filled.error.is_some() || filled.stderr.contains("No space"), "{filled:?}");
    assert_eq!(as_other_user("--timeout 1s", "signal.pause()").status, Status::TimedOut);
    // That user has no cgroup.
    if RUNTIME != ROOTLESS {
        assert_eq!(as_other_user("--memory 64M", "b'x' * (256 << 20)").status, Status::FailedOom);
    }
}

#[test]
fn root_cannot_lead_the_supervisor_to_the_hosts_accounts() {
    let rig = Rig::under(RUNTIME);
    rig.write("in/passwd", "outsider:x:500:500::/:/bin/sh\n");
    let session = rig.session("--profile dev --bind in:/in");
    for target in [rig.path("in/passwd"), "/in/passwd".into()] {
        session.sh("", &format!("ln -sf {} /etc/passwd", target.display())).ok();
        session.command("-u outsider", "true").error("unknown-user");
    }
    session.sh("", "rm /etc/passwd && mkfifo /etc/passwd").ok();
    assert!(session.cli("exec @ -u 500 -- cat /proc/self/status").ok().contains("Uid:\t500\t"));
}

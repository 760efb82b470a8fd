//! What a job can see and do, checked from the inside.

use std::fs;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use super::RUNTIME;
use crate::openat2::run_openat2_cases;
use crate::rig::{Ran, Rig, outcome};

#[test]
fn every_namespace_is_new() {
    let rig = Rig::under(RUNTIME);
    let kinds = ["user", "pid", "mnt", "net", "uts", "ipc", "cgroup"];
    let script = format!("for kind in {}; do readlink /proc/self/ns/$kind; done", kinds.join(" "));
    let inside = rig.sh("", &script).ok();
    assert_eq!(inside.lines().count(), kinds.len());
    for (kind, inside) in kinds.iter().zip(inside.lines()) {
        let outside = fs::read_link(format!("/proc/self/ns/{kind}")).unwrap();
        assert_ne!(outside.to_str().unwrap(), inside);
    }
    let script = "hostname; cd /proc; echo [0-9]*; cut -d: -f3 self/cgroup | sort -u";
    let seen = rig.sh("", script).ok();
    let [hostname, processes, cgroups] = seen.lines().collect::<Vec<_>>()[..] else {
        panic!("{seen}")
    };
    assert_eq!(hostname, "sandbox");
    assert_eq!(processes.split(' ').count(), 2, "only the init and the shell");
    assert_eq!(cgroups, "/");
}

#[test]
fn even_root_has_no_capabilities_and_can_gain_none() {
    let rig = Rig::under(RUNTIME);
    let script = "grep -hE '^(Cap|NoNewPrivs|Seccomp:)' /proc/self/status /proc/1/status | cut -f2";
    for flags in ["", "--allow-root"] {
        let status = rig.sh(flags, script).ok();
        // The job and the init each have five empty capability sets, `no_new_privs` and a seccomp filter.
        assert_eq!(status, format!("{}1\n2\n", "0000000000000000\n".repeat(5)).repeat(2));
    }
}

#[test]
fn root_needs_allowing_and_is_not_the_hosts() {
    let rig = Rig::under(RUNTIME);
    assert_eq!(rig.sh("", "id -u; id -g").ok(), "1000\n1000\n");
    rig.sh("-u 0", "true").error("root-not-allowed");
    let mut job = rig.start("--allow-root", "ready; id -u; exec cat");
    assert_eq!(job.line(), "0");
    let statuses: Vec<_> = job
        .processes()
        .iter()
        .filter_map(|pid| fs::read_to_string(format!("/proc/{pid}/status")).ok())
        .collect();
    let confined: Vec<_> =
        statuses.iter().filter(|status| status.contains("Seccomp:\t2")).collect();
    assert!(confined.len() >= 2);
    for status in confined {
        assert!(!status.contains("Uid:\t0\t") && !status.contains("Gid:\t0\t"), "{status}");
    }
}

#[test]
fn dangerous_system_calls_are_blocked() {
    use libc::*;
    // With no filter each of these would succeed, or fail otherwise than with this errno.
    let unprivileged = [
        (SYS_ptrace, "2, 99999, 0, 0", EPERM),
        (SYS_process_vm_readv, "0, 0, 0, 0, 0, 0", EPERM),
        (SYS_process_vm_writev, "0, 0, 0, 0, 0, 0", EPERM),
        (SYS_pidfd_getfd, "-1, 0, 0", EPERM),
        (SYS_mount, "1, 1, 1, 0, 0", EPERM),
        (SYS_umount2, "1, -1", EPERM),
        (SYS_setns, "-1, 0", EPERM),
        (SYS_keyctl, "-1", EPERM),
        (SYS_io_uring_setup, "0, 0", EPERM),
        (SYS_perf_event_open, "0, 0, 0, 0, -1", EPERM),
        (SYS_userfaultfd, "1", EPERM),
        (SYS_bpf, "-1, 0, 0", EPERM),
        (SYS_clone, &format!("{}, 0", CLONE_NEWUSER | CLONE_FS), EPERM),
        (SYS_clone3, "0, 0", ENOSYS),
        (SYS_socket, &format!("{AF_NETLINK}, {SOCK_RAW}, {NETLINK_KOBJECT_UEVENT}"), EAFNOSUPPORT),
        (SYS_socket, &format!("{AF_VSOCK}, {SOCK_STREAM}, 0"), EAFNOSUPPORT),
        (SYS_ioctl, &format!("0, {}, 0", TIOCSTI | 1 << 32), EPERM),
        (SYS_prlimit64, "1, 0, 0, 0", EPERM),
        (SYS_personality, &READ_IMPLIES_EXEC.to_string(), EPERM),
        (SYS_unshare, &CLONE_NEWUSER.to_string(), EPERM),
    ];
    // These also need a capability, which the job lacks.
    let privileged = [
        SYS_pivot_root,
        SYS_init_module,
        SYS_finit_module,
        SYS_delete_module,
        SYS_reboot,
        SYS_sethostname,
        SYS_setdomainname,
        SYS_syslog,
        SYS_kexec_load,
        #[cfg(target_arch = "x86_64")]
        SYS_iopl,
        #[cfg(target_arch = "x86_64")]
        SYS_ioperm,
    ];
    let calls = unprivileged.into_iter().chain(privileged.map(|call| (call, "0, 0, 0", EPERM)));
    let mut script = "import ctypes as c; libc = c.CDLL(None, use_errno=True)\n".to_owned();
    for (call, arguments, errno) in calls {
        script += &format!("r = libc.syscall(*map(c.c_long, [{call}, {arguments}]))\n");
        script +=
            &format!("if (r, c.get_errno()) != (-1, {errno}): print({call}, r, c.get_errno())\n");
    }
    assert_eq!(Rig::under(RUNTIME).python("--allow-root", &script).ok(), "");
}

#[test]
fn the_kernels_files_are_masked_or_read_only() {
    let script = "cat /proc/cmdline /proc/kallsyms /proc/keys /proc/timer_list; ls /sys/firmware/ /proc/fs/ | grep -v '^/' | grep .
        grep -E ' (/sys|/proc/sys) ' /proc/mounts | cut -d' ' -f2,4 | cut -d, -f1 | sort -u";
    assert_eq!(Rig::under(RUNTIME).sh("--allow-root", script).ok(), "/proc/sys ro\n/sys ro\n");
}

#[test]
fn dev_is_minimal() {
    let script = "find /dev -type b -o -type c | sort | xargs; ! mknod disk b 7 0 && head -c 3 /dev/zero | wc -c";
    let expected =
        "/dev/full /dev/null /dev/pts/ptmx /dev/random /dev/tty /dev/urandom /dev/zero\n3\n";
    assert_eq!(Rig::under(RUNTIME).sh("--allow-root", script).ok(), expected);
}

#[test]
fn only_scratch_is_writable() {
    let rig = Rig::under(RUNTIME);
    let script = "for dir in / /bin /etc /mnt /workspace /tmp /dev/shm $HOME; do touch $dir/new 2>/dev/null && echo $dir; done | xargs";
    assert_eq!(rig.sh("", script).ok(), "/workspace /tmp /dev/shm /home/sandbox\n");
    assert_eq!(rig.sh("--allow-root", script).ok(), "/workspace /tmp /dev/shm /root\n");
    assert_eq!(rig.sh("", "ls -A /workspace/ /tmp/ $HOME/ | grep -c new; true").ok(), "0\n");
}

#[test]
fn the_host_image_holds_programs_and_no_data() {
    let rig = Rig::under(RUNTIME);
    let script = format!(
        "for path in /root /run /var/lib /etc/shadow /etc/ssh /etc/ssl/private /etc/machine-id {}; do test -e $path && echo $path; done
        ls /home; cut -d: -f1 /etc/passwd | xargs; grep ' /usr ' /proc/mounts | cut -d' ' -f4 | cut -d, -f1; echo 1 | awk '{{print $1}}'",
        rig.path("").display()
    );
    assert_eq!(rig.sh("--image host", &script).ok(), "sandbox\nroot nobody sandbox\nro\n1\n");
}

#[test]
fn no_host_variable_or_descriptor_leaks_in() {
    let rig = Rig::under(RUNTIME);
    let variables = outcome(rig.command("--json -e OWN=1", &["env"]).env("HOST_SECRET", "x"));
    let id = variables.id.clone();
    let signer = variables.receipt.clone().unwrap().attestation.runner_address;
    let expected = format!(
        "COWBOY_ACCOUNT_ADDRESS={signer} COWBOY_NETWORK_POLICY=none COWBOY_RUNNER_ADDRESS={signer} \
         COWBOY_TASK_ID={id} COWBOY_TIMEOUT_BLOCK=0 COWBOY_VOLUME_MOUNTS= CYNODE_JOB_ID={id} \
         CYNODE_TASK_ID={id} CYNODE_WORKSPACE_DIR=/workspace HOME=/home/sandbox OWN=1 \
         PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "
    );
    // Only a job without root has this one.
    let listed = variables.ok().replace("DOTNET_EnableWriteXorExecute=0\n", "");
    assert_eq!(listed.replace('\n', " "), expected);
    rig.sh("-e COWBOY_TASK_ID=mine", "true").error("invalid-job");

    // The last descriptor is the listing's own.
    rig.shell("run -- ls -l /proc/self/fd/ 3</ 7</ 99</ </etc/passwd >listing").ok();
    let listing = rig.read("listing");
    assert_eq!(listing.matches("-> pipe:").count(), 3, "{listing}");
    assert!(!listing.contains("-> /\n"), "{listing}");
    assert_eq!(rig.shell("run -- ls /proc/self/fd/ 7</ 99</").ok(), "0\n1\n2\n3\n");
}

#[test]
fn the_init_is_out_of_reach() {
    let rig = Rig::under(RUNTIME);
    let script = "for signal in $(seq 64); do kill -$signal 1; done; sleep 0.2
        for file in exe environ mem maps fd/3 root/bin/sh; do head -c 1 /proc/1/$file >/dev/null 2>&1 && echo $file; done
        readlink /proc/1/fd/3; grep State /proc/1/status; exit 5";
    for flags in ["", "--allow-root"] {
        let outcome = rig.sh(flags, script);
        assert_eq!(outcome.exit_code, Some(5));
        assert_eq!(outcome.stdout, "State:\tS (sleeping)\n");
    }
}

#[test]
fn the_hosts_sockets_are_unreachable_and_nothing_connects_in() {
    let rig = Rig::under(RUNTIME);
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = tcp.local_addr().unwrap().port();
    let name = rig.path("abstract").display().to_string();
    let _unix = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    // The job can bind the very port that the host holds, so the two do not share it.
    let script = format!(
        "from socket import *
print(socket().connect_ex(('127.0.0.1', {port})), socket(AF_UNIX).connect_ex('\\0{name}'))
socket().bind(('127.0.0.1', {port}))
print([name for _, name in if_nameindex() if open(f'/sys/class/net/{{name}}/operstate').read() != 'down\\n'])
print(len(open('/proc/net/route').readlines()[1:]))"
    );
    // 111 is ECONNREFUSED.
    assert_eq!(rig.python("", &script).ok(), "111 111\n['lo']\n0\n");
}

#[test]
fn a_writable_bind_cannot_receive_a_setuid_file() {
    let rig = Rig::under(RUNTIME);
    rig.write("out/old", "");
    let script = "
import os
for attempt in [lambda: os.chmod('/out/old', 0o4755), lambda: os.fchmod(os.open('/out/old', 0), 0o2755),
                lambda: os.open('/out/new', os.O_CREAT, 0o4755), lambda: os.mknod('/out/node', 0o104755),
                lambda: os.open('/out', os.O_TMPFILE | os.O_RDWR, 0o4755), lambda: os.chmod('/out/old', 0o755)]:
    try: attempt(); print('done', end=' ')
    except PermissionError: print('denied', end=' ')";
    assert_eq!(
        rig.python("--bind out:/out:rw", script).ok(),
        format!("{}done ", "denied ".repeat(5))
    );
}

#[test]
fn openat2_works_beside_a_writable_bind() {
    run_openat2_cases(&Rig::new(), Rig::pinfold, &format!("--runtime {RUNTIME}"), "Works");
}

#[test]
fn openat2_cannot_make_a_setuid_file() {
    let flags = format!("--runtime {RUNTIME} --allow-root");
    run_openat2_cases(&Rig::new(), Rig::pinfold, &flags, "Guards");
}

#[test]
fn a_planted_link_cannot_redirect_a_bind() {
    let rig = Rig::under(RUNTIME);
    rig.write("inner/file", "");
    rig.write("outer/file", "");
    fs::create_dir(rig.path("victim")).unwrap();
    std::os::unix::fs::symlink(rig.path("victim"), rig.path("outer/link")).unwrap();
    rig.sh("--bind outer:/a:rw --bind inner:/a/link/made", "true").error("sandbox-failed");
    assert!(!rig.path("victim/made").exists());
    assert!(rig.sh("--bind inner:/proc/sys", "true").error("invalid-job").contains("/proc/sys"));
}

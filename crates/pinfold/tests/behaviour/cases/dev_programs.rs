//! Debian's own packages, installed and run unmodified under `--profile dev`.

use super::RUNTIME;
use crate::rig::packages::Mirror;
use crate::rig::{Ran, Rig};

#[test]
fn services_are_installed_and_started() {
    let rig = Rig::under(RUNTIME);
    let session = rig.debian_with("", "postgresql redis-server tmux openssh-client sudo");
    session.sh("", "service postgresql start && service redis-server start").ok();

    let query = "psql -Atc 'select current_user'";
    assert_eq!(session.sh("", &format!("su - postgres -c \"{query}\"")).ok(), "postgres\n");
    assert_eq!(session.sh("", &format!("cd /; sudo -u postgres {query}")).ok(), "postgres\n");
    assert_eq!(session.sh("-u postgres", query).ok(), "postgres\n");
    let redis = "until redis-cli ping 2>/dev/null; do sleep 0.1; done
        stat -c %U /proc/$(cat /run/redis/redis-server.pid)";
    assert_eq!(session.sh("--timeout 60s", redis).ok(), "PONG\nredis\n");
    let tmux = "tmux new -d 'tty >tty; tmux wait -S done' \\; wait done; cut -c-9 tty";
    assert_eq!(session.sh("", tmux).ok(), "/dev/pts/\n");
    let agent =
        "ssh-keygen -qN '' -t ed25519 -f ~/key && ssh-agent sh -c 'ssh-add -q ~/key; ssh-add -L'";
    assert!(session.sh("-u postgres", agent).ok().starts_with("ssh-ed25519 "));
    session.sh("", "service postgresql stop && service redis-server stop").ok();
}

#[test]
fn a_new_user_becomes_root_through_sudo() {
    let rig = Rig::under(RUNTIME);
    // Beside a writable bind, dpkg's setuid bits are set through the init.
    rig.write("project/file", "");
    rig.give_to_caller("project");
    let session = rig.debian_with("--bind project:/workspace:rw", "sudo");
    let add_users = "useradd --create-home --groups sudo alice && useradd bob
        echo '%sudo ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/all; echo bob:secret | chpasswd";
    session.sh("", add_users).ok();

    let as_alice = session.sh("-u alice", "stat -c %U ~; sudo id -un; sudo -u bob id -un");
    assert_eq!(as_alice.stderr, "");
    assert_eq!(as_alice.ok(), "alice\nroot\nbob\n");
    assert!(session.sh("-u alice -t", "sudo -i pwd").ok().contains("/root\r\n"));
    assert_eq!(session.sh("-u bob", "sudo -n true").exit_code, Some(1));
    // `su` is setuid in the image itself, and checks the password against a file that only root and one group can read.
    assert_eq!(session.sh("-u alice", "echo secret | su bob -c 'id -un'").ok(), "bob\n");
    assert_eq!(session.sh("", "stat -c '%U:%G %a' /etc/shadow").ok(), "root:shadow 640\n");
}

#[test]
fn debuggers_work() {
    let rig = Rig::under(RUNTIME);
    let bind = format!("--bind {}/sanitized:/sanitized", Mirror::folder());
    let session = rig.debian_with(&bind, "gdb strace");

    let traced = session.sh("", "strace -f -e trace=write sh -c '/bin/echo traced'");
    assert!(traced.stderr.contains(r#"write(1, "traced\n", 7"#), "{}", traced.stderr);
    let stopped = session.sh("", "gdb -batch -ex 'break main' -ex run -ex backtrace /sanitized");
    assert!(!stopped.stderr.contains("randomization"), "{}", stopped.stderr);
    assert!(stopped.ok().contains("#0  main ()"));
    session.start("-u nobody", "ready; exec sleep 1000");
    let attach = "sleep 1; gdb -batch -p $(pidof sleep) -ex backtrace";
    assert!(session.sh("-u nobody", attach).ok().contains("nanosleep"));
    session.sh("", "/sanitized").ok();
}

//! Gets an ordinary user's process into the cgroup tree that systemd has delegated to them.

use std::process::{self, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::geteuid;

use super::MOUNT_POINT;
use super::discover::is_writable;

/// An ssh login starts outside the user's systemd manager, and may not move processes into it. This
/// asks the manager to adopt the whole process, as `systemd-run --user --scope` would. If it cannot,
/// the limits are later found to be unenforceable.
pub fn enter_user_scope() {
    let uid = geteuid().as_raw();
    let manager = format!("/user.slice/user-{uid}.slice/user@{uid}.service/");
    let is_adopted = || {
        fs::read_to_string("/proc/self/cgroup")
            .is_ok_and(|membership| membership.contains(&manager))
    };
    if uid == 0 || !is_writable(format!("{MOUNT_POINT}{manager}").as_ref()) || is_adopted() {
        return;
    }
    let _span = tracing::debug_span!("enter_user_scope").entered();
    let pid = process::id().to_string();
    let reply = Command::new("busctl")
        .args([
            "--user",
            "--timeout=10",
            "call",
            "org.freedesktop.systemd1",
            "/org/freedesktop/systemd1",
        ])
        .args(["org.freedesktop.systemd1.Manager", "StartTransientUnit", "ssa(sv)a(sa(sv))"])
        .args([&format!("pinfold-{pid}.scope"), "fail", "1", "PIDs", "au", "1", &pid, "0"])
        .env("XDG_RUNTIME_DIR", format!("/run/user/{uid}"))
        .stdin(Stdio::null())
        .output();
    if !reply.is_ok_and(|reply| reply.status.success()) {
        tracing::debug!("systemd did not adopt this process");
        return;
    }
    // systemd replies before it moves the process.
    let deadline = Instant::now() + Duration::from_secs(10);
    while !is_adopted() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(1));
    }
}

//! Gets an ordinary user's process into the cgroup tree that systemd has delegated to them.

use std::process::{self, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::geteuid;

use super::MOUNT;
use super::discover::writable;

/// An ssh login starts outside the user's systemd manager, and may not move processes into it. This
/// asks the manager to adopt the whole process, as `systemd-run --user --scope` would. If it cannot,
/// the limits are later found to be unenforceable.
pub fn enter_user_scope() {
    let (uid, pid) = (geteuid().as_raw(), process::id().to_string());
    let manager = format!("/user.slice/user-{uid}.slice/user@{uid}.service/");
    let inside = || fs::read_to_string("/proc/self/cgroup").is_ok_and(|own| own.contains(&manager));
    if uid == 0 || !writable(format!("{MOUNT}{manager}").as_ref()) || inside() {
        return;
    }
    let asked = Command::new("busctl")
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
    // The reply comes before the move.
    let deadline = Instant::now() + Duration::from_secs(10);
    while asked.as_ref().is_ok_and(|reply| reply.status.success())
        && !inside()
        && Instant::now() < deadline
    {
        thread::sleep(Duration::from_millis(1));
    }
}

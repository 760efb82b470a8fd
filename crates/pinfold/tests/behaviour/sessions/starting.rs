//! A command whose start another process of the session delays.

use std::time::Duration;

use pinfold::Status;
use pinfold_engine::AtDeadline;

use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually, outcome};

/// For this long, by default, Linux makes a process wait to open a file on which another has a lease.
const LEASE_MS: u64 = 45_000;

/// `/tmp/held` is a program that cannot be executed while the lease lasts.
fn with_a_leased_program<'a>(rig: &'a Rig, flags: &str) -> Session<'a> {
    let session = rig.session(&format!("--image host {flags}"));
    let holder = "import fcntl, os, signal, time
signal.signal(signal.SIGIO, signal.SIG_IGN)
fcntl.fcntl(os.open('/tmp/held', os.O_RDONLY), fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('ready', flush=True)
time.sleep(600)";
    session.start("", &format!("cp /bin/true /tmp/held && exec python3 -c \"{holder}\""));
    session
}

#[test]
fn a_command_that_cannot_start_times_out() {
    let rig = Rig::new();
    let session = with_a_leased_program(&rig, "");
    let held = outcome(&mut session.cli("exec @ --json --timeout 1s -- /tmp/held"));
    assert_eq!(held.status, Status::TimedOut);
    assert!(held.usage.duration_ms < Some(LEASE_MS / 2));
}

#[test]
fn a_session_serves_others_and_keeps_its_time_while_a_command_cannot_start() {
    let rig = Rig::new();
    let session = with_a_leased_program(&rig, "");
    let handle = session.handle();
    std::thread::scope(|scope| {
        let held = scope.spawn(|| outcome(&mut session.cli("exec @ --json -- /tmp/held")));
        eventually("it is on record", || handle.command("2").is_ok());
        assert_eq!(session.sh("", "echo served").ok(), "served\n");
        handle.set_deadline(Duration::from_millis(100), AtDeadline::Stop).unwrap();
        assert_eq!(held.join().unwrap().status, Status::TimedOut);
    });
    assert_eq!(session.stop("").status, Status::TimedOut);
}

//! How a session pauses and ends, and that nothing of it remains.

use std::time::Duration;
use std::{fs, thread};

use pinfold::{SessionState, Status, verify};
use rustix::process::Signal;

use super::RUNTIME;
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually};

const COUNTER: &str = "ready; while :; do echo >>count; sleep 0.02; done";

fn assert_nothing_remains(session: &Session) {
    assert!(session.cgroups().is_empty());
    assert_eq!(fs::read_dir(session.rig.path("home/jobs")).unwrap().count(), 0);
    eventually("the loop device is freed", || session.rig.loop_devices() == 0);
    session.sh("", "true").error("session-ended");
    assert_eq!(session.cli("ls --json").ok(), "[]\n");
}

#[test]
fn pause_freezes_processes_and_their_time_limits() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    session.start("", &format!("setsid sh -c '{}' & ready", &COUNTER[7..]));
    let limited = session.start("-i --timeout 6s", "ready; cat");
    let count = || session.cli("cp @:count -").ok().len();
    eventually("it counts", || session.cli("cp @:count -").output().unwrap().status.success());
    session.cli("pause @").ok();
    let frozen = count();
    thread::sleep(Duration::from_secs(6));
    assert_eq!((count(), session.info().state), (frozen, SessionState::Paused));
    session.sh("", "true").error("session-paused");
    session.cli("resume @").ok();
    session.cli(&format!("attach -i @ {limited}")).ok();
    eventually("it counts again", || count() > frozen);
}

#[test]
fn a_session_can_be_stopped_in_every_state() {
    type Trouble = fn(&Session);
    let troubles: [(Trouble, Status); 6] = [
        (|_| {}, Status::Completed),
        (|session| drop(session.cli("pause @").ok()), Status::Completed),
        (|session| drop(session.sh("", "kill -STOP -1")), Status::Completed),
        (|session| session.signal_supervisor(Signal::STOP), Status::Failed),
        (|session| session.signal_supervisor(Signal::KILL), Status::Failed),
        (
            |session| {
                session.cli("pause @").ok();
                session.signal_supervisor(Signal::KILL)
            },
            Status::Failed,
        ),
    ];
    let rig = Rig::under(RUNTIME);
    for (trouble, status) in troubles {
        let session = rig.session("");
        let command = session.start("", COUNTER);
        assert!(!session.cgroups().is_empty());
        trouble(&session);
        let outcome = session.stop("");
        assert_eq!(outcome.status, status, "{:?}", outcome.error);
        assert_eq!(session.stop(""), outcome);
        verify(&serde_json::to_string(&outcome).unwrap()).unwrap();
        let command = session.wait(&command);
        assert_eq!(
            command.status,
            if status == Status::Failed { status } else { Status::Cancelled }
        );
        assert_nothing_remains(&session);
    }
}

#[test]
fn stop_gives_a_grace_period_unless_told_not_to() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("");
    let tidy =
        session.start("", "trap 'sleep 0.5; echo tidied; exit 7' TERM; ready; sleep 99 & wait");
    let shell = session.start("-t", "trap '' TERM; ready; exec sleep 99");
    session.stop("");
    assert_eq!(
        (session.wait(&tidy).stdout.as_str(), session.wait(&shell).signal),
        ("tidied\n", Some(1))
    );

    let session = rig.session("");
    let stubborn = session.start("", "trap '' TERM; ready; exec sleep 99");
    assert!(session.stop("--now").usage.duration_ms.is_some());
    assert_eq!(session.wait(&stubborn).signal, Some(9));
    assert_nothing_remains(&session);
}

#[test]
fn the_lifetime_is_enforced_even_on_a_paused_session() {
    let rig = Rig::under(RUNTIME);
    let (session, paused) = (rig.session("--timeout 5s"), rig.session("--lifetime 5s"));
    paused.start("", COUNTER);
    paused.cli("pause @").ok();
    assert!(session.sh("", "sleep 99").error("timed-out").contains("the session ran past"));
    for session in [&session, &paused] {
        eventually("it ends", || session.info().state == SessionState::Ended);
        assert_eq!(session.info().outcome.unwrap().status, Status::TimedOut);
    }
    assert_nothing_remains(&paused);
    assert_eq!(rig.session("").info().limits.max_duration_ms, 3_600_000);
}

#[test]
fn an_idle_session_ends_but_one_at_work_does_not() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--idle-timeout 3s");
    session.sh("", "sleep 99 & sleep 4").ok();
    session.host("(sleep 4; echo slow) | session cp - $ID:upload").ok();
    // Looking at it is no work, and neither is a background process.
    eventually("it ends", || session.info().state == SessionState::Ended);
    assert!(session.info().outcome.unwrap().error("timed-out").contains("idle for 3 s"));
    assert_nothing_remains(&session);
}

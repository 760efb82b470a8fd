//! How a session pauses and ends, and that nothing of it remains.

use std::time::Duration;
use std::{fs, thread};

use pinfold::{Exec, SessionState, Status, verify};
use rustix::process::Signal;

use super::RUNTIME;
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually};

const COUNTER: &str = "while :; do echo >>count; sleep 0.02; done";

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
    session.sh("", &format!("touch count; setsid sh -c '{COUNTER}' &")).ok();
    let (count, handle) = (|| session.cli("cp @:count -").ok().len(), session.handle());
    eventually("it counts", || count() > 0);
    let limited = Exec { timeout_ms: Some(5000), stdin: true, ..Exec::new(["cat"]) };
    let limited =
        handle.start(&limited).and_then(|command| handle.pause().map(|()| command.id)).unwrap();
    let frozen = count();
    thread::sleep(Duration::from_secs(5));
    assert_eq!((count(), session.info().state), (frozen, SessionState::Paused));
    session.sh("", "true").error("session-paused");
    session.cli("pause @").ok();
    handle.close_input(&limited).unwrap();
    session.cli("resume @").ok();
    session.wait(&limited).ok();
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
        let command = session.start("", &format!("ready; {COUNTER}"));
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
    let session = rig.session("--timeout 5s -- sleep 99");
    let paused = rig.session("--lifetime 5s -- sleep 99");
    paused.handle().pause().unwrap();
    for session in [&session, &paused] {
        assert!(session.wait("1").error("timed-out").contains("the session ran past"));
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

//! A request to another Pinfold whose answer never comes leaves nothing behind there.

use std::process::{Child, Stdio};

use pinfold::SessionState;

use super::far::ProviderRig;
use super::relay::Relay;
use super::remote_sessions::{new_session, sessions_there, sh};
use crate::rig::{Ran, eventually};

/// Runs `pinfold` until the other server has answered its POST, of which it hears nothing.
fn unanswered(rig: &ProviderRig, relay: &Relay, path_end: &'static str, words: &str) -> Child {
    relay.lose_answers_to(Some(path_end));
    let child = rig.pinfold(words).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    relay.await_lost_answer();
    child
}

fn kill(mut child: Child) {
    child.kill().unwrap();
    child.wait().unwrap();
}

#[test]
fn a_killed_client_leaves_no_job_and_no_new_session() {
    let mut rig = ProviderRig::new("remote");
    let relay = Relay::insert(&mut rig);
    for (path_end, words) in [
        ("/jobs", format!("run {} -- sleep 99", rig.flags)),
        ("/sessions", format!("session new {}", rig.flags)),
        ("/sessions", format!("session new --keep --disk 16M {}", rig.flags)),
    ] {
        let client = unanswered(&rig, &relay, path_end, &words);
        eventually("it runs there", || rig.sandboxes() == 1);
        kill(client);
        rig.assert_clean();
        assert_eq!(sessions_there(&rig), []);
    }
}

#[test]
fn a_killed_fork_is_deleted_and_a_killed_start_is_only_stopped() {
    let mut rig = ProviderRig::new("remote");
    let relay = Relay::insert(&mut rig);
    let session = new_session(&rig, "--keep --disk 16M");
    let id = session.id();
    sh(&*session, "echo one >file");

    let client = unanswered(&rig, &relay, "/fork", &format!("session fork {id}"));
    assert_eq!(sessions_there(&rig).len(), 2);
    kill(client);
    eventually("the fork is deleted", || sessions_there(&rig).len() == 1);
    assert_eq!(sh(&*session, "cat file"), "one\n");

    session.stop(false).unwrap();
    let start = format!("session start {id}");
    let client = unanswered(&rig, &relay, "/start", &start);
    assert_eq!(sessions_there(&rig)[0].state, SessionState::Running);
    kill(client);
    rig.assert_clean();

    // A start straight after a killed one does not find the session running.
    kill(unanswered(&rig, &relay, "/start", &start));
    relay.lose_answers_to(None);
    rig.pinfold(&start).ok();
    assert_eq!(sh(&*session, "cat file"), "one\n");
    session.remove().unwrap();
    assert_eq!(sessions_there(&rig), []);
}

#[test]
fn a_fork_or_start_whose_answer_is_lost_once_is_repeated_and_runs_once() {
    let mut rig = ProviderRig::new("remote");
    let relay = Relay::insert(&mut rig);
    let session = new_session(&rig, "--keep --disk 16M");
    session.stop(false).unwrap();
    for (path_end, verb, sandboxes) in [("/start", "start", 1), ("/fork", "fork", 2)] {
        let mut client =
            unanswered(&rig, &relay, path_end, &format!("session {verb} {}", session.id()));
        relay.lose_answers_to(None);
        relay.cut_connections();
        assert!(client.wait().unwrap().success());
        assert_eq!((rig.sandboxes(), sessions_there(&rig).len()), (sandboxes, sandboxes));
    }
}

#[test]
fn a_session_whose_every_answer_is_lost_is_deleted() {
    let mut rig = ProviderRig::new("remote");
    let relay = Relay::insert(&mut rig);
    let words = format!("session new --keep --disk 16M {}", rig.flags);
    let mut client = unanswered(&rig, &relay, "/sessions", &words);
    // The request is sent four times in all.
    for _ in 0..3 {
        relay.cut_connections();
        relay.await_lost_answer();
    }
    assert_eq!(sessions_there(&rig).len(), 1);
    relay.cut_connections();
    assert!(!client.wait().unwrap().success());
    rig.assert_clean();
    assert_eq!(sessions_there(&rig), []);
}

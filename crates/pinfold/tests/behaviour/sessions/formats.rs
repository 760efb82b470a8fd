//! Sessions' records in every format that has been written.
//!
//! `samples/version_1.tar.zst` holds the folders of a local and of a delegated session, each copied while it ran
//! and after it was stopped. Command 1 has printed and exited with 3, and command 2 ran until the stop.
//! `samples/version_2.tar.zst` holds the same two after their stop. Its local one is kept, and has a name.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use pinfold::{CommandInfo, Outcome, SessionInfo, SessionState, Status, verify};

use crate::rig::{Ran, Rig, outcome};

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/sessions/samples");
/// Each kind of session, and where its records are.
const KINDS: [(&str, &str); 2] = [("local", "sessions"), ("delegated", "delegated/sessions")];

/// A state folder with the sample's `folder` copied into it.
fn with_sample(version: u32, folder: &str) -> Rig {
    let rig = Rig::new();
    rig.pinfold("session ls").ok();
    let sample = format!("{SAMPLES}/version_{version}.tar.zst");
    rig.shell(&format!("tar --extract --touch --file {sample} && cp -r {folder}/. home")).ok();
    rig
}

fn only_session(rig: &Rig) -> SessionInfo {
    let listed = rig.pinfold("session ls --all --json").ok();
    let [session]: [SessionInfo; 1] = serde_json::from_str(&listed).unwrap();
    session
}

fn statuses(rig: &Rig, id: &str) -> Vec<Option<Status>> {
    let listed = rig.pinfold(&format!("session ls {id} --json")).ok();
    let commands: Vec<CommandInfo> = serde_json::from_str(&listed).unwrap();
    commands.iter().map(|command| command.status).collect()
}

fn assert_first_command_is_whole(rig: &Rig, id: &str) {
    let log = rig.pinfold(&format!("session logs {id} 1")).output().unwrap();
    assert_eq!((&log.stdout[..], &log.stderr[..]), (&b"out\n"[..], &b"err\n"[..]));
    let first = outcome(&mut rig.pinfold(&format!("session attach {id} 1 --json")));
    assert_eq!((first.exit_code, first.stdout.as_str()), (Some(3), "out\n"));
    verify(&serde_json::to_string(&first).unwrap()).unwrap();
    assert_eq!(rig.pinfold(&format!("session logs {id} 2")).ok(), "begun\n");
}

#[test]
fn an_ended_session_of_every_version_opens_whole_and_can_be_removed() {
    for version in [1, 2] {
        for (kind, records) in KINDS {
            let rig = with_sample(version, &format!("{kind}-ended"));
            let SessionInfo { id, outcome, .. } = only_session(&rig);
            let stopped = rig.pinfold(&format!("session stop {id} --json")).ok();
            verify(&stopped).unwrap();
            assert_eq!(outcome.map(|outcome| outcome.status), Some(Status::Completed));
            assert_eq!(statuses(&rig, &id), [Some(Status::Failed), Some(Status::Cancelled)]);
            assert_first_command_is_whole(&rig, &id);
            rig.pinfold(&format!("session exec {id} -- true")).error("session-ended");
            rig.pinfold(&format!("session rm {id}")).ok();
            assert!(!rig.path(&format!("home/{records}/{id}")).exists());
        }
    }
}

#[test]
fn a_kept_session_of_version_2_starts_by_its_name_with_its_files() {
    let rig = with_sample(2, "local-ended");
    rig.pinfold("session start sample").ok();
    let file = rig.pinfold("session cp sample:file -").output().unwrap();
    rig.pinfold("session rm sample").ok();
    assert_eq!(file.ok(), "kept\n");
}

#[test]
fn a_session_that_lost_its_version_1_supervisor_gets_a_lost_outcome() {
    for (kind, _) in KINDS {
        let rig = with_sample(1, &format!("{kind}-running"));
        let SessionInfo { id, outcome: lost, .. } = only_session(&rig);
        lost.unwrap().error("session-lost");
        assert_first_command_is_whole(&rig, &id);
        outcome(&mut rig.pinfold(&format!("session attach {id} 2 --json"))).error("session-lost");
    }
}

/// The supervisor is a stand-in, which speaks the old request and holds the old lock.
#[test]
fn a_session_that_version_1_left_running_can_be_listed_read_and_stopped() {
    for (kind, records) in KINDS {
        let rig = with_sample(1, &format!("{kind}-running"));
        let folder = fs::read_dir(rig.path(&format!("{kind}-running/{records}"))).unwrap().next();
        let id = folder.unwrap().unwrap().file_name().into_string().unwrap();
        let mut stand_in = rig
            .host("python3")
            .args(["-B", &format!("{SAMPLES}/version_1_supervisor.py"), kind])
            .args(
                [format!("home/{records}/{id}"), format!("{kind}-ended/{records}/{id}")]
                    .map(|path| rig.path(&path)),
            )
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        BufReader::new(stand_in.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();

        assert_eq!(only_session(&rig).state, SessionState::Running);
        assert_eq!(statuses(&rig, &id), [Some(Status::Failed), None]);
        assert_first_command_is_whole(&rig, &id);
        let refusal = rig.pinfold(&format!("session exec {id} -- true")).error("unsupported");
        assert!(refusal.contains("earlier release"), "{refusal}");

        let stopped = rig.pinfold(&format!("session stop {id} --json")).ok();
        assert!(stand_in.wait().unwrap().success());
        assert_eq!(serde_json::from_str::<Outcome>(&stopped).unwrap().status, Status::Completed);
    }
}

#[test]
fn a_later_releases_session_is_refused_and_hides_no_other() {
    let rig = with_sample(1, "local-ended");
    let later = "f".repeat(32);
    rig.write(&format!("home/sessions/{later}/session.json"), r#"{"version": 3}"#);
    assert_ne!(only_session(&rig).id, later);
    rig.pinfold(&format!("session stop {later}")).error("state-unreadable");
}

//! Sessions that keep their files when they stop, and start again.

use std::fs;
use std::process::Stdio;

use pinfold::{SessionState, Status, verify};
use rustix::process::Signal;
use serde_json::Value;

use crate::agents::agents_rig;
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually, with_input};

fn start(session: &Session) {
    assert_eq!(session.cli("start @").ok().trim_end(), session.id);
}

#[test]
fn a_kept_session_starts_again_with_its_files_and_each_run_has_its_own_outcome() {
    let rig = Rig::new();
    let session = rig.session("--keep --disk 32M -e A=1");
    session.sh("", "echo one >file; echo home >~/file; echo first").ok();
    session.cli("start @").error("session-running");
    let first = session.stop("");
    assert!(session.cli("ls").ok().contains("kept (completed)"));
    session.sh("", "true").error("session-ended");

    start(&session);
    assert_eq!(session.info().state, SessionState::Running);
    let command = session.sh("", "echo $A; cat file ~/file");
    assert_eq!(command.id, format!("{}-2", session.id));
    assert_eq!(command.ok(), "1\none\nhome\n");
    assert_eq!(session.cli("logs @ 1").ok(), "first\n");
    let second = session.stop("");
    assert_eq!((&first.id, second.status), (&session.id, Status::Completed));
    assert_ne!(second.id, first.id);
    verify(&serde_json::to_string(&second).unwrap()).unwrap();

    session.cli("rm @").ok();
    assert!(!session.folder().exists());
    eventually("the loop device is freed", || rig.loop_devices() == 0);
}

#[test]
fn a_session_that_is_not_kept_cannot_be_started_again() {
    let rig = Rig::new();
    let session = rig.session("");
    session.stop("");
    assert!(session.cli("start @").error("session-ended").contains("--keep"));
}

#[test]
fn files_outlast_a_killed_supervisor() {
    let rig = Rig::new();
    let session = rig.session("--keep --disk 32M");
    let running = session.start("", "echo saved >file; ready; exec sleep 99");
    session.cli("pause @").ok();
    session.signal_supervisor(Signal::KILL);
    session.stop("").error("session-lost");
    start(&session);
    assert_eq!(session.sh("", "cat file").ok(), "saved\n");
    assert_eq!(session.info().state, SessionState::Running);
    session.wait(&running).error("session-lost");
    assert_eq!(session.stop("").status, Status::Completed);
}

#[test]
fn a_session_whose_record_is_damaged_can_be_removed_whether_or_not_it_runs() {
    let rig = Rig::new();
    for (is_stopped, removal) in [(true, "rm @"), (false, "rm work")] {
        let session = rig.session("--keep --disk 16M --name work");
        if is_stopped {
            session.stop("");
        }
        let record = session.folder().join("session.json");
        fs::write(&record, r#"{"version": 999}"#).unwrap();
        session.cli(removal).output().unwrap();
        assert!(record.exists(), "a later release's session is left alone");

        fs::write(&record, "{").unwrap();
        session.cli("start @").error("session-not-found");
        session.cli(removal).ok();
        assert!(!session.folder().exists() && session.cgroups().is_empty());
        eventually("the loop device is freed", || rig.loop_devices() == 0);
    }
    // No session retains the image any more.
    let images: Value = rig.pinfold("image ls --json").ok().parse().unwrap();
    rig.pinfold("image rm").arg(images[0]["digest"].as_str().unwrap()).ok();
}

#[test]
fn synced_files_outlast_a_power_cut() {
    // The copy of the disk has only what had reached it, and nothing of the kernel's cache.
    let script = "id=$(pinfold session new --keep --name work --disk 16M)
        pinfold session exec work -- sh -c 'echo synced >file && sync file .'
        cp disk.img cut.img; pinfold session rm work
        mkdir cut; mount -o loop cut.img cut; export PINFOLD_HOME=$PWD/cut/home
        trap 'pinfold session rm $id' EXIT
        pinfold session ls | grep -o 'kept (failed)'
        pinfold session start work >&2; pinfold session exec work -- cat file";
    assert_eq!(Rig::new().on_own_disk("200M", script).ok(), "kept (failed)\nsynced\n");
}

#[test]
fn a_kept_session_never_expires_and_keeps_its_image_until_it_is_removed() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[sessions]\nkeep_ended = '1s'\n");
    let kept = rig.session("--keep --disk 16M");
    let plain = rig.session("");
    kept.stop("");
    plain.stop("");
    eventually("the other expires", || !kept.cli("ls --all").ok().contains(&plain.id));
    let digest = kept.info().image.rsplit_once('@').unwrap().1.to_owned();
    rig.pinfold("image prune").ok();
    rig.pinfold(&format!("image rm {digest}")).error("image-in-use");
    start(&kept);
    kept.sh("", "true").ok();
    kept.cli("rm @").ok();
    rig.pinfold(&format!("image rm {digest}")).ok();
}

#[test]
fn of_several_starts_at_once_exactly_one_wins() {
    let rig = Rig::new();
    let session = rig.session("--keep --disk 16M");
    session.stop("");
    let spawn = || session.cli("start @").stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
    let starts: Vec<_> = (0..5).map(|_| spawn().unwrap()).collect();
    let outputs = starts.into_iter().map(|child| child.wait_with_output().unwrap());
    let losers: Vec<_> = outputs.filter(|output| !output.status.success()).collect();
    assert_eq!(losers.len(), 4);
    for loser in losers {
        loser.error("session-running");
    }
    session.sh("", "true").ok();
}

#[test]
fn each_start_is_admitted_afresh_and_has_its_own_ledger_entry() {
    let prices = "[prices]\nper_start = 100";
    let server_rig = agents_rig(&format!("budget.per_day_usd = 300\n{prices}"));
    let session = server_rig.session("--image host --agent ada --keep --disk 16M");
    let first = session.stop("");
    start(&session);
    session.signal_supervisor(Signal::KILL);
    let lost = session.stop("");
    start(&session);
    let third = session.stop("");

    let entries: Vec<Value> =
        serde_json::from_str(&server_rig.pinfold("usage --jobs --json").ok()).unwrap();
    assert_eq!(entries.len(), 3);
    for run in [first, lost, third] {
        let entry = entries.iter().find(|entry| entry["id"] == *run.id).unwrap();
        assert_eq!(
            (&entry["status"], &entry["cost_usd"]),
            (&serde_json::json!(run.status), &100.into())
        );
    }
    session.cli("start @").error("budget-exceeded");
    server_rig.write("home/config.toml", "");
    session.cli("start @").error("policy-denied");
    assert_eq!(session.info().state, SessionState::Ended);
}

#[test]
fn a_request_to_keep_does_not_repeat_a_session_that_is_not_kept() {
    let rig = Rig::new();
    let _first = rig.session("--image host --disk 16M --idempotency-key k");
    rig.pinfold("session new --image host --disk 16M --idempotency-key k --keep")
        .error("idempotency-conflict");
}

#[test]
fn each_start_needs_its_own_approval_which_shows_that_the_session_is_kept() {
    let server_rig = agents_rig("budget.approval_threshold_usd = 100");
    let waiting = || -> Vec<Value> {
        serde_json::from_str(&server_rig.pinfold("approve --json").ok()).unwrap()
    };
    let decide = |command: &str, decision: &str| {
        let mut command = server_rig.pinfold(command);
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        eventually("a request waits", || waiting().len() == 1);
        assert!(server_rig.pinfold("approve").ok().contains("keep: "));
        server_rig.pinfold(decision).arg(waiting()[0]["id"].as_str().unwrap()).ok();
        child.wait_with_output().unwrap()
    };
    let flags = "--image host --agent ada --name work --keep --disk 16M --max-cost 101";
    decide(&format!("session new {flags}"), "approve").ok();
    server_rig.pinfold("session stop work").ok();
    decide("session start work", "deny").error("approval-denied");
    decide("session start work", "approve").ok();
    server_rig.pinfold("session rm work").ok();
}

#[test]
fn a_secret_is_looked_up_at_each_start_and_never_stored() {
    let rig = Rig::new().online();
    with_input(&mut rig.pinfold("secret set key"), b"hunter2-value").ok();
    let session = rig.session("--keep --disk 16M --secret KEY=key@ok.test");
    let placeholder = session.sh("", "echo $KEY").ok();
    session.stop("");
    start(&session);
    assert_ne!(session.sh("", "echo $KEY").ok(), placeholder);
    session.stop("");
    assert_eq!(rig.shell("grep -rl hunter2 home").ok(), "home/secrets/key.json\n");
    rig.pinfold("secret rm key").ok();
    session.cli("start @").error("secret-not-found");
}

#[test]
fn an_agents_kept_sessions_count_against_it_until_they_are_removed() {
    let server_rig = agents_rig("[sessions]\nkept_size = '40M'");
    let flags = |agent| format!("--image host --agent {agent} --keep --disk 16M");
    let first = server_rig.session(&flags("ada"));
    let second = server_rig.session(&flags("ada"));
    first.stop("");
    let refusal =
        server_rig.pinfold(&format!("session new {}", flags("ada"))).error("capacity-exceeded");
    assert!(refusal.contains("kept_size"), "{refusal}");
    server_rig.session(&flags("bob"));
    server_rig.session("--image host --agent ada --disk 16M");
    drop(second);
    server_rig.session(&flags("ada"));

    server_rig.configure("[sessions]\nkept_size = '8M'");
    first.cli("start @").error("capacity-exceeded");
}

#[test]
fn an_ordinary_user_can_keep_a_session() {
    let rig = Rig::new();
    let session = rig.session_by(Rig::pinfold_as_user, "--keep --disk 16M");
    session.sh("", "echo mine >file; mkdir -m 0 closed").ok();
    session.stop("");
    start(&session);
    assert_eq!(session.sh("", "cat file").ok(), "mine\n");
    session.cli("rm @").ok();
    assert!(!session.folder().exists());
}

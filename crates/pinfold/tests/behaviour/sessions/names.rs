//! Sessions' names and labels.

use std::process::Stdio;

use pinfold::SessionInfo;

use crate::agents::agents_rig;
use crate::rig::{Ran, Rig};

fn listed(rig: &Rig, flags: &str) -> Vec<String> {
    let sessions = rig.pinfold(&format!("session ls --json {flags}")).ok();
    let sessions: Vec<SessionInfo> = serde_json::from_str(&sessions).unwrap();
    sessions.into_iter().map(|session| session.id).collect()
}

#[test]
fn a_name_works_wherever_an_id_does_and_labels_filter_the_listing() {
    let rig = Rig::new();
    let web = rig.session("--name web --label team=a --label tier=front");
    let other = rig.session("--label team=b");
    rig.pinfold("session exec web -- touch file").ok();
    rig.pinfold("session cp web:file -").ok();
    assert!(rig.pinfold("session ls").ok().contains(" web "));
    assert_eq!(listed(&rig, "--name web"), [&*web.id]);
    assert_eq!(listed(&rig, "--label team=b"), [&*other.id]);
    assert_eq!(listed(&rig, "--label team --label tier"), [&*web.id]);

    let outcome = web.stop("");
    assert_eq!((outcome.name.as_deref(), &*outcome.labels["team"]), (Some("web"), "a"));
    rig.pinfold("session rm web").ok();
    rig.pinfold("session stop web").error("session-not-found");
}

#[test]
fn a_fork_has_its_parents_labels_but_is_neither_named_nor_kept() {
    let rig = Rig::new();
    let parent = rig.session("--name web --label team=a --keep --disk 16M");
    let fork = parent.fork().info();
    assert_eq!((fork.name, fork.keep, fork.labels), (None, false, parent.info().labels));
}

#[test]
fn a_name_is_taken_while_its_session_is_live_or_kept() {
    let rig = Rig::new();
    let new = || rig.pinfold("session new --name web");
    let live = rig.session("--name web");
    assert!(new().error("name-in-use").contains(&live.id));
    live.stop("");
    let kept = rig.session("--name web --keep --disk 16M");
    kept.stop("");
    assert!(new().error("name-in-use").contains(&kept.id));
    drop(kept);
    rig.session("--name web");
}

#[test]
fn of_many_that_ask_for_one_name_at_once_exactly_one_gets_it() {
    let rig = Rig::new();
    let mut new = rig.pinfold("session new --name web");
    new.stdout(Stdio::piped()).stderr(Stdio::piped());
    let starts: Vec<_> = (0..8).map(|_| new.spawn().unwrap()).collect();
    let outputs = starts.into_iter().map(|child| child.wait_with_output().unwrap());
    let (winners, losers): (Vec<_>, Vec<_>) = outputs.partition(|output| output.status.success());
    for winner in winners {
        rig.pinfold(&format!("session rm {}", winner.ok())).ok();
    }
    assert_eq!(losers.len(), 7);
    for loser in losers {
        loser.error("name-in-use");
    }
}

#[test]
fn each_owner_has_names_of_its_own() {
    let server_rig = agents_rig("");
    let adas = server_rig.session("--image host --agent ada --name web");
    let pinfold = server_rig.library();
    let find = |agent| pinfold.engine().session("web", agent).map(|found| found.id().to_owned());
    assert_eq!(find(Some("bob")).unwrap_err().code, "session-not-found");
    assert_eq!(find(None), Ok(adas.id.clone()));

    let bobs = server_rig.session("--image host --agent bob --name web");
    assert_eq!([Some("ada"), Some("bob")].map(find), [Ok(adas.id.clone()), Ok(bobs.id.clone())]);
    assert!(find(None).unwrap_err().message.contains("several agents"));
    let operators = server_rig.session("--name web");
    assert_eq!(find(None), Ok(operators.id.clone()));
}

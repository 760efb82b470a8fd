//! What the user of a sandbox with no network is told of its attempts.

use std::process::Command;

use super::online_rig;
use crate::rig::Ran;

const FAILS: &str = "curl -s https://ok.test";
const GETS_BY: &str = "curl -s https://ok.test; true";

fn warnings(command: &mut Command) -> String {
    String::from_utf8(command.output().unwrap().stderr).unwrap()
}

#[test]
fn only_a_job_that_fails_is_told_what_it_tried() {
    let rig = online_rig();
    let run = |script| warnings(&mut rig.command("--image host", &["sh", "-c", script]));
    assert_eq!(run(GETS_BY), "");
    let told = run(FAILS);
    assert_eq!(told.matches("tried to use the network and has none").count(), 1, "{told}");
    assert!(told.contains("add --allow ok.test\n"), "{told}");
}

#[test]
fn a_sessions_denial_names_the_command_that_permits_it() {
    let rig = online_rig();
    let session = rig.session("--image host");
    assert_eq!(warnings(&mut session.command("", GETS_BY)), "");
    let told = warnings(&mut session.command("", FAILS));
    let (_, cure) = told.split_once("run `pinfold ").expect(&told);
    rig.pinfold(cure.split('`').next().unwrap()).ok();
    assert_eq!(session.sh("", FAILS).ok(), "hello\n");
}

//! A supervisor's own log.

use crate::rig::session::Session;
use crate::rig::{Ran, Rig, with_input};

fn diagnostics(session: &Session) -> String {
    session.cli("logs @ --supervisor").ok()
}

#[test]
fn a_supervisor_logs_its_steps_and_failures_but_not_each_command() {
    let rig = Rig::new();
    let session = rig.session("");
    let at_start = diagnostics(&session);
    assert!(at_start.contains("launch_sandbox") && at_start.contains("time.busy"), "{at_start}");
    session.sh("", "true").ok();
    assert_eq!(diagnostics(&session), at_start);

    session.cli("exec @ -- no-such-program").error("command-not-found");
    session.stop("");
    let at_end = diagnostics(&session);
    assert!(at_end.contains("command-not-found") && at_end.contains("tear_down"), "{at_end}");
}

#[test]
fn pinfold_log_governs_the_supervisor_and_no_level_shows_a_secret() {
    let rig = Rig::new().online();
    with_input(&mut rig.pinfold("secret set key"), b"hunter2-secret").ok();
    let start = |level: &str| {
        let flags = "--secret KEY=key@ok.test -e PLAIN=hunter2-variable";
        let id = rig.pinfold(&format!("session new {flags}")).env("PINFOLD_LOG", level).ok();
        let script = "curl -sS -H \"Authorization: Bearer $KEY\" https://ok.test/?hunter2-query; echo $PLAIN";
        let ran = rig.pinfold(&format!("session exec {id} -- sh -c")).arg(script).output().unwrap();
        rig.pinfold(&format!("session exec {id} -- hunter2-program")).output().unwrap();
        rig.pinfold(&format!("session stop {id}")).ok();
        ran.ok();
        rig.pinfold(&format!("session logs {id} --supervisor")).ok()
    };
    assert_eq!(start("off"), "");
    let everything = start("trace");
    assert!(
        everything.contains("launch_sandbox") && !everything.contains("hunter2"),
        "{everything}"
    );
}

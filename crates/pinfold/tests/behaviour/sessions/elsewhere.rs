//! Sessions with a network, without cgroups, and under other runtimes.

use std::fs;

use pinfold::Status;

use crate::rig::session::Session;
use crate::rig::{Ran, Rig, with_input};

fn ends_trees_and_serves_files(session: &Session) {
    session.start("", "ready; exec sleep 700");
    let late = session.sh("--timeout 2s", "(setsid sleep 99 &); sleep 99 | cat");
    assert_eq!(late.status, Status::TimedOut);
    assert_eq!(session.processes("sleep"), ["sleep 700"]);
    with_input(&mut session.cli("cp - @:a/file"), b"uploaded").ok();
    assert_eq!(session.fork().sh("", "cat a/file").ok(), "uploaded");
}

#[test]
fn without_cgroups_trees_still_end_but_pause_is_refused() {
    let rig = Rig::new();
    let session = rig.session_by(Rig::pinfold_as_user, "");
    ends_trees_and_serves_files(&session);
    session.cli("pause @").error("limit-unenforceable");
    assert_eq!(session.sh("", "true").usage.cpu_ms, None);
    assert_eq!(session.stop("").status, Status::Completed);
}

#[test]
fn under_crun_and_gvisor() {
    ends_trees_and_serves_files(&Rig::under("crun").session(""));
    let rig = Rig::under("runsc");
    let session = rig.session("");
    ends_trees_and_serves_files(&session);
    session.cli("pause @").error("limit-unenforceable");
    session.sh("-t", "true").error("unsupported");
    assert_eq!(session.stop("").status, Status::Completed);
}

#[test]
fn the_gate_serves_every_command_and_each_hears_of_its_own_denials() {
    let rig = Rig::new().online();
    with_input(&mut rig.pinfold("secret set key"), b"hunter2-value").ok();
    let session = rig.session("--image host --secret KEY=key@ok.test");
    let denied = session.sh("", "getent hosts other.test");
    assert_eq!(denied.network.denied[0].flag.as_deref(), Some("--allow other.test"));
    let allowed = session.fork().sh("", "curl -sS -o /dev/null https://ok.test/ && echo $KEY");
    assert!(allowed.ok().starts_with("pinfold-secret-"));
    let allowed = session.sh("", "curl -sS -o /dev/null https://ok.test/");
    assert_eq!((allowed.status, allowed.network.denied.len()), (Status::Completed, 0));

    let arguments = fs::read(format!("/proc/{}/cmdline", session.supervisor())).unwrap();
    assert!(!String::from_utf8_lossy(&arguments).contains("hunter2"));
    let whole = session.stop("");
    assert_eq!((whole.network.allowed[0].connections, whole.network.denied.len()), (1, 1));
    assert_eq!(rig.shell("grep -rl hunter2 home").ok(), "home/secrets/key.json\n");
}

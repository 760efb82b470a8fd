//! The disk that an agent's ended sessions take.

use crate::rig::session::Session;
use crate::rig::{Ran, Rig};

fn with_ended_size(size: &str) -> Rig {
    let rig = Rig::new();
    let agents = "[agents]\nada.powers = ['host_image']\nbob.powers = ['host_image']";
    rig.write("home/config.toml", format!("{agents}\n[sessions]\nended_size = '{size}'\n"));
    rig
}

/// Its one command has printed this many bytes.
fn ended<'a>(rig: &'a Rig, flags: &str, bytes: u64) -> Session<'a> {
    let session = rig.session(&format!("--image host {flags}"));
    session.sh("", &format!("yes abcdefghijklmnopqrstuvwxyz | head -c {bytes}")).ok();
    session.stop("");
    session
}

fn logged_bytes(session: &Session) -> usize {
    session.cli("logs @ 1").ok().len()
}

#[test]
fn an_agents_oldest_logs_make_room_and_readers_are_told() {
    let rig = with_ended_size("10M");
    let [operators, bobs, old, new] = ["", "--agent bob", "--agent ada", "--agent ada"]
        .map(|flags| ended(&rig, flags, 6_000_000));
    let _next = rig.session("--image host --agent ada");
    assert_eq!([&operators, &bobs, &new].map(logged_bytes), [6_000_000; 3]);
    assert!(old.cli("logs @ 1 --json").ok().contains(r#""lost_bytes":6000000"#));
    old.cli("attach @ 1").error("output-lost");
    old.wait("1").ok();
}

#[test]
fn commands_go_when_dropping_logs_is_not_enough_and_asking_for_them_says_so() {
    let rig = with_ended_size("500K");
    let old = ended(&rig, "--agent ada", 900_000);
    let _next = rig.session("--image host --agent ada");
    for words in ["ls @", "logs @", "attach @ 1"] {
        assert!(old.cli(words).error("output-lost").contains("ended_size"));
    }
    old.stop("").ok();
}

#[test]
fn an_agent_whose_records_alone_are_too_large_is_refused_until_it_removes_some() {
    let rig = with_ended_size("1K");
    let old = ended(&rig, "--agent ada", 1);
    assert!(
        rig.pinfold("session new --agent ada").error("capacity-exceeded").contains("ended_size")
    );
    drop(old);
    rig.session("--image host --agent ada");
}

//! A session's terminals, from a real one.

use pinfold::{Exec, TerminalSize};

use crate::rig::tmux::Tmux;
use crate::rig::{Ran, Rig, binary};

#[test]
fn a_terminal_has_its_size_from_the_start() {
    let rig = Rig::new();
    let session = rig.session("");
    let exec = Exec {
        terminal: Some(TerminalSize { rows: 40, columns: 120 }),
        ..Exec::new(["stty", "size"])
    };
    let handle = session.handle();
    (0..150).for_each(|_| assert_eq!(handle.run(&exec).unwrap().ok(), "40 120\r\n"));
    let plain = session.start("", "ready; exec sleep 99");
    assert_eq!(
        handle.resize(&plain, TerminalSize { rows: 1, columns: 1 }).unwrap_err().code,
        "no-terminal"
    );
}

#[test]
fn a_shell_takes_keys_and_resizes_and_restores_the_terminal() {
    let rig = Rig::new();
    let session = rig.session("-e PS1=inside:");
    let tmux = Tmux::open(&rig);
    tmux.enter(&format!(
        "before=$(stty -g); {} session shell {}",
        binary().display(),
        &session.id[..6]
    ));
    tmux.wait_for("\ninside:");
    tmux.enter("stty size; sh -c 'echo sleeping-$((1+1)); exec sleep 100'");
    tmux.wait_for("40 120\nsleeping-2");
    tmux.press("C-c");
    tmux.wait_for("^C\ninside:");
    tmux.enter("sh -c 'trap \"stty size; exit\" WINCH; echo waiting-$((1+1)); while sleep 0.1; do :; done'; exit 9");
    tmux.wait_for("waiting-2");
    tmux.command().args(["resize-window", "-x", "100", "-y", "30"]).ok();
    tmux.wait_for("30 100\n#");
    tmux.enter("echo status-$?; [ $(stty -g) = $before ] && echo restored-$?");
    tmux.wait_for("status-9\nrestored-0");
}

#[test]
fn a_detached_terminal_can_be_taken_up() {
    let rig = Rig::new();
    let session = rig.session("-e PS1=inside:");
    let shell = session.start("-t", "ready; exec sh");
    let tmux = Tmux::open(&rig);
    tmux.enter(&format!("{} session attach {} {shell}", binary().display(), session.id));
    tmux.wait_for("\ninside:");
    tmux.enter("stty size; exit 3");
    tmux.wait_for("40 120");
    assert_eq!(session.wait(&shell).exit_code, Some(3));
}

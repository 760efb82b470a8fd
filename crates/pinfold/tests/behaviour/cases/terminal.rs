//! `-t` and Ctrl-C, from a real terminal.

use super::RUNTIME;
use crate::rig::tmux::Tmux;
use crate::rig::{Ran, Rig};

#[test]
fn an_interactive_shell_has_its_own_terminal() {
    let rig = Rig::under(RUNTIME);
    let tmux = Tmux::open(&rig);
    tmux.enter("before=$(stty -g); $RUN -it -e PS1=inside: -- sh -c 'stty size; tty; exec sh'");
    tmux.wait_for("40 120\n/dev/pts/0");
    tmux.wait_for("\ninside:");

    tmux.enter("sh -c 'echo sleeping-$((1+1)); exec sleep 100'");
    tmux.wait_for("sleeping-2");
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
fn ctrl_c_cancels_a_job_that_has_no_terminal() {
    let rig = Rig::under(RUNTIME);
    let tmux = Tmux::open(&rig);
    tmux.enter("bash -c '$RUN --result r.json -- sh -c \"(true </dev/tty) 2>/dev/null || echo no-tty-\\$?; exec sleep 100\"; sleep 100'");
    tmux.wait_for("no-tty-1");
    tmux.press("C-c");
    tmux.enter("echo status-$?");
    tmux.wait_for("status-130");
    assert!(rig.read("r.json").contains(r#""status": "cancelled""#));
}

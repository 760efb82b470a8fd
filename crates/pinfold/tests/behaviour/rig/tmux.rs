//! A real terminal, 120 columns by 40 rows, with a shell in it.

use std::process::Command;

use super::{Ran, Rig, eventually};

pub(crate) struct Tmux<'a>(&'a Rig);

impl<'a> Tmux<'a> {
    /// In the shell, `$RUN` is `pinfold run` with the busybox image.
    pub(crate) fn open(rig: &'a Rig) -> Self {
        let tmux = Self(rig);
        let words = "-f /dev/null new-session -d -x 120 -y 40 sh";
        tmux.command().args(words.split(' ')).env("RUN", rig.run_line()).ok();
        tmux
    }

    pub(crate) fn command(&self) -> Command {
        let mut command = self.0.host("tmux");
        command.args(["-S", "tmux.socket"]);
        command
    }

    pub(crate) fn enter(&self, line: &str) {
        self.command().args(["send-keys", line, "Enter"]).ok();
    }

    pub(crate) fn press(&self, key: &str) {
        self.command().args(["send-keys", key]).ok();
    }

    /// Waits until the screen shows `text`.
    #[track_caller]
    pub(crate) fn wait_for(&self, text: &str) {
        eventually(text, || self.command().args(["capture-pane", "-p"]).ok().contains(text));
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        let _ = self.command().arg("kill-server").output();
    }
}

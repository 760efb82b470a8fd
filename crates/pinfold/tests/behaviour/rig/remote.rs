//! A second `pinfold serve` on loopback, at which a rig's jobs and sessions run through the `remote` provider.

use std::fs::File;
use std::process::Child;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use super::{Rig, eventually};
use crate::registry::{NAMED, Registry};
use crate::server::harness::{ServerRig, text};

/// What [`Rig::under`] takes in place of a runtime.
pub(crate) const REMOTE: &str = "remote";

/// Fields are dropped in order.
pub(super) struct RemoteServer {
    server: Child,
    /// It is locked during a push, which writes a file of a fixed name.
    registry: Mutex<Registry>,
    machine: ServerRig,
}

impl RemoteServer {
    /// Starts the server, and sets it up as the provider `remote` of `near`.
    pub(super) fn start(near: &Rig) -> Self {
        let machine = ServerRig(Rig::new());
        machine.write("home/config.toml", NAMED);
        let registry = Mutex::new(Registry::start(&machine, false));
        let log = File::create(machine.path("server.log")).unwrap();
        let server = machine.pinfold("serve --listen 127.0.0.1:0").stderr(log).spawn().unwrap();
        let remote = Self { server, registry, machine };
        eventually("the server listens", || !remote.machine.logged("listening").is_empty());
        let url = text(&remote.machine.logged("listening")[0]["url"]);
        near.write("home/config.toml", format!("{NAMED}[providers.remote]\nurl = '{url}'\n"));
        near.set_secret(REMOTE, &remote.machine.key("ada"));
        remote
    }

    /// Moves any image on this machine that `flags` name to the registry, where the server can get it.
    pub(super) fn flags(&self, flags: &str) -> String {
        let push = |word: &str| {
            if word.starts_with("oci:") {
                self.registry.lock().push(&self.machine, word, "image")
            } else {
                word.to_owned()
            }
        };
        let words: Vec<_> = flags.split_whitespace().map(push).collect();
        format!("--provider {REMOTE} {}", words.join(" "))
    }
}

impl Drop for RemoteServer {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.server), Signal::TERM);
        let _ = self.server.wait();
    }
}

//! Policy, budgets, approvals, labels, idempotency keys and logins.

mod approvals;
mod auth;
mod budget;
mod full_disk;
mod keys;
mod labels;
mod limits;
mod policy;
mod profiles;
mod providers;

use std::process::{Child, Stdio};

use pinfold::Outcome;
use serde_json::Value;

use crate::rig::{Ran, Rig};
use crate::server::harness::ServerRig;

pub(crate) use self::auth::Identity;

/// A core-second costs 1000, so a job of the default class that may run for 10 s reserves 10,000.
const PRICED: &str = "[prices]\ncpu_per_core_sec = 1000\n";

/// `ada` and `bob` may use `host`. `more` starts inside ada's table.
pub(crate) fn agents_rig(more: &str) -> ServerRig {
    let rig = ServerRig(Rig::new());
    rig.configure(more);
    rig
}

impl Rig {
    pub(crate) fn configure(&self, more: &str) {
        let agents = "[agents.bob]\npowers = ['host_image']\n[agents.ada]\npowers = ['host_image']";
        self.write("home/config.toml", format!("{agents}\n{more}"));
    }

    fn as_ada(&self, flags: &str, script: &str) -> Outcome {
        self.sh(&format!("--image host --agent ada {flags}"), script)
    }

    /// As [`Rig::as_ada`], in the background.
    fn spawn_as_ada(&self, flags: &str, script: &str) -> Child {
        let mut command = self
            .command(&format!("--json --image host --agent ada {flags}"), &["sh", "-c", script]);
        command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
    }

    fn rows(&self, words: &str) -> Vec<Value> {
        serde_json::from_str(&self.pinfold(&format!("{words} --json")).ok()).unwrap()
    }

    /// One of the tree's files, as ada reads it.
    fn ada_reads(&self, path: &str) -> Value {
        serde_json::from_slice(&self.library().containers(Some("ada")).unwrap().read(path).unwrap())
            .unwrap()
    }
}

fn ended(child: Child) -> Outcome {
    serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap()
}

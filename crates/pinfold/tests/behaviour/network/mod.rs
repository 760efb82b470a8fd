//! Tests the gate, with real clients in the sandbox and real servers in a closed network namespace.
//!
//! The names that end in `.test`, and addresses such as 11.0.0.1, exist only in that namespace.

mod any_user;
mod clients;
mod deny;
mod fallback;
mod git;
mod http2;
mod inspection;
mod internet;
mod limits;
mod live_rules;
mod load;
mod names;
mod no_network;
mod own_ports;
mod packages;
mod peers;
mod policy;
mod records;
mod refusals;
mod resolver;
mod secrets;
mod trust;
mod upstream;
mod wildcards;

use pinfold::Outcome;

use crate::rig::Rig;

fn online_rig() -> Rig {
    Rig::new().online()
}

impl Rig {
    /// Runs a shell script that can use this machine's curl, Python, Node and Git.
    fn sh_with_tools(&self, flags: &str, script: &str) -> Outcome {
        self.sh(&format!("--image host --timeout 100s {flags}"), script)
    }
}

/// Each denial, as `HOST:PORT REASON FLAG`.
fn denials(outcome: &Outcome) -> Vec<String> {
    let describe = |denied: &pinfold_model::Denied| {
        let port = denied.port.map(|port| format!(":{port}")).unwrap_or_default();
        let flag = denied.flag.as_deref().unwrap_or("-");
        format!("{}{port} {:?} {flag}", denied.host, denied.reason)
    };
    outcome.network.denied.iter().map(describe).collect()
}

/// Each destination that was used, as `HOST:PORT/PROTOCOL CONNECTIONS SENT RECEIVED`.
fn allowed(outcome: &Outcome) -> Vec<String> {
    let describe = |used: &pinfold_model::Allowed| {
        let counts = format!("{} {} {}", used.connections, used.bytes_sent, used.bytes_received);
        format!("{}:{}/{:?} {counts}", used.host, used.port, used.protocol)
    };
    outcome.network.allowed.iter().map(describe).collect()
}

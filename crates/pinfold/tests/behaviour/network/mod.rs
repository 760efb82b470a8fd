//! Tests the gate, with real clients in the sandbox and real servers in a closed network namespace.
//!
//! The names that end in `.test`, and addresses such as 11.0.0.1, exist only in that namespace.

mod clients;
mod git;
mod inspection;
mod limits;
mod names;
mod secrets;
mod trust;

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

    /// Runs a Python script with two helpers. `dial` connects. `exchange` connects, sends and reads to the end, or
    /// gives `'failed'`.
    fn python_with_sockets(&self, flags: &str, script: &str) -> Outcome {
        let prelude = "
import os, socket, ssl, time
dial = lambda host, port: socket.create_connection((host, port), 20)
def exchange(host, port, data=b''):
    try:
        with dial(host, port) as peer:
            peer.sendall(data); peer.shutdown(socket.SHUT_WR)
            return peer.makefile('rb').read().decode('latin1')
    except OSError: return 'failed'
";
        self.python(&format!("--timeout 100s {flags}"), &format!("{prelude}{script}"))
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

//! The gate, with real clients in the sandbox and real servers in a closed namespace.

mod clients;
mod git;
mod inspection;
mod limits;
mod names;
mod secrets;

use pinfold::Outcome;

use crate::rig::Rig;

fn online() -> Rig {
    Rig::new().online()
}

impl Rig {
    /// A shell script that has this machine's curl, Python, Node and Git.
    fn tools(&self, flags: &str, script: &str) -> Outcome {
        self.sh(&format!("--image host --timeout 100s {flags}"), script)
    }

    /// Python, where `dial` connects and `talk` sends and then reads to the end.
    fn sockets(&self, flags: &str, script: &str) -> Outcome {
        let prelude = "
import os, socket, ssl, time
dial = lambda host, port: socket.create_connection((host, port), 20)
def talk(host, port, data=b''):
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
        format!(
            "{}{port} {:?} {}",
            denied.host,
            denied.reason,
            denied.flag.as_deref().unwrap_or("-")
        )
    };
    outcome.network.denied.iter().map(describe).collect()
}

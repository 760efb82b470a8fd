//! The real Debian packages of the `debian` fixture, as an apt repository on loopback.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use serde_json::json;

use crate::rig::image::{fixtures, python};
use crate::rig::{Ran, Rig};

/// Serves its working folder on loopback until its input closes.
const SERVER: &str = "
import http.server as http, sys, threading
server = http.ThreadingHTTPServer(('127.0.0.1', 0), http.SimpleHTTPRequestHandler)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(server.server_port, flush=True)
sys.stdin.read()";

/// Removes apt's sources, which a bootstrap lacks too, and tells dpkg that the compilers and Node are installed.
const STAND_IN: &str = r"rm -f /etc/apt/sources.list /etc/apt/sources.list.d/*
for name in g++ gcc libc6-dev make nodejs npm wget; do
    dpkg --status $name >/dev/null 2>&1 || printf '%s\n' 'Package: '$name 'Status: install ok installed' \
        'Version: 99:1' 'Architecture: all' 'Maintainer: none' 'Description: none' '' >>/var/lib/dpkg/status
    touch /var/lib/dpkg/info/$name.list
done";

impl Rig {
    /// Builds `base` on a stand-in for `runner-agent`, without its large packages. The settings must name a [`Mirror`].
    /// `scripts/agent-image` builds and tries the real ones.
    pub(crate) fn build_small_base(&self) {
        self.write("stand-in.json", json!({"base": python(), "run": [STAND_IN]}).to_string());
        self.pinfold("image build stand-in.json --tag runner-agent").ok();
        self.pinfold("image build base").ok();
    }
}

pub(crate) struct Mirror {
    server: Child,
    port: String,
}

impl Mirror {
    pub(crate) fn folder() -> String {
        format!("{}/debian/mirror", fixtures())
    }

    pub(crate) fn serve(rig: &Rig) -> Self {
        let mut command = rig.host("python3");
        command.args(["-c", SERVER]).current_dir(Self::folder());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut server = command.spawn().unwrap();
        let port = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { server, port }
    }

    /// A line for `sources.list`.
    pub(crate) fn source(&self) -> String {
        format!("deb [trusted=yes] http://127.0.0.1:{} ./", self.port)
    }

    /// The table of `config.toml` that has builds use it.
    pub(crate) fn settings(&self) -> String {
        format!("\n[packages]\napt = ['{}']\n", self.source())
    }

    /// The flags that let a sandbox reach it.
    pub(crate) fn flags(&self) -> String {
        format!("--allow 127.0.0.1:{} --allow-private 127.0.0.1/32", self.port)
    }
}

impl Drop for Mirror {
    /// `wait` first closes the server's input, which tells it to exit.
    fn drop(&mut self) {
        let _ = self.server.wait();
    }
}

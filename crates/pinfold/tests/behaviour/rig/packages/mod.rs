//! Package sources on loopback, for the real apt, npm and pip of the `tools` fixture.

mod debian;
mod mirror;

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

pub(crate) use self::mirror::Mirror;
use super::{Ran, Rig};

const SERVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/rig/packages/serve.py");

pub(crate) struct Sources {
    server: Child,
    pub(crate) url: String,
}

impl Sources {
    /// Starts the server, and points the rig's `config.toml` at it.
    pub(crate) fn serve(rig: &Rig) -> Self {
        let mut command = rig.host("python3");
        let mut server =
            command.arg(SERVE).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let url = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let sources = Self { server, url };
        rig.configure(&sources.settings());
        sources
    }

    /// Only writes the repositories, into the rig's `sources`, for another server to offer at `url`.
    pub(crate) fn write(rig: &Rig, url: &str) {
        rig.host("python3").args([SERVE, url]).ok();
    }

    pub(crate) fn settings(&self) -> String {
        let url = &self.url;
        format!(
            "[packages]\napt = ['deb [trusted=yes] {url} ./']\nnpm = '{url}/npm'\npip = '{url}/pip'\n"
        )
    }
}

impl Drop for Sources {
    /// `wait` first closes the server's input, which tells it to exit.
    fn drop(&mut self) {
        let _ = self.server.wait();
    }
}

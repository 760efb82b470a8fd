//! `pinfold manifest`, and tools from Rust.

mod engines;
mod files;
mod needs;
mod permissions;

use pinfold::Outcome;

use crate::rig::{Rig, outcome};

impl Rig {
    /// Writes `tool/tool.yaml`, and runs it.
    fn tool(&self, flags: &str, manifest: &str) -> Outcome {
        self.write("tool/tool.yaml", manifest);
        outcome(&mut self.pinfold(&format!("manifest run tool/tool.yaml --json {flags}")))
    }

    /// Adds a template called `own`, for every language.
    fn template(&self, image: &str) {
        self.write(
            "home/templates.toml",
            format!("own = {{image = '{image}', language = ['node', 'python']}}"),
        );
    }
}

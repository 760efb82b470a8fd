//! The older `runtime` block, which held the runner, secrets, files and network together.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use pinfold_model::Result;
use serde::Deserialize;

use crate::document::{Network, Written};
use crate::{DeclaredCaps, FileBinding, RunnerDefinition, RunnerEngine, Secret, invalid};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Runtime {
    mode: Option<RunnerEngine>,
    env: Vec<String>,
    fs: Files,
    network: Network,
    cpu_ms_max: Option<NonZeroU64>,
    memory_mb_max: Option<NonZeroU64>,
    timeout_ms: Option<NonZeroU64>,
    resources: Resources,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Files {
    read: Vec<String>,
    write: Vec<String>,
}

/// Another spelling, which the reference adapter reads.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Resources {
    memory_mb: Option<NonZeroU64>,
    timeout_ms: Option<NonZeroU64>,
}

impl Runtime {
    /// Gives the runner, and adds the rest to `manifest`, whose own entries win.
    pub(crate) fn convert(self, manifest: &mut Written) -> Result<RunnerDefinition> {
        for name in self.env {
            let vault = name.to_lowercase().replace('_', "-");
            manifest
                .secrets
                .get_or_insert_default()
                .entry(name)
                .or_insert(Secret { vault: Some(vault), ..Secret::default() });
        }
        bind(self.fs.read, manifest.inputs.get_or_insert_default())?;
        bind(self.fs.write, manifest.outputs.get_or_insert_default())?;
        manifest.network.get_or_insert(self.network);
        let limits = DeclaredCaps {
            memory_mb: self.memory_mb_max.or(self.resources.memory_mb),
            timeout_ms: self.timeout_ms.or(self.resources.timeout_ms),
            cpu_ms: self.cpu_ms_max,
            ..DeclaredCaps::default()
        };
        // `sandbox` then meant what `subprocess` means now.
        let engine = self.mode.filter(|mode| *mode != RunnerEngine::Sandbox);
        Ok(RunnerDefinition { engine, limits: Some(limits), ..RunnerDefinition::default() })
    }
}

/// Each file is its own key.
fn bind(paths: Vec<String>, bindings: &mut BTreeMap<String, FileBinding>) -> Result<()> {
    for path in paths {
        if path.contains('*') || path.ends_with('/') {
            let message = format!("runtime.fs has {path:?}, which is not one file");
            return Err(invalid(message, "list each file under inputsFiles or outputsFiles"));
        }
        let key = path.trim_start_matches("./").to_owned();
        bindings.entry(key).or_insert(FileBinding { path, ..FileBinding::default() });
    }
    Ok(())
}

//! The older `runtime` block, which held the runner, secrets, files and network together.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::Deserialize;

use crate::document::{Network, Written};
use crate::{DeclaredCaps, FileBinding, RunnerDefinition, RunnerEngine, Secret, amounts};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Runtime {
    mode: Option<RunnerEngine>,
    env: Vec<String>,
    fs: Files,
    network: Option<Network>,
    #[serde(deserialize_with = "amounts::millis")]
    cpu_ms_max: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::mebibytes")]
    memory_mb_max: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::millis")]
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
    #[serde(deserialize_with = "amounts::mebibytes")]
    memory_mb: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::millis")]
    timeout_ms: Option<NonZeroU64>,
}

impl Runtime {
    /// Gives the runner, and adds the rest to `manifest`, whose own entries win.
    pub(crate) fn convert(self, manifest: &mut Written) -> RunnerDefinition {
        for name in self.env {
            let vault = name.to_lowercase().replace('_', "-");
            manifest
                .secrets
                .get_or_insert_default()
                .entry(name)
                .or_insert(Secret { vault: Some(vault), ..Secret::default() });
        }
        bind(self.fs.read, manifest.inputs.get_or_insert_default());
        bind(self.fs.write, manifest.outputs.get_or_insert_default());
        manifest.network = manifest.network.take().or(self.network);
        let limits = DeclaredCaps {
            memory_mb: self.memory_mb_max.or(self.resources.memory_mb),
            timeout_ms: self.timeout_ms.or(self.resources.timeout_ms),
            cpu_ms: self.cpu_ms_max,
            ..DeclaredCaps::default()
        };
        // `sandbox` then meant what `subprocess` means now.
        let engine = self.mode.map(|mode| match mode {
            RunnerEngine::Sandbox => RunnerEngine::Subprocess,
            other => other,
        });
        RunnerDefinition { engine, limits: Some(limits), ..RunnerDefinition::default() }
    }
}

/// Each path is its own key, so the tool finds a file under the name that it has in the workspace.
fn bind(paths: Vec<String>, bindings: &mut BTreeMap<String, FileBinding>) {
    for path in paths {
        let parts: Vec<_> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
        let key = if parts.is_empty() { "**".to_owned() } else { parts.join("/") };
        bindings.entry(key).or_insert(FileBinding {
            path,
            is_pattern: true,
            ..FileBinding::default()
        });
    }
}

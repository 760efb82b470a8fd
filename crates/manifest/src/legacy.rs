//! The older `runtime` block, which held the runner, secrets, files and network together.

use std::collections::BTreeMap;
use std::num::NonZeroU64;

use serde::Deserialize;

use crate::document::{RawManifest, RawNetwork};
use crate::{DeclaredCaps, FileBinding, RunnerDefinition, RunnerEngine, SecretSource, amounts};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LegacyRuntime {
    mode: Option<RunnerEngine>,
    env: Vec<String>,
    fs: LegacyFiles,
    network: Option<RawNetwork>,
    #[serde(deserialize_with = "amounts::millis")]
    cpu_ms_max: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::mebibytes")]
    memory_mb_max: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::millis")]
    timeout_ms: Option<NonZeroU64>,
    resources: LegacyResources,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LegacyFiles {
    read: Vec<String>,
    write: Vec<String>,
}

/// Another spelling of the limits, which the specification's reference adapter reads.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct LegacyResources {
    #[serde(deserialize_with = "amounts::mebibytes")]
    memory_mb: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::millis")]
    timeout_ms: Option<NonZeroU64>,
}

impl LegacyRuntime {
    /// Returns the runner, and adds the rest to `manifest`, whose own entries win.
    pub(crate) fn convert(self, manifest: &mut RawManifest) -> RunnerDefinition {
        for name in self.env {
            let vault = name.to_lowercase().replace('_', "-");
            let source = SecretSource { vault: Some(vault), ..SecretSource::default() };
            manifest.secrets.get_or_insert_default().entry(name).or_insert(source);
        }
        add_bindings(self.fs.read, manifest.inputs.get_or_insert_default());
        add_bindings(self.fs.write, manifest.outputs.get_or_insert_default());
        manifest.network = manifest.network.take().or(self.network);
        let limits = DeclaredCaps {
            memory_mb: self.memory_mb_max.or(self.resources.memory_mb),
            timeout_ms: self.timeout_ms.or(self.resources.timeout_ms),
            cpu_ms: self.cpu_ms_max,
            ..DeclaredCaps::default()
        };
        // In a `runtime` block, `sandbox` means what `subprocess` does in a `runner` block.
        let engine = self.mode.map(|mode| match mode {
            RunnerEngine::Sandbox => RunnerEngine::Subprocess,
            other => other,
        });
        RunnerDefinition { engine, limits: Some(limits), ..RunnerDefinition::default() }
    }
}

/// Each path is its own key, so the tool finds a file under the name that it has in the workspace.
fn add_bindings(paths: Vec<String>, bindings: &mut BTreeMap<String, FileBinding>) {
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

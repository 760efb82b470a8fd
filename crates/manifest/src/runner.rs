//! The `runner` block as it is written, and the handle that it resolves to.

use std::num::NonZeroU64;

use pinfold_model::{Packages, Result, code};
use serde::{Deserialize, Serialize};

use crate::{Templates, amounts};

/// Origins whose code the host itself ships.
const TRUSTED_ORIGINS: [&str; 2] = ["vendor", "host"];

/// A `runner` block as it is written. Every field is optional.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RunnerDefinition {
    pub engine: Option<RunnerEngine>,
    /// A template's id.
    pub image: Option<String>,
    pub needs: Option<DeclaredNeeds>,
    pub limits: Option<DeclaredCaps>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RunnerEngine {
    /// Calls a function of the embedding program, with no sandbox.
    InProcess,
    /// Runs in a sandbox on the `host` image.
    #[default]
    Subprocess,
    /// Runs in a sandbox on a template's image, with the tool's needs installed.
    Sandbox,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    Node,
    Python,
    Multi,
}

/// The language and packages that a manifest asks for. `native` lists apt packages.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeclaredNeeds {
    pub language: Option<Language>,
    pub native: Vec<String>,
    pub npm: Vec<String>,
    pub pip: Vec<String>,
}

/// The limits that a manifest states.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeclaredCaps {
    #[serde(deserialize_with = "amounts::mebibytes")]
    pub memory_mb: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::millis")]
    pub timeout_ms: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::millis")]
    pub cpu_ms: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::count")]
    pub vcpus: Option<NonZeroU64>,
    #[serde(deserialize_with = "amounts::mebibytes")]
    pub ephemeral_storage_mb: Option<NonZeroU64>,
}

/// A resolved `runner` block, with every default filled in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct RunnerHandle {
    pub engine: RunnerEngine,
    /// A template's id, for the `sandbox` engine alone.
    pub image: Option<String>,
    pub needs: Needs,
    pub limits: RunnerLimits,
    /// Whether the manifest asked for `in-process`, and its origin is not trusted with that.
    pub downgraded: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Needs {
    pub language: Language,
    pub native: Vec<String>,
    pub npm: Vec<String>,
    pub pip: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct RunnerLimits {
    pub memory_mb: u64,
    pub timeout_ms: u64,
    /// By default, this is all that the tool's CPUs could use within its time limit.
    pub cpu_ms: u64,
    pub vcpus: u64,
    pub ephemeral_storage_mb: u64,
}

impl RunnerDefinition {
    /// Fills each field that this block leaves out from `inherited`. A list of packages counts as one field.
    pub(crate) fn or(self, inherited: Self) -> Self {
        let needs = self.needs.unwrap_or_default().or(inherited.needs.unwrap_or_default());
        let limits = self.limits.unwrap_or_default().or(inherited.limits.unwrap_or_default());
        Self {
            engine: self.engine.or(inherited.engine),
            image: self.image.or(inherited.image),
            needs: Some(needs),
            limits: Some(limits),
        }
    }
}

impl DeclaredNeeds {
    fn or(self, inherited: Self) -> Self {
        let or = |list: Vec<String>, inherited| if list.is_empty() { inherited } else { list };
        Self {
            language: self.language.or(inherited.language),
            native: or(self.native, inherited.native),
            npm: or(self.npm, inherited.npm),
            pip: or(self.pip, inherited.pip),
        }
    }
}

impl DeclaredCaps {
    fn or(self, inherited: Self) -> Self {
        Self {
            memory_mb: self.memory_mb.or(inherited.memory_mb),
            timeout_ms: self.timeout_ms.or(inherited.timeout_ms),
            cpu_ms: self.cpu_ms.or(inherited.cpu_ms),
            vcpus: self.vcpus.or(inherited.vcpus),
            ephemeral_storage_mb: self.ephemeral_storage_mb.or(inherited.ephemeral_storage_mb),
        }
    }

    fn with_defaults(self) -> RunnerLimits {
        let timeout_ms = self.timeout_ms.map_or(600_000, NonZeroU64::get);
        let vcpus = self.vcpus.map_or(1, NonZeroU64::get);
        RunnerLimits {
            memory_mb: self.memory_mb.map_or(256, NonZeroU64::get),
            timeout_ms,
            cpu_ms: self.cpu_ms.map_or(timeout_ms.saturating_mul(vcpus), NonZeroU64::get),
            vcpus,
            ephemeral_storage_mb: self.ephemeral_storage_mb.map_or(1024, NonZeroU64::get),
        }
    }
}

/// Resolves a block against Pinfold's own templates. [`Templates::define_runner`] takes others.
pub fn define_runner(definition: RunnerDefinition) -> Result<RunnerHandle> {
    Templates::default().define_runner(definition)
}

impl Templates {
    pub fn define_runner(&self, definition: RunnerDefinition) -> Result<RunnerHandle> {
        let DeclaredNeeds { language, native, npm, pip } = definition.needs.unwrap_or_default();
        let implied_language = match (npm.is_empty(), pip.is_empty()) {
            (false, true) => Language::Node,
            (true, false) => Language::Python,
            _ => Language::Multi,
        };
        let needs = Needs { language: language.unwrap_or(implied_language), native, npm, pip };
        needs.packages().check().map_err(|error| error.with_code(code::INVALID_MANIFEST))?;
        let engine = definition.engine.unwrap_or_default();
        let image = match engine {
            RunnerEngine::Sandbox => Some(self.choose(definition.image.as_deref(), &needs)?),
            _ => None,
        };
        let limits = definition.limits.unwrap_or_default().with_defaults();
        Ok(RunnerHandle { engine, image, needs, limits, downgraded: false })
    }
}

impl RunnerHandle {
    /// Downgrades `in-process` to `subprocess`, unless the origin is `vendor` or `host`. A downgrade is logged
    /// through `tracing`.
    pub fn resolve_for_origin(&self, origin: &str) -> Self {
        // guard: in-process-needs-a-trusted-origin
        let is_trusted = TRUSTED_ORIGINS.contains(&origin);
        if self.engine != RunnerEngine::InProcess || is_trusted {
            return self.clone();
        }
        tracing::warn!(origin, "in-process needs a trusted origin, so this runs as a subprocess");
        Self { engine: RunnerEngine::Subprocess, downgraded: true, ..self.clone() }
    }
}

impl Needs {
    pub fn packages(&self) -> Packages {
        Packages { apt: self.native.clone(), npm: self.npm.clone(), pip: self.pip.clone() }
    }
}

//! The `runner` block as it is written, and the handle that it resolves to.

use std::num::NonZeroU64;

use pinfold_model::{Packages, Result};
use serde::{Deserialize, Serialize};

use crate::{Templates, amounts};

/// Origins whose code the host itself ships.
const TRUSTED: [&str; 2] = ["vendor", "host"];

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
    InProcess,
    #[default]
    Subprocess,
    Sandbox,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    Node,
    Python,
    Multi,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeclaredNeeds {
    pub language: Option<Language>,
    pub native: Vec<String>,
    pub npm: Vec<String>,
    pub pip: Vec<String>,
}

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

/// Nothing in it is left to default.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct RunnerHandle {
    pub engine: RunnerEngine,
    /// A template's id, for the `sandbox` engine alone.
    pub image: Option<String>,
    pub needs: Needs,
    pub limits: Caps,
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
pub struct Caps {
    pub memory_mb: u64,
    pub timeout_ms: u64,
    /// By default, all that its CPUs could use in its time.
    pub cpu_ms: u64,
    pub vcpus: u64,
    pub ephemeral_storage_mb: u64,
}

impl RunnerDefinition {
    /// Takes each field that it leaves out from `inherited`. A list is one field.
    pub(crate) fn or(self, inherited: Self) -> Self {
        let list = |own: Vec<String>, other| if own.is_empty() { other } else { own };
        let (own, other) = (self.needs.unwrap_or_default(), inherited.needs.unwrap_or_default());
        let needs = DeclaredNeeds {
            language: own.language.or(other.language),
            native: list(own.native, other.native),
            npm: list(own.npm, other.npm),
            pip: list(own.pip, other.pip),
        };
        let (own, other) = (self.limits.unwrap_or_default(), inherited.limits.unwrap_or_default());
        let limits = DeclaredCaps {
            memory_mb: own.memory_mb.or(other.memory_mb),
            timeout_ms: own.timeout_ms.or(other.timeout_ms),
            cpu_ms: own.cpu_ms.or(other.cpu_ms),
            vcpus: own.vcpus.or(other.vcpus),
            ephemeral_storage_mb: own.ephemeral_storage_mb.or(other.ephemeral_storage_mb),
        };
        Self {
            engine: self.engine.or(inherited.engine),
            image: self.image.or(inherited.image),
            needs: Some(needs),
            limits: Some(limits),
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
        let implied = match (npm.is_empty(), pip.is_empty()) {
            (false, true) => Language::Node,
            (true, false) => Language::Python,
            _ => Language::Multi,
        };
        let needs = Needs { language: language.unwrap_or(implied), native, npm, pip };
        needs.packages().check().map_err(|error| crate::invalid(error.message, &error.hint))?;
        let engine = definition.engine.unwrap_or_default();
        let image = (engine == RunnerEngine::Sandbox)
            .then(|| self.choose(definition.image.as_deref(), &needs));
        let own = definition.limits.unwrap_or_default();
        let or = |own: Option<NonZeroU64>, default| own.map_or(default, NonZeroU64::get);
        let (timeout_ms, vcpus) = (or(own.timeout_ms, 600_000), or(own.vcpus, 1));
        let limits = Caps {
            memory_mb: or(own.memory_mb, 256),
            timeout_ms,
            cpu_ms: or(own.cpu_ms, timeout_ms.saturating_mul(vcpus)),
            vcpus,
            ephemeral_storage_mb: or(own.ephemeral_storage_mb, 1024),
        };
        Ok(RunnerHandle { engine, image: image.transpose()?, needs, limits, downgraded: false })
    }
}

impl RunnerHandle {
    /// `in-process` holds only for the origins `vendor` and `host`. A downgrade is logged through `tracing`.
    pub fn resolve_for_origin(&self, origin: &str) -> Self {
        if self.engine != RunnerEngine::InProcess || TRUSTED.contains(&origin) {
            return self.clone();
        }
        tracing::warn!(origin, "an untrusted manifest asked for in-process, and gets subprocess");
        Self { engine: RunnerEngine::Subprocess, downgraded: true, ..self.clone() }
    }
}

impl Needs {
    pub fn packages(&self) -> Packages {
        Packages { apt: self.native.clone(), npm: self.npm.clone(), pip: self.pip.clone() }
    }
}

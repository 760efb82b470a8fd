//! One provider's name and settings, and the errors that point a user at them.

use std::sync::Arc;

use pinfold_config::{ProviderKind, ProviderSettings};
use pinfold_model::{Error, Limits, Result, code};
use pinfold_state::Secrets;
use pinfold_state::State;

use crate::backend::Backend;
use crate::ci::Ci;
use crate::cloudflare::Cloudflare;
use crate::container::Container;
use crate::daytona::Daytona;
use crate::dvm::Dvm;
use crate::fleet::Fleet;
use crate::remote::Remote;

/// How much of another program's text an error repeats.
const MAX_QUOTED_BYTES: usize = 400;

/// What a backend knows about the provider that it serves.
#[derive(Clone)]
pub(crate) struct ProviderContext {
    /// The provider's name, as in `[providers.NAME]`.
    pub(crate) id: String,
    pub(crate) settings: ProviderSettings,
    pub(crate) state: State,
}

impl ProviderContext {
    pub(crate) fn kind(&self) -> ProviderKind {
        self.settings.kind.unwrap_or(ProviderKind::Remote)
    }

    pub(crate) fn backend(&self) -> Arc<dyn Backend> {
        match self.kind() {
            ProviderKind::Docker | ProviderKind::Podman | ProviderKind::Apple => {
                Arc::new(Container::new(self))
            }
            ProviderKind::Remote => Arc::new(Remote::new(self)),
            ProviderKind::Ci => Arc::new(Ci::new(self)),
            ProviderKind::Daytona => Arc::new(Daytona::new(self)),
            ProviderKind::Cloudflare => Arc::new(Cloudflare::new(self)),
            ProviderKind::Dvm => Arc::new(Dvm::new(self)),
            ProviderKind::Fleet => Arc::new(Fleet::new(self)),
        }
    }

    /// The largest job that the provider takes: `defaults`, with whatever its settings override.
    pub(crate) fn max_limits(&self, defaults: Limits) -> Limits {
        let settings = &self.settings;
        let cpu_millicores = settings.max_cpu_cores.map(|cores| u64::from(cores) * 1000);
        let max_duration_ms = settings.max_time_secs.map(|seconds| seconds.saturating_mul(1000));
        Limits {
            memory_mib: settings.max_memory_mb.unwrap_or(defaults.memory_mib),
            cpu_millicores: cpu_millicores.unwrap_or(defaults.cpu_millicores),
            scratch_disk_mib: settings.max_disk_mb.unwrap_or(defaults.scratch_disk_mib),
            max_duration_ms: max_duration_ms.unwrap_or(defaults.max_duration_ms),
            ..defaults
        }
    }

    /// The name under which the secret store holds the provider's key.
    pub(crate) fn key_name(&self) -> &str {
        self.settings.key.as_deref().unwrap_or(&self.id)
    }

    /// Reads the provider's key. Its absence is an error if it is required, or if the settings name it.
    pub(crate) fn key(&self, is_required: bool) -> Result<Option<String>> {
        let key = Secrets::new(&self.state).find(self.key_name())?;
        if key.is_none() && (is_required || self.settings.key.is_some()) {
            let id = &self.id;
            return Err(Error::new(
                code::DELEGATION_TARGET_MISSING,
                format!("the key for {id} is not in the store"),
                format!("store it with `pinfold secret set`, under the name {id} or that in `key`"),
            ));
        }
        Ok(key)
    }

    /// The error for a provider that lacks a required setting.
    pub(crate) fn missing(&self, setting: &str) -> Error {
        let hint = format!("set {setting} under [providers.{}] in config.toml", self.id);
        Error::new(code::DELEGATION_TARGET_MISSING, format!("{} is not set up", self.id), hint)
    }

    /// The error for a feature that the provider lacks. `action` completes "the provider cannot".
    pub(crate) fn unsupported(&self, action: &str) -> Error {
        let message = format!("the provider {} cannot {action}", self.id);
        Error::new(code::UNSUPPORTED, message, "leave that out, or use another provider")
    }

    /// The error for a failure that came before the command was handed over, so that nothing has run.
    pub(crate) fn unavailable(&self, cause: &str) -> Error {
        let id = &self.id;
        let hint =
            format!("try again; the operator can check it, and [providers.{id}] in config.toml");
        Error::new(code::RUNTIME_UNAVAILABLE, format!("{id}: {}", one_line(cause)), hint)
    }

    /// As [`Self::unavailable`], for a backend's typed error, which stays as the source.
    pub(crate) fn unavailable_from(
        &self,
        cause: impl std::error::Error + Send + Sync + 'static,
    ) -> Error {
        self.unavailable(&cause.to_string()).with_source(cause)
    }

    /// The error for a command that was handed over, and whose result is lost. It may have run.
    pub(crate) fn lost(&self, cause: &str) -> Error {
        in_doubt(self.unavailable(cause))
    }

    /// Presents an error that another Pinfold sent as this provider's.
    pub(crate) fn forward_error(&self, error: &Error) -> Error {
        let message = format!("{}: {}", self.id, one_line(&error.message));
        Error::new(&one_line(&error.code), message, one_line(&error.hint))
    }
}

/// Marks a failure that came after the command was handed over, so that nobody retries it blindly.
pub(crate) fn in_doubt(error: Error) -> Error {
    error.with_code(code::DELEGATION_FAILED).with_hint(
        "the command may have run, in part or in whole; submit it again, with a new key, if that is safe",
    )
}

/// Makes another program's text safe to show: one short line, without control characters.
pub(crate) fn one_line(text: &str) -> String {
    let words: Vec<_> = text
        .split(|c: char| c.is_whitespace() || c.is_control())
        .filter(|word| !word.is_empty())
        .collect();
    let mut line = words.join(" ");
    line.truncate(line.floor_char_boundary(MAX_QUOTED_BYTES));
    line
}

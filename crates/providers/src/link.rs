//! One provider's name and settings, and the errors that point at them.

use std::sync::Arc;

use pinfold_engine::{ProviderKind, ProviderSettings, Secrets, State};
use pinfold_model::{Error, Limits, Result, code};

use crate::backend::Backend;
use crate::ci::Ci;
use crate::cloudflare::Cloudflare;
use crate::container::Container;
use crate::daytona::Daytona;
use crate::dvm::Dvm;
use crate::fleet::Fleet;
use crate::remote::Remote;

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) id: String,
    pub(crate) settings: ProviderSettings,
    pub(crate) state: State,
}

impl Link {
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

    /// The largest job that the settings allow, where they say.
    pub(crate) fn most(&self, usual: Limits) -> Limits {
        let (own, thousands) = (&self.settings, |count: u64| count.saturating_mul(1000));
        Limits {
            memory_mib: own.max_memory_mb.unwrap_or(usual.memory_mib),
            cpu_millicores: own
                .max_cpu_cores
                .map(u64::from)
                .map_or(usual.cpu_millicores, thousands),
            scratch_disk_mib: own.max_disk_mb.unwrap_or(usual.scratch_disk_mib),
            max_duration_ms: own.max_time_secs.map_or(usual.max_duration_ms, thousands),
            ..usual
        }
    }

    pub(crate) fn key_name(&self) -> &str {
        self.settings.key.as_deref().unwrap_or(&self.id)
    }

    /// A key that the settings name must be there.
    pub(crate) fn key(&self, is_needed: bool) -> Result<Option<String>> {
        match Secrets::new(&self.state).find(self.key_name())? {
            None if is_needed || self.settings.key.is_some() => Err(Error::new(
                code::DELEGATION_TARGET_MISSING,
                format!("the key for {} is not in the store", self.id),
                format!(
                    "store it with `pinfold secret set`, under the name {} or that in `key`",
                    self.id
                ),
            )),
            key => Ok(key),
        }
    }

    pub(crate) fn missing(&self, setting: &str) -> Error {
        let hint = format!("set {setting} under [providers.{}] in config.toml", self.id);
        Error::new(code::DELEGATION_TARGET_MISSING, format!("{} is not set up", self.id), hint)
    }

    /// `what` completes "cannot".
    pub(crate) fn unsupported(&self, what: &str) -> Error {
        let message = format!("the provider {} cannot {what}", self.id);
        Error::new(code::UNSUPPORTED, message, "leave that out, or use another provider")
    }

    /// Nothing has run.
    pub(crate) fn unavailable(&self, cause: &str) -> Error {
        let hint = format!(
            "try again; the operator can check it, and [providers.{}] in config.toml",
            self.id
        );
        Error::new(code::RUNTIME_UNAVAILABLE, format!("{}: {}", self.id, brief(cause)), hint)
    }

    /// Another Pinfold's error, as this provider's.
    pub(crate) fn relay(&self, Error { code, message, hint, .. }: &Error) -> Error {
        Error::new(&brief(code), format!("{}: {}", self.id, brief(message)), brief(hint))
    }

    /// The command may have run.
    pub(crate) fn lost(&self, cause: &str) -> Error {
        in_doubt(self.unavailable(cause))
    }
}

/// For a failure that came after the command was handed over.
pub(crate) fn in_doubt(error: Error) -> Error {
    let hint = "the command may have run, in part or in whole; submit it again, with a new key, if that is safe";
    Error::new(code::DELEGATION_FAILED, error.message, hint)
}

/// Another program's words, on one line.
pub(crate) fn brief(text: &str) -> String {
    let words =
        text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    let text = words.collect::<Vec<_>>().join(" ");
    text[..text.floor_char_boundary(400)].to_owned()
}

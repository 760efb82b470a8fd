//! `[providers.ID]`: the places, other than this machine's own sandbox, where jobs may run.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use pinfold_model::amounts::{optional_count, optional_mebibytes, optional_seconds};
use pinfold_model::{Guard, Prices, RegistryRef, Result, check_secret_name};
use serde::{Deserialize, Serialize};

use crate::{check_agent_name, invalid};

/// The id of this machine's own provider.
pub const DEFAULT_PROVIDER: &str = "local";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProviderKind {
    Docker,
    Podman,
    Apple,
    Remote,
    Ci,
    Daytona,
    Cloudflare,
    Dvm,
    Fleet,
}

/// One provider's table. A copy is stored with each sandbox, so that the sandbox can still be
/// reached and deleted after the table has changed.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProviderSettings {
    /// By default, the table's own name.
    pub kind: Option<ProviderKind>,
    pub url: Option<String>,
    /// The stored secret that logs in or pays. By default, the one with the table's name.
    pub key: Option<String>,
    /// A container engine's command, with any flags that go before its subcommand.
    pub program: Vec<String>,
    /// The key that must have signed another Pinfold's outcomes.
    pub signer: Option<String>,
    /// The one image of a provider that cannot be told which to use.
    pub image: Option<String>,
    /// Guards that a job may do without here, unless it asks for them.
    pub waive: Vec<Guard>,
    pub prices: Option<Prices>,
    /// Whether agents must log in to use it. By default they must if it is a paid service.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require_login: Option<bool>,
    #[serde(deserialize_with = "optional_mebibytes")]
    pub max_memory_mb: Option<u64>,
    #[serde(deserialize_with = "optional_count")]
    pub max_cpu_cores: Option<u32>,
    #[serde(deserialize_with = "optional_mebibytes")]
    pub max_disk_mb: Option<u64>,
    #[serde(deserialize_with = "optional_seconds")]
    pub max_time_secs: Option<u64>,
    pub relays: Vec<String>,
    /// The only sellers that may be given a job. Empty allows any.
    pub sellers: Vec<String>,
    pub quote_wait_ms: Option<u64>,
    /// How often a Cloudflare container is used, so that it does not go to sleep.
    pub keep_awake_ms: Option<u64>,
}

impl ProviderKind {
    pub const ALL: [Self; 9] = [
        Self::Docker,
        Self::Podman,
        Self::Apple,
        Self::Remote,
        Self::Ci,
        Self::Daytona,
        Self::Cloudflare,
        Self::Dvm,
        Self::Fleet,
    ];

    /// Whether a job there costs the operator money.
    pub fn is_paid(self) -> bool {
        matches!(self, Self::Daytona | Self::Cloudflare | Self::Dvm)
    }

    /// Whether it can give a job the `dev` profile.
    // guard: dev-is-refused-where-it-cannot-be-given
    pub fn has_dev_profile(self) -> bool {
        matches!(self, Self::Docker | Self::Podman | Self::Remote | Self::Fleet)
    }

    /// Whether it reports how much a job sent, so that traffic can have a price.
    pub fn measures_traffic(self) -> bool {
        matches!(self, Self::Remote | Self::Fleet)
    }

    /// Whether every agent's job there draws on one image cache and one set of logins. A container
    /// engine has the operator's, and a remote server sees all agents as one account.
    // guard: remote-server-shares-images
    pub fn shares_images(self) -> bool {
        matches!(self, Self::Docker | Self::Podman | Self::Apple | Self::Remote)
    }

    fn named(id: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.to_string() == id)
    }
}

impl fmt::Display for ProviderKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl ProviderSettings {
    /// `None` for a kind whose sandboxes stay up by themselves. Cloudflare's sleep after 10 minutes.
    pub fn keep_awake(&self) -> Option<Duration> {
        let millis = self.keep_awake_ms.unwrap_or(30_000).max(100);
        (self.kind == Some(ProviderKind::Cloudflare)).then(|| Duration::from_millis(millis))
    }

    pub fn requires_login(&self) -> bool {
        self.require_login.unwrap_or(self.kind.is_some_and(ProviderKind::is_paid))
    }

    /// Fills in `kind`, and checks the other settings against it.
    pub(super) fn resolve(&mut self, id: &str) -> Result<()> {
        if check_agent_name(id).is_err() || id == DEFAULT_PROVIDER {
            return Err(invalid(
                "that cannot be a provider's id",
                "use other letters, digits, _ and -",
            ));
        }
        let kind = self.kind.or(ProviderKind::named(id)).ok_or_else(|| {
            let kinds = ProviderKind::ALL.map(|kind| kind.to_string()).join(", ");
            invalid(
                "it has no `kind`",
                format!("set it to, or name the table for, one of: {kinds}"),
            )
        })?;
        self.kind = Some(kind);
        self.check_settings_apply_to(kind)?;
        if self.prices.is_some_and(|prices| prices.network_per_gb > 0) && !kind.measures_traffic() {
            return Err(invalid(
                format!("{kind} does not measure traffic"),
                "remove network_per_gb",
            ));
        }
        if let Some(image) = &self.image {
            image.parse::<RegistryRef>()?;
        }
        // The message does not quote `key`, in case the key itself was written there.
        if self.key.as_deref().is_some_and(|name| check_secret_name(name).is_err()) {
            let hint = "store the key with `pinfold secret set NAME`";
            return Err(invalid("`key` is not a secret's name", hint));
        }
        Ok(())
    }

    /// Refuses a setting that this kind of provider would ignore.
    fn check_settings_apply_to(&self, kind: ProviderKind) -> Result<()> {
        use ProviderKind::{Apple, Ci, Cloudflare, Daytona, Docker, Dvm, Fleet, Podman, Remote};
        let only_for = |kinds: &[ProviderKind], setting: &str, is_set: bool| {
            if is_set && !kinds.contains(&kind) {
                return Err(invalid(format!("{kind} takes no {setting}"), "remove it"));
            }
            Ok(())
        };
        only_for(&[Cloudflare], "keep_awake_ms", self.keep_awake_ms.is_some())?;
        only_for(&[Docker, Podman, Remote, Ci, Daytona, Cloudflare], "url", self.url.is_some())?;
        only_for(&[Remote, Ci, Daytona, Cloudflare, Dvm], "key", self.key.is_some())?;
        only_for(&[Docker, Podman, Apple], "program", !self.program.is_empty())?;
        only_for(&[Remote], "signer", self.signer.is_some())?;
        only_for(&[Ci, Cloudflare], "image", self.image.is_some())?;
        let priced = [Docker, Podman, Apple, Remote, Ci, Daytona, Cloudflare, Fleet];
        only_for(&priced, "prices", self.prices.is_some())?;
        let has_market_settings =
            !self.relays.is_empty() || !self.sellers.is_empty() || self.quote_wait_ms.is_some();
        only_for(&[Dvm], "relays, sellers or quote_wait_ms", has_market_settings)
    }
}

/// Checks an entry of a policy's `allowed_providers`.
pub(super) fn check_known(id: &str, configured: &BTreeMap<String, ProviderSettings>) -> Result<()> {
    if id == DEFAULT_PROVIDER || ProviderKind::named(id).is_some() || configured.contains_key(id) {
        return Ok(());
    }
    let message = format!("config.toml: `allowed_providers` has {id:?}, which is no provider");
    Err(invalid(message, "correct it, or add its table under [providers]"))
}

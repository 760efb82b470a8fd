//! `config.toml` in the state folder.

mod accounts;
mod agents;
mod gpus;
mod images;
mod mcp;
mod packages;
mod providers;
mod server;
mod sessions;
mod volumes;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{Error, ImageRef, Prices, ResourceClass, Result, amount, code, units};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};

pub use self::accounts::{AuthSettings, LedgerSettings};
pub use self::agents::{AgentSettings, FxSource, Settlement};
pub use self::gpus::GpuSettings;
pub use self::images::ImageSettings;
pub use self::mcp::McpSettings;
pub use self::packages::PackageSettings;
pub use self::providers::{ProviderKind, ProviderSettings};
pub use self::server::ServerSettings;
pub use self::sessions::SessionSettings;
pub use self::volumes::VolumeSettings;
use crate::{State, check_agent_name};

const VERSION: u32 = 1;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A file without one is version 1.
    version: Option<u32>,
    pub images: ImageSettings,
    pub network: NetworkSettings,
    pub(crate) policy: MachinePolicy,
    pub(crate) agents: BTreeMap<String, AgentSettings>,
    pub(crate) operator: AgentSettings,
    /// The local provider's.
    pub prices: Prices,
    pub ledger: LedgerSettings,
    pub(crate) auth: AuthSettings,
    pub(crate) repos: RepoSettings,
    pub packages: PackageSettings,
    pub providers: BTreeMap<String, ProviderSettings>,
    pub fleet: FleetSettings,
    pub sessions: SessionSettings,
    pub mcp: McpSettings,
    pub capacity: CapacitySettings,
    pub gpus: GpuSettings,
    pub e2b: E2bSettings,
    pub volumes: VolumeSettings,
    pub server: ServerSettings,
}

/// For the sandboxes that E2B's SDKs ask for.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct E2bSettings {
    pub class: Option<ResourceClass>,
    /// How far a sandbox's timeout can be put off, from its start.
    #[serde(rename = "lifetime", deserialize_with = "millis")]
    pub lifetime_ms: Option<u64>,
}

/// For this machine as a fleet's runner.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FleetSettings {
    /// Where tasks' volumes may be. `*` is anywhere.
    pub stores: Vec<String>,
    /// A command that signs its input with this machine's TEE key, and prints that in hex.
    pub tee_signer: Vec<String>,
}

/// What this machine offers to sandboxes. `None` is all that it has.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CapacitySettings {
    /// On by default.
    pub overcommit: Option<bool>,
    #[serde(rename = "cpus", deserialize_with = "millicores")]
    pub cpu_millicores: Option<u64>,
    #[serde(rename = "memory", deserialize_with = "bytes")]
    pub memory_bytes: Option<u64>,
    #[serde(rename = "disk", deserialize_with = "bytes")]
    pub disk_bytes: Option<u64>,
}

/// Each job's caps, which it may lower.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    #[serde(deserialize_with = "rate")]
    pub max_bytes_per_sec: Option<u64>,
    pub(crate) max_connections: Option<u64>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MachinePolicy {
    pub(crate) keep_git_local: bool,
}

/// For the sandboxes in which Git runs.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct RepoSettings {
    pub(crate) image: ImageRef,
    #[serde(deserialize_with = "time")]
    pub(crate) timeout: Duration,
    pub(crate) allow_private: Vec<IpNet>,
}

impl Default for RepoSettings {
    fn default() -> Self {
        Self { image: ImageRef::Host, timeout: Duration::from_secs(300), allow_private: Vec::new() }
    }
}

impl Settings {
    /// Those that have a table.
    pub fn agent_names(&self) -> impl Iterator<Item = &str> {
        self.agents.keys().map(String::as_str)
    }

    pub fn load(state: &State) -> Result<Self> {
        let path = state.home().join("config.toml");
        let Some(mut settings) = read::<Self>(&path)? else { return Ok(Self::default()) };
        let invalid = |error| Error { code: code::INVALID_CONFIG.into(), ..error };
        if let Some(version) = settings.version.filter(|version| *version > VERSION) {
            return Err(invalid(pinfold_model::Error::newer_version(
                path.display(),
                version,
                VERSION,
            )));
        }
        settings.gpus.check()?;
        settings.mcp.complete(&settings.sessions)?;
        settings.providers.iter_mut().try_for_each(|(id, own)| own.complete(id))?;
        for (name, agent) in &mut settings.agents {
            let table = format!("agents.{name}");
            check_agent_name(name).map_err(|error| {
                invalid(Error { message: format!("config.toml, [{table}]: {error}"), ..error })
            })?;
            agent.complete(&table, state.home())?;
        }
        if !settings.operator.powers.is_empty() || !settings.operator.secrets.is_empty() {
            let message = "config.toml, [operator]: the operator has every power and secret";
            return Err(Error::new(
                code::INVALID_CONFIG,
                message,
                "remove `powers` and `secrets` there",
            ));
        }
        settings.operator.complete("operator", state.home())?;
        let everyone = settings.agents.values().chain([&settings.operator]);
        for id in everyone.flat_map(|agent| &agent.policy().allowed_providers) {
            providers::check_known(id, &settings.providers)?;
        }
        Ok(settings)
    }
}

/// `None` if there is no such file.
fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let mut bytes = Vec::new();
    match File::open(path)
        .and_then(|file| file.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes))
    {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| Error::io("read", path, error))?,
    };
    document::parse(path, &bytes, code::INVALID_CONFIG).map(Some)
}

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let millis = millis(deserializer)?.filter(|millis| (1..1 << 48).contains(millis));
    millis.map(Duration::from_millis).ok_or_else(|| de::Error::custom("expected a time above 0"))
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_size_with_unit)
}

fn millis<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millis)
}

fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_rate)
}

fn millicores<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millicores)
}

//! Reads and checks `config.toml` in the state folder.
//!
//! Every table is defined here, whichever crate uses it. The file is therefore parsed once, and
//! every command refuses an unknown key or a bad value in any table.

mod agents;
mod auth;
mod builds;
mod capacity;
mod e2b;
mod fleet;
mod gpus;
mod images;
mod ledger;
mod mcp;
mod network;
mod packages;
mod policy;
mod providers;
mod repos;
mod server;
mod sessions;
mod values;
mod volumes;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{Error, Prices, Result, code};
use pinfold_state::State;
use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use self::agents::{AgentSettings, FxSource, LoginSettings, Settlement, check_agent_name};
pub use self::auth::{AuthSettings, NostrKey};
pub use self::builds::BuildSettings;
pub use self::capacity::CapacitySettings;
pub use self::e2b::E2bSettings;
pub use self::fleet::{FLEET_AGENT_PREFIX, FleetSettings};
pub use self::gpus::GpuSettings;
pub use self::images::ImageSettings;
pub use self::ledger::LedgerSettings;
pub use self::mcp::McpSettings;
pub use self::network::{MachinePolicy, NetworkSettings, ProxyUrl};
pub use self::packages::PackageSettings;
pub use self::policy::{Budget, ImageName, ImagePattern, Policy, Power, Prefer, WildcardPattern};
pub use self::providers::{DEFAULT_PROVIDER, ProviderKind, ProviderSettings};
pub use self::repos::RepoSettings;
pub use self::server::{PreviewDomain, ServerSettings};
pub use self::sessions::SessionSettings;
use self::values::{bytes, millicores, millis, rate, time};
pub use self::volumes::VolumeSettings;

const VERSION: u32 = 1;

/// The whole of `config.toml`. Each field is one of its tables.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A file that names no version has version 1.
    version: Option<u32>,
    pub images: ImageSettings,
    pub network: NetworkSettings,
    pub policy: MachinePolicy,
    agents: BTreeMap<String, AgentSettings>,
    operator: AgentSettings,
    /// The prices of this machine, and of each provider that has none of its own.
    pub prices: Prices,
    pub ledger: LedgerSettings,
    pub auth: AuthSettings,
    pub repos: RepoSettings,
    pub packages: PackageSettings,
    pub builds: BuildSettings,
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

impl Settings {
    /// A state folder without `config.toml` has the defaults.
    #[tracing::instrument(name = "load_settings", level = "debug", skip_all)]
    pub fn load(state: &State) -> Result<Self> {
        let path = state.home().join("config.toml");
        let Some(mut settings) = read_document::<Self>(&path)? else { return Ok(Self::default()) };
        if let Some(version) = settings.version.filter(|version| *version > VERSION) {
            let error = Error::newer_version(path.display(), version, VERSION);
            return Err(error.with_code(code::INVALID_CONFIG));
        }
        settings.resolve(state.home())?;
        Ok(settings)
    }

    /// The names of the agents that have a table.
    pub fn agent_names(&self) -> impl Iterator<Item = &str> {
        self.agents.keys().map(String::as_str)
    }

    /// The name of the table under `[agents]` that applies to an agent. It is the agent's own name,
    /// except that all of a fleet's submitters share one.
    pub fn agent_table(agent: &str) -> &str {
        if agent.starts_with(FLEET_AGENT_PREFIX) { fleet::AGENT_TABLE } else { agent }
    }

    /// The settings of an agent, or with `None` of the operator. An agent needs no table.
    pub fn agent(&self, agent: Option<&str>) -> &AgentSettings {
        let Some(agent) = agent else { return &self.operator };
        self.agents.get(Self::agent_table(agent)).unwrap_or(AgentSettings::without_table())
    }

    /// Fills in what depends on other tables or files, and makes the checks that parsing cannot.
    fn resolve(&mut self, home: &Path) -> Result<()> {
        self.gpus.check().map_err(in_table("gpus"))?;
        self.mcp.resolve(&self.sessions).map_err(in_table("mcp"))?;
        for (id, provider) in &mut self.providers {
            provider.resolve(id).map_err(in_table(format_args!("providers.{id}")))?;
        }
        for (name, agent) in &mut self.agents {
            let table = format!("agents.{name}");
            check_agent_name(name).map_err(in_table(&table))?;
            agent.resolve(&table, home)?;
        }
        if !self.operator.powers.is_empty() || !self.operator.secrets.is_empty() {
            let hint = "remove `powers` and `secrets` there";
            let error = invalid("the operator has every power and secret", hint);
            return Err(in_table("operator")(error));
        }
        self.operator.resolve("operator", home)?;
        for agent in self.agents.values().chain([&self.operator]) {
            for id in &agent.policy().allowed_providers {
                providers::check_known(id, &self.providers)?;
            }
        }
        Ok(())
    }
}

/// Parses a TOML, JSON or YAML file, or gives `None` if it does not exist.
fn read_document<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let file = match File::open(path) {
        Ok(file) => file,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(Error::io("read", path, error)),
    };
    // One byte past the limit is enough for the parser to refuse the file.
    let mut bytes = Vec::new();
    let read = file.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes);
    read.map_err(|error| Error::io("read", path, error))?;
    document::parse(path, &bytes, code::INVALID_CONFIG).map(Some)
}

fn invalid(message: impl Into<String>, hint: impl Into<String>) -> Error {
    Error::new(code::INVALID_CONFIG, message, hint)
}

/// Says which table of `config.toml` an error is about.
fn in_table(table: impl std::fmt::Display) -> impl FnOnce(Error) -> Error {
    move |error| {
        error.with_code(code::INVALID_CONFIG).context(format_args!("config.toml, [{table}]"))
    }
}

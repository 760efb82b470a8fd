//! `[agents.NAME]` and `[operator]`, and the mount file from which they may take some of their tables.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use pinfold_model::amounts::usd;
use pinfold_model::{Error, Result, SecretRef, check_secret_name, code, secret_name};
use serde::Deserialize;

use crate::{Budget, NostrKey, Policy, Power, in_table, invalid, read_document};

/// The settings of one agent, or of the operator. The default grants no power and sets no limit.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentSettings {
    pub powers: Vec<Power>,
    /// Each secret is granted for one host. Otherwise the agent could send it to a server of its own.
    pub secrets: Vec<SecretRef>,
    /// The path of its mount file, relative to the state folder.
    pub mount: Option<PathBuf>,
    policy: Option<Policy>,
    pub budget: Option<Budget>,
    pub auth: LoginSettings,
    settlement: Option<Settlement>,
    /// Set by `access = "read_only"` in the mount file.
    #[serde(skip)]
    pub is_read_only: bool,
}

/// How an agent logs in, and what credit it has if this machine is its credit authority.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LoginSettings {
    token_source: Option<String>,
    pub pubkey: Option<NostrKey>,
    #[serde(deserialize_with = "usd")]
    pub credits_usd: u64,
}

/// How dollars are converted for providers that are paid in sats.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settlement {
    pub fx_source: Option<FxSource>,
    pub fx_cache_secs: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum FxSource {
    Fixed { sats_per_usd: u64 },
    Wallet,
    Oracle { url: String },
}

#[derive(Deserialize)]
struct MountFile {
    mounts: Mounts,
}

/// Any other mounts in the file belong to other programs, and are ignored.
#[derive(Deserialize)]
struct Mounts {
    #[serde(rename = "/containers")]
    containers: Mount,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Mount {
    #[serde(rename = "type")]
    _kind: Option<MountKind>,
    access: Option<MountAccess>,
    policy: Option<Policy>,
    budget: Option<Budget>,
    auth: Option<LoginSettings>,
    settlement: Option<Settlement>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum MountKind {
    Containers,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum MountAccess {
    Budgeted,
    ReadWrite,
    ReadOnly,
}

impl AgentSettings {
    /// The settings of an agent that `config.toml` does not mention.
    pub(crate) fn without_table() -> &'static Self {
        static DEFAULT: LazyLock<AgentSettings> = LazyLock::new(AgentSettings::default);
        &DEFAULT
    }

    pub fn policy(&self) -> &Policy {
        static UNRESTRICTED: LazyLock<Policy> = LazyLock::new(Policy::unrestricted);
        self.policy.as_ref().unwrap_or_else(|| &UNRESTRICTED)
    }

    pub fn settlement(&self) -> Settlement {
        self.settlement.clone().unwrap_or_default()
    }

    /// Reads the mount file, and refuses settings that no job could meet. `table` is for messages.
    pub(super) fn resolve(&mut self, table: &str, home: &Path) -> Result<()> {
        if let Some(mount) = &self.mount {
            let path = home.join(mount);
            let Some(file) = read_document::<MountFile>(&path)? else {
                let missing = invalid(format!("there is no {}", path.display()), "correct `mount`");
                return Err(in_table(table)(missing));
            };
            self.merge(file.mounts.containers).map_err(in_table(table))?;
        }
        self.policy().check().map_err(in_table(table))?;
        check_secret_name(self.auth.token_secret_name()).map_err(|error| {
            in_table(table)(invalid("token_source is not /secrets/NAME", error.hint))
        })
    }

    fn merge(&mut self, mount: Mount) -> Result<()> {
        self.is_read_only = mount.access == Some(MountAccess::ReadOnly);
        take_from_mount("policy", &mut self.policy, mount.policy)?;
        take_from_mount("budget", &mut self.budget, mount.budget)?;
        take_from_mount("settlement", &mut self.settlement, mount.settlement)?;
        // The mount file's format has no place for a key or credits, so `auth` may be in both files.
        let mounted = mount.auth.unwrap_or_default();
        self.auth = LoginSettings {
            token_source: self.auth.token_source.take().or(mounted.token_source),
            pubkey: self.auth.pubkey.or(mounted.pubkey),
            credits_usd: self.auth.credits_usd.max(mounted.credits_usd),
        };
        Ok(())
    }
}

impl LoginSettings {
    /// The name of the secret that holds the login's token, without the agent's prefix.
    pub fn token_secret_name(&self) -> &str {
        self.token_source.as_deref().map_or("openagents_api_token", secret_name)
    }
}

/// Takes a table from the mount file, unless `config.toml` has it too.
fn take_from_mount<T>(name: &str, setting: &mut Option<T>, mounted: Option<T>) -> Result<()> {
    if mounted.is_none() {
        return Ok(());
    }
    if setting.is_some() {
        let message = format!("`{name}` is both here and under /containers in the mount file");
        return Err(invalid(message, "keep one"));
    }
    *setting = mounted;
    Ok(())
}

/// A valid name is safe as a file name, a TOML key and a metric's label.
pub fn check_agent_name(name: &str) -> Result<()> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if is_plain && name.len() <= 64 && name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        return Ok(());
    }
    let hint = "use up to 64 letters, digits, _ and -, starting with a letter or a digit";
    Err(Error::new(code::INVALID_AGENT, "that is not an agent's name", hint))
}

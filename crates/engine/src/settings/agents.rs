//! `[agents.NAME]` and `[operator]`, and the mount file that may stand in for their tables.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use pinfold_model::amounts::usd;
use pinfold_model::{Error, MAX_COST_USD, Result, SecretRef, check_secret_name, code, secret_name};
use serde::Deserialize;

use crate::{Budget, NostrKey, Policy, Power};

const MOUNT_POINT: &str = "/containers";

/// The default grants no power and sets no limit.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentSettings {
    pub(crate) powers: Vec<Power>,
    /// Each with its host, or the agent could have a secret sent to a server of its own.
    pub(crate) secrets: Vec<SecretRef>,
    /// From the state folder.
    pub(crate) mount: Option<PathBuf>,
    policy: Option<Policy>,
    pub(crate) budget: Option<Budget>,
    auth: Option<Identity>,
    settlement: Option<Settlement>,
    #[serde(skip)]
    pub(crate) is_read_only: bool,
}

/// How an agent logs in, and what it has if this machine is its credit authority.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Identity {
    token_source: Option<String>,
    pub(crate) pubkey: Option<NostrKey>,
    #[serde(deserialize_with = "usd")]
    pub(crate) credits_usd: u64,
}

/// For providers that are paid in sats.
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

/// Other mounts are other programs' to read.
#[derive(Deserialize)]
struct Mounts {
    #[serde(rename = "/containers")]
    containers: Mount,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Mount {
    #[serde(rename = "type")]
    _kind: Option<Kind>,
    access: Option<Access>,
    policy: Option<Policy>,
    budget: Option<Budget>,
    auth: Option<Identity>,
    settlement: Option<Settlement>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Containers,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Access {
    Budgeted,
    ReadWrite,
    ReadOnly,
}

impl AgentSettings {
    pub(crate) fn unwritten() -> &'static Self {
        static UNWRITTEN: LazyLock<AgentSettings> = LazyLock::new(AgentSettings::default);
        &UNWRITTEN
    }

    pub(crate) fn policy(&self) -> &Policy {
        static UNWRITTEN: LazyLock<Policy> = LazyLock::new(Policy::unwritten);
        self.policy.as_ref().unwrap_or_else(|| &UNWRITTEN)
    }

    pub(crate) fn identity(&self) -> Identity {
        self.auth.clone().unwrap_or_default()
    }

    pub fn settlement(&self) -> Settlement {
        self.settlement.clone().unwrap_or_default()
    }

    /// Takes in the mount file, and refuses what no job could meet. `table` is its own name.
    pub(super) fn complete(&mut self, table: &str, home: &Path) -> Result<()> {
        let invalid = |fault: &str, hint: &str| {
            Error::new(code::INVALID_CONFIG, format!("config.toml, [{table}]: {fault}"), hint)
        };
        if let Some(path) = self.mount.as_ref().map(|path| home.join(path)) {
            let missing = || invalid(&format!("there is no {}", path.display()), "correct `mount`");
            let file: MountFile = super::read(&path)?.ok_or_else(missing)?;
            let Mount { access, policy, budget, auth, settlement, .. } = file.mounts.containers;
            self.is_read_only = access == Some(Access::ReadOnly);
            let twice = [
                ("policy", fill(&mut self.policy, policy)),
                ("budget", fill(&mut self.budget, budget)),
                ("settlement", fill(&mut self.settlement, settlement)),
            ];
            if let Some((name, _)) = twice.into_iter().find(|(_, twice)| *twice) {
                let fault =
                    format!("`{name}` is both here and under {MOUNT_POINT} in the mount file");
                return Err(invalid(&fault, "keep one"));
            }
            // The mount file's format has no place for a key or credits, so these two are joined.
            let (own, mounted) = (self.identity(), auth.unwrap_or_default());
            self.auth = Some(Identity {
                token_source: own.token_source.or(mounted.token_source),
                pubkey: own.pubkey.or(mounted.pubkey),
                credits_usd: own.credits_usd.max(mounted.credits_usd),
            });
        }
        let policy = self.policy();
        for (rule, value, least, shown) in [
            ("max_execution_time_secs", policy.max_execution_time_secs, 1, "1 s"),
            ("max_memory_mb", policy.max_memory_mb, 4, "4 MiB"),
            ("max_cpus", policy.max_cpu_millicores, 10, "0.01"),
            ("max_disk_mb", policy.max_disk_mb, 1, "1 MiB"),
            ("max_pids", policy.max_pids.into(), 1, "1"),
            ("max_total_pids", policy.max_total_pids.unwrap_or(u32::MAX).into(), 2, "2"),
        ] {
            if value < least {
                let hint =
                    format!("allow at least {shown}; to stop all jobs, set max_concurrent to 0");
                return Err(invalid(&format!("no job fits the policy's `{rule}`"), &hint));
            }
        }
        if policy.default_max_cost_usd > Some(MAX_COST_USD) {
            return Err(invalid("default_max_cost_usd is too large", "it is in micro-USD"));
        }
        check_secret_name(self.identity().token_name())
            .map_err(|error| invalid("token_source is not /secrets/NAME", &error.hint))
    }
}

impl Identity {
    pub(crate) fn token_name(&self) -> &str {
        self.token_source.as_deref().map_or("openagents_api_token", secret_name)
    }
}

/// Says whether both were set.
fn fill<T>(own: &mut Option<T>, mounted: Option<T>) -> bool {
    mounted.is_some_and(|mounted| own.replace(mounted).is_some())
}

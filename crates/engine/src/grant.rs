//! What a job may do on the network: what it asked for, within the operator's settings.

use pinfold_config::Settings;
use pinfold_model::units::{GIB, KIB};
use pinfold_model::{EgressRule, Error, Job, OutboundRules, Result, code};
use pinfold_state::{Secrets, random};
use serde::{Deserialize, Serialize};

use crate::RunOptions;
use crate::task_credentials::not_sent_with_task;

const DEFAULT_BYTES_PER_SEC: u64 = 2 * GIB;
const DEFAULT_CONNECTIONS: u64 = 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct NetworkGrant {
    pub rules: OutboundRules,
    pub secrets: Vec<GrantedSecret>,
    pub max_bytes_per_sec: u64,
    pub max_connections: u64,
    pub keep_git_local: bool,
    /// The operator's settings for the upstream proxy. The URL may hold a password.
    pub proxy: Option<String>,
    pub no_proxy: Option<Vec<String>>,
}

/// A secret with its value. It is not `Debug`, so that it cannot be logged, and is serialised only on its way to a session's supervisor.
#[derive(Clone, Serialize, Deserialize)]
pub struct GrantedSecret {
    pub variable: String,
    /// What the job sees in `variable`. It is new for each job.
    pub placeholder: String,
    pub value: String,
    pub destination: EgressRule,
}

impl NetworkGrant {
    pub(crate) fn decide(
        job: &Job,
        options: &RunOptions,
        settings: &Settings,
        store: &Secrets,
    ) -> Result<Self> {
        let mut secrets = Vec::new();
        for (variable, secret) in &job.secrets {
            let value = match options.task_credentials() {
                Some(credentials) => {
                    let sent = credentials.secrets.get(&secret.name);
                    sent.cloned().ok_or_else(|| not_sent_with_task("a secret"))?
                }
                None => store.require(&secret.name, variable)?,
            };
            secrets.push(GrantedSecret {
                variable: variable.clone(),
                placeholder: format!("pinfold-secret-{}", hex::encode(random::<16>())),
                value,
                destination: secret.destination.clone(),
            });
        }
        let asked = &job.network;
        let max_rate = settings.network.max_bytes_per_sec.unwrap_or(DEFAULT_BYTES_PER_SEC);
        let max_connections = settings.network.max_connections.unwrap_or(DEFAULT_CONNECTIONS);
        Ok(Self {
            rules: job.outbound_rules(),
            secrets,
            max_bytes_per_sec: cap("max_bytes_per_sec", asked.max_bytes_per_sec, KIB, max_rate)?,
            max_connections: cap("max_connections", asked.max_connections, 1, max_connections)?,
            keep_git_local: settings.policy.keep_git_local,
            proxy: settings.network.proxy.as_ref().map(|url| url.0.clone()),
            no_proxy: settings.network.no_proxy.clone(),
        })
    }
}

/// Gives the cap that the job asked for, or else the operator's.
fn cap(name: &str, asked: Option<u64>, min: u64, max: u64) -> Result<u64> {
    let value = asked.unwrap_or(max);
    if (min..=max).contains(&value) {
        return Ok(value);
    }
    let message = format!("network.{name} of {value} is out of range");
    let hint = format!(
        "it must be at least {min}, and at most {name} under [network] in config.toml, now {max}"
    );
    Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint))
}

//! What a job may do on the network: its own wishes, within the operator's settings.

use pinfold_model::units::{GIB, KIB};
use pinfold_model::{EgressRule, Error, Job, Result, code};
use serde::{Deserialize, Serialize};

use crate::task_credentials::not_lent;
use crate::{RunOptions, Secrets, Settings, random};

const DEFAULT_BYTES_PER_SEC: u64 = 2 * GIB;
const DEFAULT_CONNECTIONS: u64 = 256;

#[derive(Clone, Serialize, Deserialize)]
pub struct NetworkGrant {
    pub rules: Vec<EgressRule>,
    pub secrets: Vec<GrantedSecret>,
    pub max_bytes_per_sec: u64,
    pub max_connections: u64,
    pub keep_git_local: bool,
}

/// Not `Debug`, so that it cannot be logged. It is serialised only on its way to a session's supervisor.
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
        let value = |name: &str, variable: &str| match options.task_credentials() {
            Some(task_credentials) => {
                task_credentials.secrets.get(name).cloned().ok_or_else(|| not_lent("a secret"))
            }
            None => store.value(name, variable),
        };
        let secrets = job.secrets.iter().map(|(variable, secret)| {
            Ok(GrantedSecret {
                variable: variable.clone(),
                placeholder: format!("pinfold-secret-{}", hex::encode(random::<16>())),
                value: value(&secret.name, variable)?,
                destination: secret.destination.clone(),
            })
        });
        let (own, caps) = (&job.network, &settings.network);
        Ok(Self {
            rules: job.egress_rules(),
            secrets: secrets.collect::<Result<_>>()?,
            max_bytes_per_sec: cap(
                "max_bytes_per_sec",
                own.max_bytes_per_sec,
                KIB,
                caps.max_bytes_per_sec.unwrap_or(DEFAULT_BYTES_PER_SEC),
            )?,
            max_connections: cap(
                "max_connections",
                own.max_connections,
                1,
                caps.max_connections.unwrap_or(DEFAULT_CONNECTIONS),
            )?,
            keep_git_local: settings.policy.keep_git_local,
        })
    }
}

fn cap(name: &str, asked: Option<u64>, least: u64, most: u64) -> Result<u64> {
    let value = asked.unwrap_or(most);
    if (least..=most).contains(&value) {
        return Ok(value);
    }
    let hint = format!(
        "it must be at least {least}, and at most {name} under [network] in config.toml, now {most}"
    );
    Err(Error::new(
        code::LIMIT_OUT_OF_RANGE,
        format!("network.{name} of {value} is out of range"),
        hint,
    ))
}

//! The private part of a task, which only a selected runner gets, and which nobody stores.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use ipnet::IpNet;
use pinfold_engine::{Request, VolumeKey};
use pinfold_model::{EgressRule, Job};
use serde::{Deserialize, Serialize};

/// Not `Debug`, so that it cannot be logged.
#[derive(Serialize, Deserialize)]
pub struct TaskPayload {
    pub(crate) version: u32,
    pub(crate) job: Job,
    /// At the submitter.
    pub(crate) agent: Option<String>,
    pub(crate) stdin_base64: Option<String>,
    pub(crate) secrets: BTreeMap<String, String>,
    pub(crate) volumes: BTreeMap<String, VolumeKey>,
    pub(crate) registry_login: Option<(String, String)>,
    /// The runner's policy decides on these three.
    pub(crate) allow_private: Vec<IpNet>,
    pub(crate) inference: Option<EgressRule>,
    pub(crate) runtime: Option<String>,
}

impl TaskPayload {
    pub fn new(request: &Request, stdin: Option<&[u8]>) -> Self {
        let Request { job, options, network, volumes, .. } = request;
        let secret = |own: &pinfold_engine::GrantedSecret| {
            Some((job.secrets.get(&own.variable)?.name.clone(), own.value.clone()))
        };
        // The task in the log has every other limit that the submitter's policy may have lowered.
        let mut sent = (*job).clone();
        if job.admit().is_ok_and(|asked| request.limits.pids < asked.pids) {
            sent.resources.pids = Some(request.limits.pids);
        }
        Self {
            version: crate::VERSION,
            job: sent,
            agent: options.agent.clone(),
            stdin_base64: stdin.map(|bytes| BASE64_STANDARD.encode(bytes)),
            secrets: network.secrets.iter().filter_map(secret).collect(),
            volumes: volumes
                .iter()
                .filter_map(|own| Some((own.attachment.volume_name.clone(), own.key.clone()?)))
                .collect(),
            registry_login: options
                .credentials
                .clone()
                .map(|login| (login.username, login.password)),
            allow_private: options.allow_private.clone(),
            inference: options.inference.clone(),
            runtime: options.runtime.clone(),
        }
    }
}

//! The private part of a task. It is sealed to each selected runner, and is never stored.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use ipnet::IpNet;
use pinfold_engine::{ProviderRequest, VolumeKey};
use pinfold_model::{EgressRule, Job};
use serde::{Deserialize, Serialize};

/// It does not implement `Debug`, so that its secrets cannot be logged.
#[derive(Serialize, Deserialize)]
pub struct TaskPayload {
    pub(crate) version: u32,
    pub(crate) job: Job,
    /// The agent that submitted the job, by its name at the submitter.
    pub(crate) agent: Option<String>,
    pub(crate) stdin_base64: Option<String>,
    /// The values of the job's secrets, by name.
    pub(crate) secrets: BTreeMap<String, String>,
    /// The keys of the job's volumes, by name.
    pub(crate) volumes: BTreeMap<String, VolumeKey>,
    /// A user name and a password.
    pub(crate) registry_login: Option<(String, String)>,
    // The runner's own policy decides whether to grant the remaining fields.
    pub(crate) allow_private: Vec<IpNet>,
    pub(crate) inference: Option<EgressRule>,
    pub(crate) runtime: Option<String>,
}

impl TaskPayload {
    pub fn new(request: &ProviderRequest, stdin: Option<&[u8]>) -> Self {
        let options = &request.options;
        let mut job = request.job.clone().without_name_and_labels();
        // The submitter's policy may have lowered any limit. The task in the log carries all but this one.
        if job.admit().is_ok_and(|asked| request.limits.pids < asked.pids) {
            job.resources.pids = Some(request.limits.pids);
        }
        let secrets = request.network.secrets.iter().filter_map(|granted| {
            let reference = request.job.secrets.get(&granted.variable)?;
            Some((reference.name.clone(), granted.value.clone()))
        });
        let volumes = request.volumes.iter().filter_map(|granted| {
            Some((granted.attachment.volume_name.clone(), granted.key.clone()?))
        });
        Self {
            version: crate::VERSION,
            job,
            // guard: fleet-payload-names-its-agent
            agent: options.agent.clone(),
            stdin_base64: stdin.map(|bytes| BASE64_STANDARD.encode(bytes)),
            secrets: secrets.collect(),
            volumes: volumes.collect(),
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

//! The trait behind which jobs actually run.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use pinfold_model::{
    Artifact, Bill, Credentials, Digest, EgressRule, Error, FleetReport, FleetRunner, Guard, Job,
    Latency, Limits, NetworkReport, Prices, Provenance, ProviderInfo, RepoReport, Result, Status,
    Usage, VolumeReport,
};
use serde::{Deserialize, Serialize};

use crate::engine::DEFAULT_PROVIDER;
use crate::{
    Assignment, Attachment, Captured, CommandResults, GrantedVolume, Images, NetworkGrant, Prefer,
    ProcessShare, Reservation, SessionProvider, Settlement, TaskCredentials, Vetting, Volumes,
};

pub trait Provider: Send + Sync {
    fn id(&self) -> &str;

    /// As this agent, or with `None` the operator, may see it.
    fn info(&self, agent: Option<&str>) -> Result<ProviderInfo>;

    fn prices(&self) -> Prices {
        Prices::default()
    }

    /// Quick, and asks nobody.
    fn standing(&self) -> Standing;

    /// What a request that names no cost reserves.
    fn most_cost(&self, limits: &Limits) -> u64 {
        self.prices().most(limits, limits.max_duration_ms)
    }

    /// For the router: why it would refuse the request now. It may ask its service, but starts nothing.
    fn check(&self, request: &Request) -> Result<()>;

    /// For a marketplace: those who sell on it, as JSON.
    fn handlers(&self) -> Option<Result<serde_json::Value>> {
        None
    }

    /// For a fleet that this machine has joined.
    fn runners(&self) -> Result<Vec<FleetRunner>> {
        Ok(Vec::new())
    }

    /// Runs the job to its end. An error means that the command never ran, unless its code is `delegation-failed`.
    fn run(&self, request: &Request, attachment: Attachment) -> Result<Execution>;

    fn sessions(&self) -> Option<&dyn SessionProvider> {
        None
    }

    fn volumes(&self) -> Option<&dyn Volumes> {
        None
    }

    fn images(&self) -> Option<&dyn Images> {
        None
    }
}

/// What the router knows of a provider before it asks.
#[derive(Debug, Clone, Copy)]
pub struct Standing {
    /// Otherwise it gets only the jobs for which the operator names it.
    pub is_configured: bool,
    pub latency: Latency,
    pub max_memory_mb: u64,
    /// [`Provider::run`] takes `commands` and a repository, with no session.
    pub takes_steps: bool,
    /// It takes the terms that are for a fleet, and borrows this machine's volumes.
    pub is_fleet: bool,
}

/// An admitted job.
pub struct Request<'a> {
    pub id: &'a str,
    pub job: &'a Job,
    pub limits: Limits,
    pub network: NetworkGrant,
    pub volumes: Vec<GrantedVolume>,
    pub options: &'a RunOptions,
    /// The public key that will sign the receipt.
    pub runner_address: &'a str,
    /// To be asked once the image is at hand.
    pub vetting: Vetting<'a>,
    /// The provider must stop the sandbox before it costs more than this has reserved.
    pub reservation: &'a Reservation,
}

/// Choices that are no part of the job, and so of no record.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RunOptions {
    /// Whose request this is, and so whose policy applies. `None` is the operator.
    pub agent: Option<String>,
    /// Without one, the router chooses.
    pub provider: Option<String>,
    /// In place of the policy's.
    #[serde(default)]
    pub prefer: Option<Prefer>,
    pub runtime: Option<String>,
    pub leniency: Leniency,
    #[serde(skip)]
    pub credentials: Option<Credentials>,
    /// Private or reserved addresses that the job's rules may lead to.
    pub allow_private: Vec<IpNet>,
    /// A model server, to appear at `localhost:11434`.
    pub inference: Option<EgressRule>,
    /// For [`Engine::start_own`](crate::Engine::start_own): package managers take its root for a real one.
    #[serde(default)]
    pub builds_image: bool,
    /// With a writable root, the job's user may add to `/` itself.
    #[serde(default)]
    pub user_owns_top: bool,
    /// Of whatever else a frontend was given, such as input. A repeat must have the same.
    pub context: Option<Digest>,
    /// A command that the frontend will start in the new session. It is only for an approver to read.
    #[serde(skip)]
    pub first_command: Option<Vec<String>>,
    /// The engine sets this from the caller's policy, in place of whatever it is given.
    #[serde(default)]
    pub process_share: Option<ProcessShare>,
    /// For a fleet's runner.
    #[serde(default)]
    pub assignment: Option<Assignment>,
}

impl RunOptions {
    pub fn provider_id(&self) -> &str {
        self.provider.as_deref().unwrap_or(DEFAULT_PROVIDER)
    }

    pub fn task_credentials(&self) -> Option<&Arc<TaskCredentials>> {
        self.assignment.as_ref()?.task_credentials.as_ref()
    }

    /// Naming the default is no choice.
    pub(crate) fn other_runtime(&self) -> Option<&str> {
        self.runtime.as_deref().filter(|name| *name != "builtin")
    }

    /// Of the choices that make one request differ from another. The ledger stores it.
    pub(crate) fn digest(&self) -> Digest {
        let Self { allow_private, inference, context, .. } = self;
        Digest::of(
            serde_json::json!([self.other_runtime(), allow_private, inference, context])
                .to_string(),
        )
    }
}

/// Which limits a job may run without, with a warning, if they cannot be enforced.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Leniency {
    #[default]
    None,
    /// Those that the job did not ask for.
    Defaults,
    All,
}

impl Request<'_> {
    pub fn may_run_without(&self, guard: Guard) -> bool {
        match self.options.leniency {
            Leniency::None => false,
            Leniency::Defaults => !self.job.asks_for(guard),
            Leniency::All => true,
        }
    }

    /// Adds `--best-effort` to a cure, unless the request came by a door that has no such flag.
    pub fn or_best_effort(&self, cure: &str) -> String {
        match self.options.leniency {
            Leniency::None => cure.to_owned(),
            _ => format!("{cure}; or accept the risk with --best-effort"),
        }
    }

    /// Whether the router is asking, about a job that names no provider.
    pub fn is_trial(&self) -> bool {
        self.options.provider.is_none()
    }

    /// Holds other limits to the caller's policy, as its own were.
    pub fn fit(&self, limits: Limits) -> Result<Limits> {
        self.vetting.caller.map_or(Ok(limits), |caller| caller.fit(self.job, limits))
    }

    pub fn settlement(&self) -> Settlement {
        self.vetting.caller.map(|caller| caller.settlement()).unwrap_or_default()
    }
}

/// What a provider saw. The engine adds the output, the evidence and the receipt.
#[derive(Default)]
pub struct Execution {
    /// The arguments as run, which may be the image's own.
    pub command: Vec<String>,
    pub status: Status,
    pub exit_code: Option<i32>,
    pub signal: Option<i32>,
    pub error: Option<Error>,
    pub usage: Usage,
    pub network: NetworkReport,
    pub volumes: Vec<VolumeReport>,
    pub provenance: Provenance,
    pub image_digest: Option<Digest>,
    pub cgroup_snapshot: BTreeMap<String, u64>,
    pub products: Products,
    pub fleet: Option<FleetReport>,
    /// In place of all that was streamed, if the job had to start again.
    pub output: Option<[Captured; 2]>,
    /// What its cost is worked out from. For a job, the engine fills it in.
    pub bill: Option<Bill>,
}

#[derive(Default)]
pub struct Products {
    pub command_results: CommandResults,
    pub artifacts: Vec<Artifact>,
    pub repo: Option<RepoReport>,
}

//! The trait that every provider implements, what a provider is given, and what it reports back.

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;
use pinfold_config::{DEFAULT_PROVIDER, Prefer, Settlement};
use pinfold_model::{
    Artifact, Bill, Credentials, Digest, EgressRule, Error, FleetReport, FleetRunner, Guard, Job,
    Latency, Limits, MAX_LIMITS, NetworkReport, OutboundRules, Prices, Provenance, ProviderInfo,
    RepoReport, Result, Status, Usage, VolumeReport, code,
};
use serde::{Deserialize, Serialize};

use crate::{
    Attachment, Captured, CommandResults, GrantedVolume, HostPorts, ImageVetting, Images,
    NetworkGrant, ProcessShare, Reservation, SessionProvider, TaskAssignment, TaskCredentials,
    Volumes,
};

/// A place where jobs run: this machine, a container engine, or a service.
pub trait Provider: Send + Sync {
    fn id(&self) -> &str;

    /// Describes the provider as this agent, or with `None` the operator, may see it.
    fn info(&self, agent: Option<&str>) -> Result<ProviderInfo>;

    fn prices(&self) -> Prices {
        Prices::default()
    }

    /// Every job calls this on every provider, so it must be quick and contact no service.
    fn routing_info(&self) -> RoutingInfo;

    /// The CPU, memory, disk and time of the largest sandbox that it takes. It contacts no service.
    fn max_limits(&self) -> Limits {
        MAX_LIMITS
    }

    /// The most that a sandbox with these limits can cost here, not counting its traffic.
    fn max_cost(&self, limits: &Limits) -> u64 {
        self.prices().most(limits, limits.max_duration_ms)
    }

    /// Tells the router whether it would take the request now. It may contact its service, but starts nothing.
    fn check(&self, request: &ProviderRequest) -> Result<()>;

    /// The sellers on a provider that is a marketplace, as JSON.
    fn handlers(&self) -> Option<Result<serde_json::Value>> {
        None
    }

    /// The machines among which a provider that dispatches jobs chooses.
    fn runners(&self) -> Result<Vec<FleetRunner>> {
        Ok(Vec::new())
    }

    /// Runs the job to its end. An error means that the command never ran, unless its code is `delegation-failed`.
    fn run(&self, request: &ProviderRequest, attachment: Attachment) -> Result<Execution>;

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

/// What the router knows about a provider without contacting it.
#[derive(Debug, Clone, Copy)]
pub struct RoutingInfo {
    /// A provider that is not configured gets only the jobs for which the operator names it.
    pub is_configured: bool,
    pub latency: Latency,
    pub max_memory_mb: u64,
    /// Whether [`Provider::run`] handles `commands` and a repository itself, with no session.
    pub takes_steps: bool,
    /// Whether it dispatches each job to runners of its choice. Such a provider honours a job's
    /// requirements of its runners, and is given the keys to this machine's volumes.
    pub dispatches_to_runners: bool,
}

/// An admitted job, as its provider gets it.
#[derive(Clone)]
pub struct ProviderRequest<'a> {
    pub id: &'a str,
    pub job: &'a Job,
    pub limits: Limits,
    pub network: NetworkGrant,
    pub ports: HostPorts,
    pub volumes: Vec<GrantedVolume>,
    pub options: &'a RunOptions,
    /// The public key that will sign the receipt.
    pub runner_address: &'a str,
    /// The provider must apply this once it has fetched the image.
    pub vetting: ImageVetting<'a>,
    /// The provider must stop the sandbox before it costs more than this has reserved.
    pub reservation: &'a Reservation,
}

/// How a job is to be run. These choices are not part of the job, so its digest does not cover them.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct RunOptions {
    /// Whose request this is, and so whose policy applies. `None` is the operator.
    pub agent: Option<String>,
    /// The id of a provider. Without one, the router chooses.
    pub provider: Option<String>,
    /// Overrides the policy's `prefer`.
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
    /// With a writable root, the job's user may add to `/` itself.
    #[serde(default)]
    pub user_owns_top: bool,
    /// Under `dev`, gives the sandbox the ordinary user that it would have under `strict`, with a home and a workspace
    /// of its own. If the image has no name for that user, it gets this one.
    #[serde(default)]
    pub ordinary_user: Option<String>,
    /// The digest of whatever else the frontend was given, such as input. A repeat must have the same.
    pub context: Option<Digest>,
    /// A command that the frontend will start in the new session. It is only for an approver to read.
    #[serde(skip)]
    pub first_command: Option<Vec<String>>,
    /// The engine sets this from the caller's policy, in place of whatever it is given.
    #[serde(default)]
    pub process_share: Option<ProcessShare>,
    /// The rules that an approver saw, if the request needs approval. The engine sets this too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approved_rules: Option<OutboundRules>,
    /// Set when this machine runs the job as a task for another.
    #[serde(default)]
    pub assignment: Option<TaskAssignment>,
}

impl RunOptions {
    pub fn provider_id(&self) -> &str {
        self.provider.as_deref().unwrap_or(DEFAULT_PROVIDER)
    }

    pub fn task_credentials(&self) -> Option<&Arc<TaskCredentials>> {
        self.assignment.as_ref()?.task_credentials.as_ref()
    }

    /// Refuses options that make no sense, whoever gives them.
    pub(crate) fn check(&self) -> Result<()> {
        if self.inference.as_ref().is_some_and(|server| server.host.is_wildcard()) {
            let message = "the model server's address has a wildcard";
            return Err(Error::new(code::INVALID_JOB, message, "write it like 127.0.0.1:11434"));
        }
        Ok(())
    }

    /// The runtime that was asked for, unless it is the default.
    pub(crate) fn other_runtime(&self) -> Option<&str> {
        self.runtime.as_deref().filter(|name| *name != "builtin")
    }

    /// The digest of the options in which a repeat may not differ. The ledger stores it, so its form is fixed.
    pub(crate) fn digest(&self) -> Digest {
        let Self { allow_private, inference, context, .. } = self;
        let options = serde_json::json!([self.other_runtime(), allow_private, inference, context]);
        Digest::of(options.to_string())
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

impl ProviderRequest<'_> {
    pub fn may_run_without(&self, guard: Guard) -> bool {
        match self.options.leniency {
            Leniency::None => false,
            Leniency::Defaults => !self.job.asks_for(guard),
            Leniency::All => true,
        }
    }

    /// Adds `--best-effort` to a hint, unless the request's frontend has no such flag.
    pub fn or_best_effort(&self, hint: &str) -> String {
        match self.options.leniency {
            Leniency::None => hint.to_owned(),
            _ => format!("{hint}; or accept the risk with --best-effort"),
        }
    }

    /// Whether the router is asking, about a job that names no provider.
    pub fn is_trial(&self) -> bool {
        self.options.provider.is_none()
    }

    /// Applies the caller's policy to limits that the provider has chosen in place of the admitted ones.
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
    pub products: JobProducts,
    pub fleet: Option<FleetReport>,
    /// The last run's stdout and stderr if the job had to start again. They replace what was streamed.
    pub output: Option<[Captured; 2]>,
    /// What its cost is worked out from. For a job, the engine fills it in.
    pub bill: Option<Bill>,
}

/// What a job with steps produces besides its output.
#[derive(Default)]
pub struct JobProducts {
    pub command_results: CommandResults,
    pub artifacts: Vec<Artifact>,
    pub repo: Option<RepoReport>,
}

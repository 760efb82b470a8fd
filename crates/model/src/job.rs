//! What to run, and under which limits.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::admission::SandboxKind;
use crate::{
    Digest, EgressRule, Error, Guard, ImageRef, Limits, Network, NetworkAccess, OutboundRules,
    Profile, Quantity, Repo, ResourceClass, Resources, Result, ResultSchema, SecretRef,
    VolumeAttachment, admission, canonical, code, document,
};

/// Variables with this prefix are set by Pinfold alone.
pub const RESERVED_ENV_PREFIX: &str = "COWBOY_";
pub const WORKSPACE: &str = "/workspace";

/// A job. Fields left at their defaults are not serialised, so [`Job::digest`] stays the same when
/// a later release adds a field.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Job {
    pub image: ImageRef,
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub profile: Profile,
    /// Up to 63 letters, digits, `_`, `.` and `-`. A session's name works wherever its id does.
    #[serde(skip_serializing_if = "is_default")]
    pub name: Option<String>,
    /// Up to 64 keys and values, by which listings can be filtered. The sandbox does not see them.
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub labels: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "is_default")]
    pub resource_class: Option<ResourceClass>,
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub resources: Resources,
    #[serde(deserialize_with = "or_default", skip_serializing_if = "Network::says_nothing")]
    pub network: Network,
    #[serde(skip_serializing_if = "is_default")]
    pub gpu: Option<GpuRequest>,
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub env: BTreeMap<String, String>,
    /// Replaces both the image's entrypoint and its command.
    #[serde(skip_serializing_if = "is_default")]
    pub command: Option<Vec<String>>,
    #[serde(skip_serializing_if = "is_default")]
    pub working_dir: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub allow_root: bool,
    /// `USER[:GROUP]`, by name or number.
    #[serde(skip_serializing_if = "is_default")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub writable_root: bool,
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub binds: Vec<Bind>,
    /// The keys are the variables that hold the secrets' placeholders.
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub secrets: BTreeMap<String, SecretRef>,
    /// Each is mounted at `/mnt/volumes/NAME`.
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub volume_attachments: Vec<VolumeAttachment>,
    /// Shell lines, in place of `command`. They run in order until one fails.
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub commands: Vec<String>,
    /// A repository to clone into `/workspace`.
    #[serde(skip_serializing_if = "is_default")]
    pub repo: Option<Repo>,
    /// Patterns of the files to bring back, from the working folder.
    #[serde(deserialize_with = "or_default", skip_serializing_if = "is_default")]
    pub artifacts: Vec<String>,
    /// The most that the job may cost, in micro-USD. It is reserved, and the job is stopped before it would cost more.
    #[serde(deserialize_with = "crate::amounts::optional_usd", skip_serializing_if = "is_default")]
    #[schema(value_type = Option<Quantity>)]
    pub max_cost_usd: Option<u64>,
    /// A repeat with the same key gets the first job, and runs nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub idempotency_key: Option<String>,
    /// The caller's name for the work that this is a part of. Many jobs and sessions may share one.
    #[serde(skip_serializing_if = "is_default")]
    pub task_id: Option<String>,
    /// How many of a fleet's runners run it, so that their evidence can be compared.
    #[serde(skip_serializing_if = "is_default")]
    pub num_runners: Option<u64>,
    /// How many blocks a fleet may take to finish it, waits and reassignments included.
    #[serde(skip_serializing_if = "is_default")]
    pub timeout_blocks: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub result_schema: Option<ResultSchema>,
    /// Only a fleet's runners with an admitted TEE key may have it.
    #[serde(skip_serializing_if = "is_default")]
    pub tee_required: bool,
    /// Only a fleet's runners of this platform, such as `linux/arm64`, may have it.
    #[serde(skip_serializing_if = "is_default")]
    pub platform: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GpuRequest {
    pub count: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub min_vram_mib: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub compute_cap: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub driver: Option<String>,
}

/// A host file or folder shown inside the sandbox, written `HOSTPATH:PATH[:rw]`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Bind {
    pub source: PathBuf,
    pub target: PathBuf,
    pub writable: bool,
}

impl Job {
    /// Scratch for a job's input and output, apart from the files that it works on.
    pub const IO_FOLDER: &str = "/job";

    /// Parses and checks the TOML, JSON or YAML file `name`, whose contents are `bytes`.
    pub fn from_file(name: &Path, bytes: &[u8]) -> Result<Self> {
        Self::read(name, bytes, SandboxKind::Job)
    }

    /// As [`Job::from_file`], for a job that is to be a session.
    pub fn session_from_file(name: &Path, bytes: &[u8]) -> Result<Self> {
        Self::read(name, bytes, SandboxKind::Session)
    }

    fn read(name: &Path, bytes: &[u8], kind: SandboxKind) -> Result<Self> {
        let job = document::parse(name, bytes, code::INVALID_JOB)?;
        admission::admit(&job, kind)
            .map_err(|invalid| document::locate(name, bytes, &invalid.field, invalid.error))?;
        Ok(job)
    }

    /// What a receipt is bound to: the hash of the job's canonical JSON.
    pub fn digest(&self) -> Digest {
        canonical::digest(self)
    }

    /// Checks everything that can be checked without the image, and gives the job's limits.
    pub fn admit(&self) -> Result<Limits> {
        admission::admit(self, SandboxKind::Job).map_err(|invalid| invalid.error)
    }

    /// As [`Job::admit`], for a session, whose time limit is its lifetime.
    pub fn admit_session(&self) -> Result<Limits> {
        admission::admit(self, SandboxKind::Session).map_err(|invalid| invalid.error)
    }

    /// The class that it names, or else its profile's.
    pub fn class(&self) -> ResourceClass {
        self.resource_class.unwrap_or(self.profile.default_class())
    }

    /// Whether the job's processes may be the sandbox's root.
    pub fn may_be_root(&self) -> bool {
        self.allow_root || self.profile == Profile::Dev
    }

    pub fn has_writable_root(&self) -> bool {
        self.writable_root || self.profile == Profile::Dev
    }

    /// The job as it is sent to another machine. Its name and labels belong to the caller's
    /// listings here: elsewhere a name could collide, and labels could be read by strangers.
    pub fn without_name_and_labels(self) -> Self {
        Self { name: None, labels: BTreeMap::new(), ..self }
    }

    /// Everything that the job may reach, once each: its rules, and its secrets' hosts.
    pub fn egress_rules(&self) -> Vec<EgressRule> {
        let rules = self
            .network
            .egress_rules
            .iter()
            .chain(self.secrets.values().map(|secret| &secret.destination));
        rules.collect::<BTreeSet<_>>().into_iter().cloned().collect()
    }

    /// All that decides where the job's connections may go.
    pub fn outbound_rules(&self) -> OutboundRules {
        OutboundRules {
            egress_rules: self.egress_rules(),
            internet: self.network.internet,
            deny: self.network.deny.clone(),
        }
    }

    pub fn network_access(&self) -> NetworkAccess {
        match self.outbound_rules().access() {
            NetworkAccess::None if self.network.name.is_some() => NetworkAccess::Shared,
            access => access,
        }
    }

    /// The job's commands on one line, for people to read. A session may have both `commands` and a `command`.
    pub fn command_line(&self) -> String {
        let command = self.command.iter().map(|words| words.join(" "));
        self.commands.iter().cloned().chain(command).collect::<Vec<_>>().join("; ")
    }

    /// Where commands start, if the job says.
    pub fn start_folder(&self) -> Option<String> {
        let subdir = self.repo.as_ref().and_then(|repo| repo.subdir.as_ref());
        self.working_dir.clone().or_else(|| subdir.map(|subdir| format!("{WORKSPACE}/{subdir}")))
    }

    /// Whether there is more to it than one command in a fresh sandbox.
    pub fn has_steps(&self) -> bool {
        !self.commands.is_empty() || self.repo.is_some() || !self.artifacts.is_empty()
    }

    /// Refuses the fields that only a provider which dispatches jobs to runners can honour.
    pub fn check_needs_no_dispatcher(&self) -> Result<()> {
        if !self.needs_fleet() {
            return Ok(());
        }
        let message =
            "num_runners, timeout_blocks, result_schema, tee_required and platform are for a fleet";
        Err(Error::new(code::UNSUPPORTED, message, "leave them out, or use the provider fleet"))
    }

    /// Whether the job itself names this limit, rather than getting it by default.
    pub fn asks_for(&self, guard: Guard) -> bool {
        let asked = &self.resources;
        let field_or_class = |limit: Option<u64>| limit.is_some() || self.resource_class.is_some();
        match guard {
            Guard::Cpu => field_or_class(asked.cpu_millicores.or(asked.max_cpu_ms)),
            Guard::Memory => field_or_class(asked.memory_mib),
            Guard::Disk => field_or_class(asked.scratch_disk_mib),
            Guard::Timeout => field_or_class(asked.max_duration_ms),
            Guard::Pids => asked.pids.is_some(),
            Guard::Network | Guard::Filesystem | Guard::Syscalls => true,
        }
    }
}

impl FromStr for Bind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (paths, writable) = match text.strip_suffix(":rw") {
            Some(paths) => (paths, true),
            None => (text.strip_suffix(":ro").unwrap_or(text), false),
        };
        let (source, target) = paths.rsplit_once(':').unwrap_or_default();
        let target = Path::new(target);
        let is_below_root = target.starts_with("/")
            && target.file_name().is_some()
            && !target.components().any(|part| part == Component::ParentDir);
        if source.is_empty() || text.contains('\0') || !is_below_root {
            let message = format!("{text:?} is not HOSTPATH:PATH[:rw]");
            let hint = "give an absolute PATH below /, without `..`, as in ./src:/workspace/src:rw";
            return Err(Error::new(code::INVALID_JOB, message, hint));
        }
        Ok(Self { source: source.into(), target: target.components().collect(), writable })
    }
}

impl fmt::Display for Bind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = if self.writable { "rw" } else { "ro" };
        write!(f, "{}:{}:{mode}", self.source.display(), self.target.display())
    }
}

crate::as_text!(Bind);

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Reads `null`, or a YAML key with nothing after it, as absent.
fn or_default<'de, D: Deserializer<'de>, T: Default + Deserialize<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

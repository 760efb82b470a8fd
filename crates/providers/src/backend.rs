//! What a delegating provider must be able to do. A backend only speaks its service's protocol, and may block.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{Execution, Files, FolderWatch, ProviderRequest, lacks};
use pinfold_model::{
    Capabilities, Digest, Error, Exec, FleetRunner, ImageInfo, Job, Limits, MAX_LIMITS,
    OutboundRules, Outcome, Prices, Profile, Provenance, RegistryRef, Result, Stream, TerminalSize,
    Vitals, code,
};
use pinfold_session::{AccessHold, PortStream};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};

use crate::context::ProviderContext;
use crate::enforcement::Enforcement;
use crate::plan::DelegationPlan;
use crate::shell::ShellFiles;

pub(crate) const SIGTERM: i32 = Signal::TERM.as_raw();
pub(crate) const SIGKILL: i32 = Signal::KILL.as_raw();

/// A command's input, if it has any.
pub(crate) type InputSource = Option<Box<dyn Read + Send>>;
pub(crate) type OutputSink<'a> = &'a mut dyn FnMut(Stream, &[u8]);

/// Another Pinfold answers before it starts the job, which takes it as long as it would here.
pub(crate) const PINFOLD_START_MS: u64 = 20;

pub(crate) trait Backend: Send + Sync {
    fn context(&self) -> &ProviderContext;

    fn offer(&self) -> Offer;

    /// Refuses what it cannot do, and says which guards it does not enforce. It contacts nobody.
    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()>;

    /// Proves that the service answers, and adds what that shows to `enforcement`.
    fn probe(&self, enforcement: &mut Enforcement) -> Result<()>;

    fn images(&self) -> Result<Vec<String>> {
        Ok(self.context().settings.image.iter().cloned().collect())
    }

    /// For a marketplace: those who sell on it.
    fn handlers(&self) -> Option<Result<serde_json::Value>> {
        None
    }

    /// For a fleet: its runners.
    fn runners(&self) -> Result<Vec<FleetRunner>> {
        Ok(Vec::new())
    }

    /// Whether `create` clones the job's repository.
    fn clones(&self, _job: &Job) -> bool {
        false
    }

    /// Makes a sandbox that waits for commands.
    fn create(&self, _plan: &DelegationPlan) -> Result<DelegatedSandbox> {
        Err(lacks(&self.context().id, "sessions"))
    }

    fn start(
        &self,
        _sandbox: &DelegatedSandbox,
        _exec: &Exec,
        _input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        Err(lacks(&self.context().id, "sessions"))
    }

    /// Starts a whole job.
    fn submit(
        &self,
        plan: &DelegationPlan,
        input: InputSource,
    ) -> Result<(DelegatedSandbox, Arc<dyn DelegatedProcess>)> {
        let sandbox = self.create(plan)?;
        plan.control.check_uncancelled()?;
        let process = self.start(&sandbox, &Exec::new(&sandbox.command), input)?;
        Ok((sandbox, process))
    }

    /// Ends and deletes the sandbox `handle`, which may be gone already. Another Pinfold gives its
    /// session's outcome.
    fn delete(&self, handle: &str) -> Result<Option<Outcome>>;

    /// Whether it is known to have ended, though nobody here asked for that.
    fn has_died(&self, _sandbox: &DelegatedSandbox) -> bool {
        false
    }

    /// By default, through the image's own shell and tools. The session is not idle while `hold` lives.
    fn files(
        &self,
        sandbox: &DelegatedSandbox,
        user: Option<&str>,
        hold: AccessHold,
    ) -> Box<dyn Files> {
        Box::new(ShellFiles::new(self.context().backend(), sandbox, user, hold))
    }

    /// Refuses a chosen user for a command or for files, unless the sandbox is meant to have several. A container
    /// engine would make anyone root on request. Another Pinfold judges for itself.
    fn check_user(&self, sandbox: &DelegatedSandbox, user: Option<&str>) -> Result<()> {
        // guard: delegated-strict-session-has-one-user
        if user.is_none() || sandbox.profile == Profile::Dev || self.full_sessions().is_some() {
            return Ok(());
        }
        let hint = "leave out the user, or start a session with --profile dev";
        Err(self.context().unsupported("choose a user in a strict session").with_hint(hint))
    }

    fn set_paused(&self, _sandbox: &DelegatedSandbox, _is_paused: bool) -> Result<()> {
        Err(self.context().unsupported("pause a session"))
    }

    fn full_sessions(&self) -> Option<&dyn FullSessions> {
        None
    }
}

/// The rest of what a local session offers, for a service that has all of it.
pub(crate) trait FullSessions {
    /// As [`Backend::create`], but deleting the sandbox by its handle only stops it. It calls
    /// [`CleanupFile::write_kept`](crate::cleanup::CleanupFile::write_kept) with a handle that does delete it.
    fn create_kept(&self, plan: &DelegationPlan) -> Result<DelegatedSandbox>;

    fn restart(&self, plan: &DelegationPlan, kept: &DelegatedSandbox) -> Result<DelegatedSandbox>;

    fn fork(&self, plan: &DelegationPlan, parent: &DelegatedSandbox) -> Result<DelegatedSandbox>;

    /// Sends SIGTERM to every process, background ones too, and returns when none is left.
    fn terminate(&self, sandbox: &DelegatedSandbox) -> Result<()>;

    fn vitals(&self, sandbox: &DelegatedSandbox) -> Result<Vitals>;

    fn set_network_rules(&self, sandbox: &DelegatedSandbox, rules: &OutboundRules) -> Result<()>;

    fn open_port(&self, sandbox: &DelegatedSandbox, port: u16) -> Result<PortStream>;

    /// The session is not idle while `hold` lives.
    fn watch(
        &self,
        sandbox: &DelegatedSandbox,
        user: Option<&str>,
        hold: AccessHold,
        folder: &Path,
        recursive: bool,
    ) -> Result<Box<dyn FolderWatch>>;

    /// The snapshot stays at the service, and belongs to `agent`.
    fn snapshot(
        &self,
        sandbox: &DelegatedSandbox,
        agent: Option<&str>,
        name: Option<&RegistryRef>,
    ) -> Result<ImageInfo>;

    /// The snapshots that belong to `agent`, or with `None` all that this machine has made there.
    fn snapshots(&self, agent: Option<&str>) -> Result<Vec<ImageInfo>>;

    /// `name` is the name, the digest or the start of the digest of one of those.
    fn remove_snapshot(&self, name: &str, agent: Option<&str>) -> Result<ImageInfo>;

    /// Writes a snapshot as an OCI archive.
    fn save_snapshot(&self, digest: Digest, to: &mut dyn Write) -> Result<()>;
}

/// A command that has been handed over.
pub(crate) trait DelegatedProcess: Send + Sync {
    /// Called once. It blocks until the command has ended.
    fn follow(&self, sink: OutputSink) -> Result<Execution>;

    /// Whether processes that it has left behind can still write to its streams.
    fn has_background_output(&self) -> bool {
        false
    }

    /// If they can, this is called after `follow`. It blocks until they have closed the streams.
    fn follow_background(&self, _sink: OutputSink) {}

    /// Inside the sandbox.
    fn pid(&self) -> Option<u32> {
        None
    }

    /// With `whole_tree`, every process that it started gets the signal, and otherwise its group.
    fn signal(&self, signal: i32, whole_tree: bool) -> Result<()>;

    fn resize(&self, _size: TerminalSize) -> Result<()> {
        Err(Error::new(code::NO_TERMINAL, "the command has no terminal", "start one that has"))
    }

    /// How much of the `age` since it was handed over counts against its time limit here. It is less if
    /// the other side keeps the time.
    fn run_time(&self, age: Duration) -> Duration {
        age
    }

    /// All that a seller was paid, with fees, where that is known only once the command has ended.
    fn paid_usd(&self) -> Option<u64> {
        None
    }

    /// The most of `age` that it could be charged for.
    fn paid_time(&self, age: Duration, _limit: Duration) -> Duration {
        age
    }
}

/// What a kind of provider offers, unless its settings say otherwise.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    pub(crate) name: &'static str,
    pub(crate) capabilities: Capabilities,
    /// An estimate, until a start has been measured.
    pub(crate) startup_ms: u64,
    /// How long a start goes on after the service has answered. `None` if that cannot be told.
    pub(crate) unseen_start_ms: Option<u64>,
    pub(crate) prices: Prices,
    pub(crate) max_limits: Limits,
    pub(crate) has_network: bool,
    /// What a request reserves if prices do not say.
    pub(crate) bid_usd: Option<u64>,
    /// An engine on this machine, which needs no settings if the operator names it.
    pub(crate) is_on_this_machine: bool,
    /// These two are as in [`Standing`](pinfold_engine::RoutingInfo).
    pub(crate) takes_steps: bool,
    pub(crate) dispatches_to_runners: bool,
}

impl Offer {
    pub(crate) fn new(name: &'static str, startup_ms: u64) -> Self {
        Self {
            name,
            capabilities: Capabilities::ALL,
            startup_ms,
            unseen_start_ms: Some(0),
            prices: Prices::default(),
            max_limits: MAX_LIMITS,
            has_network: true,
            bid_usd: None,
            is_on_this_machine: false,
            takes_steps: false,
            dispatches_to_runners: false,
        }
    }
}

/// A sandbox at a service. A session's record stores this.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct DelegatedSandbox {
    /// The provider's name for it.
    pub(crate) handle: String,
    /// Where its commands go, if the settings do not say.
    pub(crate) address: String,
    /// The job's, or else its image's.
    pub(crate) command: Vec<String>,
    pub(crate) folder: String,
    /// For each command, if the sandbox does not hold them itself.
    pub(crate) variables: BTreeMap<String, String>,
    #[serde(default)]
    pub(crate) profile: Profile,
    pub(crate) provenance: Provenance,
    pub(crate) image_digest: Option<Digest>,
}

/// The report of a command of which only the exit code is known.
pub(crate) fn exited(code: i32) -> Execution {
    pinfold_session::exit_report(code, None)
}

/// Reads all of `input`, for a service that takes it in one piece of at most `max_bytes`.
pub(crate) fn read_whole_input(
    context: &ProviderContext,
    input: InputSource,
    max_bytes: u64,
) -> Result<Option<Vec<u8>>> {
    let Some(input) = input else { return Ok(None) };
    let mut bytes = Vec::new();
    input
        .take(max_bytes + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| Error::io("read", "the input", error))?;
    if bytes.len() as u64 > max_bytes {
        return Err(context.unsupported(&format!("take more than {max_bytes} bytes of input")));
    }
    Ok(Some(bytes))
}

/// Adds what a service `reported` to what was `planned`. Another Pinfold says for itself what it did, but
/// not where it was reached.
pub(crate) fn merge_provenance(reported: Provenance, mut planned: Provenance) -> Provenance {
    if reported.ran_by.is_some() {
        let (handle, image) = match planned.image {
            Some(_) => (planned.handle, reported.handle),
            None => (reported.handle, None),
        };
        return Provenance { provider: planned.provider, handle, image, ..reported };
    }
    // A `ci` runner names its job only after the job has been handed over.
    planned.handle = reported.handle.or(planned.handle);
    planned.unattested.extend(reported.unattested);
    planned
}

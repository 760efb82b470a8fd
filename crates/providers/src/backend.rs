//! What a delegating provider must be able to do.

use std::collections::BTreeMap;
use std::io::Read;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{Execution, Files, Request, lacks};
use pinfold_model::{
    Capabilities, Digest, Error, Exec, FleetRunner, Job, Limits, MAX_LIMITS, Outcome, Prices,
    Provenance, Result, Status, Stream, TerminalSize, code,
};
use serde::{Deserialize, Serialize};

use crate::link::Link;
use crate::plan::Plan;
use crate::shell::ShellFiles;
use crate::terms::Terms;

pub(crate) type Source = Option<Box<dyn Read + Send>>;
pub(crate) type Sink<'a> = &'a mut dyn FnMut(Stream, &[u8]);

/// Another Pinfold answers before it starts the job, which takes it as long as it would here.
pub(crate) const PINFOLD_START_MS: u64 = 20;

pub(crate) trait Backend: Send + Sync {
    fn link(&self) -> &Link;

    fn offer(&self) -> Offer;

    /// Refuses what it cannot do, and says which guards it cannot hold. It contacts nobody.
    fn weigh(&self, request: &Request, terms: &mut Terms) -> Result<()>;

    /// Proves that the service answers, and adds what that shows to the terms.
    fn probe(&self, terms: &mut Terms) -> Result<()>;

    fn images(&self) -> Result<Vec<String>> {
        Ok(self.link().settings.image.iter().cloned().collect())
    }

    fn handlers(&self) -> Option<Result<serde_json::Value>> {
        None
    }

    fn runners(&self) -> Result<Vec<FleetRunner>> {
        Ok(Vec::new())
    }

    /// Whether `create` clones the job's repository.
    fn clones(&self, _job: &Job) -> bool {
        false
    }

    /// Makes a sandbox that waits for commands.
    fn create(&self, _plan: &Plan) -> Result<Sandbox> {
        Err(lacks(&self.link().id, "sessions"))
    }

    fn start(&self, _sandbox: &Sandbox, _exec: &Exec, _input: Source) -> Result<Arc<dyn Process>> {
        Err(lacks(&self.link().id, "sessions"))
    }

    /// Starts a whole job.
    fn submit(&self, plan: &Plan, input: Source) -> Result<(Sandbox, Arc<dyn Process>)> {
        let sandbox = self.create(plan)?;
        plan.control.check_uncancelled()?;
        let process = self.start(&sandbox, &Exec::new(&sandbox.command), input)?;
        Ok((sandbox, process))
    }

    /// Ends and deletes what was noted under `handle`, which may be gone already. Another Pinfold gives its
    /// session's outcome.
    fn delete(&self, handle: &str) -> Result<Option<Outcome>>;

    /// Whether it is known to have ended, though nobody here asked for that.
    fn has_died(&self, _sandbox: &Sandbox) -> bool {
        false
    }

    /// By default, through the image's own shell and tools. They hold `keeper` open.
    fn files(&self, sandbox: &Sandbox, keeper: UnixStream) -> Box<dyn Files> {
        Box::new(ShellFiles::new(self.link().backend(), sandbox, keeper))
    }

    fn set_paused(&self, _sandbox: &Sandbox, _is_paused: bool) -> Result<()> {
        Err(self.link().unsupported("pause a session"))
    }
}

/// A command that has been handed over.
pub(crate) trait Process: Send + Sync {
    /// Called once. It blocks until the command has ended.
    fn follow(&self, sink: Sink) -> Result<Execution>;

    /// With `is_for_all`, every process that it started gets the signal, and otherwise its group.
    fn signal(&self, signal: i32, is_for_all: bool) -> Result<()>;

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

/// What holds for a kind of provider, unless its settings say otherwise.
#[derive(Clone, Copy)]
pub(crate) struct Offer {
    pub(crate) name: &'static str,
    pub(crate) capabilities: Capabilities,
    /// An estimate.
    pub(crate) startup_ms: u64,
    /// How long a start goes on after the service has answered. `None` if that cannot be told.
    pub(crate) unseen_start_ms: Option<u64>,
    pub(crate) prices: Prices,
    pub(crate) most: Limits,
    pub(crate) has_network: bool,
    /// What a request reserves if prices do not say.
    pub(crate) bid_usd: Option<u64>,
    /// An engine on this machine, which needs no settings if the operator names it.
    pub(crate) is_here: bool,
    /// These two are as in [`Standing`](pinfold_engine::Standing).
    pub(crate) takes_steps: bool,
    pub(crate) is_fleet: bool,
}

impl Offer {
    pub(crate) fn new(name: &'static str, startup_ms: u64) -> Self {
        let (capabilities, prices) = (Capabilities::ALL, Prices::default());
        Self {
            name,
            capabilities,
            startup_ms,
            unseen_start_ms: Some(0),
            prices,
            most: MAX_LIMITS,
            has_network: true,
            bid_usd: None,
            is_here: false,
            takes_steps: false,
            is_fleet: false,
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Sandbox {
    /// The provider's name for it.
    pub(crate) handle: String,
    /// Where its commands go, if the settings do not say.
    pub(crate) address: String,
    /// The job's, or else its image's.
    pub(crate) command: Vec<String>,
    pub(crate) folder: String,
    /// For each command, if the sandbox does not hold them itself.
    pub(crate) variables: BTreeMap<String, String>,
    pub(crate) provenance: Provenance,
    pub(crate) image_digest: Option<Digest>,
}

/// Of a command about which only this is known.
pub(crate) fn exited(code: i32) -> Execution {
    let status = if code == 0 { Status::Completed } else { Status::Failed };
    Execution { status, exit_code: Some(code), ..Execution::default() }
}

/// All of `input`, which must be no longer than `most`.
pub(crate) fn gather(link: &Link, input: Source, most: u64) -> Result<Option<Vec<u8>>> {
    let (Some(input), mut bytes) = (input, Vec::new()) else { return Ok(None) };
    input
        .take(most + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| Error::io("read", "the input", error))?;
    match bytes.len() as u64 > most {
        true => Err(link.unsupported(&format!("take more than {most} bytes of input"))),
        false => Ok(Some(bytes)),
    }
}

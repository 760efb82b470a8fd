//! A gate that serves a running sandbox.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::{Error, OutboundRules, Result, code};
use pinfold_sandbox::Interceptor;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::gate::sockets::GateSockets;
use crate::gate::worker::Worker;
use crate::policy::rules::Rules;
use crate::state::record::Traffic;
use crate::state::shared::GateState;

#[derive(Debug, thiserror::Error)]
#[error("cannot start the network gate: {0}")]
struct StartError(#[source] io::Error);

/// Dropping it closes the gate.
///
/// A gate with nothing to let through is *dormant*: it has no thread until the job first tries the network.
pub struct OpenGate {
    state: Arc<GateState>,
    sockets: GateSockets,
    worker: Option<Worker>,
}

impl OpenGate {
    pub(crate) fn dormant(state: GateState, interceptor: Option<Interceptor>) -> Self {
        let state = Arc::new(state);
        Self { sockets: GateSockets::new(state.clone(), interceptor), state, worker: None }
    }

    /// Makes sure that the gate has its thread, and the sockets that its rules need.
    pub(crate) fn start(&mut self) -> Result<()> {
        self.serve(&self.state.rules())
    }

    fn serve(&mut self, rules: &Rules) -> Result<()> {
        // guard: open-ended-rules-need-interception
        if rules.are_open_ended() && !self.sockets.can_intercept() {
            return Err(cannot_intercept("--internet or a wildcard"));
        }
        let mut serve = || {
            let worker = match &mut self.worker {
                Some(worker) => worker,
                none => none.insert(Worker::start(self.state.clone())?),
            };
            self.sockets.serve(rules, worker)
        };
        serve().map_err(|source| {
            let hint = match source.kind() {
                io::ErrorKind::AddrInUse => {
                    "a server in the sandbox has that port, so stop it first"
                }
                _ => "raise `ulimit -n` and `ulimit -u`",
            };
            Error::from_source(code::GATE_FAILED, StartError(source), hint)
        })
    }

    /// While the gate is dormant, one of these becomes readable when it is time for [`Self::wake_if_needed`].
    pub fn wake_sources(&self) -> Vec<BorrowedFd<'_>> {
        let sockets = self.sockets.unserved.iter();
        sockets.flat_map(|sockets| [sockets.syns.as_fd(), sockets.datagrams.as_fd()]).collect()
    }

    /// Starts a dormant gate if the job has tried the network, so that it gets its refusal and that is recorded.
    pub fn wake_if_needed(&mut self) {
        let sources = self.wake_sources();
        let mut polled = Vec::from_iter(sources.iter().map(|fd| PollFd::new(fd, PollFlags::IN)));
        if polled.is_empty() || !matches!(poll(&mut polled, Some(&Timespec::default())), Ok(1..)) {
            return;
        }
        if let Err(error) = self.start() {
            tracing::warn!("the job's attempts to use the network go unanswered: {error}");
            self.sockets.unserved = None;
        }
    }

    /// The traffic so far.
    pub fn traffic(&self) -> Traffic {
        self.state.record.traffic()
    }

    /// As in [`Self::traffic`], at no cost.
    pub fn egress_bytes(&self) -> u64 {
        self.state.record.egress_bytes.load(Relaxed)
    }

    /// Replaces the rules, and resets the connections that the new ones do not allow. After an error the old ones stand.
    pub fn set_rules(&mut self, rules: &OutboundRules) -> Result<()> {
        for rule in &rules.egress_rules {
            self.state.config.check_rule(rule)?;
        }
        let rules = Rules::new(rules);
        if !rules.allow_nothing() || self.worker.is_some() {
            self.serve(&rules)?;
        }
        // guard: new-rules-take-effect
        self.state.rules.send_replace(Arc::new(rules));
        Ok(())
    }

    /// Call this once the job has ended. Its last data has `timeout` to get out, and then every
    /// connection is closed, before the bytes are counted.
    #[tracing::instrument(name = "close_gate", level = "debug", skip_all)]
    pub fn close(mut self, timeout: Duration) -> Traffic {
        self.wake_if_needed();
        if let Some(worker) = self.worker.take() {
            worker.stop(timeout);
        }
        self.traffic()
    }
}

/// The refusal of `feature`, on a kernel that cannot give the gate traffic for any destination.
pub(crate) fn cannot_intercept(feature: &str) -> Error {
    Error::new(
        code::UNSUPPORTED,
        format!(
            "{feature} needs nftables' tproxy in the sandbox, which this machine does not provide"
        ),
        "list each host with --allow, or have root run `modprobe -a nf_tables nft_tproxy`",
    )
}

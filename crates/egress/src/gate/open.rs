//! A gate that serves a running sandbox.

use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::{Error, OutboundRules, Result, code};
use pinfold_sandbox::Interceptor;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::sync::watch;

use crate::gate::sockets::GateSockets;
use crate::gate::worker::Worker;
use crate::policy::rules::Rules;
use crate::protocol::inbound::{self, CleanEnds, UnixCaller};
use crate::state::record::Traffic;
use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;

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
    pub(crate) fn dormant(
        state: GateState,
        interceptor: Option<Interceptor>,
        peers_listener: Option<OwnedFd>,
    ) -> Self {
        let state = Arc::new(state);
        Self {
            sockets: GateSockets::new(state.clone(), interceptor, peers_listener),
            state,
            worker: None,
        }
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

    /// Carries each connection to `listener`, a socket on the host, to `port` inside. Dropping the result closes the
    /// listener, and resets its connections.
    pub fn listen(&mut self, listener: TcpListener, port: u16) -> Result<impl Send + use<>> {
        let gate = self.state.clone();
        let (hold, closed) = watch::channel(());
        self.spawn(|shutdown| {
            listener.set_nonblocking(true)?;
            let listener = tokio::net::TcpListener::from_std(listener)?;
            Ok(inbound::listen(gate, listener, port, closed, shutdown))
        })?;
        Ok(hold)
    }

    /// Joins `caller` to `port` inside. The gate's thread calls `done` once that port has answered, or has not.
    pub fn connect(
        &mut self,
        port: u16,
        caller: UnixStream,
        ends: impl CleanEnds,
        done: impl FnOnce(Result<()>) + Send + 'static,
    ) -> Result<()> {
        let gate = self.state.clone();
        self.spawn(|_| {
            caller.set_nonblocking(true)?;
            let caller = UnixCaller {
                socket: tokio::net::UnixStream::from_std(caller)?,
                ends: Box::new(ends),
            };
            Ok(async move { done(inbound::connect(gate, port, caller).await) })
        })
    }

    /// How long no inbound connection has been open. `None` if there has never been one.
    pub fn inbound_idle_for(&self) -> Option<Duration> {
        self.state.inbound.idle_for()
    }

    /// As [`Worker::spawn`], and first starts a dormant gate.
    fn spawn<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        make: impl FnOnce(ShutdownSignal) -> io::Result<F>,
    ) -> Result<()> {
        if self.worker.is_none() {
            self.start()?;
        }
        let worker = self.worker.as_ref().expect("the gate has been started");
        worker.spawn(make).map(drop).map_err(|source| {
            Error::from_source(code::GATE_FAILED, StartError(source), "raise `ulimit -n`")
        })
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
        self.state.config.check_rules(rules)?;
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

//! A session's supervisor: a process of its own, whose one thread waits on the driver, the commands' streams
//! and the clients. It runs the [state machine](crate::lifecycle), and writes the [record](crate::record).

mod command;
mod commands;
mod diagnostics;
mod finish;
mod network;
mod peer;
mod process;
mod requests;
mod start;

use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use pinfold_engine::{SessionSpec, Signer};
use pinfold_model::{Bill, OutboundRules, Result, Stream};
use pinfold_state::{FileLock, ReservedFile, State};

use self::commands::CommandTable;
pub(crate) use self::diagnostics::read_diagnostics;
use self::network::RuleChange;
use self::peer::{Peer, PeerHold};
pub(crate) use self::process::{START_TIMEOUT, start_supervisor};
pub use self::process::{SessionPlan, spawn_helper, supervise};
pub use self::start::{LaunchContext, LaunchedSandbox};
use crate::driver::{CommandNumber, Driver, OperationId};
use crate::lifecycle::Lifecycle;
use crate::listening::Listening;
use crate::poll::wait_for_readable;
use crate::protocol::Connection;
use crate::record::{SessionDescription, SessionFolder};

/// After this long with nothing to do, memory is given back.
const QUIET_AFTER: Duration = Duration::from_millis(500);

/// Fields are dropped in order, so a panic frees the sandbox before the lock says that it has ended.
struct Supervisor<D> {
    lifecycle: Lifecycle<D>,
    published_ports: Vec<Listening>,
    commands: CommandTable,
    state: State,
    signer: Signer,
    folder: SessionFolder,
    description: SessionDescription,
    spec: SessionSpec,
    bill: Option<Bill>,
    /// Its creator is to settle its bill, and it ends if that leaves.
    is_owner_bound: bool,
    /// Its creator left before it learnt that the session had started.
    is_unannounced: bool,
    has_slow_teardown: bool,
    is_recorded_as_paused: bool,
    /// The network rules that this run started with.
    first_rules: OutboundRules,
    /// A change to them that the driver has yet to finish.
    pending_rules: Option<(OperationId, RuleChange)>,
    outcome_file: ReservedFile,
    peers: Vec<Peer>,
    listener: UnixListener,
    /// Readable once the supervisor itself has been told to end.
    signals: UnixStream,
    lock: FileLock,
}

enum Source {
    Driver,
    Listener,
    Signals,
    Peer(usize),
    Output(CommandNumber, Stream),
}

impl<D: Driver> Supervisor<D> {
    /// `is_announced` says whether the creator could be told that the session has started.
    fn attach_creator(&mut self, creator: Connection, is_announced: bool) {
        if !is_announced {
            // A session whose id nobody has learnt would only be in the way.
            self.is_unannounced = true;
            self.lifecycle.stop(true);
        } else if self.is_owner_bound {
            self.peers.push(Peer::new(creator, PeerHold::Owner));
            self.lifecycle.set_in_use(true);
        }
    }

    /// Returns when the session has ended.
    fn serve(mut self) {
        let mut buffer = Vec::new();
        let mut is_quiet = false;
        loop {
            // A driver may have queued events while it carried out an order, and no descriptor shows those.
            let had_events = self.lifecycle.take_events();
            if self.lifecycle.is_stopped() {
                return self.finish();
            }
            let timeout = match (had_events, is_quiet) {
                (true, _) => Duration::ZERO,
                (false, true) => self.next_tick(),
                (false, false) => self.next_tick().min(QUIET_AFTER),
            };
            let ready = self.wait(timeout);
            is_quiet = ready.is_empty() && timeout >= QUIET_AFTER;
            buffer.resize(if is_quiet { 0 } else { 64 << 10 }, 0);
            for source in ready {
                self.attend_to(source, &mut buffer);
            }
            self.lifecycle.tick();
            self.answer_starts();
            self.settle_ended_commands();
            self.answer_peers();
            self.retire_commands();
            if is_quiet {
                buffer.shrink_to_fit();
                self.lifecycle.driver.release_idle_memory();
            }
        }
    }

    fn wait(&self, timeout: Duration) -> Vec<Source> {
        let driver_sources = self.lifecycle.driver.event_sources().into_iter();
        let mut sources: Vec<_> = driver_sources.map(|fd| (Source::Driver, fd)).collect();
        sources.push((Source::Listener, self.listener.as_fd()));
        sources.push((Source::Signals, self.signals.as_fd()));
        for (index, peer) in self.peers.iter().enumerate() {
            sources.push((Source::Peer(index), peer.as_fd()));
        }
        for (number, command) in &self.commands.live {
            // A killed command's exit can be queued behind its output, so by then no reader holds that back.
            if self.lifecycle.is_killing() || !self.commands.must_wait_for_starter(command) {
                let outputs = command.open_outputs();
                sources.extend(outputs.map(|(stream, fd)| (Source::Output(*number, stream), fd)));
            }
        }
        wait_for_readable(sources, timeout)
    }

    fn attend_to(&mut self, source: Source, buffer: &mut [u8]) {
        match source {
            Source::Driver => drop(self.lifecycle.take_events()),
            Source::Listener => self.accept(),
            Source::Signals => {
                let _ = rustix::io::read(&self.signals, &mut [0; 16]);
                tracing::info!("the supervisor got a signal");
                // A second signal skips the grace period.
                self.lifecycle.stop(self.lifecycle.is_ending());
            }
            Source::Peer(index) => self.peers[index].receive(),
            Source::Output(number, stream) => self.commands.pump(number, stream, buffer),
        }
    }

    fn accept(&mut self) {
        match self.listener.accept().and_then(|(socket, _)| Peer::accept(socket)) {
            Ok(peer) => self.peers.push(peer),
            Err(error) => {
                // It is out of descriptors, most likely. The listener stays readable, so this must not spin.
                tracing::warn!(%error, "cannot accept a client");
                thread::sleep(Duration::from_millis(10));
            }
        }
    }

    fn next_tick(&self) -> Duration {
        let peers = self.peers.iter().filter_map(Peer::next_tick);
        peers.chain(self.next_settlement()).fold(self.lifecycle.next_tick(), Duration::min)
    }

    fn is_abandoned(&self) -> bool {
        self.is_owner_bound && !self.peers.iter().any(Peer::is_present_owner)
    }

    /// Makes the record say whether the session is paused, if it does not yet.
    fn record_pause(&mut self) -> Result<()> {
        let is_paused = self.lifecycle.is_paused();
        if is_paused != self.is_recorded_as_paused {
            self.folder.set_paused(is_paused)?;
            self.is_recorded_as_paused = is_paused;
        }
        Ok(())
    }

    fn retire_commands(&mut self) {
        if self.lifecycle.is_frozen() {
            return;
        }
        let Self { commands, lifecycle, peers, .. } = self;
        commands.retire(|number| {
            let is_gone = !lifecycle.driver.has_processes(number);
            if is_gone {
                lifecycle.release(number);
            }
            is_gone
        });
        commands.enforce_bounds(|number| peers.iter().any(|peer| peer.reads(number)));
    }
}

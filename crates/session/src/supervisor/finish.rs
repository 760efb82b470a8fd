//! Signs and records the outcomes of a session's commands, and at last its own.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, SystemTime};

use pinfold_engine::{Capture, Execution, JobIdentity, Ledger};
use pinfold_model::{Limits, Status};

use super::command::{LiveCommand, UnsettledCommand};
use super::network::add_widening;
use super::{Supervisor, diagnostics};
use crate::driver::{CommandNumber, Driver};
use crate::lifecycle::{FinishedSandbox, millis_rounded_up};

/// How long an outcome waits for streams that a background process holds open.
const LINGER: Duration = Duration::from_millis(250);
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);

impl<D: Driver> Supervisor<D> {
    pub(super) fn settle_ended_commands(&mut self) {
        let mut due = Vec::new();
        for (number, command) in &mut self.commands.live {
            if !self.lifecycle.is_alive(*number) {
                command.input = None;
            }
        }
        for (number, command) in &self.commands.live {
            if self.time_to_settlement(*number, command) == Some(Duration::ZERO) {
                due.push(*number);
            }
        }
        for number in due {
            self.settle(number);
        }
    }

    /// How long until a command that has ended is to get its outcome.
    pub(super) fn next_settlement(&self) -> Option<Duration> {
        let live = self.commands.live.iter();
        live.filter_map(|(number, command)| self.time_to_settlement(*number, command)).min()
    }

    fn time_to_settlement(&self, number: CommandNumber, command: &LiveCommand) -> Option<Duration> {
        if command.unsettled.is_none() || self.lifecycle.is_frozen() {
            return None;
        }
        let ended_for = self.lifecycle.ended_for(number)?;
        Some(if command.is_closed() { Duration::ZERO } else { LINGER.saturating_sub(ended_for) })
    }

    fn settle(&mut self, number: CommandNumber) {
        let Some(command) = self.commands.live.get_mut(&number) else { return };
        command.drain();
        let Some(UnsettledCommand { exec, job_digest, captures }) = command.unsettled.take() else {
            return;
        };
        let session = &self.description.info;
        let id = format!("{}-{number}", session.id);
        let job = JobIdentity::unnamed(job_digest, session.profile);
        let outcome = match self.lifecycle.conclude(number) {
            Ok(mut execution) => {
                let max_duration_ms = exec.timeout_ms.unwrap_or(session.limits.max_duration_ms);
                execution.provenance.limits = Some(Limits { max_duration_ms, ..session.limits });
                execution.image_digest = self.description.image_digest;
                execution.command = exec.command;
                add_widening(&mut execution, &self.description);
                self.signer.settle(id, job, execution, captures.map(Capture::finish))
            }
            Err(error) => self.signer.refuse(id, job, &session.provider, error),
        };
        if let Some(error) = &outcome.error {
            tracing::info!(number, status = ?outcome.status, code = error.code, "a command failed");
        }
        command.set_outcome(outcome);
        command.save_outcome(&self.folder, number);
    }

    /// Frees everything. The session's outcome comes last, so that it shows that this was done.
    pub(super) fn finish(mut self) {
        diagnostics::set_serving(false);
        let heartbeat = self.has_slow_teardown.then(|| start_heartbeat(self.folder.run.path()));
        self.answer_starts();
        for number in self.commands.live.keys().copied().collect::<Vec<_>>() {
            self.settle(number);
        }
        self.answer_peers();
        // A kept session's files outlast any failure of a later run.
        let is_unwanted_kept = self.is_unannounced && self.spec.keep;
        let is_unwanted =
            (self.is_abandoned() || is_unwanted_kept) && self.description.run_id.is_none();

        let Self { lifecycle, mut commands, signer, description, folder, outcome_file, .. } = self;
        let sandbox = tracing::debug_span!("free_sandbox").in_scope(|| lifecycle.finish(None));
        drop(self.published_ports);
        self.peers.iter_mut().for_each(|peer| peer.forwards.clear());
        // Scratch has just given its room back to the disk.
        commands.save_outcomes();
        drop(commands);

        let mut execution = Execution {
            image_digest: description.image_digest,
            bill: self.bill,
            ..session_execution(sandbox)
        };
        add_widening(&mut execution, &description);
        let no_output = [(); 2].map(|()| Capture::new(io::sink(), 0).finish());
        let run_id = description.run_id().to_owned();
        let outcome = signer.settle(run_id, description.job_identity(), execution, no_output);
        let code = outcome.error.as_ref().map(|error| error.code.as_str());
        tracing::info!(status = ?outcome.status, code, "the session has ended");
        drop(heartbeat);
        let recorded = if is_unwanted {
            folder.run.remove()
        } else if self.spec.keep {
            outcome_file.publish_synced(&outcome).and_then(|()| folder.run.sync())
        } else {
            outcome_file.publish(&outcome)
        };
        if let Err(error) = recorded {
            tracing::error!(%error, "cannot record the session's end");
        }
        if self.bill.is_some() && !self.is_owner_bound {
            // Settling reads no setting. If it fails, the next recovery settles the entry from the record.
            let ledger = Ledger::new(&self.state, &Default::default());
            if let Err(error) = ledger.settle(&outcome, &signer) {
                tracing::error!(%error, "cannot settle the session's bill");
            }
        }
        // Clients take a closed socket to mean that the lock is free.
        drop(self.lock);
        drop((self.listener, self.peers));
    }
}

/// A session that was stopped in the usual way has completed, unless its driver found something wrong.
fn session_execution(sandbox: FinishedSandbox<impl Into<Execution>>) -> Execution {
    let mut execution: Execution = sandbox.report.into();
    execution.usage.duration_ms = Some(millis_rounded_up(sandbox.duration));
    if sandbox.status == Status::Completed && execution.error.is_some() {
        return Execution { status: Status::Failed, ..execution };
    }
    Execution { status: sandbox.status, error: sandbox.error, ..execution }
}

/// Touches the session's folder until the result is dropped. That tells every client that the silent
/// supervisor is not hung.
fn start_heartbeat(folder: &Path) -> mpsc::Sender<()> {
    let (stop, stopped) = mpsc::channel();
    let started = File::open(folder).and_then(|folder| {
        thread::Builder::new().spawn(move || {
            while stopped.recv_timeout(HEARTBEAT_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let _ = folder.set_modified(SystemTime::now());
            }
        })
    });
    if let Err(error) = started {
        tracing::warn!(%error, "cannot start the heartbeat");
    }
    stop
}

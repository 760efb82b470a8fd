//! Starts a command, and answers its client once it is known whether its program could be executed.
//!
//! The session's other processes can put that moment off, so the supervisor never waits for it. Meanwhile
//! the command counts as running: its timeout holds, and it can be cancelled.

use std::time::{Duration, Instant};

use pinfold_engine::now_unix;
use pinfold_model::{CommandInfo, Exec, Result, Status};
use pinfold_sandbox::{Ending, ExecReport, NotStarted};
use serde_json::json;

use super::command::{Command, Run};
use super::record::Begun;
use super::supervisor::Supervisor;
use super::tree::ProcessTree;
use crate::command::Invocation;
use crate::ending::not_started;
use crate::prepare::check_runtime;
use crate::streams;

/// After this long the client is told that its command runs, and any failure goes into the outcome.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The exit code of a process that could not be prepared, as for a program that cannot be executed.
const NOT_PREPARED: i32 = 126;

/// A command whose process has yet to execute its program.
pub(super) struct Starting {
    pub(super) report: ExecReport,
    invocation: Invocation,
}

/// A command that a client has asked for, and has not been told about yet.
pub(super) struct Unanswered {
    pub(super) number: u32,
    info: CommandInfo,
    since: Instant,
}

impl Unanswered {
    pub(super) fn time_left(&self) -> Duration {
        ANSWER_TIMEOUT.saturating_sub(self.since.elapsed())
    }
}

impl Supervisor {
    pub(super) fn start_command(&mut self, exec: &Exec, now: Duration) -> Result<Unanswered> {
        let (job, terminal) = (exec.within(&self.spec.job), exec.terminal.is_some());
        job.admit_session()?;
        check_runtime(self.runtime, terminal, false)?;
        let invocation = self.environment.invocation(&job, terminal)?;
        let (number, log) = self.commands.next()?;
        let tree = ProcessTree::new(
            number,
            self.subgroups.as_ref().map(|limits| (&self.site.cgroup, limits)),
        )?;
        let info = CommandInfo {
            id: number.to_string(),
            command: exec.command.clone(),
            terminal,
            started_unix: now_unix(),
            status: None,
            exit_code: None,
            pid: None,
        };
        let begun = Begun { info, job_digest: job.digest() };
        let run = Run::new(exec.clone(), begun.job_digest, self.denials(), now);

        // Nothing runs that is not on record.
        let started = self.folder.append(number, &[json!(begun)]).and_then(|entry_bytes| {
            let spawned = streams::spawn(
                &mut self.sandbox,
                &invocation.command(),
                exec.terminal,
                tree.entry(),
            )?;
            Ok((entry_bytes, spawned))
        });
        let (entry_bytes, (streams, report)) =
            started.inspect_err(|_| self.folder.remove_command(number))?;
        let mut command = Command::new(run, tree, log, streams);
        (command.entry_bytes, command.starting) =
            (entry_bytes, Some(Starting { report, invocation }));
        command.input.take_if(|_| !exec.stdin && !terminal);
        let info = CommandInfo { pid: command.pid, ..begun.info };
        self.commands.live.insert(number, command);
        Ok(Unanswered { number, info, since: Instant::now() })
    }

    /// Reads the reports that have come, and answers the clients that have waited long enough.
    pub(super) fn advance_starts(&mut self) {
        let reports = self.commands.live.iter_mut().filter_map(|(number, command)| {
            let report = command.starting.as_ref()?.report.wait(Duration::ZERO)?;
            Some((*number, report, command.starting.take()?.invocation))
        });
        for (number, report, invocation) in reports.collect::<Vec<_>>() {
            self.conclude_start(number, report, &invocation);
        }
        for peer in &mut self.peers {
            if let Some(late) = peer.unanswered.take_if(|start| start.time_left().is_zero()) {
                peer.confirm_start(late.number, Ok(late.info));
            }
        }
    }

    fn conclude_start(
        &mut self,
        number: u32,
        report: Result<(), NotStarted>,
        invocation: &Invocation,
    ) {
        let client = self.peers.iter_mut().find_map(|peer| {
            Some((peer.unanswered.take_if(|start| start.number == number)?.info, peer))
        });
        match (report.map_err(|reason| not_started(reason, invocation)), client) {
            (Ok(()), None) => {}
            (Ok(()), Some((info, peer))) => peer.confirm_start(number, Ok(info)),
            (Err(Err(refusal)), Some((_, peer))) => {
                self.commands.live.remove(&number);
                self.folder.remove_command(number);
                peer.confirm_start(number, Err(refusal));
            }
            (Err(failure), client) => {
                let (exit_code, error) = failure.unwrap_or_else(|error| (NOT_PREPARED, error));
                if let Some(command) = self.commands.live.get_mut(&number) {
                    command.exited(Ending::Exited(exit_code));
                    command.run.iter_mut().for_each(|run| {
                        run.verdict.get_or_insert((Status::Failed, Some(error.clone())));
                    });
                }
                if let Some((info, peer)) = client {
                    peer.confirm_start(number, Ok(CommandInfo { pid: None, ..info }));
                }
            }
        }
    }
}

//! What a command and its sandbox used and how they ended, and the sandbox's teardown.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use pinfold_engine::Execution;
use pinfold_model::{Denied, Error, Limits, NetworkReport, Result, Status, Usage, code};
use pinfold_sandbox::{EndedSandbox, ProcessExit, RefusedCalls, Runtime};
use pinfold_session::{CommandNumber, exit_report, millis_rounded_up};

use super::failures::{KILLED, lost_sandbox_error, lost_scratch_error, out_of_memory_error};
use super::{Allocation, LocalDriver, Workload};

pub(crate) struct SandboxReport {
    pub(crate) execution: Execution,
    /// A job that failed had sent something where it has no route.
    pub(crate) tried_network: bool,
    /// For a job whose plan lends its scratch.
    pub(crate) scratch: Option<LeftScratch>,
}

/// The scratch of a job that has ended. It keeps its share of the machine until this is dropped.
pub(crate) struct LeftScratch {
    sandbox: EndedSandbox,
    allocation: Allocation,
    limits: Limits,
}

impl LeftScratch {
    /// The top folder, unless what is there cannot be relied on. Processes in the background may have gone on after the
    /// command's report, and the host can lose data at any time.
    pub(crate) fn top(&self) -> Result<BorrowedFd<'_>> {
        let Self { sandbox, allocation: Allocation { cgroup, .. }, limits } = self;
        if cgroup.oom_kills() > Some(0) {
            return Err(out_of_memory_error(limits, cgroup));
        }
        if let Some(error) = sandbox.scratch_limit_error() {
            return Err(error);
        }
        if sandbox.lost_scratch_data() {
            return Err(lost_scratch_error());
        }
        sandbox.scratch().ok_or_else(lost_sandbox_error)
    }
}

impl From<SandboxReport> for Execution {
    fn from(report: SandboxReport) -> Self {
        report.execution
    }
}

impl LocalDriver {
    pub(super) fn report_command(&mut self, number: CommandNumber) -> Result<Execution> {
        let command = self.commands.get(&number).ok_or_else(lost_sandbox_error)?;
        let ending = command.ending.unwrap_or(KILLED);
        let counters = command.tree.usage();
        // Exit codes prove nothing: only the kernel's counter shows an OOM kill.
        // guard: oom-comes-from-the-counter
        let was_oom_killed = match self.workload {
            Workload::Job { .. } => self.cgroup().oom_kills() > Some(0),
            Workload::Session { .. } => counters.oom_kills > Some(0),
        };
        // A session is measured when it ends, since a walk of its files would slow every command.
        if self.is_job() {
            // guard: watched-scratch-is-measured-at-the-end
            self.sandbox.measure_scratch();
        }
        let failure = match &command.exec_failure {
            Some(error) => Some(error.clone()),
            None if was_oom_killed => Some(out_of_memory_error(&self.limits, self.cgroup())),
            None => self.scratch_failure().or_else(|| self.sandbox.file_size_error(ending)),
        };
        // A program may well get by without a call, so one that succeeds is told nothing.
        let has_failed = ending != ProcessExit::Exited(0);
        let failure =
            failure.or_else(|| refused_calls_error(command.refused_calls).filter(|_| has_failed));
        let mut execution = match ending {
            ProcessExit::Exited(exit_code) => exit_report(exit_code, failure),
            ProcessExit::Signalled(signal) => {
                Execution { signal: Some(signal), ..exit_report(128 + signal, failure) }
            }
        };

        if let Workload::Job { invocation, cpu_before, tried_network } = &mut self.workload {
            let cpu = self.allocation.cgroup.cpu_time().zip(*cpu_before);
            execution.usage.cpu_ms =
                cpu.map(|(now, before)| millis_rounded_up(now.saturating_sub(before)));
            execution.command = std::mem::take(&mut invocation.arguments);
            *tried_network = has_failed && self.sandbox.tried_network();
            return Ok(execution);
        }
        let denied = denials_since(self.denials(), &command.earlier_denials);
        Ok(Execution {
            usage: Usage {
                cpu_ms: counters.cpu_micros.map(|micros| micros.div_ceil(1000)),
                peak_memory_bytes: counters.peak_memory_bytes,
                // The gate cannot tell one command's traffic from another's.
                egress_bytes: (self.gate.egress_bytes() == 0).then_some(0),
                ..Usage::default()
            },
            network: NetworkReport { denied, ..NetworkReport::default() },
            provenance: self.provenance.clone(),
            cgroup_snapshot: counters.snapshot(),
            ..execution
        })
    }

    /// Why what the sandbox wrote to scratch cannot be relied on.
    pub(super) fn scratch_failure(&self) -> Option<Error> {
        // guard: lost-scratch-data-fails-the-job
        let has_lost_data = self.sandbox.lost_scratch_data();
        self.sandbox.scratch_limit_error().or_else(|| has_lost_data.then(lost_scratch_error))
    }

    /// The OOM kills that no command's cgroup counted. On cgroup v2 the sandbox's counter includes theirs.
    pub(super) fn oom_kills_outside_commands(&self) -> u64 {
        let included = if self.cgroup().is_unified() { self.oom_kills_in_commands() } else { 0 };
        self.cgroup().oom_kills().unwrap_or(0).saturating_sub(included)
    }

    fn oom_kills_in_commands(&self) -> u64 {
        let live = self.commands.values().map(|command| command.tree.oom_kills());
        live.sum::<u64>() + self.released_oom_kills
    }

    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) fn tear_down(self, status: Status) -> SandboxReport {
        // A job's report has covered its scratch, and its commands have no cgroups of their own.
        let is_session = !self.is_job();
        if is_session {
            self.sandbox.measure_scratch();
        }
        // A kept disk is written out first, so that a failure to do so reaches the outcome.
        let error = match is_session {
            true => self.sandbox.sync_scratch().err().or_else(|| self.scratch_failure()),
            false => None,
        };
        let session_oom_kills =
            is_session.then(|| self.oom_kills_outside_commands() + self.oom_kills_in_commands());
        // This is how long the last data may take to leave through the gate.
        let drain_timeout = Duration::from_secs(match status {
            _ if is_session => 2,
            Status::Completed | Status::Failed => 15,
            _ => 1,
        });

        let Self { sandbox, commands, mut volumes, gate, allocation, image_lease, .. } = self;
        let leaves_scratch = !is_session && sandbox.scratch().is_some();
        let ended = volumes.end(sandbox, &allocation.cgroup);
        // gVisor's processes are not all our descendants, so the kernel's totals would miss some.
        let totals = ended.usage().filter(|_| self.runtime != Runtime::Runsc);
        let ended = leaves_scratch.then_some(ended);
        let traffic = gate.close(drain_timeout);
        let mut counters = allocation.cgroup.usage();
        if counters.oom_kills.is_some() && is_session {
            counters.oom_kills = session_oom_kills;
        }
        drop(commands);
        // If no scratch is left, the allocation goes here.
        let scratch =
            ended.map(move |sandbox| LeftScratch { sandbox, allocation, limits: self.limits });
        drop(image_lease);

        let cpu =
            counters.cpu_micros.map(Duration::from_micros).or(totals.map(|totals| totals.cpu));
        let execution = Execution {
            error,
            usage: Usage {
                duration_ms: None,
                cpu_ms: cpu.map(millis_rounded_up),
                peak_memory_bytes: counters.peak_memory_bytes,
                // Writes to scratch in memory are not counted.
                disk_written_bytes: totals
                    .filter(|_| self.is_scratch_on_disk)
                    .map(|totals| totals.disk_written_bytes),
                egress_bytes: Some(traffic.egress_bytes),
            },
            network: traffic.report,
            volumes: volumes.finish(),
            provenance: self.provenance,
            cgroup_snapshot: counters.snapshot(),
            ..Execution::default()
        };
        let tried_network = matches!(self.workload, Workload::Job { tried_network: true, .. });
        SandboxReport { execution, tried_network, scratch }
    }
}

fn refused_calls_error(calls: RefusedCalls) -> Option<Error> {
    let names = calls.names();
    (!names.is_empty()).then(|| {
        let message =
            format!("the command failed after the strict profile refused {}", names.join(" and "));
        let hint = "use --profile dev, which allows debuggers, sanitizers and chroot";
        Error::new(code::SYSCALL_REFUSED, message, hint)
    })
}

/// What `now` counts beyond `earlier`.
fn denials_since(mut now: Vec<Denied>, earlier: &[Denied]) -> Vec<Denied> {
    for denied in &mut now {
        let is_same = |old: &&Denied| Denied { count: denied.count, ..(*old).clone() } == *denied;
        denied.count -= earlier.iter().find(is_same).map_or(0, |old| old.count);
    }
    now.retain(|denied| denied.count > 0);
    now
}

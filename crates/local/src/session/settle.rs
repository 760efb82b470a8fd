//! Signs and records the outcomes of a session's commands, and at last its own.

use std::io;
use std::time::Duration;

use pinfold_engine::{Capture, Execution};
use pinfold_model::{Denied, Limits, NetworkReport, Provenance, Status, Usage};
use pinfold_sandbox::{CgroupUsage, Ending, Runtime};

use super::stop::Heartbeat;
use super::supervisor::Supervisor;
use crate::ending::{KILLED, lost_scratch_error, millis, out_of_memory_error, shell_status};

/// How long the session's last data may take to leave through the gate.
const LAST_DATA: Duration = Duration::from_secs(2);

impl Supervisor {
    /// All so far.
    pub(super) fn denials(&self) -> Vec<Denied> {
        self.gate.as_ref().map(|gate| gate.traffic().report.denied).unwrap_or_default()
    }

    /// Those that no command's cgroup counted. On v2 the session's counter includes theirs.
    pub(super) fn oom_kills_outside_commands(&self) -> u64 {
        let included = if self.site.cgroup.is_unified() { self.oom_kills_in_commands() } else { 0 };
        self.site.cgroup.oom_kills().unwrap_or(0).saturating_sub(included)
    }

    fn oom_kills_in_commands(&self) -> u64 {
        let live = self.commands.live.values().map(|command| command.tree.oom_kills());
        live.sum::<u64>() + self.commands.retired_oom_kills
    }

    pub(super) fn settle(&mut self, number: u32) {
        let (denials, record) = (self.denials(), &self.record);
        let Some(command) = self.commands.live.get_mut(&number) else { return };
        command.drain();
        let Some(mut run) = command.run.take() else { return };
        let (ending, duration) = run
            .exit
            .map_or((KILLED, run.started.elapsed()), |(ending, time)| (ending, time - run.started));
        let (counters, limits) = (command.tree.usage(), record.info.limits);
        // Exit codes prove nothing: only the kernel's counter and our own timers decide.
        let (status, error) = run.verdict.take().unwrap_or_else(|| match ending {
            _ if counters.oom_kills > Some(0) => {
                (Status::FailedOom, Some(out_of_memory_error(&limits, &self.site.cgroup)))
            }
            _ if self.sandbox.lost_scratch_data() => (Status::Failed, Some(lost_scratch_error())),
            Ending::Exited(0) => (Status::Completed, None),
            _ => (Status::Failed, None),
        });
        let (exit_code, signal) = shell_status(ending);
        let limits = Limits {
            max_duration_ms: run.exec.timeout_ms.unwrap_or(limits.max_duration_ms),
            ..limits
        };
        let ran = Execution {
            command: std::mem::take(&mut run.exec.command),
            status,
            exit_code: Some(exit_code),
            signal,
            error,
            usage: Usage {
                // The gate cannot tell one command's traffic from another's.
                egress_bytes: self.gate.is_none().then_some(0),
                ..usage(duration, &counters)
            },
            network: NetworkReport {
                denied: since(denials, &run.denials),
                ..NetworkReport::default()
            },
            volumes: Vec::new(),
            provenance: Provenance { limits: Some(limits), ..record.provenance.clone() },
            image_digest: record.image_digest,
            cgroup_snapshot: counters.snapshot(),
            ..Execution::default()
        };
        let id = format!("{}-{number}", record.info.id);
        let outcome = self.signer.settle(id, run.job_digest, ran, run.into_output());
        (command.end, command.unsaved) = (Some(command.log.head()), Some(Box::new(outcome)));
        command.save_outcome(&self.folder, number);
        self.last_active = std::time::Instant::now();
    }

    /// Kills what is left and frees everything. The outcome comes last, so it vouches for that.
    pub(super) fn finish(mut self) {
        let duration = self.clock.age();
        let heartbeat =
            (!self.spec.job.volume_attachments.is_empty()).then(|| Heartbeat::start(&self.folder));
        self.kill_commands();
        self.advance_starts();
        for number in self.commands.live.keys().copied().collect::<Vec<_>>() {
            self.settle(number);
        }
        self.answer_peers();
        let is_abandoned = self.is_abandoned();
        let oom_kills = self.oom_kills_outside_commands() + self.oom_kills_in_commands();

        let Self {
            sandbox,
            mut commands,
            mut volumes,
            gate,
            site,
            image,
            signer,
            record,
            folder,
            outcome_file,
            closing,
            ..
        } = self;
        let lost_data = sandbox.lost_scratch_data();
        let totals = volumes.end(sandbox, &site.cgroup).filter(|_| self.runtime != Runtime::Runsc);
        let traffic = gate.map(|gate| gate.close(LAST_DATA)).unwrap_or_default();
        let counters = site.cgroup.usage();
        let counters =
            CgroupUsage { oom_kills: counters.oom_kills.and(Some(oom_kills)), ..counters };
        // Scratch has just given its room back to the disk.
        commands.save_outcomes();
        drop((commands, site, image));

        let (status, error) = match closing.map(|closing| (closing.status, closing.error)) {
            Some((Status::Completed, _)) | None if lost_data => {
                (Status::Failed, Some(lost_scratch_error()))
            }
            ending => ending.unwrap_or((Status::Completed, None)),
        };
        let measured = usage(duration, &counters);
        let ran = Execution {
            command: Vec::new(),
            status,
            exit_code: None,
            signal: None,
            error,
            usage: Usage {
                cpu_ms: measured.cpu_ms.or(totals.map(|totals| millis(totals.cpu))),
                disk_written_bytes: totals
                    .filter(|_| self.scratch_on_disk)
                    .map(|totals| totals.disk_written_bytes),
                egress_bytes: Some(traffic.egress_bytes),
                ..measured
            },
            network: traffic.report,
            volumes: volumes.finish(),
            provenance: record.provenance,
            image_digest: record.image_digest,
            cgroup_snapshot: counters.snapshot(),
            bill: self.bill,
            ..Execution::default()
        };
        let silence = [(); 2].map(|()| Capture::new(io::sink(), 0).finish());
        let outcome = signer.settle(record.info.id, record.job_digest, ran, silence);
        drop(heartbeat);
        let _ = if is_abandoned { folder.remove() } else { outcome_file.publish(&outcome) };
        // If this fails, the next recovery settles it from the record.
        if self.bill.is_some() && !self.tethered {
            let _ = self.ledger.settle(&outcome, &signer);
        }
        // Clients take a closed socket to mean that the lock is free.
        drop((self.lock, self.listener, self.peers));
    }

    /// Waits a little for them to die, so that their outcomes have all of their output and usage.
    fn kill_commands(&mut self) {
        self.volumes.hurry();
        if self.commands.any_process() {
            self.site.cgroup.lift_cpu_limit();
            self.commands
                .live
                .values()
                .filter_map(|command| command.tree.cgroup())
                .for_each(|cgroup| cgroup.lift_cpu_limit());
            self.sandbox.signal_all(rustix::process::Signal::KILL.as_raw());
        }
        while self.commands.any_process() && self.sandbox.has_event_within(Duration::from_secs(2)) {
            match self.sandbox.next_event().0 {
                pinfold_sandbox::Event::Ended(pid, ending) => self.commands.exited(pid, ending),
                pinfold_sandbox::Event::Lost => break,
                _ => {}
            }
        }
    }
}

fn usage(duration: Duration, counters: &CgroupUsage) -> Usage {
    Usage {
        duration_ms: Some(millis(duration)),
        cpu_ms: counters.cpu_micros.map(|micros| micros.div_ceil(1000)),
        peak_memory_bytes: counters.peak_memory_bytes,
        ..Usage::default()
    }
}

/// What `now` counts beyond `before`.
fn since(mut now: Vec<Denied>, before: &[Denied]) -> Vec<Denied> {
    now.retain_mut(|denied| {
        let same =
            |earlier: &&Denied| Denied { count: denied.count, ..(*earlier).clone() } == *denied;
        denied.count -= before.iter().find(same).map_or(0, |earlier| earlier.count);
        denied.count > 0
    });
    now
}

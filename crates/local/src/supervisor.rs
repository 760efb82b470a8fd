//! Runs a job's one command in its sandbox, and says how it ended.

use std::fs::File;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_egress::OpenGate;
use pinfold_engine::Attachment;
use pinfold_model::{Error, Limits, Result, Status};
use pinfold_sandbox::{Cgroup, Ending, Sandbox, Totals, Tree};

use crate::attached::Attached;
use crate::command::Invocation;
use crate::ending::{
    GRACE, lost_sandbox_error, lost_scratch_error, not_started, out_of_memory_error,
    timed_out_error,
};
use crate::meter::Meter;
use crate::streams;
use crate::watch::{Interruption, Watch, Watched, doorbell};

/// How long a command's first output may be kept waiting.
const BRIEF: Duration = Duration::from_millis(3);

/// A program that takes longer to be executed, as from a slow volume, is watched like one that runs.
const EXEC_WAIT: Duration = Duration::from_millis(100);

pub(crate) struct Ended {
    pub(crate) status: Status,
    pub(crate) ending: Ending,
    pub(crate) error: Option<Error>,
    pub(crate) duration: Duration,
    /// By the cgroup, without the set-up and teardown that `duration` leaves out too.
    pub(crate) cpu: Option<Duration>,
    pub(crate) totals: Option<Totals>,
    /// Looked into only if the command failed.
    pub(crate) tried_network: bool,
}

pub(crate) fn run(
    mut sandbox: Sandbox,
    cgroup: &Cgroup,
    gate: Option<&OpenGate>,
    volumes: &mut Attached,
    invocation: &Invocation,
    (limits, meter): (&Limits, Option<Meter>),
    attachment: Attachment,
) -> Result<Ended> {
    let Attachment { stdin, stdout, stderr, terminal, control, .. } = attachment;
    let bell = doorbell(&control)?;
    let (cpu_before, limit) = (cgroup.cpu_time(), Duration::from_millis(limits.max_duration_ms));
    let cpu_used = || Some(cgroup.cpu_time()?.saturating_sub(cpu_before?));
    let start = Instant::now();
    sandbox.start_clock(limit, GRACE);
    let (streams, exec) =
        streams::spawn(&mut sandbox, &invocation.command(), terminal, Tree::default())?;
    let executed = exec.wait(EXEC_WAIT);
    let stdin = stdin.filter(|_| !matches!(executed, Some(Err(_))));
    let (from_stdout, from_stderr, terminal) = streams.feed(stdin);

    // Output has threads of its own, so that a slow reader cannot hold up the timer. A command that
    // ends at once needs none: all that it wrote is waiting in the pipes.
    let mut outputs = vec![(Some(from_stdout), stdout), (from_stderr, stderr)];
    let pump = |(from, to): (Option<File>, _)| from.and_then(|from| streams::pump(from, to));
    let (watched, cpu, lost_data, tried_network, totals) = thread::scope(|scope| {
        let mut watch = Watch {
            sandbox: &mut sandbox,
            cgroup,
            gate,
            control: &control,
            bell: &bell,
            terminal,
            meter: meter.map(|meter| meter.after(cpu_before)),
        };
        // Under a short limit the first news may be that time is up, while the job still writes.
        if limit < GRACE || !watch.sandbox.has_event_within(BRIEF) {
            outputs.drain(..).for_each(|output| drop(scope.spawn(move || pump(output))));
        }
        let (watched, cpu) = (watch.until_end(start, limit), cpu_used());
        let tried_network = watched.ending != Ending::Exited(0) && sandbox.tried_network();
        (watched, cpu, sandbox.lost_scratch_data(), tried_network, volumes.end(sandbox, cgroup))
    });
    for output in outputs {
        pump(output);
    }
    let Watched { ending, interruption, duration } = watched;

    if let Some(Err(reason)) = executed.or_else(|| exec.wait(Duration::ZERO)) {
        let (exit_code, error) = not_started(reason, invocation)?;
        let (status, ending, error) = (Status::Failed, Ending::Exited(exit_code), Some(error));
        return Ok(Ended { status, ending, error, duration, cpu, totals, tried_network });
    }

    // Exit codes prove nothing: only the kernel's counter and our own timer decide.
    let out_of_memory = cgroup.oom_kills().is_some_and(|kills| kills > 0);
    let (status, error) = match interruption {
        Some(Interruption::TimedOut) => {
            (Status::TimedOut, Some(timed_out_error("job", limits.max_duration_ms)))
        }
        Some(Interruption::Spent(spent)) => {
            meter.map_or((Status::Cancelled, None), |meter| meter.verdict(spent))
        }
        Some(Interruption::Cancelled) => (Status::Cancelled, None),
        _ if out_of_memory => (Status::FailedOom, Some(out_of_memory_error(limits, cgroup))),
        _ if lost_data => (Status::Failed, Some(lost_scratch_error())),
        Some(Interruption::Lost | Interruption::OutOfMemory) => {
            (Status::Failed, Some(lost_sandbox_error()))
        }
        None if ending == Ending::Exited(0) => (Status::Completed, None),
        None => (Status::Failed, None),
    };
    Ok(Ended { status, ending, error, duration, cpu, totals, tried_network })
}

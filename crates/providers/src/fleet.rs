//! The fleet that this state folder has joined.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pinfold_engine::{Capture, Captured, Execution, KEPT_OUTPUT_BYTES, Request};
use pinfold_fleet::dispatcher::{Action, Task, TaskSpec, VolumeTerms};
use pinfold_fleet::{
    Dispatcher, Ended, Member, Membership, Parcel, Piece, Returned, SealKey, Submission,
};
use pinfold_model::units::MIB;
use pinfold_model::{
    Capabilities, DataFormat, Error, FleetRunner, Limits, Outcome, Result, Status, Stream, code,
};

use crate::backend::{Backend, Offer, PINFOLD_START_MS, Process, Sandbox, Sink, Source, gather};
use crate::drive::KILL;
use crate::link::{Link, in_doubt};
use crate::lock;
use crate::plan::Plan;
use crate::terms::Terms;
use crate::vouch::{self, Witness};

/// It is held whole, in case the job has to start again.
const MAX_INPUT_BYTES: u64 = 8 * MIB;
/// For a pull, a wait for room, and finding that a runner has died.
const SLACK_MS: u64 = 420_000;
const RESTART: &str = "pinfold: warning: the runner was lost, so the job starts again on another\n";

pub(crate) struct Fleet {
    link: Link,
    /// A server keeps one for all its jobs.
    member: Mutex<Option<Arc<Member>>>,
}

struct Followed {
    link: Link,
    submission: Arc<Submission>,
}

impl Fleet {
    pub(crate) fn new(link: &Link) -> Self {
        Self { link: link.clone(), member: Mutex::default() }
    }

    fn member(&self) -> Result<Arc<Member>> {
        let (membership, mut kept) = (Membership::load(&self.link.state)?, lock(&self.member));
        let live = kept
            .take()
            .filter(|own| own.membership == membership && own.check_heard(Duration::ZERO).is_ok());
        Ok(kept.insert(live.map_or_else(|| Member::open(&self.link.state), Ok)?).clone())
    }
}

impl Backend for Fleet {
    fn link(&self) -> &Link {
        &self.link
    }

    fn offer(&self) -> Offer {
        let capabilities =
            Capabilities { git_clone: true, streaming: true, ..Capabilities::default() };
        Offer {
            capabilities,
            unseen_start_ms: Some(PINFOLD_START_MS),
            takes_steps: true,
            is_fleet: true,
            ..Offer::new("A fleet", 100)
        }
    }

    /// Each runner refuses for itself what it cannot enforce.
    fn weigh(&self, request: &Request, _: &mut Terms) -> Result<()> {
        if TaskSpec::digest_of(&request.job.image).is_none() {
            let hint = "give --image NAME@sha256:…; `pinfold image pull NAME` prints the digest";
            return Err(Error::new(
                code::UNSUPPORTED,
                "a fleet's task needs an image with a digest",
                hint,
            ));
        }
        let schema = request.job.result_schema.unwrap_or_default();
        schema.check().and(
            TaskSpec::obstacle(request.job).map_or(Ok(()), |what| Err(self.link.unsupported(what))),
        )
    }

    fn probe(&self, _: &mut Terms) -> Result<()> {
        self.member().map(drop)
    }

    fn images(&self) -> Result<Vec<String>> {
        Ok(self
            .member()?
            .read(|state| state.charter.registry.images())
            .iter()
            .map(|own| own.reference())
            .collect())
    }

    fn runners(&self) -> Result<Vec<FleetRunner>> {
        match Membership::exists(&self.link.state) {
            true => Ok(self.member()?.read(Dispatcher::runners)),
            false => Ok(Vec::new()),
        }
    }

    fn submit(&self, plan: &Plan, input: Source) -> Result<(Sandbox, Arc<dyn Process>)> {
        plan.vet(&[], &Default::default())?;
        let (request, member, key) = (plan.request, self.member()?, SealKey::fresh());
        let parcel = Parcel::new(request, gather(&self.link, input, MAX_INPUT_BYTES)?.as_deref());
        let spec = member.read(|state| describe(request, &key, state))?;
        plan.note(request.id)?;
        let submission = Submission::start(&member, spec, key, &parcel)?;
        Ok((
            plan.sandbox(request.id, None),
            Arc::new(Followed { link: self.link.clone(), submission }),
        ))
    }

    /// Without its submitter a task can get no new runner, so only those that it has need telling.
    fn delete(&self, task: &str) -> Result<Option<Outcome>> {
        let member = self.member()?;
        match member.read(|state| state.tasks.get(task).is_some_and(|own| own.settles_at.is_none()))
        {
            true => {
                member.transact(Action::Cancel { task: task.to_owned(), kill: true }).map(|()| None)
            }
            false => Ok(None),
        }
    }
}

/// The class is the fleet's own, within the caller's policy.
fn describe(request: &Request, key: &SealKey, state: &Dispatcher) -> Result<TaskSpec> {
    let (job, own) = (request.job, &request.job.resources);
    let terms = |volume: &pinfold_engine::GrantedVolume| VolumeTerms {
        volume_name: volume.attachment.volume_name.clone(),
        volume_id: volume.capability.terms.volume_id.clone(),
        access_mode: volume.attachment.access_mode,
        path_prefix: volume.attachment.path_prefix.clone(),
        max_bytes: volume.attachment.max_bytes,
    };
    let class = serde_json::json!(job.resource_class.unwrap_or_default());
    let mut spec = TaskSpec {
        id: request.id.to_owned(),
        image: TaskSpec::digest_of(&job.image)
            .ok_or_else(|| Error::new(code::INTERNAL, "no digest", "report this"))?,
        resource_class: class.as_str().map(String::from),
        cpu_millicores: own.cpu_millicores,
        memory_mib: own.memory_mib,
        scratch_disk_mib: own.scratch_disk_mib,
        max_duration_ms: own.max_duration_ms,
        gpu: job.gpu_request().cloned(),
        platform: job.platform.clone(),
        volume_attachments: request.volumes.iter().map(terms).collect(),
        num_runners: job.num_runners.unwrap_or(1),
        timeout_blocks: 0,
        result_schema: job.result_schema.unwrap_or_default(),
        tee_required: job.tee_required,
        seal_key: key.public(),
    };
    let size = spec.size(&state.charter)?;
    let limits = request.fit(Limits {
        cpu_millicores: size.cpu_millicores,
        memory_mib: size.memory_mib,
        scratch_disk_mib: size.scratch_disk_mib,
        max_duration_ms: size.max_duration_ms,
        gpus: size.gpus,
        ..request.limits
    })?;
    spec.cpu_millicores = Some(limits.cpu_millicores);
    spec.memory_mib = Some(limits.memory_mib);
    spec.scratch_disk_mib = Some(limits.scratch_disk_mib);
    spec.max_duration_ms = Some(limits.max_duration_ms);
    spec.timeout_blocks = job
        .timeout_blocks
        .unwrap_or(state.charter.params.blocks_in(2 * limits.max_duration_ms + SLACK_MS));
    Ok(spec)
}

impl Process for Followed {
    fn follow(&self, sink: Sink) -> Result<Execution> {
        let fresh = || [(); 2].map(|()| Capture::new(io::sink(), KEPT_OUTPUT_BYTES));
        let mut kept = fresh();
        // A second run's stdout carries on from where the first one's stopped. If the two began
        // differently, the engine sees that from the digests, and tells the caller.
        let (mut passed_on, mut to_skip) = (0, 0);
        let ended = self.submission.follow(&mut |piece| match piece {
            Piece::Output(stream, bytes) => {
                let _ = kept[stream as usize].write_all(bytes);
                let mut unseen = bytes;
                if stream == Stream::Stdout {
                    unseen = &bytes[to_skip.min(bytes.len())..];
                    to_skip = to_skip.saturating_sub(bytes.len());
                    passed_on += unseen.len();
                }
                sink(stream, unseen);
            }
            Piece::Restart => {
                (kept, to_skip) = (fresh(), passed_on);
                sink(Stream::Stderr, RESTART.as_bytes());
            }
        });
        let Ended { task, returned, may_have_run } = ended.map_err(in_doubt)?;
        let ending = task.ending.as_ref().map(|own| self.link.relay(&own.error));
        let Some(returned) = returned else {
            let error = ending.unwrap_or_else(|| self.link.lost("the task has no result"));
            let has_failed = task
                .report()
                .attempts
                .iter()
                .flat_map(|own| &own.error)
                .any(|own| own.code == code::DELEGATION_FAILED);
            return Err(if may_have_run || has_failed { in_doubt(error) } else { error });
        };
        let output = kept.map(Capture::finish);
        let mut ran = self.accept(&task, &returned, &output[0])?;
        let fault =
            ending.or_else(|| disagreement(&task)).or_else(|| misfit(&task, &ran, &output[0]));
        match fault {
            Some(error) if error.code == code::TIMED_OUT && ran.status == Status::Cancelled => {
                (ran.status, ran.error) = (Status::TimedOut, Some(error));
            }
            Some(error)
                if error.code != code::CANCELLED
                    && (error.code != code::TIMED_OUT || task.spec.num_runners > 1) =>
            {
                (ran.status, ran.error) = (Status::Failed, Some(error));
            }
            _ => {}
        }
        Ok(Execution { fleet: Some(task.report()), output: Some(output), ..ran })
    }

    fn signal(&self, signal: i32, _: bool) -> Result<()> {
        self.submission.cancel(signal == KILL)
    }

    /// The runner keeps the job's time, and the dispatcher the task's.
    fn run_time(&self, _: Duration) -> Duration {
        Duration::ZERO
    }

    /// A wait in the queue must not use up a reservation that covers the whole time limit.
    fn paid_time(&self, age: Duration, limit: Duration) -> Duration {
        age.min(limit.saturating_sub(Duration::from_millis(1)))
    }
}

impl Followed {
    /// The outcome must be the selected runner's, and have the evidence that it put in the log.
    fn accept(&self, task: &Task, returned: &Returned, stdout: &Captured) -> Result<Execution> {
        let json = String::from_utf8_lossy(&returned.outcome);
        let (outcome, signer) = vouch::read(&self.link, &json)?;
        let (receipt, mut results) = (outcome.receipt.as_ref(), task.results());
        let logged = results.find(|(attempt, _)| {
            attempt.number == returned.attempt && attempt.runner.to_string() == signer
        });
        if logged.map(|(_, done)| done.result.evidence_digest)
            != receipt.map(|own| own.evidence_digest)
        {
            return Err(self.link.lost("its outcome is not the one in the log"));
        }
        let gap = returned
            .has_gap
            .then_some("raise max_return_bytes in result_schema, or write to a volume");
        let ran = Witness::judge(&self.link, (outcome.clone(), signer), stdout.digest, gap)?;
        Ok(Execution { volumes: outcome.volumes, ..ran })
    }
}

fn disagreement(task: &Task) -> Option<Error> {
    let hint = "compare them under `fleet` in the outcome; a job that reads the time or the network may never agree";
    (task.report().evidence_agrees == Some(false))
        .then(|| Error::new(code::EVIDENCE_DISAGREES, "the runners gave different evidence", hint))
}

/// Only a job that has succeeded is held to its schema.
fn misfit(task: &Task, ran: &Execution, stdout: &Captured) -> Option<Error> {
    let is_text = !stdout.truncated && pinfold_model::Digest::of(&stdout.text) == stdout.digest;
    let what = match task.spec.result_schema.data_format {
        DataFormat::Text if !is_text => "text",
        DataFormat::Json
            if !is_text || serde_json::from_str::<serde::de::IgnoredAny>(&stdout.text).is_err() =>
        {
            "JSON"
        }
        _ => return None,
    };
    let message =
        format!("the job's output is not {what} of up to 10 MiB, as its result_schema asks");
    (ran.status == Status::Completed)
        .then(|| Error::new(code::RESULT_INVALID, message, "correct the job, or the schema"))
}

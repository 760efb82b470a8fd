//! `sessions/ID`: how a request stands, what it gave, and the commands in an interactive one.

use std::thread;

use pinfold_engine::Session;
use pinfold_model::{CommandResult, Error, Exec, Outcome, Result, Status, Truncated, code};
use serde_json::{Value, json};

use crate::path::{Access, Part, Report};
use crate::record::{End, Header, Record, Stage};
use crate::request::{Kind, MAKE_STAGING};
use crate::{Containers, line, lock};

#[derive(Clone)]
pub(crate) struct Container {
    pub(crate) tree: Containers,
    pub(crate) id: String,
    pub(crate) record: Record,
    pub(crate) header: Header,
}

pub(crate) enum Standing {
    At(Stage),
    /// With the results of an interactive session's first commands.
    Ended(Box<Outcome>, Vec<CommandResult>),
    /// There is no outcome to say so.
    Failed(Error),
    /// The session's own record has gone.
    Expired,
}

impl Standing {
    pub(crate) fn word(&self) -> &'static str {
        match self {
            Self::At(Stage::AwaitingApproval | Stage::Provisioning) => "provisioning",
            Self::At(Stage::Cloning) => "cloning",
            Self::At(Stage::Running) => "running",
            Self::Ended(outcome, _) if outcome.status == Status::Completed => "complete",
            // Only a session has no exit code of its own.
            Self::Ended(outcome, _)
                if outcome.status == Status::TimedOut && outcome.exit_code.is_none() =>
            {
                "expired"
            }
            Self::Ended(..) | Self::Failed(_) => "failed",
            Self::Expired => "expired",
        }
    }

    fn error(&self) -> Option<Error> {
        let failed = |outcome: &Outcome| match outcome.status {
            Status::Completed => None,
            Status::Cancelled => {
                Some(Error::new(code::CANCELLED, "it was stopped", "submit it again"))
            }
            _ => Some(Error::new(code::COMMAND_FAILED, "command failed", "see `result`")),
        };
        let error = match self {
            Self::Ended(outcome, _) => outcome.error.clone().or_else(|| failed(outcome)),
            Self::Failed(error) => Some(error.clone()),
            Self::At(_) | Self::Expired => None,
        };
        error.map(with_request_hint)
    }

    fn ended(self) -> Result<(Box<Outcome>, Vec<CommandResult>)> {
        match self {
            Self::Ended(outcome, results) => Ok((outcome, results)),
            Self::At(_) => Err(Error::new(
                code::NOT_READY,
                "it has not ended",
                "read `output` to its end, or poll `status`",
            )),
            Self::Failed(error) => Err(error),
            Self::Expired => Err(Error::new(
                code::SESSION_ENDED,
                "the session has been removed",
                "start another",
            )),
        }
    }
}

/// The engine's hint names a flag, which a request does not have.
fn with_request_hint(error: Error) -> Error {
    Error { hint: error.hint.replace("--timeout", "limits.max_time_secs"), ..error }
}

impl Containers {
    pub(crate) fn session(&self, id: &str) -> Result<Container> {
        let (record, header) = self.record(id)?;
        Ok(Container { tree: self.clone(), id: id.to_owned(), record, header })
    }
}

impl Container {
    pub(crate) fn is_interactive(&self) -> bool {
        self.header.kind == Kind::Interactive
    }

    pub(crate) fn standing(&self) -> Standing {
        if self.record.is_driven() {
            return Standing::At(self.record.stage());
        }
        let lost = || {
            let hint =
                "submit it again if it is safe to repeat; it may have run in part or in whole";
            Standing::Failed(Error::new(code::JOB_LOST, "the process that ran it was killed", hint))
        };
        match (self.record.end(), self.find().and_then(|session| session.info())) {
            (Some(End::Job(outcome)), _) => Standing::Ended(outcome, Vec::new()),
            (Some(End::SetUp { outcome: Some(outcome), results, .. }), _) => {
                Standing::Ended(outcome, results)
            }
            (Some(End::SetUp { error: Some(error), .. }), _) => Standing::Failed(error),
            (end, Ok(info)) => match (info.outcome, end) {
                (Some(outcome), Some(End::SetUp { results, .. })) => {
                    Standing::Ended(outcome.into(), results)
                }
                (Some(outcome), _) => Standing::Ended(outcome.into(), Vec::new()),
                (None, _) => Standing::At(Stage::Running),
            },
            (Some(_), Err(_)) => Standing::Expired,
            (None, Err(_)) => lost(),
        }
    }

    /// The sandbox of an interactive session that has been set up.
    pub(crate) fn sandbox(&self) -> Result<Box<dyn Session>> {
        if !self.is_interactive() {
            let message = "only an interactive session takes commands and files";
            return Err(Error::new(
                code::UNSUPPORTED,
                message,
                "ask for \"kind\": \"interactive\"",
            ));
        }
        self.find().or_else(|error| match self.standing() {
            Standing::At(Stage::Running) => self.find(),
            Standing::At(_) => {
                Err(Error::new(code::NOT_READY, "the session is not running yet", "poll `status`"))
            }
            other => Err(other.error().or(other.ended().err()).unwrap_or(error)),
        })
    }

    pub(crate) fn read(&self, part: &Part) -> Result<Vec<u8>> {
        match part {
            Part::Report(exec, Report::Status) => {
                self.status(exec.as_deref()).map(|(status, _)| status)
            }
            Part::Report(exec, Report::Output) => self.output_so_far(exec.as_deref()),
            Part::Report(exec, Report::Outcome) => {
                Ok(line(&self.standing_of(exec.as_deref())?.ended()?.0))
            }
            Part::Report(None, Report::Result) => self.result().map(|result| line(&result)),
            Part::Report(Some(exec), Report::Result) => {
                let (outcome, _) = self.standing_of(Some(exec))?.ended()?;
                let words = self.sandbox()?.command(exec)?.command;
                Ok(line(&CommandResult::of(words.last().map_or("", String::as_str), &outcome)))
            }
            Part::Usage => Ok(line(
                &self.usage(self.standing().ended().ok().map(|(outcome, _)| outcome).as_deref()),
            )),
            Part::Patch if self.is_interactive() => {
                self.tree.engine.patch(&*self.sandbox()?).map(String::into_bytes)
            }
            Part::Patch => {
                let patch = self.standing().ended()?.0.repo.and_then(|repo| repo.patch);
                patch.map(String::into_bytes).ok_or_else(|| {
                    Error::new(
                        code::FILE_NOT_FOUND,
                        "the job has no patch",
                        "ask with \"patch\": true in `repo`, and see `status`",
                    )
                })
            }
            Part::File(path, view) => self.read_file(path, *view),
            _ => Err(Access::READ.denied()),
        }
    }

    /// Also says whether it is the last.
    pub(crate) fn status(&self, exec: Option<&str>) -> Result<(Vec<u8>, bool)> {
        let standing = self.standing_of(exec)?;
        let error = standing.error();
        let mut status =
            json!({"status": standing.word(), "error": error.as_ref().map(|error| &error.message)});
        if let Some(Error { code, hint, .. }) = error {
            (status["code"], status["hint"]) = (code.into(), hint.into());
        }
        if matches!(standing, Standing::At(Stage::AwaitingApproval)) {
            status["awaiting_approval"] = true.into();
        }
        Ok((line(&status), !matches!(standing, Standing::At(_))))
    }

    pub(crate) fn exec(&self, text: &str) -> Result<Vec<u8>> {
        let text = text.strip_suffix('\n').unwrap_or(text);
        if text.trim().is_empty() {
            return Err(Error::new(code::NO_COMMAND, "the command is empty", "write a shell line"));
        }
        let id = self.sandbox()?.start(&Exec::shell(text))?.id;
        let path = |name: &str| format!("/containers/sessions/{}/exec/{id}/{name}", self.id);
        Ok(line(&json!({
            "exec_id": id,
            "status": "pending",
            "status_path": path("status"),
            "output_path": path("output"),
            "result_path": path("result"),
        })))
    }

    /// Neither order waits for its effect.
    pub(crate) fn control(&self, order: &str) -> Result<()> {
        match order.split_whitespace().collect::<Vec<_>>()[..] {
            ["stop"] => self.stop(),
            ["cancel", exec] => {
                self.sandbox()?.cancel(exec, rustix::process::Signal::TERM.as_raw())
            }
            _ => Err(Error::new(
                code::INVALID_REQUEST,
                "that is not an order",
                "write `stop`, or `cancel EXEC_ID`",
            )),
        }
    }

    fn stop(&self) -> Result<()> {
        self.record.ask_to_stop()?;
        let Ok(session) = self.find() else { return Ok(()) };
        let mut stopping = lock(&self.tree.drivers.stopping);
        if stopping.contains(&self.id) {
            return Ok(());
        }
        let (drivers, id) = (self.tree.drivers.clone(), self.id.clone());
        let stop = move || {
            let _ = session.stop(false);
            lock(&drivers.stopping).remove(&id);
        };
        thread::Builder::new().spawn(stop).map_err(|error| Error::io("stop", &self.id, error))?;
        stopping.insert(self.id.clone());
        Ok(())
    }

    fn find(&self) -> Result<Box<dyn Session>> {
        self.tree.engine.session(&self.id, self.tree.agent.as_deref())
    }

    fn standing_of(&self, exec: Option<&str>) -> Result<Standing> {
        let Some(exec) = exec else { return Ok(self.standing()) };
        let outcome = self.sandbox()?.outcome(exec)?;
        Ok(outcome.map_or(Standing::At(Stage::Running), |outcome| {
            Standing::Ended(outcome.into(), Vec::new())
        }))
    }

    fn result(&self) -> Result<Value> {
        let (outcome, first) = self.standing().ended()?;
        let joined = |own: &String, part: fn(&CommandResult) -> &str| {
            first.iter().map(part).chain([own.as_str()]).collect::<String>()
        };
        let mut commands = [&first[..], &outcome.command_results].concat();
        // The results line up with the request's own `commands`.
        if self.header.kind == Kind::Build
            && commands.len() > 1
            && commands[0].command == MAKE_STAGING
        {
            commands.remove(0);
        }
        let failed_set_up = first.last().map(|last| last.exit_code).filter(|code| *code != 0);
        let cuts = || first.iter().map(|own| own.truncated).chain([outcome.truncated]);
        let truncated = Truncated {
            stdout: cuts().any(|own| own.stdout),
            stderr: cuts().any(|own| own.stderr),
        };
        let mut result = self.usage(Some(&outcome));
        for (name, value) in [
            ("session_id", json!(self.id)),
            ("exit_code", json!(outcome.exit_code.or(failed_set_up))),
            ("stdout", json!(joined(&outcome.stdout, |own| &own.stdout))),
            ("stderr", json!(joined(&outcome.stderr, |own| &own.stderr))),
            ("truncated", json!(truncated)),
            ("command_results", json!(commands)),
            ("artifacts", json!(outcome.artifacts)),
            ("provider_id", json!(self.header.provider)),
            ("error", json!(outcome.error.clone().map(with_request_hint))),
        ] {
            result[name] = value;
        }
        Ok(result)
    }

    /// Nothing is measured, or charged, until the end.
    fn usage(&self, outcome: Option<&Outcome>) -> Value {
        let (usage, cost) =
            (outcome.map(|own| own.usage).unwrap_or_default(), outcome.and_then(|own| own.cost));
        json!({
            "usage": {
                "cpu_time_ms": usage.cpu_ms,
                "peak_memory_bytes": usage.peak_memory_bytes,
                "disk_writes_bytes": usage.disk_written_bytes,
                "network_bytes": usage.egress_bytes,
            },
            "cost_usd": outcome.map(|_| cost.map_or(0, |cost| cost.cost_usd)),
            "reserved_usd": cost.map_or(self.header.reserved_usd, |cost| cost.reserved_usd),
            "duration_ms": usage.duration_ms,
        })
    }
}

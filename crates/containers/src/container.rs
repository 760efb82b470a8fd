//! `sessions/ID`: the reports on a request, and the commands in an interactive one.

use std::thread;

use pinfold_engine::Session;
use pinfold_model::{CommandResult, Error, Exec, Outcome, Result, code};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::errors::not_readable;
use crate::path::{ReportFile, SessionPath};
use crate::record::{ContainerDescription, ContainerRecord, RunnerResult, Stage};
use crate::request::{ContainerKind, MAKE_ARTIFACTS_FOLDER};
use crate::status::{ContainerState, EndedRun};
use crate::{Containers, json_line};

/// A request that has been admitted: a job, or an interactive session with the same id.
#[derive(Clone)]
pub(crate) struct Container {
    pub(crate) tree: Containers,
    pub(crate) id: String,
    /// The user of its commands and files, in place of the session's own.
    pub(crate) user: Option<String>,
    pub(crate) record: ContainerRecord,
    description: ContainerDescription,
}

impl Containers {
    /// `name` is `ID`, or `USER@ID` for the same container as another of its users sees it.
    pub(crate) fn container(&self, name: &str) -> Result<Container> {
        let (user, id) = match name.rsplit_once('@') {
            Some((user, id)) => (Some(user.to_owned()), id),
            None => (None, name),
        };
        let (record, description) = self.open_record(id)?;
        let container =
            Container { tree: self.clone(), id: id.to_owned(), user, record, description };
        if container.user.is_some() && !container.is_interactive() {
            let message = "only an interactive session has users to choose from";
            return Err(Error::new(
                code::UNSUPPORTED,
                message,
                "give a job's `user` in its request",
            ));
        }
        Ok(container)
    }
}

impl Container {
    pub(crate) fn is_interactive(&self) -> bool {
        self.description.kind == ContainerKind::Interactive
    }

    pub(crate) fn state(&self) -> ContainerState {
        if self.record.folder.is_live() {
            return ContainerState::InProgress(self.record.stage());
        }
        match self.record.runner_result() {
            Ok(Some(RunnerResult::Job(outcome))) => ContainerState::ended(*outcome, Vec::new()),
            Ok(Some(RunnerResult::SetUp { results, error, outcome })) => match (outcome, error) {
                (Some(outcome), _) => ContainerState::ended(*outcome, results),
                (None, Some(error)) => ContainerState::Failed(error),
                (None, None) => self.session_state(results).unwrap_or(ContainerState::Removed),
            },
            // The runner was killed. It may have started its session first, and a session needs no runner.
            Ok(None) => self.session_state(Vec::new()).unwrap_or_else(lost_state),
            Err(error) => ContainerState::Failed(error),
        }
    }

    /// The state of one of its commands, or with `None`, of the container itself.
    pub(crate) fn state_of(&self, exec_id: Option<&str>) -> Result<ContainerState> {
        let Some(exec_id) = exec_id else { return Ok(self.state()) };
        Ok(match self.session()?.outcome(exec_id)? {
            Some(outcome) => ContainerState::ended(outcome, Vec::new()),
            None => ContainerState::InProgress(Stage::Running),
        })
    }

    /// The session of an interactive container that has been set up. If there is none, the error says why.
    pub(crate) fn session(&self) -> Result<Box<dyn Session>> {
        if !self.is_interactive() {
            let message = "only an interactive session takes commands and files";
            let hint = "ask for \"kind\": \"interactive\"";
            return Err(Error::new(code::UNSUPPORTED, message, hint));
        }
        self.open_session().or_else(|open_error| match self.state() {
            // Its set-up has ended since the first attempt.
            ContainerState::InProgress(Stage::Running) => self.open_session(),
            ContainerState::InProgress(_) => {
                Err(Error::new(code::NOT_READY, "the session is not running yet", "poll `status`"))
            }
            state => Err(state.error().or(state.into_ended().err()).unwrap_or(open_error)),
        })
    }

    pub(crate) fn read(&self, path: &SessionPath) -> Result<Vec<u8>> {
        match path {
            SessionPath::Report(exec_id, file) => self.read_report(exec_id.as_deref(), *file),
            SessionPath::Usage => {
                let outcome = self.state().into_ended().ok().map(|ended| ended.outcome);
                Ok(json_line(&self.usage(outcome.as_ref())))
            }
            SessionPath::Patch => self.patch().map(String::into_bytes),
            SessionPath::File(path, view) => self.read_file(path, *view),
            _ => Err(not_readable()),
        }
    }

    /// Starts a shell line, and gives the answer of `exec/new`.
    #[tracing::instrument(level = "debug", name = "container_exec", skip_all, fields(id = self.id))]
    pub(crate) fn exec(&self, script: &str) -> Result<Vec<u8>> {
        let script = script.strip_suffix('\n').unwrap_or(script);
        if script.trim().is_empty() {
            return Err(Error::new(code::NO_COMMAND, "the command is empty", "write a shell line"));
        }
        let exec = Exec { user: self.user.clone(), ..Exec::shell(script) };
        let exec_id = self.session()?.start(&exec)?.id;
        let path = |name: &str| format!("/containers/sessions/{}/exec/{exec_id}/{name}", self.id);
        Ok(json_line(&json!({
            "exec_id": exec_id,
            "status": "pending",
            "status_path": path("status"),
            "output_path": path("output"),
            "result_path": path("result"),
        })))
    }

    /// Acts on what was written to `ctl`, without waiting for the effect.
    pub(crate) fn control(&self, text: &str) -> Result<()> {
        let words: Vec<_> = text.split_whitespace().collect();
        match words[..] {
            ["stop"] => self.stop(),
            ["cancel", exec_id] => self.session()?.cancel(exec_id, Signal::TERM.as_raw()),
            _ => {
                let hint = "write `stop`, or `cancel EXEC_ID`";
                Err(Error::new(code::INVALID_REQUEST, "`ctl` has no such command", hint))
            }
        }
    }

    fn stop(&self) -> Result<()> {
        // A runner that is still at work, in any process, finds this marker.
        self.record.request_stop()?;
        let Ok(session) = self.open_session() else { return Ok(()) };
        let mut stopping = self.tree.runners.stopping.lock();
        if stopping.contains(&self.id) {
            return Ok(());
        }
        // Stopping a session takes up to its grace period.
        let runners = self.tree.runners.clone();
        let stop = move || {
            if let Err(error) = session.stop(false) {
                tracing::debug!(code = error.code, "cannot stop a container's session");
            }
            runners.stopping.lock().remove(session.id());
        };
        thread::Builder::new().spawn(stop).map_err(|error| Error::io("stop", &self.id, error))?;
        stopping.insert(self.id.clone());
        Ok(())
    }

    fn open_session(&self) -> Result<Box<dyn Session>> {
        self.tree.engine.session(&self.id, self.tree.agent.as_deref())
    }

    /// Gives `None` if there is no session with the container's id.
    fn session_state(&self, set_up_results: Vec<CommandResult>) -> Option<ContainerState> {
        let info = self.open_session().ok()?.info().ok()?;
        let Some(outcome) = info.outcome else {
            return Some(ContainerState::InProgress(Stage::Running));
        };
        let had_idle_timeout = info.idle_timeout_ms.is_some();
        Some(ContainerState::Ended(Box::new(EndedRun {
            outcome,
            set_up_results,
            had_idle_timeout,
        })))
    }

    fn read_report(&self, exec_id: Option<&str>, file: ReportFile) -> Result<Vec<u8>> {
        let outcome = || self.state_of(exec_id)?.into_ended().map(|ended| ended.outcome);
        Ok(match (file, exec_id) {
            (ReportFile::Status, _) => json_line(&self.state_of(exec_id)?.to_json()),
            (ReportFile::Output, _) => self.output_so_far(exec_id)?,
            (ReportFile::Outcome, _) => json_line(&outcome()?),
            (ReportFile::Result, None) => json_line(&self.result()?),
            (ReportFile::Result, Some(exec_id)) => {
                let outcome = outcome()?;
                // The shell line is the last argument of `sh -c`.
                let arguments = self.session()?.command(exec_id)?.command;
                json_line(&CommandResult::of(arguments.last().map_or("", String::as_str), &outcome))
            }
        })
    }

    fn patch(&self) -> Result<String> {
        if self.is_interactive() {
            return self.tree.engine.patch(&*self.session()?);
        }
        let outcome = self.state().into_ended()?.outcome;
        outcome.repo.and_then(|repo| repo.patch).ok_or_else(|| {
            let hint = "ask with \"patch\": true in `repo`, and see `status`";
            Error::new(code::FILE_NOT_FOUND, "the job has no patch", hint)
        })
    }

    /// The contents of `result`. An interactive session's has the output of its set-up, which its outcome lacks.
    fn result(&self) -> Result<Value> {
        let ended = self.state().into_ended()?;
        let EndedRun { outcome, set_up_results, .. } = &ended;
        let mut stdout = String::new();
        let mut stderr = String::new();
        let mut truncated = outcome.truncated;
        for command in set_up_results {
            stdout += &command.stdout;
            stderr += &command.stderr;
            truncated.stdout |= command.truncated.stdout;
            truncated.stderr |= command.truncated.stderr;
        }
        stdout += &outcome.stdout;
        stderr += &outcome.stderr;

        let mut commands: Vec<_> = set_up_results.iter().chain(&outcome.command_results).collect();
        // The `mkdir` that was added to a build is left out, so that the results line up with the request's `commands`.
        if self.description.kind == ContainerKind::Build
            && commands.len() > 1
            && commands[0].command == MAKE_ARTIFACTS_FOLDER
        {
            commands.remove(0);
        }
        let set_up_exit_code = set_up_results.last().map(|last| last.exit_code);

        let mut result = self.usage(Some(outcome));
        result["session_id"] = json!(self.id);
        result["exit_code"] =
            json!(outcome.exit_code.or(set_up_exit_code.filter(|code| *code != 0)));
        result["stdout"] = stdout.into();
        result["stderr"] = stderr.into();
        result["truncated"] = json!(truncated);
        result["command_results"] = json!(commands);
        result["artifacts"] = json!(outcome.artifacts);
        result["provider_id"] = json!(self.description.provider);
        result["error"] = json!(ended.error());
        Ok(result)
    }

    /// The contents of `usage`. Nothing is measured or charged until there is an outcome.
    fn usage(&self, outcome: Option<&Outcome>) -> Value {
        let usage = outcome.map(|outcome| outcome.usage).unwrap_or_default();
        let cost = outcome.and_then(|outcome| outcome.cost);
        json!({
            "usage": {
                "cpu_time_ms": usage.cpu_ms,
                "peak_memory_bytes": usage.peak_memory_bytes,
                "disk_writes_bytes": usage.disk_written_bytes,
                "network_bytes": usage.egress_bytes,
            },
            "cost_usd": outcome.map(|_| cost.map_or(0, |cost| cost.cost_usd)),
            "reserved_usd": cost.map_or(self.description.reserved_usd, |cost| cost.reserved_usd),
            "duration_ms": usage.duration_ms,
        })
    }
}

fn lost_state() -> ContainerState {
    let hint = "submit it again if it is safe to repeat; it may have run in part or in whole";
    ContainerState::Failed(Error::new(code::JOB_LOST, "the process that ran it was killed", hint))
}

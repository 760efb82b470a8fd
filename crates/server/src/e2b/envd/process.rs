//! E2B's `Process` service, which starts, follows and signals a sandbox's processes. Each is a command of its session.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use futures_util::{StreamExt, stream};
use pinfold_engine::{CommandProcess, Output, OutputReader, Session, Until};
use pinfold_model::{Error, Exec, Outcome, Result, Status, Stream, TerminalSize, code};
use rustix::process::Signal;
use serde::Deserialize;
use serde_json::{Value, json};

use super::SandboxAccess;
use super::accounts::ChosenUser;
use super::connect::{StreamRequest, message_stream};
use super::sandbox_files::SandboxFiles;
use crate::api::extract::{JsonBody, JsonObject};
use crate::e2b::unsupported;
use crate::failure::{ApiResult, internal_error};
use crate::follow::OutputStream;
use crate::quota::{Quota, QuotaPermit};

/// This is set for each command rather than for the session, since a fork inherits its parent's variables.
const SANDBOX_ID_VARIABLE: &str = "E2B_SANDBOX_ID";
/// A command that could not be executed gets its outcome at once. This only bounds a supervisor that has stalled.
const FAILED_START_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Deserialize)]
pub(super) struct StartRequest {
    process: ProcessConfig,
    pty: Option<PtyConfig>,
    tag: Option<String>,
    stdin: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ProcessConfig {
    cmd: String,
    args: Vec<String>,
    envs: BTreeMap<String, String>,
    cwd: Option<String>,
}

#[derive(Deserialize)]
struct PtyConfig {
    size: PtySize,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct PtySize {
    cols: u16,
    rows: u16,
}

#[derive(Clone, Copy, Deserialize)]
pub(super) struct ProcessSelector {
    pid: u32,
}

/// A request that only names a process.
#[derive(Deserialize)]
pub(super) struct ProcessRequest {
    pub(super) process: ProcessSelector,
}

#[derive(Deserialize)]
pub(super) struct ResizeRequest {
    process: ProcessSelector,
    pty: PtyConfig,
}

#[derive(Deserialize)]
pub(super) struct SignalRequest {
    process: ProcessSelector,
    signal: SignalName,
}

#[derive(Deserialize)]
enum SignalName {
    #[serde(rename = "SIGNAL_SIGTERM")]
    Term,
    #[serde(rename = "SIGNAL_SIGKILL")]
    Kill,
}

/// A process whose output has been opened for a client.
struct AttachedProcess {
    pid: u32,
    has_terminal: bool,
    reader: Box<dyn OutputReader>,
}

/// Turns a process's output into E2B's events.
struct ProcessEvents {
    access: SandboxAccess,
    output: OutputStream,
    has_terminal: bool,
    has_ended: bool,
}

/// The request's timeout is also the process's. A client that disconnects does not end the process.
#[tracing::instrument(level = "debug", name = "start_e2b_process", skip_all)]
pub(super) async fn start(
    access: SandboxAccess,
    request: StreamRequest<StartRequest>,
) -> ApiResult {
    let StartRequest { process: config, pty, tag, stdin } = request.message;
    if tag.is_some() {
        return Err(unsupported("tags on processes", "use its pid").into());
    }
    // This comes first, so that no process is started that its client could not then follow.
    let permit = access.agent.acquire(Quota::Stream)?;

    let mut exec = Exec::new([config.cmd].into_iter().chain(config.args));
    exec.env = config.envs;
    exec.env.insert(SANDBOX_ID_VARIABLE.into(), access.sandbox.id.clone());
    if let Some(cwd) = config.cwd.filter(|cwd| !cwd.is_empty()) {
        exec.working_dir = Some(resolve_working_dir(&access, cwd).await?);
    }
    exec.timeout_ms = request.timeout.map(|timeout| timeout.as_millis() as u64);
    exec.stdin = stdin.unwrap_or(true);
    exec.terminal = pty.map(PtyConfig::terminal_size);

    // Starting is slow because the sandbox's other processes can delay the command's `execve`.
    let start = move |access: &SandboxAccess, session: &dyn Session| {
        if let Some(user) = ChosenUser::find(access, session)? {
            run_as(&mut exec, user);
        }
        start_and_attach(session, &exec)
    };
    let process = access.call_slow(start).await?;
    Ok(stream_events(access, process, permit, request.timeout))
}

/// As in E2B, output from before the request is not sent again.
pub(super) async fn connect(
    access: SandboxAccess,
    request: StreamRequest<ProcessRequest>,
) -> ApiResult {
    let permit = access.agent.acquire(Quota::Stream)?;
    let selector = request.message.process;
    let attach = move |_: &SandboxAccess, session: &dyn Session| {
        let process = selector.find(session)?;
        Ok(AttachedProcess {
            pid: process.pid,
            has_terminal: process.exec.terminal.is_some(),
            reader: session.output(&process.command, process.cursor, Until::Ended)?,
        })
    };
    let process = access.call_quick(attach).await?;
    Ok(stream_events(access, process, permit, request.timeout))
}

pub(super) async fn list(access: SandboxAccess, _: JsonObject) -> ApiResult<Json<Value>> {
    let processes = access.call_quick(|_, session| session.processes()).await?;
    let descriptions: Vec<_> = processes.into_iter().map(describe_process).collect();
    Ok(Json(json!({"processes": descriptions})))
}

pub(super) async fn resize(
    access: SandboxAccess,
    JsonBody(request): JsonBody<ResizeRequest>,
) -> ApiResult<Json<Value>> {
    let size = request.pty.terminal_size();
    request.process.call(&access, move |session, command| session.resize(command, size)).await?;
    Ok(Json(json!({})))
}

pub(super) async fn signal(
    access: SandboxAccess,
    JsonBody(request): JsonBody<SignalRequest>,
) -> ApiResult<Json<Value>> {
    let signal = match request.signal {
        SignalName::Term => Signal::TERM.as_raw(),
        SignalName::Kill => Signal::KILL.as_raw(),
    };
    request.process.call(&access, move |session, command| session.signal(command, signal)).await?;
    Ok(Json(json!({})))
}

async fn resolve_working_dir(access: &SandboxAccess, cwd: String) -> Result<String> {
    let resolve = move |access: &SandboxAccess, session: &dyn Session| {
        SandboxFiles::open(access, session)?.resolve_folder(&cwd)
    };
    match access.call_slow(resolve).await {
        Ok(folder) => Ok(folder.to_string_lossy().into_owned()),
        // The SDKs would take "not found" to be about the process.
        Err(error) if error.code == code::FILE_NOT_FOUND => {
            Err(error.with_code(code::INVALID_REQUEST).with_hint("make the `cwd` first"))
        }
        Err(error) => Err(error),
    }
}

/// The session's own variables and working folder are those of its own user, so the command gets the other's.
fn run_as(exec: &mut Exec, ChosenUser { name, home }: ChosenUser) {
    for (variable, value) in [("HOME", &home), ("USER", &name), ("LOGNAME", &name)] {
        exec.env.entry(variable.into()).or_insert_with(|| value.clone());
    }
    exec.working_dir.get_or_insert(home);
    exec.user = Some(name);
}

fn start_and_attach(session: &dyn Session, exec: &Exec) -> Result<AttachedProcess> {
    let command = session.start(exec)?;
    let Some(pid) = command.pid else {
        let outcome = session.wait(&command.id, FAILED_START_TIMEOUT)?;
        return Err(outcome.and_then(|outcome| outcome.error).unwrap_or_else(internal_error));
    };
    // A command waits for a reader on the handle that started it, so this reader misses nothing.
    let reader = session.output(&command.id, 0, Until::Ended)?;
    Ok(AttachedProcess { pid, has_terminal: exec.terminal.is_some(), reader })
}

fn describe_process(process: CommandProcess) -> Value {
    let mut exec = process.exec;
    exec.env.remove(SANDBOX_ID_VARIABLE);
    let (cmd, args) = exec.command.split_first().unzip();
    json!({
        "pid": process.pid,
        "config": {"cmd": cmd, "args": args, "envs": exec.env, "cwd": exec.working_dir},
    })
}

fn stream_events(
    access: SandboxAccess,
    process: AttachedProcess,
    permit: QuotaPermit,
    timeout: Option<Duration>,
) -> Response {
    let AttachedProcess { pid, has_terminal, reader } = process;
    let output = OutputStream::from_reader(&access.agent, reader, permit);
    let source = ProcessEvents { access, output, has_terminal, has_ended: false };
    let later_events = stream::try_unfold(source, |mut source| async move {
        Ok(source.next().await?.map(|event| (event, source)))
    });
    let events = stream::iter([Ok(json!({"start": {"pid": pid}}))]).chain(later_events);
    let messages = events.map(|event: Result<Value>| Ok(json!({"event": event?})));
    message_stream(messages, json!({"event": {"keepalive": {}}}), timeout)
}

impl ProcessEvents {
    /// Gives `None` after the `end` event.
    async fn next(&mut self) -> Result<Option<Value>> {
        if self.has_ended {
            return Ok(None);
        }
        match self.output.next().await? {
            Output::Data { stream, bytes, .. } => {
                let field = match stream {
                    _ if self.has_terminal => "pty",
                    Stream::Stdout => "stdout",
                    Stream::Stderr => "stderr",
                };
                Ok(Some(json!({"data": {field: BASE64_STANDARD.encode(bytes)}})))
            }
            Output::Gap { lost_bytes, .. } => {
                let message = format!("{lost_bytes} bytes of output were not read in time");
                Err(Error::new(code::OUTPUT_LOST, message, "write so much to a file"))
            }
            Output::End(outcome) => {
                self.has_ended = true;
                let outcome = outcome.ok_or_else(internal_error)?;
                if outcome.error.is_some() || outcome.status == Status::Cancelled {
                    // In E2B the stream fails, with no `end` event, if the sandbox ended under the process.
                    self.access.check_not_ended().await?;
                }
                end_event(*outcome).map(Some)
            }
        }
    }
}

fn end_event(outcome: Outcome) -> Result<Value> {
    // The SDKs raise their timeout exception for a failed stream, not for an event.
    if let (Status::TimedOut, Some(error)) = (outcome.status, &outcome.error) {
        return Err(error.clone());
    }
    let exit_code = if outcome.signal.is_some() { -1 } else { outcome.exit_code.unwrap_or(-1) };
    let status = match outcome.signal {
        Some(signal) => format!("signal: {signal}"),
        None => format!("exit status {exit_code}"),
    };
    let error = match outcome.error {
        Some(error) => Some(error.message),
        None if exit_code != 0 => Some(status.clone()),
        None => None,
    };
    let exited = outcome.signal.is_none();
    Ok(json!({"end": {"exitCode": exit_code, "exited": exited, "status": status, "error": error}}))
}

impl PtyConfig {
    fn terminal_size(self) -> TerminalSize {
        TerminalSize { rows: self.size.rows, columns: self.size.cols }
    }
}

impl ProcessSelector {
    /// Finds the process, and makes a quick call of `work` with its command's id.
    pub(super) async fn call<T: Send + 'static>(
        self,
        access: &SandboxAccess,
        work: impl FnOnce(&dyn Session, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        access.call_quick(move |_, session| work(session, &self.find(session)?.command)).await
    }

    /// Blocks.
    pub(super) fn find(self, session: &dyn Session) -> Result<CommandProcess> {
        session.processes()?.into_iter().find(|process| process.pid == self.pid).ok_or_else(|| {
            let message = format!("no running command has the pid {}", self.pid);
            Error::new(code::NO_SUCH_COMMAND, message, "list the commands")
        })
    }
}

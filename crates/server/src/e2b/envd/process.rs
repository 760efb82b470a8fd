//! Starts, follows and signals a sandbox's processes, which are its session's commands.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use futures_util::{StreamExt, stream};
use pinfold_engine::{Output, OutputReader, Process, Session, Until};
use pinfold_model::{Error, Exec, Outcome, Result, Status, Stream, TerminalSize, code};
use rustix::process::Signal;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Visit;
use super::connect::{self, Opening};
use super::entries::Tree;
use crate::api::extract::{Fields, Object};
use crate::e2b::unsupported;
use crate::failure::{Answer, internal, invalid};
use crate::follow::{Feed, TIMEOUT};
use crate::quota::Use;

/// Given to each command, since a fork has its parent's variables.
const ID_VARIABLE: &str = "E2B_SANDBOX_ID";

#[derive(Deserialize)]
pub(super) struct Start {
    process: Config,
    pty: Option<Pty>,
    tag: Option<String>,
    stdin: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    cmd: String,
    args: Vec<String>,
    envs: BTreeMap<String, String>,
    cwd: Option<String>,
}

#[derive(Deserialize)]
struct Pty {
    size: Size,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Size {
    cols: u16,
    rows: u16,
}

#[derive(Clone, Copy, Deserialize)]
pub(super) struct Selector {
    pid: u32,
}

#[derive(Deserialize)]
pub(super) struct Chosen {
    pub(super) process: Selector,
}

#[derive(Deserialize)]
pub(super) struct Resize {
    process: Selector,
    pty: Pty,
}

#[derive(Deserialize)]
pub(super) struct Signalling {
    process: Selector,
    signal: SignalName,
}

#[derive(Deserialize)]
enum SignalName {
    #[serde(rename = "SIGNAL_SIGTERM")]
    Term,
    #[serde(rename = "SIGNAL_SIGKILL")]
    Kill,
}

/// The request's time is the process's. A client that leaves does not end it.
pub(super) async fn start(visit: Visit, Opening(start, time): Opening<Start>) -> Answer {
    if start.tag.is_some() {
        return Err(unsupported("tags on processes", "use its pid").into());
    }
    // Nothing is started that could not then be followed.
    drop(visit.agent.take(Use::Stream)?);
    let Start { process: Config { cmd, args, envs: mut env, cwd }, pty, stdin, .. } = start;
    let begin = move |visit: &Visit, session: &dyn Session| {
        env.insert(ID_VARIABLE.into(), session.id().into());
        let folder = |cwd: String| Tree::open(visit, session)?.folder(&cwd).map_err(no_folder);
        let exec = Exec {
            command: [cmd].into_iter().chain(args).collect(),
            env,
            working_dir: cwd.filter(|cwd| !cwd.is_empty()).map(folder).transpose()?,
            timeout_ms: time.map(|time| time.as_millis() as u64),
            stdin: stdin.unwrap_or(true),
            terminal: pty.map(Pty::size),
        };
        let started = session.start(&exec)?;
        let Some(pid) = started.pid else {
            let outcome = session.wait(&started.id, 10 * TIMEOUT)?;
            return Err(outcome.and_then(|outcome| outcome.error).unwrap_or_else(|| internal(())));
        };
        // A reader on the handle that started the command slows it down, and so misses nothing.
        let reader = session.output(&started.id, 0, Until::Ended)?;
        Ok((Process { command: started.id, pid, exec, cursor: 0 }, reader))
    };
    let (process, reader) = visit.call(begin).await?;
    Ok(follow(visit, process, reader, time).await?)
}

/// As in E2B, earlier output is not sent again.
pub(super) async fn connect(
    visit: Visit,
    Opening(Chosen { process }, time): Opening<Chosen>,
) -> Answer {
    let open = move |_: &Visit, session: &dyn Session| {
        let process = process.find(session)?;
        session
            .output(&process.command, process.cursor, Until::Ended)
            .map(|reader| (process, reader))
    };
    let (process, reader) = visit.call(open).await?;
    Ok(follow(visit, process, reader, time).await?)
}

pub(super) async fn list(visit: Visit, _: Object) -> Answer<Json<Value>> {
    let describe = |Process { pid, mut exec, .. }| {
        exec.env.remove(ID_VARIABLE);
        let (cmd, args) = exec.command.split_first().unzip();
        json!({"pid": pid, "config": {"cmd": cmd, "args": args, "envs": exec.env, "cwd": exec.working_dir}})
    };
    let processes = visit.call(|_, session| session.processes()).await?;
    Ok(Json(json!({"processes": Vec::from_iter(processes.into_iter().map(describe))})))
}

pub(super) async fn resize(
    visit: Visit,
    Fields(Resize { process, pty }): Fields<Resize>,
) -> Answer<Json<Value>> {
    process.act(&visit, |session, command| session.resize(command, pty.size())).await
}

pub(super) async fn signal(
    visit: Visit,
    Fields(Signalling { process, signal }): Fields<Signalling>,
) -> Answer<Json<Value>> {
    let signal = match signal {
        SignalName::Term => Signal::TERM,
        SignalName::Kill => Signal::KILL,
    };
    process.act(&visit, move |session, command| session.signal(command, signal.as_raw())).await
}

async fn follow(
    visit: Visit,
    Process { pid, exec, .. }: Process,
    reader: Box<dyn OutputReader>,
    time: Option<Duration>,
) -> Result<Response> {
    let is_terminal = exec.terminal.is_some();
    let feed = Feed::open(&visit.agent, move |_| Ok(reader));
    let events = stream::try_unfold(Some((feed.await?, visit)), move |state| async move {
        let Some((mut feed, visit)) = state else { return Ok(None) };
        Ok(Some(match feed.next().await? {
            Output::Data { stream, bytes, .. } => {
                let name = match stream {
                    _ if is_terminal => "pty",
                    Stream::Stdout => "stdout",
                    Stream::Stderr => "stderr",
                };
                (json!({"data": {name: BASE64_STANDARD.encode(bytes)}}), Some((feed, visit)))
            }
            Output::Gap { lost_bytes, .. } => {
                let message = format!("{lost_bytes} bytes of output were not read in time");
                return Err(Error::new(code::OUTPUT_LOST, message, "write so much to a file"));
            }
            Output::End(outcome) => {
                (end(&visit, *outcome.ok_or_else(|| internal(()))?).await?, None)
            }
        }))
    });
    let events = stream::iter([Ok(json!({"start": {"pid": pid}}))]).chain(events);
    let messages = events.map(|event| event.map(|event| json!({"event": event})));
    Ok(connect::respond(messages, json!({"event": {"keepalive": {}}}), time))
}

async fn end(visit: &Visit, outcome: Outcome) -> Result<Value> {
    if outcome.error.is_some() || outcome.status == Status::Cancelled {
        // A sandbox that took the process with it fails the stream.
        let id = visit.sandbox.record().id.clone();
        visit.agent.in_session(id, |session| session.processes()).await?;
    }
    if let (Status::TimedOut, Some(error)) = (outcome.status, &outcome.error) {
        return Err(error.clone());
    }
    let (exit_code, status) = match (outcome.signal, outcome.exit_code.unwrap_or(-1)) {
        (Some(signal), _) => (-1, format!("signal: {signal}")),
        (None, exit_code) => (exit_code, format!("exit status {exit_code}")),
    };
    let cause = outcome.error.map(|error| error.message);
    let error = cause.or_else(|| (exit_code != 0).then(|| status.clone()));
    let exited = outcome.signal.is_none();
    Ok(json!({"end": {"exitCode": exit_code, "exited": exited, "status": status, "error": error}}))
}

/// To the SDKs, "not found" would mean the process.
fn no_folder(error: Error) -> Error {
    if error.code == code::FILE_NOT_FOUND {
        invalid(error.message, "make the `cwd` first")
    } else {
        error
    }
}

impl Pty {
    fn size(self) -> TerminalSize {
        TerminalSize { rows: self.size.rows, columns: self.size.cols }
    }
}

impl Selector {
    pub(super) fn find(self, session: &dyn Session) -> Result<Process> {
        session.processes()?.into_iter().find(|process| process.pid == self.pid).ok_or_else(|| {
            let message = format!("no running command has the pid {}", self.pid);
            Error::new(code::NO_SUCH_COMMAND, message, "list the commands")
        })
    }

    /// `work` gets the command's id.
    pub(super) async fn act(
        self,
        visit: &Visit,
        work: impl FnOnce(&dyn Session, &str) -> Result<()> + Send + 'static,
    ) -> Answer<Json<Value>> {
        visit.call(move |_, session| work(session, &self.find(session)?.command)).await?;
        Ok(Json(json!({})))
    }
}

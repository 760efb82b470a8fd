//! A keeper's commands, each on a thread of its own.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, PipeWriter, Write};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Capture, Control, Execution, LogWriter, Order};
use pinfold_model::units::MIB;
use pinfold_model::{CommandInfo, Error, Exec, Limits, Provenance, Result, Status, code};

use super::keeper::{End, Keeper, Shared};
use super::record::{Entry, ended, no_such_command};
use crate::backend::{Process, Source};
use crate::delegate::merge;
use crate::drive::{Bounds, drive};
use crate::{VERSION, lock, now_unix};

const MAX_RUNNING: usize = 256;
const KEPT_COMMANDS: usize = 1000;
/// For the logs and outcomes of commands that have ended.
const KEPT_BYTES: u64 = 256 * MIB;

#[derive(Default)]
pub(super) struct Commands {
    all: BTreeMap<u64, Command>,
    last: u64,
}

#[derive(Default)]
pub(super) struct Command {
    pub(super) control: Control,
    pub(super) input: Option<PipeWriter>,
    /// `None` while it is being started, or if it could not be.
    process: Option<Arc<dyn Process>>,
    head: u64,
    /// How many connections of its starter's it waits for, and how far its starter has read.
    holds: usize,
    read: u64,
    /// What it keeps on disk, once it has ended.
    size: Option<u64>,
}

impl Commands {
    pub(super) fn running(&self) -> impl Iterator<Item = &Command> {
        self.all.values().filter(|command| command.size.is_none())
    }

    pub(super) fn get_mut(&mut self, id: &str) -> Result<&mut Command> {
        id.parse().ok().and_then(|number| self.all.get_mut(&number)).ok_or_else(no_such_command)
    }

    fn get(&self, id: &str) -> Option<&Command> {
        self.all.get(&id.parse().ok()?)
    }

    /// Gives the oldest that has ended, if too much is kept.
    fn evict(&mut self) -> Option<u64> {
        let bytes: u64 = self.all.values().filter_map(|command| command.size).sum();
        let (oldest, _) = self.all.iter().find(|(number, command)| {
            command.size.is_some() && command.holds == 0 && **number != self.last
        })?;
        let oldest =
            Some(*oldest).filter(|_| self.all.len() > KEPT_COMMANDS || bytes > KEPT_BYTES)?;
        self.all.remove(&oldest).map(|_| oldest)
    }
}

impl Keeper {
    /// The command waits for its starter until [`Keeper::release`].
    pub(super) fn start_command(&'static self, exec: Exec) -> Result<CommandInfo> {
        let job = exec.within(&self.record.spec.job);
        job.admit_session()?;
        self.check_live()?;
        let pipe = (exec.stdin || exec.terminal.is_some()).then(io::pipe).transpose();
        let (source, input) = pipe.map_err(|error| Error::io("open", "a pipe", error))?.unzip();
        let (number, control) = self.enlist(input)?;
        let (command, terminal) = (exec.command.clone(), exec.terminal.is_some());
        let info = CommandInfo {
            id: number.to_string(),
            command,
            terminal,
            started_unix: now_unix(),
            status: None,
            exit_code: None,
            pid: None,
        };
        let entry = Entry {
            version: VERSION,
            info: info.clone(),
            job: job.digest(),
            outcome: None,
            head: 0,
        };
        let source: Source = source.map(|pipe| Box::new(pipe) as _);
        let started = self
            .folder
            .save_entry(&entry)
            .and_then(|()| self.backend.start(&self.record.sandbox, &exec, source));
        let process = started.inspect_err(|_| self.forget(number, &mut lock(&self.shared)))?;
        self.update(&info.id, |command| command.process = Some(process.clone()));
        thread::spawn(move || self.see_through(entry, &exec, process, &control));
        Ok(info)
    }

    fn enlist(&self, input: Option<PipeWriter>) -> Result<(u64, Control)> {
        let (mut shared, control) = (lock(&self.shared), Control::default());
        let Shared { commands, end: None, .. } = &mut *shared else { return Err(ended()) };
        if commands.running().count() >= MAX_RUNNING {
            let message = format!("the session runs {MAX_RUNNING} commands already");
            return Err(Error::new(
                code::TOO_MANY_COMMANDS,
                message,
                "wait for one, or cancel one",
            ));
        }
        commands.last += 1;
        commands.all.insert(
            commands.last,
            Command { control: control.clone(), input, holds: 1, ..Command::default() },
        );
        Ok((commands.last, control))
    }

    fn see_through(
        &self,
        mut entry: Entry,
        exec: &Exec,
        process: Arc<dyn Process>,
        control: &Control,
    ) {
        let (id, record, link) = (entry.info.id.clone(), &self.record, self.backend.link());
        let mut log = LogWriter::new(self.folder.path(&id), record.log_bytes);
        let mut streams = [(); 2].map(|()| Capture::new(io::sink(), MIB as usize));
        let bounds =
            Bounds { what: "command", limit_ms: exec.timeout_ms.unwrap_or(u64::MAX), bill: None };
        let ran = drive(link, process, bounds, control, &mut |stream, bytes| {
            bytes.chunks(64 << 10).for_each(|piece| {
                self.await_starter(&id, &mut log);
                log.append(stream, piece);
                self.update(&id, |command| command.head = log.head());
            });
            streams[stream as usize].write_all(bytes)
        });
        if let Some(end) = ran.as_ref().err().and_then(|_| self.death()) {
            self.end(end);
        }
        let outcome_id = format!("{}-{id}", record.info.id);
        let outcome = match ran.map(|ran| self.complete(ran, exec)) {
            Ok(ran) => self.signer.settle(outcome_id, entry.job, ran, streams.map(Capture::finish)),
            Err(error) => self.signer.refuse(outcome_id, entry.job, &link.id, error),
        };
        let size = log.size() + (outcome.stdout.len() + outcome.stderr.len()) as u64;
        (entry.info.status, entry.info.exit_code) = (Some(outcome.status), outcome.exit_code);
        (entry.outcome, entry.head) = (Some(outcome), log.head());
        if let Err(error) = self.folder.save_entry(&entry) {
            self.end(End { status: Status::Failed, error: Some(error), is_urgent: true });
        }
        self.update(&id, |command| (command.size, command.input) = (Some(size), None));
        let mut shared = lock(&self.shared);
        shared.last_used = Instant::now();
        while let Some(number) = shared.commands.evict() {
            self.forget(number, &mut shared);
        }
    }

    fn complete(&self, ran: Execution, exec: &Exec) -> Execution {
        let (sandbox, limits) = (&self.record.sandbox, self.record.info.limits);
        let end = lock(&self.shared).end.clone();
        if ran.exit_code.is_none() {
            let message = "a command could not be stopped, so its sandbox was deleted";
            let error = Some(Error::new(code::SANDBOX_FAILED, message, "start another session"));
            self.end(End { status: Status::Failed, error, is_urgent: true });
        }
        // The session's own end is why the command was cancelled.
        let cause = end.filter(|end| ran.status == Status::Cancelled && end.error.is_some());
        let (status, error) = cause.map_or((ran.status, ran.error), |end| (end.status, end.error));
        let limits = Some(Limits {
            max_duration_ms: exec.timeout_ms.unwrap_or(limits.max_duration_ms),
            ..limits
        });
        let provenance = Provenance { limits, ..merge(ran.provenance, sandbox.provenance.clone()) };
        Execution {
            command: exec.command.clone(),
            status,
            error,
            provenance,
            image_digest: sandbox.image_digest,
            ..ran
        }
    }

    /// Waits until the log has room for more without losing what the command's starter has yet to read.
    fn await_starter(&self, id: &str, log: &mut LogWriter) {
        drop(self.wait_while(Duration::from_secs(24 * 3600), |shared| {
            let held = shared.commands.get(id).filter(|own| own.holds > 0 && shared.end.is_none());
            log.keep_from(held.map(|own| own.read));
            log.is_backed_up()
        }));
    }

    /// Makes the command wait for its starter, who is at `cursor`, until [`Keeper::release`].
    pub(super) fn hold(&self, id: &str, cursor: u64) {
        self.update(id, |command| (command.holds, command.read) = (command.holds + 1, cursor));
    }

    pub(super) fn release(&self, id: &str) {
        self.update(id, |command| command.holds = command.holds.saturating_sub(1));
    }

    pub(super) fn await_output(
        &self,
        id: &str,
        cursor: u64,
        is_starter: bool,
        timeout: Duration,
    ) -> Result<(u64, bool)> {
        if is_starter {
            self.update(id, |command| command.read = cursor);
        }
        let is_quiet = |own: &Command| own.size.is_none() && own.head <= cursor;
        let shared =
            self.wait_while(timeout, |shared| shared.commands.get(id).is_some_and(is_quiet));
        shared
            .commands
            .get(id)
            .map(|own| (own.head, own.size.is_some()))
            .ok_or_else(no_such_command)
    }

    pub(super) fn input(&self, id: &str) -> Result<PipeWriter> {
        let pipe = lock(&self.shared)
            .commands
            .get_mut(id)?
            .input
            .as_ref()
            .and_then(|pipe| pipe.try_clone().ok());
        pipe.ok_or_else(input_closed)
    }

    pub(super) fn signal(&self, id: &str, signal: i32) -> Result<()> {
        check_signal(signal)?;
        if lock(&self.shared).commands.get_mut(id)?.size.is_some() {
            return Err(Error::new(
                code::COMMAND_ENDED,
                "the command has ended",
                "cancel it, to end what it left",
            ));
        }
        self.process(id)?.signal(signal, false)
    }

    pub(super) fn cancel(&self, id: &str, signal: i32) -> Result<()> {
        check_signal(signal)?;
        if let Command { size: None, control, .. } = lock(&self.shared).commands.get_mut(id)? {
            control.send(Order::Cancel(signal));
            return Ok(());
        }
        self.process(id)?.signal(signal, true)
    }

    pub(super) fn process(&self, id: &str) -> Result<Arc<dyn Process>> {
        lock(&self.shared).commands.get_mut(id)?.process.clone().ok_or_else(no_such_command)
    }

    fn update(&self, id: &str, change: impl FnOnce(&mut Command)) {
        let _ = lock(&self.shared).commands.get_mut(id).map(change);
        self.changed.notify_all();
    }

    fn forget(&self, number: u64, shared: &mut Shared) {
        shared.commands.all.remove(&number);
        let _ = fs::remove_file(self.folder.path(&format!("{number}.json")));
        let _ = fs::remove_dir_all(self.folder.path(&number.to_string()));
    }
}

pub(super) fn input_closed() -> Error {
    Error::new(
        code::INPUT_CLOSED,
        "the command takes no more input",
        "start one with its input open",
    )
}

fn check_signal(signal: i32) -> Result<()> {
    let error =
        || Error::new(code::INVALID_SIGNAL, format!("{signal} is not a signal"), "use 1 to 64");
    (1..=64).contains(&signal).then_some(()).ok_or_else(error)
}

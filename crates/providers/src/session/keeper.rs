//! The process that looks after one delegated session.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Capture, Execution, Order, ReservedFile, STARTER_GRACE, Signer, State};
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Result, SessionState, Status, Usage, code};
use serde_json::{Value, json};

use super::commands::Commands;
use super::protocol::{Ask, receive, send};
use super::record::{Folder, Record, ended};
use crate::backend::Backend;
use crate::delegate::merge;
use crate::drive::{GRACE, KILL, TERM, spent, timed_out};
use crate::lock;
use crate::notes::Note;

pub(super) struct Keeper {
    pub(super) folder: Folder,
    pub(super) backend: Arc<dyn Backend>,
    pub(super) signer: Signer,
    /// As it was at the start.
    pub(super) record: Record,
    pub(super) shared: Mutex<Shared>,
    /// For any change to `shared`.
    pub(super) changed: Condvar,
    start: Instant,
}

pub(super) struct Shared {
    pub(super) commands: Commands,
    pub(super) is_tethered: bool,
    pub(super) is_paused: bool,
    pub(super) end: Option<End>,
    users: usize,
    pub(super) last_used: Instant,
}

#[derive(Clone)]
pub(super) struct End {
    pub(super) status: Status,
    pub(super) error: Option<Error>,
    pub(super) is_urgent: bool,
}

/// Its creator waits for an answer on standard input, which is also the tether.
pub(crate) fn keep(state: &State, id: &str) -> Result<()> {
    let tether = io::stdin().as_fd().try_clone_to_owned();
    let mut tether =
        UnixStream::from(tether.map_err(|error| Error::io("read", "the tether", error))?);
    let _ = std::env::set_current_dir("/");
    let open = || {
        let folder = Folder::new(state, id);
        let (held, record) = (folder.hold()?, folder.record()?.ok_or_else(ended)?);
        let (link, last_record) = (record.link(state), folder.reserve(&record)?);
        let note = Note::share(&link, id, &record.sandbox.handle)?;
        let listener = folder
            .at_socket(UnixListener::bind)
            .map_err(|error| Error::io("listen in", folder.path(""), error))?;
        let (start, is_tethered) = (Instant::now(), record.is_tethered);
        let shared = Shared {
            commands: Commands::default(),
            is_tethered,
            is_paused: false,
            end: None,
            users: 0,
            last_used: start,
        };
        let (backend, signer, shared) = (link.backend(), Signer::open(state)?, shared.into());
        let keeper: &Keeper = Box::leak(Box::new(Keeper {
            folder,
            backend,
            signer,
            record,
            shared,
            changed: Condvar::new(),
            start,
        }));
        Result::<_>::Ok((keeper, listener, note, last_record, held))
    };
    let opened = open();
    let _ = send(&mut tether, &opened.as_ref().map(drop));
    let (keeper, listener, note, last_record, _held) = opened?;
    thread::spawn(move || {
        let _ = tether.read(&mut [0]);
        if lock(&keeper.shared).is_tethered {
            keeper.end(End { status: Status::Cancelled, error: None, is_urgent: true });
        }
    });
    thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .for_each(|client| drop(thread::spawn(move || keeper.serve(client))))
    });
    if let Some(interval) = keeper.backend.link().settings.keep_awake() {
        thread::spawn(move || keeper.keep_awake(interval));
    }
    keeper.close(keeper.await_end(), &note, last_record)
}

impl Keeper {
    /// The first reason stands, but a later one can hurry it.
    pub(super) fn end(&self, end: End) {
        let is_urgent = end.is_urgent;
        lock(&self.shared).end.get_or_insert(end).is_urgent |= is_urgent;
        self.changed.notify_all();
    }

    pub(super) fn wait_while(
        &self,
        timeout: Duration,
        mut holds: impl FnMut(&Shared) -> bool,
    ) -> MutexGuard<'_, Shared> {
        let waited =
            self.changed.wait_timeout_while(lock(&self.shared), timeout, |shared| holds(shared));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    fn await_end(&self) -> End {
        let Record { info, bill, spec, .. } = &self.record;
        let tick = Duration::from_millis(if bill.is_some_and(|bill| bill.needs_watching()) {
            50
        } else {
            250
        });
        loop {
            let shared = self.wait_while(tick, |shared| shared.end.is_none());
            let is_idle =
                shared.users == 0 && !shared.is_paused && shared.commands.running().count() == 0;
            let idle =
                spec.idle_timeout.filter(|most| is_idle && shared.last_used.elapsed() > *most);
            let (age, lifetime_ms) = (self.start.elapsed(), info.limits.max_duration_ms);
            let (status, error) = match (&shared.end, idle, spent(*bill, age)) {
                (Some(end), ..) => return end.clone(),
                _ if age.as_millis() >= lifetime_ms.into() => {
                    (Status::TimedOut, timed_out("session", lifetime_ms))
                }
                (_, Some(most), _) => {
                    let message = format!(
                        "the session was idle for {}",
                        format_millis(most.as_millis() as u64)
                    );
                    (Status::TimedOut, Error::new(code::TIMED_OUT, message, "raise --idle-timeout"))
                }
                (.., Some(error)) => (Status::Cancelled, error),
                _ => continue,
            };
            drop(shared);
            self.end(End { status, error: Some(error), is_urgent: status == Status::Cancelled });
        }
    }

    /// Asking whether the sandbox is alive counts as use of it, so it does not go to sleep.
    fn keep_awake(&self, interval: Duration) {
        while self.wait_while(interval, |shared| shared.end.is_none()).end.is_none() {
            if let Some(end) = self.death() {
                self.end(end);
            }
        }
    }

    /// How the session must end, if its sandbox has.
    pub(super) fn death(&self) -> Option<End> {
        self.backend.has_died(&self.record.sandbox).then(|| {
            let error =
                Error::new(code::SANDBOX_FAILED, "the sandbox was killed", "start another session");
            End { status: Status::Failed, error: Some(error), is_urgent: true }
        })
    }

    fn close(&self, end: End, note: &Note, last_record: ReservedFile) -> Result<()> {
        let end = (end.status == Status::Completed).then(|| self.death()).flatten().unwrap_or(end);
        let cancel = |signal| {
            lock(&self.shared)
                .commands
                .running()
                .for_each(|own| own.control.send(Order::Cancel(signal)))
        };
        let is_busy = |shared: &Shared| shared.commands.running().count() > 0;
        let is_patient = |shared: &Shared| {
            !shared.is_paused && shared.end.as_ref().is_some_and(|end| !end.is_urgent)
        };
        cancel(if end.is_urgent { KILL } else { TERM });
        drop(self.wait_while(GRACE, |shared| is_busy(shared) && is_patient(shared)));
        // Each command must have seen its order before its stream breaks.
        drop(self.wait_while(Duration::from_millis(200), is_busy));
        let theirs = note.discharge(&*self.backend).ok().flatten();
        drop(self.wait_while(3 * GRACE, is_busy));

        let mut record = self.record.clone();
        let (usage, network, seen) =
            theirs.map(|own| (own.usage, own.network, own.provenance)).unwrap_or_default();
        let ran = Execution {
            status: end.status,
            error: end.error,
            usage: Usage { duration_ms: Some(self.start.elapsed().as_millis() as u64), ..usage },
            network,
            provenance: merge(seen, record.sandbox.provenance.clone()),
            image_digest: record.sandbox.image_digest,
            bill: record.bill,
            ..Execution::default()
        };
        let silence = [(); 2].map(|()| Capture::new(io::sink(), 0).finish());
        record.info.outcome = Some(self.signer.settle(
            record.info.id.clone(),
            record.spec.job.digest(),
            ran,
            silence,
        ));
        (record.info.state, record.is_tethered) =
            (SessionState::Ended, lock(&self.shared).is_tethered);
        last_record.publish_synced(&record)
    }

    fn serve(&'static self, mut client: UnixStream) -> io::Result<()> {
        match receive(&mut client)? {
            Ask::Start(exec) => {
                let started = self.start_command(exec);
                let sent = send(&mut client, &started);
                let Ok(command) = started else { return sent };
                let _ = client
                    .set_read_timeout(Some(STARTER_GRACE))
                    .and_then(|()| client.read(&mut [0]));
                self.release(&command.id);
                Ok(())
            }
            Ask::Follow(command, cursor) => {
                self.hold(&command, cursor);
                let _ =
                    send(&mut client, &Result::<()>::Ok(())).and_then(|()| client.read(&mut [0]));
                self.release(&command);
                Ok(())
            }
            Ask::Input(command) => {
                let pipe = self.input(&command);
                send(&mut client, &pipe.as_ref().map(drop))?;
                pipe.map_or(Ok(0), |mut pipe| io::copy(&mut client, &mut pipe)).map(drop)
            }
            Ask::Use => {
                lock(&self.shared).users += 1;
                let _ = send(&mut client, &self.check_live()).and_then(|()| client.read(&mut [0]));
                let mut shared = lock(&self.shared);
                (shared.users, shared.last_used) = (shared.users - 1, Instant::now());
                Ok(())
            }
            ask => send(&mut client, &self.answer(ask)),
        }
    }

    fn answer(&'static self, ask: Ask) -> Result<Value> {
        match ask {
            Ask::Await { command, cursor, timeout_ms, is_starter } => {
                return self
                    .await_output(&command, cursor, is_starter, Duration::from_millis(timeout_ms))
                    .map(|seen| json!(seen));
            }
            Ask::CloseInput(command) => lock(&self.shared).commands.get_mut(&command)?.input = None,
            Ask::Signal(command, signal) => self.signal(&command, signal)?,
            Ask::Cancel(command, signal) => self.cancel(&command, signal)?,
            Ask::Resize(command, size) => self.process(&command)?.resize(size)?,
            Ask::Keep => self.change(|shared| shared.is_tethered = false)?,
            Ask::Pause(is_paused) if is_paused != lock(&self.shared).is_paused => {
                self.backend.set_paused(&self.record.sandbox, is_paused)?;
                self.change(|shared| shared.is_paused = is_paused)?;
            }
            Ask::Stop { now } => {
                self.end(End { status: Status::Completed, error: None, is_urgent: now })
            }
            Ask::Pause(_) | Ask::Start(_) | Ask::Follow(..) | Ask::Input(_) | Ask::Use => {}
        }
        Ok(Value::Null)
    }

    pub(super) fn check_live(&self) -> Result<()> {
        match &*lock(&self.shared) {
            Shared { end: Some(_), .. } => Err(ended()),
            Shared { is_paused: true, .. } => {
                Err(Error::new(code::SESSION_PAUSED, "the session is paused", "resume it"))
            }
            _ => Ok(()),
        }
    }

    /// For what the record shows too.
    fn change(&self, change: impl FnOnce(&mut Shared)) -> Result<()> {
        let (mut shared, mut record) = (lock(&self.shared), self.record.clone());
        shared.end.is_none().then(|| change(&mut shared)).ok_or_else(ended)?;
        (record.is_tethered, shared.last_used) = (shared.is_tethered, Instant::now());
        record.info.state =
            if shared.is_paused { SessionState::Paused } else { SessionState::Running };
        self.changed.notify_all();
        self.folder.save(&record)
    }
}

//! Admits what is written to `new`, and sees it through on a thread of its own.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Admission, Attachment, Control, LogWriter, Notice, Order, Shelf, new_id};
use pinfold_model::{Error, Result, Stream, code};
use rustix::process::Signal;
use serde_json::json;

use crate::record::{End, Header, Record, Stage, VERSION};
use crate::request::{Kind, Request};
use crate::{Containers, line, lock};

const CANCEL: Order = Order::Cancel(Signal::TERM.as_raw());
const STOP_CHECK: Duration = Duration::from_millis(50);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);
/// A pull cannot be cancelled, and need not be waited for.
const CLOSING: Duration = Duration::from_secs(45);

#[derive(Default)]
pub(crate) struct Drivers {
    running: Mutex<HashMap<String, Control>>,
    /// Sessions for which a thread already waits, so that repeating the order costs nothing.
    pub(crate) stopping: Mutex<HashSet<String>>,
    expired_at: Mutex<Option<Instant>>,
}

/// One of the [`Drivers`], until it is dropped.
struct Driver {
    tree: Containers,
    slot: String,
    control: Control,
}

struct Log {
    writer: LogWriter,
    head: Option<File>,
}

struct StreamWriter<'a>(&'a Mutex<Log>, Stream);

impl Drivers {
    pub(crate) fn close(&self) {
        lock(&self.running).values().for_each(|control| control.send(CANCEL));
        let start = Instant::now();
        while !lock(&self.running).is_empty() && start.elapsed() < CLOSING {
            thread::sleep(STOP_CHECK);
        }
    }
}

impl Containers {
    pub(crate) fn submit(&self, bytes: &[u8]) -> Result<Vec<u8>> {
        let request = Request::parse(bytes)?;
        let kind = request.kind.clone();
        let spec = request.into_spec(self.caller()?, self.agent.clone())?;
        let (driver, engine) = (Driver::new(self)?, &self.engine);
        let provider = spec.options.provider_id().to_owned();
        let header = Header { version: VERSION, kind, provider, reserved_usd: 0 };
        // It is there before the key is taken, so that a repeat finds it.
        let mut made = self.create_record(&driver.slot)?;
        let admit = |(record, _): &(Record, File)| {
            record.begin(&header)?;
            match header.kind {
                Kind::Interactive => engine.admit_session(&driver.slot, &spec),
                _ => engine.admit(&driver.slot, &spec.job, &spec.options),
            }
        };
        let admission = made.as_ref().map_or_else(|| Err(failed("its id is taken")), admit);
        if !admission.as_ref().is_ok_and(|admission| !admission.is_repeat()) {
            made.take().inspect(|(record, _)| record.remove());
        }
        let admission = admission?;
        let (id, is_repeat) = (admission.id().to_owned(), admission.is_repeat());
        // The ledger may remember a job for longer than its record is kept.
        if let Some((record, lock)) = if is_repeat { self.create_record(&id)? } else { made } {
            let header = Header {
                reserved_usd: admission.reserved_usd(),
                provider: admission.provider_id().to_owned(),
                ..header
            };
            if admission.needs_approval() {
                record.set_stage(Stage::AwaitingApproval);
            }
            record.begin(&header)?;
            let drive = move || {
                driver.drive(admission, &record, &header.kind);
                drop(lock);
                driver.tidy();
            };
            thread::Builder::new().spawn(drive).map_err(failed)?;
        }
        let path = |name: &str| format!("/containers/sessions/{id}/{name}");
        Ok(line(&json!({
            "session_id": id,
            "status": if is_repeat { self.session(&id).map_or("provisioning", |first| first.standing().word()) } else { "provisioning" },
            "status_path": path("status"),
            "output_path": path("output"),
            "result_path": path("result"),
            "exec_path": path("exec"),
            "files_path": path("files"),
        })))
    }
}

impl Driver {
    fn new(tree: &Containers) -> Result<Self> {
        let (most, mut running) =
            (tree.engine.settings().server.max_jobs, lock(&tree.drivers.running));
        if running.len() >= most {
            let hint =
                "wait for one; or the operator can raise `max_jobs` under [server] in config.toml";
            return Err(Error::new(
                code::TOO_MANY_REQUESTS,
                format!("this tree is running {most} jobs"),
                hint,
            ));
        }
        let (slot, control) = (new_id(), Control::default());
        running.insert(slot.clone(), control.clone());
        Ok(Self { tree: tree.clone(), slot, control })
    }

    fn drive(&self, admission: Admission, record: &Record, kind: &Kind) {
        let engine = &self.tree.engine;
        let writer = LogWriter::new(record.log(), engine.settings().server.log_size);
        let log = Mutex::new(Log { writer, head: File::create(record.head_file()).ok() });
        let (results, failure) = (Mutex::new(Vec::new()), Mutex::new(None));
        let notify = |notice| match notice {
            Notice::Approved => record.set_stage(Stage::Provisioning),
            Notice::Cloning => record.set_stage(Stage::Cloning),
            // An interactive session is running only once it takes commands.
            Notice::Starting if *kind != Kind::Interactive => record.set_stage(Stage::Running),
            Notice::CommandEnded(result) if *kind == Kind::Interactive => {
                lock(&results).push(result)
            }
            Notice::SetUpFailed(outcome) => *lock(&failure) = Some(outcome),
            _ => {}
        };
        let attachment = Attachment {
            stdout: Box::new(StreamWriter(&log, Stream::Stdout)),
            stderr: Box::new(StreamWriter(&log, Stream::Stderr)),
            artifacts: Some(&Shelf(record.0.clone())),
            control: self.control.clone(),
            notify: &notify,
            ..Attachment::default()
        };
        let (working, done) = mpsc::channel::<()>();
        let end = thread::scope(|scope| {
            scope.spawn(move || {
                while done.recv_timeout(STOP_CHECK) == Err(mpsc::RecvTimeoutError::Timeout) {
                    if record.is_asked_to_stop() {
                        return self.control.send(CANCEL);
                    }
                }
            });
            let _working = working;
            if *kind != Kind::Interactive {
                return End::Job(engine.run_admitted(admission, attachment).into());
            }
            let session = engine.open_session(admission, attachment);
            if let Some(session) = session.as_ref().ok().filter(|_| record.is_asked_to_stop()) {
                let _ = session.stop(true);
            }
            End::SetUp {
                results: std::mem::take(&mut lock(&results)),
                error: session.err(),
                outcome: lock(&failure).take(),
            }
        });
        // The outcome is worth more than the output.
        if record.set_end(&end).is_err() {
            drop(log);
            let _ = fs::remove_dir_all(record.log());
            let _ = record.set_end(&end);
        }
    }

    fn tidy(self) {
        let tree = self.tree.clone();
        drop(self);
        let mut last = lock(&tree.drivers.expired_at);
        if last.is_none_or(|time| time.elapsed() > EXPIRY_INTERVAL) {
            *last = Some(Instant::now());
            drop(last);
            tree.expire();
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        lock(&self.tree.drivers.running).remove(&self.slot);
    }
}

impl Write for StreamWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Log { writer, head } = &mut *lock(self.0);
        writer.append(self.1, bytes);
        if let Some(file) = head {
            let _ = file.lock().and_then(|()| file.write_all_at(&writer.head().to_le_bytes(), 0));
            let _ = file.unlock();
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn failed(cause: impl ToString) -> Error {
    let message = format!("cannot start the request: {}", cause.to_string());
    Error::new(code::INTERNAL, message, "try again, or raise `ulimit -u`")
}

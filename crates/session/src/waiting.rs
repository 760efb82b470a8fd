//! Awaits a session's output, outcomes, input and watches under tokio, with no thread for each wait.
//!
//! Each type wraps the blocking one. It calls that with no timeout, and in between waits for the descriptor
//! that its `readiness` names. Every `async fn` here is safe to cancel unless it says otherwise.

use std::os::fd::OwnedFd;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_engine::{
    FolderChange, FolderWatch, Input, Output, OutputReader, Readiness, Session, Until,
};
use pinfold_model::{Outcome, Result};
use tokio::net::unix::pipe;
use tokio::runtime::{self, Runtime};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::error::SessionError;

/// How often something that has no descriptor to wait for is asked again.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The threads that read logs, however many readers wake at once. A read takes microseconds, and no sandbox can
/// delay it.
///
/// Only this runtime's blocking pool is used. A semaphore in front of the caller's pool would be no bound, since
/// that pool starts a thread whenever the one that has just returned its permit is not idle yet.
static LOG_READERS: LazyLock<Runtime> = LazyLock::new(|| {
    let runtime = runtime::Builder::new_current_thread().max_blocking_threads(8).build();
    runtime.expect("a runtime with no I/O driver asks nothing of the system")
});

/// A command's output.
pub struct AsyncOutput(Poller<Box<dyn OutputReader>, Output>);

impl AsyncOutput {
    pub fn new(reader: Box<dyn OutputReader>) -> Self {
        let poll: PollFn<Box<dyn OutputReader>, Output> =
            |reader| match reader.next(Duration::ZERO)? {
                Some(output) => Ok(Polled::Ready(output)),
                None => Wait::for_readiness(reader.readiness()).map(Polled::Pending),
            };
        Self(Poller::new(reader, poll, Some(&LOG_READERS)))
    }

    pub async fn next(&mut self) -> Result<Output> {
        self.0.next().await
    }
}

/// Gives the command's outcome once it has one. It holds none of the command's output back.
pub async fn wait_for_outcome(session: Arc<dyn Session>, command: &str) -> Result<Outcome> {
    let command = command.to_owned();
    let reader = read_record(move || session.output(&command, u64::MAX, Until::Ended)).await?;
    let mut output = AsyncOutput::new(reader);
    loop {
        if let Output::End(Some(outcome)) = output.next().await? {
            return Ok(*outcome);
        }
    }
}

/// The changes in a folder.
pub struct AsyncWatch(Poller<Box<dyn FolderWatch>, Vec<FolderChange>>);

impl AsyncWatch {
    pub fn new(watch: Box<dyn FolderWatch>) -> Self {
        let poll: PollFn<Box<dyn FolderWatch>, Vec<FolderChange>> =
            |watch| match watch.try_next()? {
                changes if changes.is_empty() => {
                    Wait::for_readiness(watch.readiness()).map(Polled::Pending)
                }
                changes => Ok(Polled::Ready(changes)),
            };
        // A sandbox can stall its own watch, which must not hold up anyone else's reads.
        Self(Poller::new(watch, poll, None))
    }

    /// Never empty. After an error, changes have been missed.
    pub async fn next(&mut self) -> Result<Vec<FolderChange>> {
        self.0.next().await
    }
}

/// A command's input.
pub struct AsyncInput(Box<dyn Input>);

impl AsyncInput {
    pub fn new(input: Box<dyn Input>) -> Self {
        Self(input)
    }

    /// Waits until the command has taken some of `bytes`, and gives how many.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        loop {
            match self.0.write(bytes, Duration::ZERO)? {
                0 if !bytes.is_empty() => {
                    let wait = Wait::for_readiness(self.0.readiness())?;
                    wait.until_ready().await?;
                }
                count => return Ok(count),
            }
        }
    }

    /// If this is cancelled, the command may have taken any part of `bytes`.
    pub async fn write_all(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes).await?..];
        }
        Ok(())
    }
}

/// Starts `work` at once, on one of tokio's blocking threads.
pub(crate) fn run_blocking<T, F>(work: F) -> impl Future<Output = Result<T>> + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> Result<T> + Send + 'static,
{
    let task = spawn_blocking(work);
    async move { task.await.map_err(SessionError::Task)? }
}

/// Runs `read`, which must wait for nothing but the disk, on one of the threads that read logs.
pub(crate) async fn read_record<T: Send + 'static>(
    read: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    LOG_READERS.spawn_blocking(read).await.map_err(SessionError::Task)?
}

enum Polled<T> {
    Ready(T),
    Pending(Wait),
}

type PollFn<S, T> = fn(&mut S) -> Result<Polled<T>>;

/// Polls a source on a blocking thread, since even a call that does not wait may read a file.
struct Poller<S, T> {
    source: Arc<Mutex<S>>,
    poll: PollFn<S, T>,
    /// Where it is polled, if not in the caller's own runtime.
    pool: Option<&'static Runtime>,
    /// Kept here so that a cancelled `next` loses nothing.
    in_progress: Option<JoinHandle<Result<Polled<T>>>>,
}

impl<S: Send + 'static, T: Send + 'static> Poller<S, T> {
    fn new(source: S, poll: PollFn<S, T>, pool: Option<&'static Runtime>) -> Self {
        Self { source: Arc::new(Mutex::new(source)), poll, pool, in_progress: None }
    }

    async fn next(&mut self) -> Result<T> {
        loop {
            let task = match &mut self.in_progress {
                Some(task) => task,
                none => {
                    let (source, poll) = (self.source.clone(), self.poll);
                    let work = move || poll(&mut source.lock());
                    none.insert(match self.pool {
                        Some(pool) => pool.spawn_blocking(work),
                        None => spawn_blocking(work),
                    })
                }
            };
            let polled = task.await;
            self.in_progress = None;
            match polled.map_err(SessionError::Task)?? {
                Polled::Ready(value) => return Ok(value),
                Polled::Pending(wait) => wait.until_ready().await?,
            }
        }
    }
}

/// What to wait for, with a descriptor of its own for tokio to register.
enum Wait {
    Readable(OwnedFd),
    Writable(OwnedFd),
    Interval,
}

impl Wait {
    fn for_readiness(readiness: Option<Readiness>) -> Result<Self> {
        let wait = match readiness {
            Some(Readiness::Readable(fd)) => fd.try_clone_to_owned().map(Self::Readable),
            Some(Readiness::Writable(fd)) => fd.try_clone_to_owned().map(Self::Writable),
            None => Ok(Self::Interval),
        };
        Ok(wait.map_err(SessionError::Waiting)?)
    }

    /// tokio's `AsyncFd` takes `unsafe`, and its pipe types register any descriptor without.
    async fn until_ready(self) -> Result<()> {
        let wait = async {
            match self {
                Self::Readable(fd) => pipe::Receiver::from_owned_fd_unchecked(fd)?.readable().await,
                Self::Writable(fd) => pipe::Sender::from_owned_fd_unchecked(fd)?.writable().await,
                Self::Interval => {
                    tokio::time::sleep(POLL_INTERVAL).await;
                    Ok(())
                }
            }
        };
        Ok(wait.await.map_err(SessionError::Waiting)?)
    }
}

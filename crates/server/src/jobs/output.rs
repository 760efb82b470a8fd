//! A job's output. It is written to a log on disk, in the same format as a session's commands', and any number of
//! clients follow it by cursor.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::stream;
use parking_lot::Mutex;
use pinfold_engine::{LogReader, LogWriter, Output, Until};
use pinfold_model::{Result, Stream};
use tokio::sync::watch;

use crate::agent::Agent;
use crate::failure::internal_error_from;
use crate::history::StoredOutcome;

/// The writing side, which a running job owns.
pub(super) struct JobLog {
    folder: PathBuf,
    writer: Mutex<LogWriter>,
    progress: watch::Sender<JobProgress>,
}

#[derive(Clone, Default)]
struct JobProgress {
    /// The cursor after the last byte that has been written.
    end: u64,
    outcome: Option<Arc<StoredOutcome>>,
}

impl JobLog {
    pub(super) fn new(folder: PathBuf, max_bytes: u64) -> Self {
        let writer = Mutex::new(LogWriter::new(folder.clone(), max_bytes));
        Self { folder, writer, progress: watch::Sender::default() }
    }

    pub(super) fn writer(&self, stream: Stream) -> Box<dyn Write + Send + '_> {
        Box::new(StreamWriter { log: self, stream })
    }

    pub(super) fn output(&self) -> JobOutput {
        JobOutput { folder: self.folder.clone(), progress: self.progress.subscribe() }
    }

    /// The cursor after the last byte.
    pub(super) fn end(&self) -> u64 {
        self.progress.borrow().end
    }

    /// Publishes the outcome, which ends every reader's stream.
    pub(super) fn finish(&self, outcome: StoredOutcome) {
        self.progress.send_modify(|progress| progress.outcome = Some(Arc::new(outcome)));
    }

    pub(super) async fn wait_for_outcome(&self) -> Arc<StoredOutcome> {
        let mut progress = self.progress.subscribe();
        loop {
            if let Some(outcome) = &progress.borrow_and_update().outcome {
                return outcome.clone();
            }
            // The sender lives as long as `self`, so this cannot fail.
            let _ = progress.changed().await;
        }
    }
}

struct StreamWriter<'a> {
    log: &'a JobLog,
    stream: Stream,
}

impl Write for StreamWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut writer = self.log.writer.lock();
        writer.append(self.stream, bytes);
        self.log.progress.send_modify(|progress| progress.end = writer.head());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The reading side, for a job that is running or has ended.
#[derive(Clone)]
pub(crate) struct JobOutput {
    folder: PathBuf,
    progress: watch::Receiver<JobProgress>,
}

impl JobOutput {
    pub(super) fn of_ended_job(folder: PathBuf, end: u64, outcome: Arc<StoredOutcome>) -> Self {
        Self::frozen(folder, JobProgress { end, outcome: Some(outcome) })
    }

    fn frozen(folder: PathBuf, progress: JobProgress) -> Self {
        Self { folder, progress: watch::channel(progress).1 }
    }

    /// The cursor after the last byte so far.
    pub(crate) fn end(&self) -> u64 {
        self.progress.borrow().end
    }

    /// Gives `None` while the job runs.
    pub(crate) fn outcome(&self) -> Option<Arc<StoredOutcome>> {
        self.progress.borrow().outcome.clone()
    }

    /// A blocking reader of the log, which starts at `cursor`.
    pub(crate) fn log_reader(&self, cursor: u64) -> LogReader {
        LogReader::new(self.folder.clone(), cursor)
    }

    /// Follows the log from `cursor`, and holds no thread while it waits.
    ///
    /// The outcome in the final [`Output::End`] lacks the job's output if that is large: see [`Self::outcome`].
    pub(crate) fn follow(
        &self,
        agent: &Agent,
        cursor: u64,
        until: Until,
    ) -> impl futures_util::Stream<Item = Result<Output>> + use<> {
        let output = match until {
            Until::Now => Self::frozen(self.folder.clone(), self.progress.borrow().clone()),
            Until::Ended | Until::Closed => self.clone(),
        };
        let follower =
            JobFollower { agent: agent.clone(), log: self.log_reader(cursor), output, until };
        stream::try_unfold(follower, |follower| async { follower.next().await.map(Some) })
    }
}

struct JobFollower {
    agent: Agent,
    log: LogReader,
    output: JobOutput,
    until: Until,
}

impl JobFollower {
    /// It takes and returns `self` because the log is read on another thread.
    async fn next(mut self) -> Result<(Output, Self)> {
        let cursor = self.log.cursor();
        let is_ready = |progress: &JobProgress| {
            progress.end > cursor || progress.outcome.is_some() || self.until == Until::Now
        };
        let progress =
            self.output.progress.wait_for(is_ready).await.map_err(internal_error_from)?.clone();

        let agent = self.agent.clone();
        let read = move |_: &Agent| {
            let output = self.log.next(progress.end)?.unwrap_or_else(|| {
                Output::End(progress.outcome.map(|stored| Box::new((*stored.outcome).clone())))
            });
            Ok((output, self))
        };
        agent.call_quick(read).await
    }
}

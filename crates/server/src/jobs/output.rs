//! A job's output as a log that reads like a session's command's.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pinfold_engine::{LogReader, LogWriter, Output, OutputReader, Until};
use pinfold_model::{Result, Stream};
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::history::KeptOutcome;
use crate::lock;

pub(super) struct JobLog {
    writer: Mutex<LogWriter>,
    progress: watch::Sender<Progress>,
}

#[derive(Clone, Default)]
struct Progress {
    head: u64,
    outcome: Option<Arc<KeptOutcome>>,
}

impl JobLog {
    pub(super) fn new(folder: PathBuf, limit: u64) -> Self {
        Self {
            writer: Mutex::new(LogWriter::new(folder, limit)),
            progress: watch::Sender::default(),
        }
    }

    pub(super) fn writer(&self, stream: Stream) -> Box<dyn Write + Send + '_> {
        Box::new(StreamWriter(self, stream))
    }

    pub(super) fn output(&self, folder: PathBuf) -> JobOutput {
        JobOutput { folder, progress: self.progress.subscribe() }
    }

    /// The cursor after the last byte.
    pub(super) fn end(&self) -> u64 {
        self.progress.borrow().head
    }

    pub(super) fn finish(&self, outcome: KeptOutcome) {
        self.progress.send_modify(|progress| progress.outcome = Some(Arc::new(outcome)));
    }

    pub(super) fn ended(&self) -> Option<Arc<KeptOutcome>> {
        self.progress.borrow().outcome.clone()
    }

    pub(super) async fn outcome(&self) -> Arc<KeptOutcome> {
        let mut progress = self.progress.subscribe();
        loop {
            if let Some(outcome) = self.ended() {
                return outcome;
            }
            let _ = progress.changed().await;
        }
    }
}

struct StreamWriter<'a>(&'a JobLog, Stream);

impl Write for StreamWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut writer = lock(&self.0.writer);
        writer.append(self.1, bytes);
        self.0.progress.send_modify(|progress| progress.head = writer.head());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The output of a job that is running or has ended.
#[derive(Clone)]
pub(crate) struct JobOutput {
    folder: PathBuf,
    progress: watch::Receiver<Progress>,
}

impl JobOutput {
    pub(super) fn of_ended(folder: PathBuf, head: u64, outcome: Arc<KeptOutcome>) -> Self {
        Self { folder, progress: watch::channel(Progress { head, outcome: Some(outcome) }).1 }
    }

    /// The outcome that ends the reading may lack its output, which [`Self::ended`] has.
    pub(crate) fn reader(&self, cursor: u64, until: Until) -> Box<dyn OutputReader> {
        let (log, progress) = (LogReader::new(self.folder.clone(), cursor), self.progress.clone());
        let stop_at = (until == Until::Now).then(|| progress.borrow().clone());
        Box::new(JobReader { log, progress, stop_at })
    }

    pub(crate) fn ended(&self) -> Option<Arc<KeptOutcome>> {
        self.progress.borrow().outcome.clone()
    }
}

struct JobReader {
    log: LogReader,
    progress: watch::Receiver<Progress>,
    /// For a reader that does not follow the job.
    stop_at: Option<Progress>,
}

impl OutputReader for JobReader {
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>> {
        let cursor = self.log.cursor();
        let news = |progress: &Progress| progress.head > cursor || progress.outcome.is_some();
        let wait = async {
            tokio::time::timeout(timeout, self.progress.wait_for(news))
                .await
                .ok()?
                .ok()
                .map(|seen| seen.clone())
        };
        let known = self.stop_at.clone().or_else(|| Handle::current().block_on(wait));
        let Some(Progress { head, outcome }) = known else { return Ok(None) };
        let end = || Output::End(outcome.map(|kept| Box::new((*kept.outcome).clone())));
        Ok(Some(self.log.next(head)?.unwrap_or_else(end)))
    }
}

//! Waits on a command or a job for a client: for its output, its end, or room in its input.
//!
//! No wait holds a thread. When a client leaves, its future is dropped, and the command never notices.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, stream};
use pinfold_engine::{Output, OutputReader, Session, Until};
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Outcome, Result, code};
use pinfold_session::{AsyncInput, AsyncOutput, wait_for_outcome};
use tokio::time::{sleep, timeout};

use crate::agent::Agent;
use crate::failure::{internal_error, invalid_request};
use crate::jobs::JobOutput;
use crate::quota::{Quota, QuotaPermit};
use crate::service::Service;

/// How long a wait goes on once the server is draining, so that what is ready by then is still delivered.
const DRAIN_GRACE: Duration = Duration::from_millis(500);
/// How long a supervisor may take to say how far a command's output has come.
const CURSOR_CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// The output of a command or a job, which is read only as fast as the client takes it.
pub(crate) struct OutputStream {
    outputs: BoxStream<'static, Result<Output>>,
    permit: Option<QuotaPermit>,
}

impl OutputStream {
    /// Follows a command's output, which `open` opens in a quick call.
    pub(crate) async fn open(
        agent: &Agent,
        open: impl FnOnce(&Agent) -> Result<Box<dyn OutputReader>> + Send + 'static,
    ) -> Result<Self> {
        let permit = agent.acquire(Quota::Stream)?;
        let reader = agent.call_quick(open).await?;
        Ok(Self::from_reader(agent, reader, permit))
    }

    /// Follows a command's output that is open already. `permit` is a [`Quota::Stream`].
    pub(crate) fn from_reader(
        agent: &Agent,
        reader: Box<dyn OutputReader>,
        permit: QuotaPermit,
    ) -> Self {
        let service = agent.service;
        let outputs = stream::unfold(AsyncOutput::new(reader), move |mut reader| async move {
            Some((unless_stopping(service, reader.next()).await, reader))
        });
        Self::new(outputs, permit)
    }

    /// Follows a job's output. A stopping server need not cut it off, since by then every job has ended.
    pub(crate) fn of_job(
        agent: &Agent,
        job: &JobOutput,
        cursor: u64,
        until: Until,
    ) -> Result<Self> {
        let permit = agent.acquire(Quota::Stream)?;
        if cursor > job.end() {
            return Err(cursor_past_end());
        }
        Ok(Self::new(job.follow(agent, cursor, until), permit))
    }

    fn new(
        outputs: impl Stream<Item = Result<Output>> + Send + 'static,
        permit: QuotaPermit,
    ) -> Self {
        Self { outputs: outputs.boxed(), permit: Some(permit) }
    }

    /// The last item is an [`Output::End`] or an error. Cancelling this loses nothing.
    pub(crate) async fn next(&mut self) -> Result<Output> {
        let output = self.outputs.next().await.unwrap_or_else(|| Err(internal_error()));
        if matches!(output, Ok(Output::End(_)) | Err(_)) {
            // The permit is freed before the client sees the end, so that it can open its next stream at once.
            self.permit = None;
        }
        output
    }
}

/// Opens a command's log at a client's cursor, which must not lie past its end. Blocks.
pub(crate) fn open_output_at(
    session: &dyn Session,
    command: &str,
    cursor: u64,
    until: Until,
) -> Result<Box<dyn OutputReader>> {
    // The cursor is valid if the byte before it has been written.
    if let Some(previous) = cursor.checked_sub(1) {
        let found = session.output(command, previous, Until::Now)?.next(CURSOR_CHECK_TIMEOUT)?;
        if matches!(found, Some(Output::End(_))) {
            return Err(cursor_past_end());
        }
    }
    session.output(command, cursor, until)
}

fn cursor_past_end() -> Error {
    let hint = "give a cursor that this output has reached, or 0";
    invalid_request("the cursor is past the end of the output", hint)
}

/// Waits for a command to end.
pub(crate) async fn command_outcome(
    agent: &Agent,
    session: Arc<dyn Session>,
    command: &str,
) -> Result<Outcome> {
    unless_stopping(agent.service, wait_for_outcome(session, command)).await
}

/// Writes one request's bytes to a command's input.
pub(crate) struct CommandInput {
    input: AsyncInput,
    service: &'static Service,
    written_bytes: usize,
}

impl CommandInput {
    pub(crate) async fn open(
        agent: &Agent,
        session: Arc<dyn Session>,
        command: &str,
    ) -> Result<Self> {
        let command = command.to_owned();
        let input = agent.call_quick(move |_| session.input(&command)).await?;
        Ok(Self { input: AsyncInput::new(input), service: agent.service, written_bytes: 0 })
    }

    /// Fails if the command takes nothing for the read timeout, and says how many bytes it has taken.
    ///
    /// An HTTP client's hang-up waits behind the bytes that it has sent, so only this timeout can free its stream.
    pub(crate) async fn write_all(&mut self, mut bytes: &[u8]) -> Result<()> {
        // guard: stalled-input-times-out
        let stall_timeout = self.service.settings.read_timeout;
        while !bytes.is_empty() {
            let Ok(written) = timeout(stall_timeout, self.write(bytes)).await else {
                let message = format!(
                    "the command took {} bytes of the body, and then none for {}",
                    self.written_bytes,
                    format_millis(stall_timeout.as_millis() as u64)
                );
                let hint = "send the rest once it reads again";
                return Err(Error::new(code::REQUEST_TIMED_OUT, message, hint));
            };
            bytes = &bytes[written?..];
        }
        Ok(())
    }

    /// For a caller that has another way to notice that its client has gone.
    pub(crate) async fn write_all_without_timeout(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes).await?..];
        }
        Ok(())
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        let written = unless_stopping(self.service, self.input.write(bytes)).await?;
        self.written_bytes += written;
        Ok(written)
    }
}

/// Sessions outlive the server, so a wait on one must end with `server-stopping` when the server does.
pub(crate) async fn unless_stopping<T>(
    service: &Service,
    wait: impl Future<Output = Result<T>>,
) -> Result<T> {
    let stopped = async {
        let error = service.stopping().await;
        sleep(DRAIN_GRACE).await;
        error
    };
    tokio::select! {
        biased;
        result = wait => result,
        error = stopped => Err(error),
    }
}

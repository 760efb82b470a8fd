//! Waits on a command for a client: for its output, its end, or room in its input.
//!
//! Each wait holds a thread, which gives up soon after the client leaves. The command never notices.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use pinfold_engine::{Input, Output, OutputReader, Session, Until};
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Outcome, Result, code};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::agent::Agent;
use crate::failure::{internal, invalid};
use crate::quota::Use;
use crate::service::Service;

pub(crate) const TIMEOUT: Duration = Duration::from_millis(500);

/// Held by a request's future, which is dropped when its client leaves.
#[derive(Default)]
pub(crate) struct Presence(Arc<()>);

/// A thread's view of a [`Presence`].
pub(crate) struct Waiter(Weak<()>, &'static Service);

impl Presence {
    pub(crate) fn waiter(&self, agent: &Agent) -> Waiter {
        Waiter(Arc::downgrade(&self.0), agent.service)
    }
}

impl Waiter {
    pub(crate) fn outcome(&self, session: &dyn Session, command: &str) -> Result<Outcome> {
        loop {
            match session.wait(command, TIMEOUT)? {
                Some(outcome) => return Ok(outcome),
                None => self.check()?,
            }
        }
    }

    /// Gives how many bytes were taken, which is fewer than all if the command took none for `stall`.
    pub(crate) fn write(
        &self,
        input: &mut dyn Input,
        bytes: &[u8],
        stall: Duration,
    ) -> Result<usize> {
        let (mut taken, mut progress) = (0, Instant::now());
        while taken < bytes.len() && progress.elapsed() < stall {
            match input.write(&bytes[taken..], TIMEOUT)? {
                0 => self.check()?,
                count => (taken, progress) = (taken + count, Instant::now()),
            }
        }
        Ok(taken)
    }

    /// Fails if the command stalls for the read timeout. `before` is what the request wrote earlier.
    pub(crate) fn write_all(
        &self,
        input: &mut dyn Input,
        bytes: &[u8],
        before: usize,
    ) -> Result<()> {
        // A client's hang-up waits behind its unread bytes, so only a deadline frees its place.
        let stall = self.1.settings.read_timeout;
        let taken = self.write(input, bytes, stall)?;
        if taken == bytes.len() {
            return Ok(());
        }
        let (taken, stall) = (before + taken, format_millis(stall.as_millis() as u64));
        let message =
            format!("the command took {taken} bytes of the body, and then none for {stall}");
        Err(Error::new(code::REQUEST_TIMED_OUT, message, "send the rest once it reads again"))
    }

    fn check(&self) -> Result<()> {
        self.0.upgrade().ok_or_else(|| invalid("the client has left", "ask again"))?;
        self.1.check_staying()
    }
}

/// Opens a log at a client's cursor, which must not lie past its end.
pub(crate) fn resume(
    read: impl Fn(u64, Until) -> Result<Box<dyn OutputReader>>,
    cursor: u64,
    until: Until,
) -> Result<Box<dyn OutputReader>> {
    if let Some(last) = cursor.checked_sub(1)
        && let Some(Output::End(_)) = read(last, Until::Now)?.next(10 * TIMEOUT)?
    {
        let hint = "give a cursor that this output has reached, or 0";
        return Err(invalid("the cursor is past the end of the output", hint));
    }
    read(cursor, until)
}

/// Output, read only as fast as the client takes it. It ends with [`Output::End`] or an error.
pub(crate) struct Feed(mpsc::Receiver<Result<Output>>);

impl Feed {
    pub(crate) async fn open(
        agent: &Agent,
        open: impl FnOnce(&Agent) -> Result<Box<dyn OutputReader>> + Send + 'static,
    ) -> Result<Self> {
        let (slot, service) = (agent.take(Use::Stream)?, agent.service);
        let (mut reader, (sender, receiver)) = (agent.call(open).await?, mpsc::channel(2));
        spawn_blocking(move || {
            let last = loop {
                match reader.next(TIMEOUT) {
                    Ok(Some(end @ Output::End(_))) => break Ok(end),
                    Ok(Some(output)) => drop(sender.blocking_send(Ok(output))),
                    Ok(None) => match service.check_staying() {
                        Ok(()) => {}
                        Err(error) => break Err(error),
                    },
                    Err(error) => break Err(error),
                }
                if sender.is_closed() {
                    return;
                }
            };
            // The place is free by the time the client sees the end.
            if let Ok(room) = Handle::current().block_on(sender.reserve()) {
                drop(slot);
                room.send(last);
            }
        });
        Ok(Self(receiver))
    }

    pub(crate) async fn next(&mut self) -> Result<Output> {
        self.0.recv().await.unwrap_or_else(|| Err(internal(())))
    }
}

//! Answers a request whose idempotency key was used before, with what came of the first.

use std::io::Write;
use std::thread;

use pinfold_model::{Error, Outcome, Result, Status, Truncated, code};

use crate::admission::POLL;
use crate::ledger::First;
use crate::{Admission, Attachment, Engine, Notice, Session};

impl Engine {
    pub(crate) fn replay(&self, id: &str, mut attachment: Attachment) -> Result<Outcome> {
        (attachment.notify)(Notice::Repeat { id: id.to_owned() });
        loop {
            self.await_release(id, &attachment)?;
            match self.ledger.first(id)? {
                First::Ended(outcome) => {
                    let is_lossy = [&outcome.stdout, &outcome.stderr]
                        .iter()
                        .any(|kept| kept.contains(char::REPLACEMENT_CHARACTER));
                    if is_lossy || outcome.truncated != Truncated::default() {
                        let warning = "this is not the first job's exact output: only its start was kept, and only as text";
                        (attachment.notify)(Notice::Warning(warning.into()));
                    }
                    let _ = attachment.stdout.write_all(outcome.stdout.as_bytes());
                    let _ = attachment.stderr.write_all(outcome.stderr.as_bytes());
                    return Ok(*outcome);
                }
                First::Forgotten => return Err(first_refused(id)),
                First::Open => self.recover()?,
            };
        }
    }

    pub(crate) fn first_session(
        &self,
        admission: &Admission,
        attachment: &Attachment,
    ) -> Result<Box<dyn Session>> {
        let id = &admission.id;
        (attachment.notify)(Notice::Repeat { id: id.clone() });
        self.await_release(id, attachment)?;
        self.session(id, admission.spec.options.agent.as_deref()).or_else(|gone| {
            Err(match self.ledger()?.first(id)? {
                First::Ended(outcome)
                    if matches!(outcome.status, Status::Failed | Status::TimedOut) =>
                {
                    outcome.error.unwrap_or(gone)
                }
                First::Forgotten => first_refused(id),
                _ => {
                    Error { hint: "it has been removed; use a new idempotency key".into(), ..gone }
                }
            })
        })
    }

    fn await_release(&self, id: &str, attachment: &Attachment) -> Result<()> {
        while self.ledger.is_held(id) {
            attachment.control.check_uncancelled()?;
            thread::sleep(POLL);
        }
        Ok(())
    }
}

fn first_refused(id: &str) -> Error {
    let message =
        format!("the first request with this key, {id}, was refused while this one waited");
    Error::new(code::IDEMPOTENCY_CONFLICT, message, "nothing ran, so submit it again")
}

//! Answers a request whose idempotency key was used before, with what came of the first.

use std::io::Write;
use std::thread;

use pinfold_model::{Digest, Error, Outcome, Result, Status, code};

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
                    if has_exact_stdout(&outcome) {
                        let _ = attachment.stdout.write_all(outcome.stdout.as_bytes());
                    } else if outcome.error.is_none() {
                        (attachment.notify)(Notice::OutputLost(Error::new(
                            code::OUTPUT_LOST,
                            "this repeats a job whose output was too long to keep, or was not text",
                            "get its outcome with --json, or run it again with a new key",
                        )));
                    }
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

/// An outcome keeps only the start of a stream, and only as text.
fn has_exact_stdout(outcome: &Outcome) -> bool {
    let digest_line = Outcome::evidence_of(&[], None, Digest::of(&outcome.stdout)).pop();
    let is_plain =
        !outcome.truncated.stdout && !outcome.stdout.contains(char::REPLACEMENT_CHARACTER);
    is_plain || outcome.evidence.last() == digest_line.as_ref()
}

fn first_refused(id: &str) -> Error {
    let message =
        format!("the first request with this key, {id}, was refused while this one waited");
    Error::new(code::IDEMPOTENCY_CONFLICT, message, "nothing ran, so submit it again")
}

//! Answers a request whose idempotency key was used before, with the result of the first request.

use std::io::Write;
use std::thread;

use pinfold_model::{Digest, Error, Job, Outcome, Result, Status, code};

use crate::admission::POLL_INTERVAL;
use crate::{Admission, Attachment, Engine, FirstRequest, KeyHolder, Notice, RunOptions, Session};

impl Engine {
    /// Gives the request that has this key, from the agent and for the provider in `options`. If there is none, one
    /// that is still on its way will be refused, so a client that has lost an answer knows that nothing will run.
    pub fn close_idempotency_key(
        &self,
        key: &str,
        options: &RunOptions,
    ) -> Result<Option<KeyHolder>> {
        // A key is valid if a job could have it.
        Job { idempotency_key: Some(key.to_owned()), ..Job::default() }.admit()?;
        let provider = self.route(options.provider_id())?;
        self.ledger.close_key(options.agent.as_deref(), provider.id(), key)
    }

    /// Waits for the job `id` to end, writes its output again, and gives its outcome.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn replay(&self, id: &str, mut attachment: Attachment) -> Result<Outcome> {
        (attachment.notify)(Notice::Repeat { id: id.to_owned() });
        loop {
            self.wait_until_unlocked(id, &attachment)?;
            match self.ledger.first(id)? {
                FirstRequest::Ended(outcome) => {
                    replay_output(&outcome, &mut attachment);
                    return Ok(*outcome);
                }
                FirstRequest::Forgotten => return Err(first_was_refused(id)),
                // The entry is open and nobody has its lock, so its process has died.
                FirstRequest::Open => self.recover()?,
            };
        }
    }

    /// Waits for the session that `admission` repeats to be set up, and gives it.
    pub(crate) fn first_session(
        &self,
        admission: &Admission,
        attachment: &Attachment,
    ) -> Result<Box<dyn Session>> {
        let id = &admission.id;
        (attachment.notify)(Notice::Repeat { id: id.clone() });
        self.wait_until_unlocked(id, attachment)?;
        let not_found = match self.session(id, admission.spec.options.agent.as_deref()) {
            Ok(session) => return Ok(session),
            Err(error) => error,
        };
        Err(match self.ledger()?.first(id)? {
            FirstRequest::Ended(outcome)
                if matches!(outcome.status, Status::Failed | Status::TimedOut) =>
            {
                outcome.error.unwrap_or(not_found)
            }
            FirstRequest::Forgotten => first_was_refused(id),
            _ => not_found.with_hint("it has been removed; use a new idempotency key"),
        })
    }

    fn wait_until_unlocked(&self, id: &str, attachment: &Attachment) -> Result<()> {
        while self.ledger.is_locked(id) {
            attachment.control.check_uncancelled()?;
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

/// An outcome keeps only the start of each stream, and only as text. Programs read stdout, so it is
/// written exactly or not at all. People read stderr, so it is written with a warning.
fn replay_output(outcome: &Outcome, attachment: &mut Attachment) {
    // guard: repeat-never-prints-other-bytes
    if has_exact_stdout(outcome) {
        write_stream(&mut attachment.stdout, &outcome.stdout);
    } else if outcome.error.is_none() {
        (attachment.notify)(Notice::OutputLost(Error::new(
            code::OUTPUT_LOST,
            "this repeats a job whose output was too long to keep, or was not text",
            "get its outcome with --json, or run it again with a new key",
        )));
    }
    write_stream(&mut attachment.stderr, &outcome.stderr);
    // guard: repeat-warns-of-inexact-stderr
    if may_be_altered(&outcome.stderr, outcome.truncated.stderr) {
        let warning = "this may not be the first job's exact standard error: only its start was kept, and only as text";
        (attachment.notify)(Notice::Warning(warning.into()));
    }
}

fn write_stream(stream: &mut dyn Write, text: &str) {
    if let Err(error) = stream.write_all(text.as_bytes()) {
        tracing::debug!(%error, "the caller stopped reading the repeated output");
    }
}

fn has_exact_stdout(outcome: &Outcome) -> bool {
    // The job may itself have printed U+FFFD, which the hash in its evidence can confirm.
    let hash_line = || Outcome::evidence_of(&[], None, Digest::of(&outcome.stdout)).pop();
    !may_be_altered(&outcome.stdout, outcome.truncated.stdout)
        || outcome.evidence.last() == hash_line().as_ref()
}

fn may_be_altered(text: &str, is_truncated: bool) -> bool {
    is_truncated || text.contains(char::REPLACEMENT_CHARACTER)
}

fn first_was_refused(id: &str) -> Error {
    let message =
        format!("the first request with this key, {id}, was refused while this one waited");
    Error::new(code::IDEMPOTENCY_CONFLICT, message, "nothing ran, so submit it again")
}

//! Holds a request that is over its approval threshold until the operator has seen and decided it.

mod description;
mod variables;

use std::io::{Cursor, Read};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::units::{MIB, format_millis, format_size};
use pinfold_model::{Error, Result, code, dollars};

use self::description::{JobInput, describe};
use crate::admission::POLL_INTERVAL;
use crate::ledger::ApprovalState;
use crate::{Admission, Attachment, Engine, Notice};

/// The most input that an approver is shown, and so the most that such a job may have.
const MAX_INPUT_BYTES: u64 = 4 * MIB;

impl Engine {
    /// Lists a request that needs approval, with all of its input. A frontend that answers before the
    /// job runs calls this first, so that its client finds the request listed.
    pub fn ask_approval(&self, admission: &Admission, input: Option<&[u8]>) -> Result<()> {
        self.list_request(admission, input.map_or(JobInput::None, JobInput::Bytes), false)
    }

    /// Lists the request, unless that has been done, and waits for the decision. The attachment's
    /// input is read to its end first, since it may be the script that the command runs.
    pub(crate) fn obtain_approval(
        &self,
        admission: &Admission,
        attachment: &mut Attachment,
    ) -> Result<()> {
        if admission.needs_approval()
            && self.ledger.approval(&admission.id)? == ApprovalState::Unlisted
        {
            let has_files = attachment.stage.is_some();
            match attachment.stdin.take() {
                Some(pipe) if attachment.terminal.is_none() => {
                    let bytes = self.read_input(pipe, attachment)?;
                    self.list_request(admission, JobInput::Bytes(&bytes), has_files)?;
                    attachment.stdin = Some(Box::new(Cursor::new(bytes)));
                }
                Some(keyboard) => {
                    attachment.stdin = Some(keyboard);
                    self.list_request(admission, JobInput::Terminal, has_files)?;
                }
                None => self.list_request(admission, JobInput::None, has_files)?,
            }
        }
        self.await_approval(admission, attachment)
    }

    /// Waits for the decision on a request that has been [listed](Self::ask_approval). It returns at
    /// once if the request needs no approval, or has it.
    pub fn await_approval(&self, admission: &Admission, attachment: &Attachment) -> Result<()> {
        if !admission.needs_approval() {
            return Ok(());
        }
        let _span = tracing::debug_span!("await_approval").entered();
        let reserved_usd = admission.reserved_usd();
        (attachment.notify)(Notice::AwaitingApproval { id: admission.id.clone(), reserved_usd });
        let timeout = self.settings.ledger.approval_timeout;
        let (code, reason) = loop {
            attachment.control.check_uncancelled()?;
            match self.ledger.approval(&admission.id)? {
                ApprovalState::Granted => {
                    (attachment.notify)(Notice::Approved);
                    return Ok(());
                }
                ApprovalState::Denied => {
                    break (code::APPROVAL_DENIED, "the operator denied it".into());
                }
                _ if admission.admitted_at.elapsed() >= timeout => {
                    let waited = format_millis(timeout.as_millis() as u64);
                    break (code::APPROVAL_TIMED_OUT, format!("none came in {waited}"));
                }
                _ => thread::sleep(POLL_INTERVAL),
            }
        };
        let message = format!(
            "a reservation of {} needs approval (`approval_threshold_usd`), and {reason}",
            dollars(reserved_usd)
        );
        Err(Error::new(code, message, "lower max_cost_usd, or ask the operator"))
    }

    /// Whether the request is listed, undecided, and has time left.
    pub(crate) fn is_awaiting_approval(&self, admission: &Admission) -> Result<bool> {
        let has_time = admission.admitted_at.elapsed() < self.settings.ledger.approval_timeout;
        Ok(admission.needs_approval()
            && has_time
            && self.ledger.approval(&admission.id)? == ApprovalState::Waiting)
    }

    fn list_request(&self, admission: &Admission, input: JobInput, has_files: bool) -> Result<()> {
        if !admission.needs_approval() {
            return Ok(());
        }
        if matches!(input, JobInput::Bytes(bytes) if bytes.len() as u64 > MAX_INPUT_BYTES) {
            let max = format_size(MAX_INPUT_BYTES);
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                format!("the job needs approval, and an approver can be shown only {max} of input"),
                "pass the data in a volume, or keep max_cost_usd within `approval_threshold_usd`",
            ));
        }
        self.ledger.list_for_approval(&admission.id, &describe(admission, input, has_files))
    }

    /// Reads the job's input, up to one byte more than may be shown. It gives up at a cancel, or at the approval's timeout.
    fn read_input(&self, input: Box<dyn Read + Send>, attachment: &Attachment) -> Result<Vec<u8>> {
        let (sender, receiver) = mpsc::channel();
        // The thread is never joined, since a read cannot be interrupted.
        thread::spawn(move || {
            let mut bytes = Vec::new();
            sender.send(input.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes).map(|_| bytes))
        });
        let start = Instant::now();
        let mut has_warned = false;
        while start.elapsed() < self.settings.ledger.approval_timeout {
            attachment.control.check_uncancelled()?;
            if let Ok(read) = receiver.recv_timeout(POLL_INTERVAL) {
                return read.map_err(|error| Error::io("read", "the job's input", error));
            }
            if !has_warned && start.elapsed() > Duration::from_secs(1) {
                let text = "the job needs approval, which is asked for once its input has ended";
                (attachment.notify)(Notice::Warning(text.into()));
                has_warned = true;
            }
        }
        Err(Error::new(
            code::APPROVAL_TIMED_OUT,
            "the job needs approval, and its input did not end, so it could not be shown",
            "close the input, or start a session and run the command there",
        ))
    }
}

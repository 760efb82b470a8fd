//! The `run` tool, which runs a shell command and reports its output.

use std::ops::Range;
use std::sync::Arc;

use pinfold_engine::{Output, Session, Until};
use pinfold_model::units::format_millis;
use pinfold_model::{Exec, Outcome, Result, Status, code};
use pinfold_session::AsyncOutput;
use rustix::process::Signal;
use serde::Deserialize;
use utoipa::ToSchema;

use super::text_reader::{OUTPUT_PREFIX, first_kept_byte};
use super::truncate::{TruncatedOutput, Truncator};
use super::{MAX_REPLY_BYTES, Reply, ToolArguments, append_note};
use crate::failure::{internal_error, invalid_request};
use crate::mcp::sandbox::{SandboxSession, ToolContext, blocking};

const DEFAULT_TIMEOUT_SEC: f64 = 120.0;
const MAX_TIMEOUT_SEC: f64 = 86_400.0;
/// A command's measured duration can fall this far short of the timeout that ended it.
const TIMEOUT_TOLERANCE_MS: u64 = 100;
const MAX_REPORTED_DENIALS: usize = 5;
const BASH: &str = "/bin/bash";

/// Run a shell command in the sandbox, and get its output (stdout and stderr together) and its exit
/// code. The shell is bash, or sh if the image has no bash. Files and background processes last between
/// calls, but each call is a new shell in the working folder, so `cd` and variables do not. There is
/// no input and no terminal. Start a server as `COMMAND > log 2>&1 &`. Long output is cut in the
/// middle, with a note on how to read the rest.
#[derive(Deserialize, ToSchema)]
pub(super) struct RunCommand {
    /// The command. It may have several lines.
    command: String,
    /// End the command and all that it started after this many seconds. 120 by default.
    timeout_sec: Option<f64>,
}

/// A command that the tool has started.
#[derive(Clone)]
struct StartedCommand {
    session: Arc<dyn Session>,
    id: String,
}

impl ToolArguments for RunCommand {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        let timeout_sec = self.timeout_sec.unwrap_or(DEFAULT_TIMEOUT_SEC);
        if !(1.0..=MAX_TIMEOUT_SEC).contains(&timeout_sec) {
            let hint = format!("give between 1 and {MAX_TIMEOUT_SEC} seconds");
            return Err(invalid_request("`timeout_sec` is out of range", &hint));
        }
        let timeout_ms = (timeout_sec * 1000.0) as u64;
        let command = StartedCommand::start(context, self.command, timeout_ms).await?;
        let (output, outcome) = match command.collect_output(context).await {
            Ok(ended) => ended,
            Err(error) => {
                // Nobody could learn the result of a command that ran on.
                if let Err(error) = command.cancel(Signal::KILL).await {
                    tracing::debug!(code = error.code, "cannot kill a command that nobody follows");
                }
                return Err(error);
            }
        };

        let mut text = String::from_utf8_lossy(&output.head).into_owned();
        if !output.omitted.is_empty() {
            let note = blocking(move || Ok(command.describe_omission(output.omitted))).await?;
            append_note(&mut text, &note);
            text.push_str(&String::from_utf8_lossy(&output.tail));
        }
        append_outcome(&mut text, &outcome, timeout_ms);
        Ok(Reply { is_error: outcome.status != Status::Completed, ..Reply::from(text) })
    }
}

impl StartedCommand {
    async fn start(context: &ToolContext, script: String, timeout_ms: u64) -> Result<Self> {
        let start = move |context: &ToolContext, current: &SandboxSession| {
            let mut exec = if has_bash(context, current) {
                Exec::new([BASH, "-c", &script])
            } else {
                Exec::shell(&script)
            };
            exec.user = context.user.clone();
            exec.timeout_ms = Some(timeout_ms);
            current.session.start(&exec)
        };
        let (current, command) = context.in_session(start).await?;
        Ok(Self { session: current.session.clone(), id: command.id })
    }

    /// Follows the command to its end. Cancelling the call cancels the command, which still ends with an outcome.
    async fn collect_output(&self, context: &ToolContext) -> Result<(TruncatedOutput, Outcome)> {
        let Self { session, id } = self.clone();
        let reader = blocking(move || session.output(&id, 0, Until::Ended)).await?;
        let mut output = AsyncOutput::new(reader);
        let mut truncator = Truncator::new(MAX_REPLY_BYTES);
        let mut is_cancelled = false;
        loop {
            tokio::select! {
                () = context.cancellation().cancelled(), if !is_cancelled => {
                    is_cancelled = true;
                    self.cancel(Signal::TERM).await?;
                }
                next = output.next() => match next? {
                    Output::Data { bytes, .. } => truncator.push(&bytes),
                    Output::Gap { lost_bytes, .. } => truncator.skip(lost_bytes),
                    Output::End(outcome) => {
                        let outcome = outcome.ok_or_else(internal_error)?;
                        return Ok((truncator.finish(), *outcome));
                    }
                },
            }
        }
    }

    async fn cancel(&self, signal: Signal) -> Result<()> {
        let Self { session, id } = self.clone();
        blocking(move || session.cancel(&id, signal.as_raw())).await
    }

    /// The note that stands for the omitted output, and says how to read it. Blocks.
    fn describe_omission(&self, omitted: Range<u64>) -> String {
        let count = omitted.end - omitted.start;
        let first_kept = first_kept_byte(&*self.session, &self.id);
        let offset = omitted.start.max(first_kept);
        let call = format!(
            "call read with {{\"path\": \"{OUTPUT_PREFIX}{}\", \"byte_offset\": {offset}}}",
            self.id
        );
        if first_kept == 0 {
            return format!(
                "{count} bytes are left out here. To see them, {call}, or grep with that path."
            );
        }
        let lost = (offset - omitted.start).min(count);
        format!(
            "{count} bytes are left out here, and the first {lost} of them were not kept: send so much \
             output to a file. To see the others, {call}."
        )
    }
}

/// A sandbox at its process limit cannot be asked for a file. It can still run `sh`, and is asked again next time.
fn has_bash(context: &ToolContext, current: &SandboxSession) -> bool {
    if let Some(known) = current.has_bash.get() {
        return *known;
    }
    let files = context.host.files(&*current.session, None);
    let exists = match files.and_then(|mut files| files.stat(BASH.as_ref(), true)) {
        Ok(_) => true,
        Err(error) if error.code == code::FILE_NOT_FOUND => false,
        Err(_) => return false,
    };
    *current.has_bash.get_or_init(|| exists)
}

/// Adds notes on the hosts that were denied, on any error, and on the exit code.
fn append_outcome(text: &mut String, outcome: &Outcome, timeout_ms: u64) {
    let denials = outcome.denials_to_explain();
    if !denials.is_empty() && outcome.had_no_network() {
        append_note(text, "The sandbox has no network.");
    }
    for denied in denials.iter().take(MAX_REPORTED_DENIALS) {
        let port = denied.port.map(|port| format!(":{port}")).unwrap_or_default();
        let note = format!(
            "Denied {}{port}: {}. Only the operator can allow it.",
            denied.host, denied.reason
        );
        append_note(text, &note);
    }
    if let Some(error) = &outcome.error {
        // The end of the sandbox's lifetime gives a command the same error code, but before its own timeout.
        let used_whole_timeout =
            outcome.usage.duration_ms.is_none_or(|used| used + TIMEOUT_TOLERANCE_MS >= timeout_ms);
        let explanation = if error.code == code::TIMED_OUT && used_whole_timeout {
            let timeout = format_millis(timeout_ms);
            format!("it ran past {timeout}; raise timeout_sec, or run it in the background")
        } else {
            format!("{error}; {}", error.hint)
        };
        append_note(text, &format!("error[{}]: {explanation}", error.code));
    }
    let exit_code = outcome.exit_code.unwrap_or(outcome.exit_status().into());
    append_note(text, &format!("exit code {exit_code}"));
}

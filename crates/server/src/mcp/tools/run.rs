//! `run`

use std::ops::Range;
use std::time::Duration;

use pinfold_engine::{Output, Session, Until};
use pinfold_model::units::format_millis;
use pinfold_model::{Exec, Outcome, Result, Status, code};
use rustix::process::Signal;
use serde::Deserialize;
use utoipa::ToSchema;

use super::cut::{Cut, Cutter};
use super::source::{OUTPUT_PREFIX, first_kept};
use super::{REPLY_BYTES, Reply, Work, remark};
use crate::failure::invalid;
use crate::mcp::sandbox::{Bench, Live};

const DEFAULT_TIMEOUT_SEC: f64 = 120.0;
const MAX_TIMEOUT_SEC: f64 = 86_400.0;
const MAX_DENIALS: usize = 5;
/// How soon a cancel is noticed.
const TIMEOUT: Duration = Duration::from_millis(100);
const BASH: &str = "/bin/bash";

/// Run a shell command in the sandbox, and get its output (stdout and stderr together) and its exit
/// code. The shell is bash, or sh if the image has no bash. Files and background processes last between
/// calls, but each call is a new shell in the working folder, so `cd` and variables do not. There is
/// no input and no terminal. Start a server as `COMMAND > log 2>&1 &`. Long output is cut in the
/// middle, with a note on how to read the rest.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Run {
    /// The command. It may have several lines.
    command: String,
    /// End the command and all that it started after this many seconds. 120 by default.
    timeout_sec: Option<f64>,
}

impl Work for Run {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let seconds = self.timeout_sec.unwrap_or(DEFAULT_TIMEOUT_SEC);
        if !(1.0..=MAX_TIMEOUT_SEC).contains(&seconds) {
            let hint = format!("give between 1 and {MAX_TIMEOUT_SEC} seconds");
            return Err(invalid("`timeout_sec` is out of range", &hint));
        }
        let timeout_ms = (seconds * 1000.0) as u64;
        let (live, command) = bench.begin(|live| {
            let exec = match has_bash(bench, live) {
                true => Exec::new([BASH, "-c", &self.command]),
                false => Exec::shell(&self.command),
            };
            live.session.start(&Exec { timeout_ms: Some(timeout_ms), ..exec })
        })?;
        let (session, id) = (&*live.session, &command.id);
        let (Cut { head, omitted, tail }, outcome) = follow(bench, session, id)
            .inspect_err(|_| drop(session.cancel(id, Signal::KILL.as_raw())))?;
        let mut text = String::from_utf8_lossy(&head).into_owned();
        if !omitted.is_empty() {
            remark(&mut text, &way_to_the_rest(session, id, omitted));
            text.push_str(&String::from_utf8_lossy(&tail));
        }
        report(&mut text, &outcome, timeout_ms);
        Ok(Reply { text, is_error: outcome.status != Status::Completed })
    }
}

/// A sandbox that is too full to be asked can still run `sh`, and is asked again next time.
fn has_bash(bench: &Bench, live: &Live) -> bool {
    live.has_bash.get().copied().unwrap_or_else(|| {
        let files = bench.keeper.files(&*live.session);
        match files.and_then(|mut files| files.stat(BASH.as_ref(), true)) {
            Err(error) if error.code != code::FILE_NOT_FOUND => false,
            found => *live.has_bash.get_or_init(|| found.is_ok()),
        }
    })
}

fn follow(bench: &Bench, session: &dyn Session, id: &str) -> Result<(Cut, Outcome)> {
    let (mut reader, mut cutter) = (session.output(id, 0, Until::Ended)?, Cutter::new(REPLY_BYTES));
    let mut is_cancelled = false;
    loop {
        if !is_cancelled && bench.ticket.is_cancelled() {
            is_cancelled = true;
            session.cancel(id, Signal::TERM.as_raw())?;
        }
        match reader.next(TIMEOUT)? {
            Some(Output::Data { bytes, .. }) => cutter.push(&bytes),
            Some(Output::Gap { lost_bytes, .. }) => cutter.skip(lost_bytes),
            Some(Output::End(Some(outcome))) => return Ok((cutter.finish(), *outcome)),
            Some(Output::End(None)) | None => {}
        }
    }
}

fn way_to_the_rest(session: &dyn Session, id: &str, omitted: Range<u64>) -> String {
    let (count, path) = (omitted.end - omitted.start, format!("{OUTPUT_PREFIX}{id}"));
    let kept = first_kept(session, id);
    let from = omitted.start.max(kept);
    let call = format!("call read with {{\"path\": \"{path}\", \"byte_offset\": {from}}}");
    match kept {
        0 => {
            format!("{count} bytes are left out here. To see them, {call}, or grep with that path.")
        }
        _ => format!(
            "{count} bytes are left out here, and the first {} of them were not kept: send so much \
             output to a file. To see the others, {call}.",
            (from - omitted.start).min(count)
        ),
    }
}

fn report(text: &mut String, outcome: &Outcome, timeout_ms: u64) {
    for denied in outcome.network.denied.iter().take(MAX_DENIALS) {
        let port = denied.port.map(|port| format!(":{port}")).unwrap_or_default();
        let (host, reason) = (&denied.host, denied.reason);
        remark(text, &format!("Denied {host}{port}: {reason}. Only the operator can allow it."));
    }
    // The sandbox's own lifetime ends a command in the same way, but sooner.
    let used_its_time = outcome.usage.duration_ms.is_none_or(|used| used + 100 >= timeout_ms);
    match &outcome.error {
        Some(error) if error.code == code::TIMED_OUT && used_its_time => {
            let (limit, cure) =
                (format_millis(timeout_ms), "raise timeout_sec, or run it in the background");
            remark(text, &format!("error[{}]: it ran past {limit}; {cure}", error.code));
        }
        Some(error) => remark(text, &format!("error[{}]: {error}; {}", error.code, error.hint)),
        None => {}
    }
    let code = outcome.exit_code.unwrap_or(outcome.exit_status().into());
    remark(text, &format!("exit code {code}"));
}

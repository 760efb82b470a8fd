//! How the ledger's reports describe a request.

use pinfold_model::Job;

const BRIEF_BYTES: usize = 120;

/// One line that is enough to recognise it.
pub(crate) fn brief(job: &Job) -> String {
    let whole = job.command_line();
    let start = &whole[..whole.floor_char_boundary(BRIEF_BYTES)];
    let mark = if start.len() < whole.len() { "…" } else { "" };
    format!("{} {start}{mark}", job.image).trim_end().replace('\n', " ")
}

//! Entries that wait for the operator's approval. They keep their reservation meanwhile.

use pinfold_model::{Error, Result, code};
use rusqlite::params;

use super::{Durability, Ledger, LedgerEntry};

/// Cuts a summary back to its first line. The rest was for the approver, and may hold the job's
/// input and the values of its variables.
pub(super) const FORGET_DETAILS: &str =
    "summary = substr(summary, 1, min(1000, instr(summary || char(10), char(10)) - 1))";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ApprovalState {
    /// Nobody can decide it yet, since its description is not complete.
    Unlisted,
    Waiting,
    Granted,
    Denied,
}

impl Ledger {
    /// The entries that await a decision, oldest first.
    pub fn waiting(&self) -> Result<Vec<LedgerEntry>> {
        self.entries_where("ended IS NULL AND status = 'waiting'", [])
    }

    /// Adds `details` to the entry's summary, and lets it be decided. Only the first call has any effect.
    pub(crate) fn list_for_approval(&self, id: &str, details: &str) -> Result<()> {
        self.change(Durability::ProcessDeath, |database| {
            let update = "UPDATE entries SET status = 'waiting', summary = summary || ?
                          WHERE id = ? AND status = 'preparing'";
            database.execute(update, [details, id])?;
            Ok(())
        })
    }

    /// Approves or denies the waiting entry whose id starts with `id`.
    pub fn decide(&self, id: &str, approve: bool) -> Result<LedgerEntry> {
        let not_found = |message: String| {
            Error::new(code::APPROVAL_NOT_FOUND, message, "`pinfold approve` lists those that wait")
        };
        let mut found = self.waiting()?;
        found.retain(|entry| !id.is_empty() && entry.id.starts_with(id));
        let [entry] = <[LedgerEntry; 1]>::try_from(found).map_err(|found| {
            not_found(format!(
                "{} waiting requests have an id that starts with {id:?}",
                found.len()
            ))
        })?;
        let status = if approve { "running" } else { "denied" };
        let began = approve.then(|| (self.clock)());
        let changed = self.change(Durability::PowerCut, |database| {
            let update =
                format!("UPDATE entries SET status = ?, began = ?, {FORGET_DETAILS} WHERE id = ? AND status = 'waiting'");
            Ok(database.execute(&update, params![status, began, entry.id])?)
        })?;
        match changed {
            0 => Err(not_found(format!("{} no longer waits", entry.id))),
            _ => Ok(LedgerEntry { status: status.to_owned(), ..entry }),
        }
    }

    pub(crate) fn approval(&self, id: &str) -> Result<ApprovalState> {
        let query = "SELECT status FROM entries WHERE id = ?";
        let status: String =
            self.read(|database| Ok(database.query_row(query, [id], |row| row.get(0))?))?;
        Ok(match status.as_str() {
            "preparing" => ApprovalState::Unlisted,
            "waiting" => ApprovalState::Waiting,
            "running" => ApprovalState::Granted,
            _ => ApprovalState::Denied,
        })
    }
}

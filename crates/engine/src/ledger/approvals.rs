//! Entries that wait for the operator's approval. They keep their reservation meanwhile.

use pinfold_model::{Error, Result, code};
use rusqlite::{Transaction, params};

use super::{Durability, Ledger, LedgerEntry, LedgerResult};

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
        let changed = self.change_and_erase(|database| {
            let update =
                format!("UPDATE entries SET status = ?, began = ?, {FORGET_DETAILS} WHERE id = ? AND status = 'waiting'");
            Ok(database.execute(&update, params![status, began, entry.id])?)
        })?;
        match changed {
            0 => Err(not_found(format!("{} no longer waits", entry.id))),
            _ => Ok(LedgerEntry { status: status.to_owned(), ..entry }),
        }
    }

    /// Runs `work`, which closes the entry `id`. If the entry still awaits a decision, this also erases its details.
    pub(super) fn change_to_close(
        &self,
        id: &str,
        durability: Durability,
        work: impl FnOnce(&Transaction) -> LedgerResult<()>,
    ) -> Result<()> {
        let query = "SELECT 1 FROM entries WHERE id = ? AND status = 'waiting'";
        let is_waiting =
            self.read(|database| Ok(database.prepare_cached(query)?.exists([id])?))?;
        if is_waiting { self.change_and_erase(work) } else { self.change(durability, work) }
    }

    /// Runs `work`, which drops an entry's details, and removes their bytes from the ledger's files. SQLite would
    /// otherwise leave them in its free pages and its write-ahead log. Other changes are spared the extra writes.
    fn change_and_erase<T>(&self, work: impl FnOnce(&Transaction) -> LedgerResult<T>) -> Result<T> {
        let value = self.change(Durability::PowerCut, |database| {
            // guard: approval-details-are-overwritten
            database.pragma_update(None, "secure_delete", true)?;
            let result = work(database);
            database.pragma_update(None, "secure_delete", false)?;
            result
        })?;
        // The change is committed, so a failure to empty the log must not be reported as its failure.
        let emptied = self.with_connection(|database| {
            Ok(database.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
        });
        if let Err(error) = emptied {
            tracing::debug!(%error, "cannot empty the ledger's write-ahead log");
        }
        Ok(value)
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

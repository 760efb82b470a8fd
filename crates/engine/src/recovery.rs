//! Settles the ledger's entries whose process has died, or whose session ended with nobody watching.

use pinfold_model::{Cost, Error, Outcome, Provenance, Result, Status, Truncated, code};

use crate::Engine;
use crate::ledger::{DeferredBooking, EntryKind, Orphan};

impl Engine {
    /// Recovers if a process has died. It is quick otherwise, so it can run at every start.
    pub fn sweep(&self) {
        if self.ledger.has_abandoned_locks()
            && let Err(error) = self.recover()
        {
            tracing::debug!(%error, "cannot recover the ledger");
        }
    }

    /// Settles every open entry that no process will settle, and says whether there was any.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn recover(&self) -> Result<bool> {
        let mut settled_any = false;
        for orphan in self.ledger.orphans()? {
            settled_any |= self.settle_orphan(&orphan)?;
        }
        Ok(settled_any)
    }

    /// Gives `false` for an entry that must stay open.
    fn settle_orphan(&self, orphan: &Orphan) -> Result<bool> {
        if let Some(deferred) = &orphan.deferred {
            self.book_deferred(orphan, deferred)?;
            return Ok(true);
        }
        match (orphan.kind, orphan.age_ms) {
            // It was never approved, so nothing ran.
            (_, None) => self.ledger.close(&orphan.id, Status::Refused, 0)?,
            (EntryKind::Pull, _) => {
                self.ledger.close(&orphan.id, Status::Failed, orphan.bill.pull_usd)?
            }
            (_, Some(age_ms)) => {
                let Some(mut outcome) = self.final_outcome(orphan) else { return Ok(false) };
                if outcome.cost.is_none() {
                    let is_priced = orphan.bill.reserved_usd > 0;
                    outcome.cost = is_priced.then(|| orphan.bill.charge_unmeasured(age_ms));
                    outcome = self.signer.sign_again(outcome);
                }
                self.ledger.settle(&outcome, &self.signer)?;
            }
        }
        Ok(true)
    }

    fn book_deferred(&self, orphan: &Orphan, deferred: &DeferredBooking) -> Result<()> {
        let outcome = deferred.outcome.clone().unwrap_or_else(|| {
            let message =
                "the job ended while the state folder's disk was full, and its outcome was not kept";
            let cost =
                Cost { reserved_usd: orphan.bill.reserved_usd, cost_usd: deferred.booking.cost_usd };
            self.signer.sign_again(Outcome { cost: Some(cost), ..self.lost_outcome(orphan, message) })
        });
        self.ledger.book(deferred.booking, &outcome, &self.signer)
    }

    /// `None` while the orphan's session is alive, or while its provider cannot say.
    fn final_outcome(&self, orphan: &Orphan) -> Option<Outcome> {
        if orphan.kind == EntryKind::Session {
            let sessions = self.route(&orphan.provider).ok()?.sessions()?;
            if let Some(session) = sessions.open(&orphan.id).ok()? {
                return session.info().ok()?.outcome;
            }
        }
        Some(
            self.lost_outcome(
                orphan,
                "Pinfold was killed before the job ended, and the job with it",
            ),
        )
    }

    fn lost_outcome(&self, orphan: &Orphan, message: &str) -> Outcome {
        let error = Error::new(
            code::JOB_LOST,
            message,
            "submit it again, with a new key, if it is safe to repeat; it may have run in part or in whole",
        );
        let provenance = Provenance { provider: orphan.provider.clone(), ..Provenance::default() };
        let lost = self.signer.lost(orphan.id.clone(), orphan.job.clone(), provenance, error);
        Outcome { truncated: Truncated { stdout: true, stderr: true }, ..lost }
    }
}

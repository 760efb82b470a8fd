//! Settles the ledger's entries whose process died, or whose session ended unseen.

use pinfold_model::{Cost, Error, Outcome, Provenance, Result, Status, Truncated, code};

use crate::Engine;
use crate::ledger::{Ending, Kind, Orphan};

impl Engine {
    /// Quick when no process has died, so it can run at every start.
    pub fn sweep(&self) {
        if self.ledger.has_dropped_holds() {
            let _ = self.recover();
        }
    }

    /// Says whether it settled any.
    pub fn recover(&self) -> Result<bool> {
        let mut any = false;
        for orphan in self.ledger.orphans()? {
            let Orphan { id, bill, .. } = &orphan;
            if let Some(Ending { booking, outcome, .. }) = &orphan.ending {
                let cost = Cost { reserved_usd: bill.reserved_usd, cost_usd: booking.cost_usd };
                let outcome = outcome.clone().unwrap_or_else(|| {
                    let lost = self.lost(&orphan, "the job ended while the state folder's disk was full, and its outcome was not kept");
                    self.signer.sign_again(Outcome { cost: Some(cost), ..lost })
                });
                self.ledger.book(*booking, &outcome, &self.signer)?;
                any = true;
                continue;
            }
            match (orphan.kind, orphan.age_ms) {
                (_, None) => self.ledger.close(id, Status::Refused, 0)?,
                (Kind::Pull, _) => self.ledger.close(id, Status::Failed, bill.pull_usd)?,
                (_, Some(age_ms)) => match self.fate(&orphan) {
                    Some(outcome) if outcome.cost.is_some() => {
                        self.ledger.settle(&outcome, &self.signer)?
                    }
                    Some(outcome) => {
                        let cost =
                            Some(bill.charge_unmeasured(age_ms)).filter(|_| bill.reserved_usd > 0);
                        self.ledger.settle(
                            &self.signer.sign_again(Outcome { cost, ..outcome }),
                            &self.signer,
                        )?
                    }
                    None => continue,
                },
            }
            any = true;
        }
        Ok(any)
    }

    /// `None` while its session lives, or cannot be asked after.
    fn fate(&self, orphan: &Orphan) -> Option<Outcome> {
        if orphan.kind == Kind::Session {
            let sessions = self.route(&orphan.provider).ok()?.sessions()?;
            if let Some(session) = sessions.open(&orphan.id).ok()? {
                return session.info().ok()?.outcome;
            }
        }
        Some(self.lost(orphan, "Pinfold was killed before the job ended, and the job with it"))
    }

    fn lost(&self, orphan: &Orphan, message: &str) -> Outcome {
        let error = Error::new(
            code::JOB_LOST,
            message,
            "submit it again, with a new key, if it is safe to repeat; it may have run in part or in whole",
        );
        let provenance = Provenance { provider: orphan.provider.clone(), ..Provenance::default() };
        let lost = self.signer.lost(orphan.id.clone(), orphan.job_digest, provenance, error);
        Outcome { truncated: Truncated { stdout: true, stderr: true }, ..lost }
    }
}

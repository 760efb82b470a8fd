//! What one request has reserved and run up, from its admission until it is settled.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use pinfold_model::{Bill, Error, Outcome, Result, Status, code, dollars};

use crate::ledger::{Booking, Claim, Hold, Ledger};
use crate::{Signer, lock};

/// The default is for a request that the ledger has no interest in.
#[derive(Default)]
pub struct Reservation(Option<Box<Open>>);

struct Open {
    ledger: Arc<Ledger>,
    claim: Claim,
    /// The caller or its policy named the amount, so it cannot grow.
    is_fixed: bool,
    progress: Mutex<Progress>,
    hold: Hold,
}

struct Progress {
    bill: Bill,
    /// For a pull that has not yet ended well.
    toll_usd: u64,
    /// It has gone to a provider, so only an outcome or a recovery may close it.
    under_way: Option<Instant>,
}

impl Reservation {
    pub(crate) fn open(ledger: Arc<Ledger>, claim: Claim, hold: Hold, is_fixed: bool) -> Self {
        let progress = Mutex::new(Progress { bill: claim.bill, toll_usd: 0, under_way: None });
        Self(Some(Box::new(Open { ledger, claim, is_fixed, progress, hold })))
    }

    /// `None` if there is no entry to settle.
    pub fn bill(&self) -> Option<Bill> {
        self.0.as_ref().map(|open| open.progress().bill)
    }

    /// For the provider, before it downloads this much from a registry.
    pub fn allow_pull(&self, bytes: u64) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        let mut progress = open.progress();
        let (mut bill, toll_usd) = (progress.bill, progress.bill.prices.of_pull(bytes));
        let pull_usd = bill.pull_usd.saturating_add(toll_usd);
        if !open.is_fixed {
            bill.reserved_usd = open.claim.bill.reserved_usd.saturating_add(pull_usd);
        }
        let threshold = open.claim.budget.approval_threshold_usd;
        let approved = threshold.unwrap_or(u64::MAX).max(open.claim.bill.reserved_usd);
        if pull_usd > bill.reserved_usd || bill.reserved_usd > approved {
            let message = format!(
                "pulling the image would cost {}, which was not reserved",
                dollars(toll_usd)
            );
            return Err(Error::new(code::COST_LIMIT, message, "set a max_cost_usd that covers it"));
        }
        if bill != progress.bill {
            open.ledger.revise(&open.claim, &bill)?;
        }
        (progress.bill, progress.toll_usd) = (bill, toll_usd);
        Ok(())
    }

    /// For the provider, once it has the image. A pull that failed costs nothing.
    pub fn pulled(&self) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        let mut progress = open.progress();
        match std::mem::take(&mut progress.toll_usd) {
            0 => Ok(()),
            toll_usd => {
                progress.bill.pull_usd += toll_usd;
                open.ledger.revise(&open.claim, &progress.bill)
            }
        }
    }

    /// For the provider, before it pays a seller. `usd` is all that it will then have paid, and is charged
    /// even after a crash.
    pub fn set_paid(&self, usd: u64) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        let mut progress = open.progress();
        progress.bill.pull_usd = usd;
        open.ledger.revise(&open.claim, &progress.bill)
    }

    /// Books the outcome's cost: now, or else as soon as the ledger can be written again.
    pub(crate) fn settle(&self, outcome: &Outcome, signer: &Signer) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        self.set_under_way();
        open.ledger.settle(outcome, signer).or_else(|_| {
            let kept = open.claim.key.as_ref().map(|_| signer.without_output(outcome.clone()));
            open.hold.leave(Booking::of(outcome), kept)
        })
    }

    /// For a pull, which has no outcome.
    pub(crate) fn close(&self, status: Status) -> Result<()> {
        self.set_under_way();
        self.0.as_ref().map_or(Ok(()), |open| open.close(status, open.progress().bill.pull_usd))
    }

    pub(crate) fn age_ms(&self) -> u64 {
        let since = self.0.as_ref().and_then(|open| open.progress().under_way);
        since.map_or(0, |since| since.elapsed().as_millis() as u64)
    }

    pub(crate) fn needs_approval(&self) -> bool {
        self.0.as_ref().is_some_and(|open| open.claim.needs_approval())
    }

    pub(crate) fn set_under_way(&self) {
        self.0.iter().for_each(|open| {
            open.progress().under_way.get_or_insert_with(Instant::now);
        });
    }
}

impl Open {
    fn close(&self, status: Status, cost_usd: u64) -> Result<()> {
        let closed = self.ledger.close(&self.claim.id, status, cost_usd);
        closed.or_else(|_| self.hold.leave(Booking { status, cost_usd }, None))
    }

    fn progress(&self) -> MutexGuard<'_, Progress> {
        lock(&self.progress)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if self.progress().under_way.is_none() {
            let _ = self.close(Status::Refused, 0);
        }
    }
}

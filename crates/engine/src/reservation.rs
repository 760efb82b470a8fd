//! What one request has reserved and spent, from its admission until it is settled.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pinfold_model::{Bill, Error, Outcome, Result, Status, code, dollars};

use crate::Signer;
use crate::ledger::{Booking, EntryLock, Ledger, NewEntry};

/// The default is for a request that has no entry in the ledger. Its methods then do nothing.
#[derive(Default)]
pub struct Reservation(Option<Box<OpenEntry>>);

struct OpenEntry {
    ledger: Arc<Ledger>,
    entry: NewEntry,
    /// Whether the caller or its policy stated the amount, so that a pull cannot raise it.
    is_fixed: bool,
    progress: Mutex<Progress>,
    lock: EntryLock,
}

struct Progress {
    bill: Bill,
    /// The price of a pull that has been allowed, and has not yet succeeded.
    pending_pull_usd: u64,
    /// When the request went to its provider. From then on, only an outcome or a recovery may close it.
    under_way_since: Option<Instant>,
}

impl Reservation {
    pub(crate) fn open(
        ledger: Arc<Ledger>,
        entry: NewEntry,
        lock: EntryLock,
        is_fixed: bool,
    ) -> Self {
        let progress = Progress { bill: entry.bill, pending_pull_usd: 0, under_way_since: None };
        Self(Some(Box::new(OpenEntry { ledger, entry, is_fixed, progress: progress.into(), lock })))
    }

    /// `None` if there is no entry to settle.
    pub fn bill(&self) -> Option<Bill> {
        self.0.as_ref().map(|open| open.progress.lock().bill)
    }

    /// A provider calls this before it downloads `bytes` from a registry. It fails if they cannot be paid for.
    pub fn allow_pull(&self, bytes: u64) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        let mut progress = open.progress.lock();
        let mut bill = progress.bill;
        let price_usd = bill.prices.of_pull(bytes);
        let all_pulls_usd = bill.pull_usd.saturating_add(price_usd);
        let admitted_usd = open.entry.bill.reserved_usd;
        if !open.is_fixed {
            bill.reserved_usd = admitted_usd.saturating_add(all_pulls_usd);
        }
        // guard: pull-must-fit-the-reservation
        let exceeds_reservation = all_pulls_usd > bill.reserved_usd;
        // A pull must not take the reservation past the approval threshold without an approval.
        let threshold_usd = open.entry.budget.approval_threshold_usd.unwrap_or(u64::MAX);
        if exceeds_reservation || bill.reserved_usd > threshold_usd.max(admitted_usd) {
            let price = dollars(price_usd);
            let message = format!("pulling the image would cost {price}, which was not reserved");
            return Err(Error::new(code::COST_LIMIT, message, "set a max_cost_usd that covers it"));
        }
        if bill != progress.bill {
            open.ledger.revise(&open.entry, &bill)?;
        }
        progress.bill = bill;
        progress.pending_pull_usd = price_usd;
        Ok(())
    }

    /// A provider calls this once it has the image, which charges for the pull. A failed pull is free.
    pub fn pulled(&self) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        let mut progress = open.progress.lock();
        let price_usd = std::mem::take(&mut progress.pending_pull_usd);
        if price_usd == 0 {
            return Ok(());
        }
        progress.bill.pull_usd += price_usd;
        open.ledger.revise(&open.entry, &progress.bill)
    }

    /// A provider calls this before it pays a seller. `usd` is all that it will then have paid, and
    /// is charged even after a crash.
    pub fn set_paid(&self, usd: u64) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        let mut progress = open.progress.lock();
        progress.bill.pull_usd = usd;
        open.ledger.revise(&open.entry, &progress.bill)
    }

    /// Books the outcome's cost: now, or else as soon as the ledger can be written again.
    pub(crate) fn settle(&self, outcome: &Outcome, signer: &Signer) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        self.set_under_way();
        open.ledger.settle(outcome, signer).or_else(|error| {
            tracing::debug!(%error, "cannot settle now; leaving the cost for a recovery");
            let for_repeats =
                open.entry.key.as_ref().map(|_| signer.without_output(outcome.clone()));
            open.lock.defer(Booking::of(outcome), for_repeats)
        })
    }

    /// Closes the entry of a pull, which has no outcome.
    pub(crate) fn close(&self, status: Status) -> Result<()> {
        let Some(open) = &self.0 else { return Ok(()) };
        self.set_under_way();
        let cost_usd = open.progress.lock().bill.pull_usd;
        open.close(Booking { status, cost_usd })
    }

    /// How long ago the request went to its provider.
    pub(crate) fn age_ms(&self) -> u64 {
        let since = self.0.as_ref().and_then(|open| open.progress.lock().under_way_since);
        since.map_or(0, |since| since.elapsed().as_millis() as u64)
    }

    pub(crate) fn needs_approval(&self) -> bool {
        self.0.as_ref().is_some_and(|open| open.entry.needs_approval())
    }

    /// Records that the request is going to its provider, so that dropping this no longer refunds it.
    pub(crate) fn set_under_way(&self) {
        if let Some(open) = &self.0 {
            open.progress.lock().under_way_since.get_or_insert_with(Instant::now);
        }
    }
}

impl OpenEntry {
    fn close(&self, booking: Booking) -> Result<()> {
        self.ledger.close(&self.entry.id, booking.status, booking.cost_usd).or_else(|error| {
            tracing::debug!(%error, "cannot close the entry now; leaving it for a recovery");
            self.lock.defer(booking, None)
        })
    }
}

impl Drop for OpenEntry {
    fn drop(&mut self) {
        let never_started = self.progress.get_mut().under_way_since.is_none();
        if never_started
            && let Err(error) = self.close(Booking { status: Status::Refused, cost_usd: 0 })
        {
            tracing::debug!(%error, "cannot release a reservation");
        }
    }
}

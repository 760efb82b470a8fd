//! Bounds the memory that a job's HTTP/2 connections hold in the gate.
//!
//! HTTP/1 leaves waiting data in the kernel. HTTP/2 cannot, since a stream that waits must not hold up the others on
//! its connection. So all connections draw on the same budgets, and each may hold a little even when those are spent.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// What an account may hold whatever the others do.
const RESERVE_BYTES: usize = 64 << 10;

pub(crate) struct Http2Budgets {
    /// Bodies that one side has sent and the other has not yet taken.
    pub(crate) data: Budget,
    /// The headers and state of open streams.
    pub(crate) streams: Budget,
    /// Compressed gRPC messages, each of which is held until all of it has been searched.
    pub(crate) compressed: Budget,
}

impl Default for Http2Budgets {
    fn default() -> Self {
        Self {
            data: Budget::new(32 << 20),
            streams: Budget::new(16 << 20),
            compressed: Budget::new(16 << 20),
        }
    }
}

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
}

impl Budget {
    fn new(limit: usize) -> Self {
        Self { limit, used: AtomicUsize::new(0) }
    }

    pub(crate) fn open_account(&self) -> Account<'_> {
        Account { budget: self, used: AtomicUsize::new(0) }
    }
}

/// One connection's use of a budget.
pub(crate) struct Account<'a> {
    budget: &'a Budget,
    used: AtomicUsize,
}

impl Account<'_> {
    /// A charge never fails, since its bytes have already arrived. This says whether to let more arrive.
    pub(crate) fn has_room(&self) -> bool {
        // guard: http2-memory-is-bounded
        let is_within_budget = self.budget.used.load(Relaxed) < self.budget.limit;
        is_within_budget || self.used() < RESERVE_BYTES
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn charge(&self, bytes: usize) -> Charge<'_> {
        let mut charge = Charge { account: self, bytes: 0 };
        charge.set(bytes);
        charge
    }
}

/// Dropping it gives its bytes back.
pub(crate) struct Charge<'a> {
    account: &'a Account<'a>,
    bytes: usize,
}

impl Charge<'_> {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn set(&mut self, bytes: usize) {
        for used in [&self.account.used, &self.account.budget.used] {
            used.fetch_add(bytes, Relaxed);
            used.fetch_sub(self.bytes, Relaxed);
        }
        self.bytes = bytes;
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn accounts_stay_near_the_limit_and_none_is_starved(
            steps in prop::collection::vec((0usize..4, 0usize..50_000, any::<bool>()), 0..200),
        ) {
            let budget = Budget::new(200_000);
            let accounts = [(); 4].map(|()| budget.open_account());
            let mut charges = Vec::new();
            for (index, bytes, frees) in steps {
                if accounts[index].has_room() {
                    charges.push(accounts[index].charge(bytes));
                } else {
                    prop_assert!(accounts[index].used() >= RESERVE_BYTES);
                }
                if frees && bytes % 3 == 0 && !charges.is_empty() {
                    charges.swap_remove(bytes % charges.len());
                }
                let used = budget.used.load(Relaxed);
                prop_assert_eq!(used, charges.iter().map(Charge::bytes).sum::<usize>());
                prop_assert!(used < 250_000 + 4 * (RESERVE_BYTES + 50_000));
            }
        }
    }
}

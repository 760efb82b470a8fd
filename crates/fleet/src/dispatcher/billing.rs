//! Members' accounts, and CIP-10's fees.
//!
//! Fees are whole numbers: each term is multiplied first, divided last and rounded down.

use std::collections::BTreeMap;

use pinfold_model::units::GIB;
use pinfold_model::{Error, Result, code};
use serde::{Deserialize, Serialize};

use super::tasks::TaskLimits;
use super::{FleetParams, TaskResult};
use crate::Address;

const MAX_IMAGE_BYTES: u64 = 10 * GIB;

/// The fleet's rates at the time when a task was submitted.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct FeeRates {
    cpu: u64,
    memory: u64,
    gpu: u64,
    /// The price of each byte pulled, which is 0 for a base image.
    byte: u64,
    burn_percent: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Fee {
    pub compute: u64,
    pub pull: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Accounts {
    /// An account with no money has no entry.
    pub balances: BTreeMap<Address, u64>,
    pub burned: u64,
}

impl FeeRates {
    pub(super) fn new(params: &FleetParams, is_base_image: bool) -> Self {
        Self {
            cpu: params.cpu_fee_per_core_sec,
            memory: params.memory_fee_per_gib_sec,
            gpu: params.gpu_fee_per_sec,
            byte: if is_base_image { 0 } else { params.egress_fee_per_byte },
            burn_percent: params.burn_percent,
        }
    }

    /// The most that one attempt could cost.
    pub(super) fn max_fee(&self, size: &TaskLimits) -> Fee {
        let compute =
            self.compute_fee(size.cpu_millicores, size.memory_mib, size.gpus, size.seconds());
        Fee { compute, pull: MAX_IMAGE_BYTES.saturating_mul(self.byte) }
    }

    /// The fee for the usage that a runner attests. No figure counts for more than its limit, and one that
    /// was not measured counts as its limit.
    pub(super) fn attested_fee(&self, size: &TaskLimits, result: &TaskResult) -> Fee {
        let usage = &result.attestation;
        let compute = self.compute_fee(
            billable(usage.cpu_used_millicores, size.cpu_millicores),
            billable(usage.peak_memory_mib, size.memory_mib),
            size.gpus,
            billable(usage.actual_duration_sec, size.seconds()),
        );
        Fee { compute, pull: result.pulled_bytes.min(MAX_IMAGE_BYTES).saturating_mul(self.byte) }
    }

    /// The part of a fee that is destroyed rather than paid to the runner.
    pub(super) fn burn(&self, fee: Fee) -> u64 {
        (u128::from(fee.compute) * u128::from(self.burn_percent) / 100) as u64
    }

    fn compute_fee(&self, millicores: u64, mib: u64, gpus: u64, seconds: u64) -> u64 {
        let term = |amount: u64, rate: u64, unit: u128| {
            u128::from(amount * seconds) * u128::from(rate) / unit
        };
        let sum = term(millicores, self.cpu, 1000)
            + term(mib, self.memory, 1024)
            + term(gpus, self.gpu, 1);
        sum.try_into().unwrap_or(u64::MAX)
    }
}

fn billable(measured: Option<u64>, limit: u64) -> u64 {
    // guard: fleet-bills-unmeasured-use-at-its-limit
    let used = measured.unwrap_or(limit);
    used.min(limit)
}

impl Fee {
    pub fn total(self) -> u64 {
        self.compute.saturating_add(self.pull)
    }
}

impl Accounts {
    pub fn balance(&self, account: Address) -> u64 {
        self.balances.get(&account).copied().unwrap_or(0)
    }

    pub(super) fn credit(&mut self, account: Address, amount: u64) {
        if amount > 0 {
            *self.balances.entry(account).or_default() += amount;
        }
    }

    pub(super) fn debit(&mut self, account: Address, amount: u64) -> Result<()> {
        let balance = self.balance(account);
        match balance.checked_sub(amount) {
            Some(0) => self.balances.remove(&account),
            Some(rest) => self.balances.insert(account, rest),
            None => {
                let message = format!(
                    "that needs {amount} of the fleet's money, and this machine has {balance}"
                );
                let hint =
                    format!("on a machine that has some, run `pinfold fleet pay {account} AMOUNT`");
                return Err(Error::new(code::INSUFFICIENT_FUNDS, message, hint));
            }
        };
        Ok(())
    }
}

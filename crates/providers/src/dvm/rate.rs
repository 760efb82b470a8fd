//! The exchange rate between dollars, in which budgets are kept, and sats, in which sellers are paid.

use std::io::Read;

use pinfold_config::{FxSource, Settlement};
use pinfold_model::units::MIB;
use pinfold_model::{Digest, Error, Result, code};
use pinfold_state::now_unix;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::wallet::Wallet;
use crate::context::ProviderContext;
use crate::http::{ServiceClient, ServiceError};
use crate::{FOLDER, VERSION};

const DEFAULT_CACHE_SECS: u64 = 300;

#[derive(Debug, Clone, Copy)]
pub(super) struct ExchangeRate {
    /// Never 0.
    sats_per_usd: u64,
}

#[derive(Serialize, Deserialize)]
struct CachedRate {
    version: u32,
    sats_per_usd: u64,
    fetched_unix: u64,
}

#[derive(Debug, thiserror::Error)]
enum RateError {
    #[error("no source is set")]
    NoSource,
    #[error("its source gave no `sats_per_usd`")]
    NoRate,
    #[error("{0}")]
    SourceFailed(#[source] Error),
}

impl From<RateError> for Error {
    fn from(error: RateError) -> Self {
        let hint = "set `fx_source` under [operator.settlement], or the agent's, in config.toml";
        Error::from_source(code::PAYMENT_FAILED, error, hint)
            .context("there is no rate from dollars to sats")
    }
}

impl ExchangeRate {
    fn new(sats_per_usd: u64) -> Result<Self> {
        if sats_per_usd == 0 { Err(RateError::NoRate.into()) } else { Ok(Self { sats_per_usd }) }
    }

    /// The current rate from the configured source.
    #[tracing::instrument(name = "find_exchange_rate", level = "debug", skip_all)]
    pub(super) fn find(context: &ProviderContext, settlement: &Settlement) -> Result<Self> {
        let max_age_secs = settlement.fx_cache_secs.unwrap_or(DEFAULT_CACHE_SECS);
        match settlement.fx_source.as_ref().ok_or(RateError::NoSource)? {
            FxSource::Fixed { sats_per_usd } => Self::new(*sats_per_usd),
            FxSource::Wallet => Self::cached(context, context.key_name(), max_age_secs, || {
                Wallet::open(context)?.info()
            }),
            FxSource::Oracle { url } => {
                Self::cached(context, url, max_age_secs, || ask_oracle(context, url))
            }
        }
    }

    /// Uses the rate that the state folder has for `source`, unless it is stale. A stale rate is not used
    /// even if `fetch` fails.
    fn cached(
        context: &ProviderContext,
        source: &str,
        max_age_secs: u64,
        fetch: impl FnOnce() -> Result<Value>,
    ) -> Result<Self> {
        let state = &context.state;
        let file = format!("{FOLDER}/{}.rate.json", &Digest::of(source).hex()[..16]);
        if let Ok(Some(cached)) = state.read::<CachedRate>(&file, VERSION)
            && now_unix().checked_sub(cached.fetched_unix).is_some_and(|age| age < max_age_secs)
        {
            return Self::new(cached.sats_per_usd);
        }
        let response = fetch().map_err(RateError::SourceFailed)?;
        let sats_per_usd = match &response["sats_per_usd"] {
            Value::String(text) => text.parse().ok(),
            other => other.as_u64(),
        };
        let sats_per_usd = sats_per_usd.ok_or(RateError::NoRate)?;
        let rate = Self::new(sats_per_usd)?;
        state.folder(FOLDER)?;
        state.replace(
            &file,
            &CachedRate { version: VERSION, sats_per_usd, fetched_unix: now_unix() },
        )?;
        Ok(rate)
    }

    /// Converts to millisats, rounding up to a whole sat.
    pub(super) fn millisats(self, micro_usd: u64) -> u64 {
        let sats = (u128::from(micro_usd) * u128::from(self.sats_per_usd)).div_ceil(1_000_000);
        saturate(sats * 1000)
    }

    /// The most millisats that cost no more than `micro_usd`.
    pub(super) fn millisats_within(self, micro_usd: u64) -> u64 {
        saturate(u128::from(micro_usd) * u128::from(self.sats_per_usd) / 1000)
    }

    /// Converts to micro-USD, rounding down.
    pub(super) fn micro_usd(self, millisats: u64) -> u64 {
        saturate(u128::from(millisats) * 1000 / u128::from(self.sats_per_usd))
    }
}

fn saturate(amount: u128) -> u64 {
    amount.try_into().unwrap_or(u64::MAX)
}

fn ask_oracle(context: &ProviderContext, url: &str) -> Result<Value> {
    let service = ServiceClient::new(context, None, false);
    let url = service.url_at(url, "")?;
    // The bare client sends no key. The provider's key is the wallet's, which an oracle must not see.
    let response = service.client(&url)?.get(url).send();
    let response = response
        .and_then(|response| response.error_for_status())
        .map_err(|error| context.unavailable_from(ServiceError::from(error)))?;
    Ok(serde_json::from_reader(response.take(MIB)).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_bid_covers_its_dollars_by_less_than_a_sat(micro_usd in 0u64..1 << 40, sats in 1u64..1 << 20) {
            let rate = ExchangeRate { sats_per_usd: sats };
            let bid = rate.millisats(micro_usd);
            prop_assert!(bid.is_multiple_of(1000) && rate.micro_usd(bid) >= micro_usd);
            prop_assert!(rate.micro_usd(rate.millisats_within(micro_usd)) <= micro_usd);
            prop_assert!(bid == 0 || rate.micro_usd(bid - 1000) < micro_usd);
        }
    }
}

//! Dollars, sats and invoices.

use std::io::Read;

use pinfold_engine::{FxSource, Settlement};
use pinfold_model::{Digest, Error, Result, code};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::wallet::Wallet;
use crate::http::Http;
use crate::link::Link;
use crate::{FOLDER, VERSION, now_unix};

const CACHE_SECS: u64 = 300;
const FIELD: &str = "sats_per_usd";

/// Sats for a dollar. Never 0.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rate(u64);

#[derive(Serialize, Deserialize)]
struct Cached {
    version: u32,
    sats_per_usd: u64,
    fetched_unix: u64,
}

impl Rate {
    /// One that has to be asked for is cached in the state folder. A stale one is never used.
    pub(super) fn find(link: &Link, settlement: &Settlement) -> Result<Self> {
        let failed = |cause: &str| {
            let hint =
                "set `fx_source` under [operator.settlement], or the agent's, in config.toml";
            Error::new(
                code::PAYMENT_FAILED,
                format!("there is no rate from dollars to sats: {cause}"),
                hint,
            )
        };
        let positive = |rate: Option<u64>| {
            rate.filter(|rate| *rate > 0).ok_or_else(|| failed("its source gave no `sats_per_usd`"))
        };
        let source =
            match settlement.fx_source.as_ref().ok_or_else(|| failed("no source is set"))? {
                FxSource::Fixed { sats_per_usd } => return positive(Some(*sats_per_usd)).map(Self),
                FxSource::Wallet => None,
                FxSource::Oracle { url } => Some(url),
            };
        let name = format!(
            "{FOLDER}/{}.rate.json",
            &Digest::of(source.map_or(link.key_name(), |url| url)).hex()[..16]
        );
        let is_fresh = |age: u64| age < settlement.fx_cache_secs.unwrap_or(CACHE_SECS);
        let cached = link.state.read::<Cached>(&name, VERSION).ok().flatten();
        if let Some(cached) =
            cached.filter(|own| now_unix().checked_sub(own.fetched_unix).is_some_and(is_fresh))
        {
            return positive(Some(cached.sats_per_usd)).map(Self);
        }
        let answer = source.map_or_else(|| Wallet::open(link)?.info(), |url| ask_oracle(link, url));
        let rate = answer.map_err(|error| failed(&error.message))?[FIELD].take();
        let sats_per_usd = positive(rate.as_u64().or_else(|| rate.as_str()?.parse().ok()))?;
        link.state.folder(FOLDER)?;
        link.state
            .replace(&name, &Cached { version: VERSION, sats_per_usd, fetched_unix: now_unix() })?;
        Ok(Self(sats_per_usd))
    }

    /// Rounded up to a whole sat.
    pub(super) fn millisats(self, micro_usd: u64) -> u64 {
        ((u128::from(micro_usd) * u128::from(self.0)).div_ceil(1_000_000) * 1000)
            .try_into()
            .unwrap_or(u64::MAX)
    }

    /// The most that costs no more than `micro_usd`.
    pub(super) fn millisats_within(self, micro_usd: u64) -> u64 {
        (u128::from(micro_usd) * u128::from(self.0) / 1000).try_into().unwrap_or(u64::MAX)
    }

    /// Rounded down.
    pub(super) fn micro_usd(self, millisats: u64) -> u64 {
        (u128::from(millisats) * 1000 / u128::from(self.0)).try_into().unwrap_or(u64::MAX)
    }
}

/// With no key: the provider's is its wallet's.
fn ask_oracle(link: &Link, url: &str) -> Result<Value> {
    let http = Http::new(link, None, false);
    let url = http.url_at(url, "")?;
    let answer = http.client(&url)?.get(url).send().and_then(|answer| answer.error_for_status());
    let answer =
        answer.map_err(|error| link.unavailable(&pinfold_net::root_cause(&error.without_url())))?;
    Ok(serde_json::from_reader(answer.take(1 << 20)).unwrap_or_default())
}

/// The most that a wallet is expected to spend on an invoice. NIP-47 cannot limit the routing fee, so
/// room is left for the limit that Alby Hub sets itself: 1%, and at least 10 sats.
pub(super) fn with_fee_reserve(millisats: u64) -> u64 {
    match millisats {
        0 => 0,
        _ => millisats.saturating_add(millisats.div_ceil(100).max(10_000)),
    }
}

/// In millisats, from a BOLT 11 invoice's readable part, which its signature covers. `None` if it names none.
pub(super) fn invoice_amount(invoice: &str) -> Option<u64> {
    let invoice =
        invoice.chars().all(|c| c.is_ascii_alphanumeric()).then(|| invoice.to_ascii_lowercase())?;
    let amount = invoice
        .strip_prefix("ln")?
        .rsplit_once('1')?
        .0
        .trim_start_matches(|c: char| c.is_ascii_lowercase());
    let (digits, unit) =
        amount.split_at(amount.find(|c: char| !c.is_ascii_digit()).unwrap_or(amount.len()));
    let picos =
        [("", 1_000_000_000_000), ("m", 1_000_000_000), ("u", 1_000_000), ("n", 1000), ("p", 1)];
    let picos = digits
        .parse::<u128>()
        .ok()?
        .checked_mul(picos.into_iter().find(|(own, _)| *own == unit)?.1)?;
    (picos % 10 == 0 && picos > 0).then_some(picos / 10)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_invoices_amount_follows_its_multiplier() {
        for (start, amount) in [
            ("lnbc2500u", Some(250_000_000)),
            ("LNTB20M", Some(2_000_000_000)),
            ("lnbcrt11n", Some(1100)),
            ("lnbc9678785340p", Some(967_878_534)),
            ("lnbc1", Some(100_000_000_000)),
            ("lnbc", None),
            ("lnbc0n", None),
            ("lnbc25p", None),
            ("lnbc2500x", None),
            ("lnbc1n lnbc9m", None),
        ] {
            assert_eq!(invoice_amount(&format!("{start}1pvjluez")), amount, "{start}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_bid_covers_its_dollars_by_less_than_a_sat(micro_usd in 0u64..1 << 40, rate in 1u64..1 << 20) {
            let bid = Rate(rate).millisats(micro_usd);
            prop_assert!(bid.is_multiple_of(1000) && Rate(rate).micro_usd(bid) >= micro_usd);
            prop_assert!(Rate(rate).micro_usd(Rate(rate).millisats_within(micro_usd)) <= micro_usd);
            prop_assert!(bid == 0 || Rate(rate).micro_usd(bid - 1000) < micro_usd);
        }
    }
}

//! Readers for values that are written with a unit, for serde's `deserialize_with`.

use std::time::Duration;

use pinfold_model::{amount, units};
use serde::{Deserializer, de};

/// About 8,900 years. Adding this to a timestamp cannot overflow.
const MAX_TIME_MS: u64 = 1 << 48;

/// A duration that must be above zero.
pub(crate) fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match millis(deserializer)? {
        Some(millis @ 1..MAX_TIME_MS) => Ok(Duration::from_millis(millis)),
        _ => Err(de::Error::custom("expected a time above 0")),
    }
}

pub(crate) fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_size_with_unit)
}

pub(crate) fn millis<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millis)
}

pub(crate) fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_rate)
}

pub(crate) fn millicores<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millicores)
}

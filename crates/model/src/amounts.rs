//! Functions for serde's `deserialize_with`, for fields that take a number, a quoted number, or a number
//! with its unit.
//!
//! A bare number is in the unit that the field's name gives.

use std::fmt;

use serde::{Deserialize, Deserializer, de};

use crate::units::{self, MIB};
use crate::{Error, Result, code, parse_usd};

/// The text of a field that was written either as a number or as a string such as `1.5G`.
struct Amount(String);

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AmountVisitor)
    }
}

struct AmountVisitor;

impl de::Visitor<'_> for AmountVisitor {
    type Value = Amount;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number, with or without a unit")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Amount, E> {
        Ok(Amount(text.trim().to_owned()))
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Amount, E> {
        Ok(Amount(number.to_string()))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Amount, E> {
        Ok(Amount(number.to_string()))
    }

    /// The decimal point stays, so that `5.0`, which is meant as dollars, is not read as 5 micro-USD.
    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Amount, E> {
        Ok(Amount(format!("{number:?}")))
    }
}

/// Reads an optional field with `parse`.
pub fn amount<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: impl Fn(&str) -> Result<T>,
) -> Result<Option<T>, D::Error> {
    let text = Option::<Amount>::deserialize(deserializer)?;
    text.map(|text| parse(&text.0)).transpose().map_err(to_serde_error)
}

/// serde errors have only a message, so the hint is appended to it.
pub(crate) fn to_serde_error<E: de::Error>(error: Error) -> E {
    E::custom(format_args!("{error}; {}", error.hint))
}

/// Defines a reader for a required field, and one for an optional field.
macro_rules! readers {
    ($($required:ident, $optional:ident: $kind:ty = $parse:expr;)*) => {$(
        pub fn $required<'de, D: Deserializer<'de>>(deserializer: D) -> Result<$kind, D::Error> {
            $parse(&Amount::deserialize(deserializer)?.0).map_err(to_serde_error)
        }

        pub fn $optional<'de, D: Deserializer<'de>>(
            deserializer: D,
        ) -> Result<Option<$kind>, D::Error> {
            amount(deserializer, $parse)
        }
    )*};
}

readers! {
    bytes, optional_bytes: u64 = units::parse_size;
    mebibytes, optional_mebibytes: u64 = parse_mebibytes;
    seconds, optional_seconds: u64 = parse_seconds;
    usd, optional_usd: u64 = parse_usd;
    count, optional_count: u32 = parse_count;
}

fn parse_mebibytes(text: &str) -> Result<u64> {
    let unit = if text.ends_with(|c: char| c.is_ascii_digit()) { "M" } else { "" };
    Ok(units::parse_size(&format!("{text}{unit}"))? / MIB)
}

fn parse_seconds(text: &str) -> Result<u64> {
    Ok(units::parse_millis(text)? / 1000)
}

fn parse_count(text: &str) -> Result<u32> {
    text.parse().map_err(|error| {
        let hint = format!("write a whole number, up to {}", u32::MAX);
        Error::new(code::INVALID_JOB, format!("{text:?} is not a count"), hint).with_source(error)
    })
}

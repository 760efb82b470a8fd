//! Reads a limit as a job file would: a number in the field's own unit, or text such as `512m` or `1h30m`.

use std::num::NonZeroU64;

use pinfold_model::amounts::{amount, optional_count, optional_mebibytes};
use pinfold_model::units::parse_millis;
use serde::{Deserializer, de};

type ParsedLimit<E> = Result<Option<NonZeroU64>, E>;

pub(crate) fn mebibytes<'de, D: Deserializer<'de>>(deserializer: D) -> ParsedLimit<D::Error> {
    positive(optional_mebibytes(deserializer)?, "1 MiB")
}

pub(crate) fn millis<'de, D: Deserializer<'de>>(deserializer: D) -> ParsedLimit<D::Error> {
    // Only a bare number gets the unit. `1h30` must stay an error, and not become an hour and 30 ms.
    let parse = |text: &str| {
        let has_unit = text.contains(char::is_alphabetic);
        if has_unit { parse_millis(text) } else { parse_millis(&format!("{text}ms")) }
    };
    positive(amount(deserializer, parse)?, "1 ms")
}

pub(crate) fn count<'de, D: Deserializer<'de>>(deserializer: D) -> ParsedLimit<D::Error> {
    positive(optional_count(deserializer)?.map(u64::from), "1")
}

fn positive<E: de::Error>(value: Option<u64>, minimum: &str) -> ParsedLimit<E> {
    let too_small = || E::custom(format_args!("the limit must be at least {minimum}"));
    value.map(|value| NonZeroU64::new(value).ok_or_else(too_small)).transpose()
}

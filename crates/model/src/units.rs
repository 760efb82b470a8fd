//! Parses and formats sizes, rates, times and CPU shares, as people type them.

use crate::{Error, Result, code};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
const TIB: u64 = 1 << 40;

/// Reads `512m`, `512 MiB` or `1.5GB` as bytes. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64> {
    let (number, unit) = split_number(text.trim());
    let scale = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kb" | "ki" | "kib" => Some(KIB),
        "m" | "mb" | "mi" | "mib" => Some(MIB),
        "g" | "gb" | "gi" | "gib" => Some(GIB),
        "t" | "tb" | "ti" | "tib" => Some(TIB),
        _ => None,
    };
    scale
        .and_then(|scale| scaled(number, scale))
        .ok_or_else(|| unreadable(text, "a size", "512M or 1.5GiB"))
}

/// As [`parse_size`], for a field whose name gives no unit. People who write `4096` there mean MiB
/// as often as bytes, so a bare number is taken only if it is too large to be anything but bytes.
pub fn parse_size_with_unit(text: &str) -> Result<u64> {
    let bytes = parse_size(text)?;
    let (number, unit) = split_number(text.trim());
    if unit.is_empty() && bytes < MIB && number != "0" {
        let hint = format!("add a unit, as in \"{number}M\", \"{number}G\" or \"{number}B\"");
        return Err(Error::new(code::INVALID_JOB, format!("the size {number} is ambiguous"), hint));
    }
    Ok(bytes)
}

/// Reads `10M`, `10MiB/s` or `100Mbit` as bytes a second. Bits come in powers of 1000.
pub fn parse_rate(text: &str) -> Result<u64> {
    let amount = text.trim().trim_end_matches("/s");
    let (number, unit) = split_number(amount);
    match unit.to_ascii_lowercase().as_str() {
        "kbit" | "kbps" => scaled(number, 125),
        "mbit" | "mbps" => scaled(number, 125_000),
        "gbit" | "gbps" => scaled(number, 125_000_000),
        _ => parse_size(amount).ok(),
    }
    .ok_or_else(|| unreadable(text, "a rate", "10M (bytes a second) or 100Mbit"))
}

/// Reads `90`, `90s`, `1.5m` or `1h30m` as milliseconds. A bare number is seconds.
pub fn parse_millis(text: &str) -> Result<u64> {
    let trimmed = text.trim();
    let millis = scaled(trimmed, 1000).or_else(|| sum_time_parts(trimmed));
    millis.ok_or_else(|| unreadable(text, "a time", "90, 90s or 2m"))
}

/// Adds up one or more numbers that each have a unit of time.
fn sum_time_parts(mut rest: &str) -> Option<u64> {
    let mut total = 0;
    loop {
        let (number, tail) = split_number(rest);
        let unit_end = tail.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(tail.len());
        let scale = match tail[..unit_end].to_ascii_lowercase().as_str() {
            "ms" => 1,
            "s" | "sec" | "secs" | "second" | "seconds" => 1000,
            "m" | "min" | "mins" | "minute" | "minutes" => 60_000,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3_600_000,
            "d" | "day" | "days" => 86_400_000,
            _ => return None,
        };
        total = scaled(number, scale)?.checked_add(total)?;
        rest = tail[unit_end..].trim_start();
        if rest.is_empty() {
            return Some(total);
        }
    }
}

/// Reads `1.5` (cores) or `500m` (thousandths of a core) as millicores.
pub fn parse_millicores(text: &str) -> Result<u64> {
    match split_number(text.trim()) {
        (number, "") => scaled(number, 1000),
        (number, "m") => scaled(number, 1),
        _ => None,
    }
    .ok_or_else(|| unreadable(text, "a number of CPUs", "1.5 or 500m"))
}

/// Writes bytes in the largest unit that fits, to one decimal place.
pub fn format_size(bytes: u64) -> String {
    let (scale, unit) = [(TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")]
        .into_iter()
        .find(|(scale, _)| bytes >= *scale)
        .unwrap_or((1, "B"));
    let number = format!("{:.1}", bytes as f64 / scale as f64);
    format!("{} {unit}", number.trim_end_matches(".0"))
}

/// Writes milliseconds as seconds, exactly.
pub fn format_millis(millis: u64) -> String {
    format!("{} s", millis as f64 / 1000.0)
}

/// Splits text into its leading digits and points, and the unit after them.
fn split_number(text: &str) -> (&str, &str) {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    (&text[..end], text[end..].trim_start())
}

/// `number × scale`, rounded down, in integers so that `0.3` is exact.
fn scaled(number: &str, scale: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}");
    if !digits.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.parse::<u128>().ok()?.checked_mul(scale.into())? / divisor).try_into().ok()
}

fn unreadable(text: &str, kind: &str, examples: &str) -> Error {
    Error::new(
        code::INVALID_JOB,
        format!("{text:?} is not {kind}"),
        format!("write it like {examples}"),
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn usual_spellings_are_read() {
        for text in ["512m", "512M", "512MiB", " 512 mb ", "0.5G", ".5Gi", "536870912"] {
            assert_eq!(parse_size(text), Ok(512 * MIB), "{text}");
        }
        for text in ["90", "90s", "1.5m", "1m30s", "1 min 30 sec", "90000ms"] {
            assert_eq!(parse_millis(text), Ok(90_000), "{text}");
        }
        for (text, rate) in
            [("1M", MIB), ("1 MiB/s", MIB), ("8Mbit", 1_000_000), ("0.008 Gbps", 1_000_000)]
        {
            assert_eq!(parse_rate(text), Ok(rate), "{text}");
        }
        for text in ["0.3", "300m"] {
            assert_eq!(parse_millicores(text), Ok(300), "{text}");
        }
    }

    #[test]
    fn a_bare_size_that_may_not_be_bytes_is_ambiguous() {
        for text in ["20", "4096", "0.5", "1048575"] {
            let error = parse_size_with_unit(text).unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB);
            assert!(error.message.contains("ambiguous"), "{error}");
        }
        for (text, bytes) in [("0", 0), ("20B", 20), ("20M", 20 * MIB), ("1073741824", GIB)] {
            assert_eq!(parse_size_with_unit(text), Ok(bytes));
        }
    }

    #[test]
    fn doubtful_spellings_are_refused() {
        for text in
            ["", ".", "-1", "+1", "1,5", "1.2.3", "1e3", "5x", "1m30", "99999999999999999999999"]
        {
            for parse in [parse_size, parse_millis, parse_millicores] {
                assert_eq!(parse(text).unwrap_err().code, code::INVALID_JOB, "{text}");
            }
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn printed_values_read_back(bytes in 1u64..1 << 50, millis in 0u64..1 << 40) {
            let read = parse_size(&format_size(bytes)).unwrap();
            prop_assert!(read.abs_diff(bytes) <= bytes / 19);
            prop_assert_eq!(parse_millis(&format_millis(millis)), Ok(millis));
        }

        #[test]
        fn text_without_a_digit_is_never_a_value(text in "[^0-9]{0,8}") {
            prop_assert_eq!(parse_size(&text).unwrap_err().code, code::INVALID_JOB);
            prop_assert_eq!(parse_millis(&text).unwrap_err().code, code::INVALID_JOB);
        }
    }
}

//! `HEALTHCHECK`, which is only recorded in the image. It has no variables.

use serde_json::{Value, json};

use super::error::{Problem, Result};
use super::instruction::Command;
use super::statement::Statement;
use super::words::split_at_space;

const NANOS_PER_MILLI: u64 = 1_000_000;

/// Each flag, and its field in the configuration.
const OPTIONS: [(&str, &str); 5] = [
    ("--interval", "Interval"),
    ("--timeout", "Timeout"),
    ("--start-period", "StartPeriod"),
    ("--start-interval", "StartInterval"),
    ("--retries", "Retries"),
];

pub(super) fn parse(statement: &Statement) -> Result<Value> {
    statement.flags.allow_only("HEALTHCHECK", &OPTIONS.map(|(flag, _)| flag))?;
    let (kind, command) = split_at_space(&statement.arguments);
    let test = match (kind.to_ascii_uppercase().as_str(), Command::parse(command)?) {
        ("NONE", _) if command.is_empty() => return Ok(json!({"Test": ["NONE"]})),
        ("CMD", Command::Shell(line)) if !line.is_empty() => vec!["CMD-SHELL".to_owned(), line],
        ("CMD", Command::Exec(list)) if !list.is_empty() => [vec!["CMD".to_owned()], list].concat(),
        _ => {
            let cure = "write `HEALTHCHECK [FLAGS] CMD COMMAND` or `HEALTHCHECK NONE`";
            return Err(Problem::invalid("HEALTHCHECK takes CMD and a command, or NONE", cure));
        }
    };
    let mut healthcheck = json!({"Test": test});
    for (flag, field) in OPTIONS {
        let Some(text) = statement.flags.value(flag)? else { continue };
        let (number, cure) = match flag {
            "--retries" => (parse_retries(&text), "give a whole number that is not negative"),
            _ => (
                parse_nanos(&text).filter(|nanos| !(1..NANOS_PER_MILLI).contains(nanos)),
                "give at least 1ms, with a unit, as in 30s or 1m30s",
            ),
        };
        match number {
            None => return Err(Problem::invalid(format!("`{flag}={text}` is not valid"), cure)),
            // Zero stands for the runtime's default, and is left out.
            Some(0) => {}
            Some(number) => healthcheck[field] = number.into(),
        }
    }
    Ok(healthcheck)
}

fn parse_retries(text: &str) -> Option<u64> {
    text.parse::<i32>().ok()?.try_into().ok()
}

/// Reads a duration as Go writes it, such as `1m30s` or `1.5h`.
fn parse_nanos(text: &str) -> Option<u64> {
    if text == "0" {
        return Some(0);
    }
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut total = 0.0;
    let mut rest = text;
    while !rest.is_empty() {
        let (number, unit);
        (number, rest) = rest.split_at(rest.find(|c| !is_numeric(c))?);
        (unit, rest) = rest.split_at(rest.find(is_numeric).unwrap_or(rest.len()));
        let nanos_per_unit = match unit {
            "ns" => 1.0,
            "us" | "µs" | "μs" => 1e3,
            "ms" => 1e6,
            "s" => 1e9,
            "m" => 60e9,
            "h" => 3600e9,
            _ => return None,
        };
        total += number.parse::<f64>().ok()? * nanos_per_unit;
    }
    (total < i64::MAX as f64).then_some(total.round() as u64)
}

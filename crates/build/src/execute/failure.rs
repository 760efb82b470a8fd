//! Turns a step's failure into an error that names its line, and the cure.

use pinfold_engine::BuildStep;
use pinfold_model::{Error, Outcome, Status, code};

use super::Authority;

const MAX_QUOTED_STEP_BYTES: usize = 120;

pub(super) fn cancelled() -> Error {
    Error::new(code::CANCELLED, "the build was cancelled", "build again; finished steps are cached")
}

pub(super) fn at_step(error: Error, file_name: &str, step: &BuildStep) -> Error {
    if error.code == code::CANCELLED {
        return cancelled();
    }
    let text = &step.text[..step.text.floor_char_boundary(MAX_QUOTED_STEP_BYTES)];
    let ellipsis = if text.len() < step.text.len() { "…" } else { "" };
    match step.line {
        Some(line) => error.context(format_args!("{file_name}:{line}: {text}{ellipsis}")),
        // A recipe's builder knows which of the step's lines has failed, and says so itself.
        None => error,
    }
}

/// The error for a `RUN` that did not complete.
pub(super) fn of_run(outcome: Outcome, last_lines: &[String], authority: Authority) -> Error {
    let is_recipe = matches!(authority, Authority::Operator { .. });
    let denied_host = outcome.denials_to_explain().first().map(|denied| &denied.host);
    let hint = match (outcome.status, &outcome.error, denied_host) {
        (Status::Cancelled, Some(error), _) if error.code == code::COST_LIMIT => {
            return error.clone();
        }
        (Status::Cancelled, ..) => return cancelled(),
        (Status::Refused, Some(error), _) => return error.clone(),
        // The command itself succeeded, and its layer could not be saved.
        (Status::Failed, Some(error), _) if outcome.exit_code == Some(0) => return error.clone(),
        (Status::TimedOut | Status::FailedOom, ..) if is_recipe => {
            "raise `timeout` under [packages] in config.toml, or the policy's time or memory".into()
        }
        (_, Some(error), _) => error.hint.clone(),
        (_, None, Some(host)) if is_recipe => format!(
            "{host} was denied; if a source needs it, add it to `hosts` under [packages] in config.toml"
        ),
        (_, None, Some(host)) => {
            format!("{host} was denied; if the step needs it, allow it for the build")
        }
        (_, None, None) if is_recipe => {
            "see the build's output; check the names, and that the base suits the sources".into()
        }
        (_, None, None) => "correct that step and build again; the earlier ones are cached".into(),
    };
    let mut message = match &outcome.error {
        Some(error) => error.message.clone(),
        None => format!("it exited with {}", outcome.exit_status()),
    };
    if !last_lines.is_empty() {
        message += ", after this output:";
        message.extend(last_lines.iter().map(|line| format!("\n  {line}")));
    }
    let error = Error::new(code::BUILD_FAILED, message, hint);
    outcome.error.into_iter().fold(error, Error::with_source)
}

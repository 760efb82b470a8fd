//! `pinfold verify`, which checks an outcome's signature with no state folder and no network.

use std::path::{Path, PathBuf};

use clap::Args;
use pinfold::{Error, Job, Result, Status};
use pinfold_model::units::MIB;
use pinfold_model::{Receipt, code};
use serde::Deserialize;
use serde_json::json;

use super::{files, output};

/// Room for the largest outcome: two full streams of control characters, each escaped to six characters,
/// in a file that was saved as UTF-16.
const MAX_OUTCOME_BYTES: u64 = 256 * MIB;

#[derive(Args)]
pub(super) struct VerifyCommand {
    /// An outcome from `run --json` or `run --result`, or - for standard input
    #[arg(value_name = "OUTCOME.json")]
    outcome: PathBuf,
    /// Require this signer, as `pinfold doctor` prints it on the machine that you trust
    #[arg(long, value_name = "KEY")]
    signer: Option<String>,
    /// Require the outcome to be that of this job file
    #[arg(long, value_name = "JOB")]
    job: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl VerifyCommand {
    pub(super) fn execute(self) -> Result<u8> {
        let text = files::read_text(&self.outcome, MAX_OUTCOME_BYTES, code::RECEIPT_INVALID)?;
        let receipt = pinfold::verify(&text)?;
        let signer = &receipt.attestation.runner_address;
        if let Some(required) = &self.signer
            && !required.trim().eq_ignore_ascii_case(signer)
        {
            let message = format!("the outcome is signed by {signer}, not by the required signer");
            let hint = "trust it only if you trust that key";
            return Err(Error::new(code::WRONG_SIGNER, message, hint));
        }
        if let Some(path) = &self.job {
            check_job(path, &receipt)?;
            if is_outcome_of_a_session(&text) {
                output::warning("this is a session's outcome, which does not say what ran in it");
            }
        }
        if self.json {
            let id = &receipt.attestation.task_id;
            output::json(&json!({"valid": true, "signer": signer, "id": id}))?;
        } else {
            output::data(&format!("valid, signed by {signer}"))?;
        }
        Ok(0)
    }
}

/// A session has no command of its own, so it completes without an exit code.
fn is_outcome_of_a_session(text: &str) -> bool {
    #[derive(Deserialize)]
    struct ExitFields {
        status: Status,
        exit_code: Option<i32>,
    }
    serde_json::from_str::<ExitFields>(text)
        .is_ok_and(|fields| fields.status == Status::Completed && fields.exit_code.is_none())
}

/// Checks that a receipt is for the job in the file at `path`.
fn check_job(path: &Path, receipt: &Receipt) -> Result<()> {
    let bytes = files::job(path)?;
    let job = Job::session_from_file(path, &bytes).or_else(|_| Job::from_file(path, &bytes))?;
    let mismatch = |hint: &str| {
        let message = format!("the outcome is not that of {}", path.display());
        Error::new(code::RECEIPT_INVALID, message, hint)
    };
    if job.digest() != receipt.job_digest {
        return Err(mismatch("flags that changed the job must be in the file too"));
    }
    // Only the id of a command in a session has a hyphen, which joins it to the session's id.
    // guard: session-command-is-not-a-job
    if receipt.attestation.task_id.contains('-') {
        return Err(mismatch(
            "it is that of a command in a session, whose files anything may have changed before",
        ));
    }
    Ok(())
}

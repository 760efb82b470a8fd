//! `pinfold verify`

use std::path::{Path, PathBuf};

use clap::Args;
use pinfold::{Error, Job, Result, Status};
use pinfold_model::units::MIB;
use pinfold_model::{Receipt, code};
use serde::Deserialize;
use serde_json::json;

use super::{files, output};

/// Two full streams of control characters, each escaped to six bytes, in UTF-16.
const MAX_OUTCOME_BYTES: u64 = 256 * MIB;

#[derive(Args)]
pub(super) struct Verify {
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

impl Verify {
    pub(super) fn execute(self) -> Result<u8> {
        let text = files::read_text(&self.outcome, MAX_OUTCOME_BYTES, code::RECEIPT_INVALID)?;
        let receipt = pinfold::verify(&text)?;
        let signer = &receipt.attestation.runner_address;
        if self
            .signer
            .as_ref()
            .is_some_and(|required| !required.trim().eq_ignore_ascii_case(signer))
        {
            let message = format!("the outcome is signed by {signer}, not by the required signer");
            return Err(Error::new(
                code::WRONG_SIGNER,
                message,
                "trust it only if you trust that key",
            ));
        }
        if let Some(path) = &self.job {
            check_job(path, &receipt)?;
            if serde_json::from_str(&text).is_ok_and(|ending: Ending| ending.is_a_sessions()) {
                output::warning("this is a session's outcome, which does not say what ran in it");
            }
        }
        match self.json {
            true => output::json(
                &json!({"valid": true, "signer": signer, "id": receipt.attestation.task_id}),
            ),
            false => output::data(&format!("valid, signed by {signer}")),
        }
        .map(|()| 0)
    }
}

#[derive(Deserialize)]
struct Ending {
    status: Status,
    exit_code: Option<i32>,
}

impl Ending {
    fn is_a_sessions(&self) -> bool {
        self.status == Status::Completed && self.exit_code.is_none()
    }
}

fn check_job(path: &Path, receipt: &Receipt) -> Result<()> {
    let bytes = files::job(path)?;
    let job = Job::session_from_file(path, &bytes).or_else(|_| Job::from_file(path, &bytes))?;
    let hint = if job.digest() != receipt.job_digest {
        "flags that changed the job must be in the file too"
    } else if receipt.attestation.task_id.contains('-') {
        "it is that of a command in a session, whose files anything may have changed before"
    } else {
        return Ok(());
    };
    let message = format!("the outcome is not that of {}", path.display());
    Err(Error::new(code::RECEIPT_INVALID, message, hint))
}

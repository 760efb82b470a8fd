//! `pinfold verify`

use std::path::PathBuf;

use clap::Args;
use pinfold::{Error, Result};
use pinfold_model::code;
use pinfold_model::units::MIB;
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
        let receipt = pinfold::verify(&files::read_text(
            &self.outcome,
            MAX_OUTCOME_BYTES,
            code::RECEIPT_INVALID,
        )?)?;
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
        if let Some(path) = &self.job
            && pinfold::Job::session_from_file(path, &files::job(path)?)?.digest()
                != receipt.job_digest
        {
            let message = format!("the outcome is not that of {}", path.display());
            return Err(Error::new(
                code::RECEIPT_INVALID,
                message,
                "flags that changed the job must be in the file too",
            ));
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

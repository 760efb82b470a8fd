//! Has a result signed inside a trusted execution environment, by the operator's `tee_signer` command.

use std::io::{self, Write};
use std::process::{Command, ExitStatus, Stdio};

use pinfold_model::{Error, code};

/// An Ed25519 signature has 64 bytes.
const SIGNATURE_HEX_DIGITS: usize = 128;

#[derive(Debug, thiserror::Error)]
pub(super) enum TeeSignerError {
    #[error("none is set")]
    NotSet,
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it ended with {0}")]
    Failed(ExitStatus),
    #[error("it did not print {SIGNATURE_HEX_DIGITS} hex digits")]
    Malformed,
}

impl From<TeeSignerError> for Error {
    fn from(error: TeeSignerError) -> Self {
        Error::from_source(code::INVALID_CONFIG, error, "check it there")
            .context("the runner's `tee_signer` gave no signature")
    }
}

/// Runs `command` with `text` as its input, and returns the signature that it prints.
#[tracing::instrument(name = "sign_in_tee", level = "debug", skip_all)]
pub(super) fn sign(command: &[String], text: &str) -> Result<String, TeeSignerError> {
    let (program, arguments) = command.split_first().ok_or(TeeSignerError::NotSet)?;
    let mut child = Command::new(program)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let written = child.stdin.take().map(|mut stdin| stdin.write_all(text.as_bytes()));
    // The child is reaped before a failed write is reported.
    let output = child.wait_with_output()?;
    if !output.status.success() {
        return Err(TeeSignerError::Failed(output.status));
    }
    written.transpose()?;
    let signature = String::from_utf8_lossy(&output.stdout).trim().to_ascii_lowercase();
    if signature.len() == SIGNATURE_HEX_DIGITS {
        Ok(signature)
    } else {
        Err(TeeSignerError::Malformed)
    }
}

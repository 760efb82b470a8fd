//! Checks another Pinfold's signed outcome against what was asked of it and what came back.

use std::io::{self, Write};

use pinfold_engine::{Capture, Execution, JobProducts};
use pinfold_model::{
    Digest, Error, Outcome, Provenance, Result, Status, Stream, Unattested, code, verify,
};

use crate::backend::OutputSink;
use crate::context::ProviderContext;

/// Passes output on, and hashes it to compare with the outcome.
pub(crate) struct OutputVerifier<'a> {
    sink: OutputSink<'a>,
    stdout: Capture<io::Sink>,
    /// Some of the output did not arrive.
    pub(crate) has_gap: bool,
}

impl<'a> OutputVerifier<'a> {
    pub(crate) fn new(sink: OutputSink<'a>) -> Self {
        Self { sink, stdout: Capture::new(io::sink(), 0), has_gap: false }
    }

    pub(crate) fn pass(&mut self, stream: Stream, bytes: &[u8]) {
        if stream == Stream::Stdout {
            let _ = self.stdout.write_all(bytes);
        }
        (self.sink)(stream, bytes);
    }

    /// `job` is the digest of what was sent, if the outcome must be bound to that.
    pub(crate) fn accept(
        self,
        context: &ProviderContext,
        json: &str,
        job: Option<Digest>,
    ) -> Result<Execution> {
        let (outcome, signer) = read_signed_outcome(context, json)?;
        let signed_job = outcome.receipt.as_ref().map(|receipt| receipt.job_digest);
        if job.is_some() && signed_job != job {
            return Err(context.lost("its outcome is of another job"));
        }
        let gap_hint =
            self.has_gap.then_some("write bulk data to a file, or raise `log_size` there");
        Self::check_output(context, (outcome, signer), self.stdout.finish().digest, gap_hint)
    }

    /// `stdout` is the hash of what came. `gap_hint` is the cure, if that was not all.
    pub(crate) fn check_output(
        context: &ProviderContext,
        (outcome, signer): (Outcome, String),
        stdout: Digest,
        gap_hint: Option<&str>,
    ) -> Result<Execution> {
        let error = outcome.error.as_ref().map(|error| context.forward_error(error));
        let Some(signed_stdout) = outcome.evidence.get(2) else {
            return Err(match error {
                Some(error) if outcome.status == Status::Refused => error,
                Some(error) => context.lost(&error.message),
                None => context.lost("its outcome is empty"),
            });
        };
        let is_as_signed = *signed_stdout == format!("stdoutSha256:{stdout}")
            || outcome.provenance.unattested.contains(&Unattested::Stdout);
        let command = outcome.evidence[0].strip_prefix("command:").map(String::from);
        let mut execution = Execution {
            command: Vec::from_iter(command),
            status: outcome.status,
            exit_code: outcome.exit_code,
            signal: outcome.signal,
            error,
            usage: outcome.usage,
            network: outcome.network,
            image_digest: outcome.receipt.and_then(|receipt| receipt.image_digest),
            provenance: Provenance { ran_by: Some(signer), ..outcome.provenance },
            products: JobProducts {
                command_results: outcome.command_results.into(),
                artifacts: Vec::new(),
                repo: outcome.repo,
            },
            ..Execution::default()
        };
        if let Some(hint) = gap_hint {
            let message = format!("{} did not send all of the output", context.id);
            execution.error.get_or_insert(Error::new(code::OUTPUT_LOST, message, hint));
            execution.provenance.unattested.push(Unattested::Stdout);
            if execution.status == Status::Completed {
                execution.status = Status::Failed;
            }
        } else if !is_as_signed {
            return Err(context.lost("its output is not what it signed"));
        }
        Ok(execution)
    }
}

/// Checks the outcome's signature, and gives the outcome and its signer.
pub(crate) fn read_signed_outcome(
    context: &ProviderContext,
    json: &str,
) -> Result<(Outcome, String)> {
    let receipt = verify(json).map_err(|error| context.lost(&error.message).with_source(error))?;
    let signer = receipt.attestation.runner_address;
    // guard: outcome-has-the-expected-signer
    if context.settings.signer.as_ref().is_some_and(|key| !key.eq_ignore_ascii_case(&signer)) {
        return Err(context.lost("its outcome is signed by a key other than `signer`"));
    }
    let outcome = serde_json::from_str(json)
        .map_err(|cause| context.lost("its outcome cannot be read").with_source(cause))?;
    Ok((outcome, signer))
}

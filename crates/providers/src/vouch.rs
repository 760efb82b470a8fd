//! Checks another Pinfold's signed outcome against what was asked and what came.

use std::io::{self, Write};

use pinfold_engine::{Capture, Execution, Products};
use pinfold_model::{
    Digest, Error, Outcome, Provenance, Result, Status, Stream, Unattested, code, verify,
};

use crate::backend::Sink;
use crate::link::Link;

/// Passes output on, and remembers what it was.
pub(crate) struct Witness<'a> {
    sink: Sink<'a>,
    stdout: Capture<io::Sink>,
    /// Some of the output did not arrive.
    pub(crate) has_gap: bool,
}

impl<'a> Witness<'a> {
    pub(crate) fn new(sink: Sink<'a>) -> Self {
        Self { sink, stdout: Capture::new(io::sink(), 0), has_gap: false }
    }

    pub(crate) fn pass(&mut self, stream: Stream, bytes: &[u8]) {
        if stream == Stream::Stdout {
            let _ = self.stdout.write_all(bytes);
        }
        (self.sink)(stream, bytes);
    }

    /// `job` is the digest of what was sent, if the outcome must be bound to that.
    pub(crate) fn accept(self, link: &Link, json: &str, job: Option<Digest>) -> Result<Execution> {
        let (outcome, signer) = read(link, json)?;
        if job.is_some_and(|job| outcome.receipt.as_ref().is_none_or(|own| own.job_digest != job)) {
            return Err(link.lost("its outcome is of another job"));
        }
        let gap = self.has_gap.then_some("write bulk data to a file, or raise `log_size` there");
        Self::judge(link, (outcome, signer), self.stdout.finish().digest, gap)
    }

    /// `stdout` is the hash of what came. `gap` is the cure, if that was not all.
    pub(crate) fn judge(
        link: &Link,
        (outcome, signer): (Outcome, String),
        stdout: Digest,
        gap: Option<&str>,
    ) -> Result<Execution> {
        let receipt = outcome.receipt.as_ref();
        let error = outcome.error.map(|error| link.relay(&error));
        let hash = format!("stdoutSha256:{stdout}");
        let mut ran = Execution {
            command: Vec::from_iter(
                outcome
                    .evidence
                    .first()
                    .and_then(|line| line.strip_prefix("command:"))
                    .map(String::from),
            ),
            status: outcome.status,
            exit_code: outcome.exit_code,
            signal: outcome.signal,
            usage: outcome.usage,
            network: outcome.network,
            image_digest: receipt.and_then(|own| own.image_digest),
            provenance: Provenance { ran_by: Some(signer), ..outcome.provenance },
            products: Products {
                command_results: outcome.command_results.into(),
                artifacts: Vec::new(),
                repo: outcome.repo,
            },
            error,
            ..Execution::default()
        };
        match (outcome.evidence.get(2), ran.error.take()) {
            (None, Some(error)) if ran.status == Status::Refused => return Err(error),
            (None, error) => {
                return Err(
                    link.lost(&error.map_or("its outcome is empty".into(), |own| own.message))
                );
            }
            (Some(_), error) if let Some(hint) = gap => {
                let lost = Error::new(
                    code::OUTPUT_LOST,
                    format!("{} did not send all of the output", link.id),
                    hint,
                );
                ran.provenance.unattested.push(Unattested::Stdout);
                ran.error = error.or(Some(lost));
                ran.status =
                    if ran.status == Status::Completed { Status::Failed } else { ran.status };
            }
            (Some(line), error)
                if *line == hash || ran.provenance.unattested.contains(&Unattested::Stdout) =>
            {
                ran.error = error
            }
            _ => return Err(link.lost("its output is not what it signed")),
        }
        Ok(ran)
    }
}

/// Gives the outcome and its signer.
pub(crate) fn read(link: &Link, json: &str) -> Result<(Outcome, String)> {
    let signer =
        verify(json).map_err(|error| link.lost(&error.message))?.attestation.runner_address;
    if link.settings.signer.as_ref().is_some_and(|own| !own.eq_ignore_ascii_case(&signer)) {
        return Err(link.lost("its outcome is signed by a key other than `signer`"));
    }
    Ok((serde_json::from_str(json).map_err(|_| link.lost("its outcome cannot be read"))?, signer))
}

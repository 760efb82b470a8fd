//! Follows a job that a seller has taken, on its customer's side.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, Keys, PublicKey};
use parking_lot::Mutex;
use pinfold_engine::Execution;
use pinfold_model::{Digest, Result, Stream, Unattested};
use serde_json::Value;

use super::events::{self, RESULT};
use super::payment::Payment;
use super::relays::RelayPool;
use super::wallet::PaymentError;
use crate::backend::{DelegatedProcess, OutputSink, exited};
use crate::context::ProviderContext;
use crate::verify::OutputVerifier;

/// Time beyond the job's limit for the seller's grace period and last events.
const TIME_LIMIT_MARGIN: Duration = Duration::from_secs(30);
/// The same margin for a job with a repository, which the seller has to clone first.
const TIME_LIMIT_MARGIN_WITH_REPO: Duration = Duration::from_secs(600);
/// This is longer than any job, so it is the job's own time limit that ends a wait.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3 * 3600);
/// How long to wait for chunks that the result has overtaken.
const LATE_CHUNK_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_CHUNKS: u64 = 4096;
const MAX_PARTIAL_OUTPUT_BYTES: usize = 64 << 20;

pub(super) struct PurchasedJob {
    pub(super) context: ProviderContext,
    pub(super) relays: RelayPool,
    pub(super) keys: Keys,
    pub(super) request: Event,
    /// The signed event that cancels the request.
    pub(super) deletion: Event,
    pub(super) seller: PublicKey,
    /// If the seller is a Pinfold, its signed outcome must have this job digest.
    pub(super) pinfold_job_digest: Option<Digest>,
    pub(super) has_repo: bool,
    pub(super) payment: Mutex<Payment>,
}

impl PurchasedJob {
    /// The seller's next event about the request. Anyone else's events are ignored.
    fn next_seller_event(&self, timeout: Duration) -> Result<Event> {
        while let Some(event) = self.relays.next_event(timeout) {
            if event.pubkey != self.seller || !events::refers_to(&event, &self.request) {
                continue;
            }
            if events::status(&event) == Some("error") {
                let cause = format!("the seller said: {}", events::status_detail(&event));
                return Err(self.context.lost(&cause));
            }
            return Ok(event);
        }
        Err(self.context.lost("the seller fell silent"))
    }

    /// A Pinfold sends both streams and then its outcome as numbered chunks, in `piece` tags. They can
    /// arrive in any order, and the result says how many there are.
    fn follow_pinfold_seller(&self, sink: OutputSink) -> Result<Execution> {
        let mut verifier = OutputVerifier::new(sink);
        let mut outcome = Vec::new();
        let mut out_of_order = BTreeMap::new();
        let mut next_chunk = 0;
        let mut chunk_count = None;
        while chunk_count.is_none_or(|count| next_chunk < count) {
            let timeout = if chunk_count.is_some() { LATE_CHUNK_TIMEOUT } else { SILENCE_TIMEOUT };
            let event = self.next_seller_event(timeout)?;
            let number_in = |name| events::tag_value(&event, name, 0)?.parse::<u64>().ok();
            if event.kind.as_u16() == RESULT {
                verifier.has_gap = events::tags_named(&event, "truncated").next().is_some();
                chunk_count = Some(number_in("pieces").unwrap_or(0));
            }
            if let Some(number) = number_in("piece")
                && (next_chunk..MAX_CHUNKS).contains(&number)
            {
                out_of_order.insert(number, event);
            }
            while let Some(chunk) = out_of_order.remove(&next_chunk) {
                let bytes = events::decrypt(&self.keys, &chunk)
                    .and_then(|text| BASE64_STANDARD.decode(text).ok())
                    .ok_or_else(|| self.context.lost("the seller's output cannot be read"))?;
                match events::tag_value(&chunk, "piece", 1) {
                    Some("stdout") => verifier.pass(Stream::Stdout, &bytes),
                    Some("stderr") => verifier.pass(Stream::Stderr, &bytes),
                    _ => outcome.extend(bytes),
                }
                next_chunk += 1;
            }
        }
        verifier.accept(&self.context, &String::from_utf8_lossy(&outcome), self.pinfold_job_digest)
    }

    /// Any other seller sends partial output without numbers, so it is checked against the final result.
    fn follow_generic_seller(&self, sink: OutputSink) -> Result<Execution> {
        let mut partial_output = String::new();
        let result: Value = loop {
            let event = self.next_seller_event(SILENCE_TIMEOUT)?;
            self.pay_if_asked(&event)?;
            if event.kind.as_u16() == RESULT {
                break serde_json::from_str(&event.content).unwrap_or_default();
            }
            if events::status(&event) == Some("partial")
                && partial_output.len() < MAX_PARTIAL_OUTPUT_BYTES
            {
                sink(Stream::Stdout, event.content.as_bytes());
                partial_output.push_str(&event.content);
            }
        };
        let exit_code = result["exit_code"]
            .as_i64()
            .and_then(|code| code.try_into().ok())
            .ok_or_else(|| self.context.lost("the seller's result has no exit_code"))?;
        let mut execution = exited(exit_code);

        let stdout = result["stdout"].as_str();
        let remainder = stdout.and_then(|stdout| stdout.strip_prefix(&partial_output));
        // U+FFFD may stand for bytes that were not text.
        let is_exact = remainder.is_some()
            && stdout.is_some_and(|stdout| !stdout.contains(char::REPLACEMENT_CHARACTER))
            && result["truncated"] != true;
        if !is_exact {
            execution.provenance.unattested.push(Unattested::Stdout);
        }
        sink(Stream::Stdout, remainder.unwrap_or_default().as_bytes());
        sink(Stream::Stderr, result["stderr"].as_str().unwrap_or_default().as_bytes());
        Ok(execution)
    }

    fn pay_if_asked(&self, event: &Event) -> Result<()> {
        let mut payment = self.payment.lock();
        if payment.owed_millisats > 0 && events::invoice(event).is_some() {
            payment.pay_invoice(event).map_err(PaymentError::in_doubt)?;
        }
        Ok(())
    }
}

impl DelegatedProcess for PurchasedJob {
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        match self.pinfold_job_digest {
            Some(_) => self.follow_pinfold_seller(sink),
            None => self.follow_generic_seller(sink),
        }
    }

    /// Only a Pinfold is known to answer a deletion with a result.
    fn signal(&self, _: i32, _: bool) -> Result<()> {
        if self.pinfold_job_digest.is_none() {
            return Err(self.context.unsupported("know that such a seller has stopped"));
        }
        self.relays.publish(&self.deletion)
    }

    fn paid_usd(&self) -> Option<u64> {
        self.payment.lock().spent_micro_usd()
    }

    fn run_time(&self, age: Duration) -> Duration {
        let margin = if self.has_repo { TIME_LIMIT_MARGIN_WITH_REPO } else { TIME_LIMIT_MARGIN };
        age.saturating_sub(margin)
    }
}

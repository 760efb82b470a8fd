//! Publishes a seller's events about one request: feedback, output and the result.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, EventId, Keys, Tag};
use pinfold_engine::{Admission, Attachment, Engine};
use pinfold_model::{Outcome, Result, Status, Stream, Truncated};
use pinfold_state::now_unix;
use serde_json::json;

use super::events::{self, CHUNK_BYTES, FEEDBACK, RESULT, tag};
use super::relays::RelayPool;

/// Output beyond this many chunks is dropped, since relays are not made for bulk data.
const MAX_OUTPUT_CHUNKS: u64 = 2048;
/// Output that does not fill a chunk is published at most this often.
const BATCH_INTERVAL: Duration = Duration::from_secs(1);
const EVENT_LIFETIME_SECS: u64 = 24 * 3600;
const MAX_PUBLIC_STDOUT_BYTES: usize = 8 << 10;
const MAX_PUBLIC_STDERR_BYTES: usize = 2 << 10;

pub(super) struct Delivery<'a> {
    pub(super) relays: &'a RelayPool,
    pub(super) keys: &'a Keys,
    pub(super) request: &'a Event,
}

/// How far the chunks of one job have got.
#[derive(Default)]
struct SentChunks {
    count: u64,
    is_truncated: bool,
}

/// Passes one of a job's streams to the thread that publishes it.
struct OutputWriter {
    stream: Stream,
    sender: SyncSender<(Stream, Vec<u8>)>,
}

impl Delivery<'_> {
    /// Publishes a change of status, with `tags` added.
    pub(super) fn send_status(&self, status: &str, mut tags: Vec<Tag>) -> Result<EventId> {
        tags.push(tag("status", [&status]));
        self.publish(FEEDBACK, tags, "")
    }

    pub(super) fn send_error(&self, explanation: &str) -> Result<EventId> {
        self.publish(FEEDBACK, vec![tag("status", [&"error", &explanation])], "")
    }

    /// Runs the job for a Pinfold customer, who gets the exact output and the signed outcome, encrypted.
    pub(super) fn run_and_stream(
        &self,
        engine: &Engine,
        admission: Admission,
        attachment: Attachment,
    ) -> Result<Outcome> {
        let (sender, output) = mpsc::sync_channel(16);
        let stdout = Box::new(OutputWriter { stream: Stream::Stdout, sender: sender.clone() });
        let stderr = Box::new(OutputWriter { stream: Stream::Stderr, sender });
        let (outcome, sent) = thread::scope(|scope| {
            let publisher = scope.spawn(move || self.publish_output(&output));
            let outcome =
                engine.run_admitted(admission, Attachment { stdout, stderr, ..attachment });
            (outcome, publisher.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        let mut sent = sent?;

        let signed_outcome = json!(engine.signer().without_output(outcome.clone())).to_string();
        for chunk in signed_outcome.as_bytes().chunks(CHUNK_BYTES) {
            self.publish_chunk(&mut sent, "outcome", chunk)?;
        }
        let mut tags = vec![tag("status", [&"success"]), tag("pieces", [&sent.count])];
        if sent.is_truncated {
            tags.push(tag("truncated", []));
        }
        self.publish(RESULT, tags, "")?;
        Ok(outcome)
    }

    /// Publishes the result for any other customer: one public event, with the start of the output.
    pub(super) fn send_public_result(&self, outcome: Outcome) -> Result<Outcome> {
        if outcome.status == Status::Refused
            && let Some(error) = outcome.error
        {
            return Err(error);
        }
        let stdout = prefix(&outcome.stdout, MAX_PUBLIC_STDOUT_BYTES);
        let stderr = prefix(&outcome.stderr, MAX_PUBLIC_STDERR_BYTES);
        let is_truncated = outcome.truncated != Truncated::default() || stdout != outcome.stdout;
        let command_results = outcome.command_results.iter().map(|result| {
            json!({
                "command": result.command,
                "exit_code": result.exit_code,
                "stdout": "",
                "stderr": "",
                "duration_ms": result.duration_ms,
            })
        });
        let result = json!({
            "exit_code": outcome.exit_status(),
            "stdout": stdout,
            "stderr": stderr,
            "truncated": is_truncated,
            "command_results": command_results.collect::<Vec<_>>(),
            "artifacts": [],
            "usage": {
                "cpu_time_ms": outcome.usage.cpu_ms,
                "peak_memory_bytes": outcome.usage.peak_memory_bytes,
                "disk_writes_bytes": outcome.usage.disk_written_bytes,
                "network_bytes": outcome.usage.egress_bytes,
            },
        });
        self.publish(RESULT, vec![tag("status", [&"success"])], &result.to_string())?;
        Ok(outcome)
    }

    /// Publishes output in batches until both of its writers have been dropped.
    fn publish_output(&self, output: &Receiver<(Stream, Vec<u8>)>) -> Result<SentChunks> {
        let mut sent = SentChunks::default();
        let mut buffers = [Vec::new(), Vec::new()];
        let mut last_sent = Instant::now();
        let mut has_ended = false;
        while !has_ended {
            match output.recv_timeout(BATCH_INTERVAL / 10) {
                Ok((stream, bytes)) => buffers[stream as usize].extend(bytes),
                Err(RecvTimeoutError::Disconnected) => has_ended = true,
                Err(RecvTimeoutError::Timeout) => {}
            }
            let should_flush = has_ended || sent.count == 0 || last_sent.elapsed() > BATCH_INTERVAL;
            let min_chunk_bytes = if should_flush { 1 } else { CHUNK_BYTES };
            for (name, buffer) in ["stdout", "stderr"].into_iter().zip(&mut buffers) {
                while buffer.len() >= min_chunk_bytes {
                    let chunk: Vec<_> = buffer.drain(..buffer.len().min(CHUNK_BYTES)).collect();
                    if sent.count < MAX_OUTPUT_CHUNKS {
                        self.publish_chunk(&mut sent, name, &chunk)?;
                    } else {
                        sent.is_truncated = true;
                    }
                    last_sent = Instant::now();
                }
            }
        }
        Ok(sent)
    }

    fn publish_chunk(&self, sent: &mut SentChunks, name: &str, bytes: &[u8]) -> Result<()> {
        let content =
            events::encrypt(self.keys, &self.request.pubkey, &BASE64_STANDARD.encode(bytes))?;
        let tags = vec![
            tag("piece", [&sent.count, &name]),
            tag("encrypted", []),
            tag("status", [&"partial"]),
        ];
        self.publish(FEEDBACK, tags, &content)?;
        sent.count += 1;
        Ok(())
    }

    fn publish(&self, kind: u16, mut tags: Vec<Tag>, content: &str) -> Result<EventId> {
        tags.push(tag("e", [&self.request.id]));
        tags.push(tag("p", [&self.request.pubkey]));
        tags.push(tag("expiration", [&(now_unix() + EVENT_LIFETIME_SECS)]));
        let event = events::sign(self.keys, kind, tags, content)?;
        self.relays.publish(&event)?;
        Ok(event.id)
    }
}

fn prefix(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

impl Write for OutputWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.sender.send((self.stream, bytes.to_vec())).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

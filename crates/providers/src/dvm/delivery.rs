//! What a seller publishes about one request.

use std::io::{self, Write};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, EventId, Keys};
use pinfold_engine::{Admission, Attachment, Engine};
use pinfold_model::{Outcome, Result, Status, Truncated};
use serde_json::json;

use super::relays::Relays;
use super::wire::{self, FEEDBACK, PIECE_BYTES, RESULT, Tags, tag};

/// Of output. Relays are not made for bulk.
const MAX_PIECES: u64 = 2048;
/// Output that comes within this of the last event waits for the next, unless it fills one.
const GATHERING: Duration = Duration::from_secs(1);

pub(super) struct Delivery<'a> {
    pub(super) relays: &'a Relays,
    pub(super) keys: &'a Keys,
    pub(super) request: &'a Event,
}

struct Onward(usize, SyncSender<(usize, Vec<u8>)>);

impl Delivery<'_> {
    pub(super) fn feedback(
        &self,
        status: &[&str],
        mut tags: Tags,
        content: &str,
    ) -> Result<EventId> {
        tags.push(["status"].iter().chain(status).map(ToString::to_string).collect());
        self.publish(FEEDBACK, tags, content)
    }

    /// Runs the job, and sends every byte of its output and its signed outcome, for the customer alone.
    pub(super) fn exactly(
        &self,
        engine: &Engine,
        admission: Admission,
        attachment: Attachment,
    ) -> Result<Outcome> {
        let (sender, written) = mpsc::sync_channel(16);
        let (stdout, stderr) = (Box::new(Onward(0, sender.clone())), Box::new(Onward(1, sender)));
        let (outcome, streamed) = thread::scope(|scope| {
            let streaming = scope.spawn(move || self.stream(&written));
            (
                engine.run_admitted(admission, Attachment { stdout, stderr, ..attachment }),
                streaming.join(),
            )
        });
        let (mut count, is_whole) =
            streamed.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        for piece in json!(engine.signer().without_output(outcome.clone()))
            .to_string()
            .as_bytes()
            .chunks(PIECE_BYTES)
        {
            self.piece(&mut count, "outcome", piece)?;
        }
        let mut tags = vec![tag([&"status", &"success"]), tag([&"pieces", &count])];
        tags.extend((!is_whole).then(|| tag([&"truncated"])));
        self.publish(RESULT, tags, "").map(|_| outcome)
    }

    /// For any other customer: one public result, with the start of the output.
    pub(super) fn plainly(&self, outcome: Outcome) -> Result<Outcome> {
        if let Some(error) = outcome.error.clone().filter(|_| outcome.status == Status::Refused) {
            return Err(error);
        }
        let cut = |text: &str, most| text[..text.floor_char_boundary(most)].to_owned();
        let (stdout, stderr) = (cut(&outcome.stdout, 8 << 10), cut(&outcome.stderr, 2 << 10));
        let is_whole = outcome.truncated == Truncated::default() && stdout == outcome.stdout;
        let results = outcome.command_results.iter().map(|own| {
            json!({"command": own.command, "exit_code": own.exit_code, "stdout": "", "stderr": "", "duration_ms": own.duration_ms})
        });
        let usage = &outcome.usage;
        let result = json!({
            "exit_code": outcome.exit_status(), "stdout": stdout, "stderr": stderr, "truncated": !is_whole,
            "command_results": Vec::from_iter(results), "artifacts": [],
            "usage": {
                "cpu_time_ms": usage.cpu_ms, "peak_memory_bytes": usage.peak_memory_bytes,
                "disk_writes_bytes": usage.disk_written_bytes, "network_bytes": usage.egress_bytes,
            },
        });
        self.publish(RESULT, vec![tag([&"status", &"success"])], &result.to_string())
            .map(|_| outcome)
    }

    /// Gives the number of pieces, and whether they were all of the output.
    fn stream(&self, written: &mpsc::Receiver<(usize, Vec<u8>)>) -> Result<(u64, bool)> {
        let (mut count, mut is_whole, mut unsent) = (0, true, [Vec::new(), Vec::new()]);
        let mut last = Instant::now();
        loop {
            let next = written.recv_timeout(GATHERING / 10);
            let has_ended = next == Err(mpsc::RecvTimeoutError::Disconnected);
            next.into_iter().for_each(|(stream, bytes)| unsent[stream].extend(bytes));
            let is_due = has_ended || count == 0 || last.elapsed() > GATHERING;
            for (name, bytes) in ["stdout", "stderr"].into_iter().zip(&mut unsent) {
                while bytes.len() >= if is_due { 1 } else { PIECE_BYTES } {
                    let piece: Vec<_> = bytes.drain(..bytes.len().min(PIECE_BYTES)).collect();
                    is_whole &= count < MAX_PIECES;
                    is_whole.then(|| self.piece(&mut count, name, &piece)).transpose()?;
                    last = Instant::now();
                }
            }
            if has_ended {
                return Ok((count, is_whole));
            }
        }
    }

    fn piece(&self, count: &mut u64, name: &str, bytes: &[u8]) -> Result<()> {
        let sealed = wire::seal(self.keys, &self.request.pubkey, &BASE64_STANDARD.encode(bytes))?;
        self.feedback(
            &["partial"],
            vec![tag([&"piece", count, &name]), tag([&"encrypted"])],
            &sealed,
        )?;
        *count += 1;
        Ok(())
    }

    fn publish(&self, kind: u16, mut tags: Tags, content: &str) -> Result<EventId> {
        tags.extend([tag([&"e", &self.request.id]), tag([&"p", &self.request.pubkey])]);
        tags.push(tag([&"expiration", &(crate::now_unix() + 24 * 3600)]));
        let event = wire::sign(self.keys, kind, tags, content)?;
        self.relays.publish(&event).map(|()| event.id)
    }
}

impl Write for Onward {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1
            .send((self.0, bytes.to_vec()))
            .map(|()| bytes.len())
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! Seals an attempt's output and outcome, and stores them in the stream that the submitter reads.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use pinfold_model::{Outcome, Result};

use super::attempt::AttemptWorker;
use crate::nats::CHUNK_BYTES;
use crate::seal::{FrameKind, SealedChannel, split_into_frames};
use crate::{output_subject, to_json};

type BoxedWriter = Box<dyn Write + Send>;

pub(super) struct OutputSender<'a> {
    worker: &'a AttemptWorker<'a>,
    channel: SealedChannel,
    next_frame: u64,
    /// The bytes of standard output and standard error that have been sent.
    output_bytes: u64,
}

/// Passes one of the job's streams to the thread that sends it.
struct OutputWriter {
    kind: FrameKind,
    sender: SyncSender<(FrameKind, Vec<u8>)>,
}

impl<'a> OutputSender<'a> {
    pub(super) fn new(worker: &'a AttemptWorker<'a>, channel: SealedChannel) -> Self {
        Self { worker, channel, next_frame: 0, output_bytes: 0 }
    }

    /// Calls `run` with writers for standard output and standard error, which block while NATS is out of
    /// reach. Returns its value, and whether the output was sent.
    pub(super) fn stream_output<T>(
        &mut self,
        run: impl FnOnce(BoxedWriter, BoxedWriter) -> T,
    ) -> (T, Result<()>) {
        let (sender, writes) = mpsc::sync_channel(64);
        let stdout = OutputWriter { kind: FrameKind::Stdout, sender: sender.clone() };
        let stderr = OutputWriter { kind: FrameKind::Stderr, sender };
        thread::scope(|scope| {
            let sending = scope.spawn(move || self.send_writes(&writes));
            let value = run(Box::new(stdout), Box::new(stderr));
            (value, sending.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }

    /// Sends the outcome as the last frames, and returns how many bytes of output came before it.
    pub(super) fn send_outcome(mut self, outcome: &Outcome) -> Result<u64> {
        for (kind, bytes) in split_into_frames(&to_json(outcome)) {
            self.send_frame(kind, bytes)?;
        }
        Ok(self.output_bytes)
    }

    /// Sends output until both writers are dropped. Writes that pile up while one frame is on its way are
    /// joined into the next.
    fn send_writes(&mut self, writes: &Receiver<(FrameKind, Vec<u8>)>) -> Result<()> {
        let max_bytes = self.worker.task.spec.result_schema.max_return_bytes;
        let mut from_other_stream = None;
        while let Some((kind, mut bytes)) = from_other_stream.take().or_else(|| writes.recv().ok())
        {
            while bytes.len() < CHUNK_BYTES && from_other_stream.is_none() {
                match writes.try_recv() {
                    Ok((next_kind, more)) if next_kind == kind => bytes.extend(more),
                    Ok(other) => from_other_stream = Some(other),
                    Err(_) => break,
                }
            }
            let allowed = bytes.len().min((max_bytes - self.output_bytes) as usize);
            self.output_bytes += allowed as u64;
            if allowed > 0 {
                self.send_frame(kind, &bytes[..allowed])?;
            }
            if allowed < bytes.len() {
                self.send_frame(FrameKind::Truncated, &[])?;
                // The rest is read and discarded, so that the job does not get a broken pipe.
                for _discarded in writes {}
                break;
            }
        }
        Ok(())
    }

    fn send_frame(&mut self, kind: FrameKind, bytes: &[u8]) -> Result<()> {
        let worker = self.worker;
        let frame = self.channel.seal(self.next_frame, kind, bytes);
        self.next_frame += 1;
        let subject = output_subject(&worker.task.spec.id, worker.number);
        worker.runner.member.nats.publish(&subject, &frame, &|| worker.is_still_assigned())?;
        Ok(())
    }
}

impl Write for OutputWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.sender.send((self.kind, chunk.to_vec())).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! Carries an attempt's output and outcome to the stream that its submitter reads.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;

use pinfold_model::{Outcome, Result};

use super::attempt::AttemptWorker;
use crate::nats::CHUNK_BYTES;
use crate::seal::{Channel, FrameKind, parts};
use crate::to_json;

pub(super) struct Outbox<'a> {
    work: &'a AttemptWorker<'a>,
    channel: Channel,
    frames: u64,
    bytes: u64,
}

struct Onward(FrameKind, SyncSender<(FrameKind, Vec<u8>)>);

impl<'a> Outbox<'a> {
    pub(super) fn new(work: &'a AttemptWorker<'a>, channel: Channel) -> Self {
        Self { work, channel, frames: 0, bytes: 0 }
    }

    /// Gives `run` the two streams. While the log is out of reach, writing to them waits.
    pub(super) fn carry<T>(
        &mut self,
        run: impl FnOnce([Box<dyn Write + Send>; 2]) -> T,
    ) -> (T, Result<()>) {
        let (sender, written) = mpsc::sync_channel(64);
        thread::scope(|scope| {
            let carrier = scope.spawn(move || self.drain(&written));
            let ran = run([
                Box::new(Onward(FrameKind::Stdout, sender.clone())),
                Box::new(Onward(FrameKind::Stderr, sender)),
            ]);
            (ran, carrier.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }

    /// Gives how much output was sent.
    pub(super) fn finish(mut self, outcome: &Outcome) -> Result<u64> {
        parts(&to_json(outcome))
            .try_for_each(|(kind, piece)| self.send(kind, piece))
            .map(|()| self.bytes)
    }

    /// What has piled up while one frame was on its way goes in the next.
    fn drain(&mut self, written: &Receiver<(FrameKind, Vec<u8>)>) -> Result<()> {
        let (most, mut next) = (self.work.task.spec.result_schema.max_return_bytes, None);
        while let Some((kind, mut bytes)) = next.take().or_else(|| written.recv().ok()) {
            while bytes.len() < CHUNK_BYTES && next.is_none() {
                match written.try_recv() {
                    Ok((same, more)) if same == kind => bytes.extend(more),
                    Ok(other) => next = Some(other),
                    Err(_) => break,
                }
            }
            let fitting = &bytes[..bytes.len().min((most - self.bytes) as usize)];
            self.bytes += fitting.len() as u64;
            if !fitting.is_empty() {
                self.send(kind, fitting)?;
            }
            if fitting.len() < bytes.len() {
                self.send(FrameKind::Gap, &[])?;
                written.iter().for_each(drop);
                break;
            }
        }
        Ok(())
    }

    fn send(&mut self, kind: FrameKind, bytes: &[u8]) -> Result<()> {
        let (work, frame) = (self.work, self.channel.seal(self.frames, kind, bytes));
        self.frames += 1;
        let subject = format!("output.{}.{}", work.task.spec.id, work.number);
        work.runner.member.nats.publish(&subject, &frame, &|| work.is_wanted()).map(drop)
    }
}

impl Write for Onward {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(CHUNK_BYTES)];
        self.1
            .send((self.0, piece.to_vec()))
            .map(|()| piece.len())
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

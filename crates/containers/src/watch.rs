//! Follows an `output` as chunks of text, or a `status` as it changes.

use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{LogReader, Output, OutputReader, Until};
use pinfold_model::{Result, Stream};
use serde_json::json;

use crate::line;
use crate::path::{Part, Report};
use crate::session::{Container, Standing};

const POLL: Duration = Duration::from_millis(10);
/// For a wait in which nothing can come but an end.
const SLOW_POLL: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchEvent {
    /// One line of JSON.
    Data(Vec<u8>),
}

pub struct Watch {
    container: Container,
    exec: Option<String>,
    source: Source,
    is_done: bool,
}

enum Source {
    /// With the start of each stream's last character, if a piece ended inside it.
    Output(Box<dyn OutputReader>, [Vec<u8>; 2]),
    /// The last that was given.
    Status(Vec<u8>),
}

/// The output of a request's own `commands`, which ends when the request does.
struct RecordReader {
    container: Container,
    log: LogReader,
    until: Until,
}

impl Container {
    pub(crate) fn watch(self, part: Part) -> Result<Option<Watch>> {
        let (exec, source) = match part {
            Part::Report(exec, Report::Output) => return self.follow(exec, Until::Ended).map(Some),
            Part::Report(exec, Report::Status) => (exec, Source::Status(Vec::new())),
            _ => return Ok(None),
        };
        Ok(Some(Watch { container: self, exec, source, is_done: false }))
    }

    pub(crate) fn output_so_far(&self, exec: Option<&str>) -> Result<Vec<u8>> {
        let (mut watch, mut all) =
            (self.clone().follow(exec.map(str::to_owned), Until::Now)?, Vec::new());
        while let Some(WatchEvent::Data(chunk)) = watch.next(None)? {
            all.extend(chunk);
        }
        Ok(all)
    }

    fn follow(self, exec: Option<String>, until: Until) -> Result<Watch> {
        let reader = match &exec {
            Some(exec) => self.sandbox()?.output(exec, 0, until)?,
            None => Box::new(RecordReader {
                container: self.clone(),
                log: LogReader::new(self.record.log(), 0),
                until,
            }),
        };
        Ok(Watch {
            container: self,
            exec,
            source: Source::Output(reader, Default::default()),
            is_done: false,
        })
    }
}

impl Watch {
    /// `None` after the last event, or if none came within `timeout`.
    pub fn next(&mut self, timeout: Option<Duration>) -> Result<Option<WatchEvent>> {
        let (start, timeout) = (Instant::now(), timeout.unwrap_or(Duration::MAX));
        while !self.is_done {
            match self.step(timeout.saturating_sub(start.elapsed()).min(Duration::from_secs(1)))? {
                None if start.elapsed() >= timeout => break,
                None => {}
                event => return Ok(event.map(WatchEvent::Data)),
            }
        }
        Ok(None)
    }

    pub fn is_done(&self) -> bool {
        self.is_done
    }

    fn step(&mut self, timeout: Duration) -> Result<Option<Vec<u8>>> {
        let (reader, partial) = match &mut self.source {
            Source::Output(reader, partial) => (reader, partial),
            Source::Status(last) => {
                let (status, is_last) = self.container.status(self.exec.as_deref())?;
                if *last == status {
                    thread::sleep(POLL.min(timeout));
                    return Ok(None);
                }
                (*last, self.is_done) = (status.clone(), is_last);
                return Ok(Some(status));
            }
        };
        let mut chunk = json!({"session_id": self.container.id, "exec_id": self.exec, "stream": Stream::Stdout, "data": "", "done": false});
        match reader.next(timeout)? {
            Some(Output::Data { stream, bytes, .. }) => {
                (chunk["stream"], chunk["data"]) =
                    (json!(stream), text(&mut partial[stream as usize], &bytes).into());
            }
            Some(Output::Gap { lost_bytes, .. }) => chunk["lost_bytes"] = lost_bytes.into(),
            Some(Output::End(outcome)) => {
                let standing = || !matches!(self.container.standing(), Standing::At(_));
                self.is_done = true;
                if outcome.is_none() && (self.exec.is_some() || !standing()) {
                    return Ok(None);
                }
                (chunk["data"], chunk["done"]) =
                    (String::from_utf8_lossy(&partial[0]).into(), true.into());
            }
            None => return Ok(None),
        }
        Ok(Some(line(&chunk)))
    }
}

impl OutputReader for RecordReader {
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>> {
        // Asked first: once the driver has gone, the head stands still.
        let is_driven = self.container.record.is_driven();
        if let Some(output) = self.log.next(self.container.record.head())? {
            return Ok(Some(output));
        }
        if self.until == Until::Now
            || !is_driven && !matches!(self.container.standing(), Standing::At(_))
        {
            return Ok(Some(Output::End(None)));
        }
        thread::sleep(if is_driven { POLL } else { SLOW_POLL }.min(timeout));
        Ok(None)
    }
}

/// Keeps back, in `partial`, a character that `bytes` leaves unfinished.
fn text(partial: &mut Vec<u8>, bytes: &[u8]) -> String {
    partial.extend(bytes);
    let last = partial.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
    let unfinished = str::from_utf8(last).is_err_and(|error| error.error_len().is_none());
    let whole = partial.len() - if unfinished { last.len() } else { 0 };
    String::from_utf8_lossy(&partial.drain(..whole).collect::<Vec<_>>()).into_owned()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_character_that_is_split_comes_whole() {
        let bytes = ["é☃𝄞".as_bytes(), b"\xFF.", "☃".as_bytes()].concat();
        for size in 1..5 {
            let mut partial = Vec::new();
            let text: String =
                bytes.chunks(size).map(|piece| super::text(&mut partial, piece)).collect();
            assert_eq!(text, "é☃𝄞\u{FFFD}.☃");
        }
    }
}

//! Follows an `output` as chunks of text, or a `status` as it changes.

use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{LogReader, Output, OutputReader, Until};
use pinfold_model::{Result, Stream};
use serde_json::json;

use crate::container::Container;
use crate::json_line;
use crate::path::{ReportFile, SessionPath};

/// A container's record may be written by another process, so it is polled.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// The interval once a container's runner is done, when nothing can come but its session's end.
const SLOW_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The longest single wait for a command's output. A watch with no timeout repeats it.
const MAX_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchEvent {
    /// One line of JSON.
    Data(Vec<u8>),
}

/// An `output` or a `status` that is being followed.
pub struct Watch {
    container: Container,
    /// The command that is watched, or `None` for the container itself.
    exec_id: Option<String>,
    file: WatchedFile,
    is_done: bool,
}

enum WatchedFile {
    Output { reader: Box<dyn OutputReader>, stdout: Utf8Decoder, stderr: Utf8Decoder },
    Status { last_reported: Vec<u8> },
}

/// Reads the output of a request's own `commands`, which ends when the container does.
struct ContainerOutput {
    container: Container,
    log: LogReader,
    until: Until,
}

/// Turns a stream into text, without breaking a character that is split between two pieces.
#[derive(Default)]
struct Utf8Decoder {
    /// The start of a character whose rest has not come yet.
    pending: Vec<u8>,
}

impl Container {
    /// Gives `None` for a file that cannot be watched.
    pub(crate) fn watch(self, path: SessionPath) -> Result<Option<Watch>> {
        match path {
            SessionPath::Report(exec_id, ReportFile::Output) => {
                self.watch_output(exec_id, Until::Ended).map(Some)
            }
            SessionPath::Report(exec_id, ReportFile::Status) => {
                let file = WatchedFile::Status { last_reported: Vec::new() };
                Ok(Some(Watch { container: self, exec_id, file, is_done: false }))
            }
            _ => Ok(None),
        }
    }

    pub(crate) fn output_so_far(&self, exec_id: Option<&str>) -> Result<Vec<u8>> {
        let mut watch = self.clone().watch_output(exec_id.map(str::to_owned), Until::Now)?;
        let mut chunks = Vec::new();
        while let Some(WatchEvent::Data(chunk)) = watch.next(None)? {
            chunks.extend(chunk);
        }
        Ok(chunks)
    }

    fn watch_output(self, exec_id: Option<String>, until: Until) -> Result<Watch> {
        let reader = match &exec_id {
            Some(exec_id) => self.session()?.output(exec_id, 0, until)?,
            None => {
                let log = self.record.log_reader();
                Box::new(ContainerOutput { container: self.clone(), log, until })
            }
        };
        let file = WatchedFile::Output {
            reader,
            stdout: Utf8Decoder::default(),
            stderr: Utf8Decoder::default(),
        };
        Ok(Watch { container: self, exec_id, file, is_done: false })
    }
}

impl Watch {
    /// Gives `None` after the last event, or if none came within `timeout`.
    pub fn next(&mut self, timeout: Option<Duration>) -> Result<Option<WatchEvent>> {
        let started = Instant::now();
        let timeout = timeout.unwrap_or(Duration::MAX);
        while !self.is_done {
            let wait = timeout.saturating_sub(started.elapsed()).min(MAX_WAIT);
            if let Some(line) = self.poll(wait)? {
                return Ok(Some(WatchEvent::Data(line)));
            }
            if started.elapsed() >= timeout {
                break;
            }
        }
        Ok(None)
    }

    /// Whether the last event has been given.
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    /// Gives the next line, or `None` after waiting for at most `wait`.
    fn poll(&mut self, wait: Duration) -> Result<Option<Vec<u8>>> {
        let (reader, stdout, stderr) = match &mut self.file {
            WatchedFile::Output { reader, stdout, stderr } => (reader, stdout, stderr),
            WatchedFile::Status { last_reported } => {
                let state = self.container.state_of(self.exec_id.as_deref())?;
                let status = json_line(&state.to_json());
                if status == *last_reported {
                    thread::sleep(POLL_INTERVAL.min(wait));
                    return Ok(None);
                }
                last_reported.clone_from(&status);
                self.is_done = state.is_final();
                return Ok(Some(status));
            }
        };
        let Some(output) = reader.next(wait)? else { return Ok(None) };
        let mut chunk = json!({
            "session_id": self.container.id,
            "exec_id": self.exec_id,
            "stream": Stream::Stdout,
            "data": "",
            "done": false,
        });
        match output {
            Output::Data { stream, bytes, .. } => {
                let decoder = if stream == Stream::Stdout { stdout } else { stderr };
                chunk["stream"] = json!(stream);
                chunk["data"] = decoder.decode(&bytes).into();
            }
            Output::Gap { lost_bytes, .. } => chunk["lost_bytes"] = lost_bytes.into(),
            Output::End(outcome) => {
                self.is_done = true;
                let has_ended = match self.exec_id {
                    Some(_) => outcome.is_some(),
                    None => self.container.state().is_final(),
                };
                // Reading only what there is so far must not claim that nothing follows.
                if !has_ended {
                    return Ok(None);
                }
                chunk["data"] = String::from_utf8_lossy(&stdout.pending).into();
                chunk["done"] = true.into();
            }
        }
        Ok(Some(json_line(&chunk)))
    }
}

impl OutputReader for ContainerOutput {
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>> {
        let record = &self.container.record;
        // This is asked before the head is read: only if the runner had gone by then is that head the last.
        let has_runner = record.folder.is_live();
        if let Some(output) = self.log.next(record.log_head()?)? {
            return Ok(Some(output));
        }
        if self.until == Until::Now || (!has_runner && self.container.state().is_final()) {
            return Ok(Some(Output::End(None)));
        }
        let interval = if has_runner { POLL_INTERVAL } else { SLOW_POLL_INTERVAL };
        thread::sleep(interval.min(timeout));
        Ok(None)
    }
}

impl Utf8Decoder {
    /// Bytes that are not UTF-8 become U+FFFD.
    fn decode(&mut self, bytes: &[u8]) -> String {
        self.pending.extend(bytes);
        let invalid_end =
            self.pending.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
        let is_unfinished =
            str::from_utf8(invalid_end).is_err_and(|error| error.error_len().is_none());
        let complete_length =
            self.pending.len() - if is_unfinished { invalid_end.len() } else { 0 };
        let text = String::from_utf8_lossy(&self.pending[..complete_length]).into_owned();
        self.pending.drain(..complete_length);
        text
    }
}

#[cfg(test)]
mod tests {
    use super::Utf8Decoder;

    #[test]
    fn a_character_that_is_split_comes_whole() {
        let bytes = ["é☃𝄞".as_bytes(), b"\xFF.", "☃".as_bytes()].concat();
        for size in 1..5 {
            let mut decoder = Utf8Decoder::default();
            let text: String = bytes.chunks(size).map(|piece| decoder.decode(piece)).collect();
            assert_eq!(text, "é☃𝄞\u{FFFD}.☃");
        }
    }
}

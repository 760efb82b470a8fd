//! The results of a job's `commands`. Their text waits in spools until the outcome is signed.

use std::mem;
use std::path::Path;

use pinfold_model::{CommandResult, Stream};

use crate::spool::Spool;

#[derive(Default)]
pub struct CommandResults {
    results: Vec<SpooledResult>,
    stdout: Spool,
    stderr: Spool,
}

/// A result without its text, and how many bytes of each spool are its own.
struct SpooledResult {
    result: CommandResult,
    stdout_bytes: usize,
    stderr_bytes: usize,
}

impl CommandResults {
    pub(crate) fn new(spool_folder: Option<&Path>) -> Self {
        Self {
            results: Vec::new(),
            stdout: Spool::new(spool_folder),
            stderr: Spool::new(spool_folder),
        }
    }

    /// How much of one stream all the results hold together.
    pub(crate) fn text_bytes(&self, stream: Stream) -> usize {
        match stream {
            Stream::Stdout => self.stdout.len(),
            Stream::Stderr => self.stderr.len(),
        }
    }

    pub(crate) fn push(&mut self, mut result: CommandResult) {
        let stdout = mem::take(&mut result.stdout);
        let stderr = mem::take(&mut result.stderr);
        self.stdout.append(stdout.as_bytes());
        self.stderr.append(stderr.as_bytes());
        self.results.push(SpooledResult {
            result,
            stdout_bytes: stdout.len(),
            stderr_bytes: stderr.len(),
        });
    }

    pub(crate) fn into_vec(self) -> Vec<CommandResult> {
        let all_stdout = self.stdout.into_bytes();
        let all_stderr = self.stderr.into_bytes();
        let mut stdout = all_stdout.as_slice();
        let mut stderr = all_stderr.as_slice();
        let mut results = Vec::new();
        for SpooledResult { mut result, stdout_bytes, stderr_bytes } in self.results {
            result.stdout = take_text(&mut stdout, stdout_bytes, &mut result.truncated.stdout);
            result.stderr = take_text(&mut stderr, stderr_bytes, &mut result.truncated.stderr);
            results.push(result);
        }
        results
    }
}

/// Takes `length` bytes off the front of `rest`, which is too short if its spool could not be read back.
fn take_text(rest: &mut &[u8], length: usize, is_truncated: &mut bool) -> String {
    let (text, after) = rest.split_at(length.min(rest.len()));
    *rest = after;
    *is_truncated |= text.len() < length;
    String::from_utf8_lossy(text).into_owned()
}

impl From<Vec<CommandResult>> for CommandResults {
    fn from(list: Vec<CommandResult>) -> Self {
        let mut results = Self::default();
        for result in list {
            results.push(result);
        }
        results
    }
}

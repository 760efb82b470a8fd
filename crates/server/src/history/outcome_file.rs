//! The files in a job's folder that hold its outcome together with its output.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use axum::body::Bytes;
use futures_util::Stream;
use pinfold_model::{Outcome, Result};

use crate::agent::Agent;
use crate::body::file_chunks;

/// The outcome as it was first signed.
pub(super) const WHOLE_OUTCOME: &str = "outcome.json";
/// The outcome with its patch but without its streams, so that the patch can outlast them.
pub(super) const PATCH_OUTCOME: &str = "patch-outcome.json";

/// A file past this size is sent straight from the disk, and never parsed.
const LARGE_FILE_BYTES: u64 = 128 << 10;

// An outcome's JSON ends with its signature, which shows that a file is complete without parsing it.
const SIGNATURE_PREFIX: &[u8] = br#""signature":""#;
const SIGNATURE_HEX_DIGITS: usize = 128;
const SIGNATURE_SUFFIX: &[u8] = br#""}}"#;

/// The outcome of a job or a session, ready to be sent.
pub(crate) struct StoredOutcome {
    /// This lacks the job's output if there is a `file`.
    pub(crate) outcome: Arc<Outcome>,
    pub(crate) file: Option<OutcomeFile>,
}

/// An outcome's JSON on disk. The file is open, so it can still be read after the history has removed it.
pub(crate) struct OutcomeFile {
    file: Arc<File>,
    pub(crate) length: u64,
}

impl From<Outcome> for StoredOutcome {
    fn from(outcome: Outcome) -> Self {
        Self { outcome: outcome.into(), file: None }
    }
}

impl OutcomeFile {
    /// Gives `None` if there is no such file, or if a crash has cut it short.
    pub(super) fn open(path: &Path) -> Option<Self> {
        let file = File::open(path).ok()?;
        let length = file.metadata().ok()?.len();
        let mut tail = [0; SIGNATURE_PREFIX.len() + SIGNATURE_HEX_DIGITS + SIGNATURE_SUFFIX.len()];
        let tail_offset = length.checked_sub(tail.len() as u64)?;
        file.read_exact_at(&mut tail, tail_offset).ok()?;
        // guard: truncated-outcome-file-is-ignored
        let is_complete = tail.starts_with(SIGNATURE_PREFIX) && tail.ends_with(SIGNATURE_SUFFIX);
        is_complete.then(|| Self { file: file.into(), length })
    }

    pub(super) fn is_large(&self) -> bool {
        self.length > LARGE_FILE_BYTES
    }

    /// Gives `None` if the file is damaged.
    pub(super) fn parse(&self) -> Option<Outcome> {
        let mut json = vec![0; self.length as usize];
        self.file.read_exact_at(&mut json, 0).ok()?;
        serde_json::from_slice(&json).ok()
    }

    /// Streams the file to one of `agent`'s clients.
    pub(crate) fn chunks(&self, agent: &Agent) -> impl Stream<Item = Result<Bytes>> + use<> {
        file_chunks(agent, self.file.clone(), 0..self.length)
    }
}

/// Writes an outcome to `name` in `folder`. If that fails, no file is left.
pub(super) fn save(folder: &Path, name: &str, outcome: &Outcome) -> io::Result<()> {
    let path = folder.join(name);
    let write = || {
        fs::create_dir_all(folder)?;
        let mut file = BufWriter::with_capacity(64 << 10, File::create(&path)?);
        serde_json::to_writer(&mut file, outcome)?;
        file.flush()
    };
    let written = write();
    if written.is_err() {
        // This only frees the space: `OutcomeFile::open` would ignore a partial file.
        let _ = fs::remove_file(&path);
    }
    written
}

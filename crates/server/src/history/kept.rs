//! An ended job's outcome, and the files in its folder that hold it.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use pinfold_model::Outcome;

/// The outcome as it was first signed.
pub(super) const WHOLE_OUTCOME: &str = "outcome.json";
/// The outcome with its patch and without its streams, which lets the patch outlast them.
pub(super) const PATCH_OUTCOME: &str = "patch-outcome.json";

/// A file past this size is sent from the disk, and never parsed.
const LARGE_BYTES: u64 = 128 << 10;
/// An outcome's JSON ends with this key, 128 hex digits and [`ENDING`].
const LAST_KEY: &[u8] = br#""signature":""#;
const ENDING: &[u8] = br#""}}"#;

pub(crate) struct KeptOutcome {
    /// It lacks the job's output if there is a `file`.
    pub(crate) outcome: Arc<Outcome>,
    pub(crate) file: Option<OutcomeFile>,
}

/// A large outcome's JSON. It is open, so it can still be read after the history has dropped it.
#[derive(Clone)]
pub(crate) struct OutcomeFile {
    file: Arc<File>,
    pub(crate) length: u64,
}

impl From<Outcome> for KeptOutcome {
    fn from(outcome: Outcome) -> Self {
        Self { outcome: outcome.into(), file: None }
    }
}

impl OutcomeFile {
    /// `None` if there is no such file, or a crash has cut it short.
    pub(super) fn open(path: &Path) -> Option<Self> {
        let file = File::open(path).ok()?;
        let opened = Self { length: file.metadata().ok()?.len(), file: file.into() };
        let tail_bytes = LAST_KEY.len() + 128 + ENDING.len();
        let tail = opened.read(opened.length.checked_sub(tail_bytes as u64)?, tail_bytes).ok()?;
        (tail.starts_with(LAST_KEY) && tail.ends_with(ENDING)).then_some(opened)
    }

    pub(super) fn is_large(&self) -> bool {
        self.length > LARGE_BYTES
    }

    pub(super) fn parse(&self) -> Option<Outcome> {
        serde_json::from_slice(&self.read(0, self.length as usize).ok()?).ok()
    }

    /// Blocks. Gives `most` bytes, or all that follow `offset` if those are fewer.
    pub(crate) fn read(&self, offset: u64, most: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (self.length - offset).min(most as u64) as usize];
        self.file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    }
}

/// Leaves no file if it fails.
pub(super) fn save(folder: &Path, name: &str, outcome: &Outcome) -> io::Result<()> {
    let write = || {
        fs::create_dir_all(folder)?;
        let mut file = BufWriter::with_capacity(64 << 10, File::create(folder.join(name))?);
        serde_json::to_writer(&mut file, outcome)?;
        file.flush()
    };
    write().inspect_err(|_| drop(fs::remove_file(folder.join(name))))
}

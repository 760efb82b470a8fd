//! The record of a session's commands.
//!
//! `commands/N.jsonl` gets one line when command N starts. When it ends, it gets two more: a summary and
//! the outcome. A line counts once it has its newline. `commands/N/` is the command's log.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use pinfold_engine::JsonInFile;
use pinfold_model::{CommandInfo, Digest, Error, Outcome, Result, Status};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::run_folder::if_present;
use super::session::SessionFolder;
use crate::driver::CommandNumber;

pub(super) const COMMANDS: &str = "commands";

#[derive(Serialize, Deserialize)]
pub(crate) struct CommandStart {
    pub(crate) info: CommandInfo,
    pub(crate) job_digest: Digest,
}

/// Saves a listing from reading whole outcomes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct CommandSummary {
    pub(crate) status: Status,
    pub(crate) exit_code: Option<i32>,
    /// The cursor after the output that the outcome covers.
    pub(crate) end: u64,
}

/// A command's file, as far as it had been written when it was opened.
pub(crate) struct CommandEntry {
    pub(crate) start: CommandStart,
    pub(crate) summary: Option<CommandSummary>,
    pub(super) outcome: StoredOutcome,
}

pub(super) enum StoredOutcome {
    /// The next line of this file.
    Unread(BufReader<File>),
    Loaded(Option<Box<Outcome>>),
}

impl CommandEntry {
    /// Reads from the file's position, which must be its start. `None` until the first line is whole.
    fn read(file: File) -> Option<Self> {
        let mut file = BufReader::new(file);
        let start = read_line(&mut file)?;
        let summary = read_line(&mut file);
        Some(Self { start, summary, outcome: StoredOutcome::Unread(file) })
    }

    /// Keeps the file open, so that the entry can be read again after its session has been removed.
    pub(crate) fn into_held(self) -> Option<HeldEntry> {
        match self.outcome {
            StoredOutcome::Unread(reader) => Some(HeldEntry(reader.into_inner())),
            StoredOutcome::Loaded(_) => None,
        }
    }

    pub(crate) fn into_outcome(self) -> Option<Outcome> {
        match self.outcome {
            StoredOutcome::Unread(mut file) => self.summary.and_then(|_| read_line(&mut file)),
            StoredOutcome::Loaded(outcome) => outcome.map(|outcome| *outcome),
        }
    }

    /// Finds the outcome's line without reading it. `None` unless all of it is in the file.
    pub(crate) fn into_outcome_json(self) -> io::Result<Option<JsonInFile>> {
        let (Some(_), StoredOutcome::Unread(mut reader)) = (self.summary, self.outcome) else {
            return Ok(None);
        };
        let start = reader.stream_position()?;
        let file = reader.into_inner();
        let end = file.metadata()?.len().saturating_sub(1);
        let mut last_byte = [0];
        file.read_exact_at(&mut last_byte, end)?;
        let is_whole = start < end && last_byte == *b"\n";
        Ok(is_whole.then(|| JsonInFile { file: file.into(), range: start..end }))
    }
}

/// A command's open file.
pub(crate) struct HeldEntry(File);

impl HeldEntry {
    /// The entry as it is now. Each one shares the file's position, so it must be used before the next is read.
    pub(crate) fn read(&self) -> io::Result<Option<CommandEntry>> {
        let mut file = self.0.try_clone()?;
        file.rewind()?;
        Ok(CommandEntry::read(file))
    }
}

impl SessionFolder {
    pub(crate) fn commands_path(&self) -> PathBuf {
        self.run.path().join(COMMANDS)
    }

    pub(crate) fn log_path(&self, number: CommandNumber) -> PathBuf {
        self.commands_path().join(number.to_string())
    }

    pub(crate) fn entry_path(&self, number: CommandNumber) -> PathBuf {
        self.log_path(number).with_extension("jsonl")
    }

    pub(crate) fn command_numbers(&self) -> Vec<CommandNumber> {
        numbered_files(&self.commands_path(), ".jsonl")
    }

    pub(crate) fn command_entry(&self, number: CommandNumber) -> Result<Option<CommandEntry>> {
        let path = self.entry_path(number);
        let file =
            if_present(File::open(&path)).map_err(|error| Error::io("read", &path, error))?;
        Ok(file.and_then(CommandEntry::read))
    }

    /// Gives how many bytes that added.
    pub(crate) fn record_start(&self, number: CommandNumber, start: &CommandStart) -> Result<u64> {
        self.append(number, |lines| write_line(lines, start))
    }

    /// `end` is the cursor after the output that the outcome covers. Gives how many bytes that added.
    pub(crate) fn record_end(
        &self,
        number: CommandNumber,
        outcome: &Outcome,
        end: u64,
    ) -> Result<u64> {
        let summary = CommandSummary { status: outcome.status, exit_code: outcome.exit_code, end };
        self.append(number, |lines| {
            write_line(lines, &summary)?;
            write_line(lines, outcome)
        })
    }

    pub(crate) fn remove_command(&self, number: CommandNumber) {
        let _ = fs::remove_file(self.entry_path(number));
        let _ = fs::remove_dir_all(self.log_path(number));
    }

    /// Adds all of the lines or none.
    fn append(
        &self,
        number: CommandNumber,
        write_lines: impl FnOnce(&mut Vec<u8>) -> serde_json::Result<()>,
    ) -> Result<u64> {
        let path = self.entry_path(number);
        let append = || {
            let mut lines = Vec::new();
            write_lines(&mut lines)?;
            let mut file = File::options().append(true).create(true).open(&path)?;
            let length = file.metadata()?.len();
            file.write_all(&lines).inspect_err(|_| drop(file.set_len(length)))?;
            io::Result::Ok(lines.len() as u64)
        };
        append().map_err(|error| Error::io("write", &path, error))
    }
}

/// The numbers of the files in `folder` that are named `NUMBER` + `suffix`, lowest first.
pub(super) fn numbered_files(folder: &Path, suffix: &str) -> Vec<CommandNumber> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let number =
        |entry: fs::DirEntry| entry.file_name().to_str()?.strip_suffix(suffix)?.parse().ok();
    let mut numbers: Vec<_> = entries.filter_map(number).collect();
    numbers.sort_unstable();
    numbers
}

fn write_line(lines: &mut Vec<u8>, value: &impl Serialize) -> serde_json::Result<()> {
    serde_json::to_writer(&mut *lines, value)?;
    lines.push(b'\n');
    Ok(())
}

fn read_line<T: DeserializeOwned>(file: &mut impl BufRead) -> Option<T> {
    let mut line = Vec::new();
    file.read_until(b'\n', &mut line).ok()?;
    serde_json::from_slice(line.strip_suffix(b"\n")?).ok()
}

//! A session's commands in its supervisor, and the bounds on the disk that their logs and outcomes take.

use std::collections::{BTreeMap, VecDeque};
use std::fs;
use std::time::{Duration, Instant};

use pinfold_engine::LogWriter;
use pinfold_model::{Result, Stream};

use super::command::LiveCommand;
use crate::driver::CommandNumber;
use crate::record::SessionFolder;

const MAX_RETIRED: usize = 1000;
/// For all of its retired commands' outcomes.
const MAX_OUTCOME_BYTES: u64 = 256 << 20;
/// All of a session's logs may take this many times one log's size.
const LOGS_PER_SESSION: u64 = 4;
/// How often commands that have left only silent processes behind are looked at, at most.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct CommandTable {
    pub(super) live: BTreeMap<CommandNumber, LiveCommand>,
    /// In the order in which they finished.
    retired: VecDeque<RetiredCommand>,
    last_number: CommandNumber,
    folder: SessionFolder,
    log_bytes: u64,
    /// For each command that waits for its starter, how far that has read.
    starters: BTreeMap<CommandNumber, u64>,
    /// The logs take more than they may together, and no more can be dropped.
    is_overfull: bool,
    /// Something has been written or has ended since the bounds were last enforced.
    has_changed: bool,
    last_recheck: Instant,
}

/// A command of which only the record is left.
struct RetiredCommand {
    number: CommandNumber,
    entry_bytes: u64,
    /// The cursor that its record gives as its end.
    end: u64,
    log: LogWriter,
}

impl CommandTable {
    /// The commands of a kept session's earlier runs keep their numbers, and count towards the bounds.
    pub(super) fn open(folder: SessionFolder, log_bytes: u64) -> Result<Self> {
        let mut retired = VecDeque::new();
        for number in folder.command_numbers() {
            let summary = folder.command_entry(number)?.and_then(|entry| entry.summary);
            retired.push_back(RetiredCommand {
                number,
                entry_bytes: fs::metadata(folder.entry_path(number)).map_or(0, |file| file.len()),
                end: summary.map_or(0, |summary| summary.end),
                log: LogWriter::reopen(folder.log_path(number), log_bytes),
            });
        }
        Ok(Self {
            live: BTreeMap::new(),
            last_number: retired.back().map_or(0, |command| command.number),
            retired,
            folder,
            log_bytes,
            starters: BTreeMap::new(),
            is_overfull: false,
            has_changed: false,
            last_recheck: Instant::now(),
        })
    }

    pub(super) fn next_number(&self) -> CommandNumber {
        self.last_number + 1
    }

    /// The number and the log for one more command.
    pub(super) fn allocate(&mut self) -> (CommandNumber, LogWriter) {
        self.last_number = self.next_number();
        (self.last_number, LogWriter::new(self.folder.log_path(self.last_number), self.log_bytes))
    }

    /// Removes every trace of a command that never started.
    pub(super) fn discard(&mut self, number: CommandNumber) {
        self.live.remove(&number);
        self.folder.remove_command(number);
    }

    pub(super) fn pump(&mut self, number: CommandNumber, stream: Stream, buffer: &mut [u8]) {
        if let Some(command) = self.live.get_mut(&number) {
            command.pump(stream, buffer);
            command.may_be_over |= command.is_closed();
            self.has_changed = true;
        }
    }

    /// Keeps in each log what the command's starter has yet to read.
    pub(super) fn set_starters(&mut self, starters: BTreeMap<CommandNumber, u64>) {
        if starters == self.starters {
            return;
        }
        for (number, log) in self.logs() {
            log.keep_from(starters.get(&number).copied());
        }
        self.starters = starters;
        self.has_changed = true;
    }

    /// Whether the command's output should stay in its pipes until its starter has read on.
    pub(super) fn must_wait_for_starter(&self, command: &LiveCommand) -> bool {
        command.log.is_backed_up() || self.is_overfull && command.log.has_unread()
    }

    /// Tries again with the outcomes that the disk would not take.
    pub(super) fn save_outcomes(&mut self) {
        for (number, command) in &mut self.live {
            command.save_outcome(&self.folder, *number);
        }
    }

    /// Retires each fully recorded command that `release` finds to have no process left.
    pub(super) fn retire(&mut self, mut release: impl FnMut(CommandNumber) -> bool) {
        let is_recheck_due = self.last_recheck.elapsed() >= RECHECK_INTERVAL;
        if is_recheck_due {
            self.save_outcomes();
            self.last_recheck = Instant::now();
        }
        let finished = self.live.extract_if(.., |number, command| {
            let is_worth_asking = std::mem::take(&mut command.may_be_over) || is_recheck_due;
            is_worth_asking && command.is_fully_recorded() && release(*number)
        });
        for (number, command) in finished {
            let LiveCommand { entry_bytes, end, mut log, .. } = command;
            log.close();
            let end = end.unwrap_or(0);
            self.retired.push_back(RetiredCommand { number, entry_bytes, end, log });
            self.has_changed = true;
        }
    }

    /// Makes room on disk. `is_being_read` says whether a client is reading a command's output.
    pub(super) fn enforce_bounds(&mut self, is_being_read: impl Fn(CommandNumber) -> bool) {
        if std::mem::take(&mut self.has_changed) {
            self.bound_outcomes(&is_being_read);
            self.bound_logs(&is_being_read);
        }
    }

    /// The oldest retired commands go, but none that a client is still reading.
    fn bound_outcomes(&mut self, is_being_read: &dyn Fn(CommandNumber) -> bool) {
        while self.retired.len() > MAX_RETIRED
            || self.retired.iter().map(|old| old.entry_bytes).sum::<u64>() > MAX_OUTCOME_BYTES
        {
            let index = self.retired.iter().position(|old| !is_being_read(old.number));
            let Some(oldest) = index.and_then(|index| self.retired.remove(index)) else { return };
            self.folder.remove_command(oldest.number);
        }
    }

    /// Logs that are finished and unread go first, and then the start of the longest. Readers find a gap.
    fn bound_logs(&mut self, is_being_read: &dyn Fn(CommandNumber) -> bool) {
        // guard: session-logs-are-bounded-together
        let limit = self.log_bytes.saturating_mul(LOGS_PER_SESSION);
        self.is_overfull = false;
        while !self.is_overfull && self.logs().map(|(_, log)| log.size()).sum::<u64>() > limit {
            let mut retired = self.retired.iter_mut();
            if let Some(old) = retired.find(|old| old.log.size() > 0 && !is_being_read(old.number))
            {
                old.log.clear(old.end);
            } else {
                let logs = self.logs().map(|(_, log)| log).filter(|log| log.can_drop_oldest());
                let longest = logs.max_by_key(|log| log.size());
                self.is_overfull = !longest.is_some_and(LogWriter::drop_oldest);
            }
        }
    }

    fn logs(&mut self) -> impl Iterator<Item = (CommandNumber, &mut LogWriter)> {
        let retired = self.retired.iter_mut().map(|old| (old.number, &mut old.log));
        retired.chain(self.live.iter_mut().map(|(number, command)| (*number, &mut command.log)))
    }
}

//! A session's commands, and the bounds on how many there are and on the disk that they take.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use pinfold_engine::{LogWriter, Process};
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ending, Sandbox};

use super::command::Command;
use super::record::Folder;

const MAX_RUNNING: usize = 256;
/// With those that have ended but left processes behind. The init can track no more.
const MAX_LIVE: usize = 1024;
const MAX_RETIRED: usize = 1000;
/// All of a session's logs may take this many times one log's size.
const LOGS_PER_SESSION: u64 = 4;
/// For all of its finished commands' outcomes.
const OUTCOME_BYTES: u64 = 256 << 20;
/// How often commands that have left only silent processes behind are looked at, at most.
const RECHECK: Duration = Duration::from_secs(1);

pub(super) struct Commands {
    pub(super) live: BTreeMap<u32, Command>,
    /// In the order in which they finished.
    retired: VecDeque<Retired>,
    /// The OOM kills that retired commands' cgroups counted.
    pub(super) retired_oom_kills: u64,
    last_number: u32,
    folder: Folder,
    log_bytes: u64,
    /// For each command that waits for its starter, how far that has read.
    starters: BTreeMap<u32, u64>,
    /// The logs take more than they may together, and no more can be dropped.
    is_overfull: bool,
    /// Something has been written or has ended since [`Commands::retire`].
    changed: bool,
    last_recheck: Instant,
}

struct Retired {
    number: u32,
    entry_bytes: u64,
    /// The cursor that its record gives as its end.
    end: u64,
    log: LogWriter,
}

impl Commands {
    pub(super) fn new(folder: Folder, log_bytes: u64) -> Self {
        Self {
            live: BTreeMap::new(),
            retired: VecDeque::new(),
            retired_oom_kills: 0,
            last_number: 0,
            folder,
            log_bytes,
            starters: BTreeMap::new(),
            is_overfull: false,
            changed: false,
            last_recheck: Instant::now(),
        }
    }

    /// The number and the log for one more, if there is room.
    pub(super) fn next(&mut self) -> Result<(u32, LogWriter)> {
        let running = self.live.values().filter(|command| command.run.is_some()).count();
        let message = match (running, self.live.len()) {
            (MAX_RUNNING.., _) => format!("the session is running {MAX_RUNNING} commands"),
            (_, MAX_LIVE..) => format!("{MAX_LIVE} commands still have processes in the session"),
            _ => {
                self.last_number += 1;
                let log = LogWriter::new(self.folder.log(self.last_number), self.log_bytes);
                return Ok((self.last_number, log));
            }
        };
        Err(Error::new(code::TOO_MANY_COMMANDS, message, "wait for some, or cancel them"))
    }

    pub(super) fn any_running(&self) -> bool {
        self.live.values().any(|command| command.run.is_some())
    }

    /// Whether any command's own process is still alive.
    pub(super) fn any_process(&self) -> bool {
        self.live.values().any(|command| command.pid.is_some())
    }

    pub(super) fn processes(&self) -> Vec<Process> {
        let process = |(number, command): (&u32, &Command)| {
            let (pid, exec) = (command.pid?, command.run.as_ref()?.exec.clone());
            Some(Process { command: number.to_string(), pid, exec, cursor: command.log.head() })
        };
        self.live.iter().filter_map(process).collect()
    }

    pub(super) fn exited(&mut self, pid: u32, ending: Ending) {
        let command = self.live.values_mut().find(|command| command.pid == Some(pid));
        command.into_iter().for_each(|command| command.exited(ending));
    }

    pub(super) fn pump(&mut self, number: u32, index: usize, buffer: &mut [u8]) {
        if let Some(command) = self.live.get_mut(&number) {
            command.pump(index, buffer);
            command.may_be_over |= command.is_closed();
            self.changed = true;
        }
    }

    /// Keeps in each log what the command's starter has yet to read.
    pub(super) fn set_starters(&mut self, starters: BTreeMap<u32, u64>) {
        if starters == self.starters {
            return;
        }
        let retired = self.retired.iter_mut().map(|old| (old.number, &mut old.log));
        let live = self.live.iter_mut().map(|(number, command)| (*number, &mut command.log));
        retired.chain(live).for_each(|(number, log)| log.keep_from(starters.get(&number).copied()));
        (self.starters, self.changed) = (starters, true);
    }

    /// Whether its output should stay in its pipes until its starter has read on.
    pub(super) fn must_wait(&self, command: &Command) -> bool {
        command.log.is_backed_up() || self.is_overfull && command.log.has_unread()
    }

    pub(super) fn next_tick(&self, now: Duration) -> Option<Duration> {
        self.live.values().filter_map(|command| command.next_tick(now)).min()
    }

    /// Tries again with those that the disk would not take.
    pub(super) fn save_outcomes(&mut self) {
        for (number, command) in &mut self.live {
            command.save_outcome(&self.folder, *number);
        }
    }

    /// Forgets commands of which nothing is left, and then makes room on disk.
    pub(super) fn retire(&mut self, sandbox: &mut Sandbox, followed: &dyn Fn(u32) -> bool) {
        let all = self.last_recheck.elapsed() >= RECHECK;
        if all {
            self.save_outcomes();
            self.last_recheck = Instant::now();
        }
        let over = self.live.extract_if(.., |_, command| {
            (std::mem::take(&mut command.may_be_over) || all)
                && command.end.is_some()
                && command.unsaved.is_none()
                && command.starting.is_none()
                && command.is_closed()
                && command.tree.is_empty(sandbox)
        });
        for (number, command) in over {
            self.retired_oom_kills += command.tree.oom_kills();
            let Command { entry_bytes, end, mut log, .. } = command;
            log.close();
            self.retired.push_back(Retired { number, entry_bytes, end: end.unwrap_or(0), log });
            self.changed = true;
        }
        if std::mem::take(&mut self.changed) {
            self.bound_outcomes(followed);
            self.bound_logs(followed);
        }
    }

    /// The oldest finished commands go, but none that a client is still reading.
    fn bound_outcomes(&mut self, followed: &dyn Fn(u32) -> bool) {
        while (self.retired.len() > MAX_RETIRED
            || self.retired.iter().map(|old| old.entry_bytes).sum::<u64>() > OUTCOME_BYTES)
            && let Some(oldest) = self
                .retired
                .iter()
                .position(|old| !followed(old.number))
                .and_then(|index| self.retired.remove(index))
        {
            self.folder.remove_command(oldest.number);
        }
    }

    /// Logs that are finished and unread go first, and then the start of the longest. Readers find a gap.
    fn bound_logs(&mut self, followed: &dyn Fn(u32) -> bool) {
        let limit = self.log_bytes.saturating_mul(LOGS_PER_SESSION);
        self.is_overfull = false;
        while !self.is_overfull && self.logs().map(|log| log.size()).sum::<u64>() > limit {
            if let Some(unread) =
                self.retired.iter_mut().find(|old| old.log.size() > 0 && !followed(old.number))
            {
                unread.log.clear(unread.end);
            } else {
                let longest =
                    self.logs().filter(|log| log.can_drop_oldest()).max_by_key(|log| log.size());
                self.is_overfull = !longest.is_some_and(LogWriter::drop_oldest);
            }
        }
    }

    fn logs(&mut self) -> impl Iterator<Item = &mut LogWriter> {
        self.retired
            .iter_mut()
            .map(|old| &mut old.log)
            .chain(self.live.values_mut().map(|command| &mut command.log))
    }
}

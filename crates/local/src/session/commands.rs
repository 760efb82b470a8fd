//! A session's commands, and the bounds on how many there are and on the disk that they take.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use pinfold_engine::LogWriter;
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ending, Sandbox};

use super::command::Command;
use super::record::Folder;

const MAX_RUNNING: usize = 256;
/// With those that have ended but left processes behind. The init can track no more.
const MAX_LIVE: usize = 1024;
const MAX_RETIRED: usize = 1000;
/// All of a session's logs and outcomes may take this many times one log's size.
const LOGS_PER_SESSION: u64 = 4;
/// How often commands that have left only silent processes behind are looked at, at most.
const RECHECK: Duration = Duration::from_secs(1);

pub(super) struct Commands {
    pub(super) live: BTreeMap<u32, Command>,
    /// Each one's number and size on disk, in the order in which they finished.
    retired: VecDeque<(u32, u64)>,
    /// The OOM kills that retired commands' cgroups counted.
    pub(super) retired_oom_kills: u64,
    last_number: u32,
    folder: Folder,
    log_bytes: u64,
    /// Something has been written or has ended since [`Commands::retire`].
    changed: bool,
    last_recheck: Instant,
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

    pub(super) fn next_tick(&self, now: Duration) -> Option<Duration> {
        self.live.values().filter_map(|command| command.next_tick(now)).min()
    }

    /// Forgets commands of which nothing is left, and then makes room on disk.
    pub(super) fn retire(&mut self, sandbox: &mut Sandbox) {
        let all = self.last_recheck.elapsed() >= RECHECK;
        if all {
            self.last_recheck = Instant::now();
        }
        let over = self.live.extract_if(.., |_, command| {
            (std::mem::take(&mut command.may_be_over) || all)
                && command.end.is_some()
                && command.unsaved.is_none()
                && command.is_closed()
                && command.tree.is_empty(sandbox)
        });
        for (number, command) in over {
            self.retired.push_back((number, command.size()));
            self.retired_oom_kills += command.tree.oom_kills();
            self.changed = true;
        }
        if std::mem::take(&mut self.changed) {
            self.make_room();
        }
    }

    /// Finished commands go first, whole, and then the oldest output of the longest log.
    fn make_room(&mut self) {
        loop {
            let sizes = self
                .retired
                .iter()
                .map(|(_, size)| *size)
                .chain(self.live.values().map(Command::size));
            if sizes.sum::<u64>() <= self.log_bytes.saturating_mul(LOGS_PER_SESSION)
                && self.retired.len() <= MAX_RETIRED
            {
                return;
            }
            // The last to finish stays, for the client that is about to read its outcome.
            let spare = self.retired.len() > 1;
            if let Some((number, _)) = self.retired.pop_front_if(|_| spare) {
                self.folder.remove_command(number);
            } else if !self
                .live
                .values_mut()
                .max_by_key(|command| command.log.size())
                .is_some_and(|longest| longest.log.drop_oldest())
            {
                return;
            }
        }
    }
}

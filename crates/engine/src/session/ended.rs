//! Bounds the disk that each agent's ended sessions take.
//!
//! An agent that is over its share loses logs first, oldest session first, and readers find a gap. Then it
//! loses commands' outcomes, and asking for one says so. Sessions' own records are never dropped early: an
//! agent whose records alone are too much is refused another session.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use pinfold_model::units::format_size;
use pinfold_model::{Error, Result, code};

use crate::Provider;
use crate::log::discard_log;
use pinfold_config::SessionSettings;

/// An empty file in a session's folder, which says that its commands have been dropped.
const DROPPED: &str = "commands-dropped";
/// Starting a session must not cost a look at every other one, so a listing is trusted for this long.
const LISTING_LIFETIME: Duration = Duration::from_secs(1);

/// Where an ended session's files are.
pub struct EndedSession {
    pub agent: Option<String>,
    /// The session's folder, which was last modified when the session ended.
    pub folder: PathBuf,
    /// That folder, or one in it. Command N's log is the folder `N` there, and its record a file `N.EXTENSION`.
    pub commands: PathBuf,
}

/// What this process knows of ended sessions. They do not grow, so each is measured only once.
#[derive(Default)]
pub(crate) struct EndedSessions(Mutex<EndedIndex>);

#[derive(Default)]
struct EndedIndex {
    by_id: HashMap<String, IndexedSession>,
    listed_at: Option<Instant>,
}

struct IndexedSession {
    session: EndedSession,
    ended_at: SystemTime,
    bytes: Option<u64>,
    /// How many of the [`REDUCTIONS`] it has been through.
    reductions: usize,
}

const REDUCTIONS: [fn(&EndedSession); 2] = [EndedSession::drop_logs, EndedSession::drop_commands];

impl EndedSessions {
    /// Makes room for one more of `agent`'s sessions, or refuses it.
    pub(crate) fn make_room(
        &self,
        agent: &str,
        providers: &[Arc<dyn Provider>],
        settings: &SessionSettings,
    ) -> Result<()> {
        let mut index = self.0.lock();
        // guard: ended-sessions-are-bounded
        let limit = settings.ended_bytes();
        let is_fresh = index.listed_at.is_some_and(|time| time.elapsed() < LISTING_LIFETIME);
        // The agent may just have removed some, so nothing is dropped on the strength of an old listing.
        if !is_fresh || total(&mut index.of_agent(agent)) > limit {
            index.refresh(providers);
        }
        if reduce(index.of_agent(agent), limit) {
            return Ok(());
        }
        let message =
            format!("the records of {agent}'s ended sessions take over {}", format_size(limit));
        let hint = "remove some, or raise ended_size under [sessions] in config.toml";
        Err(Error::new(code::CAPACITY_EXCEEDED, message, hint))
    }

    /// Brings every agent within its share, as far as dropping logs and commands can.
    pub(crate) fn trim(&self, providers: &[Arc<dyn Provider>], settings: &SessionSettings) {
        let mut index = self.0.lock();
        index.refresh(providers);
        let agents = index.by_id.values().filter_map(|ended| ended.session.agent.clone());
        for agent in agents.collect::<HashSet<_>>() {
            reduce(index.of_agent(&agent), settings.ended_bytes());
        }
    }
}

impl EndedIndex {
    fn refresh(&mut self, providers: &[Arc<dyn Provider>]) {
        let mut known = std::mem::take(&mut self.by_id);
        for provider in providers.iter().filter_map(|provider| provider.sessions()) {
            for id in provider.ids() {
                if !self.by_id.contains_key(&id) {
                    let ended =
                        known.remove(&id).or_else(|| IndexedSession::new(provider.ended(&id)?));
                    self.by_id.extend(ended.map(|ended| (id, ended)));
                }
            }
        }
        self.listed_at = Some(Instant::now());
    }

    fn of_agent(&mut self, agent: &str) -> Vec<&mut IndexedSession> {
        self.by_id
            .values_mut()
            .filter(|ended| ended.session.agent.as_deref() == Some(agent))
            .collect()
    }
}

impl IndexedSession {
    fn new(session: EndedSession) -> Option<Self> {
        let ended_at = fs::metadata(&session.folder).ok()?.modified().ok()?;
        Some(Self { session, ended_at, bytes: None, reductions: 0 })
    }

    fn bytes(&mut self) -> u64 {
        *self.bytes.get_or_insert_with(|| disk_usage(&self.session.folder))
    }
}

fn total(sessions: &mut [&mut IndexedSession]) -> u64 {
    sessions.iter_mut().map(|ended| ended.bytes()).sum()
}

/// Says whether one agent's `sessions` are now within `limit`.
fn reduce(mut sessions: Vec<&mut IndexedSession>, limit: u64) -> bool {
    let mut total = total(&mut sessions);
    if total <= limit {
        return true;
    }
    sessions.sort_by_key(|ended| ended.ended_at);
    for (done, reduction) in REDUCTIONS.iter().enumerate() {
        for ended in sessions.iter_mut().filter(|ended| ended.reductions == done) {
            total -= ended.bytes();
            reduction(&ended.session);
            // The folder's time decides when the session expires.
            let _ = File::open(&ended.session.folder)
                .and_then(|folder| folder.set_modified(ended.ended_at));
            ended.bytes = None;
            ended.reductions = done + 1;
            total += ended.bytes();
            if total <= limit {
                return true;
            }
        }
    }
    false
}

impl EndedSession {
    fn command_files(&self) -> impl Iterator<Item = PathBuf> {
        let is_numbered = |path: &PathBuf| {
            path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok()).is_some()
        };
        let entries = fs::read_dir(&self.commands).into_iter().flatten().flatten();
        entries.map(|entry| entry.path()).filter(is_numbered)
    }

    fn drop_logs(&self) {
        self.command_files().filter(|path| path.is_dir()).for_each(|log| discard_log(&log));
    }

    fn drop_commands(&self) {
        let files: Vec<_> = self.command_files().collect();
        // Nothing goes unless the loss is on record.
        if !files.is_empty() && File::create(self.folder.join(DROPPED)).is_ok() {
            for path in files {
                let _ =
                    if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
            }
        }
    }
}

/// Fails if the commands of the session in `folder` have been dropped.
pub fn check_commands_kept(folder: &Path) -> Result<()> {
    // guard: dropped-commands-are-reported
    if !folder.join(DROPPED).exists() {
        return Ok(());
    }
    let message = "the session's commands were dropped to make room for its agent's later sessions";
    let hint =
        "remove sessions that are done with, or raise ended_size under [sessions] in config.toml";
    Err(Error::new(code::OUTPUT_LOST, message, hint))
}

/// Counts whole blocks, since a session can have thousands of small files.
fn disk_usage(path: &Path) -> u64 {
    let Ok(metadata) = fs::symlink_metadata(path) else { return 0 };
    let entries =
        metadata.is_dir().then(|| fs::read_dir(path).ok()).flatten().into_iter().flatten();
    metadata.blocks() * 512 + entries.flatten().map(|entry| disk_usage(&entry.path())).sum::<u64>()
}

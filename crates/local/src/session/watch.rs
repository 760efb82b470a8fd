//! Watches a session's folder, with inotify inside its sandbox.

use std::collections::HashMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_engine::{ChangeKind, Files, FolderChange, FolderWatch, Readiness};
use pinfold_model::{Error, FileKind, Result, code};
use pinfold_sandbox::FileChange;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{ReadFlags, WatchFlags};

use super::file_errors::{FileContext, too_large};
use super::files::{REPLACEMENT_SUFFIX, SessionFiles, TEMPORARY_PREFIX};

/// With [`MAX_BATCH_BYTES`], this bounds what a job can make a client hold.
const MAX_FOLDERS: usize = 20_000;
/// For one call's changes. Only a large tree that is moved in makes so many.
const MAX_BATCH_BYTES: usize = 8 << 20;
const WANTED: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE)
    .union(WatchFlags::ONLYDIR);
const KINDS: [(ReadFlags, ChangeKind); 5] = [
    (ReadFlags::CREATE.union(ReadFlags::MOVED_TO), ChangeKind::Created),
    (ReadFlags::MODIFY, ChangeKind::Written),
    (ReadFlags::DELETE, ChangeKind::Removed),
    (ReadFlags::MOVED_FROM, ChangeKind::Renamed),
    (ReadFlags::ATTRIB, ChangeKind::Altered),
];

pub(super) struct InotifyWatch {
    files: SessionFiles,
    top: PathBuf,
    recursive: bool,
    /// The watched folders' paths from `top`, by inotify's number for each.
    folders: HashMap<u32, PathBuf>,
    /// The cookie of the last upload's temporary file to be renamed, and whether that replaces a file.
    last_upload: Option<(u32, bool)>,
    changes: Vec<FolderChange>,
    batch_bytes: usize,
    /// The agent has been asked for notifications, and takes no other request until it has answered.
    is_awaiting_notifications: bool,
}

impl InotifyWatch {
    pub(super) fn start(mut files: SessionFiles, folder: &Path, recursive: bool) -> Result<Self> {
        let top = files.locate(folder)?;
        let number = files.agent.watch(&top, WANTED).at("watch", &top)?;
        let folders = HashMap::from([(number, PathBuf::new())]);
        let mut watch = Self {
            files,
            top,
            recursive,
            folders,
            last_upload: None,
            changes: Vec::new(),
            batch_bytes: 0,
            is_awaiting_notifications: false,
        };
        if recursive {
            watch.descend(PathBuf::new(), false)?;
        }
        Ok(watch)
    }

    /// Watches a folder and those below it. What a new one holds may have come before its watch did.
    fn descend(&mut self, from: PathBuf, is_new: bool) -> Result<()> {
        let mut pending = vec![from];
        while let Some(folder) = pending.pop() {
            let path = self.top.join(&folder);
            let listed = self.add(&folder).and_then(|()| self.files.list(&path));
            let entries = match listed {
                // It has gone or been replaced since, or the job's user cannot see into it either.
                Err(error)
                    if [code::FILE_NOT_FOUND, code::FILE_CONFLICT, code::FILE_DENIED]
                        .contains(&&*error.code) =>
                {
                    continue;
                }
                listed => listed?,
            };
            for entry in entries.iter().filter(|entry| !is_temporary(&entry.name)) {
                let path = folder.join(&entry.name);
                if is_new {
                    self.record(&path, ChangeKind::Created)?;
                    if entry.kind == FileKind::File && entry.size_bytes > 0 {
                        self.record(&path, ChangeKind::Written)?;
                    }
                }
                pending.extend((entry.kind == FileKind::Folder).then_some(path));
            }
        }
        Ok(())
    }

    fn add(&mut self, folder: &Path) -> Result<()> {
        if self.folders.len() >= MAX_FOLDERS {
            return Err(too_large(&self.top, format!("has over {MAX_FOLDERS} folders to watch")));
        }
        // The top's path ends in a slash here, and so may still be a link.
        let path = self.top.join(folder);
        let number = self.files.agent.watch(&path, WANTED | WatchFlags::DONT_FOLLOW);
        self.folders.insert(number.at("watch", &path)?, folder.to_owned());
        Ok(())
    }

    fn interpret(&mut self, FileChange { watch, what, cookie, name }: FileChange) -> Result<()> {
        if what.contains(ReadFlags::QUEUE_OVERFLOW) {
            return Err(self.overrun());
        }
        if what.contains(ReadFlags::IGNORED) {
            self.folders.remove(&watch);
        }
        let kind = KINDS.iter().find(|(flags, _)| what.intersects(*flags)).map(|(_, kind)| *kind);
        let folder = self.folders.get(&watch).filter(|_| !name.is_empty());
        let (Some(kind), Some(path)) = (kind, folder.map(|folder| folder.join(&name))) else {
            return Ok(());
        };
        // An upload shows as what it did to its file, and not as the temporary file that it went through.
        if is_temporary(name.as_ref()) {
            let replaces = name.as_encoded_bytes().ends_with(REPLACEMENT_SUFFIX.as_bytes());
            self.last_upload =
                (kind == ChangeKind::Renamed).then_some((cookie, replaces)).or(self.last_upload);
            return Ok(());
        }
        let upload = self
            .last_upload
            .take_if(|(earlier, _)| *earlier == cookie)
            .map(|(_, replaces)| replaces);
        if upload != Some(true) {
            self.record(&path, kind)?;
        }
        match (what.contains(ReadFlags::ISDIR), kind) {
            (false, _) if upload.is_some() => self.record(&path, ChangeKind::Written),
            (true, ChangeKind::Created) if self.recursive => self.descend(path, true),
            (true, ChangeKind::Renamed) => {
                for (number, _) in self.folders.extract_if(|_, folder| folder.starts_with(&path)) {
                    let _ = self.files.agent.unwatch(number);
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn record(&mut self, path: &Path, kind: ChangeKind) -> Result<()> {
        // An upload takes several writes, which inotify cannot merge because its draft's events come between them.
        let is_repeat = |last: &FolderChange| last.kind == kind && last.path == path;
        if kind == ChangeKind::Written && self.changes.last().is_some_and(is_repeat) {
            return Ok(());
        }
        self.changes.push(FolderChange { path: path.to_owned(), kind });
        self.batch_bytes += size_of::<FolderChange>() + path.as_os_str().len();
        if self.batch_bytes > MAX_BATCH_BYTES { Err(self.overrun()) } else { Ok(()) }
    }

    fn request_notifications(&mut self, timeout: Duration) -> Result<()> {
        self.files.agent.request_notifications(timeout).at("watch", &self.top)?;
        self.is_awaiting_notifications = true;
        Ok(())
    }

    fn receive_notifications(&mut self) -> Result<()> {
        self.is_awaiting_notifications = false;
        for notification in self.files.agent.receive_notifications().at("watch", &self.top)? {
            self.interpret(notification)?;
        }
        Ok(())
    }

    fn has_answer_within(&self, timeout: Duration) -> bool {
        let mut agent = [PollFd::new(&self.files.agent, PollFlags::IN)];
        poll(&mut agent, Timespec::try_from(timeout).ok().as_ref()) == Ok(1)
    }

    fn take_changes(&mut self) -> Vec<FolderChange> {
        self.batch_bytes = 0;
        std::mem::take(&mut self.changes)
    }

    fn overrun(&self) -> Error {
        too_large(&self.top, "changed faster than its watch was read".into())
            .with_hint("list the folder, and watch it again")
    }
}

impl FolderWatch for InotifyWatch {
    /// The agent is asked afresh, so a change that was made before this call is not left for a later one.
    fn next(&mut self, timeout: Duration) -> Result<Vec<FolderChange>> {
        if !self.is_awaiting_notifications {
            for notification in self.files.agent.notifications(timeout).at("watch", &self.top)? {
                self.interpret(notification)?;
            }
        } else if self.has_answer_within(timeout) {
            self.receive_notifications()?;
        }
        Ok(self.take_changes())
    }

    fn try_next(&mut self) -> Result<Vec<FolderChange>> {
        if self.is_awaiting_notifications && self.has_answer_within(Duration::ZERO) {
            self.receive_notifications()?;
        }
        // With a request outstanding, the agent's socket becomes readable at the next change. The request
        // has no time limit, since quiet watches that woke now and then would keep idle threads alive.
        if !self.is_awaiting_notifications {
            self.request_notifications(Duration::MAX)?;
        }
        Ok(self.take_changes())
    }

    fn readiness(&self) -> Option<Readiness<'_>> {
        Some(Readiness::Readable(self.files.agent.as_fd()))
    }
}

fn is_temporary(name: &Path) -> bool {
    let id = name.to_str().and_then(|name| name.strip_prefix(TEMPORARY_PREFIX));
    id.is_some_and(|id| id.trim_end_matches(REPLACEMENT_SUFFIX).len() == 32)
}

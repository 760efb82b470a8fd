//! A sandbox's files, reached by the paths that E2B takes and described in its terms. Every call blocks.

use std::path::{Component, Path, PathBuf};

use pinfold_engine::{Files, Session};
use pinfold_model::{FileInfo, FileKind, Result};
use serde_json::{Value, json};

use super::SandboxAccess;
use super::accounts::{AccountNames, ChosenUser};
use crate::e2b::timestamp;
use crate::failure::invalid_request;

/// E2B keeps a file's metadata in the extended attributes whose names have this prefix.
pub(super) const METADATA_PREFIX: &str = "user.e2b.";
/// The most that the entries of one message may take, since it is built in memory. That is about 50,000 entries.
pub(super) const MAX_ENTRIES_BYTES: usize = 12 << 20;
/// Linux follows no more links than this either.
const MAX_LINKS_FOLLOWED: usize = 40;

pub(super) struct SandboxFiles {
    pub(super) files: Box<dyn Files>,
    /// The user whose rights they have, if that is not the sandbox's own.
    pub(super) user: Option<String>,
    home: PathBuf,
    /// Read when the first file is described.
    accounts: Option<AccountNames>,
}

impl SandboxFiles {
    pub(super) fn open(access: &SandboxAccess, session: &dyn Session) -> Result<Self> {
        let caller = access.agent.caller()?;
        let (user, home) = match ChosenUser::find(access, session)? {
            Some(ChosenUser { name, home }) => (Some(name), home),
            None => (None, session.info()?.working_dir),
        };
        // guard: e2b-files-obey-the-size-limit
        let files = caller.limit_file_size(session.files_as(user.as_deref())?);
        Ok(Self { files, user, home: home.into(), accounts: None })
    }

    /// Makes a path absolute. A relative one, or one that starts with `~`, starts from the user's home.
    pub(super) fn resolve(&self, path: &str) -> PathBuf {
        let from_home = match path.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => rest.trim_start_matches('/'),
            _ => path,
        };
        normalize(&self.home.join(from_home))
    }

    /// As [`Self::resolve`], for a folder that must exist.
    pub(super) fn resolve_folder(&mut self, path: &str) -> Result<PathBuf> {
        let path = self.resolve(path);
        if self.files.stat(&path, true)?.kind != FileKind::Folder {
            return Err(invalid_request(format!("{} is not a folder", path.display()), "name one"));
        }
        Ok(path)
    }

    /// E2B's `EntryInfo` for the file at `path`.
    pub(super) fn entry(&mut self, path: &Path) -> Result<Value> {
        let info = self.files.stat(path, false)?;
        Ok(self.describe(path, &info))
    }

    /// As [`Self::entry`], for a file that has been listed. A link shows its target's type and mode, if that exists.
    pub(super) fn describe(&mut self, path: &Path, info: &FileInfo) -> Value {
        let is_link = info.link_target.is_some();
        let target_info = if is_link { self.files.stat(path, true).ok() } else { None };
        let target_path = is_link.then(|| self.follow_links(path));
        let shown = target_info.as_ref().unwrap_or(info);
        let accounts = self.accounts.get_or_insert_with(|| AccountNames::read(&mut *self.files));
        json!({
            "name": info.name.to_string_lossy(),
            "path": path.to_string_lossy(),
            "type": match shown.kind {
                FileKind::Folder => "FILE_TYPE_DIRECTORY",
                FileKind::File => "FILE_TYPE_FILE",
                FileKind::Link => "FILE_TYPE_SYMLINK",
                FileKind::Other => "FILE_TYPE_UNSPECIFIED",
            },
            "size": info.size_bytes.to_string(),
            "mode": shown.mode & 0o777,
            "permissions": permissions_text(info),
            "owner": accounts.user(info.uid),
            "group": accounts.group(info.gid),
            "modifiedTime": timestamp(info.modified_unix.saturating_mul(1000)),
            "symlinkTarget": target_path.as_deref().map(Path::to_string_lossy),
            "metadata": self.files.attributes(path, METADATA_PREFIX).unwrap_or_default(),
        })
    }

    /// The path at the end of a chain of links. It need not exist.
    fn follow_links(&mut self, link: &Path) -> PathBuf {
        let mut path = link.to_owned();
        for _ in 1..MAX_LINKS_FOLLOWED {
            let target = self.files.stat(&path, false).ok().and_then(|info| info.link_target);
            let (Some(target), Some(folder)) = (target, path.parent()) else { break };
            path = normalize(&folder.join(target));
        }
        path
    }
}

/// Takes out each `..` without looking at links, as E2B does. The result is still resolved inside the sandbox.
fn normalize(absolute: &Path) -> PathBuf {
    let mut normalized = PathBuf::new();
    for component in absolute.components() {
        if component == Component::ParentDir {
            normalized.pop();
        } else {
            normalized.push(component);
        }
    }
    normalized
}

/// The mode as Go prints it, such as `drwxr-xr-x`.
fn permissions_text(file: &FileInfo) -> String {
    let mut text = String::from(match file.kind {
        FileKind::Folder => 'd',
        FileKind::Link => 'L',
        FileKind::File | FileKind::Other => '-',
    });
    for (index, letter) in "rwxrwxrwx".chars().enumerate() {
        let is_set = file.mode & (0o400 >> index) != 0;
        text.push(if is_set { letter } else { '-' });
    }
    text
}

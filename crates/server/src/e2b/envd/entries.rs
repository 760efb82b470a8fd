//! A sandbox's files, by the paths that E2B takes and in the terms that it gives.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};

use pinfold_engine::{Files, Session};
use pinfold_model::units::MIB;
use pinfold_model::{FileInfo, FileKind, Result};
use serde_json::{Value, json};

use super::Visit;
use crate::e2b::timestamp;
use crate::failure::invalid;

/// Where E2B keeps a file's metadata, among its extended attributes.
pub(super) const METADATA: &str = "user.e2b.";
/// Of the entries in one message, which is built in memory. That is about 50,000 ordinary ones.
pub(super) const MAX_ANSWER_BYTES: usize = 12 << 20;
/// As in Linux.
const MAX_LINKS: usize = 40;

pub(super) struct Tree {
    pub(super) files: Box<dyn Files>,
    home: PathBuf,
    /// The sandbox's `/etc/passwd` and `/etc/group`, once they have been needed.
    accounts: Option<[BTreeMap<u32, String>; 2]>,
}

impl Tree {
    pub(super) fn open(visit: &Visit, session: &dyn Session) -> Result<Self> {
        let files = visit.agent.caller()?.bound(session.files()?);
        Ok(Self { files, home: session.info()?.working_dir.into(), accounts: None })
    }

    pub(super) fn locate(&self, path: &str) -> PathBuf {
        let own = path.strip_prefix('~').filter(|rest| rest.is_empty() || rest.starts_with('/'));
        clean(&self.home.join(own.map_or(path, |rest| rest.trim_start_matches('/'))))
    }

    /// The absolute path of a folder that exists.
    pub(super) fn folder(&mut self, path: &str) -> Result<String> {
        let path = self.locate(path);
        match self.files.stat(&path, true)?.kind {
            FileKind::Folder => Ok(path.to_string_lossy().into()),
            _ => Err(invalid(format!("{} is not a folder", path.display()), "name one")),
        }
    }

    pub(super) fn entry(&mut self, path: &Path) -> Result<Value> {
        let own = self.files.stat(path, false)?;
        Ok(self.describe(path, &own))
    }

    /// A link has the type and mode of what it leads to, if that exists.
    pub(super) fn describe(&mut self, path: &Path, own: &FileInfo) -> Value {
        let beyond = own.link_target.as_ref().and_then(|_| self.files.stat(path, true).ok());
        let shown = beyond.as_ref().unwrap_or(own);
        let target = own.link_target.as_ref().map(|_| self.follow(path));
        let [owner, group] = self.names([own.uid, own.gid]);
        json!({
            "name": own.name.to_string_lossy(),
            "path": path.to_string_lossy(),
            "type": match shown.kind {
                FileKind::Folder => "FILE_TYPE_DIRECTORY",
                FileKind::File => "FILE_TYPE_FILE",
                FileKind::Link => "FILE_TYPE_SYMLINK",
                FileKind::Other => "FILE_TYPE_UNSPECIFIED",
            },
            "size": own.size_bytes.to_string(),
            "mode": shown.mode & 0o777,
            "permissions": permissions(own),
            "owner": owner,
            "group": group,
            "modifiedTime": timestamp(own.modified_unix.saturating_mul(1000)),
            "symlinkTarget": target.as_deref().map(Path::to_string_lossy),
            "metadata": self.files.attributes(path, METADATA).unwrap_or_default(),
        })
    }

    fn follow(&mut self, link: &Path) -> PathBuf {
        let next = |path: &PathBuf| {
            let target = self.files.stat(path, false).ok()?.link_target?;
            Some(clean(&path.parent()?.join(target)))
        };
        std::iter::successors(Some(link.to_owned()), next)
            .take(MAX_LINKS)
            .last()
            .unwrap_or_default()
    }

    /// Of a user and a group. One with no name shows as its number.
    fn names(&mut self, ids: [u32; 2]) -> [String; 2] {
        let read = |file: &str| {
            let mut bytes = Vec::new();
            let _ = self.files.read(file.as_ref(), 0, Some(MIB), &mut bytes);
            let entry = |line: &str| {
                let mut fields = line.split(':');
                let name = fields.next().filter(|name| name.len() <= 256)?.to_owned();
                Some((fields.nth(1)?.parse().ok()?, name))
            };
            String::from_utf8_lossy(&bytes).lines().rev().filter_map(entry).collect()
        };
        let accounts = self.accounts.get_or_insert_with(|| ["/etc/passwd", "/etc/group"].map(read));
        [0, 1].map(|index| {
            accounts[index].get(&ids[index]).cloned().unwrap_or(ids[index].to_string())
        })
    }
}

/// Takes out each `..` by its spelling, as E2B does. The result is still resolved inside the sandbox.
fn clean(absolute: &Path) -> PathBuf {
    absolute.components().fold(PathBuf::new(), |mut path, part| {
        match part {
            Component::ParentDir => drop(path.pop()),
            part => path.push(part),
        }
        path
    })
}

fn permissions(file: &FileInfo) -> String {
    let kind = match file.kind {
        FileKind::Folder => 'd',
        FileKind::Link => 'L',
        FileKind::File | FileKind::Other => '-',
    };
    let bit = |(index, letter): (usize, char)| {
        if file.mode & (0o400 >> index) != 0 { letter } else { '-' }
    };
    [kind].into_iter().chain("rwxrwxrwx".chars().enumerate().map(bit)).collect()
}

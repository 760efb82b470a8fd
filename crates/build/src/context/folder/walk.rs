//! Indexes a folder on the host, with one `stat` for each entry that is not ignored.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_engine::Control;
use pinfold_model::Result;
use rustix::fs::{self, AtFlags, Dir, FileType, Stat};
use rustix::io::Errno;

use super::{
    OPEN_FOLDER, file_type, identity, mtime, open_below, permissions, read_link, unreadable,
};
use crate::context::index::{Children, Identity, Index, MAX_DEPTH, Node, NodeKind, TOP};
use crate::context::quota::Quota;
use crate::ignore::{IgnoreRules, Verdict};

struct Walk<'a> {
    index: Index,
    /// The path of the entry that is being visited.
    path: PathBuf,
    state_folder: Identity,
    rules: &'a IgnoreRules,
    quota: &'a mut Quota,
    control: &'a Control,
}

pub(super) fn index(
    top: &OwnedFd,
    state_folder: Identity,
    rules: &IgnoreRules,
    quota: &mut Quota,
    control: &Control,
) -> Result<Index> {
    let path = PathBuf::new();
    let mut walk = Walk { index: Index::new(), path, state_folder, rules, quota, control };
    let stat = fs::fstat(top).map_err(|errno| unreadable(Path::new("."), errno))?;
    let kind = walk.list(top.as_fd(), Path::new(""), &stat, Verdict::default())?;
    *walk.index.node_mut(TOP) = node(kind, &stat);
    Ok(walk.index)
}

impl Walk<'_> {
    /// Indexes what is in the folder `name` of `parent`, which `stat` describes. What the host refuses is noted in
    /// the index, and is an error only for a step that needs it.
    fn list(
        &mut self,
        parent: BorrowedFd,
        name: &Path,
        stat: &Stat,
        verdict: Verdict,
    ) -> Result<NodeKind> {
        let mut folder = match self.enter(parent, name, stat) {
            Ok(folder) => folder,
            Err(errno) => return Ok(NodeKind::Unreadable(errno)),
        };
        let mut children = Children::new();
        while let Some(entry) = folder.read() {
            let (entry, folder) = match entry.and_then(|entry| Ok((entry, folder.fd()?))) {
                Ok(found) => found,
                Err(errno) => return Ok(NodeKind::Unreadable(errno)),
            };
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name == "." || name == ".." {
                continue;
            }
            self.control.check_uncancelled()?;
            let verdict = self.rules.judge_child(verdict, name)?;
            let may_be_folder =
                matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
            if verdict.is_wholly_excluded() || (verdict.is_excluded() && !may_be_folder) {
                continue;
            }
            self.path.push(name);
            if let Some(node) = self.visit(folder, name.as_ref(), verdict)? {
                self.count(&node)?;
                children.insert(name.into(), self.index.add(node));
            }
            self.path.pop();
        }
        Ok(NodeKind::Folder(children))
    }

    fn enter(&self, parent: BorrowedFd, name: &Path, stat: &Stat) -> rustix::io::Result<Dir> {
        if self.path.iter().count() >= MAX_DEPTH {
            return Err(Errno::NAMETOOLONG);
        }
        let folder = open_below(parent, name, OPEN_FOLDER)?;
        // Another folder, such as the state folder, may have been moved here since the `stat`.
        if identity(&fs::fstat(&folder)?) != identity(stat) {
            return Err(Errno::STALE);
        }
        Dir::new(folder)
    }

    /// Gives `None` for an entry that is no part of the context.
    fn visit(&mut self, folder: BorrowedFd, name: &Path, verdict: Verdict) -> Result<Option<Node>> {
        let stat = match fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) => stat,
            Err(errno) if errno == Errno::NOENT || verdict.is_excluded() => return Ok(None),
            Err(errno) => return Ok(Some(Node::plain(NodeKind::Unreadable(errno)))),
        };
        // The state folder holds keys and secrets, and the build itself writes there.
        // guard: state-folder-is-no-part-of-a-context
        if identity(&stat) == self.state_folder {
            return Ok(None);
        }
        let kind = match file_type(&stat) {
            FileType::RegularFile => {
                NodeKind::File { size: stat.st_size as u64, is_hard_link: stat.st_nlink > 1 }
            }
            FileType::Directory => self.list(folder, name, &stat, verdict)?,
            FileType::Symlink => {
                read_link(folder, name).map_or_else(NodeKind::Unreadable, NodeKind::Link)
            }
            FileType::Fifo => NodeKind::Fifo,
            // An image cannot hold a device or a socket.
            _ => return Ok(None),
        };
        // An excluded folder stays only as the way to an exception.
        let has_children = matches!(&kind, NodeKind::Folder(children) if !children.is_empty());
        Ok((has_children || !verdict.is_excluded()).then(|| node(kind, &stat)))
    }

    fn count(&mut self, node: &Node) -> Result<()> {
        let (size, link_bytes) = match &node.kind {
            NodeKind::File { size, .. } => (*size, 0),
            NodeKind::Link(target) => (0, target.as_os_str().len()),
            _ => (0, 0),
        };
        self.quota.add_entry(&self.path, link_bytes)?;
        self.quota.add_size(&self.path, size)
    }
}

fn node(kind: NodeKind, stat: &Stat) -> Node {
    Node {
        mode: permissions(stat),
        mtime: mtime(stat),
        identity: identity(stat),
        ..Node::plain(kind)
    }
}

//! Lists the tree's folders, and says whether a path exists.

use pinfold_model::{Error, Result, code};

use crate::Containers;
use crate::path::{FileView, PathKind, ReportFile, SessionPath, TreePath, encode_file_path};

/// Later chunks can be read, but are not listed.
const MAX_LISTED_CHUNKS: u64 = 1 << 18;

/// What [`Containers::stat`] finds.
pub(crate) struct PathInfo {
    pub(crate) kind: PathKind,
    /// Zero for a file whose size is not known until it is read.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    pub(crate) size: u64,
}

impl Containers {
    /// The names in a folder, in order.
    pub fn list(&self, path: &str) -> Result<Vec<String>> {
        let path = TreePath::parse(path)?;
        self.stat(&path)?;
        let mut names = match path {
            TreePath::Root => {
                owned(&["auth", "identity", "new", "policy", "providers", "sessions", "usage"])
            }
            TreePath::Providers => self
                .engine
                .configured_providers()
                .map(|provider| provider.id().to_owned())
                .collect(),
            TreePath::Provider(id, None) if self.engine.route(&id)?.routing_info().takes_steps => {
                owned(&["handlers", "health", "images", "info"])
            }
            TreePath::Provider(_, None) => owned(&["health", "images", "info"]),
            TreePath::Auth(None) => owned(&["challenge", "credits", "status", "token"]),
            TreePath::Identity(None) => owned(&["pubkey", "sign"]),
            TreePath::Sessions => {
                self.record_ids().into_iter().filter(|id| self.container(id).is_ok()).collect()
            }
            TreePath::Session(id, path) => return self.list_in_session(&id, path),
            _ => return Err(not_a_folder()),
        };
        names.sort();
        Ok(names)
    }

    fn list_in_session(&self, id: &str, path: SessionPath) -> Result<Vec<String>> {
        let container = self.container(id)?;
        let mut names = match path {
            SessionPath::Root => {
                [owned(&ReportFile::NAMES), owned(&["ctl", "exec", "files", "patch", "usage"])]
                    .concat()
            }
            SessionPath::Execs => {
                // A job, or a session that has not started, has no commands to list.
                let commands = container.session().and_then(|session| session.commands());
                let ids = commands.unwrap_or_default().into_iter().map(|command| command.id);
                ids.chain(["new".to_owned()]).collect()
            }
            SessionPath::Exec(_) => owned(&ReportFile::NAMES),
            SessionPath::Files => {
                container.file_paths()?.iter().map(|path| encode_file_path(path)).collect()
            }
            SessionPath::File(_, FileView::Whole | FileView::Parts) => owned(&["chunks", "meta"]),
            SessionPath::File(path, FileView::Chunks) => {
                let count = container.file_size(&path)?.div_ceil(self.chunk_bytes()?);
                // These stay in the order of their numbers.
                return Ok((0..count.min(MAX_LISTED_CHUNKS))
                    .map(|number| number.to_string())
                    .collect());
            }
            _ => return Err(not_a_folder()),
        };
        names.sort();
        Ok(names)
    }

    /// Fails unless the path exists. A file that is too large to read whole shows as the folder of its parts.
    pub(crate) fn stat(&self, path: &TreePath) -> Result<PathInfo> {
        let mut info = PathInfo { kind: path.kind(), size: 0 };
        match path {
            TreePath::Provider(id, _) => {
                self.engine.route(id)?;
            }
            TreePath::Session(id, SessionPath::Exec(exec) | SessionPath::Report(Some(exec), _)) => {
                self.container(id)?.session()?.command(exec)?;
            }
            TreePath::Session(id, SessionPath::File(file, view)) => {
                let file_size = self.container(id)?.file_size(file)?;
                if *view == FileView::Whole && file_size > self.max_transfer_bytes()? {
                    info.kind = PathKind::Folder;
                } else if let Some(range) = self.byte_range(*view)? {
                    info.size = range.length_within(file_size);
                }
            }
            TreePath::Session(id, _) => {
                self.container(id)?;
            }
            _ => {}
        }
        Ok(info)
    }
}

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(ToString::to_string).collect()
}

fn not_a_folder() -> Error {
    Error::new(code::FILE_CONFLICT, "that is not a folder", "read it")
}

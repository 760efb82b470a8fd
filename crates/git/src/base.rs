//! Finds the repository in a session, and the commit or tree that its patch starts from.
//!
//! The job wrote, or could have written, everything that is read here.

use std::path::{Path, PathBuf};

use pinfold_engine::{Files, Writing};
use pinfold_model::units::MIB;
use pinfold_model::{Error, FileKind, Result, WORKSPACE, code};

/// The file in a repository that names the commit or tree that the session started from.
const BASE_FILE: &str = ".git/pinfold-base";
/// The tree with no files, which Git knows without storing it.
const EMPTY_TREE: &str = "4b825dc642cb6eb9a060e54bf8d69288fbee4904";
/// What `HEAD` names where refs are kept in Git's reftable format.
const REFTABLE_PLACEHOLDER: &str = "refs/heads/.invalid";
const MAX_PACKED_REFS_BYTES: u64 = 32 * MIB;

#[derive(Debug, thiserror::Error)]
enum BaseError {
    #[error("the session has no repository")]
    NoRepository,
    #[error("the session has several repositories, such as {} and {}", .0.display(), .1.display())]
    SeveralRepositories(PathBuf, PathBuf),
    #[error("{} is a linked worktree or a submodule, whose history is elsewhere", .0.display())]
    Pointer(PathBuf),
    #[error("cannot tell which commit {} is at", .0.display())]
    UnknownHead(PathBuf),
}

impl From<BaseError> for Error {
    fn from(error: BaseError) -> Self {
        let (code, hint) = match error {
            BaseError::NoRepository => (
                code::FILE_NOT_FOUND,
                "start one with `repo`, or copy a repository into its working folder",
            ),
            BaseError::SeveralRepositories(..) => {
                (code::PATCH_FAILED, "start a session whose working folder is one of them")
            }
            BaseError::Pointer(_) => {
                (code::PATCH_FAILED, "bring it in with `repo`, not by copying")
            }
            BaseError::UnknownHead(_) => {
                (code::PATCH_FAILED, "run `git rev-parse HEAD >.git/pinfold-base` there")
            }
        };
        Error::from_source(code, error, hint)
    }
}

/// The repository that holds the working folder. Failing that, the workspace, or the only one directly inside either.
pub(crate) fn find_repository(files: &mut dyn Files, working_dir: &Path) -> Result<PathBuf> {
    let workspace = Path::new(WORKSPACE);
    let mut pointer = None;
    let mut is_repository = |files: &mut dyn Files, folder: &Path| {
        let kind = match files.stat(&folder.join(".git"), true) {
            Err(error) if error.code == code::SESSION_LOST => return Err(error),
            found => found.ok().map(|info| info.kind),
        };
        if kind == Some(FileKind::File) {
            pointer = Some(BaseError::Pointer(folder.into()));
        }
        Ok(kind == Some(FileKind::Folder))
    };
    for folder in working_dir.ancestors().chain([workspace]) {
        if is_repository(files, folder)? {
            return Ok(folder.into());
        }
    }
    for parent in [working_dir, workspace] {
        let mut found = None;
        for entry in files.list(parent).unwrap_or_default() {
            let folder = parent.join(entry.name);
            if entry.kind == FileKind::Folder
                && is_repository(files, &folder)?
                && let Some(first) = found.replace(folder.clone())
            {
                return Err(BaseError::SeveralRepositories(first, folder).into());
            }
        }
        if let Some(folder) = found {
            return Ok(folder);
        }
    }
    Err(pointer.unwrap_or(BaseError::NoRepository).into())
}

/// The base that was recorded for the repository at `top`. Only hex digits are kept.
pub(crate) fn read_base(files: &mut dyn Files, top: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    files.read(&top.join(BASE_FILE), 0, Some(64), &mut bytes)?;
    Ok(bytes.into_iter().filter(u8::is_ascii_hexdigit).map(char::from).collect())
}

pub(crate) fn write_base(files: &mut dyn Files, top: &Path, base: &str) -> Result<()> {
    files.write(&top.join(BASE_FILE), Writing::default(), &mut base.as_bytes()).map(drop)
}

/// The commit that is checked out at `top`, or the empty tree if there is none yet.
pub(crate) fn read_head(files: &mut dyn Files, top: &Path) -> Result<String> {
    let unknown = || Error::from(BaseError::UnknownHead(top.into()));
    let mut read = |name: &str, max_bytes: u64| {
        let mut bytes = Vec::new();
        match files.read(&top.join(".git").join(name), 0, Some(max_bytes), &mut bytes) {
            Err(error) if error.code == code::FILE_NOT_FOUND => Ok(None),
            Err(error) => Err(error),
            Ok(count) if count == max_bytes => Err(unknown()),
            Ok(_) => Ok(Some(String::from_utf8_lossy(&bytes).trim_end().to_owned())),
        }
    };
    let head = read("HEAD", 4096)?.ok_or_else(unknown)?;
    let commit = match head.strip_prefix("ref: ") {
        None => head,
        Some(name) if name == REFTABLE_PLACEHOLDER || !name.starts_with("refs/") => {
            return Err(unknown());
        }
        Some(name) => match read(name, 4096)? {
            Some(commit) => commit,
            None => {
                let packed = read("packed-refs", MAX_PACKED_REFS_BYTES)?.unwrap_or_default();
                let mut lines = packed.lines().filter_map(|line| line.split_once(' '));
                lines.find(|line| line.1 == name).map_or(EMPTY_TREE, |line| line.0).to_owned()
            }
        },
    };
    let is_id = matches!(commit.len(), 40 | 64) && commit.bytes().all(|c| c.is_ascii_hexdigit());
    is_id.then_some(commit).ok_or_else(unknown)
}

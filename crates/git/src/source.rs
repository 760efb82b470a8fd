//! Finds the folders of a repository on this machine, so that the Git sandbox can be shown those and no others.
//!
//! The folder may have come from a stranger or from a job. So a `.git` that points out of it is followed only if the
//! repository at the other end points back.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_model::units::MIB;
use pinfold_model::{Bind, Error, code};

/// Where a local repository is bound in the Git sandbox.
pub(crate) const SOURCE_FOLDER: &str = "/mnt/source";

/// Its paths are canonical ones on this machine.
#[derive(Debug)]
pub(crate) struct LocalSource {
    /// The top of the working tree, or of a bare repository.
    pub(crate) top: PathBuf,
    /// The way from `top` to the folder that was named, which is empty if they are the same.
    pub(crate) subfolder: PathBuf,
    /// Holds `HEAD` and the index.
    pub(crate) git_dir: PathBuf,
    /// Holds the objects and the refs. Only a linked worktree has this apart from its `git_dir`.
    common_dir: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum SourceError {
    #[error("cannot read {}: {source}", path.display())]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("it is not a Git repository")]
    NotARepository,
    #[error("its .git does not lead to a repository that has this folder as a working tree")]
    ForeignPointer,
    #[error("it borrows objects from another repository, as after `git clone --shared`")]
    BorrowsObjects,
}

impl From<SourceError> for Error {
    fn from(error: SourceError) -> Self {
        let hint = match error {
            SourceError::Unreadable { .. } => "check the path and its permissions",
            SourceError::NotARepository => "name a folder in one",
            SourceError::ForeignPointer => {
                "if the folder has moved, run `git worktree repair` in it; after --separate-git-dir, \
                 run `git config core.worktree \"$PWD\"` there"
            }
            SourceError::BorrowsObjects => {
                "run `git repack -a` in it and remove its objects/info/alternates, or name that repository"
            }
        };
        Error::from_source(code::CLONE_FAILED, error, hint)
    }
}

impl LocalSource {
    pub(crate) fn find(path: &Path) -> Result<Self, SourceError> {
        let named = fs::canonicalize(path)
            .map_err(|source| SourceError::Unreadable { path: path.into(), source })?;
        let has_dot_git = |folder: &Path| folder.join(".git").symlink_metadata().is_ok();
        let is_bare = !has_dot_git(&named) && holds_history(&named);
        let top = named.ancestors().find(|folder| is_bare || has_dot_git(folder));
        let top = top.ok_or(SourceError::NotARepository)?.to_owned();
        let (git_dir, common_dir) = if is_bare {
            (top.clone(), top.clone())
        } else {
            follow_dot_git(&top).ok_or(SourceError::ForeignPointer)?
        };
        if !holds_history(&common_dir) {
            return Err(SourceError::NotARepository);
        }
        let subfolder = named.components().skip(top.components().count()).collect();
        Ok(Self { top, subfolder, git_dir, common_dir })
    }

    pub(crate) fn is_bare(&self) -> bool {
        self.top == self.git_dir
    }

    /// Whether its objects may be in a folder that the Git sandbox does not have.
    pub(crate) fn borrows_objects(&self) -> bool {
        self.common_dir.join("objects/info/alternates").exists()
    }

    /// Read-only binds of the working tree and the history. A linked worktree's siblings are left out.
    pub(crate) fn binds(&self) -> Vec<Bind> {
        let outside = Some(&self.common_dir).filter(|folder| !folder.starts_with(&self.top));
        let bind = |folder: &PathBuf| Bind {
            source: folder.clone(),
            target: self.in_sandbox(folder),
            writable: false,
        };
        [&self.top].into_iter().chain(outside).map(bind).collect()
    }

    /// The folders keep their places relative to each other, since submodules point to their history by relative paths.
    pub(crate) fn in_sandbox(&self, path: &Path) -> PathBuf {
        let shared = self.top.iter().zip(&self.common_dir).take_while(|(a, b)| a == b).count();
        Path::new(SOURCE_FOLDER).iter().chain(path.iter().skip(shared)).collect()
    }
}

/// The Git folder and the common folder of the working tree at `top`.
fn follow_dot_git(top: &Path) -> Option<(PathBuf, PathBuf)> {
    let dot_git = top.join(".git");
    let git_dir = match read_small_file(&dot_git) {
        Some(text) => resolve(top, text.strip_prefix(b"gitdir: ")?)?,
        None => fs::canonicalize(&dot_git).ok()?,
    };
    let is_linked = git_dir.join("commondir").exists();
    // Git puts a linked worktree's folder at `worktrees/NAME`. What `commondir` says is not trusted.
    let common_dir = if is_linked { git_dir.parent()?.parent()? } else { &git_dir }.to_owned();
    // guard: git-pointer-must-point-back
    let is_own = common_dir.starts_with(top) || points_back(&git_dir, top, is_linked);
    is_own.then_some((git_dir, common_dir))
}

/// A linked worktree is named in `gitdir`, and a submodule's working tree in `core.worktree`.
fn points_back(git_dir: &Path, top: &Path, is_linked: bool) -> bool {
    if is_linked {
        let named =
            read_small_file(&git_dir.join("gitdir")).and_then(|text| resolve(git_dir, &text));
        return git_dir.parent().is_some_and(|parent| parent.ends_with("worktrees"))
            && !git_dir.starts_with(top)
            && named == Some(top.join(".git"));
    }
    let names_top = |line: &[u8]| {
        let value = line.trim_ascii().strip_prefix(b"worktree = ").unwrap_or_default();
        let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        !value.is_empty() && resolve(git_dir, unquoted.unwrap_or(value)).as_deref() == Some(top)
    };
    let files = ["config", "config.worktree"].map(|name| read_small_file(&git_dir.join(name)));
    files.iter().flatten().any(|text| text.split(|byte| *byte == b'\n').any(names_top))
}

fn holds_history(folder: &Path) -> bool {
    folder.join("objects").is_dir() && folder.join("HEAD").symlink_metadata().is_ok()
}

/// The canonical form of a path that Git wrote on a line, which may be relative to `folder`.
fn resolve(folder: &Path, line: &[u8]) -> Option<PathBuf> {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    fs::canonicalize(folder.join(OsStr::from_bytes(line))).ok()
}

/// Reads only a regular file, since a pipe or a device might never end.
fn read_small_file(path: &Path) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = path.is_file().then(|| File::open(path).ok())??;
    file.take(MIB).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

//! Finds the changes that a job made in submodules. A patch cannot carry them, so they are an error.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_engine::Files;
use pinfold_model::{Error, FileKind, Result, WORKSPACE, code};

use crate::copy::copy_tree;
use crate::patch::{JobRepo, MAX_LIST_BYTES, split_names};
use crate::sandbox::GitSandbox;

/// Puts the files of the submodule at `.git/input` in its place in the index. If its commit was never
/// fetched, the place stays empty, and every file there counts as new.
const EXPAND_SCRIPT: &str = r#"
folder=$(cat .git/input; echo /)
git update-index --force-remove -- "${folder%/}"
if git cat-file -e "$COMMIT" 2>/dev/null; then git read-tree --prefix="$folder" "$COMMIT"; fi
"#;
const LIST_INDEX_SCRIPT: &str = "git ls-files -sz >.git/output";
const NAMES_SHOWN: usize = 20;

/// A line of `git ls-files --stage`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct IndexEntry<'a> {
    pub(crate) path: &'a [u8],
    /// The commit, if it is a submodule.
    commit: Option<&'a str>,
}

pub(crate) fn index_entries(list: &[u8]) -> impl Iterator<Item = IndexEntry<'_>> {
    list.split(|byte| *byte == 0).filter_map(|line| {
        let (fields, path) = line.split_at(line.iter().position(|byte| *byte == b'\t')?);
        // Git gives a submodule the mode 160000.
        let commit = str::from_utf8(fields).ok()?.strip_prefix("160000 ");
        Some(IndexEntry {
            path: &path[1..],
            commit: commit.and_then(|rest| rest.split(' ').next()),
        })
    })
}

impl GitSandbox {
    /// Replaces each submodule that the job has fetched with its committed files, so that changes to
    /// them can be seen. Writes the resulting tree to `.git/base`, and gives those submodules' paths.
    pub(crate) fn expand_submodules(
        &mut self,
        JobRepo { files, top }: &mut JobRepo,
        job_index: &[u8],
    ) -> Result<Vec<Vec<u8>>> {
        let mut listed = self.query(LIST_INDEX_SCRIPT, MAX_LIST_BYTES)?;
        let known: BTreeSet<_> =
            index_entries(&listed).filter(|entry| entry.commit.is_some()).collect();
        let moved = index_entries(job_index)
            .filter(|entry| entry.commit.is_some() && !known.contains(entry));
        refuse_changes(moved.map(|entry| entry.path).collect())?;
        let mut expanded = Vec::new();
        // Each round may bring submodules of submodules to light.
        loop {
            let before = expanded.len();
            for IndexEntry { path, commit } in index_entries(&listed) {
                let Some(commit) = commit else { continue };
                let folder = top.join(OsStr::from_bytes(path));
                let is_folder =
                    files.stat(&folder, false).is_ok_and(|entry| entry.kind == FileKind::Folder);
                if !is_folder || files.list(&folder)?.is_empty() {
                    continue;
                }
                let objects = objects_of(*files, &folder);
                // One that was never fetched starts empty, even if its commit is in the repository's own history.
                let commit = if objects.is_some() { commit } else { "" };
                if let Some(objects) = objects {
                    let copy = format!("{WORKSPACE}/.git/submodule-{}", expanded.len());
                    self.files.make_folder(copy.as_ref())?;
                    copy_tree(*files, &objects, &mut *self.files, copy.as_ref(), &self.control)?;
                    self.run(&format!(
                        "rm -rf {copy}/info; mkdir -p .git/objects/info; echo {copy} >>.git/objects/info/alternates"
                    ))?;
                }
                self.write_input(path)?;
                self.run(&format!("COMMIT={commit}{EXPAND_SCRIPT}"))?;
                expanded.push(path.to_vec());
            }
            if expanded.len() == before {
                break;
            }
            listed = self.query(LIST_INDEX_SCRIPT, MAX_LIST_BYTES)?;
        }
        self.run("git write-tree >.git/base")?;
        Ok(expanded)
    }

    /// Call this once the index has the job's files.
    pub(crate) fn check_submodules_unchanged(&mut self, submodules: &[Vec<u8>]) -> Result<()> {
        if submodules.is_empty() {
            return Ok(());
        }
        let list =
            r#"git diff --cached --name-only --no-renames -z "$(cat .git/base)" >.git/output"#;
        let changed = split_names(&self.query(list, MAX_LIST_BYTES)?);
        let is_inside = |name: &&Vec<u8>| {
            submodules.iter().any(|folder| {
                name.strip_prefix(&folder[..]).is_some_and(|rest| rest.starts_with(b"/"))
            })
        };
        refuse_changes(changed.iter().filter(is_inside).map(Vec::as_slice).collect())
    }
}

/// Where the repository at `folder` keeps its objects, if it is one.
fn objects_of(files: &mut dyn Files, folder: &Path) -> Option<PathBuf> {
    let mut git_dir = folder.join(".git");
    if files.stat(&git_dir, false).ok()?.kind == FileKind::File {
        let mut text = Vec::new();
        files.read(&git_dir, 0, Some(4096), &mut text).ok()?;
        // `Files` takes no `..`, and Git writes this path as a relative one.
        git_dir = folder.to_owned();
        for part in Path::new(OsStr::from_bytes(text.strip_prefix(b"gitdir: ")?.trim_ascii_end())) {
            if part == ".." {
                git_dir.pop();
            } else {
                git_dir.push(part);
            }
        }
    }
    let objects = git_dir.join("objects");
    files.stat(&objects, false).is_ok().then_some(objects)
}

/// Fails with their names if there are any.
fn refuse_changes(changed: Vec<&[u8]>) -> Result<()> {
    if changed.is_empty() {
        return Ok(());
    }
    let shown: Vec<_> =
        changed.iter().take(NAMES_SHOWN).map(|name| String::from_utf8_lossy(name)).collect();
    let more = match changed.len() - shown.len() {
        0 => String::new(),
        count => format!(", and {count} more"),
    };
    Err(Error::new(
        code::PATCH_FAILED,
        format!("it cannot carry changes to submodules: {}{more}", shown.join(", ")),
        "bring those files back as artifacts, or start a job from the submodule's own repository",
    ))
}

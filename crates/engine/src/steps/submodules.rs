//! Finds the changes that a job made in submodules. A patch cannot carry them, so they are an error.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, FileKind, Result, WORKSPACE, code};

use super::copy::copy_tree;
use super::patch::{MAX_LIST_BYTES, names};
use super::workshop::Workshop;
use crate::{Files, Writing};

/// Puts the files of the submodule at `.git/asked` in its place in the index. If its commit was never
/// fetched, the place stays empty, and every file there counts as new.
const EXPAND: &str = r#"
folder=$(cat .git/asked; echo /)
git update-index --force-remove -- "${folder%/}"
if git cat-file -e "$COMMIT" 2>/dev/null; then git read-tree --prefix="$folder" "$COMMIT"; fi
"#;
const LIST: &str = "git ls-files -sz >.git/answer";
const NAMES_SHOWN: usize = 20;

/// A line of `git ls-files --stage`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct IndexEntry<'a> {
    pub(super) path: &'a [u8],
    /// The commit, if it is a submodule.
    commit: Option<&'a str>,
}

pub(super) fn index_entries(list: &[u8]) -> impl Iterator<Item = IndexEntry<'_>> {
    list.split(|byte| *byte == 0).filter_map(|line| {
        let (about, path) = line.split_at(line.iter().position(|byte| *byte == b'\t')?);
        let commit = str::from_utf8(about).ok()?.strip_prefix("160000 ");
        Some(IndexEntry {
            path: &path[1..],
            commit: commit.and_then(|rest| rest.split(' ').next()),
        })
    })
}

impl Workshop {
    /// Gives the submodules in which the job has files, and notes in `.git/base` the tree that those
    /// are to be compared with.
    pub(super) fn open_submodules(
        &mut self,
        files: &mut dyn Files,
        job_index: &[u8],
    ) -> Result<Vec<Vec<u8>>> {
        let mut listed = self.ask(LIST, MAX_LIST_BYTES)?;
        let known: BTreeSet<_> =
            index_entries(&listed).filter(|own| own.commit.is_some()).collect();
        let moved =
            index_entries(job_index).filter(|own| own.commit.is_some() && !known.contains(own));
        refuse(moved.map(|own| own.path).collect())?;
        let mut opened = Vec::new();
        // Each round may bring submodules of submodules to light.
        loop {
            let before = opened.len();
            for IndexEntry { path, commit } in index_entries(&listed) {
                let Some(commit) = commit else { continue };
                let folder = Path::new(WORKSPACE).join(OsStr::from_bytes(path));
                let is_folder =
                    files.stat(&folder, false).is_ok_and(|own| own.kind == FileKind::Folder);
                if !is_folder || files.list(&folder)?.is_empty() {
                    continue;
                }
                if let Some(objects) = objects_of(files, &folder) {
                    let ours = format!("{WORKSPACE}/.git/submodule-{}", opened.len());
                    self.files.make_folder(ours.as_ref())?;
                    copy_tree(files, &objects, &mut *self.files, ours.as_ref(), &self.control)?;
                    self.run(&format!(
                        "rm -rf {ours}/info; mkdir -p .git/objects/info; echo {ours} >>.git/objects/info/alternates"
                    ))?;
                }
                self.files.write(".git/asked".as_ref(), Writing::default(), &mut &path[..])?;
                self.run(&format!("COMMIT={commit}{EXPAND}"))?;
                opened.push(path.to_vec());
            }
            if opened.len() == before {
                break;
            }
            listed = self.ask(LIST, MAX_LIST_BYTES)?;
        }
        self.run("git write-tree >.git/base").map(|_| opened)
    }

    /// Call this once the index has the job's files.
    pub(super) fn check_submodules(&mut self, submodules: &[Vec<u8>]) -> Result<()> {
        if submodules.is_empty() {
            return Ok(());
        }
        let list =
            r#"git diff --cached --name-only --no-renames -z "$(cat .git/base)" >.git/answer"#;
        let changed = names(&self.ask(list, MAX_LIST_BYTES)?);
        let is_inside = |name: &&Vec<u8>| {
            submodules.iter().any(|folder| {
                name.strip_prefix(&folder[..]).is_some_and(|rest| rest.starts_with(b"/"))
            })
        };
        refuse(changed.iter().filter(is_inside).map(Vec::as_slice).collect())
    }
}

/// Where the repository at `folder` keeps its objects, if it is one.
fn objects_of(files: &mut dyn Files, folder: &Path) -> Option<PathBuf> {
    let mut data = folder.join(".git");
    if files.stat(&data, false).ok()?.kind == FileKind::File {
        let mut text = Vec::new();
        files.read(&data, 0, Some(4096), &mut text).ok()?;
        // `Files` takes no `..`, and Git writes this path as a relative one.
        data = folder.to_owned();
        for part in Path::new(OsStr::from_bytes(text.strip_prefix(b"gitdir: ")?.trim_ascii_end())) {
            if part == ".." { _ = data.pop() } else { data.push(part) }
        }
    }
    let objects = data.join("objects");
    files.stat(&objects, false).is_ok().then_some(objects)
}

fn refuse(changed: Vec<&[u8]>) -> Result<()> {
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

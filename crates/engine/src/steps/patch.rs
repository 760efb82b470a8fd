//! Works out what a job changed in its repository, in a workshop with no network.
//!
//! So the job's image needs no Git. Of the job's `.git`, only the objects and the index are used: its
//! settings and hooks could run programs.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};

use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, FileInfo, FileKind, Job, Result, WORKSPACE, code};

use super::clone;
use super::copy::{copy_one, copy_tree};
use super::submodules::index_entries;
use super::workshop::{Task, Workshop};
use crate::{Control, Engine, Files, RunOptions, Session, Writing};

const PATCHING: Task = Task {
    code: code::PATCH_FAILED,
    hint: "leave /workspace/.git in place, and have .gitignore list what is large",
};
const MAX_PATCH_BYTES: u64 = 10 * MIB;
pub(super) const MAX_LIST_BYTES: u64 = 256 * MIB;
const ANSWER: &str = ".git/answer";
/// `.git/base` names the tree that the job started from, with the files of its submodules in it.
const DIFF: &str =
    r#"git diff --cached --binary --no-ext-diff --no-textconv "$(cat .git/base)" >.git/answer"#;

impl Engine {
    /// A session's changes to its repository's files, as input for `git apply`.
    pub fn patch(&self, session: &dyn Session) -> Result<String> {
        if session.spec()?.job.repo.is_none() {
            return Err(Error::new(
                code::FILE_NOT_FOUND,
                "the session has no repository",
                "start one with `repo`",
            ));
        }
        self.diff(session, None, &Control::default())
    }

    pub(super) fn diff(
        &self,
        session: &dyn Session,
        base: Option<&str>,
        control: &Control,
    ) -> Result<String> {
        self.try_diff(session, base, control).map_err(|error| {
            let hint = match error.code.as_str() {
                code::SESSION_ENDED | code::CANCELLED => return error,
                code::LIMIT_OUT_OF_RANGE => {
                    return Error { code: code::PATCH_FAILED.into(), ..error };
                }
                // Their own hints are for someone who chose the path.
                code::FILE_NOT_FOUND | code::FILE_CONFLICT | code::DISK_FULL => PATCHING.hint,
                _ => &error.hint,
            };
            Error::new(code::PATCH_FAILED, format!("cannot make the patch: {error}"), hint)
        })
    }

    fn try_diff(
        &self,
        session: &dyn Session,
        base: Option<&str>,
        control: &Control,
    ) -> Result<String> {
        let mut files = session.files()?;
        let base = base.map_or_else(|| clone::base(&mut *files), |base| Ok(base.to_owned()))?;
        let format = if base.len() == 64 { "sha256" } else { "sha1" };
        let env = [("BASE".to_owned(), base), ("GIT_DEFAULT_HASH".to_owned(), format.to_owned())];
        // The files are the job's, so they get the job's runtime.
        let RunOptions { runtime, leniency, .. } = session.spec()?.options;
        let options = RunOptions { runtime, leniency, ..RunOptions::default() };
        let job = Job { env: env.into(), ..Job::default() };
        let mut workshop =
            self.workshop(PATCHING, job, session.info()?.limits, options, control)?;
        workshop.compare(&mut *files).map_err(|error| workshop.explain(error))
    }
}

impl Workshop {
    fn compare(&mut self, files: &mut dyn Files) -> Result<String> {
        self.run("git init -q")?;
        let objects = Path::new(WORKSPACE).join(".git/objects");
        copy_tree(files, &objects, &mut *self.files, &objects, &self.control)?;
        self.run(r#"rm -rf .git/objects/info; git read-tree "$BASE""#)?;
        let job_index = self.read_job_index(files)?;
        let submodules = self.open_submodules(files, &job_index)?;
        let mut tracked = names(&self.ask("git ls-files -z >.git/answer", MAX_LIST_BYTES)?);
        tracked.extend(index_entries(&job_index).map(|entry| entry.path.to_vec()));
        let ignored = self.copy_unignored(files, &tracked)?;
        self.files.write(".git/asked".as_ref(), Writing::default(), &mut &ignored[..])?;
        self.run("git add -A; git update-index --add --replace -z --stdin <.git/asked")?;
        self.check_submodules(&submodules)?;
        let patch = self.ask(DIFF, MAX_PATCH_BYTES)?;
        String::from_utf8(patch).or_else(|_| {
            // JSON holds only Unicode, and a binary patch is ASCII.
            let as_binary =
                format!("mkdir -p .git/info; echo '* -diff' >.git/info/attributes; {DIFF}");
            Ok(String::from_utf8_lossy(&self.ask(&as_binary, MAX_PATCH_BYTES)?).into_owned())
        })
    }

    /// What the job's own Git tracks, which includes what it added in spite of `.gitignore`.
    fn read_job_index(&mut self, files: &mut dyn Files) -> Result<Vec<u8>> {
        let data = Path::new(WORKSPACE).join(".git");
        for entry in files.list(&data)?.iter().filter(|entry| entry.kind == FileKind::File) {
            let name = entry.name.to_string_lossy();
            let copy = match &*name {
                "index" => "job-index",
                shared if shared.starts_with("sharedindex.") => shared,
                _ => continue,
            };
            let (source, target) = (data.join(&entry.name), data.join(copy));
            copy_one(files, &source, entry, &mut *self.files, &target, &self.control)?;
        }
        self.ask("GIT_INDEX_FILE=.git/job-index git ls-files -sz >.git/answer", MAX_LIST_BYTES)
    }

    pub(super) fn ask(&mut self, script: &str, most_bytes: u64) -> Result<Vec<u8>> {
        self.run(script)?;
        let mut answer = Vec::new();
        if self.files.read(ANSWER.as_ref(), 0, Some(most_bytes + 1), &mut answer)? > most_bytes {
            let message = format!("the patch would be larger than {}", format_size(most_bytes));
            let hint = "have .gitignore list what is large, or bring it back as an artifact";
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint));
        }
        Ok(answer)
    }

    /// Goes down one level at a time, so that an ignored folder is never looked into. Gives the
    /// files that were copied only because they are tracked, each with a NUL after it.
    fn copy_unignored(
        &mut self,
        from: &mut dyn Files,
        tracked: &BTreeSet<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let mut forced = Vec::new();
        let (top, mut folders) = (Path::new(WORKSPACE), vec![PathBuf::from(".")]);
        while !folders.is_empty() {
            let (mut level, mut asked, mut held) = (Vec::new(), Vec::new(), 0);
            for folder in std::mem::take(&mut folders) {
                for entry in
                    from.list(&top.join(&folder))?.into_iter().filter(|entry| entry.name != *".git")
                {
                    let path = folder.join(&entry.name);
                    if entry.kind == FileKind::Folder || entry.name == *".gitignore" {
                        self.copy_in(from, &path, &entry)?;
                    }
                    asked.extend(bytes(&path).iter().chain(&[0]));
                    let target = entry.link_target.as_deref().map_or(0, |own| bytes(own).len());
                    held += (size_of::<FileInfo>() + 2 * bytes(&path).len() + target) as u64;
                    if held > MAX_LIST_BYTES {
                        let message = "the workspace has too many names to make a patch of";
                        return Err(Error::new(
                            code::LIMIT_OUT_OF_RANGE,
                            message,
                            "list some in .gitignore",
                        ));
                    }
                    level.push((path, entry));
                }
            }
            self.files.write(".git/asked".as_ref(), Writing::default(), &mut &asked[..])?;
            let check =
                "git check-ignore --no-index -z --stdin <.git/asked >.git/answer || [ $? = 1 ]";
            let ignored = names(&self.ask(check, MAX_LIST_BYTES)?);
            for (path, entry) in level {
                if ignored.contains(bytes(&path)) {
                    let name = &bytes(&path)[2..];
                    if !holds_tracked(tracked, name) {
                        continue;
                    }
                    if matches!(entry.kind, FileKind::File | FileKind::Link) {
                        forced.extend(name.iter().chain(&[0]));
                    }
                }
                match entry.kind {
                    FileKind::Folder => folders.push(path),
                    // It is there already, and may be read-only.
                    _ if entry.name == *".gitignore" => {}
                    _ => self.copy_in(from, &path, &entry)?,
                }
            }
        }
        Ok(forced)
    }

    fn copy_in(&mut self, from: &mut dyn Files, path: &Path, about: &FileInfo) -> Result<()> {
        let source = Path::new(WORKSPACE).join(path);
        copy_one(from, &source, about, &mut *self.files, path, &self.control)
    }
}

fn holds_tracked(tracked: &BTreeSet<Vec<u8>>, path: &[u8]) -> bool {
    let below = [path, b"/"].concat();
    let next = tracked.range::<[u8], _>((Included(&below[..]), Unbounded)).next();
    tracked.contains(path) || next.is_some_and(|name| name.starts_with(&below))
}

pub(super) fn names(list: &[u8]) -> BTreeSet<Vec<u8>> {
    list.split(|byte| *byte == 0).map(<[u8]>::to_vec).collect()
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_encoded_bytes()
}

//! Works out what a job changed in its repository, in a Git sandbox with no network.
//!
//! Of the job's `.git`, only the objects and the index are used, since its settings and hooks could
//! run programs.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};
use std::path::{Path, PathBuf};

use pinfold_engine::{Control, Engine, Files, RunOptions, Session, Writing};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, FileInfo, FileKind, Job, Result, WORKSPACE, code};

use crate::base::{find_repository, read_base, read_head};
use crate::copy::{copy_entry, copy_tree};
use crate::error::GitTask;
use crate::sandbox::GitSandbox;
use crate::submodules::index_entries;

const MAX_PATCH_BYTES: u64 = 10 * MIB;
/// The most memory that one list of file names may take.
pub(crate) const MAX_LIST_BYTES: u64 = 256 * MIB;
/// Scripts take their input from this file and leave their result in the next. An outcome's
/// streams would not do, since they are bounded and hold only text.
const INPUT_FILE: &str = ".git/input";
const OUTPUT_FILE: &str = ".git/output";
/// `.git/base` names the tree that the job started from, with the files of its submodules in it.
const DIFF_SCRIPT: &str =
    r#"git diff --cached --binary --no-ext-diff --no-textconv "$(cat .git/base)" >.git/output"#;
const SHA256_HEX_DIGITS: usize = 64;

/// The repository in the job's sandbox.
pub(crate) struct JobRepo<'a> {
    pub(crate) files: &'a mut dyn Files,
    pub(crate) top: &'a Path,
}

/// A file or folder in the job's workspace.
struct WorkspaceEntry {
    /// The path from the workspace, starting with `./`.
    path: PathBuf,
    info: FileInfo,
}

#[tracing::instrument(name = "make_patch", level = "debug", skip_all)]
pub(crate) fn diff(
    engine: &Engine,
    session: &dyn Session,
    base: Option<&str>,
    control: &Control,
) -> Result<String> {
    let mut job_files = session.files()?;
    let is_cloned = base.is_some() || session.spec()?.job.repo.is_some();
    let top = if is_cloned {
        PathBuf::from(WORKSPACE)
    } else {
        find_repository(&mut *job_files, session.info()?.working_dir.as_ref())?
    };
    let base = match base.map_or_else(|| read_base(&mut *job_files, &top), |base| Ok(base.into())) {
        // The repository came with the image, or a command made it.
        Err(error) if error.code == code::FILE_NOT_FOUND && !is_cloned => {
            read_head(&mut *job_files, &top)
        }
        recorded => recorded,
    };
    let job_repo = JobRepo { files: &mut *job_files, top: &top };
    base.and_then(|base| diff_in_sandbox(engine, session, job_repo, base, control)).map_err(
        |error| {
            let error = match error.code.as_str() {
                code::SESSION_ENDED | code::CANCELLED => return error,
                code::LIMIT_OUT_OF_RANGE => return error.with_code(code::PATCH_FAILED),
                // The hints of these errors are meant for someone who chose the path.
                code::FILE_NOT_FOUND | code::FILE_CONFLICT | code::DISK_FULL => {
                    error.with_hint(GitTask::Patch.general_hint())
                }
                _ => error,
            };
            error.with_code(code::PATCH_FAILED).context("cannot make the patch")
        },
    )
}

fn diff_in_sandbox(
    engine: &Engine,
    session: &dyn Session,
    mut job_repo: JobRepo,
    base: String,
    control: &Control,
) -> Result<String> {
    let hash = if base.len() == SHA256_HEX_DIGITS { "sha256" } else { "sha1" };
    let env = [("BASE".to_owned(), base), ("GIT_DEFAULT_HASH".to_owned(), hash.to_owned())];
    let job = Job { env: env.into(), ..Job::default() };
    // Git will parse files that the job wrote, so it gets the isolation of the job's own runtime.
    let RunOptions { runtime, leniency, .. } = session.spec()?.options;
    let options = RunOptions { runtime, leniency, ..RunOptions::default() };
    let limits = session.info()?.limits;
    let mut sandbox = GitSandbox::start(engine, GitTask::Patch, job, limits, &options, control)?;
    sandbox.compare(&mut job_repo).map_err(|error| sandbox.explain_expiry(error))
}

impl GitSandbox {
    /// Writes the input of the next script.
    pub(crate) fn write_input(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.files.write(INPUT_FILE.as_ref(), Writing::default(), &mut bytes)?;
        Ok(())
    }

    /// Runs a script, and gives what it wrote to the output file.
    pub(crate) fn query(&mut self, script: &str, max_bytes: u64) -> Result<Vec<u8>> {
        self.run(script)?;
        let mut output = Vec::new();
        if self.files.read(OUTPUT_FILE.as_ref(), 0, Some(max_bytes + 1), &mut output)? > max_bytes {
            let message = format!("the patch would be larger than {}", format_size(max_bytes));
            let hint = "have .gitignore list what is large, or bring it back as an artifact";
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint));
        }
        Ok(output)
    }

    /// Rebuilds the job's repository here from its objects and files, and compares it with the base.
    fn compare(&mut self, job: &mut JobRepo) -> Result<String> {
        self.run("git init -q")?;
        let objects = Path::new(".git/objects");
        copy_tree(job.files, &job.top.join(objects), &mut *self.files, objects, &self.control)?;
        self.run(r#"rm -rf .git/objects/info; git read-tree "$BASE""#)?;
        let job_index = self.read_job_index(job)?;
        let submodules = self.expand_submodules(job, &job_index)?;

        let mut tracked = split_names(&self.query("git ls-files -z >.git/output", MAX_LIST_BYTES)?);
        tracked.extend(index_entries(&job_index).map(|entry| entry.path.to_vec()));
        let ignored_but_tracked = self.copy_unignored(job, &tracked)?;
        self.write_input(&ignored_but_tracked)?;
        self.run("git add -A; git update-index --add --replace -z --stdin <.git/input")?;
        // guard: patch-refuses-changes-in-submodules
        self.check_submodules_unchanged(&submodules)?;

        if let Ok(patch) = String::from_utf8(self.query(DIFF_SCRIPT, MAX_PATCH_BYTES)?) {
            return Ok(patch);
        }
        // JSON holds only Unicode. Treating every file as binary gives a patch that is ASCII.
        let as_binary =
            format!("mkdir -p .git/info; echo '* -diff' >.git/info/attributes; {DIFF_SCRIPT}");
        Ok(String::from_utf8_lossy(&self.query(&as_binary, MAX_PATCH_BYTES)?).into_owned())
    }

    /// Lists what the job's own Git tracks, which includes what it added in spite of `.gitignore`.
    fn read_job_index(&mut self, job: &mut JobRepo) -> Result<Vec<u8>> {
        let git_dir = job.top.join(".git");
        for entry in job.files.list(&git_dir)?.iter().filter(|entry| entry.kind == FileKind::File) {
            let name = entry.name.to_string_lossy();
            let copy_name = match &*name {
                "index" => "job-index",
                shared if shared.starts_with("sharedindex.") => shared,
                _ => continue,
            };
            let source = git_dir.join(&entry.name);
            let target = Path::new(".git").join(copy_name);
            copy_entry(job.files, &source, entry, &mut *self.files, &target, &self.control)?;
        }
        self.query("GIT_INDEX_FILE=.git/job-index git ls-files -sz >.git/output", MAX_LIST_BYTES)
    }

    /// Copies the workspace one level at a time, so that an ignored folder is never even listed.
    /// Gives the ignored files that were copied because they are tracked, each followed by a NUL.
    fn copy_unignored(
        &mut self,
        job: &mut JobRepo,
        tracked: &BTreeSet<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let mut ignored_but_tracked = Vec::new();
        let mut folders = vec![PathBuf::from(".")];
        while !folders.is_empty() {
            let level = self.list_level(job, &std::mem::take(&mut folders))?;
            let ignored = self.find_ignored(&level)?;
            for WorkspaceEntry { path, info } in level {
                if ignored.contains(path_bytes(&path)) {
                    let name = &path_bytes(&path)["./".len()..];
                    if !contains_tracked(tracked, name) {
                        continue;
                    }
                    if matches!(info.kind, FileKind::File | FileKind::Link) {
                        ignored_but_tracked.extend(name.iter().chain(&[0]));
                    }
                }
                match info.kind {
                    FileKind::Folder => folders.push(path),
                    // It has been copied already, and may be read-only.
                    _ if info.name == *".gitignore" => {}
                    _ => self.copy_from_job(job, &path, &info)?,
                }
            }
        }
        Ok(ignored_but_tracked)
    }

    /// Lists what is in `folders`, and copies what Git needs to judge it: empty folders and `.gitignore` files.
    fn list_level(
        &mut self,
        job: &mut JobRepo,
        folders: &[PathBuf],
    ) -> Result<Vec<WorkspaceEntry>> {
        let mut level = Vec::new();
        let mut memory_bytes = 0;
        for folder in folders {
            for info in job.files.list(&job.top.join(folder))? {
                if info.name == *".git" {
                    continue;
                }
                let path = folder.join(&info.name);
                if info.kind == FileKind::Folder || info.name == *".gitignore" {
                    self.copy_from_job(job, &path, &info)?;
                }
                let link_bytes =
                    info.link_target.as_deref().map_or(0, |target| path_bytes(target).len());
                memory_bytes += size_of::<FileInfo>() + 2 * path_bytes(&path).len() + link_bytes;
                if memory_bytes as u64 > MAX_LIST_BYTES {
                    let message = "the workspace has too many names to make a patch of";
                    return Err(Error::new(
                        code::LIMIT_OUT_OF_RANGE,
                        message,
                        "list some in .gitignore",
                    ));
                }
                level.push(WorkspaceEntry { path, info });
            }
        }
        Ok(level)
    }

    fn find_ignored(&mut self, entries: &[WorkspaceEntry]) -> Result<BTreeSet<Vec<u8>>> {
        let mut paths = Vec::new();
        for entry in entries {
            paths.extend(path_bytes(&entry.path).iter().chain(&[0]));
        }
        self.write_input(&paths)?;
        // Git exits with 1 if nothing is ignored.
        let script =
            "git check-ignore --no-index -z --stdin <.git/input >.git/output || [ $? = 1 ]";
        Ok(split_names(&self.query(script, MAX_LIST_BYTES)?))
    }

    fn copy_from_job(&mut self, job: &mut JobRepo, path: &Path, info: &FileInfo) -> Result<()> {
        let source = job.top.join(path);
        copy_entry(job.files, &source, info, &mut *self.files, path, &self.control)
    }
}

/// Whether `path` is tracked, or is a folder with a tracked file below it.
fn contains_tracked(tracked: &BTreeSet<Vec<u8>>, path: &[u8]) -> bool {
    let prefix = [path, b"/"].concat();
    let next = tracked.range::<[u8], _>((Included(&prefix[..]), Unbounded)).next();
    tracked.contains(path) || next.is_some_and(|name| name.starts_with(&prefix))
}

/// Splits the NUL-separated names that Git prints with `-z`.
pub(crate) fn split_names(list: &[u8]) -> BTreeSet<Vec<u8>> {
    list.split(|byte| *byte == 0).map(<[u8]>::to_vec).collect()
}

fn path_bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_encoded_bytes()
}

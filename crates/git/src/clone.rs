//! Clones a repository in a Git sandbox that reaches only its host, and copies the clone to the job.
//!
//! Even the Git sandbox has only a placeholder for a token. An SSH key is in its `/dev/shm`, which is not copied
//! and never reaches a disk.

use std::path::{Path, PathBuf};
use std::{env, fs};

use pinfold_engine::{
    Attachment, ClonedRepo, Engine, Files, Notice, ProviderRequest, RunOptions, Session, Writing,
    stderr_tail,
};
use pinfold_model::{
    Error, Exec, Job, Repo, RepoPlace, RepoReport, Result, Status, WORKSPACE, code,
};

use crate::base::write_base;
use crate::copy::{copy_entry, copy_tree};
use crate::error::{FailureCause, GitError, GitTask};
use crate::sandbox::GitSandbox;
use crate::source::{LocalSource, SOURCE_FOLDER, SourceError};
use crate::{history, worktree};

const CLONE_FOLDER: &str = "/workspace/clone";
const ARCHIVE: &str = "/workspace/.pinfold-clone.tar";
const SSH_COMMAND: &str = "ssh -F /dev/null -i /dev/shm/key -o IdentitiesOnly=yes -o BatchMode=yes \
                           -o StrictHostKeyChecking=yes -o UserKnownHostsFile=/tmp/known_hosts";

/// Tries a shallow clone first. That fails if the ref is a commit, or if the server offers none.
/// `refs/pinfold/base` keeps the job's `git gc` from deleting the commit that a patch starts from.
/// The script prints the commit, or nothing if there is none.
const CLONE_SCRIPT: &str = r#"
git config --global safe.directory '*'
git config --global advice.detachedHead false
git config --global credential.helper '!f() { test -z "${TOKEN:-}" || printf "username=x-access-token\npassword=%s\n" "$TOKEN"; }; f'
if ! git clone -q --no-local --depth 1 ${REF:+--branch "$REF"} -- "$URL" clone 2>/dev/null; then
    git clone -q --no-local --no-checkout -- "$URL" clone
    git -C clone checkout -q "${REF:-HEAD}" -- 2>/dev/null ||
        { git -C clone fetch -q origin "${REF:-HEAD}"; git -C clone checkout -q FETCH_HEAD; }
fi
cd clone
git rev-parse -q --verify HEAD || exit 0
git update-ref refs/pinfold/base HEAD
"#;

const CHECK_SUBDIR_SCRIPT: &str = r#"
if [ ! -d "clone/$SUBDIR" ] || [ -L "clone/${SUBDIR%/}" ]; then
    echo "it has no folder $SUBDIR that Git tracks" >&2
    exit 1
fi
"#;

/// A finished clone, still in its Git sandbox.
pub(crate) struct GitClone {
    sandbox: GitSandbox,
    url: String,
    repo: Repo,
    report: RepoReport,
}

#[tracing::instrument(level = "debug", skip_all)]
pub(crate) fn clone_repo(
    engine: &Engine,
    repo: &Repo,
    request: &ProviderRequest,
    attachment: &Attachment,
) -> Result<GitClone> {
    let url = repo.url.to_string();
    let source = match repo.url.place() {
        RepoPlace::Local(path) => {
            Some(LocalSource::find(path).map_err(Error::from).map_err(cannot_clone(&url))?)
        }
        _ => None,
    };
    let source = source.as_ref();
    let repo = from_top(repo, source)?;
    let sandbox =
        start_sandbox(engine, &repo, source, request, attachment).map_err(cannot_clone(&url))?;
    let report = run_clone(&sandbox, &repo, source)
        .and_then(|report| finish_history(&sandbox, source, request, attachment).map(|()| report))
        .map_err(|error| sandbox.explain_expiry(error))
        .map_err(cannot_clone(&url))?;
    if !report.untracked.is_empty() {
        let names = report.untracked.join(", ");
        let warning = format!("untracked files stay behind, unless you `git add` them: {names}");
        (attachment.notify)(Notice::Warning(warning));
    }
    Ok(GitClone { sandbox, url, repo, report })
}

/// A folder inside a local repository stands for the whole repository, with that folder as its `subdir`.
fn from_top(repo: &Repo, source: Option<&LocalSource>) -> Result<Repo> {
    let Some(source) = source.filter(|source| source.subfolder != Path::new("")) else {
        return Ok(repo.clone());
    };
    let mut subdir = source.subfolder.clone();
    subdir.extend(&repo.subdir);
    Ok(Repo {
        url: format!("file://{}", source.top.display()).parse()?,
        subdir: Some(subdir.to_string_lossy().into()),
        ..repo.clone()
    })
}

fn finish_history(
    sandbox: &GitSandbox,
    source: Option<&LocalSource>,
    request: &ProviderRequest,
    attachment: &Attachment,
) -> Result<()> {
    if !history::fetch_to_nearest_tag(sandbox, request.limits)? {
        let warning = "`git describe` will find no tag, since the history back to one could not be \
                       fetched; raise --disk, or `timeout` under [repos]";
        (attachment.notify)(Notice::Warning(warning.into()));
    }
    // The job's clone names the same origin wherever the history was, for submodules with relative URLs.
    if source.is_some() {
        sandbox.run(&format!("git -C clone remote set-url origin file://{SOURCE_FOLDER}"))?;
    }
    Ok(())
}

/// Starts a Git sandbox that can read the repository and nothing else.
fn start_sandbox(
    engine: &Engine,
    repo: &Repo,
    source: Option<&LocalSource>,
    request: &ProviderRequest,
    attachment: &Attachment,
) -> Result<GitSandbox> {
    let mut job = Job::default();
    // guard: clone-reaches-only-its-own-host
    job.network.egress_rules = Vec::from_iter(repo.url.host().cloned());
    let mut url = repo.url.to_string();
    let mut ssh_key = None;
    if let Some(source) = source {
        let in_sandbox = |path| source.in_sandbox(path).to_string_lossy().into_owned();
        job.binds = source.binds();
        job.env.insert("WORK_TREE".to_owned(), in_sandbox(&source.top));
        url = in_sandbox(&source.git_dir);
    }
    match (repo.url.place(), repo.secret()) {
        (RepoPlace::Ssh(_), Some(secret)) => {
            ssh_key = Some(engine.secrets().require(&secret.name, "the repository")?);
        }
        (_, Some(token)) => {
            job.secrets.insert("TOKEN".to_owned(), token);
        }
        (_, None) => {}
    }
    // guard: clone-checks-the-ssh-host-key
    let ssh_command = SSH_COMMAND.to_owned();
    let variables = [
        ("URL", url),
        ("REF", repo.git_ref.clone().unwrap_or_default()),
        ("SUBDIR", repo.subdir.clone().unwrap_or_default()),
        ("GIT_SSH_COMMAND", ssh_command),
    ];
    job.env.extend(variables.map(|(name, value)| (name.to_owned(), value)));

    let mut allow_private = request.options.allow_private.clone();
    allow_private.extend(&engine.settings().repos.allow_private);
    let options =
        RunOptions { leniency: request.options.leniency, allow_private, ..RunOptions::default() };
    let mut sandbox = GitSandbox::start(
        engine,
        GitTask::Clone,
        job,
        request.limits,
        &options,
        &attachment.control,
    )?;
    if let Some(key) = ssh_key {
        let private = Writing { offset: None, mode: Some(0o600) };
        // The secret store drops a final newline, without which OpenSSH reads no key.
        for (path, text) in
            [("/dev/shm/key", key + "\n"), ("/tmp/known_hosts", known_hosts(engine))]
        {
            sandbox.files.write(path.as_ref(), private, &mut text.as_bytes())?;
        }
    }
    Ok(sandbox)
}

fn run_clone(
    sandbox: &GitSandbox,
    repo: &Repo,
    source: Option<&LocalSource>,
) -> Result<RepoReport> {
    // Git's own message would name a folder that it cannot see, and not say why.
    let explain = |error: Error| {
        let cause = error.find_source::<GitError>().map(GitError::failure_cause);
        if cause == Some(FailureCause::Unknown) && source.is_some_and(LocalSource::borrows_objects)
        {
            return SourceError::BorrowsObjects.into();
        }
        error
    };
    let commit = sandbox.run(CLONE_SCRIPT).map_err(explain)?.trim().to_owned();
    if commit.is_empty() {
        let hint = "commit something, or name another branch, as in URL#BRANCH";
        return Err(Error::new(code::CLONE_FAILED, "its default branch has no commits", hint));
    }
    let mut report = RepoReport::new(commit);
    if source.is_some_and(|source| !source.is_bare()) && repo.git_ref.is_none() {
        worktree::apply_uncommitted_changes(sandbox, &mut report)?;
    }
    // This check comes last, since the folder may have been added or removed without a commit.
    if repo.subdir.is_some() {
        sandbox.run(CHECK_SUBDIR_SCRIPT)?;
    }
    Ok(report)
}

/// The SSH host keys that the state folder, the machine and the user know.
fn known_hosts(engine: &Engine) -> String {
    let mut paths =
        vec![engine.state().home().join("known_hosts"), PathBuf::from("/etc/ssh/ssh_known_hosts")];
    paths.extend(env::home_dir().map(|home| home.join(".ssh/known_hosts")));
    paths.into_iter().flat_map(fs::read_to_string).map(|text| text + "\n").collect()
}

impl ClonedRepo for GitClone {
    fn repo(&self) -> &Repo {
        &self.repo
    }

    /// It consumes the clone, so the Git sandbox has ended before the job's first command starts.
    #[tracing::instrument(name = "copy_clone", level = "debug", skip_all)]
    fn copy_into(
        mut self: Box<Self>,
        session: &dyn Session,
        is_remote: bool,
    ) -> Result<RepoReport> {
        let mut files = session.files()?;
        let workspace = Path::new(WORKSPACE);
        let copied = if is_remote {
            self.copy_as_archive(session, &mut *files)
        } else {
            let GitSandbox { files: source, control, .. } = &mut self.sandbox;
            copy_tree(&mut **source, CLONE_FOLDER.as_ref(), &mut *files, workspace, control)
        };
        copied
            .map_err(|error| self.sandbox.explain_expiry(error))
            .map_err(cannot_clone(&self.url))?;
        write_base(&mut *files, workspace, self.report.base())?;
        Ok(self.report)
    }
}

impl GitClone {
    /// Sends one archive to another provider, where a request for each file would take too long.
    fn copy_as_archive(&mut self, session: &dyn Session, target: &mut dyn Files) -> Result<()> {
        self.sandbox.run(&format!(
            "cd {CLONE_FOLDER}; find . -mindepth 1 -maxdepth 1 -print0 | tar -cf {ARCHIVE} --owner=0 --group=0 --null -T -"
        ))?;
        let GitSandbox { files: source, control, .. } = &mut self.sandbox;
        let archive = Path::new(ARCHIVE);
        let info = source.stat(archive, false)?;
        copy_entry(&mut **source, archive, &info, target, archive, control)?;
        let unpack = format!("tar -xf {ARCHIVE} -C {WORKSPACE} && rm {ARCHIVE}");
        let unpacked = session.run(&Exec::shell(&unpack))?;
        if unpacked.status == Status::Completed {
            return Ok(());
        }
        Err(unpacked.error.unwrap_or_else(|| {
            let hint = "the image needs tar, and room for the repository twice over";
            Error::new(code::CLONE_FAILED, stderr_tail(&unpacked.stderr), hint)
        }))
    }
}

fn cannot_clone(url: &str) -> impl FnOnce(Error) -> Error {
    move |error| error.context(format_args!("cannot clone {url}"))
}

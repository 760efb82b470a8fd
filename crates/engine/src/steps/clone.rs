//! Clones a job's repository in a workshop that reaches only its host, and copies the files across.
//!
//! Even the workshop has only a placeholder for a token. A key is in its `/tmp`, which is not copied.

use std::path::{Path, PathBuf};
use std::{env, fs};

use pinfold_model::{
    Bind, Error, Exec, Job, Repo, RepoPlace, RepoReport, Result, Status, WORKSPACE, code,
};

use super::commands::last_words;
use super::copy::{copy_one, copy_tree};
use super::workshop::{Task, Workshop};
use super::worktree;
use crate::{Attachment, Engine, Files, Notice, Provider, Request, RunOptions, Session, Writing};

/// Where a patch finds the commit or tree that the job started from.
const BASE_FILE: &str = ".git/pinfold-base";
const CLONING: Task = Task {
    code: code::CLONE_FAILED,
    hint: "check the repository's URL, ref and login, and that it fits the job's disk and memory",
};
const CLONE: &str = "/workspace/clone";
const ARCHIVE: &str = "/workspace/.pinfold-clone.tar";
pub(super) const SOURCE: &str = "/mnt/source";
const SSH: &str = "ssh -F /dev/null -i /tmp/key -o IdentitiesOnly=yes -o BatchMode=yes \
                   -o StrictHostKeyChecking=yes -o UserKnownHostsFile=/tmp/known_hosts";

/// A shallow clone cannot start from a commit, and some servers give none. The ref keeps the commit
/// that a patch starts from out of the reach of the job's `git gc`.
const SCRIPT: &str = r#"
git config --global safe.directory '*'
git config --global advice.detachedHead false
git config --global credential.helper '!f() { test -z "${TOKEN:-}" || printf "username=x-access-token\npassword=%s\n" "$TOKEN"; }; f'
if ! git clone -q --depth 1 ${REF:+--branch "$REF"} -- "$URL" clone 2>/dev/null; then
    git clone -q --no-checkout -- "$URL" clone
    git -C clone checkout -q "${REF:-HEAD}" -- 2>/dev/null ||
        { git -C clone fetch -q origin "${REF:-HEAD}"; git -C clone checkout -q FETCH_HEAD; }
fi
cd clone
git rev-parse -q --verify HEAD || exit 0
git update-ref refs/pinfold/base HEAD
"#;

const CHECK_SUBDIR: &str = r#"
if [ ! -d "clone/$SUBDIR" ] || [ -L "clone/${SUBDIR%/}" ]; then
    echo "it has no folder $SUBDIR" >&2
    exit 1
fi
"#;

pub(super) struct Cloned {
    workshop: Workshop,
    url: String,
    report: RepoReport,
}

impl Engine {
    /// `None` if the job has no repository, or its provider clones it.
    pub(super) fn clone_repo(
        &self,
        provider: &dyn Provider,
        request: &Request,
        attachment: &Attachment,
    ) -> Result<Option<Cloned>> {
        let Some(repo) = &request.job.repo else { return Ok(None) };
        (attachment.notify)(Notice::Cloning);
        if provider.sessions().is_some_and(|sessions| sessions.clones(request.job)) {
            return Ok(None);
        }
        let cloned =
            self.run_clone(repo, request, attachment).map_err(|error| match repo.url.place() {
                RepoPlace::Local(path) if error.hint == CLONING.hint => {
                    unfit(path).unwrap_or(error)
                }
                _ => error,
            });
        cloned.map(Some).map_err(|error| cannot_clone(&repo.url.to_string(), error))
    }

    fn run_clone(&self, repo: &Repo, request: &Request, attachment: &Attachment) -> Result<Cloned> {
        let (mut job, mut url) = (Job::default(), repo.url.to_string());
        job.network.egress_rules.extend(repo.url.host().cloned());
        let mut key = None;
        match (repo.url.place(), repo.secret()) {
            (RepoPlace::Local(path), _) => {
                job.binds.push(Bind {
                    source: path.clone(),
                    target: SOURCE.into(),
                    writable: false,
                });
                url = format!("file://{SOURCE}");
            }
            (RepoPlace::Ssh(_), Some(secret)) => {
                key = Some(self.secrets.value(&secret.name, "the repository")?)
            }
            (_, token) => job.secrets.extend(token.map(|token| ("TOKEN".to_owned(), token))),
        }
        let variables = [
            ("URL", url),
            ("REF", repo.git_ref.clone().unwrap_or_default()),
            ("SUBDIR", repo.subdir.clone().unwrap_or_default()),
            ("GIT_SSH_COMMAND", SSH.to_owned()),
        ];
        job.env.extend(variables.map(|(name, value)| (name.to_owned(), value)));
        let options = RunOptions {
            leniency: request.options.leniency,
            allow_private: [&request.options.allow_private[..], &self.settings.repos.allow_private]
                .concat(),
            ..RunOptions::default()
        };
        let mut workshop =
            self.workshop(CLONING, job, request.limits, options, &attachment.control)?;
        if let Some(key) = key {
            let private = Writing { offset: None, mode: Some(0o600) };
            // The store drops a last newline, without which OpenSSH reads no key.
            for (path, text) in [("/tmp/key", key + "\n"), ("/tmp/known_hosts", self.known_hosts())]
            {
                workshop.files.write(path.as_ref(), private, &mut text.as_bytes())?;
            }
        }
        let commit =
            workshop.run(SCRIPT).map_err(|error| workshop.explain(error))?.trim().to_owned();
        if commit.is_empty() {
            let hint = "commit something, or name another branch, as in URL#BRANCH";
            return Err(Error::new(code::CLONE_FAILED, "its default branch has no commits", hint));
        }
        let mut report = RepoReport::new(commit);
        if matches!(repo.url.place(), RepoPlace::Local(_)) && repo.git_ref.is_none() {
            worktree::take(&workshop, &mut report).map_err(|error| workshop.explain(error))?;
        }
        // Only now, since the folder may have been added or removed without a commit.
        if repo.subdir.is_some() {
            workshop.run(CHECK_SUBDIR).map_err(|error| workshop.explain(error))?;
        }
        if !report.untracked.is_empty() {
            let names = report.untracked.join(", ");
            let text = format!("untracked files stay behind, unless you `git add` them: {names}");
            (attachment.notify)(Notice::Warning(text));
        }
        Ok(Cloned { workshop, url: repo.url.to_string(), report })
    }

    fn known_hosts(&self) -> String {
        let own = env::home_dir().map(|home| home.join(".ssh/known_hosts"));
        let paths =
            [self.state.home().join("known_hosts"), PathBuf::from("/etc/ssh/ssh_known_hosts")];
        paths.into_iter().chain(own).flat_map(fs::read_to_string).map(|text| text + "\n").collect()
    }
}

impl Cloned {
    /// The workshop ends before the job's first command starts.
    pub(super) fn deliver(mut self, session: &dyn Session, is_distant: bool) -> Result<RepoReport> {
        let (mut files, top) = (session.files()?, Path::new(WORKSPACE));
        let Workshop { files: from, control, .. } = &mut self.workshop;
        match is_distant {
            true => self.ship(session, &mut *files),
            false => copy_tree(&mut **from, CLONE.as_ref(), &mut *files, top, control),
        }
        .map_err(|error| cannot_clone(&self.url, self.workshop.explain(error)))?;
        files.write(
            &top.join(BASE_FILE),
            Writing::default(),
            &mut self.report.base().as_bytes(),
        )?;
        Ok(self.report)
    }

    /// In one archive, where a request for each file would take too long.
    fn ship(&mut self, session: &dyn Session, to: &mut dyn Files) -> Result<()> {
        self.workshop.run(&format!("cd {CLONE}; find . -mindepth 1 -maxdepth 1 -print0 | tar -cf {ARCHIVE} --owner=0 --group=0 --null -T -"))?;
        let (Workshop { files: from, control, .. }, path) =
            (&mut self.workshop, Path::new(ARCHIVE));
        let about = from.stat(path, false)?;
        copy_one(&mut **from, path, &about, to, path, control)?;
        let unpacked = session
            .run(&Exec::shell(&format!("tar -xf {ARCHIVE} -C {WORKSPACE} && rm {ARCHIVE}")))?;
        match unpacked.status {
            Status::Completed => Ok(()),
            _ => Err(unpacked.error.unwrap_or_else(|| {
                let hint = "the image needs tar, and room for the repository twice over";
                Error::new(code::CLONE_FAILED, last_words(&unpacked.stderr), hint)
            })),
        }
    }
}

/// The commit or tree that a session started from.
pub(super) fn base(files: &mut dyn Files) -> Result<String> {
    let mut noted = Vec::new();
    files.read(&Path::new(WORKSPACE).join(BASE_FILE), 0, Some(64), &mut noted)?;
    Ok(noted.into_iter().filter(u8::is_ascii_hexdigit).map(char::from).collect())
}

fn cannot_clone(url: &str, error: Error) -> Error {
    Error { message: format!("cannot clone {url}: {error}"), ..error }
}

/// Why Git could not clone a local folder. It sees only that folder, and under another name.
fn unfit(path: &Path) -> Option<Error> {
    let refusal = |cause: &str, hint: &str| Some(Error::new(code::CLONE_FAILED, cause, hint));
    let path = path.canonicalize().ok()?;
    let git = path.join(".git");
    if git.is_file() {
        let text = fs::read_to_string(&git).ok()?;
        let data = Path::new(text.strip_prefix("gitdir: ")?.trim_end());
        if data.is_relative() && !data.starts_with("..") {
            return None;
        }
        return refusal(
            "it is a linked worktree or a submodule, whose history is in another folder",
            "name the folder that `git rev-parse --git-common-dir` gives there, as in FOLDER#BRANCH",
        );
    }
    let objects = if git.exists() { &git } else { &path }.join("objects");
    if objects.join("info/alternates").exists() {
        return refusal(
            "it borrows objects from another repository, as after `git clone --shared`",
            "run `git repack -a` in it and remove its objects/info/alternates, or name that repository",
        );
    }
    if git.exists() || objects.exists() && path.join("HEAD").exists() {
        return None;
    }
    match path.ancestors().find(|folder| folder.join(".git").exists()) {
        Some(top) => refusal(
            "it is a folder inside a repository",
            &format!(
                "use --repo {} --subdir {}",
                top.display(),
                path.strip_prefix(top).ok()?.display()
            ),
        ),
        None => refusal("it is not a Git repository", "name the top folder of one"),
    }
}

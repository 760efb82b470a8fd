//! Clones a job's repository in a workshop that reaches only its host, and copies the files across.
//!
//! Even the workshop has only a placeholder for a token. A key is in its `/tmp`, which is not copied.

use std::path::{Path, PathBuf};
use std::{env, fs};

use pinfold_model::{Bind, Error, Job, Repo, RepoPlace, Result, WORKSPACE, code};

use super::copy::copy_tree;
use super::workshop::Workshop;
use crate::{Attachment, Engine, Notice, Request, RunOptions, Session, Writing};

/// Where a session's patch finds the commit that it started from.
pub(super) const BASE_FILE: &str = ".git/pinfold-base";
const CLONE: &str = "/workspace/clone";
const SOURCE: &str = "/mnt/source";
const SSH: &str = "ssh -F /dev/null -i /tmp/key -o IdentitiesOnly=yes -o BatchMode=yes \
                   -o StrictHostKeyChecking=yes -o UserKnownHostsFile=/tmp/known_hosts";

/// A shallow clone cannot start from a commit, and some servers give none.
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
if [ ! -d "./$SUBDIR" ] || [ -L "./${SUBDIR%/}" ]; then
    echo "it has no folder $SUBDIR" >&2
    exit 1
fi
git rev-parse --verify HEAD
"#;

pub(super) struct Cloned {
    workshop: Workshop,
    commit: String,
}

impl Engine {
    /// `None` if the job has no repository.
    pub(super) fn clone_repo(
        &self,
        request: &Request,
        attachment: &Attachment,
    ) -> Result<Option<Cloned>> {
        let Some(repo) = &request.job.repo else { return Ok(None) };
        (attachment.notify)(Notice::Cloning);
        let cloned = self.run_clone(repo, request, attachment).map_err(|error| Error {
            message: format!("cannot clone {}: {error}", repo.url),
            ..error
        });
        cloned.map(Some)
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
        let mut workshop = self.workshop(job, request.limits, options)?;
        if let Some(key) = key {
            let private = Writing { offset: None, mode: Some(0o600) };
            // The store drops a last newline, without which OpenSSH reads no key.
            for (path, text) in [("/tmp/key", key + "\n"), ("/tmp/known_hosts", self.known_hosts())]
            {
                workshop.files.write(path.as_ref(), private, &mut text.as_bytes())?;
            }
        }
        let commit =
            workshop.run(SCRIPT, &attachment.control, code::CLONE_FAILED)?.trim().to_owned();
        Ok(Cloned { workshop, commit })
    }

    fn known_hosts(&self) -> String {
        let own = env::home_dir().map(|home| home.join(".ssh/known_hosts"));
        let paths =
            [self.state.home().join("known_hosts"), PathBuf::from("/etc/ssh/ssh_known_hosts")];
        paths.into_iter().chain(own).flat_map(fs::read_to_string).map(|text| text + "\n").collect()
    }
}

impl Cloned {
    /// Gives the commit. The workshop ends before the job's first command starts.
    pub(super) fn deliver(mut self, session: &dyn Session) -> Result<String> {
        let (mut files, top) = (session.files()?, Path::new(WORKSPACE));
        copy_tree(&mut *self.workshop.files, CLONE.as_ref(), &mut *files, top)?;
        files.write(&top.join(BASE_FILE), Writing::default(), &mut self.commit.as_bytes())?;
        Ok(self.commit)
    }
}

//! What a session takes from its owner before it starts: its name, and a kept session's share of disk.
//!
//! ```text
//! session-owners/OWNER/names/NAME   the id of the latest session that was given this name
//! session-owners/OWNER/kept/ID      the bytes that an agent's kept session asked for
//! ```
//!
//! The operator's OWNER is `-`. Claims are made with the owner's folder locked, and a claim's own file stays
//! locked until its session exists. After that the session itself says whether the claim still holds, so
//! nothing has to be released, however the session ends.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Limits, Result, SessionState, code};
use pinfold_state::{FileLock, LockMode};

use crate::{Engine, Session, SessionSpec};

const NAMES: &str = "names";
const KEPT: &str = "kept";
/// How often a name's file is checked for a session that has been removed.
const NAME_RECHECK_INTERVAL: Duration = Duration::from_secs(3600);

/// Keep this until the session has started, or has failed to.
#[derive(Default)]
pub(crate) struct SessionClaims(Vec<FileLock>);

impl Engine {
    /// A session with no name that is not kept claims nothing, and touches no file.
    pub(crate) fn claim_for_new_session(
        &self,
        id: &str,
        spec: &SessionSpec,
        limits: &Limits,
    ) -> Result<SessionClaims> {
        let owner = spec.options.agent.as_deref();
        let keeping_agent = owner.filter(|_| spec.keep);
        let mut claims = SessionClaims::default();
        if spec.job.name.is_none() && keeping_agent.is_none() {
            return Ok(claims);
        }
        let _owner_lock = self.lock_owner(owner)?;
        if let Some(agent) = keeping_agent {
            let bytes = limits.scratch_disk_mib * MIB;
            self.check_kept_size(agent, bytes)?;
            let path = self.state.folder(&owner_folder(owner, KEPT))?.join(id);
            claims.0.push(write_claim(&path, &bytes.to_string(), true)?);
        }
        if let Some(name) = &spec.job.name {
            let folder = self.state.folder(&owner_folder(owner, NAMES))?;
            self.forget_removed_names(&folder);
            // guard: session-name-is-unique
            self.check_name_is_free(&folder.join(name), name, owner)?;
            claims.0.push(write_claim(&folder.join(name), id, spec.keep)?);
        }
        Ok(claims)
    }

    /// Refuses to start a kept session again while its agent is over the limit.
    pub(crate) fn check_kept_size_for_restart(&self, owner: Option<&str>) -> Result<()> {
        let Some(agent) = owner else { return Ok(()) };
        let _owner_lock = self.lock_owner(owner)?;
        self.check_kept_size(agent, 0)
    }

    /// The latest of `owner`'s sessions that has this name, which must be a valid one.
    pub(crate) fn session_named(
        &self,
        name: &str,
        owner: Option<&str>,
    ) -> Result<Option<Box<dyn Session>>> {
        let Some(id) = self.id_for_name(name, owner) else { return Ok(None) };
        Ok(self.session_with_id(&id)?.filter(|session| session.agent() == owner))
    }

    /// The id of the latest session that `owner` gave this name, which must be a valid one.
    pub(crate) fn id_for_name(&self, name: &str, owner: Option<&str>) -> Option<String> {
        fs::read_to_string(self.owner_path(owner, NAMES).join(name)).ok()
    }

    fn lock_owner(&self, owner: Option<&str>) -> Result<FileLock> {
        let folder = self.state.folder(&owner_folder(owner, ""))?;
        let waits_for = "another session of the same owner that is starting";
        Ok(FileLock::acquire(&folder, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?)
    }

    fn owner_path(&self, owner: Option<&str>, kind: &str) -> PathBuf {
        self.state.home().join(owner_folder(owner, kind))
    }

    fn check_name_is_free(&self, claim: &Path, name: &str, owner: Option<&str>) -> Result<()> {
        let holder = if FileLock::is_held(claim) {
            "a session that is starting".to_owned()
        } else {
            match self.session_named(name, owner)?.map(|session| session.info()).transpose()? {
                Some(info) if info.keep || info.state != SessionState::Ended => {
                    format!("the session {}", info.id)
                }
                _ => return Ok(()),
            }
        };
        let message = format!("the name {name} belongs to {holder}");
        Err(Error::new(code::NAME_IN_USE, message, "choose another name, or remove that session"))
    }

    fn forget_removed_names(&self, folder: &Path) {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let checked = entry.metadata().and_then(|metadata| metadata.modified());
            let is_due = checked.is_ok_and(|time| time + NAME_RECHECK_INTERVAL < SystemTime::now());
            let path = entry.path();
            if !is_due || FileLock::is_held(&path) {
                continue;
            }
            let Ok(id) = fs::read_to_string(&path) else { continue };
            let _ = match self.session_with_id(&id) {
                Ok(None) => fs::remove_file(&path),
                _ => File::open(&path).and_then(|file| file.set_modified(SystemTime::now())),
            };
        }
    }

    fn check_kept_size(&self, agent: &str, wanted_bytes: u64) -> Result<()> {
        let mut used_bytes = 0;
        let claims = fs::read_dir(self.owner_path(Some(agent), KEPT));
        for claim in claims.into_iter().flatten().flatten() {
            let path = claim.path();
            // The lock is looked at first: once it has gone, the session is there or never will be.
            if FileLock::is_held(&path) {
                used_bytes += claimed_bytes(&path)?;
                continue;
            }
            let id = claim.file_name().to_string_lossy().into_owned();
            let mut providers = self.providers().iter().filter_map(|provider| provider.sessions());
            match providers.find_map(|provider| provider.kept_bytes(&id)) {
                Some(bytes) => used_bytes += bytes,
                None if matches!(self.session_with_id(&id), Ok(None)) => {
                    let _ = fs::remove_file(&path);
                }
                // Its record could not be read just now, but its disk is still there.
                None => used_bytes += claimed_bytes(&path)?,
            }
        }
        // guard: kept-sessions-count-against-their-agent
        let limit = self.settings.sessions.kept_bytes();
        if used_bytes + wanted_bytes <= limit {
            return Ok(());
        }
        let [total, limit] = [used_bytes + wanted_bytes, limit].map(format_size);
        let message = format!("{agent}'s kept sessions would take {total}, and may take {limit}");
        let hint = "remove one or ask for less disk; or the operator can raise kept_size under [sessions] in config.toml";
        Err(Error::new(code::CAPACITY_EXCEEDED, message, hint))
    }
}

fn claimed_bytes(claim: &Path) -> Result<u64> {
    let text = fs::read_to_string(claim).map_err(|error| Error::io("read", claim, error))?;
    Ok(text.parse().unwrap_or(0))
}

pub(super) fn owner_folder(owner: Option<&str>, kind: &str) -> String {
    format!("session-owners/{}/{kind}", owner.unwrap_or("-"))
}

/// A kept session's claims must survive a power cut, as the session does.
fn write_claim(path: &Path, contents: &str, is_durable: bool) -> Result<FileLock> {
    let write = || {
        let mut file = File::create(path)?;
        file.write_all(contents.as_bytes())?;
        if is_durable {
            file.sync_all()?;
            for folder in path.ancestors().skip(1).take(4) {
                File::open(folder)?.sync_all()?;
            }
        }
        std::io::Result::Ok(file)
    };
    let file = write().map_err(|error| Error::io("write", path, error))?;
    let waits_for = "a look at a session's claim";
    Ok(FileLock::acquire_open(file, path, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?)
}

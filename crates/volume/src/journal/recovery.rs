//! Commits the journals that dead or failed writers left.
//!
//! Whoever opens the volume takes a lease, then recovers, and only then reads the latest commit. So nobody
//! on this machine starts from a state that lacks an acknowledged write. Other machines are kept off by the
//! dead writer's lease, which stays in the stores. If it has expired or been lifted and they have written,
//! both sides' changes are merged.

use std::fs;
use std::time::Duration;

use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, LockMode};

use super::file::JournalReader;
use super::replay::{JournalReplay, read_header};
use super::salvage::StoredPacks;
use super::{JOURNALS, give_up_hint};
use crate::Volume;
use crate::graft::{conflict_name, find, graft, merge, overlay};
use crate::history::{Commit, Origin};
use crate::lease::{Lease, LeaseClaim, LeaseId, overlap};
use crate::node::{Name, Node};
use crate::packer::Packer;

/// Another process's recovery uploads its journals while it holds the lock, which can take long.
const RECOVERY_LOCK_TIMEOUT: Duration = Duration::from_secs(3600);

/// A journal that cannot be committed now.
struct UncommittedJournal {
    replay: JournalReplay,
    cause: Error,
}

impl Volume {
    /// Commits what interrupted jobs left on this machine, if anything.
    pub fn recover(&self) -> Result<()> {
        if self.orphaned_journals()?.is_empty() {
            return Ok(());
        }
        self.recover_all(&self.lease_for("a recovery", None, false)?)
    }

    pub(crate) fn recover_all(&self, lease: &Lease) -> Result<()> {
        self.commit_journals(lease)?.pop().map_or(Ok(()), |uncommitted| Err(uncommitted.cause))
    }

    /// The latest files, with all that was acknowledged on this machine, and a packer that can read them.
    ///
    /// A reader sees a journal even if the stores cannot take it. A writer whose path it overlaps is refused.
    pub(crate) fn open_latest(&self, lease: &Lease) -> Result<(Commit, Packer)> {
        let uncommitted = self.commit_journals(lease)?;
        let mut packer = self.packer(lease);
        if let Some(path) = &lease.claim.writes {
            return match uncommitted
                .into_iter()
                .find(|journal| overlap(journal.replay.path(), path))
            {
                Some(uncommitted) => Err(uncommitted.cause),
                None => Ok((self.head(&mut packer)?, packer)),
            };
        }
        packer.store_nothing();
        let mut head = self.head(&mut packer)?;
        for UncommittedJournal { replay, .. } in uncommitted {
            let last = self.last_commit_by(&replay.header.claim.id, replay.header.commit)?;
            let change = replay.change(last.as_ref(), &head.root, &mut packer);
            if let Some((path, node)) = change.map_err(|error| replay.explain(error))? {
                head.root = graft(&head.root, &path, Some(node), &mut packer)?;
            }
        }
        Ok((head, packer))
    }

    /// The claims of the writers whose journals await recovery, which still need their packs and commits.
    pub(crate) fn journal_claims(&self) -> Result<Vec<LeaseClaim>> {
        let mut claims = Vec::new();
        for id in self.journal_ids()? {
            if let Some(reader) = JournalReader::open(self.journal_path(&id), &self.keys, &id)? {
                let claim = read_header(&reader)?.0.claim;
                claims.push(LeaseClaim {
                    holder: format!("the journal of {}", claim.holder),
                    ..claim
                });
            }
        }
        Ok(claims)
    }

    /// Commits every orphaned journal that it can, and returns the others.
    fn commit_journals(&self, lease: &Lease) -> Result<Vec<UncommittedJournal>> {
        if self.orphaned_journals()?.is_empty() {
            return Ok(Vec::new());
        }
        let folder = self.folder.join(JOURNALS);
        let waits_for = "another process that is recovering the volume's journals";
        let _lock =
            FileLock::acquire(&folder, LockMode::Exclusive, waits_for, RECOVERY_LOCK_TIMEOUT)?;
        let mut uncommitted = Vec::new();
        for id in self.orphaned_journals()? {
            let path = self.journal_path(&id);
            let _ = fs::remove_file(path.with_extension("new"));
            let Some(reader) = JournalReader::open(path, &self.keys, &id)? else { continue };
            let replay = JournalReplay::read(reader)?;
            if let Err(cause) = self.commit_journal(&replay, lease) {
                uncommitted.push(UncommittedJournal { cause: replay.explain(cause), replay });
            }
        }
        Ok(uncommitted)
    }

    #[tracing::instrument(name = "recover_journal", level = "debug", skip_all, fields(volume = self.info.name))]
    fn commit_journal(&self, replay: &JournalReplay, lease: &Lease) -> Result<()> {
        let claim = &replay.header.claim;
        let mut packer = self.packer(lease);
        if self.fence.is_some() {
            // The task has run again elsewhere, and only its last attempt counts.
            if self.has_foreign_commit_by(&claim.holder, replay.header.commit)? {
                return self.end_journal(replay);
            }
            // The dispatcher would refuse, and the reinstated claim would bar other runners meanwhile.
            if lease.claim.writes.is_none() {
                let message = "a task that only reads the volume cannot commit to it";
                return Err(Error::new(code::CAPABILITY_INVALID, message, "attach it to write"));
            }
        }
        // The journal's own space is freed afterwards.
        packer.may_fill_disk = true;
        let reinstated = self.reinstate(claim)?;
        let volume = self.clone();
        let renewed = reinstated.clone();
        packer.on_stored = Some(Box::new(move |_| renewed.renew(&volume)));
        let last = self.last_commit_by(&claim.id, replay.header.commit)?;
        let head = self.head(&mut packer)?;
        let change = replay.change(last.as_ref(), &head.root, &mut packer);
        if change.is_err() {
            // Without this, each attempt that found too little room would leave the disk full.
            // guard: failed-recovery-frees-its-packs
            packer.discard();
        }
        match change? {
            Some((path, node)) => {
                let origin = Some(Origin { lease: claim.id, clock: replay.clock });
                reinstated.check_in_force()?;
                let author = format!("{} (recovered)", claim.holder);
                self.commit(&author, &path, Some(node), origin, &mut packer)?;
            }
            // Its writer may have died when that commit had reached too few stores.
            None => {
                if let Some(last) = &last {
                    self.publish(last)?;
                }
            }
        }
        self.end_journal(replay)
    }

    /// Removes the journal, and then its lease.
    fn end_journal(&self, replay: &JournalReplay) -> Result<()> {
        let id = &replay.header.claim.id;
        self.remove_journal(id).map_err(|error| Error::io("remove", &replay.reader.path, error))?;
        self.withdraw(id);
        Ok(())
    }

    /// The leases that have a journal, or the start of one, and no living holder.
    fn orphaned_journals(&self) -> Result<Vec<LeaseId>> {
        Ok(self.journal_ids()?.into_iter().filter(|id| !self.is_held(id)).collect())
    }

    fn journal_ids(&self) -> Result<Vec<LeaseId>> {
        let folder = self.folder.join(JOURNALS);
        let names = match fs::read_dir(&folder) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.and_then(|all| all.map(|entry| Ok(entry?.path())).collect()),
        };
        let paths: Vec<_> = names.map_err(|error| Error::io("list", &folder, error))?;
        let id =
            |path: &std::path::PathBuf| hex::FromHex::from_hex(path.file_stem()?.to_str()?).ok();
        let mut ids: Vec<_> = paths.iter().filter_map(id).collect();
        ids.sort();
        ids.dedup();
        Ok(ids)
    }
}

impl JournalReplay {
    fn path(&self) -> &[Name] {
        self.header.claim.writes.as_deref().unwrap_or_default()
    }

    /// The path and the node to graft onto `root`, or `None` if the writer's `last` commit has all of the
    /// journal.
    fn change(
        &self,
        last: Option<&Commit>,
        root: &Node,
        packer: &mut Packer,
    ) -> Result<Option<(Vec<Name>, Node)>> {
        // guard: overtaken-journal-is-dropped
        if last.and_then(|last| last.origin).is_some_and(|origin| origin.clock >= self.clock) {
            return Ok(None);
        }
        let packs = StoredPacks::list(packer)?;
        let Some(mut ours) = self.store(&packs, packer)? else { return Ok(None) };
        let path = self.path().to_vec();
        let suffix = self.header.claim.conflict_suffix();
        if let Some(below) = &self.header.below {
            ours = overlay(below, &ours, &suffix, 0, packer)?;
            packer.flush()?;
        }
        let base = last.map_or(&self.header.committed, |last| &last.change);
        Ok(Some(match find(root, &path, &packer.blobs) {
            Ok(theirs) if theirs.as_ref().is_none_or(Node::is_folder) => {
                let theirs = theirs.unwrap_or_else(Node::new_folder);
                let merged = merge(base.as_ref(), &ours, &theirs, &suffix, 0, packer)?;
                (path, packs.salvage(merged, Some(&theirs), &suffix, packer)?)
            }
            Err(error) if error.code != code::FILE_CONFLICT => return Err(error),
            // Another machine has put a file in the way.
            _ => (
                Vec::from_iter(path.last().map(|name| conflict_name(name, &suffix))),
                packs.salvage(ours, None, &suffix, packer)?,
            ),
        }))
    }

    fn explain(&self, cause: Error) -> Error {
        if cause.code == code::VOLUME_DAMAGED {
            return cause.with_hint(give_up_hint(&self.reader.path));
        }
        let holder = &self.header.claim.holder;
        cause.context(format!(
            "what {holder} wrote is safe on this machine, but cannot be stored yet"
        ))
    }
}

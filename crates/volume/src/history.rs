//! A volume's commits, and how many writers add to them without losing each other's work.
//!
//! A commit holds the whole volume's root, and also what it changed: the subtree at one path. A writer
//! grafts its subtree onto the latest root. On one machine, a lock serialises the writers. Two machines
//! may commit at once, and the stores offer no way to agree on an order. So a commit also says how far it
//! includes each machine's commits, and whoever finds one left out grafts its change on again. Leases keep
//! writers' paths apart, so the order makes no difference. The exception is a commit that failed, yet reached a store
//! and turns up later: it gives way to any later commit that overlaps it.

use std::collections::BTreeMap;

use pinfold_model::{CommitInfo, Error, Result};
use serde::{Deserialize, Serialize};

use crate::error::{damaged, log_ignored};
use crate::graft::{self, graft};
use crate::keys::FORMAT;
use crate::lease::LeaseId;
use crate::node::{Name, Node, Time, encode};
use crate::packer::Packer;
use crate::stores::Listing;
use crate::{Volume, small_file};

pub(crate) const COMMITS: &str = "commits";
const PROGRESS: &str = "progress";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CommitId {
    pub(crate) number: u64,
    machine: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Commit {
    pub(crate) id: CommitId,
    /// For each machine, the number of its latest commit that this one includes.
    includes: BTreeMap<u64, u64>,
    pub(crate) time: Time,
    author: String,
    path: Vec<Name>,
    pub(crate) change: Option<Node>,
    pub(crate) root: Node,
    /// It is stored after the other fields, where releases that do not know it ignore it.
    #[serde(skip)]
    pub(crate) origin: Option<Origin>,
}

/// Which state of which mount a commit holds, by which recovery knows whether a journal is newer.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) lease: LeaseId,
    pub(crate) clock: u64,
}

/// What this machine knows of the volume's history, whatever the stores say.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LocalHistory {
    /// The number of a commit that was durable. Stores that have nothing so late have been rolled back.
    pub(crate) confirmed: u64,
    /// The highest number that was tried. A number is never reused, even if its commit reached too few
    /// stores.
    attempted: u64,
    /// The confirmed commit includes every commit below this number, and no more of those can come.
    pub(crate) floor: u64,
    /// The folder stores were stamped for the confirmed commit.
    pub(crate) is_stamped: bool,
    /// When history was last collected without being asked for, or 0 before the first commit.
    pub(crate) collected_unix: u64,
}

impl CommitId {
    pub(crate) fn name(self) -> String {
        format!("{COMMITS}/{}", self.file_name())
    }

    /// Within the folder of commits.
    pub(crate) fn file_name(self) -> String {
        format!("{:016x}-{:016x}", self.number, self.machine)
    }

    /// Oldest first. Whatever else has found its way among them is ignored.
    pub(crate) fn all_in(listing: &Listing) -> Vec<Self> {
        listing.objects.keys().filter_map(|name| Self::parse(name)).collect()
    }

    fn parse(name: &str) -> Option<Self> {
        let (number, machine) = name.split_once('-')?;
        let id = Self {
            // So that the next number always exists.
            number: u64::from_str_radix(number, 16).ok().filter(|number| *number < 1 << 62)?,
            machine: u64::from_str_radix(machine, 16).ok()?,
        };
        (id.file_name() == name).then_some(id)
    }
}

impl Commit {
    fn decode(plain: &[u8]) -> Option<Self> {
        let (commit, rest) = postcard::take_from_bytes::<Self>(plain).ok()?;
        Some(Self { origin: postcard::from_bytes(rest).ok().flatten(), ..commit })
    }

    pub(crate) fn includes(&self, id: CommitId) -> bool {
        self.includes.get(&id.machine) >= Some(&id.number)
    }

    pub(crate) fn info(&self, volume: &Volume) -> CommitInfo {
        CommitInfo {
            number: self.id.number,
            root: hex::encode(volume.keys.hash(&encode(&self.root))),
            time_unix: self.time.0.max(0) as u64,
            author: self.author.clone(),
            path: graft::show(&self.path),
            size_bytes: self.root.bytes,
            names: self.root.names,
            degraded: false,
        }
    }
}

impl Volume {
    /// Lists the commits in at least `enough` stores, without any that a faulty store has made up.
    pub(crate) fn list_commits(&self, enough: usize) -> Result<Listing> {
        self.drop_unverified_commits(self.stores.list(COMMITS, enough)?)
    }

    fn drop_unverified_commits(&self, mut listing: Listing) -> Result<Listing> {
        let mut later = None::<Commit>;
        self.stores.drop_unverified(&mut listing, |name| {
            let Some(id) = CommitId::parse(name) else { return Ok(false) };
            if later.as_ref().is_some_and(|later| later.includes(id)) {
                return Ok(true);
            }
            Ok(self.read_commit(id)?.map(|commit| later = Some(commit)).is_some())
        })?;
        Ok(listing)
    }

    /// The ids of all commits, oldest first and never empty. It fails if the stores have been rolled back.
    pub(crate) fn commit_ids(&self, enough: usize) -> Result<Vec<CommitId>> {
        // Read first: another writer may confirm a commit that is newer than the listing.
        let confirmed = self.progress().confirmed;
        let ids = CommitId::all_in(&self.list_commits(enough)?);
        match ids.last() {
            None => Err(damaged("its stores hold no commit")),
            // guard: rolled-back-stores-are-refused
            Some(last) if last.number < confirmed => {
                let reason = format!(
                    "its stores end at commit {}, but this machine has seen {confirmed}",
                    last.number
                );
                let hint = "bring back the stores that have it; to accept the older state, export the key, \
                            `rm --forget` the volume and import it";
                Err(damaged(&reason).with_hint(hint))
            }
            Some(_) => Ok(ids),
        }
    }

    /// `None` if it has been collected, or no copy is sound.
    pub(crate) fn read_commit(&self, id: CommitId) -> Result<Option<Commit>> {
        let name = id.name();
        let mut later_copies = 0;
        let commit = self.stores.get_any(&name, |copy| {
            later_copies += usize::from(copy.first() == Some(&(FORMAT + 1)));
            Commit::decode(&self.keys.open(&name, copy)?)
        })?;
        // A copy in a later format cannot be authenticated, so more stores must have one than may be corrupt.
        // guard: one-store-cannot-fake-a-newer-format
        let is_newer = later_copies > self.stores.coding.parity;
        if commit.is_none() && is_newer {
            return Err(Error::newer_version("a commit of the volume", FORMAT + 1, FORMAT));
        }
        Ok(commit)
    }

    pub(crate) fn expect_commit(&self, id: CommitId) -> Result<Commit> {
        self.read_commit(id)?.ok_or_else(|| {
            let hint = "bring back any stores that are missing, or `pinfold volume restore` an earlier commit";
            damaged(&format!("no copy of commit {} is sound, or the key is wrong", id.number)).with_hint(hint)
        })
    }

    /// The latest commit, with the root that results from adding any that it left out.
    pub(crate) fn head(&self, packer: &mut Packer) -> Result<Commit> {
        if let Some(head) = self.plain_head()? {
            return Ok(head);
        }
        let mut ids = self.commit_ids(self.stores.coding.data)?;
        let mut head = self.latest(&mut ids)?;
        // guard: concurrent-commits-are-merged
        let unmerged: Vec<CommitId> =
            ids.iter().filter(|id| !head.includes(**id)).copied().collect();
        for id in unmerged {
            let left_out = self.expect_commit(id)?;
            // guard: late-commit-gives-way
            if !self.is_superseded(&left_out, &ids)? {
                head.root = graft(&head.root, &left_out.path, left_out.change, packer)?;
                packer.flush()?;
            }
            head.includes.insert(id.machine, id.number);
        }
        Ok(head)
    }

    /// The latest commit in the usual case that it is sound and leaves none out, without listing them all.
    fn plain_head(&self) -> Result<Option<Commit>> {
        let LocalHistory { confirmed, floor, is_stamped, .. } = self.progress();
        let confirmed_name = CommitId { number: confirmed, machine: self.machine }.file_name();
        let floor = if floor > 0 { format!("{floor:016x}") } else { String::new() };
        let listing = self.stores.list_recent(&floor, is_stamped.then_some(&confirmed_name))?;
        let ids = CommitId::all_in(&self.drop_unverified_commits(listing)?);
        let Some(last) = ids.last().filter(|last| last.number >= confirmed) else {
            return Ok(None);
        };
        Ok(self.read_commit(*last)?.filter(|head| ids.iter().all(|id| head.includes(*id))))
    }

    /// The latest commit that was made under a lease of this machine's, among those after number `after`.
    pub(crate) fn last_commit_by(&self, lease: &LeaseId, after: u64) -> Result<Option<Commit>> {
        let ids = self.commit_ids(self.stores.coding.data)?.into_iter().rev();
        for id in ids.take_while(|id| id.number > after).filter(|id| id.machine == self.machine) {
            let is_by_lease =
                |commit: &Commit| commit.origin.is_some_and(|origin| origin.lease == *lease);
            if let Some(commit) = self.read_commit(id)?.filter(is_by_lease) {
                return Ok(Some(commit));
            }
        }
        Ok(None)
    }

    /// Whether `author` has made a commit on another machine, after number `after`.
    pub(crate) fn has_foreign_commit_by(&self, author: &str, after: u64) -> Result<bool> {
        let ids = self.commit_ids(self.stores.coding.data)?.into_iter();
        for id in ids.filter(|id| id.number > after && id.machine != self.machine) {
            if self.read_commit(id)?.is_some_and(|commit| commit.author == author) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reads the last of `ids`. If it has vanished, as a failed commit does, this lists the commits again.
    fn latest(&self, ids: &mut Vec<CommitId>) -> Result<Commit> {
        self.expect_commit(ids[ids.len() - 1]).or_else(|_| {
            *ids = self.commit_ids(self.stores.coding.data)?;
            self.expect_commit(ids[ids.len() - 1])
        })
    }

    /// Whether another machine later wrote to an overlapping path without having seen `commit`.
    fn is_superseded(&self, commit: &Commit, ids: &[CommitId]) -> Result<bool> {
        for id in
            ids.iter().rev().filter(|id| id.machine != commit.id.machine && !commit.includes(**id))
        {
            let Some(other) = self.read_commit(*id)? else { continue };
            let overlaps =
                other.path.starts_with(&commit.path) || commit.path.starts_with(&other.path);
            if overlaps && other.time > commit.time && !other.includes(commit.id) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Makes `change` the volume's subtree at `path`. All that it points to must be in `packer` or stored.
    #[tracing::instrument(name = "commit_volume", level = "debug", skip_all, fields(volume = self.info.name))]
    pub(crate) fn commit(
        &self,
        author: &str,
        path: &[Name],
        change: Option<Node>,
        origin: Option<Origin>,
        packer: &mut Packer,
    ) -> Result<Commit> {
        packer.flush()?;
        let _lock = self.lock_commits()?;
        let sole_machine = self.stores.check_sole_machine(&self.own_lease_prefix());
        let (includes, root) = match (path, &change) {
            // It replaces everything, so it can follow even a commit that cannot be read.
            ([], Some(root)) => match self.plain_head()? {
                Some(head) => (head.includes, root.clone()),
                None => {
                    let ids = self.commit_ids(self.stores.coding.data)?.into_iter();
                    (ids.map(|id| (id.machine, id.number)).collect(), root.clone())
                }
            },
            _ => {
                let head = self.head(packer)?;
                (head.includes, graft(&head.root, path, change.clone(), packer)?)
            }
        };
        packer.flush()?;
        let progress = self.progress();
        let number = includes.values().copied().fold(progress.attempted, u64::max) + 1;
        self.record_progress(LocalHistory { attempted: number, ..progress })?;
        let commit =
            Commit { origin, ..self.new_commit(number, includes, author, path, change, root) };
        if let Some(fence) = &self.fence {
            // guard: fence-admits-each-commit
            (fence.admit)(&commit.info(self))?;
        }
        // A commit that reached too few stores is taken back from those that it did reach.
        let reached_every_store = self.publish(&commit).inspect_err(|_| {
            log_ignored("withdraw a failed commit", self.stores.delete(&commit.id.name(), 0));
        })?;
        packer.degraded |= !reached_every_store;
        // A machine that takes a lease later will number its commits from one that is durable by now.
        let floor = if sole_machine.is_some() { progress.confirmed } else { progress.floor };
        let is_stamped = sole_machine
            .is_some_and(|proof| self.stores.stamp_commits(&commit.id.file_name(), proof));
        let progress =
            LocalHistory { attempted: number, confirmed: number, floor, is_stamped, ..progress };
        log_ignored("record the commit on this machine", self.record_progress(progress));
        Ok(commit)
    }

    /// Stores a new volume's empty commit, and returns whether every store took it.
    pub(crate) fn commit_first(&self) -> Result<bool> {
        let root = Node::new_folder();
        self.publish(&self.new_commit(0, BTreeMap::new(), "create", &[], Some(root.clone()), root))
    }

    fn new_commit(
        &self,
        number: u64,
        mut includes: BTreeMap<u64, u64>,
        author: &str,
        path: &[Name],
        change: Option<Node>,
        root: Node,
    ) -> Commit {
        let id = CommitId { number, machine: self.machine };
        includes.insert(id.machine, number);
        Commit {
            id,
            includes,
            time: Time::now(),
            author: author.to_owned(),
            path: path.to_vec(),
            change,
            root,
            origin: None,
        }
    }

    /// Writes a commit to the stores, and returns whether every store took it.
    pub(crate) fn publish(&self, commit: &Commit) -> Result<bool> {
        let name = commit.id.name();
        let sealed = self.keys.seal(&name, &encode(&(commit, commit.origin)));
        let bytes = sealed.len() as u64;
        self.stores.put_everywhere(&name, sealed).inspect(|_| self.charge(None, bytes))
    }

    /// Reads the `progress` file. If it is unreadable, that costs only the rollback check and a full listing.
    pub(crate) fn progress(&self) -> LocalHistory {
        small_file::read(&self.folder.join(PROGRESS)).unwrap_or_default()
    }

    pub(crate) fn update_progress(&self, change: impl FnOnce(&mut LocalHistory)) -> Result<()> {
        let _lock = self.lock_commits()?;
        let mut progress = self.progress();
        change(&mut progress);
        self.record_progress(progress)
    }

    fn record_progress(&self, progress: LocalHistory) -> Result<()> {
        small_file::write(&self.folder.join(PROGRESS), &progress)
    }
}

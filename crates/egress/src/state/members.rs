//! The members of a shared network, as a folder that their processes share: `networks/DIGEST` in the state folder.
//!
//! | File | Holds |
//! |---|---|
//! | `SERIAL.json` | A member's address and names. Its process holds a lock on this, so a crash ends the membership. |
//! | `SERIAL.sock` | The socket at which that member's gate answers its peers |
//!
//! Joining and leaving lock the folder. Looking up a member locks nothing. No file is synced, since no member
//! outlives the machine.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_model::{Digest, Error, Host, Result, code};
use pinfold_state::{FileLock, LockMode, Versioned};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
const NETWORKS_FOLDER: &str = "networks";
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 2);
const LAST_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 254);
const ADDRESS_COUNT: u64 = (LAST_ADDRESS.to_bits() - FIRST_ADDRESS.to_bits() + 1) as u64;
const LISTEN_BACKLOG: i32 = 4096;

/// A network that a sandbox is to join, and the names that it will have there.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SharedNetwork {
    folder: PathBuf,
    names: Vec<String>,
}

impl SharedNetwork {
    /// `owner` is an agent, or `None` for the operator. Peers' records call the sandbox by the first of `names`. One
    /// that DNS cannot carry, such as `a..b` or `1.2`, is left out.
    pub fn new<'a>(
        state_folder: &Path,
        owner: Option<&str>,
        network: &str,
        names: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        // `Debug` quotes each part, so no two pairs of owner and network read the same.
        // guard: networks-of-owners-are-apart
        let owner_key = format!("{owner:?}");
        let key = Digest::of(format!("{owner_key} {network:?}"));
        let names = names.into_iter().filter_map(|name| match name.parse() {
            Ok(Host::Name(name)) => Some(name),
            _ => None,
        });
        Self { folder: state_folder.join(NETWORKS_FOLDER).join(key.hex()), names: names.collect() }
    }

    /// Removes the networks whose last members were killed. The others are tidied when a member joins or leaves.
    pub fn sweep(state_folder: &Path) {
        let networks = fs::read_dir(state_folder.join(NETWORKS_FOLDER)).into_iter().flatten();
        for folder in networks.flatten().map(|entry| NetworkFolder(entry.path())) {
            if !folder.serials().into_iter().any(|serial| folder.is_running(serial)) {
                folder.tidy_unless_busy();
            }
        }
    }
}

/// Whether some member of some network could have this address.
pub(crate) fn is_member_address(address: Ipv4Addr) -> bool {
    (FIRST_ADDRESS..=LAST_ADDRESS).contains(&address)
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Member {
    version: u32,
    /// Each run that joins gets a higher one than any before it.
    pub(crate) serial: u64,
    pub(crate) address: Ipv4Addr,
    pub(crate) names: Vec<String>,
}

impl Member {
    /// What a job's record calls it.
    pub(crate) fn host(&self) -> Host {
        self.names
            .first()
            .map_or(Host::Address(self.address.into()), |name| Host::Name(name.clone()))
    }
}

/// A sandbox's place on a network. Dropping it leaves.
pub(crate) struct Membership {
    folder: NetworkFolder,
    pub(crate) own: Member,
    /// `None` once the sandbox has left.
    lock: Mutex<Option<FileLock>>,
    /// The records that have been read, by serial. A record never changes.
    records: Mutex<BTreeMap<u64, Arc<Member>>>,
}

impl Membership {
    /// Also gives the listening socket at which peers will call.
    #[tracing::instrument(name = "join_network", level = "debug", skip_all)]
    pub(crate) fn join(network: &SharedNetwork) -> Result<(Self, OwnedFd)> {
        let folder = NetworkFolder(network.folder.clone());
        let _folder_lock = folder.create_and_lock()?;
        let newest = folder.serials().last().copied();
        let running = folder.remove_ended()?;
        let taken = running.iter().map(|member| member.address).collect();
        let serial = next_serial(newest, &taken).ok_or_else(|| {
            let message = format!("the network already has {ADDRESS_COUNT} sandboxes");
            Error::new(code::CAPACITY_EXCEEDED, message, "stop one, or use another network")
        })?;
        let names = network.names.clone();
        let own = Member { version: VERSION, serial, address: address_of(serial), names };

        let path = folder.record_path(serial);
        let failed = |error| Error::io("write", &path, error);
        let file = File::create_new(&path).map_err(failed)?;
        let (mode, timeout) = (LockMode::Exclusive, FileLock::SHORT_TIMEOUT);
        let lock = FileLock::acquire_open(file, &path, mode, "a sweep of networks", timeout)?;
        // The record is written last, so that whoever can read it can also call.
        let listener = folder.listen(serial).map_err(failed)?;
        let write = || lock.file().write_all(&serde_json::to_vec(&own)?);
        write().map_err(failed)?;
        let lock = Mutex::new(Some(lock));
        Ok((Self { folder, own, lock, records: Mutex::default() }, listener))
    }

    /// From now on no peer finds this sandbox. It can still find them, to deliver its last data.
    pub(crate) fn leave(&self) {
        self.lock.lock().take();
    }

    /// The running members that `is_wanted` picks, oldest first. This sandbox may be among them.
    pub(crate) fn find(&self, is_wanted: impl Fn(&Member) -> bool) -> Vec<Arc<Member>> {
        let serials = self.folder.serials();
        let mut records = self.records.lock();
        records.retain(|serial, _| serials.contains(serial));
        for serial in serials {
            if !records.contains_key(&serial)
                && let Ok(Some(member)) = self.folder.read(serial)
            {
                records.insert(serial, Arc::new(member));
            }
        }
        let wanted = records.values().filter(|member| is_wanted(member));
        let is_running = |member: &&Arc<Member>| {
            // guard: ended-member-is-not-found
            self.folder.is_running(member.serial)
        };
        wanted.filter(is_running).cloned().collect()
    }

    /// Connects to a member's gate, without waiting for it to answer.
    pub(crate) fn call(&self, member: &Member) -> io::Result<OwnedFd> {
        self.folder.with_socket(member.serial, |socket, path| net::connect(socket, path))
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.leave();
        self.folder.tidy_unless_busy();
    }
}

/// Addresses are given in turn, so a client that remembers a departed member's does not soon reach another sandbox.
fn next_serial(newest: Option<u64>, taken: &BTreeSet<Ipv4Addr>) -> Option<u64> {
    let first = newest.map_or(0, |serial| serial + 1);
    (first..first + ADDRESS_COUNT).find(|serial| !taken.contains(&address_of(*serial)))
}

fn address_of(serial: u64) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + (serial % ADDRESS_COUNT) as u32)
}

struct NetworkFolder(PathBuf);

impl NetworkFolder {
    fn record_path(&self, serial: u64) -> PathBuf {
        self.0.join(format!("{serial}.json"))
    }

    fn serials(&self) -> BTreeSet<u64> {
        let serial = |entry: fs::DirEntry| {
            entry.file_name().to_str()?.strip_suffix(".json")?.parse::<u64>().ok()
        };
        fs::read_dir(&self.0).into_iter().flatten().flatten().filter_map(serial).collect()
    }

    fn is_running(&self, serial: u64) -> bool {
        FileLock::is_held(&self.record_path(serial))
    }

    /// `None` if the record has gone, or is not whole: its member is still writing it, or was killed first.
    fn read(&self, serial: u64) -> Result<Option<Member>> {
        let path = self.record_path(serial);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| Error::io("read", &path, error))?,
        };
        match serde_json::from_slice(&bytes) {
            Ok(Versioned { version }) if version > VERSION => {
                Err(Error::newer_version(path.display(), version, VERSION))
            }
            _ => Ok(serde_json::from_slice(&bytes).ok()),
        }
    }

    fn create_and_lock(&self) -> Result<FileLock> {
        loop {
            let created = DirBuilder::new().recursive(true).mode(0o700).create(&self.0);
            created.map_err(|error| Error::io("create", &self.0, error))?;
            let waits_for = "another sandbox to join or leave the network";
            // The last member to leave removes the folder, perhaps during this wait.
            match FileLock::acquire(
                &self.0,
                LockMode::Exclusive,
                waits_for,
                FileLock::SHORT_TIMEOUT,
            ) {
                Ok(lock) if lock.is_still_at(&self.0) => return Ok(lock),
                Err(error) if !error.is_not_found() => return Err(error.into()),
                _ => {}
            }
        }
    }

    /// Removes the files of members that have ended, and gives the others. The newest record always stays, since it
    /// says which serial comes next. The caller must have locked the folder.
    fn remove_ended(&self) -> Result<Vec<Member>> {
        let serials = self.serials();
        let mut running = Vec::new();
        for &serial in &serials {
            let member = self.read(serial)?;
            if self.is_running(serial) {
                running.extend(member);
                continue;
            }
            // What cannot be removed now is tried again at the next change.
            let _ = fs::remove_file(self.0.join(socket_name(serial)));
            if Some(&serial) != serials.last() {
                let _ = fs::remove_file(self.record_path(serial));
            }
        }
        Ok(running)
    }

    /// Removes what ended members left, and the folder with the last of them. A sandbox's end must not wait for
    /// another process, so if the folder is locked this is left to a later call.
    fn tidy_unless_busy(&self) {
        let Ok(Some(lock)) = FileLock::try_acquire(&self.0, LockMode::Exclusive) else { return };
        if lock.is_still_at(&self.0)
            && self.remove_ended().is_ok_and(|running| running.is_empty())
            && let Err(error) = fs::remove_dir_all(&self.0)
        {
            tracing::debug!(%error, "cannot remove an empty network's folder");
        }
    }

    fn listen(&self, serial: u64) -> io::Result<OwnedFd> {
        let listener = self.with_socket(serial, |socket, path| net::bind(socket, path))?;
        net::listen(&listener, LISTEN_BACKLOG)?;
        Ok(listener)
    }

    /// Makes a socket, and has `attach` bind or connect it to a member's path.
    fn with_socket(
        &self,
        serial: u64,
        attach: impl FnOnce(&OwnedFd, &SocketAddrUnix) -> rustix::io::Result<()>,
    ) -> io::Result<OwnedFd> {
        // A socket's address holds 108 bytes, which a path through a descriptor always fits.
        let folder = File::open(&self.0)?;
        let path = format!("/proc/self/fd/{}/{}", folder.as_raw_fd(), socket_name(serial));
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
        attach(&socket, &SocketAddrUnix::new(path)?)?;
        Ok(socket)
    }
}

fn socket_name(serial: u64) -> String {
    format!("{serial}.sock")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn network(home: &Path, names: &[&str]) -> SharedNetwork {
        SharedNetwork::new(home, None, "net", names.iter().copied())
    }

    fn join(home: &Path, names: &[&str]) -> Membership {
        Membership::join(&network(home, names)).unwrap().0
    }

    fn file_count(folder: &Path) -> usize {
        fs::read_dir(folder).map_or(0, Iterator::count)
    }

    #[test]
    fn no_two_owners_or_names_share_a_folder() {
        let pairs = [
            (None, "a"),
            (None, "A"),
            (Some(""), "a"),
            (Some("None"), "a"),
            (Some("a"), "b c"),
            (Some("a b"), "c"),
            (Some("a\") \"b"), "c"),
            (Some("a"), "b\") \"c"),
        ];
        let folder = |(owner, name)| SharedNetwork::new("/".as_ref(), owner, name, []).folder;
        assert_eq!(BTreeSet::from(pairs.map(folder)).len(), pairs.len());
    }

    #[test]
    fn names_are_lower_case_and_those_that_dns_cannot_carry_are_left_out() {
        let names = network("/".as_ref(), &["a..b", "1.2", "10.0.0.1", "My_DB.1x", "web."]).names;
        assert_eq!(names, ["my_db.1x", "web"]);
    }

    #[test]
    fn a_record_of_version_1_is_read_and_a_newer_one_is_refused_and_left_alone() {
        let home = tempfile::tempdir().unwrap();
        let own = join(home.path(), &[]);
        let path = own.folder.record_path(7);
        let sample = r#"{"version":1,"serial":7,"address":"198.19.0.9","names":["db"]}"#;
        fs::write(&path, sample).unwrap();
        let lock = FileLock::try_acquire(&path, LockMode::Exclusive).unwrap();
        let found = own.find(|member| member.names == ["db"]);
        assert_eq!(found[0].address, Ipv4Addr::new(198, 19, 0, 9));

        fs::write(&path, r#"{"version":2}"#).unwrap();
        let refused = Membership::join(&network(home.path(), &[])).err().unwrap();
        assert_eq!(refused.code, code::STATE_UNREADABLE);
        drop((own, lock));
        assert!(path.exists());
    }

    #[test]
    fn a_record_that_was_cut_short_is_swept() {
        let home = tempfile::tempdir().unwrap();
        let folder = network(home.path(), &[]).folder;
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("3.json"), "{\"ver").unwrap();
        SharedNetwork::sweep(home.path());
        assert!(!folder.exists());
    }

    #[test]
    fn a_member_can_be_called_however_long_the_state_folders_path_is() {
        let top = tempfile::tempdir().unwrap();
        let home = top.path().join("x".repeat(200));
        let (called, listener) = Membership::join(&network(&home, &[])).unwrap();
        let _call = join(&home, &[]).call(&called.own).unwrap();
        net::accept(&listener).unwrap();
    }

    #[test]
    fn addresses_start_again_after_the_last_and_skip_those_in_use() {
        assert_eq!(address_of(ADDRESS_COUNT - 1), LAST_ADDRESS);
        let next = next_serial(Some(ADDRESS_COUNT - 1), &BTreeSet::from([FIRST_ADDRESS]));
        assert_eq!(next.map(address_of), Some(Ipv4Addr::new(198, 19, 0, 3)));
        assert_eq!(next_serial(Some(5), &(FIRST_ADDRESS..=LAST_ADDRESS).collect()), None);
    }

    #[test]
    fn sandboxes_that_come_and_go_at_once_never_share_an_address() {
        let home = tempfile::tempdir().unwrap();
        let in_use = Mutex::new(BTreeSet::new());
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for _ in 0..50 {
                        let member = join(home.path(), &[]);
                        assert!(in_use.lock().insert(member.own.address));
                        assert_eq!(member.find(|found| *found == member.own).len(), 1);
                        in_use.lock().remove(&member.own.address);
                    }
                });
            }
        });
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn members_see_exactly_those_that_are_running_and_nothing_piles_up(
            changes in prop::collection::vec(prop::option::of(any::<prop::sample::Index>()), 1..24),
        ) {
            let home = tempfile::tempdir().unwrap();
            let watcher = join(home.path(), &[]);
            let folder = watcher.folder.0.clone();
            let mut others: Vec<Membership> = Vec::new();
            let mut ever_used = BTreeSet::from([watcher.own.address]);
            for change in changes {
                match change {
                    Some(leaver) if !others.is_empty() => drop(others.remove(leaver.index(others.len()))),
                    _ => {
                        let member = join(home.path(), &["other"]);
                        prop_assert!(ever_used.insert(member.own.address));
                        others.push(member);
                    }
                }
                let found = watcher.find(|member| member.names == ["other"]);
                prop_assert!(found.iter().map(|member| &**member).eq(others.iter().map(|other| &other.own)));
                prop_assert!(file_count(&folder) <= 2 * (others.len() + 1) + 1);
            }
            drop((watcher, others));
            prop_assert!(!folder.exists());
        }
    }
}

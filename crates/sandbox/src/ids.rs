//! Maps the users and groups of a sandbox to those of the host.

use std::sync::OnceLock;

use pinfold_model::{Error, Profile, Result, code};
use rustix::process::{Pid, geteuid};
use serde::{Deserialize, Serialize};

use crate::{Obstacle, SubordinateIds, kernel_file};

/// A sandbox has the ids below this.
pub const ID_COUNT: u32 = 65_536;
/// The host id of a sandbox's root. It is above the ranges that `useradd` and systemd hand out. Cached layers are
/// owned accordingly, so changing it changes the store's format.
const FIRST_HOST_ID: u32 = 0x7000_0000;
/// How many ids after the sandbox's own stand for the other owners in a bind. No process has one.
const OTHER_OWNER_COUNT: u32 = 1 << 27;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ids {
    /// Under root: id N inside is `base + N` outside, which owns nothing else on the host.
    Shifted { base: u32 },
    /// Under an ordinary user: the job's user is that user, and there is no other.
    Caller,
    /// Under an ordinary user, for the `dev` profile: root is that user, and the other ids are its subordinate ones.
    Subordinate(SubordinateIds),
}

impl Ids {
    pub fn detect() -> Result<Self> {
        if !geteuid().is_root() {
            return Ok(Self::Caller);
        }
        Self::for_root(own_uid_map()?).ok_or_else(|| {
            let message = "this user namespace has the host's root but no spare ids to run jobs as";
            Error::new(code::SANDBOX_FAILED, message, "run Pinfold as an ordinary user")
        })
    }

    /// The ids for one sandbox, given those that [`Ids::detect`] found for this process.
    pub fn for_profile(self, profile: Profile) -> Result<Self, Obstacle> {
        match (self, profile) {
            (Self::Caller, Profile::Dev) => SubordinateIds::find().map(Self::Subordinate),
            _ => Ok(self),
        }
    }

    /// Whether Pinfold runs as the host's root.
    pub fn is_privileged(self) -> bool {
        matches!(self, Self::Shifted { .. })
    }

    /// Whether overlays can keep their marks in `trusted.*` attributes, which lets them rename an image's folders. The
    /// root of a user namespace may not use those, however many ids it has.
    pub fn has_trusted_xattrs(self) -> bool {
        let is_identity = |map: &str| map.split_whitespace().eq(["0", "0", "4294967295"]);
        self.is_privileged() && own_uid_map().is_ok_and(is_identity)
    }

    /// Decides from root's `uid_map`. Root in someone else's user namespace, with few ids, is treated as the ordinary
    /// user of the host that it is.
    fn for_root(uid_map: &str) -> Option<Self> {
        let numbers: Vec<u64> =
            uid_map.split_whitespace().filter_map(|word| word.parse().ok()).collect();
        let ranges = numbers.as_chunks().0;
        let first_needed = u64::from(FIRST_HOST_ID);
        let end_needed = u64::from(FIRST_HOST_ID + ID_COUNT + OTHER_OWNER_COUNT);
        if ranges
            .iter()
            .any(|[inside, _, count]| *inside <= first_needed && end_needed <= inside + count)
        {
            return Some(Self::Shifted { base: FIRST_HOST_ID });
        }
        let is_hosts_root = ranges.iter().any(|[inside, outside, _]| *inside == 0 && *outside == 0);
        if is_hosts_root { None } else { Some(Self::Caller) }
    }

    /// The owner, inside a sandbox, of a cached file with this owner on the host.
    pub fn inside(self, (uid, gid): (u32, u32)) -> (u32, u32) {
        match self {
            Self::Shifted { base } => (uid.saturating_sub(base), gid.saturating_sub(base)),
            Self::Caller | Self::Subordinate(_) => (0, 0),
        }
    }

    /// The launcher's ids for an owner inside the sandbox, or `None` if there is only one user. Root's launcher is in
    /// the host's user namespace, and an ordinary user's is in the sandbox's.
    pub(crate) fn outside(self, (uid, gid): (u32, u32)) -> Option<(u32, u32)> {
        match self {
            Self::Shifted { base } => Some((base + uid, base + gid)),
            Self::Caller => None,
            Self::Subordinate(_) => Some((uid, gid)),
        }
    }
}

fn own_uid_map() -> Result<&'static str> {
    static MAP: OnceLock<String> = OnceLock::new();
    if let Some(map) = MAP.get() {
        return Ok(map);
    }
    let path = "/proc/self/uid_map";
    let map = kernel_file::read(path).map_err(|error| Error::io("read", path, error))?;
    Ok(MAP.get_or_init(|| map))
}

/// Gives the user namespace that `pid` is in the sandbox's ids.
pub(crate) fn map_sandbox(pid: Pid, (uid, gid): (u32, u32)) -> Result<()> {
    write_maps(pid, [uid, gid].map(|base| format!("0 {base} {ID_COUNT}")))
}

/// Makes the user namespace that `pid` is in show the files of `owner` as those of `job_user`. Every other owner
/// is mapped to an id that no process has, since the kernel lets nobody change or remove a file with an unmapped id.
pub(crate) fn map_owner(pid: Pid, owner: (u32, u32), job_user: (u32, u32)) -> Result<()> {
    write_maps(pid, [owner_map(owner.0, job_user.0), owner_map(owner.1, job_user.1)])
}

fn owner_map(owner_id: u32, job_id: u32) -> String {
    let mut map = String::new();
    for others in [0..owner_id.min(OTHER_OWNER_COUNT), owner_id + 1..OTHER_OWNER_COUNT] {
        if !others.is_empty() {
            map += &format!(
                "{} {} {}\n",
                others.start,
                FIRST_HOST_ID + ID_COUNT + others.start,
                others.len()
            );
        }
    }
    map + &format!("{owner_id} {job_id} 1")
}

/// Makes the user namespace that `pid` is in exchange two of a sandbox's owners, and leave the others as they are.
pub(crate) fn swap_owners(pid: Pid, one: (u32, u32), other: (u32, u32)) -> Result<()> {
    write_maps(pid, [swap_map(one.0, other.0), swap_map(one.1, other.1)])
}

fn swap_map(one: u32, other: u32) -> String {
    let line = |from: u32, to: u32, count: u32| {
        format!("{} {} {count}\n", FIRST_HOST_ID + from, FIRST_HOST_ID + to)
    };
    let (low, high) = (one.min(other), one.max(other));
    if low == high || high >= ID_COUNT {
        return line(0, 0, ID_COUNT);
    }
    let unchanged = [0..low, low + 1..high, high + 1..ID_COUNT];
    let unchanged = unchanged.into_iter().filter(|ids| !ids.is_empty());
    let lines = unchanged.map(|ids| line(ids.start, ids.start, ids.end - ids.start));
    lines.chain([line(low, high, 1), line(high, low, 1)]).collect()
}

fn write_maps(pid: Pid, [uid_map, gid_map]: [String; 2]) -> Result<()> {
    for (name, map) in [("uid_map", uid_map), ("gid_map", gid_map)] {
        let path = format!("/proc/{pid}/{name}");
        kernel_file::write(&path, &map).map_err(|error| Error::io("write", &path, error))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn a_swap_maps_each_id_once_and_changes_only_two(
            [one, other, id] in prop::array::uniform3(prop_oneof![0..4u32, ID_COUNT - 2..ID_COUNT]),
        ) {
            let map = swap_map(one, other);
            let numbers: Vec<u32> = map.split_whitespace().map(|word| word.parse().unwrap()).collect();
            let stored = FIRST_HOST_ID + id;
            let ranges = numbers.as_chunks().0.iter();
            let shown: Vec<_> = ranges
                .filter(|[from, _, count]| (*from..from + count).contains(&stored))
                .map(|[from, to, _]| to + (stored - from) - FIRST_HOST_ID)
                .collect();
            let expected = if id == one { other } else if id == other { one } else { id };
            prop_assert_eq!(shown, [expected]);
        }
    }

    #[test]
    fn a_job_is_never_the_hosts_root() {
        assert_eq!(Ids::for_root("0 0 4294967295\n"), Some(Ids::Shifted { base: FIRST_HOST_ID }));
        assert_eq!(Ids::for_root("0 1000 1\n1 100000 65536\n"), Some(Ids::Caller));
        assert_eq!(Ids::for_root("0 0 1\n"), None);
    }
}

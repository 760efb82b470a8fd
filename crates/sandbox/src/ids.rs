//! Which host users a sandbox's users are.

use std::fs;

use pinfold_model::{Error, Result, code};
use rustix::process::{Pid, geteuid};
use serde::{Deserialize, Serialize};

/// A sandbox has the ids below this.
pub const ID_COUNT: u32 = 65_536;
/// Above the ranges that `useradd` and systemd hand out. Cached layers are owned accordingly, so
/// changing it changes the store's format.
const BASE: u32 = 0x7000_0000;
/// How many ids after the sandbox's own stand for the other owners in a bind. No process has one.
const STRANGERS: u32 = 1 << 27;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ids {
    /// Under root: id N inside is `base + N` outside, which owns nothing else on the host.
    Shifted { base: u32 },
    /// Under an ordinary user: the job's user is that user, and there is no other.
    Caller,
}

impl Ids {
    pub fn detect() -> Result<Self> {
        if !geteuid().is_root() {
            return Ok(Self::Caller);
        }
        let path = "/proc/self/uid_map";
        let map = fs::read_to_string(path).map_err(|error| Error::io("read", path, error))?;
        Self::for_root(&map).ok_or_else(|| {
            let message = "this user namespace has the host's root but no spare ids to run jobs as";
            Error::new(code::SANDBOX_FAILED, message, "run Pinfold as an ordinary user")
        })
    }

    /// Root in someone else's user namespace, with few ids, is an ordinary user of the host.
    fn for_root(map: &str) -> Option<Self> {
        let numbers: Vec<u64> = map.split_whitespace().filter_map(|n| n.parse().ok()).collect();
        let mut ranges = numbers.as_chunks().0.iter();
        let (first, end) = (u64::from(BASE), u64::from(BASE + ID_COUNT + STRANGERS));
        if ranges.clone().any(|[inside, _, count]| *inside <= first && end <= inside + count) {
            return Some(Self::Shifted { base: BASE });
        }
        ranges.all(|[inside, outside, _]| (*inside, *outside) != (0, 0)).then_some(Self::Caller)
    }

    /// The owner, inside a sandbox, of a cached file with this owner on the host.
    pub fn inside(self, (uid, gid): (u32, u32)) -> (u32, u32) {
        match self {
            Self::Shifted { base } => (uid.saturating_sub(base), gid.saturating_sub(base)),
            Self::Caller => (0, 0),
        }
    }

    /// The host's ids for an owner inside, or `None` if there is no choice.
    pub(crate) fn outside(self, (uid, gid): (u32, u32)) -> Option<(u32, u32)> {
        match self {
            Self::Shifted { base } => Some((base + uid, base + gid)),
            Self::Caller => None,
        }
    }
}

/// Gives the user namespace that `pid` is in the sandbox's ids.
pub(crate) fn map_sandbox(pid: Pid, (uid, gid): (u32, u32)) -> Result<()> {
    write_maps(pid, [uid, gid].map(|base| format!("0 {base} {ID_COUNT}")))
}

/// Makes the user namespace that `pid` is in show the files of `owner` as those of `job`. Everyone
/// else becomes a stranger: the kernel lets nobody change or remove a file with an unmapped id.
pub(crate) fn map_owner(pid: Pid, owner: (u32, u32), job: (u32, u32)) -> Result<()> {
    let map = |(owner, job): (u32, u32)| {
        let others = [0..owner.min(STRANGERS), owner + 1..STRANGERS]
            .into_iter()
            .filter(|ids| !ids.is_empty());
        let others: String = others
            .map(|ids| format!("{} {} {}\n", ids.start, BASE + ID_COUNT + ids.start, ids.len()))
            .collect();
        format!("{others}{owner} {job} 1")
    };
    write_maps(pid, [(owner.0, job.0), (owner.1, job.1)].map(map))
}

fn write_maps(pid: Pid, maps: [String; 2]) -> Result<()> {
    ["uid_map", "gid_map"].into_iter().zip(maps).try_for_each(|(file, map)| {
        let path = format!("/proc/{pid}/{file}");
        fs::write(&path, map).map_err(|error| Error::io("write", &path, error))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_never_the_hosts_root() {
        assert_eq!(Ids::for_root("0 0 4294967295\n"), Some(Ids::Shifted { base: BASE }));
        assert_eq!(Ids::for_root("0 1000 1\n1 100000 65536\n"), Some(Ids::Caller));
        assert_eq!(Ids::for_root("0 0 1\n"), None);
    }
}

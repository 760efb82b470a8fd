//! The extra user and group ids that `/etc/subuid` and `/etc/subgid` lend to an ordinary user.
//!
//! The `dev` profile needs them, since its root gives files away and becomes other users. The sandbox's root is the
//! caller, and its id N is the Nth subordinate id.

use std::ffi::CStr;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, mem, ptr, thread};

use pinfold_state::find_program;
use rustix::process::{Pid, getegid, geteuid};
use serde::{Deserialize, Serialize};

use crate::error::LaunchError;
use crate::{ID_COUNT, Obstacle, run_tool};

/// Root's id is the caller's own, so one fewer is needed.
const NEEDED_COUNT: u32 = ID_COUNT - 1;
const MAPPERS: [&str; 2] = ["newuidmap", "newgidmap"];
const MAPPER_TIMEOUT: Duration = Duration::from_secs(30);

/// The host's ids for user 1 and group 1 of a sandbox.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SubordinateIds {
    pub first_uid: u32,
    pub first_gid: u32,
}

impl SubordinateIds {
    /// Finds the caller's ranges, and checks that the programs which map them are installed.
    pub fn find() -> Result<Self, Obstacle> {
        if let Some(missing) = MAPPERS.into_iter().find(|name| find_program(name).is_none()) {
            return Err(Obstacle::new(
                format!("without root, the dev profile needs {missing}, which is not on PATH"),
                "install the package uidmap (on Fedora, shadow-utils), or run Pinfold as root",
            ));
        }
        let uid = geteuid().as_raw();
        let name = user_name(uid).unwrap_or_else(|| uid.to_string());
        let first_id = |path: &str| {
            let text = fs::read_to_string(path).unwrap_or_default();
            first_of_large_range(&text, &[&name, &uid.to_string()]).ok_or_else(|| {
                let first = first_free_id(&text);
                let range = format!("{first}-{}", first + u64::from(NEEDED_COUNT));
                Obstacle::new(
                    format!(
                        "without root, the dev profile needs {NEEDED_COUNT} subordinate ids, \
                         and {path} gives {name} no such range"
                    ),
                    format!(
                        "run `sudo usermod --add-subuids {range} --add-subgids {range} {name}`"
                    ),
                )
            })
        };
        Ok(Self { first_uid: first_id("/etc/subuid")?, first_gid: first_id("/etc/subgid")? })
    }

    /// Gives these ids to the new user namespace that `pid` is in. Only a setuid program may do that.
    #[tracing::instrument(name = "map_subordinate_ids", level = "debug", skip_all)]
    pub(crate) fn map(self, pid: Pid) -> Result<(), LaunchError> {
        let run = |name: &str, own_id: u32, first_id: u32| {
            let mut command = Command::new(find_program(name).unwrap_or(name.into()));
            command.arg(pid.to_string()).stdin(Stdio::null());
            command.args([0, own_id, 1, 1, first_id, NEEDED_COUNT].map(|id| id.to_string()));
            run_tool(&mut command, MAPPER_TIMEOUT).map(drop).map_err(LaunchError::SubordinateIds)
        };
        // Each takes milliseconds, so they run side by side.
        let [uid_mapper, gid_mapper] = MAPPERS;
        thread::scope(|scope| {
            let groups = thread::Builder::new()
                .spawn_scoped(scope, || run(gid_mapper, getegid().as_raw(), self.first_gid))
                .map_err(LaunchError::system("start a thread"))?;
            run(uid_mapper, geteuid().as_raw(), self.first_uid)?;
            groups.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}

/// The lines of `/etc/subuid` or `/etc/subgid`: an owner, a first id and a count.
fn ranges(text: &str) -> impl Iterator<Item = (&str, u32, u32)> {
    text.lines().filter_map(|line| {
        let mut fields = line.trim().split(':');
        Some((fields.next()?, fields.next()?.parse().ok()?, fields.next()?.parse().ok()?))
    })
}

/// A line may name its owner by name or by number.
fn first_of_large_range(text: &str, owners: &[&str]) -> Option<u32> {
    ranges(text)
        .find(|(owner, _, count)| owners.contains(owner) && *count >= NEEDED_COUNT)
        .map(|(_, first, _)| first)
}

/// Where a new range could start without overlapping another user's. `useradd` starts at 100000.
fn first_free_id(text: &str) -> u64 {
    let ends = ranges(text).map(|(_, first, count)| u64::from(first) + u64::from(count));
    ends.fold(100_000, u64::max)
}

/// Asks the C library, since the account may come from a directory service rather than `/etc/passwd`.
fn user_name(uid: u32) -> Option<String> {
    // SAFETY: all zeros is a valid `passwd`.
    let mut account: libc::passwd = unsafe { mem::zeroed() };
    let mut strings = vec![0; 16 << 10];
    let mut found = ptr::null_mut();
    // SAFETY: the call fills `account`, with pointers into `strings`, which it is given the length of.
    unsafe {
        libc::getpwuid_r(uid, &raw mut account, strings.as_mut_ptr(), strings.len(), &raw mut found)
    };
    // SAFETY: if an account was found, its name is a C string in `strings`.
    let name = (!found.is_null()).then(|| unsafe { CStr::from_ptr(account.pw_name) })?;
    name.to_str().ok().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FILE: &str = "# a note\nother:100000:65536\r\nme:165536:10\n\n1000:200000:65536\r\n";

    #[test]
    fn the_first_range_that_is_large_enough_is_taken() {
        assert_eq!(first_of_large_range(FILE, &["me", "1000"]), Some(200_000));
        assert_eq!(first_of_large_range(FILE, &["me", "1001"]), None);
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn a_suggested_range_overlaps_none(taken in prop::collection::vec(any::<(u32, u32)>(), 0..5)) {
            let text: String = taken.iter().map(|(first, count)| format!("a:{first}:{count}\n")).collect();
            let suggested = first_free_id(&text);
            prop_assert!(suggested >= 100_000);
            for (first, count) in taken {
                prop_assert!(suggested >= u64::from(first) + u64::from(count));
            }
        }
    }
}

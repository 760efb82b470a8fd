//! Users and capabilities, under the `dev` profile.
//!
//! There the init is the sandbox's root, with a few more capabilities than a command may have. They let it install
//! seccomp filters without `NO_NEW_PRIVS`, which would stop `sudo`, and look after every user's processes. They also
//! keep it out of reach, since no process may trace one that has a capability which it lacks.

use crate::sys::{self, Result, nr};
use crate::wire::Credentials;

const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
const PR_CAPBSET_DROP: usize = 24;

/// Leaves only `kept` in the bounding set, which limits what any program gains when it is executed.
pub fn limit_bounding_set(kept: u32) -> Result<()> {
    for number in (0..u32::BITS).filter(|number| kept & (1 << number) == 0) {
        sys::call_with_numbers(nr::PRCTL, [PR_CAPBSET_DROP, number as usize])?;
    }
    Ok(())
}

/// Makes a child of the init the user that a request names, with no more capabilities than that user has.
pub fn assume(credentials: &Credentials) -> Result<()> {
    let Credentials { uid, gid, capabilities, groups } = *credentials;
    let group_count = groups.len() / size_of::<u32>();
    // SAFETY: the kernel reads that many ids.
    unsafe { sys::call(nr::SETGROUPS, [group_count, groups.as_ptr() as usize]) }?;
    sys::call_with_numbers(nr::SETRESGID, [gid as usize; 3])?;
    // The user comes last, since changing it gives up the right to change the others.
    sys::call_with_numbers(nr::SETRESUID, [uid as usize; 3])?;
    // guard: commands-lack-the-inits-capabilities
    set_capabilities(capabilities, capabilities)?;
    Ok(())
}

/// Clears the inheritable set, and every capability from 32 up.
pub fn set_capabilities(effective: u32, permitted: u32) -> Result<()> {
    let header = [CAPABILITY_VERSION_3, 0];
    let sets = [effective, permitted, 0, 0, 0, 0];
    // SAFETY: the kernel reads one header, and two of its structures of three sets.
    unsafe { sys::call(nr::CAPSET, [header.as_ptr() as usize, sets.as_ptr() as usize]) }.map(drop)
}

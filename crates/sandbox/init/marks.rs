//! Tells commands' processes apart where no cgroup can.
//!
//! A command's mark is its hard `RLIMIT_RSS`. The kernel ignores that limit, and children inherit it
//! through any `setsid` or double fork. A process that lowers it escapes its command's timeout, but
//! not the sandbox's.

use crate::sys::{self, Pages, Result, nr};
use crate::wire::file;

fn limit(mark: u32) -> Result<u64> {
    Ok(sys::hard_limit(0, sys::RLIMIT_RSS)?.min(1 << 60).saturating_sub(mark.into()))
}

/// Marks this process, which must not have a mark yet.
pub fn wear(mark: u32) -> Result<()> {
    sys::set_limit(0, sys::RLIMIT_RSS, limit(mark)?).map(drop)
}

/// Gives how many processes there were to signal.
pub fn signal(mark: u32, signal: usize) -> Result<u32> {
    let (limit, mut buffer, mut count) = (limit(mark)?, Pages::new(32 << 10)?, 0);
    let folder = sys::open(c"/proc", 0)?;
    while let Ok(length @ 1..) = sys::directory_entries(folder, buffer.bytes_mut()) {
        let number = |name| core::str::from_utf8(name).ok()?.parse().ok();
        for pid in file::names(&buffer.bytes()[..length]).filter_map(number) {
            if sys::hard_limit(pid, sys::RLIMIT_RSS) == Ok(limit) {
                count += u32::from(sys::plain(nr::KILL, [pid, signal]).is_ok());
            }
        }
    }
    sys::close(folder);
    Ok(count)
}

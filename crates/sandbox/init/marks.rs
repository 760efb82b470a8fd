//! Tells commands' processes apart where no cgroup can.
//!
//! A command's mark is its hard `RLIMIT_RSS`. The kernel ignores that limit, and children inherit it
//! through any `setsid` or double fork. A process that lowers it escapes its command's timeout, but
//! not the sandbox's.

use crate::sys::{self, Pages, Result, nr};
use crate::wire::file;

/// The `RLIMIT_RSS` that stands for `mark`.
fn limit_for(mark: u32) -> Result<u64> {
    Ok(sys::hard_limit(0, sys::RLIMIT_RSS)?.min(1 << 60).saturating_sub(mark.into()))
}

/// Marks this process, which must not have a mark yet.
pub fn mark_this_process(mark: u32) -> Result<()> {
    sys::set_limit(0, sys::RLIMIT_RSS, limit_for(mark)?)
}

/// Signals every process that has `mark`, and gives how many there were.
pub fn signal(mark: u32, signal: usize) -> Result<u32> {
    let limit = limit_for(mark)?;
    let mut buffer = Pages::new(32 << 10)?;
    let mut count = 0;
    let folder = sys::open(c"/proc", 0)?;
    while let Ok(length @ 1..) = sys::directory_entries(folder, buffer.bytes_mut()) {
        let number = |name| core::str::from_utf8(name).ok()?.parse().ok();
        for pid in file::entry_names(&buffer.bytes()[..length]).filter_map(number) {
            // guard: mark-picks-one-commands-processes
            if sys::hard_limit(pid, sys::RLIMIT_RSS) == Ok(limit) {
                count += u32::from(sys::call_with_numbers(nr::KILL, [pid, signal]).is_ok());
            }
        }
    }
    sys::close(folder);
    Ok(count)
}

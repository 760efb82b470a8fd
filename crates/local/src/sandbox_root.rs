//! Opens files of a running sandbox's root filesystem, from outside it.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};

/// The sandbox controls `path`. So no link may lead out of its root filesystem, to the host or into a bind or a volume,
/// where an open could be slow or reach what the sandbox may not. `restrictions` can forbid more.
pub(crate) fn open(
    root: BorrowedFd,
    path: &Path,
    flags: OFlags,
    restrictions: ResolveFlags,
) -> io::Result<File> {
    // guard: sandbox-paths-stay-in-its-root
    let resolve = ResolveFlags::IN_ROOT | ResolveFlags::NO_XDEV;
    Ok(openat2(root, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve | restrictions)?.into())
}

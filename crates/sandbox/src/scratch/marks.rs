//! Converts the overlay marks in kept scratch from before root's overlays used `trusted.overlay.*`.
//!
//! It happens once, before the overlays are mounted. From then on `user.overlay.opaque` is an attribute like any
//! other, which a job may set and which must never become a mark.

use std::ffi::CStr;
use std::os::fd::BorrowedFd;

use rustix::fs::{self, Dir, FileType, Mode, OFlags, XattrFlags};
use rustix::io::{Errno, Result};

pub(super) const TRUSTED_OPAQUE: &str = "trusted.overlay.opaque";
pub(super) const USER_OPAQUE: &str = "user.overlay.opaque";
/// Set on the top of scratch that needs no converting.
const CONVERTED: &str = "trusted.pinfold.marks";
/// An image's folders go no deeper than 256 levels, so a mark far below that hides nothing.
const MAX_DEPTH: usize = 260;

/// The old marks stay, so a conversion that is cut short is simply done again.
#[tracing::instrument(name = "convert_overlay_marks", level = "debug", skip_all)]
pub(super) fn convert(top: BorrowedFd) -> Result<()> {
    let top = fs::openat(top, c".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    // guard: kept-marks-are-converted-once
    let is_converted = fs::fgetxattr(&top, CONVERTED, &mut [0u8; 1]).is_ok();
    if is_converted {
        return Ok(());
    }
    // guard: old-kept-scratch-gets-trusted-marks
    convert_below(Dir::read_from(&top)?, MAX_DEPTH)?;
    fs::fsetxattr(&top, CONVERTED, b"y", XattrFlags::empty())?;
    fs::fsync(&top)
}

fn convert_below(mut entries: Dir, levels: usize) -> Result<()> {
    while let Some(entry) = entries.read() {
        let entry = entry?;
        let may_be_folder = matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
        if may_be_folder && levels > 0 && ![c".", c".."].contains(&entry.file_name()) {
            convert_folder(entries.fd()?, entry.file_name(), levels - 1)?;
        }
    }
    Ok(())
}

fn convert_folder(parent: BorrowedFd, name: &CStr, levels: usize) -> Result<()> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let folder = match fs::openat(parent, name, flags, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::LOOP) => return Ok(()),
        result => result?,
    };
    let mut value = [0];
    if fs::fgetxattr(&folder, USER_OPAQUE, &mut value).is_ok() && value == *b"y" {
        fs::fsetxattr(&folder, TRUSTED_OPAQUE, b"y", XattrFlags::empty())?;
        fs::fsync(&folder)?;
    }
    convert_below(Dir::new(folder)?, levels)
}

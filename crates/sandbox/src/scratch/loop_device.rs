//! Attaches a file to a free loop device.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

pub(super) const CONTROL: &str = "/dev/loop-control";
const LOOP_CTL_GET_FREE: u32 = 0x4C82;
const LOOP_CONFIGURE: u32 = 0x4C0A;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// Processes that start together are all offered the same device, and one wins each round.
const ATTEMPTS: usize = 1000;

/// The kernel's `loop_config`.
#[repr(C)]
struct Config {
    fd: u32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u64; 30],
}

/// Gives the device's path and an open handle. The device is freed when nothing has it open.
pub(super) fn attach(file: &File) -> io::Result<(String, File)> {
    let open = |path: &str| File::options().read(true).write(true).open(path);
    let control = open(CONTROL)?;
    let config = Config {
        fd: file.as_raw_fd() as u32,
        block_size: super::ext4::BLOCK,
        before_flags: [0; 13],
        flags: LO_FLAGS_AUTOCLEAR,
        after_flags: [0; 30],
    };
    let attempt = || {
        // SAFETY: no library in the tree wraps these requests. This one takes no argument.
        let number = check(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let path = format!("/dev/loop{number}");
        let device = open(&path)?;
        // SAFETY: the kernel reads one `loop_config`, whose layout `Config` has.
        check(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &config) })?;
        Ok((path, device))
    };
    let taken = |result: &io::Result<_>| {
        result
            .as_ref()
            .is_err_and(|error| matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)))
    };
    let mut results = std::iter::repeat_with(attempt).take(ATTEMPTS);
    results.find(|result| !taken(result)).unwrap_or_else(|| Err(io::ErrorKind::ResourceBusy.into()))
}

fn check(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

const _: () = assert!(size_of::<Config>() == 304);

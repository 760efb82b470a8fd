//! Attaches a file to a free loop device.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use super::ext4::BLOCK_BYTES;

pub(super) const CONTROL_PATH: &str = "/dev/loop-control";
const LOOP_CTL_GET_FREE: u32 = 0x4C82;
const LOOP_CONFIGURE: u32 = 0x4C0A;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// Processes that start together are all offered the same device, and one wins each round.
const MAX_ATTEMPTS: usize = 1000;

/// The kernel's `loop_config`. The fields that stay zero are left unnamed.
#[repr(C)]
struct LoopConfig {
    fd: u32,
    block_size: u32,
    before_flags: [u32; 13],
    flags: u32,
    after_flags: [u64; 30],
}

const _: () = assert!(size_of::<LoopConfig>() == 304);

/// The kernel frees the device, and closes its backing file, when nothing has it open or mounted.
pub(super) struct LoopDevice {
    /// Such as `loop0`.
    pub(super) name: String,
    pub(super) file: File,
}

impl LoopDevice {
    pub(super) fn attach(image: &File) -> io::Result<Self> {
        let control = open_read_write(CONTROL_PATH)?;
        for _ in 0..MAX_ATTEMPTS {
            match Self::try_attach(&control, image) {
                // Another process took the device first, or is just freeing it.
                Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO)) => {}
                result => return result,
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }

    fn try_attach(control: &File, image: &File) -> io::Result<Self> {
        // SAFETY: no library in the tree wraps these requests. This one takes no argument.
        let number = check(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let name = format!("loop{number}");
        let file = open_read_write(&format!("/dev/{name}"))?;
        let config = LoopConfig {
            fd: image.as_raw_fd() as u32,
            block_size: BLOCK_BYTES,
            before_flags: [0; 13],
            flags: LO_FLAGS_AUTOCLEAR,
            after_flags: [0; 30],
        };
        // SAFETY: the kernel reads one `loop_config`, whose layout `LoopConfig` has.
        check(unsafe { libc::ioctl(file.as_raw_fd(), LOOP_CONFIGURE as _, &config) })?;
        Ok(Self { name, file })
    }
}

fn open_read_write(path: &str) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

fn check(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

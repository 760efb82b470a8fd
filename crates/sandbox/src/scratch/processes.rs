//! What a sandbox's own `/proc` shows of its use of scratch, and a walk of the folder does not.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::io::Errno;
use rustix::process::Pid;

use crate::{Plan, kernel_file};

pub(super) struct SandboxProcesses {
    proc: PathBuf,
    /// Where the sandbox has binds and volumes, whose files are not on scratch.
    other_mounts: Vec<PathBuf>,
}

impl SandboxProcesses {
    pub(super) fn new(init: Pid, plan: &Plan) -> Self {
        let binds = plan.mounts.iter().map(|mount| mount.target.clone());
        let volumes = plan.fuse_mounts.iter().map(|mount| mount.target.clone());
        let proc = format!("/proc/{init}/root/proc").into();
        Self { proc, other_mounts: binds.chain(volumes).collect() }
    }

    /// The space taken by files of scratch that have been deleted but are still open. It misses those that are only
    /// mapped, and those of a process that has made itself undumpable.
    pub(super) fn deleted_file_bytes(&self) -> u64 {
        let mut bytes_by_inode = HashMap::new();
        for process in self.all_but_init().into_iter().flatten() {
            for descriptor in fs::read_dir(process.join("fd")).into_iter().flatten().flatten() {
                if let Some(file) = self.deleted_file(&descriptor.path()) {
                    bytes_by_inode.insert((file.dev(), file.ino()), file.blocks() * 512);
                }
            }
        }
        bytes_by_inode.into_values().sum()
    }

    /// What the live processes, and the children that they have reaped, have written to any disk.
    pub(super) fn written_bytes(&self) -> io::Result<u64> {
        let mut total = 0;
        for process in self.all_but_init()? {
            let counters = match kernel_file::read(process.join("io")) {
                Ok(counters) => counters,
                Err(_) if has_exited(&process) => continue,
                Err(error) => return Err(error),
            };
            let bytes = counters.lines().find_map(|line| line.strip_prefix("write_bytes: "));
            total += bytes.and_then(|bytes| bytes.parse::<u64>().ok()).ok_or(Errno::INVAL)?;
        }
        Ok(total)
    }

    /// The folder of each process.
    fn all_but_init(&self) -> io::Result<impl Iterator<Item = PathBuf>> {
        let is_wanted = |entry: &fs::DirEntry| {
            let pid = entry.file_name().to_str().and_then(|name| name.parse::<u32>().ok());
            pid.is_some_and(|pid| pid != 1)
        };
        Ok(fs::read_dir(&self.proc)?.flatten().filter(is_wanted).map(|entry| entry.path()))
    }

    fn deleted_file(&self, descriptor: &Path) -> Option<fs::Metadata> {
        // The link is read first, since asking a volume or a network filesystem about a file can take long.
        let path = fs::read_link(descriptor).ok()?;
        if !path.as_os_str().as_bytes().ends_with(b" (deleted)")
            || self.other_mounts.iter().any(|mount| path.starts_with(mount))
            || rustix::fs::statfs(descriptor).ok()?.f_type == libc::TMPFS_MAGIC
        {
            return None;
        }
        fs::metadata(descriptor).ok().filter(|file| file.is_file() && file.nlink() == 0)
    }
}

/// A process that has exited has no working folder, even before it is reaped.
fn has_exited(process: &Path) -> bool {
    let error = rustix::fs::readlink(process.join("cwd"), Vec::new()).err();
    matches!(error, Some(Errno::NOENT | Errno::SRCH))
}

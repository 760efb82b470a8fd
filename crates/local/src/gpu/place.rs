//! Adds the mounts that a GPU's driver needs to the layout of a job's filesystem.

use std::fs;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ids, Mount, Passthrough};

use super::edits::{DriverMount, GpuEdits};
use crate::layout::{KERNEL_FOLDERS, is_below};
use crate::skeleton::Skeleton;

const LOADER_CACHE: &str = "/etc/ld.so.cache";

impl GpuEdits {
    /// Adds to `mounts`, which so far has only the `host` image's, and to the paths that are `covered`.
    pub(crate) fn place(
        &self,
        skeleton: &mut Skeleton,
        mounts: &mut Vec<Mount>,
        covered: &mut Vec<PathBuf>,
        ids: Ids,
    ) -> Result<Passthrough> {
        let mut passthrough = Passthrough {
            devices: self.devices.clone(),
            hooks: self.hooks.clone(),
            ..Passthrough::default()
        };
        // The `host` image's folders are read-only binds, which need an overlay to take mount points and links.
        if ids != Ids::Caller && !(self.hooks.is_empty() && self.mounts.is_empty()) {
            let programs = mounts.iter().filter(|mount| !mount.target.starts_with("/etc"));
            passthrough.overlaid = programs.map(|mount| mount.target.clone()).collect();
        }
        // A hook replaces the cache by renaming, which a mount point forbids.
        let cache = mounts.iter().position(|mount| mount.target == Path::new(LOADER_CACHE));
        if let Some(index) = cache.filter(|_| !self.hooks.is_empty()) {
            let Mount { source, target, .. } = mounts.remove(index);
            skeleton.file(target, fs::read(&source).map_err(|e| Error::io("read", &source, e))?);
        }
        for DriverMount { mount, is_executable } in &self.mounts {
            let target = match is_below(&mount.target, covered) {
                true => mount.target.clone(),
                false => skeleton.resolve(&mount.target)?,
            };
            // An image could otherwise have a host program mounted in the init's place.
            // guard: gpu-mount-stays-out-of-kernel-folders
            if target.parent().is_none() || is_below(&target, &KERNEL_FOLDERS) {
                let message = format!(
                    "the GPU's driver needs {}, which the image links to {}",
                    mount.target.display(),
                    target.display()
                );
                return Err(Error::new(code::IMAGE_INVALID, message, "remove that link"));
            }
            if !is_below(&target, covered) {
                skeleton.mount_point(&target, mount.is_folder);
                covered.push(target.clone());
            }
            if !is_executable {
                passthrough.no_exec.push(target.clone());
            }
            mounts.push(Mount { target, ..mount.clone() });
        }
        Ok(passthrough)
    }
}

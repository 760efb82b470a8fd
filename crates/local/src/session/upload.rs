//! Writes a file in a session.
//!
//! The contents go to a draft first, so an upload that breaks changes nothing. The draft of a new file is then renamed.
//! That of an existing file is copied into it, so that everything which refers to the file sees the new contents.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use pinfold_engine::Writing;
use pinfold_model::Result;
use pinfold_sandbox::FileStat;
use rustix::fs::{AtFlags, OFlags};
use rustix::io::Errno;

use super::file_errors::FileContext;
use super::files::{SessionFiles, replacement_beside, temporary_beside};

const MAX_LINKS_FOLLOWED: usize = 40;
const WRITE_BITS: u32 = 0o222;
const CAPABILITIES_ATTRIBUTE: &str = "security.capability";

impl SessionFiles {
    /// `path` is absolute, and its folder exists.
    pub(super) fn upload(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<()> {
        let old = match self.agent.stat(path, AtFlags::empty()) {
            Ok(old) => old,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(error).at("write", path);
            }
            Err(_) if how.offset.is_none() => return self.create(path, how.mode, from),
            // Several parts of one file may be arriving at once, so none may be renamed over the others.
            Err(_) => self.open_file(path, OFlags::WRONLY | OFlags::CREATE).at("write", path)?,
        };
        // Opening a file of the image copies it to scratch, which loses its capabilities.
        let capabilities = self.agent.attribute(path, CAPABILITIES_ATTRIBUTE).ok();
        match self.open_to_change(path, old, OFlags::WRONLY) {
            Ok(()) => self.overwrite(path, old, how, from)?,
            Err(error) if is_running(&error) && how.offset.is_none() && old.links == 1 => {
                self.replace_running_program(path, old, from)?;
            }
            Err(error) => return Err(error).at("write", path),
        }
        self.restore_privileges(path, old, how.mode, capabilities)
    }

    fn create(&mut self, path: &Path, mode: Option<u32>, from: &mut dyn Read) -> Result<()> {
        let target = self.follow_final_links(path);
        let draft = temporary_beside(&target);
        self.agent.open_draft(&draft, OFlags::WRONLY, 0o666).at("write", path)?;
        self.publish(&draft, &target, |files| {
            if let Some(mode) = mode {
                files.agent.set_mode(&draft, mode & 0o7777).at("set the mode of", path)?;
            }
            files.fill(path, 0, from)
        })
    }

    fn overwrite(
        &mut self,
        path: &Path,
        old: FileStat,
        how: Writing,
        from: &mut dyn Read,
    ) -> Result<()> {
        // The folder of a file that can be written may be read-only, as it is for a bind of one file.
        let mut draft = temporary_beside(&self.follow_final_links(path));
        if old.is_mount_point || self.agent.open_draft(&draft, OFlags::RDWR, 0o600).is_err() {
            draft = temporary_beside("/tmp/draft".as_ref());
            self.agent.open_draft(&draft, OFlags::RDWR, 0o600).at("write a copy of", path)?;
        }
        let written = self.fill(path, 0, from).and_then(|()| self.copy_draft(path, old, how));
        // Closing the draft gives its room back at once.
        let _ = self.agent.open(path, OFlags::PATH, 0);
        let _ = self.agent.unlink(&draft, AtFlags::empty());
        written
    }

    fn copy_draft(&mut self, path: &Path, old: FileStat, how: Writing) -> Result<()> {
        // A new mode is set first, since it may be refused, or be meant to hide the new contents.
        let new_mode = how.mode.filter(|mode| mode & 0o7777 != old.mode);
        if let Some(mode) = new_mode {
            let writable = mode & 0o777 | old.mode & WRITE_BITS;
            self.agent.set_mode(path, writable).at("set the mode of", path)?;
        }
        let copied = self.agent.overwrite(path, how.offset).at("write", path);
        if copied.is_err() && new_mode.is_some() {
            let _ = self.agent.set_mode(path, old.mode);
        }
        copied
    }

    /// Linux lets nobody write a program that is running. A new file with the same owner, mode and attributes takes
    /// its name, and the processes that run it keep the old one.
    fn replace_running_program(
        &mut self,
        path: &Path,
        old: FileStat,
        from: &mut dyn Read,
    ) -> Result<()> {
        let target = self.follow_final_links(path);
        let draft = replacement_beside(&target);
        let or_busy = |done: io::Result<()>| done.map_err(|_| Errno::TXTBSY.into());
        let opened = self.agent.open_draft(&draft, OFlags::WRONLY, 0o600);
        or_busy(opened).at("write", path)?;
        self.publish(&draft, &target, |files| {
            files.fill(path, 0, from)?;
            or_busy(files.copy_metadata(&target, old, &draft)).at("write", path)
        })
    }

    fn copy_metadata(&mut self, from: &Path, stat: FileStat, draft: &Path) -> io::Result<()> {
        let made = self.agent.stat_open()?;
        if (made.uid, made.gid) != (stat.uid, stat.gid) {
            self.agent.set_owner(stat.uid, stat.gid)?;
        }
        for name in self.agent.attribute_names(from).unwrap_or_default() {
            let value = self.agent.attribute(from, &name)?;
            if self.agent.attribute(draft, &name).ok().as_ref() != Some(&value) {
                self.agent.set_attribute(draft, &name, &value)?;
            }
        }
        self.agent.set_mode(draft, stat.mode & 0o777)
    }

    /// A write takes away a file's capabilities, and its setuid and setgid bits. They come back if the user has the
    /// right to set them.
    fn restore_privileges(
        &mut self,
        path: &Path,
        old: FileStat,
        new_mode: Option<u32>,
        capabilities: Option<Vec<u8>>,
    ) -> Result<()> {
        let mode = new_mode.unwrap_or(old.mode) & 0o7777;
        if self.agent.stat(path, AtFlags::empty()).at("inspect", path)?.mode != mode {
            let set = self.agent.set_mode(path, mode);
            if new_mode.is_some() {
                set.at("set the mode of", path)?;
            }
        }
        if let Some(value) = capabilities {
            let _ = self.agent.set_attribute(path, CAPABILITIES_ATTRIBUTE, &value);
        }
        Ok(())
    }

    /// The name that `path` leads to, which need not exist.
    pub(super) fn follow_final_links(&mut self, path: &Path) -> PathBuf {
        let mut path = path.to_owned();
        for _ in 0..MAX_LINKS_FOLLOWED {
            let Ok(target) = self.agent.read_link(&path) else { break };
            path.pop();
            path.push(target);
        }
        path
    }
}

fn is_running(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::TXTBSY)
}

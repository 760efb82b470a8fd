//! A session's files, through a file agent: a process inside its sandbox that makes single system calls.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use pinfold_engine::{Files, Writing};
use pinfold_model::{Error, FileInfo, FileKind, Result, check_path};
use pinfold_sandbox::{FileAgent, FileStat};
use pinfold_session::{AccessHold, AccessKind, DirectSession};
use pinfold_state::new_id;
use rustix::fs::{AtFlags, FileType, OFlags};
use rustix::io::Errno;

use super::file_errors::{FileContext, too_large};
use super::image_links::SearchBudget;

const MAX_NAMES: usize = 250_000;
/// For the targets of all the links in one folder, which as hard links cost the job almost nothing.
const MAX_TARGET_BYTES: usize = 32 << 20;
/// What ext4 can hold for a file. In `/dev/shm`, a job could give one far more.
const MAX_ATTRIBUTE_BYTES: usize = 4096;
/// Bounds the stack. No path of 4096 bytes that is in ordinary use comes near it.
const MAX_DEPTH: usize = 512;
const NO_FOLLOW: AtFlags = AtFlags::SYMLINK_NOFOLLOW;
pub(super) const TEMPORARY_PREFIX: &str = ".pinfold-";
/// Ends the name of a temporary file that is to replace an existing file, so that a watch can tell.
pub(super) const REPLACEMENT_SUFFIX: &str = "~";

pub(super) struct SessionFiles {
    pub(super) agent: FileAgent,
    working_dir: PathBuf,
    pub(super) link_searches: SearchBudget,
    /// Keeps the session from idling out.
    _hold: AccessHold,
}

impl SessionFiles {
    pub(super) fn open(session: &DirectSession, user: Option<&str>) -> Result<Self> {
        let working_dir = PathBuf::from(&session.description().info.working_dir);
        let mut access = session.access::<()>(AccessKind::files(user))?;
        let agent = FileAgent::new(access.take_descriptor()?).at("reach", &working_dir)?;
        Ok(Self { agent, working_dir, link_searches: SearchBudget::default(), _hold: access.hold })
    }

    /// The absolute form of a path that a client gave.
    pub(super) fn locate(&self, path: &Path) -> Result<PathBuf> {
        check_path(path).map(|()| self.working_dir.join(path).components().collect())
    }

    fn describe(&mut self, path: &Path, stat: FileStat) -> FileInfo {
        let kind = match stat.kind {
            FileType::RegularFile => FileKind::File,
            FileType::Directory => FileKind::Folder,
            FileType::Symlink => FileKind::Link,
            _ => FileKind::Other,
        };
        FileInfo {
            name: path.file_name().map_or(path, Path::new).to_owned(),
            kind,
            size_bytes: stat.size,
            mode: stat.mode,
            uid: stat.uid,
            gid: stat.gid,
            modified_unix: stat.modified_unix,
            link_target: (kind == FileKind::Link)
                .then(|| self.agent.read_link(path).ok())
                .flatten(),
        }
    }

    /// Opens only a regular file, since a pipe or a device might never end.
    pub(super) fn open_file(&mut self, path: &Path, flags: OFlags) -> io::Result<FileStat> {
        match self.agent.open(path, flags, 0o666)? {
            stat @ FileStat { kind: FileType::RegularFile, .. } => Ok(stat),
            FileStat { kind: FileType::Directory, .. } => Err(Errno::ISDIR.into()),
            _ => Err(Errno::NXIO.into()),
        }
    }

    pub(super) fn names(&mut self, folder: &Path) -> Result<Vec<OsString>> {
        self.agent.open(folder, OFlags::DIRECTORY, 0).at("list", folder)?;
        let mut names = Vec::new();
        // Counted in replies too, which a tampered agent could send empty for ever.
        for _ in 0..MAX_NAMES {
            match self.agent.names().at("list", folder)? {
                Some(more) if names.len() + more.len() <= MAX_NAMES => names.extend(more),
                Some(_) => break,
                None => return Ok(names),
            }
        }
        Err(too_large(folder, format!("holds more than {MAX_NAMES} names")))
    }

    fn make_folders(&mut self, path: &Path) -> io::Result<()> {
        let is_folder = |agent: &mut FileAgent, path: &Path| {
            agent.stat(path, AtFlags::empty()).is_ok_and(|stat| stat.kind == FileType::Directory)
        };
        let missing: Vec<_> =
            path.ancestors().take_while(|path| !is_folder(&mut self.agent, path)).collect();
        missing.into_iter().rev().try_for_each(|path| {
            // Another upload may be making the same.
            self.agent
                .make_folder(path)
                .or_else(|error| is_folder(&mut self.agent, path).then_some(()).ok_or(error))
        })
    }

    fn make_parent(&mut self, path: &Path) -> Result<()> {
        path.parent().map_or(Ok(()), |parent| self.make_folders(parent).at("create", parent))
    }

    pub(super) fn fill(&mut self, path: &Path, mut offset: u64, from: &mut dyn Read) -> Result<()> {
        let mut chunk = Vec::with_capacity(FileAgent::CHUNK_BYTES);
        loop {
            chunk.clear();
            let read = (&mut *from).take(FileAgent::CHUNK_BYTES as u64).read_to_end(&mut chunk);
            if read.map_err(|error| Error::io("read the data for", path, error))? == 0 {
                return Ok(());
            }
            self.agent.write(offset, &chunk).at("write", path)?;
            offset += chunk.len() as u64;
        }
    }

    /// Has `make` fill a temporary file, which then takes the place of `path` or is removed.
    pub(super) fn publish(
        &mut self,
        temporary: &Path,
        path: &Path,
        make: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let published =
            make(self).and_then(|()| self.agent.rename(temporary, path).at("replace", path));
        published.inspect_err(|_| drop(self.remove_tree(temporary, 0)))
    }

    fn copy_tree(&mut self, from: &Path, to: &Path, depth: usize) -> Result<()> {
        let stat = self.agent.stat(from, NO_FOLLOW).at("move", from)?;
        match stat.kind {
            FileType::Symlink => {
                let target = self.agent.read_link(from).at("move", from)?;
                return self.agent.make_link(to, &target).at("move", from);
            }
            FileType::Directory => {
                self.agent.make_folder(to).at("move", from)?;
                for name in self.names_at_depth(from, depth)? {
                    self.copy_tree(&from.join(&name), &to.join(&name), depth + 1)?;
                }
            }
            _ => self.copy_file(from, to, stat.size).at("move", from)?,
        }
        self.agent.set_mode(to, stat.mode & 0o777).at("move", from)
    }

    fn copy_file(&mut self, from: &Path, to: &Path, size: u64) -> io::Result<()> {
        for offset in (0..size.max(1)).step_by(FileAgent::CHUNK_BYTES) {
            self.open_file(from, OFlags::RDONLY)?;
            let bytes = self.agent.read(offset, u64::MAX)?;
            self.open_file(to, OFlags::WRONLY | OFlags::CREATE)?;
            self.agent.write(offset, &bytes)?;
        }
        Ok(())
    }

    fn remove_tree(&mut self, path: &Path, depth: usize) -> Result<()> {
        if self.agent.stat(path, NO_FOLLOW).at("remove", path)?.kind != FileType::Directory {
            return self.agent.unlink(path, AtFlags::empty()).at("remove", path);
        }
        for name in self.names_at_depth(path, depth)? {
            self.remove_tree(&path.join(name), depth + 1)?;
        }
        self.agent.unlink(path, AtFlags::REMOVEDIR).at("remove", path)
    }

    fn names_at_depth(&mut self, folder: &Path, depth: usize) -> Result<Vec<OsString>> {
        match depth {
            0..MAX_DEPTH => self.names(folder),
            _ => Err(too_large(folder, format!("is more than {MAX_DEPTH} folders down"))),
        }
    }
}

impl Files for SessionFiles {
    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo> {
        let path = self.locate(path)?;
        let flags = if follow { AtFlags::empty() } else { NO_FOLLOW };
        let stat = self.agent.stat(&path, flags).at("find", &path)?;
        Ok(self.describe(&path, stat))
    }

    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>> {
        let folder = self.locate(path)?;
        let mut list = Vec::<FileInfo>::new();
        let mut target_bytes = 0;
        for path in self.names(&folder)?.into_iter().map(|name| folder.join(name)) {
            match self.agent.stat(&path, NO_FOLLOW) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                stat => list.push(self.describe(&path, stat.at("inspect", &path)?)),
            }
            let target = list.last().and_then(|info| info.link_target.as_ref());
            target_bytes += target.map_or(0, |target| target.as_os_str().len());
            if target_bytes > MAX_TARGET_BYTES {
                return Err(too_large(&folder, "holds too many long links".into()));
            }
        }
        list.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(list)
    }

    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let path = self.locate(path)?;
        let mut done = 0;
        self.open_file(&path, OFlags::RDONLY).at("read", &path)?;
        let length = length.unwrap_or(u64::MAX).min((i64::MAX as u64).saturating_sub(offset));
        while done < length {
            let bytes = self.agent.read(offset + done, length - done).at("read", &path)?;
            if bytes.is_empty() {
                break;
            }
            to.write_all(&bytes).map_err(|error| Error::io("pass on", &path, error))?;
            done += bytes.len() as u64;
        }
        Ok(done)
    }

    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        let path = self.locate(path)?;
        self.make_parent(&path)?;
        self.upload(&path, how, from)?;
        let stat = self.agent.stat_open().at("inspect", &path)?;
        // A program cannot be started while the agent has it open for writing.
        if stat.mode & 0o111 != 0 {
            let _ = self.agent.open(&path, OFlags::PATH, 0);
        }
        Ok(self.describe(&path, stat))
    }

    fn append(&mut self, path: &Path, mut bytes: &[u8]) -> Result<()> {
        let path = self.locate(path)?;
        let old = self.agent.stat(&path, AtFlags::empty()).at("write", &path)?;
        self.open_to_change(&path, old, OFlags::WRONLY | OFlags::APPEND).at("write", &path)?;
        // With that flag, Linux ignores the offset.
        self.fill(&path, 0, &mut bytes)
    }

    fn make_folder(&mut self, path: &Path) -> Result<()> {
        let path = self.locate(path)?;
        self.make_folders(&path).at("create", &path)
    }

    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        let path = self.locate(path)?;
        let temporary = temporary_beside(&path);
        self.make_parent(&path)?;
        self.publish(&temporary, &path, |files| {
            files.agent.make_link(&temporary, target).at("create", &path)
        })
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()> {
        let path = self.locate(path)?;
        self.agent.set_mode(&path, mode & 0o7777).at("set the mode of", &path)
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        let (from, to) = (self.locate(from)?, self.locate(to)?);
        self.agent.stat(&from, NO_FOLLOW).at("move", &from)?;
        self.make_parent(&to)?;
        match self.agent.rename(&from, &to) {
            // Between `/tmp` and the workspace, for one, or of a folder that came with the image.
            Err(error)
                if error.kind() == io::ErrorKind::CrossesDevices && !to.starts_with(&from) =>
            {
                let temporary = temporary_beside(&to);
                self.publish(&temporary, &to, |files| files.copy_tree(&from, &temporary, 0))?;
                self.remove_tree(&from, 0)
            }
            renamed => renamed.at(&format!("move {} to", from.display()), &to),
        }
    }

    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()> {
        let path = self.locate(path)?;
        match self.agent.stat(&path, NO_FOLLOW).at("remove", &path)?.kind {
            FileType::Directory if !recursive => {
                self.agent.unlink(&path, AtFlags::REMOVEDIR).at("remove", &path)
            }
            _ => self.remove_tree(&path, 0),
        }
    }

    fn attributes(&mut self, path: &Path, prefix: &str) -> Result<BTreeMap<String, String>> {
        let path = self.locate(path)?;
        let names = self.agent.attribute_names(&path).at("read the attributes of", &path)?;
        let mut found = BTreeMap::new();
        let mut bytes = 0;
        for (name, short) in
            names.iter().filter_map(|name| Some((name, name.strip_prefix(prefix)?)))
        {
            let Ok(value) = self.agent.attribute(&path, name) else { continue };
            bytes += name.len() + value.len();
            // guard: attributes-are-bounded
            if bytes > MAX_ATTRIBUTE_BYTES {
                return Err(too_large(&path, "has over 4 KiB of such attributes".into()));
            }
            found.insert(short.to_owned(), String::from_utf8_lossy(&value).into());
        }
        Ok(found)
    }

    fn set_attribute(&mut self, path: &Path, name: &str, value: &str) -> Result<()> {
        let path = self.locate(path)?;
        self.agent.set_attribute(&path, name, value.as_bytes()).at("set an attribute of", &path)
    }

    fn remove_attribute(&mut self, path: &Path, name: &str) -> Result<()> {
        let path = self.locate(path)?;
        self.agent.remove_attribute(&path, name).at("remove an attribute of", &path)
    }
}

pub(super) fn temporary_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!("{TEMPORARY_PREFIX}{}", new_id()))
}

/// A temporary name for a file that is to be renamed over the existing `path`.
pub(super) fn replacement_beside(path: &Path) -> PathBuf {
    path.with_file_name(format!("{TEMPORARY_PREFIX}{}{REPLACEMENT_SUFFIX}", new_id()))
}

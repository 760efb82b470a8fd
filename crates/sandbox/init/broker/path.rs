//! Paths without an allocator, and paths that mean something else in another process.

use crate::sys::{self, AT_FDCWD, OpenHow, Result, nr};

/// `PATH_MAX`, which includes the final NUL.
pub const PATH_BYTES: usize = 4096;
/// As many as the kernel follows in one path.
const MAX_LINKS: usize = 40;
const RESOLVE_NO_SYMLINKS: usize = 4;

/// The bytes after `length` are all zero, and there is at least one.
pub struct PathBuffer {
    buffer: [u8; PATH_BYTES],
    length: usize,
}

impl PathBuffer {
    pub fn of(parts: &[&[u8]]) -> Result<Self> {
        let mut path = Self { buffer: [0; PATH_BYTES], length: 0 };
        for part in parts {
            path.push(part)?;
        }
        Ok(path)
    }

    /// `/proc/THREAD/NAME`
    pub fn of_thread(thread: u32, name: &[u8]) -> Result<Self> {
        Self::of(&[Self::of(&[b"/proc/"])?.with_number(thread)?.bytes(), b"/", name])
    }

    pub fn with_number(mut self, number: u32) -> Result<Self> {
        for place in (0..=number.max(1).ilog10()).rev() {
            self.push(&[b'0' + (number / 10u32.pow(place) % 10) as u8])?;
        }
        Ok(self)
    }

    fn push(&mut self, bytes: &[u8]) -> Result<()> {
        let room = self.buffer[self.length..PATH_BYTES - 1].get_mut(..bytes.len());
        room.ok_or(sys::ENAMETOOLONG)?.copy_from_slice(bytes);
        self.length += bytes.len();
        Ok(())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    /// Where the path is, with its NUL, for a system call.
    pub fn address(&self) -> usize {
        self.buffer.as_ptr() as usize
    }

    /// The init itself may call only this form, since the filter suspends `openat2` until the init answers.
    pub fn open(&self, flags: usize) -> Result<i32> {
        // SAFETY: the path ends in NUL.
        unsafe { sys::call(nr::OPENAT, [AT_FDCWD, self.address(), flags]) }.map(|fd| fd as i32)
    }

    pub fn make_root_folder(&self) -> Result<()> {
        // SAFETY: the path ends in NUL.
        unsafe { sys::call(nr::CHROOT, [self.address()]) }.map(drop)
    }

    pub fn open_at(&self, folder: i32, how: OpenHow) -> Result<i32> {
        let path = self.address();
        let how = &raw const how as usize;
        // SAFETY: the path ends in NUL, and `OpenHow` has the layout of `open_how`.
        unsafe { sys::call(nr::OPENAT2, [folder as usize, path, how, size_of::<OpenHow>()]) }
            .map(|fd| fd as i32)
    }

    pub fn link_target(&self) -> Result<Self> {
        self.link_target_at(AT_FDCWD as i32)
    }

    fn link_target_at(&self, folder: i32) -> Result<Self> {
        let mut target = Self::of(&[])?;
        let path = self.address();
        let out = target.buffer.as_mut_ptr() as usize;
        // SAFETY: the path ends in NUL, and the kernel leaves the target's last byte alone.
        target.length =
            unsafe { sys::call(nr::READLINKAT, [folder as usize, path, out, PATH_BYTES - 1]) }?;
        Ok(target)
    }
}

/// If `path` leads through `/proc/self` or `/proc/thread-self`, as `/dev/stdin` does, gives one that
/// names the caller's process and thread by number. Otherwise the helper would open its own files.
pub fn redirect_proc_self(
    folder: i32,
    path: PathBuffer,
    how: OpenHow,
    process: u32,
    thread: u32,
) -> Result<PathBuffer> {
    let open_path = |path: &PathBuffer, flags, resolve| {
        path.open_at(folder, OpenHow { flags: sys::O_PATH | flags, mode: 0, resolve })
    };
    let has_link = open_path(&path, 0, how.resolve | RESOLVE_NO_SYMLINKS) == Err(sys::ELOOP);
    if !has_link || how.resolve & RESOLVE_NO_SYMLINKS != 0 {
        return Ok(path);
    }
    let follows_last = how.flags & (sys::O_NOFOLLOW | sys::O_EXCL) == 0;
    let mut expanded = PathBuffer::of(&[path.bytes()])?;
    let mut start = 0;
    let mut links = 0;
    let mut is_redirected = false;
    // Each round looks at the name that begins at `start`, and replaces a link by its target.
    while start < expanded.length && links <= MAX_LINKS {
        let (before, rest) = expanded.bytes().split_at(start);
        let length = rest.iter().position(|byte| *byte == b'/').unwrap_or(rest.len());
        let (name, after) = rest.split_at(length);
        if name.is_empty() || after.is_empty() && !follows_last {
            start += length + 1;
            continue;
        }
        let Ok(entry) = open_path(&PathBuffer::of(&[before, name])?, sys::O_NOFOLLOW, how.resolve)
        else {
            break;
        };
        let target = PathBuffer::of(&[])?.link_target_at(entry);
        let is_in_proc = sys::is_in_proc(entry);
        sys::close(entry);
        let process = PathBuffer::of(&[])?.with_number(process)?;
        let target = match (target, is_in_proc?) {
            (Ok(_), true) if name == b"self" => process,
            (Ok(_), true) if name == b"thread-self" => {
                PathBuffer::of(&[process.bytes(), b"/task/"])?.with_number(thread)?
            }
            (Ok(target), false) => target,
            // The other links in `/proc` lead straight to a file, whatever their text says.
            _ => {
                start += length + 1;
                continue;
            }
        };
        let before = if target.bytes().starts_with(b"/") { &[] } else { before };
        start = before.len();
        links += 1;
        is_redirected |= is_in_proc?;
        expanded = PathBuffer::of(&[before, target.bytes(), after]).map_err(|_| sys::ENOSYS)?;
    }
    Ok(if is_redirected { expanded } else { path })
}

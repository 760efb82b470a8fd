//! What `/proc` says of the thread that made a call, and how a helper takes on its rights.

use super::path::PathBuffer;
use crate::privileges;
use crate::sys::{self, Pages, Result, nr};

/// As many as Linux allows.
const MAX_GROUPS: usize = 65_536;
const CAP_SYS_ADMIN: u32 = 1 << 21;
const UNCHANGED: usize = u32::MAX as usize;

/// The text of `/proc/THREAD/status`.
pub struct Status {
    text: Pages,
    length: usize,
}

impl Status {
    /// Only as far as the thread's umask, process and parent.
    pub fn read_start(thread: u32) -> Result<Self> {
        Self::read(thread, 512)
    }

    pub fn read_all(thread: u32) -> Result<Self> {
        Self::read(thread, 1 << 20)
    }

    fn read(thread: u32, max_bytes: usize) -> Result<Self> {
        let mut text = Pages::new(max_bytes)?;
        let file = PathBuffer::of_thread(thread, b"status")?.open(0)?;
        let length = sys::read(file, text.bytes_mut());
        sys::close(file);
        Ok(Self { text, length: length? })
    }

    pub fn process(&self) -> Option<u32> {
        self.numbers(b"Tgid:", 10)?.next()
    }

    pub fn parent(&self) -> Option<u32> {
        self.numbers(b"PPid:", 10)?.next()
    }

    pub fn umask(&self) -> Option<u32> {
        self.numbers(b"Umask:", 8)?.next()
    }

    /// Gives this process the thread's user, groups and capabilities, as far as they bear on files.
    ///
    /// The real user stays root, and one capability that no command has stays permitted. So nothing in the sandbox may
    /// trace this process, even where a change of user makes it dumpable.
    pub fn assume_rights(&self, root_capabilities: u32) -> Result<()> {
        // The four ids on each line are the real, effective, saved and filesystem ones.
        let field = |name: &[u8], radix, index| self.numbers(name, radix)?.nth(index);
        let uid = field(b"Uid:", 10, 3).ok_or(sys::EPERM)?;
        let gid = field(b"Gid:", 10, 3).ok_or(sys::EPERM)?;
        let capabilities = field(b"CapEff:", 16, 0).ok_or(sys::EPERM)? & root_capabilities;

        let mut groups = Pages::new(MAX_GROUPS * size_of::<u32>())?;
        let mut count = 0;
        let slots = groups.bytes_mut().as_chunks_mut().0.iter_mut();
        for (slot, group) in slots.zip(self.numbers(b"Groups:", 10).ok_or(sys::EPERM)?) {
            *slot = group.to_ne_bytes();
            count += 1;
        }
        // SAFETY: the kernel reads that many ids.
        unsafe { sys::call(nr::SETGROUPS, [count, groups.bytes().as_ptr() as usize]) }?;
        sys::call_with_numbers(nr::SETRESGID, [UNCHANGED, gid as usize, UNCHANGED])?;
        sys::call_with_numbers(nr::SETRESUID, [UNCHANGED, uid as usize, UNCHANGED])?;
        privileges::set_capabilities(capabilities, capabilities | CAP_SYS_ADMIN)
    }

    /// The low 32 bits of each number on the line that starts with `name`.
    fn numbers(&self, name: &[u8], radix: u32) -> Option<impl Iterator<Item = u32>> {
        let mut lines = self.text.bytes()[..self.length].split(|byte| *byte == b'\n');
        let words = lines.find_map(|line| line.strip_prefix(name))?.split(u8::is_ascii_whitespace);
        Some(words.filter(|word| !word.is_empty()).map_while(move |word| {
            word.iter().try_fold(0u32, |number, byte| {
                Some(number.wrapping_mul(radix).wrapping_add(char::from(*byte).to_digit(radix)?))
            })
        }))
    }
}

//! Copies a finished upload, the draft, into the file that it is for.
//!
//! The file keeps its inode, so its other names, its open descriptors and its attributes are untouched. The whole copy
//! is one request, so that a client which dies cannot leave it half done.

use crate::sys::{self, Result, nr};

const ENOSPC: u32 = 28;
const ENOLCK: u32 = 37;
const EDQUOT: u32 = 122;
const SEEK_END: usize = 2;
const LOCK_EX: usize = 2;
const LOCK_NB: usize = 4;
const KEEP_SIZE: usize = 1;
const PUNCH_HOLE: usize = 2;
/// Well within the time that the client waits for an answer.
const TURN_TIMEOUT_MS: u64 = 10_000;
const TURN_RETRY_MS: u64 = 2;

pub struct Overwrite {
    pub draft: i32,
    pub file: i32,
    /// Where in the file the draft's first byte goes.
    pub offset: usize,
    /// Whether the file ends where the draft does.
    pub truncates: bool,
}

impl Overwrite {
    /// Agents take turns, so that two uploads to one file are never mixed. They lock a folder that they all share,
    /// since the job may hold a lock on the file itself.
    pub fn run(&self, buffer: &mut [u8]) -> Result<()> {
        let turn = sys::open(c"/proc", 0)?;
        let copied = wait_for_turn(turn).and_then(|()| self.copy_all(buffer));
        sys::close(turn);
        copied
    }

    /// Whatever needs more room is done first, while the old bytes are still whole.
    fn copy_all(&self, buffer: &mut [u8]) -> Result<()> {
        let old_size = size_of_file(self.file)?;
        let end = self.offset.checked_add(size_of_file(self.draft)?).ok_or(sys::EINVAL)?;
        let growth_start = old_size.clamp(self.offset, end);

        // The old bytes may have holes. Not every filesystem can reserve room, so only a lack of it counts.
        let reserve = [self.file as usize, KEEP_SIZE, self.offset, growth_start - self.offset];
        if let Err(errno @ (ENOSPC | EDQUOT)) = sys::call_with_numbers(nr::FALLOCATE, reserve) {
            return Err(errno);
        }
        if let Err(errno) = self.copy(growth_start, end, buffer) {
            // Bytes outside this range may be those of a command, or of another part of the same upload.
            if size_of_file(self.file).is_ok_and(|size| growth_start < size && size <= end) {
                // guard: full-disk-leaves-the-old-contents
                let _ = self.truncate(growth_start);
            }
            return Err(errno);
        }
        self.copy(self.offset, growth_start, buffer)?;
        if self.truncates && end < old_size { self.truncate(end) } else { Ok(()) }
    }

    /// Fills the file from `position` to `end`. The draft gives up its room as it goes.
    fn copy(&self, mut position: usize, end: usize, buffer: &mut [u8]) -> Result<()> {
        while position < end {
            let length = buffer.len().min(end - position);
            let in_draft = position - self.offset;
            let count = sys::read_at(self.draft, &mut buffer[..length], in_draft)?;
            if count == 0 {
                return Err(sys::EINVAL);
            }
            let hole = [self.draft as usize, PUNCH_HOLE | KEEP_SIZE, in_draft, count];
            let _ = sys::call_with_numbers(nr::FALLOCATE, hole);
            write_all_at(self.file, &buffer[..count], position)?;
            position += count;
        }
        Ok(())
    }

    fn truncate(&self, size: usize) -> Result<()> {
        sys::call_with_numbers(nr::FTRUNCATE, [self.file as usize, size]).map(drop)
    }
}

/// Any process of the job can take this lock and keep it, so the wait ends, with `ENOLCK`.
fn wait_for_turn(turn: i32) -> Result<()> {
    let deadline_ms = sys::now_ms() + TURN_TIMEOUT_MS;
    while sys::call_with_numbers(nr::FLOCK, [turn as usize, LOCK_EX | LOCK_NB]) == Err(sys::EAGAIN)
    {
        if sys::now_ms() >= deadline_ms {
            return Err(ENOLCK);
        }
        sys::poll([], TURN_RETRY_MS)?;
    }
    Ok(())
}

pub fn write_all_at(fd: i32, bytes: &[u8], offset: usize) -> Result<()> {
    let mut written = 0;
    while written < bytes.len() {
        let rest = &bytes[written..];
        let arguments = [fd as usize, rest.as_ptr() as usize, rest.len(), offset + written];
        // SAFETY: the kernel reads no more than the slice's length.
        written += unsafe { sys::call(nr::PWRITE, arguments) }?;
    }
    Ok(())
}

fn size_of_file(fd: i32) -> Result<usize> {
    sys::call_with_numbers(nr::LSEEK, [fd as usize, 0, SEEK_END])
}

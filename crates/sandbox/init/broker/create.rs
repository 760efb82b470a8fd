//! A helper's calls that open or create a file.

use super::helper::{Helper, Location, SET_ID_BITS, Success, may_hold_set_id, own_descriptor};
use super::path::PathBuffer;
use crate::sys::{self, AT_FDCWD, OpenHow, Result, nr};

pub const CALLS: [usize; 6] =
    [nr::OPENAT2, nr::OPENAT, nr::OPEN, nr::CREAT, nr::MKNODAT, nr::MKNOD];
/// `openat` ignores all other flags, where `openat2` refuses them.
const KNOWN_FLAGS: usize = 0o37777703;

pub fn serve(helper: &Helper) -> Result<Success> {
    let [a, b, c, d, ..] = helper.call.arguments;
    let how = |flags, mode| OpenHow { flags: flags & KNOWN_FLAGS, mode: mode & 0o7777, resolve: 0 };
    match helper.call.number() {
        nr::OPENAT2 => open(helper, a, b, copy_how(helper, c, d)?),
        nr::OPENAT => open(helper, a, b, how(c, d)),
        nr::OPEN => open(helper, AT_FDCWD, a, how(b, c)),
        nr::CREAT => open(helper, AT_FDCWD, a, how(sys::O_CREAT | sys::O_WRONLY | sys::O_TRUNC, b)),
        nr::MKNODAT => make_node(helper, a, b, c),
        _ => make_node(helper, AT_FDCWD, a, b),
    }
}

/// Whatever cannot be done faithfully fails with `ENOSYS`, on which programs fall back from `openat2` to `openat`.
fn open(helper: &Helper, folder: usize, path: usize, how: OpenHow) -> Result<Success> {
    let creates = how.flags & (sys::O_CREAT | sys::O_TMPFILE_BIT) != 0;
    // guard: broker-refuses-set-id-modes
    let creates_set_id = creates && how.mode & SET_ID_BITS != 0;
    if creates_set_id && helper.root_capabilities == 0 {
        return Err(sys::EPERM);
    }
    let location = helper.enter_at(folder, path, how)?;
    let mut file = match creates_set_id {
        true => create_with_set_id(&location, how)?,
        false => location.path.open_at(location.folder, how)?,
    };
    // Through the helper's own `mem`, the job could make it skip its checks.
    // guard: broker-refuses-its-own-memory
    if sys::is_in_proc(file)? && own_descriptor(file)?.link_target()?.bytes().ends_with(b"/mem") {
        return Err(sys::ENOSYS);
    }
    if how.flags & sys::O_PATH != 0 {
        file = reopen_for_reading(file).map_err(|_| sys::ENOSYS)?;
    }
    Ok(Success::File { file, flags: how.flags & sys::O_CLOEXEC })
}

/// The file is made in the very folder that was checked, and through no link, so no rename can move it to a bind.
fn create_with_set_id(location: &Location, how: OpenHow) -> Result<i32> {
    if how.flags & sys::O_TMPFILE_BIT != 0 {
        let folder = location.path.open_at(location.folder, OpenHow::path(how.resolve))?;
        if !may_hold_set_id(folder)? {
            return Err(sys::EPERM);
        }
        return PathBuffer::of(&[b"."])?.open_at(folder, how);
    }
    let (folder, name) = open_parent(location, how.resolve)?;
    if may_hold_set_id(folder)? {
        // guard: set-id-file-is-made-through-no-link
        let flags = how.flags | sys::O_NOFOLLOW;
        match name.open_at(folder, OpenHow { flags, ..how }) {
            Err(sys::ELOOP) => {}
            result => return result,
        }
    }
    // The mode means nothing to a file that exists, so that may still be opened.
    if how.flags & sys::O_EXCL != 0 {
        return Err(sys::EPERM);
    }
    let existing = OpenHow { flags: how.flags & !sys::O_CREAT, mode: 0, ..how };
    match location.path.open_at(location.folder, existing) {
        Err(sys::ENOENT) => Err(sys::EPERM),
        result => result,
    }
}

fn make_node(helper: &Helper, folder: usize, path: usize, mode: usize) -> Result<Success> {
    // Anyone may make the device 0:0, which overlayfs takes for a deleted file.
    if matches!(mode as u16 & sys::S_IFMT, sys::S_IFCHR | sys::S_IFBLK) {
        return Err(sys::EPERM);
    }
    let how = OpenHow { flags: sys::O_NOFOLLOW, mode: 0, resolve: 0 };
    let (folder, name) = open_parent(&helper.enter_at(folder, path, how)?, 0)?;
    if !may_hold_set_id(folder)? {
        return Err(sys::EPERM);
    }
    // SAFETY: the name ends in NUL.
    unsafe { sys::call(nr::MKNODAT, [folder as usize, name.address(), mode]) }?;
    Ok(Success::Zero)
}

/// Opens the folder that holds the path's last name, and gives that name too.
fn open_parent(location: &Location, resolve: usize) -> Result<(i32, PathBuffer)> {
    let path = location.path.bytes();
    let name_start = path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1);
    let (parent, name) = path.split_at(name_start);
    let folder =
        PathBuffer::of(&[parent, b"."])?.open_at(location.folder, OpenHow::path(resolve))?;
    Ok((folder, PathBuffer::of(&[name])?))
}

/// Copies the caller's `open_how`, and fails as the kernel would.
/// A longer structure is a later kernel's, whose new fields must be zero.
fn copy_how(helper: &Helper, address: usize, length: usize) -> Result<OpenHow> {
    let mut buffer = [0; 4096];
    let bytes = buffer.get_mut(..length).ok_or(sys::E2BIG)?;
    if length < size_of::<OpenHow>() {
        return Err(sys::EINVAL);
    }
    helper.copy_bytes(address, bytes)?;
    if bytes[size_of::<OpenHow>()..].iter().any(|byte| *byte != 0) {
        return Err(sys::E2BIG);
    }
    let field = |index: usize| usize::from_ne_bytes(bytes.as_chunks().0[index]);
    Ok(OpenHow { flags: field(0), mode: field(1), resolve: field(2) })
}

/// The kernel cannot hand an `O_PATH` descriptor over, but one that is open for reading does all that it
/// does. Only folders and regular files can be opened with no side effect.
fn reopen_for_reading(file: i32) -> Result<i32> {
    match sys::file_type(file)? {
        sys::S_IFDIR | sys::S_IFREG => own_descriptor(file)?.open(sys::O_NONBLOCK),
        _ => Err(sys::EINVAL),
    }
}

//! A helper's calls that give a file a setuid or setgid mode, or perhaps a capability. Only `dev` has them.
//!
//! Each opens the file once, and both checks and changes it through that descriptor.

use core::ffi::CStr;

use super::helper::{Helper, Success, may_hold_set_id, own_descriptor};
use crate::sys::{self, AT_FDCWD, OpenHow, Result, nr};

const AT_SYMLINK_NOFOLLOW: usize = 0x100;
const AT_EMPTY_PATH: usize = 0x1000;

const CAPABILITY: &CStr = c"security.capability";
/// Holds a file's capability as it was asked for, where [`CAPABILITY`] has been made usable in the sandbox.
const TRUE_CAPABILITY: &CStr = c"user.pinfold.capability";
/// A capability's value is little-endian words: a version with flags, the permitted and inheritable sets for the
/// first 32 capabilities, those for the next 32, and in version 3 the user whose root it applies to.
const VERSION_2_BYTES: usize = 20;
const VERSION_3_BYTES: usize = 24;
const VERSION_2: u32 = 0x0200_0000;
const VERSION_3: u32 = 0x0300_0000;
const EFFECTIVE: u32 = 1;

pub fn serve(helper: &Helper) -> Result<Success> {
    let [a, b, c, d, ..] = helper.call.arguments;
    match helper.call.number() {
        nr::CHMOD => set_mode(open(helper, AT_FDCWD, a, 0)?, b),
        nr::FCHMOD => set_mode(helper.enter_with(a)?, b),
        nr::FCHMODAT => set_mode(open(helper, a, b, 0)?, c),
        nr::FCHMODAT2 => set_mode(open(helper, a, b, d as u32 as usize)?, c),
        nr::SETXATTR => set_attribute(helper, open(helper, AT_FDCWD, a, 0)?),
        nr::LSETXATTR => set_attribute(helper, open(helper, AT_FDCWD, a, AT_SYMLINK_NOFOLLOW)?),
        nr::FSETXATTR => set_attribute(helper, helper.enter_with(a)?),
        _ => Err(sys::ENOSYS),
    }?;
    Ok(Success::Zero)
}

/// Takes the caller's place, and opens the file that a call with these `AT_` flags means.
fn open(helper: &Helper, folder: usize, path: usize, at_flags: usize) -> Result<i32> {
    if at_flags & !(AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH) != 0 {
        return Err(sys::EINVAL);
    }
    let mut how = OpenHow::path(0);
    if at_flags & AT_SYMLINK_NOFOLLOW != 0 {
        how.flags |= sys::O_NOFOLLOW;
    }
    let location = helper.enter_at(folder, path, how)?;
    if at_flags & AT_EMPTY_PATH != 0 && location.path.bytes().is_empty() {
        return Ok(location.folder);
    }
    location.path.open_at(location.folder, how)
}

fn set_mode(file: i32, mode: usize) -> Result<()> {
    match sys::file_type(file)? {
        sys::S_IFLNK => return Err(sys::EOPNOTSUPP),
        // Nothing runs a folder.
        sys::S_IFDIR => {}
        _ if may_hold_set_id(file)? => {}
        _ => return Err(sys::EPERM),
    }
    let path = own_descriptor(file)?;
    // SAFETY: the path ends in NUL.
    unsafe { sys::call(nr::FCHMODAT, [AT_FDCWD, path.address(), mode]) }.map(drop)
}

/// The filter sees only the size of the value, so the attribute may be any other.
fn set_attribute(helper: &Helper, file: i32) -> Result<()> {
    let [_, name, address, size, flags, _] = helper.call.arguments;
    let name = helper.copy_string(name)?;
    let mut buffer = [0; VERSION_3_BYTES];
    let value = buffer.get_mut(..size).ok_or(sys::E2BIG)?;
    helper.copy_bytes(address, value)?;

    let path = own_descriptor(file)?;
    let set = |name: usize, value: &[u8], flags| {
        let arguments = [path.address(), name, value.as_ptr() as usize, value.len(), flags];
        // SAFETY: the path and each name end in NUL, and the kernel reads no more than the value's length.
        unsafe { sys::call(nr::SETXATTR, arguments) }.map(drop)
    };
    let remove = |name: &CStr| {
        // SAFETY: both strings end in NUL.
        let _ = unsafe { sys::call(nr::REMOVEXATTR, [path.address(), name.as_ptr() as usize]) };
    };
    if name.bytes() != CAPABILITY.to_bytes() {
        return set(name.address(), value, flags);
    }
    if !may_hold_set_id(file)? {
        return Err(sys::EPERM);
    }
    // guard: file-capability-leaves-a-program-runnable
    let true_value = make_runnable(value, helper.root_capabilities);
    set(name.address(), value, flags)?;
    match true_value {
        Some(true_value) => set(TRUE_CAPABILITY.as_ptr() as usize, &true_value, 0)
            .inspect_err(|_| remove(CAPABILITY)),
        None => {
            remove(TRUE_CAPABILITY);
            Ok(())
        }
    }
}

/// Linux refuses to execute a program that is marked as needing a capability which the bounding set lacks. If `value`
/// marks it so, this clears the mark, and gives the value as it was, in version 2.
fn make_runnable(value: &mut [u8], bounding_set: u32) -> Option<[u8; VERSION_2_BYTES]> {
    let words = value.as_chunks_mut::<4>().0;
    let word = |index: usize| words.get(index).copied().map(u32::from_le_bytes);
    let version = match word(5) {
        None => VERSION_2,
        Some(0) => VERSION_3,
        // It is for another root, and so counts for nothing here.
        Some(_) => return None,
    };
    let needs_more = word(1)? & !bounding_set != 0 || word(3)? != 0;
    if word(0)? != version | EFFECTIVE || !needs_more {
        return None;
    }
    words[0] = (VERSION_2 | EFFECTIVE).to_le_bytes();
    let true_value = *words.as_flattened().first_chunk()?;
    words[0] = version.to_le_bytes();
    Some(true_value)
}

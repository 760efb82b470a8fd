//! What `/proc` shows of the thread that is waiting for an answer, where FUSE itself does not say.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

/// `PATH_MAX`.
const MAX_PATH_BYTES: usize = 4096;

/// The kernel holds even a killed reader until it is answered, and the library does not pass on its
/// notice of that.
pub(super) fn has_signal(thread: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name| {
        let digits = status.lines().find_map(|line| line.strip_prefix(name));
        digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}

/// Whether `thread` is looking up `name` on its way to that file's `meta` or `chunks`.
///
/// The tree has `NAME` as a file and as a folder, but the kernel asks for one name at a time and goes
/// on only through a folder. So this reads the whole path from the thread's system call. It is false
/// if the kernel does not let this process inspect that one.
pub(super) fn wants_parts_of(thread: u32, name: &str) -> bool {
    paths_in_call(thread).is_some_and(|paths| paths.iter().any(|path| leads_to_parts(path, name)))
}

/// A call's path is its first argument, or its second after a folder's descriptor. The other one
/// rarely points at anything.
fn paths_in_call(thread: u32) -> Option<Vec<String>> {
    let call = blocked_call(thread)?;
    let memory = File::open(format!("/proc/{thread}/mem")).ok()?;
    let read_path = |argument: &str| {
        let address = u64::from_str_radix(argument.strip_prefix("0x")?, 16).ok()?;
        let mut bytes = [0; MAX_PATH_BYTES];
        let length = memory.read_at(&mut bytes, address).ok()?;
        let path = bytes[..length].split(|byte| *byte == 0).next()?;
        Some(String::from_utf8_lossy(path).into_owned())
    };
    Some(call.split(' ').skip(1).take(2).filter_map(read_path).collect())
}

/// The call's number and arguments. A thread shows them only once it has gone to sleep, which can be
/// just after its request arrives here.
fn blocked_call(thread: u32) -> Option<String> {
    for _ in 0..2000 {
        let call = fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
        if !call.starts_with("running") {
            return Some(call);
        }
        thread::sleep(Duration::from_millis(1));
    }
    None
}

fn leads_to_parts(path: &str, name: &str) -> bool {
    let names: Vec<_> = path.split('/').filter(|own| !matches!(*own, "" | ".")).collect();
    match names[..] {
        [.., file, "meta" | "chunks"] if file == name => true,
        [.., file, "chunks", _] => file == name,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_that_goes_on_to_meta_or_chunks_leads_to_parts() {
        for (path, name, expected) in [
            ("/m/files/a%2Fb/meta", "a%2Fb", true),
            ("a/./chunks/", "a", true),
            ("files/a//chunks/3", "a", true),
            ("files/meta/meta", "meta", true),
            ("files/meta", "meta", false),
            ("sessions/1/files/sessions", "sessions", false),
            ("files/ba/meta", "a", false),
        ] {
            assert_eq!(leads_to_parts(path, name), expected, "{path}");
        }
    }
}

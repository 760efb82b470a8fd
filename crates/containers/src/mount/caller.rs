//! Reads from `/proc` what FUSE does not say about the thread that has made a request.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

/// `PATH_MAX`.
const MAX_PATH_BYTES: usize = 4096;
/// How many times, a millisecond apart, to look whether a thread has gone to sleep in its system call.
const MAX_SLEEP_CHECKS: u32 = 2000;

/// Whether the thread has a pending signal that it has not blocked.
///
/// The kernel holds even a killed reader until its request is answered. It does send an interrupt request, but
/// `fuser` does not pass that on.
pub(super) fn has_pending_signal(thread_id: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{thread_id}/status")).unwrap_or_default();
    let signal_mask = |field| {
        let digits = status.lines().find_map(|line| line.strip_prefix(field));
        digits.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(0)
    };
    let pending = signal_mask("SigPnd:") | signal_mask("ShdPnd:");
    pending & !signal_mask("SigBlk:") != 0
}

/// Whether the thread is looking up `name` on its way to that file's `meta` or `chunks`.
///
/// The tree has `NAME` both as a file and as a folder, but the kernel asks for one name at a time, and goes on only
/// through a folder. So this reads the whole path from the thread's system call. It is false if the kernel does not
/// let this process inspect the thread.
pub(super) fn is_looking_up_parts_of(thread_id: u32, name: &str) -> bool {
    let paths = paths_in_system_call(thread_id).unwrap_or_default();
    paths.iter().any(|path| leads_to_parts(path, name))
}

/// A call's path is its first argument, or its second if the first is a folder's descriptor. Both are read, since
/// the one that is not a path rarely points at anything.
fn paths_in_system_call(thread_id: u32) -> Option<Vec<String>> {
    let system_call = blocked_system_call(thread_id)?;
    let memory = File::open(format!("/proc/{thread_id}/mem")).ok()?;
    let read_string_at = |argument: &str| {
        let address = u64::from_str_radix(argument.strip_prefix("0x")?, 16).ok()?;
        let mut bytes = [0; MAX_PATH_BYTES];
        let length = memory.read_at(&mut bytes, address).ok()?;
        let string = bytes[..length].split(|byte| *byte == 0).next()?;
        Some(String::from_utf8_lossy(string).into_owned())
    };
    let arguments = system_call.split(' ').skip(1);
    Some(arguments.take(2).filter_map(read_string_at).collect())
}

/// The call's number and arguments. A thread shows them only once it has gone to sleep, which can be just after its
/// request arrives here.
fn blocked_system_call(thread_id: u32) -> Option<String> {
    for _ in 0..MAX_SLEEP_CHECKS {
        let system_call = fs::read_to_string(format!("/proc/{thread_id}/syscall")).ok()?;
        if !system_call.starts_with("running") {
            return Some(system_call);
        }
        thread::sleep(Duration::from_millis(1));
    }
    None
}

fn leads_to_parts(path: &str, name: &str) -> bool {
    let segments: Vec<_> =
        path.split('/').filter(|segment| !matches!(*segment, "" | ".")).collect();
    match segments[..] {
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

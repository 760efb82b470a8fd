//! Messages between the supervisor and the init, over a Unix stream socket.
//!
//! Each is a fixed [`Header`], then `length` bytes. Descriptors travel with the header. Both ends
//! come from one build, except for [`file`], which the version of a session's record covers. The
//! init compiles this file too.

/// Where the init finds its socket.
pub(crate) const CONTROL_FD: i32 = 3;

/// To the init, once. Body: the seccomp program. Values: `RLIMIT_NPROC`, or 0; then 1 if the init is
/// to make the commands' `openat2` calls for them.
pub(crate) const CONFIGURE: u32 = 1;
/// To the init. Body: NUL-ended strings, namely the working folder, the home folder, the paths to
/// try, the arguments and the variables. Values: the count of each of the last three, then the
/// terminal's size as `rows << 16 | columns`, or 0 if the streams come with the message, then
/// the command's mark, or 0. Descriptors: a pipe on which the new process sends `NOT_STARTED` if it
/// cannot execute its program, then any three streams, then cgroups' files to join by.
pub(crate) const SPAWN: u32 = 2;
/// To the init. Values: a signal for every other process.
pub(crate) const SIGNAL_ALL: u32 = 3;
/// To the launcher, which has been waiting. It may carry a descriptor.
pub(crate) const PROCEED: u32 = 4;
/// To the init, which keeps the time because the supervisor can be stopped. Values: milliseconds
/// until SIGTERM for every other process, and from then until the sandbox ends.
pub(crate) const START_CLOCK: u32 = 5;
/// To the init. Values: a signal, and the pid of a command whose process group gets it.
pub(crate) const SIGNAL_GROUP: u32 = 6;
/// To the init. Values: a signal, and the mark of the processes that get it.
pub(crate) const SIGNAL_MARKED: u32 = 7;
/// To the init, with a socket on which a new process is to answer [`file`] requests.
pub(crate) const SERVE_FILES: u32 = 8;

/// From the launcher, first of all.
pub(crate) const BORN: u32 = 11;
/// From the launcher: the root is ready for the plan's hooks.
pub(crate) const HOOKS: u32 = 12;
/// From the launcher, with a FUSE device that it has mounted. Values: its place in the plan.
pub(crate) const FUSE: u32 = 13;
/// From the launcher, with the top of the scratch filesystem.
pub(crate) const SCRATCH: u32 = 14;
/// From the launcher: its user namespace needs its ids mapped.
pub(crate) const MAP_IDS: u32 = 16;
/// From the launcher, with a socket for the gate.
pub(crate) const SOCKET: u32 = 15;
/// From the launcher. Values: the step's index, errno.
pub(crate) const STEP_FAILED: u32 = 17;
/// From the init, for `CONFIGURE`. Values: errno, or 0.
pub(crate) const READY: u32 = 18;
/// From the init, for `SPAWN` or `SERVE_FILES`. Values: pid. A terminal's master comes with it.
pub(crate) const STARTED: u32 = 19;
/// From the init, for `SPAWN` or `SERVE_FILES`. Values: a `STAGE_` constant, errno.
pub(crate) const NOT_STARTED: u32 = 20;
/// From the init, about a process that it started. Values: the clock, wait status, pid.
pub(crate) const EXITED: u32 = 21;
/// From the init: no other process is left. Values: the clock.
pub(crate) const EMPTY: u32 = 22;
/// From the init: it is sending the SIGTERM that `START_CLOCK` asked for. Values: the clock.
pub(crate) const TIME_UP: u32 = 23;
/// From the init, for `SIGNAL_MARKED`. Values: how many processes there were.
pub(crate) const SIGNALLED: u32 = 24;

#[allow(dead_code, reason = "the supervisor takes any other stage for this one")]
pub(crate) const STAGE_SETUP: u32 = 0;
pub(crate) const STAGE_CHDIR: u32 = 1;
pub(crate) const STAGE_EXEC: u32 = 2;
/// The program exists, but the loader or interpreter that it names does not.
pub(crate) const STAGE_INTERPRETER: u32 = 3;

/// The pipe for a report, three streams, and a file for each cgroup hierarchy.
pub(crate) const MAX_DESCRIPTORS: usize = 9;
pub(crate) const HEADER_BYTES: usize = 28;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) kind: u32,
    pub(crate) length: u32,
    pub(crate) values: [u32; 5],
}

impl Header {
    /// A message with two values and no body.
    pub(crate) fn new(kind: u32, first: u32, second: u32) -> Self {
        Self::with(kind, [first, second])
    }

    pub(crate) fn with<const N: usize>(kind: u32, given: [u32; N]) -> Self {
        let values = core::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
        Self { kind, length: 0, values }
    }

    pub(crate) fn encode(self) -> [u8; HEADER_BYTES] {
        let [a, b, c, d, e] = self.values;
        let words = [self.kind, self.length, a, b, c, d, e];
        core::array::from_fn(|index| words[index / 4].to_le_bytes()[index % 4])
    }

    pub(crate) fn decode(bytes: &[u8; HEADER_BYTES]) -> Self {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        Self {
            kind: word(0),
            length: word(1),
            values: core::array::from_fn(|index| word(index + 2)),
        }
    }
}

/// Requests to a file agent, each one system call. A body is NUL-ended paths unless it says otherwise.
pub(crate) mod file {
    /// Closes the file that was open before. Values: flags, mode, and 1 if the agent is to remove
    /// whatever has this name when the client leaves.
    pub(crate) const OPEN: u32 = 32;
    /// Of the open file. Values: the offset's low and high half, length.
    pub(crate) const READ: u32 = 33;
    /// To the open file. Body: the bytes. Values: the offset's low and high half.
    pub(crate) const WRITE: u32 = 34;
    /// Of the open folder. The reply is for [`names`].
    pub(crate) const ENTRIES: u32 = 35;
    /// An empty path is the open file. Values: flags. The reply is a `statx`.
    pub(crate) const STAT: u32 = 36;
    pub(crate) const READ_LINK: u32 = 37;
    /// Values: mode.
    pub(crate) const MAKE_FOLDER: u32 = 38;
    /// The target comes first.
    pub(crate) const MAKE_LINK: u32 = 39;
    /// Values: mode.
    pub(crate) const SET_MODE: u32 = 40;
    /// Values: flags.
    pub(crate) const UNLINK: u32 = 41;
    pub(crate) const RENAME: u32 = 42;
    /// The reply to each. Values: errno, or 0.
    #[allow(dead_code, reason = "only the init sends it")]
    pub(crate) const DONE: u32 = 43;
    /// Of a path's extended attributes. Each ends in NUL.
    pub(crate) const ATTRIBUTE_NAMES: u32 = 44;
    /// The name follows the path.
    pub(crate) const GET_ATTRIBUTE: u32 = 45;
    /// The name and the value follow the path.
    pub(crate) const SET_ATTRIBUTE: u32 = 46;
    /// Values: inotify's mask. The reply is the watch's number.
    pub(crate) const WATCH: u32 = 47;
    /// Values: a watch's number.
    pub(crate) const UNWATCH: u32 = 48;
    /// Values: milliseconds to wait. The reply is a run of `inotify_event`.
    pub(crate) const CHANGES: u32 = 49;

    /// The longest reply.
    pub(crate) const CHUNK_BYTES: usize = 256 << 10;
    pub(crate) const STAT_BYTES: usize = 256;

    /// The names in a run of `linux_dirent64`, up to the first that is malformed.
    pub(crate) fn names(mut entries: &[u8]) -> impl Iterator<Item = &[u8]> {
        core::iter::from_fn(move || {
            let length = u16::from_ne_bytes(*entries.get(16..)?.first_chunk()?);
            let (entry, rest) = entries.split_at_checked(length.into())?;
            entries = rest;
            entry.get(19..)?.split(|byte| *byte == 0).next()
        })
    }
}

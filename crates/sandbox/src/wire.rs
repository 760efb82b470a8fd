//! Messages between the supervisor and the init, over a Unix stream socket.
//!
//! Each is a fixed [`Header`], then `length` bytes. Descriptors travel with the header. Both ends
//! come from one build, so the format has no version. The init compiles this file too.

/// Where the init finds its socket.
pub(crate) const CONTROL_FD: i32 = 3;

/// To the init, once. Body: the seccomp program. Values: `RLIMIT_NPROC`, or 0.
pub(crate) const CONFIGURE: u32 = 1;
/// To the init. Body: NUL-ended strings, namely the working folder, the home folder, the paths to
/// try, the arguments and the variables. Values: the count of each of the last three, then the
/// terminal's size as `rows << 16 | columns`, or 0 if three descriptors come with the message.
pub(crate) const SPAWN: u32 = 2;
/// To the init. Values: a signal for every other process.
pub(crate) const SIGNAL_ALL: u32 = 3;
/// To the launcher, which has been waiting. It may carry a descriptor.
pub(crate) const PROCEED: u32 = 4;
/// To the init, which keeps the time because the supervisor can be stopped. Values: milliseconds
/// until SIGTERM for every other process, and from then until the sandbox ends.
pub(crate) const START_CLOCK: u32 = 5;

/// From the launcher: its user namespace needs its ids mapped.
pub(crate) const MAP_IDS: u32 = 16;
/// From the launcher, with a socket for the gate.
pub(crate) const SOCKET: u32 = 15;
/// From the launcher. Values: the step's index, errno.
pub(crate) const STEP_FAILED: u32 = 17;
/// From the init, for `CONFIGURE`. Values: errno, or 0.
pub(crate) const READY: u32 = 18;
/// From the init, for `SPAWN`. Values: pid. A terminal's master comes with it.
pub(crate) const STARTED: u32 = 19;
/// From the init, for `SPAWN`. Values: a `STAGE_` constant, errno.
pub(crate) const NOT_STARTED: u32 = 20;
/// From the init, about a process that it started. Values: the clock, wait status.
pub(crate) const EXITED: u32 = 21;
/// From the init: no other process is left. Values: the clock.
pub(crate) const EMPTY: u32 = 22;
/// From the init: it is sending the SIGTERM that `START_CLOCK` asked for. Values: the clock.
pub(crate) const TIME_UP: u32 = 23;

pub(crate) const STAGE_SETUP: u32 = 0;
pub(crate) const STAGE_CHDIR: u32 = 1;
pub(crate) const STAGE_EXEC: u32 = 2;
/// The program exists, but the loader or interpreter that it names does not.
pub(crate) const STAGE_INTERPRETER: u32 = 3;

pub(crate) const HEADER_BYTES: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) kind: u32,
    pub(crate) length: u32,
    pub(crate) values: [u32; 4],
}

impl Header {
    /// A message with two values and no body.
    pub(crate) fn new(kind: u32, first: u32, second: u32) -> Self {
        Self { kind, length: 0, values: [first, second, 0, 0] }
    }

    pub(crate) fn encode(self) -> [u8; HEADER_BYTES] {
        let [a, b, c, d] = self.values;
        let words = [self.kind, self.length, a, b, c, d];
        core::array::from_fn(|index| words[index / 4].to_le_bytes()[index % 4])
    }

    pub(crate) fn decode(bytes: &[u8; HEADER_BYTES]) -> Self {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        Self { kind: word(0), length: word(1), values: [word(2), word(3), word(4), word(5)] }
    }
}

//! Messages between the supervisor and the sandbox, over a Unix stream socket. The init compiles this file too.
//!
//! Each message is a fixed [`Header`], then `length` bytes of body. Descriptors travel with the header. Both ends
//! come from one build, except for [`file`], which the version of a session's record covers.

/// Where the init finds its socket.
pub(crate) const CONTROL_FD: i32 = 3;
/// The most that a message carries: the pipe for a report, three streams, and a file for each cgroup hierarchy.
pub(crate) const MAX_DESCRIPTORS: usize = 9;
pub(crate) const HEADER_BYTES: usize = 28;

/// Defines an enum of messages, each with its kind on the wire and up to five `u32` fields.
macro_rules! messages {
    (
        $(#[$enum_doc:meta])*
        $name:ident {
            $($(#[$doc:meta])* $kind:literal => $variant:ident $({ $($field:ident),* })?,)*
        }
    ) => {
        $(#[$enum_doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum $name {
            $($(#[$doc])* $variant $({ $($field: u32),* })?,)*
        }

        impl From<$name> for Header {
            fn from(message: $name) -> Self {
                match message {
                    $($name::$variant $({ $($field),* })? => Header::new($kind, [$($($field),*)?]),)*
                }
            }
        }

        #[allow(dead_code, reason = "each end decodes only what the other sends")]
        impl $name {
            /// Gives `None` for a message of another kind.
            pub(crate) fn decode(header: Header) -> Option<Self> {
                match header.kind {
                    $($kind => {
                        $(let [$($field,)* ..] = header.values;)?
                        Some(Self::$variant $({ $($field),* })?)
                    })*
                    _ => None,
                }
            }
        }
    };
}

messages! {
    /// From the supervisor to the init, or before it to the launcher.
    Request {
        /// Sent once. The body is the seccomp program. `process_limit` is for `RLIMIT_NPROC`, or 0. `use_broker` is 1
        /// if the kernel can suspend a system call for the init to answer. A descriptor that comes with it holds the
        /// lock on kept scratch. `root_capabilities` is what the sandbox's root has, which is 0 under `strict`.
        1 => Configure { process_limit, use_broker, root_capabilities },
        /// Starts a command. The body is [`SpawnOptions`], [`Credentials`], and then NUL-terminated strings: the working
        /// folder, the home folder, the paths to try, the arguments and the variables.
        /// `terminal_size` is `rows << 16 | columns`, or 0 for no terminal.
        /// `mark` is 0 for none. The descriptors are a pipe for [`Report::NotStarted`](Report), then three streams
        /// unless there is a terminal, then the files by which to join cgroups.
        2 => Spawn { path_count, argument_count, variable_count, terminal_size, mark },
        /// Signals every process but the init.
        3 => SignalAll { signal },
        /// Lets the waiting launcher go on. It may carry the scratch disk's mount.
        4 => Proceed,
        /// After the limit every other process gets SIGTERM, and after `grace_ms` more the sandbox ends. The init
        /// keeps the time because the supervisor can be stopped. The limit is in milliseconds, [split] in two.
        5 => StartClock { limit_low, limit_high, grace_ms },
        /// Signals the process group of a running command.
        6 => SignalGroup { signal, pid },
        /// Signals the processes that have this mark.
        7 => SignalMarked { signal, mark },
        /// Carries a socket, on which a new process is to answer [`file`] requests. The body is [`Credentials`].
        8 => ServeFiles,
    }
}

messages! {
    /// To the supervisor: from the launcher up to `StepFailed`, and from the init after that.
    Report {
        /// The clone exists. It is the first message.
        11 => Cloned,
        /// The root is ready for the plan's hooks.
        12 => ReadyForHooks,
        /// Carries the device of the plan's FUSE mount with this index.
        13 => FuseMounted { index },
        /// Carries the top folder of scratch.
        14 => ScratchMounted,
        /// Carries the assembled root folder.
        25 => RootMounted,
        /// Carries a socket for the gate.
        15 => NetworkDescriptor,
        /// The launcher's user namespace needs its ids mapped.
        16 => NeedsIdMaps,
        17 => StepFailed { index, errno },
        /// Answers `Configure`. `errno` is 0 on success.
        18 => Configured { errno },
        /// Answers `Spawn` or `ServeFiles`. A terminal's master side comes with it.
        19 => Started { pid },
        /// Answers `Spawn` or `ServeFiles`. `stage` is one of the `STAGE_` constants.
        20 => NotStarted { stage, errno },
        /// A command has ended. The clock counts milliseconds from `StartClock`, and is [split] in two.
        21 => Exited { clock_low, clock_high, wait_status, pid },
        /// No process is left but the init.
        22 => Empty { clock_low, clock_high },
        /// The init is sending the SIGTERM that `StartClock` asked for.
        23 => TimeUp { clock_low, clock_high },
        /// Answers `SignalMarked` with how many processes there were.
        24 => Signalled { count },
        /// Comes just before `Exited`, with the calls that this command was refused, and those of processes whose
        /// command is not known. Bit N stands for the Nth of [`DEV_ONLY_CALLS`].
        30 => Refused { pid, calls, stray_calls },
    }
}

/// Splits a number into its low and high halves. One field would hold only 49 days of milliseconds.
pub(crate) fn split(number: u64) -> (u32, u32) {
    (number as u32, (number >> 32) as u32)
}

/// Undoes [`split`].
pub(crate) fn join(low: u32, high: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// The system calls that `strict` refuses and `dev` allows.
pub(crate) const DEV_ONLY_CALLS: [&str; 4] =
    ["ptrace", "process_vm_readv", "process_vm_writev", "chroot"];

#[allow(dead_code, reason = "the supervisor takes any other stage for this one")]
pub(crate) const STAGE_SETUP: u32 = 0;
pub(crate) const STAGE_CHDIR: u32 = 1;
pub(crate) const STAGE_EXEC: u32 = 2;
/// The program exists, but the loader or interpreter that it names does not.
pub(crate) const STAGE_INTERPRETER: u32 = 3;
/// The program was not found, and at least one of its paths leads through a folder that the user may not enter.
pub(crate) const STAGE_SEARCH: u32 = 4;

/// Enough for 1,024 CPUs.
pub(crate) const CPU_MASK_BYTES: usize = 128;

/// How a command's process is set up. On the wire it is the mask, and then one byte for the flag.
#[allow(dead_code, reason = "only the init reads these")]
pub(crate) struct SpawnOptions<'a> {
    /// The CPUs that it runs on, as `sched_setaffinity` takes them. With none, it keeps the init's.
    pub(crate) cpu_mask: &'a [u8; CPU_MASK_BYTES],
    /// Whether its terminal, if it has one, erases whole UTF-8 characters rather than bytes.
    pub(crate) is_utf8: bool,
}

#[allow(dead_code, reason = "only the init reads these")]
impl<'a> SpawnOptions<'a> {
    /// Splits the options off the front of a body.
    pub(crate) fn split(body: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (cpu_mask, rest) = body.split_first_chunk()?;
        let (flag, rest) = rest.split_first()?;
        Some((Self { cpu_mask, is_utf8: *flag == 1 }, rest))
    }
}

/// The user that a child of the init is to become.
///
/// On the wire it is native `u32`s: how many more there are, and then the fields. With no more, the child stays the
/// init's user.
#[derive(Clone, Copy)]
#[allow(dead_code, reason = "only the init reads credentials")]
pub(crate) struct Credentials<'a> {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) capabilities: u32,
    /// The supplementary groups, as `setgroups` takes them.
    pub(crate) groups: &'a [u8],
}

#[allow(dead_code, reason = "only the init reads credentials")]
impl<'a> Credentials<'a> {
    /// Splits the credentials off the front of a body. The outer `None` means that the body is malformed.
    pub(crate) fn split(body: &'a [u8]) -> Option<(Option<Self>, &'a [u8])> {
        let (count, rest) = body.split_first_chunk()?;
        let length = u32::from_ne_bytes(*count) as usize * size_of::<u32>();
        let (words, rest) = rest.split_at_checked(length)?;
        let credentials = match words.as_chunks().0 {
            [] => None,
            [uid, gid, capabilities, groups @ ..] => Some(Self {
                uid: u32::from_ne_bytes(*uid),
                gid: u32::from_ne_bytes(*gid),
                capabilities: u32::from_ne_bytes(*capabilities),
                groups: groups.as_flattened(),
            }),
            _ => return None,
        };
        Some((credentials, rest))
    }
}

/// The default header means nothing, and is for a message that only carries descriptors.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Header {
    kind: u32,
    /// Of the body that follows.
    pub(crate) length: u32,
    values: [u32; 5],
}

impl Header {
    fn new<const N: usize>(kind: u32, fields: [u32; N]) -> Self {
        let values = core::array::from_fn(|index| fields.get(index).copied().unwrap_or(0));
        Self { kind, length: 0, values }
    }

    pub(crate) fn with_length(self, length: usize) -> Self {
        Self { length: length as u32, ..self }
    }

    pub(crate) fn encode(self) -> [u8; HEADER_BYTES] {
        let [a, b, c, d, e] = self.values;
        let words = [self.kind, self.length, a, b, c, d, e];
        core::array::from_fn(|index| words[index / 4].to_le_bytes()[index % 4])
    }

    pub(crate) fn decode(bytes: &[u8; HEADER_BYTES]) -> Self {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        let values = core::array::from_fn(|index| word(index + 2));
        Self { kind: word(0), length: word(1), values }
    }
}

/// Messages between a file agent and its client.
pub(crate) mod file {
    use super::Header;

    messages! {
        /// Each is one system call. Its body is NUL-terminated paths, unless it says otherwise.
        FileRequest {
            /// Closes the file that was open before. If `is_draft` is 1, the agent removes whatever has this name
            /// when the client leaves.
            32 => Open { flags, mode, is_draft },
            /// Reads the open file.
            33 => Read { offset_low, offset_high, length },
            /// Writes the body to the open file.
            34 => Write { offset_low, offset_high },
            /// Lists more of the open folder. The reply is for [`entry_names`].
            35 => ListEntries,
            /// An empty path is the open file. The reply is a `statx`.
            36 => Stat { flags },
            37 => ReadLink,
            38 => MakeFolder { mode },
            /// The link's target comes first.
            39 => MakeLink,
            40 => SetMode { mode },
            41 => Unlink { flags },
            42 => Rename,
            /// The reply is the NUL-terminated names of a path's extended attributes.
            44 => ListAttributes,
            /// The attribute's name follows the path.
            45 => GetAttribute,
            /// The attribute's name and value follow the path.
            46 => SetAttribute,
            /// Adds an inotify watch. The reply is its number.
            47 => Watch { mask },
            48 => Unwatch { watch },
            /// The reply is a run of `inotify_event`.
            49 => WaitForChanges { timeout_ms },
            /// Moves the open file's contents into the file at the path. This alone takes many calls.
            50 => Overwrite { offset_low, offset_high, truncates },
            /// Gives away the open file.
            51 => SetOwner { uid, gid },
            /// The existing name comes first.
            52 => MakeHardLink,
            /// The attribute's name follows the path.
            53 => RemoveAttribute,
        }
    }

    messages! {
        FileReply {
            /// `errno` is 0 on success.
            43 => Done { errno },
        }
    }

    /// The longest reply.
    pub(crate) const CHUNK_BYTES: usize = 256 << 10;
    pub(crate) const STAT_BYTES: usize = 256;

    /// The names in a run of `linux_dirent64`, up to the first that is malformed.
    pub(crate) fn entry_names(mut entries: &[u8]) -> impl Iterator<Item = &[u8]> {
        const LENGTH_OFFSET: usize = 16;
        const NAME_OFFSET: usize = 19;
        core::iter::from_fn(move || {
            let length = u16::from_ne_bytes(*entries.get(LENGTH_OFFSET..)?.first_chunk()?);
            let (entry, rest) = entries.split_at_checked(length.into())?;
            entries = rest;
            entry.get(NAME_OFFSET..)?.split(|byte| *byte == 0).next()
        })
    }
}

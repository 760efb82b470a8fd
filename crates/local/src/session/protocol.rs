//! What a client and a supervisor say to each other: a line of JSON each way, one request at a time.
//! A reply is a `Result`, and may bring a descriptor.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use pinfold_engine::{AtDeadline, Until};
use pinfold_model::{EgressRule, Exec, Outcome, TerminalSize};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const SPACE: usize = rustix::cmsg_space!(ScmRights(1));

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    /// Gives a `CommandInfo`. For a short while, the command then waits for this client as for a reader.
    Start(Exec),
    /// Waits until the log passes a cursor or `until` is reached. Gives a [`Progress`], or nothing if
    /// the record says all that there is to say.
    Progress {
        command: u32,
        past: u64,
        until: Until,
        /// The command is to wait for this reader, until it leaves.
        #[serde(default)]
        is_starter: bool,
    },
    /// Gives a descriptor.
    Input {
        command: u32,
    },
    CloseInput {
        command: u32,
    },
    Signal {
        command: u32,
        signal: i32,
    },
    Cancel {
        command: u32,
        signal: i32,
    },
    Resize {
        command: u32,
        size: TerminalSize,
    },
    /// Gives a file agent's socket. The session is not idle until the client leaves.
    Files,
    /// Gives a list of `Process`.
    Processes,
    Deadline {
        after: Duration,
        then: AtDeadline,
    },
    AllowOnly(Vec<EgressRule>),
    Keep,
    Pause,
    Resume,
    /// Gives a [`Scratch`] and its descriptor, and freezes the commands until the client leaves.
    Scratch,
    /// Gives a `SessionSpec`.
    Spec,
    /// Gives `Vitals`.
    Vitals,
    Stop {
        now: bool,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) head: u64,
    /// Once the command has ended, the cursor after the output that its outcome covers.
    pub(super) end: Option<u64>,
    /// No more can come.
    pub(super) closed: bool,
    /// An outcome that the disk would not take.
    pub(super) unsaved: Option<Box<Outcome>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Scratch {
    /// Each folder at its top, and where that shows in the sandbox.
    pub(super) places: Vec<(String, PathBuf)>,
    pub(super) owner: (u32, u32),
    /// As the job named it, if it did.
    pub(super) user: Option<String>,
}

pub(super) struct Connection {
    socket: UnixStream,
    inbox: Vec<u8>,
    descriptor: Option<OwnedFd>,
}

impl Connection {
    /// A write that takes longer than `timeout` fails.
    pub(super) fn new(socket: UnixStream, timeout: Duration) -> io::Result<Self> {
        socket.set_nonblocking(false)?;
        socket.set_write_timeout(Some(timeout))?;
        Ok(Self { socket, inbox: Vec::new(), descriptor: None })
    }

    pub(super) fn send(
        &mut self,
        message: &impl Serialize,
        fd: Option<BorrowedFd>,
    ) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        let mut space = [MaybeUninit::uninit(); SPACE];
        let mut rights = SendAncillaryBuffer::new(&mut space);
        if fd.is_some() {
            rights.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
        }
        let data = [IoSlice::new(&line)];
        let sent =
            retry_on_intr(|| net::sendmsg(&self.socket, &data, &mut rights, SendFlags::NOSIGNAL))?;
        self.socket.write_all(&line[sent..])
    }

    /// `None` if no whole message has come within `timeout`. An error if the other end has left.
    pub(super) fn receive<T: DeserializeOwned>(
        &mut self,
        timeout: Duration,
    ) -> io::Result<Option<T>> {
        let start = Instant::now();
        while self.inbox.last() != Some(&b'\n') {
            if !self.take_some()?
                && !ready_within(self, PollFlags::IN, timeout.saturating_sub(start.elapsed()))
            {
                return Ok(None);
            }
        }
        Ok(Some(serde_json::from_slice(&mem::take(&mut self.inbox))?))
    }

    pub(super) fn hang_up(&self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
    }

    /// The one that came with the last message.
    pub(super) fn take_descriptor(&mut self) -> Option<OwnedFd> {
        self.descriptor.take()
    }

    fn take_some(&mut self) -> io::Result<bool> {
        let (mut bytes, mut space) = ([0; 4096], [MaybeUninit::uninit(); SPACE]);
        let mut rights = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let count = match net::recvmsg(
            &self.socket,
            &mut [IoSliceMut::new(&mut bytes)],
            &mut rights,
            flags,
        ) {
            Err(Errno::AGAIN) => return Ok(false),
            Ok(received) if received.bytes == 0 => return Err(ErrorKind::UnexpectedEof.into()),
            received => received?.bytes,
        };
        if let Some(RecvAncillaryMessage::ScmRights(mut fds)) = rights.drain().next() {
            self.descriptor = fds.next();
        }
        self.inbox.extend_from_slice(&bytes[..count]);
        Ok(true)
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

pub(super) fn ready_within(fd: &impl AsFd, wanted: PollFlags, time: Duration) -> bool {
    let start = Instant::now();
    let ready = retry_on_intr(|| {
        let left = Timespec::try_from(time.saturating_sub(start.elapsed())).ok();
        poll(&mut [PollFd::new(fd, wanted)], left.as_ref())
    });
    ready == Ok(1)
}

#[cfg(test)]
mod fuzz {
    use super::*;

    fn receive(bytes: &[u8]) -> Option<Request> {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(bytes).unwrap();
        Connection::new(ours, Duration::MAX).unwrap().receive(Duration::ZERO).ok().flatten()
    }

    #[test]
    fn requests() {
        let line = |request: &Request| [serde_json::to_vec(request).unwrap(), vec![b'\n']].concat();
        let samples = [
            Request::Start(Exec { timeout_ms: Some(1500), ..Exec::shell("true") }),
            Request::Resize { command: 1, size: TerminalSize { rows: 24, columns: 80 } },
            Request::Deadline { after: Duration::from_secs(9), then: AtDeadline::Pause },
            Request::AllowOnly(vec!["a.test:53/udp".parse().unwrap()]),
        ];
        let samples = samples.each_ref().map(line);
        assert!(samples.iter().all(|sample| receive(sample).is_some()));
        pinfold_testing::fuzz(&samples, |bytes| {
            let Some(request) = receive(bytes) else { return };
            if let Request::Start(exec) = &request {
                let _ = exec.within(&Default::default()).admit_session();
            }
            assert_eq!(receive(&line(&request)).map(|again| line(&again)), Some(line(&request)));
        });
    }
}

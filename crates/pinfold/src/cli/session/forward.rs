//! `pinfold session forward`: opens a running session's ports on this machine, for as long as the command runs.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use clap::Args;
use pinfold::{Error, Result};
use pinfold_engine::HostPort;
use pinfold_model::{PublishedPort, code};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{find, open_unswept};
use crate::cli::job_flags::each;
use crate::cli::output;
use crate::cli::platform::is_signal_ignored;

#[derive(Args)]
pub(in crate::cli) struct Forward {
    id: String,
    /// Each is opened on 127.0.0.1, or on ADDRESS; a HOSTPORT of 0 picks a free one
    #[arg(required = true, value_name = "[ADDRESS:]HOSTPORT:PORT")]
    ports: Vec<String>,
    /// Act as this agent, which needs the publish power
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
}

impl Forward {
    pub(super) fn execute(self) -> Result<()> {
        let wanted: Vec<PublishedPort> = each("the port", &self.ports, str::parse)?;
        let pinfold = open_unswept()?;
        let session = match self.agent.as_deref() {
            None => find(&pinfold, &self.id)?,
            agent => {
                // guard: forward-needs-the-publish-power
                pinfold.engine().caller(agent)?.check_can_forward()?;
                pinfold.engine().session(&self.id, agent)?
            }
        };
        let cannot_wait = |cause| Error::io("wait for", "a signal", cause);
        let interrupted = catch_signals().map_err(cannot_wait)?;
        let ports = HostPort::bind_all(&wanted)?;
        let addresses = Vec::from_iter(ports.iter().map(|port| port.mapping.host));
        let forwarding = session.forward(ports)?;
        for address in addresses {
            output::data(&address.to_string())?;
        }

        if is_first_ready(interrupted.as_fd(), forwarding.ended()).map_err(cannot_wait)? {
            return Ok(());
        }
        Err(Error::new(
            code::SESSION_ENDED,
            "the session has ended",
            "see `pinfold session ls --all`",
        ))
    }
}

/// Gives a socket that becomes readable at a signal. Ending in good order frees the ports before this process exits.
fn catch_signals() -> io::Result<UnixStream> {
    let (reader, writer) = UnixStream::pair()?;
    for signal in [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|signal| !is_signal_ignored(*signal))
    {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader)
}

/// Waits until either is readable.
fn is_first_ready(first: BorrowedFd, second: BorrowedFd) -> io::Result<bool> {
    let mut fds = [first, second].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    retry_on_intr(|| poll(&mut fds, None))?;
    Ok(!fds[0].revents().is_empty())
}

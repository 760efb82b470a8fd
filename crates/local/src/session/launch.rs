//! Starts a supervisor process, and is its way in.
//!
//! The supervisor is this same program, run again with [`FLAG`]. What it needs, secrets included,
//! comes over a socket on its standard input and is never written down.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{self, PathBuf};
use std::process::{self, Stdio};
use std::time::Duration;

use pinfold_engine::{
    GrantedVolume, Keeping, NetworkGrant, Request, SessionSpec, Settings, State, supervisor_failed,
    supervisor_program,
};
use pinfold_image::Image;
use pinfold_model::{Bill, Digest, Error, Job, Limits, Result, code};
use serde::{Deserialize, Serialize};

use super::client::TIMEOUT;
use super::protocol::Connection;
use super::record::VERSION;
use super::supervisor::Supervisor;
use crate::Local;

pub(super) const FLAG: &str = "--supervise-session";

/// A fork may have a large disk to copy.
const START_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    version: u32,
    home: PathBuf,
    pub(super) id: String,
    pub(super) spec: SessionSpec,
    pub(super) limits: Limits,
    pub(super) network: NetworkGrant,
    pub(super) volumes: Vec<GrantedVolume>,
    pub(super) runner_address: String,
    pub(super) origin: Option<Origin>,
    pub(super) tethered: bool,
    pub(super) bill: Option<Bill>,
    /// Its name and digest. `None` is `host`.
    pub(super) image: Option<(String, Digest)>,
}

/// What a fork is made from.
#[derive(Serialize, Deserialize)]
pub(super) struct Origin {
    pub(super) parent: String,
    /// The parent's own files, in the image store.
    pub(super) layer: Option<PathBuf>,
}

/// In a supervisor it never returns.
pub fn init() {
    if env::args_os().nth(1).as_deref() == Some(OsStr::new(FLAG)) {
        process::exit(supervise().is_err().into());
    }
}

/// Returns once the session takes requests, with the connection that a tethered one lives by.
pub(super) fn spawn(
    local: &Local,
    request: &Request,
    Keeping { idle_timeout, tethered, .. }: Keeping,
    origin: Option<Origin>,
    image: Option<&Image>,
) -> Result<Connection> {
    // A fork may be made from any folder.
    let mut job = Job { command: None, ..request.job.clone() };
    for bind in &mut job.binds {
        bind.source =
            path::absolute(&bind.source).map_err(|error| Error::io("bind", &bind.source, error))?;
    }
    let order = Order {
        version: VERSION,
        home: local.state.home().to_owned(),
        id: request.id.to_owned(),
        spec: SessionSpec { job, options: request.options.clone(), idle_timeout },
        limits: request.limits,
        network: request.network.clone(),
        volumes: request.volumes.clone(),
        runner_address: request.runner_address.to_owned(),
        origin,
        tethered,
        bill: request.reservation.bill(),
        image: image.map(|image| (image.name.clone(), image.digest)),
    };
    let program = supervisor_program();
    let start = || {
        let (ours, theirs) = UnixStream::pair()?;
        let mut command = process::Command::new(program);
        command.arg0("pinfold").args([FLAG, request.id]).stdin(OwnedFd::from(theirs));
        // It exits at once, leaving the supervisor to be nobody's child.
        command.stdout(Stdio::null()).stderr(Stdio::null()).status()?;
        drop(command);
        let mut connection = Connection::new(ours, TIMEOUT)?;
        connection.send(&order, None)?;
        let reply: Result<()> = connection.receive(START_TIMEOUT)?.ok_or(ErrorKind::TimedOut)?;
        io::Result::Ok(reply.map(|()| connection))
    };
    start().unwrap_or_else(|cause| Err(supervisor_failed(&cause)))
}

fn supervise() -> io::Result<()> {
    pinfold_sandbox::detach_process()?;
    let _ = rustix::thread::set_name(c"pinfold-session");
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let mut creator = Connection::new(socket.into(), TIMEOUT)?;
    let order: Order = creator.receive(TIMEOUT)?.ok_or(ErrorKind::TimedOut)?;
    let start = || {
        if order.version != VERSION {
            let message = "the `pinfold` that is to supervise the session is of another release";
            return Err(Error::new(
                code::UNSUPPORTED,
                message,
                "call `pinfold::init()` first in `main`",
            ));
        }
        let state = State::open(&order.home)?;
        Supervisor::start(Local::open(&state, &Settings::load(&state)?)?, order)
    };
    match start() {
        Err(error) => creator.send(&Result::<()>::Err(error), None),
        Ok(mut supervisor) => {
            // It must not keep the caller's folder busy.
            let _ = env::set_current_dir("/");
            // A session whose id nobody has learnt would only be in the way.
            if creator.send(&Result::<()>::Ok(()), None).is_err() {
                supervisor.stop(true);
            }
            supervisor.tether_to(creator);
            supervisor.serve();
            Ok(())
        }
    }
}

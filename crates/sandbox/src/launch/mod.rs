//! Takes a plan to the point where its init is confined and waiting for a command.

mod builtin;
mod calls;
mod devices;
mod hooks;
mod kernel_files;
mod network;
mod oci;
mod root;
mod script;
mod step;
mod vfork;

use std::fs::File;
use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{Error, Result, code};
use rustix::io::Errno;
use rustix::thread::UnshareFlags;

use self::root::Builder;
pub(crate) use self::script::Child;
use self::script::Script;
use self::step::Step;
use crate::machine::SEE_DOCTOR;
use crate::scratch::Scratch;
use crate::seccomp::SetIdGuard;
use crate::signals::StopDelay;
use crate::wire::{self, Header};
use crate::{Cgroup, Ids, Plan, channel, ids, seccomp};

/// How long the sandbox may take to answer an order.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Takes each FUSE mount's place in the plan and its device, and must start to answer it.
pub type ServeFuse<'a> = dyn FnMut(usize, OwnedFd) -> Result<()> + 'a;

pub(crate) struct Launched {
    pub(crate) child: Child,
    pub(crate) control: UnixStream,
    pub(crate) storage: Scratch,
    pub(crate) sockets: Vec<OwnedFd>,
    pub(crate) scratch: Option<OwnedFd>,
    /// The mount namespace, held so that FUSE mounts outlast the processes that use them.
    pub(crate) mounts: Option<File>,
    /// An OCI runtime's standard error.
    pub(crate) log: Option<PipeReader>,
}

pub(crate) fn launch(plan: &Plan, cgroup: &Cgroup, serve: &mut ServeFuse) -> Result<Launched> {
    if let Some(obstacle) = crate::kernel_obstacle() {
        return Err(obstacle.into_error(code::SANDBOX_FAILED));
    }
    let _delay = StopDelay::new();
    let mut storage = Scratch::open(plan)?;
    let (mut launched, steps) = start(plan, cgroup)?;
    if let Some(mount) = storage.mount_disk(plan)? {
        launched.tell(Header::new(wire::PROCEED, 0, 0), &[mount.as_fd()], &[]);
    }
    if plan.lend_scratch {
        launched.expect(wire::SCRATCH, &steps, serve)?;
        if let Some(top) = &launched.scratch {
            storage.seed(plan, top.as_fd())?;
        }
        launched.tell(Header::new(wire::PROCEED, 0, 0), &[], &[]);
    }
    if !plan.passthrough.hooks.is_empty() {
        launched.expect(wire::HOOKS, &steps, serve)?;
        hooks::run_all(&plan.passthrough.hooks, launched.child.pid)?;
        launched.tell(Header::new(wire::PROCEED, 0, 0), &[], &[]);
    }
    let guard = SetIdGuard::of(plan);
    let program = seccomp::program(guard, plan.feign_root);
    if launched.log.is_none()
        && let Some(base) = plan.ids.outside((0, 0))
    {
        launched.expect(wire::MAP_IDS, &steps, serve)?;
        ids::map_sandbox(launched.child.pid, base)?;
        launched.tell(Header::new(wire::PROCEED, 0, 0), &[], &[]);
    }
    // The init is one of the processes that the limit counts.
    let processes = plan.process_limit.map_or(0, |limit| limit as u32 + 1);
    let settings =
        Header::new(wire::CONFIGURE, processes, (guard == SetIdGuard::WithBroker).into());
    launched.tell(settings, storage.lock_for_init().as_slice(), &program);
    match launched.expect(wire::READY, &steps, serve)?.values[0] {
        0 => {
            storage.finish_start(plan, launched.child.pidfd.as_fd())?;
            launched.storage = storage;
            Ok(launched)
        }
        errno => Err(failed(
            "apply seccomp and resource limits",
            io::Error::from_raw_os_error(errno as i32),
        )),
    }
}

fn start(plan: &Plan, cgroup: &Cgroup) -> Result<(Launched, Arc<[Step]>)> {
    let runtime =
        plan.runtime.locate(plan.ids).map_err(|o| o.into_error(code::RUNTIME_UNAVAILABLE))?;
    let log =
        runtime.as_ref().map(|_| io::pipe()).transpose().map_err(|e| failed("make a pipe", e))?;
    let job_user = plan.ids.outside((plan.user.uid, plan.user.gid));
    let namespaces =
        plan.mounts.iter().map(|mount| mount.acts_as.zip(job_user).map(owner_map).transpose());
    let namespaces = namespaces.collect::<Result<Vec<_>>>()?;
    let entry = cgroup.entry()?;
    let (control, theirs) = socket_pair()?;

    let kept = entry.tasks.iter().chain(namespaces.iter().flatten()).map(AsRawFd::as_raw_fd);
    let mut script =
        Script::new(theirs, kept.chain(log.iter().map(|(_, writer)| writer.as_raw_fd())));
    script.steps.extend(entry.tasks.iter().map(|tasks| Step::JoinCgroup(tasks.as_raw_fd())));
    let mut builder = Builder { script: &mut script, plan };
    match runtime.as_ref().zip(log.as_ref()) {
        None => {
            builder.enter_namespaces();
            builder.assemble_root(&namespaces, |builder| builder.mount_kernel_files(cgroup));
            builder.await_hooks();
            builder.become_init();
        }
        Some((program, (_, writer))) => {
            builder.enter_network();
            builder.assemble_root(&namespaces, |builder| builder.stage_cgroup_view(cgroup));
            builder.become_runtime(program, writer.as_raw_fd());
        }
    }

    let mut flags = UnshareFlags::NEWNS | UnshareFlags::NEWPID;
    flags.set(UnshareFlags::NEWUSER, plan.ids == Ids::Caller);
    let (child, steps) = script
        .start(control.as_fd(), flags, entry.folder.as_ref().map(AsFd::as_fd))
        .map_err(|error| failed("create namespaces", error))?;
    Ok((
        Launched {
            child,
            control,
            storage: Scratch::default(),
            sockets: Vec::new(),
            scratch: None,
            mounts: None,
            log: log.map(|(reader, _)| reader),
        },
        steps,
    ))
}

impl Launched {
    /// Sends an order. If the other end has died, the next read says so, and why.
    pub(crate) fn tell(&self, order: Header, fds: &[BorrowedFd], body: &[u8]) {
        let _ = channel::send(self.control.as_fd(), order, fds, body);
    }

    pub(crate) fn hold_mounts(&mut self) {
        let open = || File::open(format!("/proc/{}/ns/mnt", self.child.pid)).ok();
        self.mounts = self.mounts.take().or_else(open);
    }

    fn expect(&mut self, kind: u32, steps: &[Step], serve: &mut ServeFuse) -> Result<Header> {
        match channel::receive(self.control.as_fd()) {
            Ok((header @ Header { kind: wire::SCRATCH, .. }, top @ Some(_))) => {
                self.scratch = top;
                Ok(header)
            }
            Ok((header, _)) if header.kind == kind => Ok(header),
            Ok((Header { kind: wire::SOCKET, .. }, Some(socket))) => {
                self.sockets.push(socket);
                self.expect(kind, steps, serve)
            }
            Ok((Header { kind: wire::FUSE, values: [index, ..], .. }, Some(device))) => {
                self.hold_mounts();
                serve(index as usize, device)?;
                self.expect(kind, steps, serve)
            }
            Ok((Header { kind: wire::SOCKET, .. }, None)) => Err(Error::new(
                code::GATE_FAILED,
                "there are no descriptors left for the gate",
                "raise `ulimit -n`",
            )),
            Ok((Header { kind: wire::STEP_FAILED, values: [index, errno, ..], .. }, _)) => Err(
                step_error(steps.get(index as usize), io::Error::from_raw_os_error(errno as i32)),
            ),
            Ok(_) => Err(self.lost(Errno::PROTO)),
            Err(errno) => Err(self.lost(errno)),
        }
    }

    /// Ends a sandbox that has stopped answering, and explains what is known.
    pub(crate) fn lost(&mut self, errno: Errno) -> Error {
        if self.log.is_some() {
            self.child.exits_within(Duration::from_secs(1)); // Time for its last words.
        }
        self.child.reap();
        let Some(log) = self.log.take() else {
            let cause = if errno == Errno::AGAIN { "does not answer" } else { "was killed" };
            return Error::new(
                code::SANDBOX_FAILED,
                format!("the sandbox's init {cause}"),
                SEE_DOCTOR,
            );
        };
        let mut words = Vec::new();
        let _ = log.take(4096).read_to_end(&mut words);
        let message = format!("the runtime failed: {}", String::from_utf8_lossy(&words).trim());
        Error::new(
            code::RUNTIME_UNAVAILABLE,
            message,
            "upgrade the runtime, or leave out --runtime",
        )
    }
}

fn step_error(step: Option<&Step>, cause: io::Error) -> Error {
    let error = failed(&step.map_or("start".into(), Step::describe), cause);
    let hint = match step {
        Some(Step::MapOwners { .. }) => {
            "its filesystem has no id-mapped mounts: bind it read-only, or use ext4, XFS or Btrfs"
        }
        Some(Step::Attach { .. }) => {
            "inside another bind, the path must hold no link, and must already exist if that bind is read-only"
        }
        Some(Step::MountFuse { .. }) => {
            let hint = "$HOME must not be a folder above /mnt/volumes; see also `pinfold doctor`";
            return Error::new(code::MOUNT_FAILED, error.message, hint);
        }
        Some(Step::Offer(_)) => {
            let hint = "two rules, or a rule and --inference, may not share an address and port";
            return Error::new(code::GATE_FAILED, error.message, hint);
        }
        _ => return error,
    };
    Error { hint: hint.into(), ..error }
}

pub(crate) fn failed(action: &str, cause: impl Into<io::Error>) -> Error {
    let cause = cause.into();
    // What the kernel answers when user namespaces are forbidden, or their number is 0.
    let forbidden =
        matches!(Errno::from_io_error(&cause), Some(Errno::PERM | Errno::ACCESS | Errno::NOSPC));
    let message = format!("cannot {action}: {cause}");
    match forbidden.then(crate::user_namespace_obstacle).flatten() {
        Some(obstacle) => Error::new(
            code::SANDBOX_FAILED,
            format!("{message}; {}", obstacle.cause),
            obstacle.cure,
        ),
        None => Error::new(code::SANDBOX_FAILED, message, SEE_DOCTOR),
    }
}

fn socket_pair() -> Result<(UnixStream, UnixStream)> {
    let pair = UnixStream::pair().and_then(|(ours, theirs)| {
        ours.set_read_timeout(Some(TIMEOUT))?;
        ours.set_write_timeout(Some(TIMEOUT))?;
        Ok((ours, theirs))
    });
    pair.map_err(|error| failed("make a socket", error))
}

/// A user namespace that shows files of `owner` as files of `job`. Only a process can make one.
fn owner_map((owner, job): ((u32, u32), (u32, u32))) -> Result<OwnedFd> {
    let (ours, theirs) = socket_pair()?;
    let mut script = Script::new(theirs, []);
    script.push(Step::Await { slot: None });
    let (child, _) = script
        .start(ours.as_fd(), UnshareFlags::NEWUSER, None)
        .map_err(|e| failed("create namespaces", e))?;
    ids::map_owner(child.pid, owner, job)?;
    let path = format!("/proc/{}/ns/user", child.pid);
    File::open(&path).map(Into::into).map_err(|error| Error::io("open", &path, error))
}

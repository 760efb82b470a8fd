//! Takes a plan to the point where its init is confined and waiting for a command.
//!
//! The supervisor compiles the plan into a [`Script`] of [`Step`](step::Step)s, and clones. The clone, called the
//! launcher, runs the steps and then executes the init or an OCI runtime. Meanwhile the supervisor does the parts that
//! the launcher cannot: it prepares the scratch disk, runs hooks and maps ids.

mod builder;
mod builtin;
mod capabilities;
mod child;
mod devices;
mod fuse;
mod hooks;
mod limit_view;
mod masked_paths;
mod namespace_root;
mod network;
mod oci;
mod owner_maps;
mod private_mounts;
mod root;
mod script;
mod step;
mod syscalls;
mod vfork;

use std::fs::File;
use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{Result, code};
use rustix::io::Errno;
use rustix::process::Pid;
use rustix::thread::UnshareFlags;
use tracing::debug_span;

use self::builder::ScriptBuilder;
use self::child::Child;
pub(crate) use self::namespace_root::{as_root_of_own_files, run_in_namespaces};
use self::owner_maps::OwnerMaps;
use self::script::{RunningScript, Script};
use self::step::Step;
pub(crate) use self::syscalls::check;
use crate::error::LaunchError;
use crate::scratch::Scratch;
use crate::signals::DeferredStop;
use crate::wire::{Report, Request};
use crate::{Cgroup, Ids, Plan, Runtime, channel, ids, seccomp};

/// How long the launcher or the init may take to answer.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
/// How much of a failed OCI runtime's output is quoted.
const MAX_RUNTIME_OUTPUT_BYTES: u64 = 4096;

/// Takes the index of each FUSE mount, and its device, which it must start to serve. The plan's `fuse_mounts` are
/// counted first, and then its `served_mounts`.
pub type ServeFuse<'a> = dyn FnMut(usize, OwnedFd) -> Result<()> + 'a;

/// The sandbox's first process, and what it has sent to the supervisor.
pub(crate) struct Launched {
    pub(crate) child: Child,
    pub(crate) control: UnixStream,
    pub(crate) network_descriptors: Vec<OwnedFd>,
    pub(crate) scratch_top: Option<OwnedFd>,
    pub(crate) root: Option<OwnedFd>,
    /// Held so that FUSE mounts outlast the processes that use them.
    pub(crate) mount_namespace: Option<File>,
    /// The output of an OCI runtime. The built-in launcher has none.
    runtime_output: Option<PipeReader>,
}

/// A launch in progress.
struct Launch<'a, 'f> {
    launched: Launched,
    script: Arc<RunningScript>,
    serve_fuse: &'a mut ServeFuse<'f>,
}

#[tracing::instrument(level = "debug", skip_all, fields(runtime = plan.runtime.name()))]
pub(crate) fn launch(
    plan: &Plan,
    cgroup: &Cgroup,
    serve_fuse: &mut ServeFuse,
) -> Result<(Launched, Scratch)> {
    if let Some(obstacle) = crate::kernel_obstacle() {
        return Err(obstacle.into_error(code::SANDBOX_FAILED));
    }
    let mut scratch = Scratch::open(plan)?;
    // guard: ctrl-z-waits-for-the-launch
    let _deferred_stop = Some(DeferredStop::new());
    let (launched, script) = start_launcher(plan, cgroup)?;
    let mut launch = Launch { launched, script, serve_fuse };
    let result = launch.run(plan, &mut scratch);
    launch.script.trace_step_times();
    result?;
    let init = &launch.launched.child;
    scratch.finish_start(plan, (init.pid, init.pidfd()))?;
    Ok((launch.launched, scratch))
}

#[tracing::instrument(name = "clone", level = "debug", skip_all)]
fn start_launcher(plan: &Plan, cgroup: &Cgroup) -> Result<(Launched, Arc<RunningScript>)> {
    let runtime_program = plan
        .runtime
        .locate(plan.ids)
        .map_err(|obstacle| obstacle.into_error(code::RUNTIME_UNAVAILABLE))?;
    let runtime = match runtime_program {
        Some(program) => Some((program, io::pipe().map_err(LaunchError::system("make a pipe"))?)),
        None => None,
    };
    let owner_maps = OwnerMaps::for_plan(plan)?;
    let join = cgroup.open_for_clone()?;
    let (control, launchers_end) = control_socket_pair()?;

    let mut inherited: Vec<_> = join.tasks_files.iter().map(AsRawFd::as_raw_fd).collect();
    inherited.extend(owner_maps.descriptors());
    inherited.extend(runtime.iter().map(|(_, (_, output))| output.as_raw_fd()));
    let mut script = Script::new(launchers_end, inherited);
    for tasks_file in &join.tasks_files {
        script.push(Step::JoinCgroup(tasks_file.as_raw_fd()));
    }
    let mut builder = ScriptBuilder { script: &mut script, plan };
    match &runtime {
        None => {
            builder.enter_namespaces();
            builder.allow_ping();
            builder.assemble_root(&owner_maps, |builder| builder.mount_kernel_filesystems(cgroup));
            builder.wait_for_hooks();
            builder.become_init();
        }
        Some((program, (_, output))) => {
            builder.enter_network_namespace();
            builder.allow_ping();
            builder.assemble_root(&owner_maps, |builder| builder.stage_cgroups_for_runtime(cgroup));
            builder.become_runtime(program, output.as_raw_fd());
        }
    }

    let mut namespaces = UnshareFlags::NEWNS | UnshareFlags::NEWPID;
    // An ordinary user needs a user namespace first, to mount anything at all.
    namespaces.set(UnshareFlags::NEWUSER, !plan.ids.is_privileged());
    let (child, script) = script
        .start(control.as_fd(), namespaces, join.folder.as_ref().map(AsFd::as_fd))
        .map_err(LaunchError::system("create namespaces"))?;
    let launched = Launched {
        child,
        control,
        network_descriptors: Vec::new(),
        scratch_top: None,
        root: None,
        mount_namespace: None,
        runtime_output: runtime.map(|(_, (reader, _))| reader),
    };
    Ok((launched, script))
}

impl Launch<'_, '_> {
    /// The supervisor's half of the launch. Its order matches that of the script's steps.
    fn run(&mut self, plan: &Plan, scratch: &mut Scratch) -> Result<()> {
        if let Ids::Subordinate(ids) = plan.ids {
            ids.map_and_keep(self.launched.child.pid)?;
            self.launched.send(Request::Proceed, &[], &[]);
        }
        if let Some(mount) = scratch.mount_disk(plan)? {
            self.launched.send(Request::Proceed, &[mount.as_fd()], &[]);
        }
        if plan.lend_scratch {
            self.wait_for(Report::ScratchMounted)?;
            if let Some(top) = &self.launched.scratch_top {
                scratch.seed(plan, top.as_fd())?;
            }
            self.launched.send(Request::Proceed, &[], &[]);
        }
        if !plan.passthrough.hooks.is_empty() {
            self.wait_for(Report::ReadyForHooks)?;
            for hook in &plan.passthrough.hooks {
                hooks::run(hook, self.launched.child.pid)?;
            }
            self.launched.send(Request::Proceed, &[], &[]);
        }

        // The filter is compiled here, while the launcher is still at work.
        let seccomp_program = seccomp::program(plan);
        // An OCI runtime makes the user namespace itself.
        if plan.runtime == Runtime::Builtin
            && let Ids::Shifted { base } = plan.ids
        {
            let _span = debug_span!("wait_for_root").entered();
            self.wait_for(Report::NeedsIdMaps)?;
            // guard: sandbox-root-is-not-host-root
            let first_host_ids = (base, base);
            ids::map_sandbox(self.launched.child.pid, first_host_ids)?;
            self.launched.send(Request::Proceed, &[], &[]);
        }

        let _span = debug_span!("wait_for_init").entered();
        let configure = Request::Configure {
            // The init is one of the processes that the limit counts.
            process_limit: plan.process_limit.map_or(0, |limit| limit as u32 + 1),
            // gVisor cannot pass a system call on to the init.
            use_broker: (plan.runtime != Runtime::Runsc).into(),
            root_capabilities: plan.profile.capability_mask(),
        };
        self.launched.send(configure, scratch.lock_for_init().as_slice(), &seccomp_program);
        self.wait_for(Report::Configured { errno: 0 })
    }

    /// Waits for one report, and takes the descriptors that the launcher sends before it.
    fn wait_for(&mut self, expected: Report) -> Result<()> {
        let os_error = |errno: u32| io::Error::from_raw_os_error(errno as i32);
        loop {
            let (report, fd) =
                self.launched.receive().map_err(|errno| self.launched.abandon(errno))?;
            match (report, fd) {
                (Report::ScratchMounted, Some(top)) => self.launched.scratch_top = Some(top),
                (Report::RootMounted, Some(root)) => self.launched.root = Some(root),
                // The kernel drops a descriptor that this process has no room for. Going on would skip the seed.
                (Report::ScratchMounted | Report::RootMounted, None) => {
                    let action = "take scratch from the launcher";
                    return Err(LaunchError::system(action)(Errno::MFILE.into()).into());
                }
                (Report::NetworkDescriptor, Some(fd)) => self.launched.network_descriptors.push(fd),
                (Report::NetworkDescriptor, None) => {
                    return Err(LaunchError::NoDescriptorForGate.into());
                }
                (Report::FuseMounted { index }, Some(device)) => {
                    self.launched.hold_mount_namespace();
                    (self.serve_fuse)(index as usize, device)?;
                }
                (Report::StepFailed { index, errno }, _) => {
                    return Err(self.script.step_error(index as usize, os_error(errno)).into());
                }
                (Report::Configured { errno: errno @ 1.. }, _) => {
                    let action = "apply seccomp and resource limits";
                    return Err(LaunchError::system(action)(os_error(errno)).into());
                }
                _ if report == expected => {}
                _ => return Err(self.launched.abandon(Errno::PROTO).into()),
            }
            if report == expected {
                return Ok(());
            }
        }
    }
}

impl Launched {
    /// Sends a request. If the other end has died, the next read finds that out, and why.
    pub(crate) fn send(&self, request: Request, fds: &[BorrowedFd], body: &[u8]) {
        if let Err(errno) = channel::send(self.control.as_fd(), request, fds, body) {
            tracing::debug!(%errno, ?request, "cannot reach the sandbox");
        }
    }

    pub(crate) fn receive(&self) -> rustix::io::Result<(Report, Option<OwnedFd>)> {
        let (header, fd) = channel::receive(self.control.as_fd())?;
        Ok((Report::decode(header).ok_or(Errno::PROTO)?, fd))
    }

    pub(crate) fn hold_mount_namespace(&mut self) {
        if self.mount_namespace.is_none() {
            self.mount_namespace = File::open(format!("/proc/{}/ns/mnt", self.child.pid)).ok();
        }
    }

    /// Ends a sandbox whose socket has failed with `errno`, and says what is known of the cause.
    pub(crate) fn abandon(&mut self, errno: Errno) -> LaunchError {
        let Some(runtime_output) = self.runtime_output.take() else {
            self.child.kill_and_reap();
            return match errno {
                Errno::AGAIN => LaunchError::InitUnresponsive,
                _ => LaunchError::InitKilled(errno.into()),
            };
        };
        // The runtime gets a moment to print why it is failing.
        self.child.exits_within(Duration::from_secs(1));
        self.child.kill_and_reap();
        let mut output = Vec::new();
        if let Err(error) = runtime_output.take(MAX_RUNTIME_OUTPUT_BYTES).read_to_end(&mut output) {
            tracing::debug!(%error, "cannot read the runtime's output");
        }
        LaunchError::Runtime { output: String::from_utf8_lossy(&output).trim().to_owned() }
    }
}

/// The supervisor's end, which has timeouts, and the clone's.
fn control_socket_pair() -> Result<(UnixStream, UnixStream), LaunchError> {
    let make = || {
        let (supervisors_end, clones_end) = UnixStream::pair()?;
        supervisors_end.set_read_timeout(Some(REPLY_TIMEOUT))?;
        supervisors_end.set_write_timeout(Some(REPLY_TIMEOUT))?;
        Ok((supervisors_end, clones_end))
    };
    make().map_err(LaunchError::system("make a socket"))
}

/// Only a process can make a user namespace, so a clone waits in one while `open` is given its pid.
fn with_new_user_namespace<T>(open: impl FnOnce(Pid) -> Result<T>) -> Result<T> {
    let (control, clones_end) = control_socket_pair()?;
    let mut script = Script::new(clones_end, Vec::new());
    script.push(Step::WaitForSupervisor);
    let (child, _) = script
        .start(control.as_fd(), UnshareFlags::NEWUSER, None)
        .map_err(LaunchError::system("create namespaces"))?;
    open(child.pid)
}

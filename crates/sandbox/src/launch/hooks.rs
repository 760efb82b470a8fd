//! Runs a plan's hooks from the supervisor, while the launcher waits before switching its root.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::Mode;
use rustix::process::{Pid, umask};
use rustix::thread::move_into_link_name_space;
use serde_json::json;

use super::builder::staged;
use crate::Hook;
use crate::error::LaunchError;
use crate::tool::{memory_file, run_tool};

pub(super) const OCI_VERSION: &str = "1.0.2";

pub(super) fn run(hook: &Hook, launcher: Pid) -> Result<(), LaunchError> {
    let mut command = command(hook, launcher).map_err(LaunchError::HookSetup)?;
    run_tool(&mut command, hook.timeout)?;
    Ok(())
}

fn command(hook: &Hook, launcher: Pid) -> io::Result<Command> {
    let mut command = Command::new(&hook.program);
    if let Some((name, arguments)) = hook.arguments.split_first() {
        command.arg0(name).args(arguments);
    }
    // A hook gets no variable of the job's or the image's, since it runs as root and would obey an LD_PRELOAD.
    command.env_clear().envs(hook.variables.iter().cloned());
    command.stdin(container_state(hook, launcher)?);

    let mut namespaces = Vec::new();
    if hook.inside {
        for kind in ["net", "ipc", "uts", "mnt"] {
            namespaces.push(File::open(format!("/proc/{launcher}/ns/{kind}"))?);
        }
    }
    let enter_namespaces = move || {
        // The job must be able to read what the hook makes.
        umask(Mode::from_raw_mode(0o022));
        for namespace in &namespaces {
            move_into_link_name_space(namespace.as_fd(), None)?;
        }
        Ok(())
    };
    // SAFETY: only a process with one thread can join a mount namespace, so it happens after the
    // fork. The closure makes system calls and nothing else.
    unsafe { command.pre_exec(enter_namespaces) };
    Ok(command)
}

/// The OCI state document, which a hook reads on its standard input.
fn container_state(hook: &Hook, launcher: Pid) -> io::Result<File> {
    // From outside the launcher's mount namespace, the stage is reached through `/proc`.
    let prefix = if hook.inside { String::new() } else { format!("/proc/{launcher}/root") };
    let state = json!({
        "ociVersion": OCI_VERSION,
        "id": format!("pinfold-{launcher}"),
        "status": "creating",
        "pid": launcher.as_raw_pid(),
        "bundle": format!("{prefix}{}", staged("/").display()),
    });
    let file = memory_file()?;
    file.write_all_at(state.to_string().as_bytes(), 0)?;
    Ok(file)
}

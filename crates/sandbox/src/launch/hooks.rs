//! Runs a plan's hooks from the supervisor, while the clone waits before switching its root.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use pinfold_model::{Error, Result, code};
use rustix::fs::Mode;
use rustix::process::{Pid, umask};
use rustix::thread::move_into_link_name_space;
use serde_json::json;

use super::root::staged;
use crate::Hook;
use crate::tool::{memory_file, run_tool};

pub(super) const OCI_VERSION: &str = "1.0.2";

pub(super) fn run_all(hooks: &[Hook], clone: Pid) -> Result<()> {
    hooks.iter().try_for_each(|hook| run(hook, clone)).map_err(|cause| {
        let hint = "write the CDI specification again, with `nvidia-ctk cdi generate`";
        Error::new(code::GPU_FAILED, format!("a device's hook failed: {cause}"), hint)
    })
}

fn run(hook: &Hook, clone: Pid) -> io::Result<()> {
    let (view, joined) = match hook.inside {
        true => (String::new(), &["net", "ipc", "uts", "mnt"][..]),
        false => (format!("/proc/{clone}/root"), &[][..]),
    };
    let state = json!({
        "ociVersion": OCI_VERSION,
        "id": format!("pinfold-{clone}"),
        "status": "creating",
        "pid": clone.as_raw_pid(),
        "bundle": format!("{view}{}", staged("/").display()),
    });
    let input = memory_file()?;
    input.write_all_at(state.to_string().as_bytes(), 0)?;
    let namespaces = joined.iter().map(|kind| File::open(format!("/proc/{clone}/ns/{kind}")));
    let namespaces = namespaces.collect::<io::Result<Vec<_>>>()?;

    let mut command = Command::new(&hook.program);
    if let Some((name, rest)) = hook.arguments.split_first() {
        command.arg0(name).args(rest);
    }
    // Nothing of the job's or the image's: a hook is root, and would obey an LD_PRELOAD.
    command.env_clear().envs(hook.variables.iter().cloned()).stdin(input);
    let enter = move || {
        // The job must be able to read what the hook makes.
        umask(Mode::from_raw_mode(0o022));
        Ok(namespaces.iter().try_for_each(|file| move_into_link_name_space(file.as_fd(), None))?)
    };
    // SAFETY: only a process with one thread can join a mount namespace, so it happens after the
    // fork. `enter` makes system calls and nothing else.
    unsafe { command.pre_exec(enter) };
    run_tool(&mut command, hook.timeout).map(drop).map_err(io::Error::other)
}

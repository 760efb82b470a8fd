//! The `docker`, `podman` and `apple` providers, which drive a container engine through its command-line client.

mod attached;
mod command;
mod flags;
mod inspect;

use std::sync::Arc;

use pinfold_config::ProviderKind;
use pinfold_engine::ProviderRequest;
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Exec, Guard, Outcome, Profile, RegistryRef, Result, code};

use self::attached::AttachedProcess;
pub(crate) use self::command::resolved_settings;
use self::command::{CALL_TIMEOUT, EngineError};
use crate::backend::{Backend, DelegatedProcess, DelegatedSandbox, InputSource, Offer};
use crate::context::ProviderContext;
use crate::enforcement::Enforcement;
use crate::plan::DelegationPlan;

#[derive(Clone)]
pub(crate) struct Container {
    context: ProviderContext,
}

/// What a new container runs as its main command.
#[derive(Clone, Copy)]
enum MainCommand {
    /// The container starts at once and sleeps. Commands are then started in it with `exec`.
    Sleep,
    /// The container holds the job's command, and is not started yet.
    Job { has_input: bool },
}

impl Container {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        Self { context: context.clone() }
    }

    fn is_apple(&self) -> bool {
        self.context.kind() == ProviderKind::Apple
    }

    /// An engine has no default image, so the job must name one.
    fn required_image<'a>(
        &self,
        request: &ProviderRequest<'a>,
        enforcement: &Enforcement,
    ) -> Result<&'a RegistryRef> {
        enforcement.registry_image(request)?.ok_or_else(|| {
            self.context.unsupported("use the `host` image").with_hint("name one with --image")
        })
    }

    #[tracing::instrument(level = "debug", skip_all)]
    fn create_container(
        &self,
        plan: &DelegationPlan,
        main_command: MainCommand,
    ) -> Result<DelegatedSandbox> {
        let job = plan.request.job;
        let name = plan.name();
        let reference = self.required_image(plan.request, plan.enforcement)?;
        let image = self.ensure_image(reference)?;
        plan.check_image(&image.digests, &image.labels)?;
        let mut sandbox = plan.sandbox(&name, reference.digest.or(image.digests.first().copied()));
        if job.command.is_none() && !plan.is_session {
            if image.command.is_empty() {
                let message =
                    format!("no command was given, and the image {reference} has none of its own");
                return Err(Error::new(code::NO_COMMAND, message, "put one after `--`"));
            }
            sandbox.command.clone_from(&image.command);
            if let Some(folder) = job.start_folder().or(image.working_dir.clone()) {
                sandbox.folder = folder;
            }
        }
        let mut variables = plan.variables();
        // Under `dev` the user's own home is writable, and the engine names it.
        if !image.has_home && job.profile == Profile::Strict {
            variables.entry("HOME".into()).or_insert("/tmp".into());
        }
        let env_file = self.write_env_file(&variables)?;

        let verb = match main_command {
            MainCommand::Sleep => "run",
            MainCommand::Job { .. } => "create",
        };
        let mut arguments = vec![verb.to_owned(), format!("--name={name}")];
        arguments.extend(self.confinement_flags(plan, &image)?);
        arguments.push(format!("--env-file={}", env_file.path().display()));
        match main_command {
            MainCommand::Sleep => {
                // The sleep is finite, so that the container ends even if nothing here is left to stop it.
                let script =
                    format!("sleep {}", plan.enforcement.limits.max_duration_ms / 1000 + 60);
                let rest = ["--detach", "--entrypoint=/bin/sh", &image.id, "-c", &script];
                arguments.extend(rest.map(String::from));
            }
            MainCommand::Job { has_input } => {
                if has_input {
                    arguments.push("--interactive".into());
                }
                arguments.push(format!("--workdir={}", sandbox.folder));
                arguments.push("--entrypoint=".into());
                arguments.push(image.id);
                arguments.extend(sandbox.command.iter().cloned());
            }
        }
        plan.register_for_cleanup(&name)?;
        self.call(&arguments, CALL_TIMEOUT * 4)?;
        Ok(sandbox)
    }

    /// Whether a job must be started with `exec`, as a session's commands are, rather than as the main command.
    fn needs_exec(&self, plan: &DelegationPlan, has_input: bool) -> bool {
        let working_dir = plan.request.job.start_folder().unwrap_or_default();
        // An engine would create a working folder in scratch as root's.
        let starts_in_scratch =
            working_dir.starts_with("/workspace/") || working_dir.starts_with("/tmp/");
        // Only the wrapper for `exec` can read input from a named pipe.
        let needs_pipe = has_input && self.context.kind() == ProviderKind::Podman;
        // Apple's engine records no exit status against which to check its client's.
        self.is_apple() || starts_in_scratch || needs_pipe
    }
}

impl Backend for Container {
    fn context(&self) -> &ProviderContext {
        &self.context
    }

    fn offer(&self) -> Offer {
        let offer = match self.context.kind() {
            ProviderKind::Docker => Offer::new("Docker", 400),
            ProviderKind::Podman => Offer::new("Podman", 400),
            _ => Offer::new("Apple container", 1000),
        };
        Offer { has_network: false, is_on_this_machine: true, ..offer }
    }

    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()> {
        let job = request.job;
        self.required_image(request, enforcement)?;
        enforcement.refuse_pinfold_only_features(request)?;
        enforcement
            .refuse_if(!request.network.rules.allows_nothing(), "hold a job to a list of hosts")?;
        self.check_variables(&job.env)?;

        // Scratch is a tmpfs, and filling it must give ENOSPC rather than an OOM kill.
        let max_scratch_mib = enforcement.limits.memory_mib / 2;
        if enforcement.limits.scratch_disk_mib > max_scratch_mib {
            enforcement.limits.scratch_disk_mib = max_scratch_mib;
            if job.asks_for(Guard::Disk) {
                let size = format_size(max_scratch_mib * MIB);
                enforcement.warnings.push(format!("scratch is {size} of memory, not disk"));
            }
        }
        if job.has_writable_root() {
            enforcement.mark_unenforced(&[Guard::Disk], "it cannot bound a writable root");
        }
        // An engine's seccomp filter cannot see the mode that `openat2` is given, and refusing that call
        // breaks programs.
        // guard: engine-admits-setuid-in-a-writable-bind
        if job.binds.iter().any(|bind| bind.writable) {
            let reason = "a job can leave a setuid file in a writable bind";
            enforcement.mark_unenforced(&[Guard::Filesystem], reason);
        }
        if self.is_apple() {
            let millicores = enforcement.limits.cpu_millicores;
            if !millicores.is_multiple_of(1000) {
                enforcement.limits.cpu_millicores = millicores.next_multiple_of(1000);
                enforcement.mark_unenforced(&[Guard::Cpu], "it gives only whole CPUs");
            }
            let reason = "the job has a virtual machine to itself";
            enforcement.mark_unenforced(&[Guard::Pids, Guard::Syscalls], reason);
        }
        Ok(())
    }

    fn probe(&self, enforcement: &mut Enforcement) -> Result<()> {
        self.probe_engine(enforcement)
    }

    fn images(&self) -> Result<Vec<String>> {
        let format = if self.is_apple() { "--quiet" } else { "--format={{.Repository}}:{{.Tag}}" };
        let listing = self.call(&["image", "list", format], CALL_TIMEOUT)?;
        Ok(listing.lines().filter(|name| !name.contains("<none>")).map(String::from).collect())
    }

    fn create(&self, plan: &DelegationPlan) -> Result<DelegatedSandbox> {
        self.create_container(plan, MainCommand::Sleep)
    }

    fn start(
        &self,
        sandbox: &DelegatedSandbox,
        exec: &Exec,
        input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        AttachedProcess::start_exec(self, sandbox, exec, input)
    }

    fn submit(
        &self,
        plan: &DelegationPlan,
        input: InputSource,
    ) -> Result<(DelegatedSandbox, Arc<dyn DelegatedProcess>)> {
        let has_input = input.is_some();
        let main_command = if self.needs_exec(plan, has_input) {
            MainCommand::Sleep
        } else {
            MainCommand::Job { has_input }
        };
        let sandbox = self.create_container(plan, main_command)?;
        plan.control.check_uncancelled()?;
        let process = match main_command {
            MainCommand::Sleep => self.start(&sandbox, &Exec::new(&sandbox.command), input)?,
            MainCommand::Job { .. } => AttachedProcess::start_main(self, &sandbox, input)?,
        };
        Ok((sandbox, process))
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        let arguments: &[&str] = match self.context.kind() {
            ProviderKind::Docker => &["rm", "--force", "--volumes", handle],
            ProviderKind::Podman => &["rm", "--force", "--volumes", "--ignore", "--time=0", handle],
            _ => &["delete", "--force", handle],
        };
        match self.call(arguments, CALL_TIMEOUT * 2) {
            Err(error) if !is_no_such_container(&error) => Err(error),
            _ => Ok(None),
        }
    }

    fn has_died(&self, sandbox: &DelegatedSandbox) -> bool {
        if self.is_apple() {
            return false;
        }
        match self.container_state(&sandbox.handle) {
            Ok(state) => matches!(state["Status"].as_str(), Some("exited" | "stopped" | "dead")),
            Err(error) => is_no_such_container(&error),
        }
    }

    fn set_paused(&self, sandbox: &DelegatedSandbox, is_paused: bool) -> Result<()> {
        if self.is_apple() {
            return Err(self.context.unsupported("pause a session"));
        }
        let verb = if is_paused { "pause" } else { "unpause" };
        self.call(&[verb, &sandbox.handle], CALL_TIMEOUT).map(drop)
    }
}

fn is_no_such_container(error: &Error) -> bool {
    matches!(error.find_source(), Some(EngineError::NoSuchContainer(_)))
}

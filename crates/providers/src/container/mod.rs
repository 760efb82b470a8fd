//! Docker, Podman and Apple's `container`, through their commands.

mod attached;
mod command;
mod facts;
mod flags;

use std::sync::Arc;

use pinfold_engine::{ProviderKind, Request};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Exec, Guard, Outcome, Result, code};
use serde_json::Value;

use self::attached::Attached;
use self::command::QUICK;
pub(crate) use self::command::settled;
use self::facts::Image;
use crate::backend::{Backend, Offer, Process, Sandbox, Source};
use crate::link::Link;
use crate::plan::Plan;
use crate::terms::Terms;

#[derive(Clone)]
pub(crate) struct Container {
    link: Link,
}

impl Container {
    pub(crate) fn new(link: &Link) -> Self {
        Self { link: link.clone() }
    }

    fn is_apple(&self) -> bool {
        self.link.kind() == ProviderKind::Apple
    }

    /// Makes the container. With `idle`, that runs in it and waits for commands; otherwise it holds the job's
    /// command, not yet started.
    fn make(&self, plan: &Plan, idle: bool, has_input: bool) -> Result<Sandbox> {
        let (job, name) = (plan.request.job, plan.name());
        let reference = plan.terms.image(plan.request)?.ok_or_else(|| self.needs_image())?;
        let image = self.image(reference)?;
        plan.vet(&image.digests, &image.labels)?;
        let mut sandbox = plan.sandbox(&name, reference.digest.or(image.digests.first().copied()));
        if job.command.is_none() && !plan.is_session {
            let Image { command, folder, .. } = &image;
            sandbox.command.clone_from(command);
            sandbox.folder = job.start_folder().or(folder.clone()).unwrap_or(sandbox.folder);
            if command.is_empty() {
                let message =
                    format!("no command was given, and the image {reference} has none of its own");
                return Err(Error::new(code::NO_COMMAND, message, "put one after `--`"));
            }
        }
        let mut variables = plan.variables();
        if !image.has_home {
            variables.entry("HOME".into()).or_insert("/tmp".into());
        }
        let file = self.variables_file(&variables)?;
        let mut words =
            vec![if idle { "run" } else { "create" }.to_owned(), format!("--name={name}")];
        words.extend(self.confinement(plan, &image)?);
        words.push(format!("--env-file={}", file.path().display()));
        if idle {
            // It ends by itself, should nothing be left here to end it.
            let script = format!("sleep {}", plan.terms.limits.max_duration_ms / 1000 + 60);
            words.extend(
                ["--detach", "--entrypoint=/bin/sh", &image.id, "-c", &script].map(String::from),
            );
        } else {
            words.extend(has_input.then(|| "--interactive".to_owned()));
            words.extend([
                format!("--workdir={}", sandbox.folder),
                "--entrypoint=".to_owned(),
                image.id,
            ]);
            words.extend(sandbox.command.iter().cloned());
        }
        plan.note(&name)?;
        self.ask(&words, QUICK * 4).map(|_| sandbox)
    }

    fn needs_image(&self) -> Error {
        Error {
            hint: "name one with --image".into(),
            ..self.link.unsupported("use the `host` image")
        }
    }
}

impl Backend for Container {
    fn link(&self) -> &Link {
        &self.link
    }

    fn offer(&self) -> Offer {
        let offer = match self.link.kind() {
            ProviderKind::Docker => Offer::new("Docker", 400),
            ProviderKind::Podman => Offer::new("Podman", 400),
            _ => Offer::new("Apple container", 1000),
        };
        Offer { has_network: false, is_here: true, ..offer }
    }

    fn weigh(&self, request: &Request, terms: &mut Terms) -> Result<()> {
        terms.image(request)?.ok_or_else(|| self.needs_image())?;
        terms.refuse_extras(request)?;
        terms.refuse(&[(!request.network.rules.is_empty(), "hold a job to a list of hosts")])?;
        self.check_variables(&request.job.env)?;
        let (job, limits) = (request.job, &mut terms.limits);
        // A full scratch must give ENOSPC, not an OOM kill.
        if limits.scratch_disk_mib > limits.memory_mib / 2 {
            limits.scratch_disk_mib = limits.memory_mib / 2;
            let size = format_size(limits.scratch_disk_mib * MIB);
            terms.warnings.extend(
                job.asks_for(Guard::Disk).then(|| format!("scratch is {size} of memory, not disk")),
            );
        }
        if job.writable_root {
            terms.lack(&[Guard::Disk], "it cannot bound a writable root");
        }
        // An engine's filter cannot see the mode that `openat2` is given, and refusing that call
        // breaks programs.
        if job.binds.iter().any(|bind| bind.writable) {
            terms.lack(&[Guard::Filesystem], "a job can leave a setuid file in a writable bind");
        }
        if self.is_apple() {
            if !terms.limits.cpu_millicores.is_multiple_of(1000) {
                terms.limits.cpu_millicores = terms.limits.cpu_millicores.next_multiple_of(1000);
                terms.lack(&[Guard::Cpu], "it gives only whole CPUs");
            }
            terms.lack(&[Guard::Pids, Guard::Syscalls], "the job has a virtual machine to itself");
        }
        Ok(())
    }

    fn probe(&self, terms: &mut Terms) -> Result<()> {
        self.preflight(terms)
    }

    fn images(&self) -> Result<Vec<String>> {
        let format = if self.is_apple() { "--quiet" } else { "--format={{.Repository}}:{{.Tag}}" };
        let listed = self.ask(&["image", "list", format], QUICK)?;
        Ok(listed.lines().filter(|name| !name.contains("<none>")).map(String::from).collect())
    }

    fn create(&self, plan: &Plan) -> Result<Sandbox> {
        self.make(plan, true, false)
    }

    fn start(&self, sandbox: &Sandbox, exec: &Exec, input: Source) -> Result<Arc<dyn Process>> {
        Attached::exec(self, sandbox, exec, input)
    }

    /// Some jobs run as a session's commands do. Apple's command keeps no exit status to check its own against,
    /// a working folder that an engine makes in scratch is root's, and Podman's input needs a pipe.
    fn submit(&self, plan: &Plan, input: Source) -> Result<(Sandbox, Arc<dyn Process>)> {
        let folder = plan.request.job.start_folder().unwrap_or_default();
        let idle =
            self.is_apple() || ["/workspace/", "/tmp/"].iter().any(|own| folder.starts_with(own));
        let idle = idle || input.is_some() && self.link.kind() == ProviderKind::Podman;
        let sandbox = self.make(plan, idle, input.is_some())?;
        plan.control.check_uncancelled()?;
        let process = match idle {
            true => self.start(&sandbox, &Exec::new(&sandbox.command), input),
            false => Attached::main(self, &sandbox, input),
        };
        process.map(|process| (sandbox, process))
    }

    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        let words: &[&str] = match self.link.kind() {
            ProviderKind::Docker => &["rm", "--force", "--volumes", handle],
            ProviderKind::Podman => &["rm", "--force", "--volumes", "--ignore", "--time=0", handle],
            _ => &["delete", "--force", handle],
        };
        match self.ask(words, QUICK * 2) {
            Err(error) if !is_gone(&error) => Err(error),
            _ => Ok(None),
        }
    }

    fn has_died(&self, sandbox: &Sandbox) -> bool {
        let has_ended =
            |state: Value| ["exited", "stopped", "dead"].iter().any(|own| state["Status"] == *own);
        !self.is_apple()
            && self.state(&sandbox.handle).map_or_else(|error| is_gone(&error), has_ended)
    }

    fn set_paused(&self, sandbox: &Sandbox, is_paused: bool) -> Result<()> {
        if self.is_apple() {
            return Err(self.link.unsupported("pause a session"));
        }
        self.ask(&[if is_paused { "pause" } else { "unpause" }, &sandbox.handle], QUICK).map(drop)
    }
}

fn is_gone(error: &Error) -> bool {
    let said = error.message.to_lowercase();
    ["no such container", "notfound"].iter().any(|words| said.contains(words))
}

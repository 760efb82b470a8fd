//! Plans a build step's sandbox. Unlike a job's, it has only what Docker would give a `RUN`.

use std::path::{Path, PathBuf};

use pinfold_engine::ProviderRequest;
use pinfold_image::LayerStack;
use pinfold_model::units::MIB;
use pinfold_model::{Job, Result};
use pinfold_sandbox::{Mount, NodeKind};

use super::changes::{ChangeReader, Generated};
use super::error::advise_for_build;
use super::mounts::MountTable;
use super::{StepMount, StepMountKind, StepSandbox};
use crate::account::{self, AccountFiles};
use crate::command::Environment;
use crate::driver::SessionUsers;
use crate::layout::{KERNEL_FOLDERS, Layout, hide_state_folder, write_network_files};
use crate::prepare::{Decision, PlannedSandbox, SandboxContents, image_handle};
use crate::skeleton::{EntryKind, ROOT_OWNER, Skeleton};
use crate::trust::{self, InstalledTrust, SandboxFiles};
use crate::{Local, host_image};

impl Local {
    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) fn plan_step(
        &self,
        request: &ProviderRequest,
        job: &Job,
        decision: Decision,
        StepSandbox { files, env, mounts }: StepSandbox,
    ) -> Result<(PlannedSandbox, ChangeReader)> {
        let ids = decision.ids;
        let stack = LayerStack::new(&files.layers);
        let accounts = AccountFiles::read_saved(&stack, files.over_host)?;
        let account = account::resolve_for_build(job.user.as_deref(), &accounts);
        let (user, home) = account.map_err(|mut error| {
            advise_for_build(&mut error);
            error
        })?;
        let mut environment = Environment::for_build(request, &env, home)?;

        let mut skeleton = Skeleton::new(&stack, ids);
        let host_mounts =
            if files.over_host { add_host(&mut skeleton, accounts)? } else { Vec::new() };
        for path in KERNEL_FOLDERS {
            skeleton.put(path, NodeKind::Folder, ROOT_OWNER);
        }
        let etc = skeleton.resolve("/etc".as_ref())?;
        let network_files = write_network_files(&mut skeleton, &etc, &decision.hostname);
        let trust = match decision.gate.authority() {
            Some(authority) => {
                let files =
                    SandboxFiles { skeleton: &mut skeleton, host_mounts: &host_mounts, binds: &[] };
                trust::install(job, authority, files, &mut environment)?
            }
            None => InstalledTrust::default(),
        };

        let stacks: Vec<_> = mounts.iter().map(stack_of).collect();
        let host_targets = host_mounts.iter().map(|mount| mount.target.clone());
        let foreign = host_targets.chain(KERNEL_FOLDERS.map(PathBuf::from)).collect();
        // A tmpfs counts as memory, and should fill up before that does.
        let tmpfs_bytes = decision.enforcement.limits.memory_mib * MIB / 2;
        let mut table = MountTable::new(self, ids, skeleton, foreign, tmpfs_bytes);
        table.add_all(mounts, &stacks)?;
        let new_folder =
            table.missing_folder(Path::new(job.working_dir.as_deref().unwrap_or("/")))?;
        let (skeleton, mounts) = table.finish()?;

        let generated = Generated {
            // guard: step-leaves-pinfolds-files-out
            files: [&network_files[..], &trust.own_files].concat(),
            folders: skeleton.added_folders(),
        };
        let changes = ChangeReader::new(ids, generated, &mounts);
        let no_image = if files.over_host { "host" } else { "scratch" };
        let contents = SandboxContents {
            handle: files.image().map_or(no_image.to_owned(), image_handle),
            layers: self.rootfs_layers_to_mount(files, ids)?,
            layout: Layout {
                skeleton: skeleton.into_nodes()?,
                covers: [trust.covers, hide_state_folder(self.state.home(), &host_mounts)?]
                    .concat(),
                mounts: host_mounts,
                ..Layout::default()
            },
            users: SessionUsers { default: user, device_groups: Vec::new() },
        };
        let mut plan = self.launch_plan(request, decision, contents);
        plan.sandbox.private_mounts = mounts.into_iter().map(|planned| planned.mount).collect();
        plan.sandbox.new_folder = new_folder;
        plan.sandbox.lend_scratch = true;
        plan.sandbox.allows_any_file_size = true;
        Ok((PlannedSandbox { plan, environment, gpus: None }, changes))
    }
}

fn stack_of(mount: &StepMount) -> LayerStack {
    match mount.kind {
        StepMountKind::Layers { files, .. } => LayerStack::new(&files.layers),
        _ => LayerStack::new(&[]),
    }
}

/// Adds this machine's programs, and the files and folders that they expect and an image would have had.
fn add_host(skeleton: &mut Skeleton, accounts: AccountFiles) -> Result<Vec<Mount>> {
    for (path, text) in [("/etc/passwd", accounts.passwd), ("/etc/group", accounts.group)] {
        host_image::add_unless_saved(skeleton, path.as_ref(), NodeKind::File(text));
    }
    for (path, mode) in host_image::FOLDERS_OVER_HOST {
        let path = skeleton.resolve(path.as_ref())?;
        if skeleton.look_up(&path)? == EntryKind::Missing {
            skeleton.folder(&path, mode, ROOT_OWNER);
        }
    }
    Ok(host_image::mounts(skeleton))
}

//! A request as a backend gets it, and what every backend makes of it in the same way.

use std::collections::BTreeMap;

use pinfold_engine::{Control, ImageFacts, Notice, ProviderRequest};
use pinfold_model::{
    Digest, Guard, Host, ImageRef, Job, Network, Provenance, RegistryRef, Result, WORKSPACE,
};

use crate::backend::DelegatedSandbox;
use crate::cleanup::CleanupFile;
use crate::enforcement::Enforcement;

/// A request that the provider can take.
pub(crate) struct DelegationPlan<'a> {
    pub(crate) request: &'a ProviderRequest<'a>,
    pub(crate) enforcement: &'a Enforcement,
    pub(crate) control: &'a Control,
    pub(crate) is_session: bool,
    pub(crate) cleanup: &'a CleanupFile,
    pub(crate) notify: &'a (dyn Fn(Notice) + Sync),
}

impl DelegationPlan<'_> {
    /// Call it before anything is made under `handle`. From then on that is deleted, whatever happens, and a
    /// signal cancels the job.
    pub(crate) fn register_for_cleanup(&self, handle: &str) -> Result<()> {
        self.cleanup.write(handle)?;
        (self.notify)(Notice::Starting);
        Ok(())
    }

    /// What to call the sandbox at the service.
    pub(crate) fn name(&self) -> String {
        format!("pinfold-{}", self.request.id)
    }

    /// Describes the sandbox `handle`. `digest` is what its image is known to be.
    pub(crate) fn sandbox(&self, handle: &str, digest: Option<Digest>) -> DelegatedSandbox {
        let job = self.request.job;
        let image = match (&job.image, digest) {
            (ImageRef::Registry(image), Some(digest)) => format!("{}@{digest}", image.name()),
            (image, _) => image.to_string(),
        };
        DelegatedSandbox {
            handle: handle.to_owned(),
            command: job.command.clone().unwrap_or_default(),
            folder: job.start_folder().unwrap_or(WORKSPACE.into()),
            profile: job.profile,
            provenance: Provenance {
                network: self.enforcement.enforces(Guard::Network).then(|| job.network_access()),
                ..self.enforcement.provenance(image, digest.is_some())
            },
            image_digest: digest,
            ..DelegatedSandbox::default()
        }
    }

    /// The job's own variables, and those that tell it who it is.
    pub(crate) fn variables(&self) -> BTreeMap<String, String> {
        let ProviderRequest { id, job, .. } = self.request;
        let ours = [
            ("CYNODE_TASK_ID", job.task_id.as_deref().unwrap_or(id)),
            ("CYNODE_JOB_ID", id),
            ("COWBOY_TASK_ID", id),
            ("CYNODE_WORKSPACE_DIR", WORKSPACE),
        ];
        ours.into_iter()
            .map(|(name, value)| (name.into(), value.into()))
            .chain(job.env.clone())
            .collect()
    }

    /// The job to send to another Pinfold: with any limits that policy here has lowered, and a key of its own.
    /// All agents are one account there, so their names would collide and their labels leak.
    pub(crate) fn job_to_send(&self) -> Result<Job> {
        let mut job = self.request.job.clone().without_name_and_labels();
        let limits = self.enforcement.limits;
        let asked = job.admit().or_else(|_| job.admit_session())?;
        let resources = &mut job.resources;
        for (field, allowed, asked) in [
            (&mut resources.cpu_millicores, limits.cpu_millicores, asked.cpu_millicores),
            (&mut resources.memory_mib, limits.memory_mib, asked.memory_mib),
            (&mut resources.scratch_disk_mib, limits.scratch_disk_mib, asked.scratch_disk_mib),
            (&mut resources.max_duration_ms, limits.max_duration_ms, asked.max_duration_ms),
            (&mut resources.pids, limits.pids, asked.pids),
        ] {
            if allowed < asked {
                *field = Some(allowed);
            }
        }
        self.scope_shared_network(&mut job.network);
        Ok(Job { idempotency_key: Some(self.name()), ..job })
    }

    /// Gives a shared network a name of its owner's alone, since all of this machine's callers are one owner
    /// there. The sandbox's name is not sent, so it becomes an alias, which only its peers see.
    fn scope_shared_network(&self, network: &mut Network) {
        let Some(name) = &network.name else { return };
        let ProviderRequest { job, options, runner_address, .. } = self.request;
        // guard: remote-network-is-scoped-by-owner
        let agent = options.agent.as_deref().unwrap_or_default();
        network.name =
            Some(Digest::of(format!("{runner_address} {agent} {name}")).hex()[..32].into());
        let is_host_name =
            |name: &String| matches!(name.parse(), Ok(Host::Name(name)) if name != "localhost");
        if let Some(name) = job.name.clone().filter(is_host_name) {
            // Peers' records call it by the first.
            network.aliases.insert(0, name);
        }
    }

    /// Holds the image to the caller's policy, by as much as is known of it.
    pub(crate) fn check_image(
        &self,
        digests: &[Digest],
        labels: &BTreeMap<String, String>,
    ) -> Result<()> {
        let image = &self.request.job.image;
        let mut lineage = Vec::new();
        if let ImageRef::Registry(reference) = image {
            if reference.digest.is_none() && digests.is_empty() {
                self.request.vetting.check_unresolved(image)?;
            }
            // Nothing confirms a tag that stands beside a digest.
            let tag = reference.tag.clone().filter(|_| reference.digest.is_none());
            let known = digests.iter().map(|digest| Some(*digest)).chain([reference.digest]);
            let with = |digest| {
                ImageRef::Registry(RegistryRef { tag: tag.clone(), digest, ..reference.clone() })
            };
            lineage.extend(known.map(with));
        }
        self.request.vetting.check(image, &ImageFacts { lineage, labels, over_host: false })
    }
}

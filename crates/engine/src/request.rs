//! Turns an admission into the request that its provider gets, with its network, secrets and volumes granted.

use pinfold_model::{Result, Terms, VolumeAttachment};
use pinfold_state::now_ms;

use crate::engine::lacks;
use crate::steps::FILE_TRANSFER_TIME;
use crate::task_credentials::not_sent_with_task;
use crate::{
    Admission, Engine, GrantedVolume, ImageVetting, NetworkGrant, ProviderRequest, SessionSpec,
};

/// How long a volume's capability outlasts the job's time limit, to cover the pull, the grace period
/// and the final sync.
const CAPABILITY_MARGIN_MS: u64 = 420_000;

impl Engine {
    pub(crate) fn request<'a>(&'a self, admission: &'a Admission) -> Result<ProviderRequest<'a>> {
        let SessionSpec { job, options, .. } = &admission.spec;
        let caller = self.caller(options.agent.as_deref())?;
        if let Some(login) = job.repo.as_ref().and_then(|repo| repo.secret()) {
            self.secrets.require(&login.name, "the repository")?;
        }
        let network = NetworkGrant::decide(job, options, &self.settings, &self.secrets)?;
        let volumes =
            job.volume_attachments.iter().map(|volume| self.grant_volume(admission, volume));
        Ok(ProviderRequest {
            id: &admission.id,
            job,
            limits: admission.limits,
            network,
            ports: Default::default(),
            volumes: volumes.collect::<Result<_>>()?,
            options,
            runner_address: &self.address,
            vetting: ImageVetting { caller: Some(caller), for_session: admission.is_session },
            reservation: &admission.reservation,
        })
    }

    /// Signs the capability with which the job mounts a volume. Only the caller's own volumes are found.
    fn grant_volume(
        &self,
        admission: &Admission,
        attachment: &VolumeAttachment,
    ) -> Result<GrantedVolume> {
        let provider = self.route(admission.provider_id())?;
        let options = &admission.spec.options;
        let agent = options.agent.as_deref();
        let name = &attachment.volume_name;
        let key = if let Some(credentials) = options.task_credentials() {
            Some(
                credentials
                    .volumes
                    .get(name)
                    .cloned()
                    .ok_or_else(|| not_sent_with_task("a volume"))?,
            )
        } else if provider.routing_info().dispatches_to_runners {
            Some(self.volumes()?.lend(agent, name)?)
        } else {
            None
        };
        let volume_id = match (&key, provider.volumes()) {
            (Some(key), _) => key.id.clone(),
            (None, Some(volumes)) => volumes.info(agent, name)?.id,
            (None, None) => return Err(lacks(provider.id(), "volumes")),
        };
        let capability = self.signer.grant(Terms {
            volume_id,
            access_mode: attachment.access_mode,
            // guard: capability-keeps-the-volumes-prefix
            path_prefix: attachment.path_prefix.clone(),
            max_bytes: attachment.max_bytes,
            valid_until_unix: now_ms().saturating_add(self.capability_lifetime_ms(admission))
                / 1000,
            runner_address: self.address(),
            task_id: admission.id.clone(),
        });
        Ok(GrantedVolume { attachment: attachment.clone(), capability, key })
    }

    fn capability_lifetime_ms(&self, admission: &Admission) -> u64 {
        let running_ms = admission.limits.max_duration_ms + CAPABILITY_MARGIN_MS;
        let pulling_ms = self.settings.images.pull_timeout_ms.unwrap_or(0);
        let steps_ms = if admission.spec.job.has_steps() {
            self.settings.repos.timeout.saturating_add(FILE_TRANSFER_TIME).as_millis() as u64
        } else {
            0
        };
        running_ms.saturating_add(pulling_ms).saturating_add(steps_ms)
    }
}

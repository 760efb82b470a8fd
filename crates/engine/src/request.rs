//! Turns an admission into what its provider is handed, with its network, secrets and volumes granted.

use pinfold_model::{Result, Terms, VolumeAttachment};

use crate::engine::lacks;
use crate::task_credentials::not_lent;
use crate::{
    Admission, Engine, GrantedVolume, NetworkGrant, Request, SessionSpec, Vetting, now_ms, steps,
};

/// Beyond a job's time limit: for the pull, the grace period and the final sync.
const CAPABILITY_SLACK_MS: u64 = 420_000;

impl Engine {
    pub(crate) fn request<'a>(&'a self, admission: &'a Admission) -> Result<Request<'a>> {
        let Admission { id, spec: SessionSpec { job, options, .. }, limits, reservation, .. } =
            admission;
        let caller = Some(self.caller(options.agent.as_deref())?);
        if let Some(login) = job.repo.as_ref().and_then(|repo| repo.secret()) {
            self.secrets.value(&login.name, "the repository")?;
        }
        Ok(Request {
            id,
            job,
            limits: *limits,
            network: NetworkGrant::decide(job, options, &self.settings, &self.secrets)?,
            volumes: job
                .volume_attachments
                .iter()
                .map(|own| self.grant(admission, own))
                .collect::<Result<_>>()?,
            options,
            runner_address: &self.address,
            vetting: Vetting { caller, for_session: admission.is_session },
            reservation,
        })
    }

    /// Only the caller's own volumes can be found.
    fn grant(&self, admission: &Admission, attachment: &VolumeAttachment) -> Result<GrantedVolume> {
        let (Admission { id, spec, limits, .. }, provider) =
            (admission, self.route(admission.provider_id())?);
        let (agent, name) = (spec.options.agent.as_deref(), &attachment.volume_name);
        let key = match spec.options.task_credentials() {
            Some(task_credentials) => Some(
                task_credentials.volumes.get(name).cloned().ok_or_else(|| not_lent("a volume"))?,
            ),
            None if provider.standing().is_fleet => Some(self.volumes()?.lend(agent, name)?),
            None => None,
        };
        let volume_id = match (&key, provider.volumes()) {
            (Some(key), _) => key.id.clone(),
            (None, volumes) => {
                volumes.ok_or_else(|| lacks(provider.id(), "volumes"))?.info(agent, name)?.id
            }
        };
        let steps_ms =
            self.settings.repos.timeout.saturating_add(steps::HANDLING).as_millis() as u64;
        let valid_ms = [
            limits.max_duration_ms + CAPABILITY_SLACK_MS,
            self.settings.images.pull_timeout_ms.unwrap_or(0),
            if spec.job.has_steps() { steps_ms } else { 0 },
        ];
        let capability = self.signer.grant(Terms {
            volume_id,
            access_mode: attachment.access_mode,
            path_prefix: attachment.path_prefix.clone(),
            max_bytes: attachment.max_bytes,
            valid_until_unix: valid_ms.into_iter().fold(now_ms(), u64::saturating_add) / 1000,
            runner_address: self.address(),
            task_id: id.clone(),
        });
        Ok(GrantedVolume { attachment: attachment.clone(), capability, key })
    }
}

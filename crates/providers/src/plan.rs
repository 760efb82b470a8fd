//! A request as a backend gets it, and what every backend makes of it in the same way.

use std::collections::BTreeMap;

use pinfold_engine::{Control, ImageFacts, Notice, Request};
use pinfold_model::{Digest, ImageRef, Job, RegistryRef, Result, WORKSPACE};

use crate::backend::Sandbox;
use crate::notes::Note;
use crate::terms::Terms;

/// A request that has met its terms.
pub(crate) struct Plan<'a> {
    pub(crate) request: &'a Request<'a>,
    pub(crate) terms: &'a Terms,
    pub(crate) control: &'a Control,
    pub(crate) is_session: bool,
    pub(crate) note: &'a Note,
    pub(crate) notify: &'a (dyn Fn(Notice) + Sync),
}

impl Plan<'_> {
    /// Call it before anything is made under `handle`. From then on that is deleted, whatever happens, and a
    /// signal cancels the job.
    pub(crate) fn note(&self, handle: &str) -> Result<()> {
        self.note.write(handle)?;
        (self.notify)(Notice::Starting);
        Ok(())
    }

    pub(crate) fn name(&self) -> String {
        format!("pinfold-{}", self.request.id)
    }

    /// `digest` is what the image is known to be.
    pub(crate) fn sandbox(&self, handle: &str, digest: Option<Digest>) -> Sandbox {
        let job = self.request.job;
        let image = match (&job.image, digest) {
            (ImageRef::Registry(image), Some(digest)) => format!("{}@{digest}", image.name()),
            (image, _) => image.to_string(),
        };
        Sandbox {
            handle: handle.to_owned(),
            command: job.command.clone().unwrap_or_default(),
            folder: job.start_folder().unwrap_or(WORKSPACE.into()),
            provenance: self.terms.provenance(image, digest.is_some()),
            image_digest: digest,
            ..Sandbox::default()
        }
    }

    /// The job's own, and those that tell it who it is.
    pub(crate) fn variables(&self) -> BTreeMap<String, String> {
        let Request { id, job, .. } = self.request;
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

    /// The job with any limits that policy here has lowered, and a key of its own.
    pub(crate) fn onward(&self) -> Result<Job> {
        let (mut job, limits) = (self.request.job.clone(), self.terms.limits);
        let asked = job.admit().or_else(|_| job.admit_session())?;
        let own = &mut job.resources;
        for (field, allowed, asked) in [
            (&mut own.cpu_millicores, limits.cpu_millicores, asked.cpu_millicores),
            (&mut own.memory_mib, limits.memory_mib, asked.memory_mib),
            (&mut own.scratch_disk_mib, limits.scratch_disk_mib, asked.scratch_disk_mib),
            (&mut own.max_duration_ms, limits.max_duration_ms, asked.max_duration_ms),
            (&mut own.pids, limits.pids, asked.pids),
        ] {
            if allowed < asked {
                *field = Some(allowed);
            }
        }
        Ok(Job { idempotency_key: Some(self.name()), ..job })
    }

    /// Holds the image to the caller's policy, by as much as is known of it.
    pub(crate) fn vet(&self, digests: &[Digest], labels: &BTreeMap<String, String>) -> Result<()> {
        let (image, mut lineage) = (&self.request.job.image, Vec::new());
        if let ImageRef::Registry(own) = image {
            if own.digest.is_none() && digests.is_empty() {
                self.request.vetting.check_unresolved(image)?;
            }
            // Nothing bears out a tag that stands beside a digest.
            let tag = own.tag.clone().filter(|_| own.digest.is_none());
            let known = digests.iter().map(|digest| Some(*digest)).chain([own.digest]);
            let with = |digest| {
                ImageRef::Registry(RegistryRef { tag: tag.clone(), digest, ..own.clone() })
            };
            lineage.extend(known.map(with));
        }
        self.request.vetting.check(image, &ImageFacts { lineage, labels, over_host: false })
    }
}

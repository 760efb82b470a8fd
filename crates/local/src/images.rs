//! This machine's images, as the engine's frontends see them.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use pinfold_engine::{ImageFacts, Images, Reservation, RunOptions, Vetting};
use pinfold_image::{Fetch, Image, UsableImage};
use pinfold_model::{Digest, Error, ImageInfo, ImageRef, RegistryRef, Result, code};

use crate::Local;
use crate::build::well_known;

impl Local {
    /// Gets an image at the caller's cost, and holds it to the caller's policy.
    pub(crate) fn obtain(
        &self,
        reference: &ImageRef,
        fetch: Fetch,
        options: &RunOptions,
        vetting: Vetting,
        reservation: &Reservation,
    ) -> Result<Image> {
        let is_named = |host: &str| {
            self.image_settings.private_registries.iter().any(|own| own.names_host(host))
                || vetting.allows_private_host(host)
        };
        let fetch = Fetch {
            credentials: options.credentials.as_ref(),
            agent: options.agent.as_deref(),
            toll: Some(&|bytes| reservation.allow_pull(bytes)),
            allows_private_image: Some(&|lineage| vetting.allows_private_image(lineage)),
            allows_private_host: options.agent.is_some().then_some(&is_named),
            ..fetch
        };
        let acquire = |reference: &ImageRef| {
            self.fetch_image(reference, &fetch)
                .and_then(|image| reservation.pulled().map(|()| image))
        };
        let image = acquire(reference)?;
        let vet = || self.vet(reference, Some(&image), options, vetting);
        vet().or_else(|refusal| match reference {
            // The registry can show that the tag beside the digest is true.
            ImageRef::Registry(own @ RegistryRef { tag: Some(_), digest: Some(_), .. })
                if vetting.needs_lineage() =>
            {
                let by_tag = ImageRef::Registry(RegistryRef { digest: None, ..own.clone() });
                acquire(&by_tag).map_err(|_| refusal).and_then(|_| vet())
            }
            _ => Err(refusal),
        })?;
        Ok(image)
    }

    /// `None` is `host`.
    pub(crate) fn vet(
        &self,
        reference: &ImageRef,
        image: Option<&Image>,
        options: &RunOptions,
        vetting: Vetting,
    ) -> Result<()> {
        let traced = image.filter(|_| vetting.needs_lineage());
        let lineage = traced.map(|image| self.store.lineage(image, options.agent.as_deref()));
        let unlabelled = Default::default();
        let facts = ImageFacts {
            lineage: lineage.transpose()?.unwrap_or_default(),
            labels: image.map_or(&unlabelled, |image| &image.config.labels),
            over_host: image.is_some_and(|image| image.over_host),
        };
        vetting.check(reference, &facts)
    }

    /// The smallest cached image whose label lists this purpose.
    pub fn image_for(&self, purpose: &str) -> Result<ImageRef> {
        let mut images = self.store.list()?;
        images.retain(|image| image.purpose.iter().any(|own| own == purpose));
        // An agent's own image can claim anything.
        let is_operators = |image: &ImageInfo| self.store.is_operators(image.digest);
        let best = images
            .into_iter()
            .filter(is_operators)
            .min_by_key(|image| (image.size_bytes, image.digest));
        best.map(|image| ImageRef::Cached(image.digest)).ok_or_else(|| {
            let hint = "see `pinfold image ls`, or build one from `pinfold image catalogue`";
            Error::new(
                code::IMAGE_NOT_FOUND,
                format!("no cached image has the purpose {purpose:?}"),
                hint,
            )
        })
    }
}

impl Images for Local {
    fn list(&self, agent: Option<&str>) -> Result<Vec<ImageInfo>> {
        self.images().list_as(agent)
    }

    fn runnable(&self, agent: &str, vetting: Vetting) -> Result<Vec<String>> {
        let allows_private = |lineage: &[ImageRef]| vetting.allows_private_image(lineage);
        let mut runnable = Vec::new();
        for image in self.store.usable_by(agent, &allows_private)? {
            let UsableImage { digest, mut names, lineage, labels, over_host } = image;
            let facts = ImageFacts { lineage, labels: &labels, over_host };
            names.retain(|name| vetting.would_admit(name, &facts));
            let digest = ImageRef::Cached(digest);
            if names.is_empty() && vetting.would_admit(&digest, &facts) {
                names.push(digest);
            }
            runnable.extend(names);
        }
        let no_facts =
            ImageFacts { lineage: Vec::new(), labels: &BTreeMap::new(), over_host: false };
        runnable.extend(Some(ImageRef::Host).filter(|host| vetting.would_admit(host, &no_facts)));
        Ok(runnable.iter().map(ImageRef::to_string).collect())
    }

    fn is_ready(
        &self,
        reference: &ImageRef,
        options: &RunOptions,
        vetting: Vetting,
    ) -> Result<bool> {
        let ImageRef::Registry(name) = reference else { return Ok(false) };
        let fetch = Fetch {
            agent: options.agent.as_deref(),
            allows_private_image: Some(&|lineage| vetting.allows_private_image(lineage)),
            ..Fetch::default()
        };
        let Some(image) = self.store.cached(name, &fetch)? else { return Ok(false) };
        match self.vet(reference, Some(&image), options, vetting) {
            // A pull may yet show that the digest has a name that policy allows.
            Err(_) if name.digest.is_some() => Ok(false),
            vetted => vetted.map(|()| true),
        }
    }

    fn is_home_made(&self, reference: &ImageRef, agent: Option<&str>) -> bool {
        let ImageRef::Registry(name @ RegistryRef { digest: None, .. }) = reference else {
            return false;
        };
        well_known(reference).is_some() || name.is_needs() || self.store.is_home_made(name, agent)
    }

    fn pull(
        &self,
        reference: &ImageRef,
        options: &RunOptions,
        vetting: Vetting,
        reservation: &Reservation,
    ) -> Result<ImageInfo> {
        let fetch = Fetch { refresh: true, ..Fetch::default() };
        let image = self.obtain(reference, fetch, options, vetting, reservation)?;
        self.images().describe(image, options.agent.as_deref())
    }

    fn load(&self, file: &Path, agent: Option<&str>) -> Result<ImageInfo> {
        self.images().describe(self.images().load_upload(file, agent)?, agent)
    }

    fn save(&self, name: &str, agent: Option<&str>, to: &mut dyn Write) -> Result<()> {
        self.images().save(name, agent, to).map(drop)
    }

    fn set_pinned(&self, digest: Digest, pinned: bool) -> Result<ImageInfo> {
        self.store.set_pinned(&digest.to_string(), pinned)
    }

    fn remove(&self, name: &str, agent: Option<&str>) -> Result<ImageInfo> {
        self.images().remove_as(name, agent)
    }
}

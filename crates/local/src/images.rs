//! This machine's images, as the engine's frontends see them.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::{Path, PathBuf};

use pinfold_engine::{ImageFacts, ImageVetting, Images, Reservation, RunOptions};
use pinfold_image::{FetchOptions, Image, Rootfs, UsableImage};
use pinfold_model::{Digest, Error, ImageInfo, ImageRef, RegistryRef, Result, code};
use pinfold_sandbox::{Ids, SubordinateIds};

use crate::Local;
use crate::catalogue::well_known;

/// Lets an ordinary user's image store work on the files of a `dev` sandbox's users.
pub(crate) fn as_root(work: &mut dyn FnMut()) -> Result<()> {
    SubordinateIds::find().map_err(|obstacle| obstacle.into_error(code::UNSUPPORTED))?.as_root(work)
}

fn range_name(SubordinateIds { first_uid, first_gid }: SubordinateIds) -> String {
    format!("{first_uid}-{first_gid}")
}

impl Local {
    /// The layers of a sandbox's root, lowest first, with the owners that `ids` can show. `None` is `host`.
    pub(crate) fn layers_to_mount(&self, image: Option<&Image>, ids: Ids) -> Result<Vec<PathBuf>> {
        match (image, ids) {
            (None, _) => Ok(Vec::new()),
            (Some(image), Ids::Subordinate(ids)) => {
                self.store.layers_with_companions(image, &range_name(ids))
            }
            (Some(image), Ids::Shifted { .. } | Ids::Caller) => Ok(image.layers.clone()),
        }
    }

    /// As [`Self::layers_to_mount`], for a build's files.
    pub(crate) fn rootfs_layers_to_mount(&self, files: &Rootfs, ids: Ids) -> Result<Vec<PathBuf>> {
        match ids {
            Ids::Subordinate(ids) => {
                self.store.rootfs_layers_with_companions(files, &range_name(ids))
            }
            Ids::Shifted { .. } | Ids::Caller => Ok(files.layers.clone()),
        }
    }

    /// Fetches an image at the caller's cost, and applies the caller's policy to it.
    #[tracing::instrument(name = "obtain_image", level = "debug", skip_all)]
    pub fn obtain(
        &self,
        reference: &ImageRef,
        fetch: FetchOptions,
        options: &RunOptions,
        vetting: ImageVetting,
        reservation: &Reservation,
    ) -> Result<Image> {
        let is_allowed_host = |host: &str| {
            self.image_settings.private_registries.iter().any(|pattern| pattern.names_host(host))
                || vetting.allows_private_host(host)
        };
        // Only the operator's pulls may reach any private address.
        // guard: agents-pull-reaches-only-listed-private-hosts
        let is_restricted = options.agent.is_some();
        let approve_download = |bytes| {
            fetch.approve_download.map_or(Ok(()), |approve| approve(bytes))?;
            reservation.allow_pull(bytes)
        };
        let fetch = FetchOptions {
            credentials: options.credentials.as_ref(),
            agent: options.agent.as_deref(),
            approve_download: Some(&approve_download),
            allows_private_image: Some(&|lineage| vetting.allows_private_image(lineage)),
            allows_private_host: is_restricted.then_some(&is_allowed_host),
            ..fetch
        };
        let acquire = |reference: &ImageRef| -> Result<Image> {
            let image = self.fetch_image(reference, &fetch)?;
            if fetch.needs_whole_image {
                self.store.repair(&image, &fetch);
            }
            reservation.pulled()?;
            Ok(image)
        };
        let image = acquire(reference)?;
        // guard: fetched-image-is-checked-against-policy
        let checked = self.vet(reference, Some(&image), options, vetting);
        let Err(refusal) = checked else { return Ok(image) };

        // In NAME:TAG@DIGEST the tag counts only once the registry has confirmed it, so ask for the tag.
        let ImageRef::Registry(name @ RegistryRef { tag: Some(_), digest: Some(_), .. }) =
            reference
        else {
            return Err(refusal);
        };
        let by_tag = ImageRef::Registry(RegistryRef { digest: None, ..name.clone() });
        if !vetting.needs_lineage() || acquire(&by_tag).is_err() {
            return Err(refusal);
        }
        self.vet(reference, Some(&image), options, vetting)?;
        Ok(image)
    }

    /// Applies the caller's policy to a fetched image, or with `None` to `host`.
    pub(crate) fn vet(
        &self,
        reference: &ImageRef,
        image: Option<&Image>,
        options: &RunOptions,
        vetting: ImageVetting,
    ) -> Result<()> {
        let lineage = match image {
            Some(image) if vetting.needs_lineage() => {
                self.store.lineage(image, options.agent.as_deref())?
            }
            _ => Vec::new(),
        };
        let no_labels = BTreeMap::new();
        let facts = ImageFacts {
            lineage,
            labels: image.map_or(&no_labels, |image| &image.config.labels),
            // guard: snapshot-of-the-host-needs-the-power
            over_host: image.is_some_and(|image| image.over_host),
        };
        vetting.check(reference, &facts)
    }

    /// The smallest cached image whose label lists this purpose.
    pub fn image_for(&self, purpose: &str) -> Result<ImageRef> {
        let mut images = self.store.list()?;
        images.retain(|image| image.purpose.iter().any(|listed| listed == purpose));
        // Only the operator's images count, since an agent can give its own any label.
        let is_operators = |image: &ImageInfo| self.store.is_held_by_operator(image.digest);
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

    fn runnable(&self, agent: &str, vetting: ImageVetting) -> Result<Vec<String>> {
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
        if vetting.would_admit(&ImageRef::Host, &no_facts) {
            runnable.push(ImageRef::Host);
        }
        Ok(runnable.iter().map(ImageRef::to_string).collect())
    }

    fn is_ready(
        &self,
        reference: &ImageRef,
        options: &RunOptions,
        vetting: ImageVetting,
    ) -> Result<bool> {
        let ImageRef::Registry(name) = reference else { return Ok(false) };
        let fetch = FetchOptions {
            agent: options.agent.as_deref(),
            allows_private_image: Some(&|lineage| vetting.allows_private_image(lineage)),
            ..FetchOptions::default()
        };
        let Some(image) = self.store.cached(name, &fetch)? else { return Ok(false) };
        match self.vet(reference, Some(&image), options, vetting) {
            // A pull may yet show that the digest has a name that policy allows.
            Err(_) if name.digest.is_some() => Ok(false),
            vetted => vetted.map(|()| true),
        }
    }

    fn is_local_only(&self, reference: &ImageRef, agent: Option<&str>) -> bool {
        let ImageRef::Registry(name @ RegistryRef { digest: None, .. }) = reference else {
            return false;
        };
        well_known(reference).is_some() || name.is_needs() || self.store.has_local_name(name, agent)
    }

    fn pull(
        &self,
        reference: &ImageRef,
        options: &RunOptions,
        vetting: ImageVetting,
        reservation: &Reservation,
    ) -> Result<ImageInfo> {
        let fetch = FetchOptions { refresh: true, ..FetchOptions::default() };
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

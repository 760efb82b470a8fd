//! Fetches again what version 1 of the store dropped: setuid bits, capabilities, an ordinary user's record of owners,
//! and most of the configuration.
//!
//! A whole layer takes the place of the old one under the same id, so snapshots and builds on top of it gain too. No
//! image's names, holders or digest change, and what cannot be fetched stays as it is.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result, code};
use rustix::fs::{CWD, FlockOperation, RenameFlags, flock, renameat_with};
use rustix::io::Errno;

use super::catalog::CachedImage;
use super::document::{self, ImageKind, NameRecord};
use super::{CONFIGS, ImageStore, LAYERS};
use crate::budget::PullBudget;
use crate::error::IoContext;
use crate::local::{ImageRoot, LocalImage};
use crate::plan::{BlobSource, ImagePlan};
use crate::registry::{Endpoint, HttpClients, RegistryClient};
use crate::{FetchOptions, Image};

/// On `layers/CHAIN`, it names the folder that a whole layer replaced.
pub(super) const REPLACED_EXTENSION: &str = "replaced";
/// On `configs/DIGEST`, it names an empty file whose time is that of the last repair. It is locked while a
/// repair goes on.
const ATTEMPT_EXTENSION: &str = "tried";
/// How long there is no other attempt, so that a machine that is offline does not wait each time.
const RETRY_INTERVAL: Duration = Duration::from_secs(3600);
const NOT_WHOLE: &str = "an earlier release cached this image without its setuid bits, capabilities and owners, and it \
    cannot be fetched again just now; `pinfold image pull` or `pinfold image load` restores them";

impl ImageStore {
    /// Makes an image whole as far as its sources allow. With `options.refresh`, it tries even if it has just failed.
    pub fn repair(&self, image: &Image, options: &FetchOptions) {
        if image.layer_refs.iter().all(|layer| layer.is_whole) {
            return;
        }
        let attempt = self.path(CONFIGS, image.id).with_extension(ATTEMPT_EXTENSION);
        let age =
            fs::metadata(&attempt).and_then(|file| file.modified()).map(|time| time.elapsed());
        if !options.refresh && matches!(age, Ok(Ok(age)) if age < RETRY_INTERVAL) {
            if options.needs_whole_image {
                self.wait_for_attempt(&attempt);
            } else if !self.is_whole(image).unwrap_or(true) {
                tracing::warn!("{NOT_WHOLE}");
            }
            return;
        }
        // This comes first, so that an attempt that is interrupted counts too.
        let _record = File::create(&attempt)
            .inspect(|file| _ = flock(file, FlockOperation::LockShared))
            .inspect_err(
                |error| tracing::debug!(%error, "cannot record the attempt to repair an image"),
            );
        if let Err(error) =
            self.on_behalf_of(options.agent, || self.repair_from_sources(image, options))
        {
            tracing::warn!(code = error.code, "{NOT_WHOLE}");
        }
    }

    /// Waits for a repair that is going on, for at most as long as it may take.
    fn wait_for_attempt(&self, attempt: &Path) {
        let Ok(file) = File::open(attempt) else { return };
        let budget = PullBudget::new(&self.settings, &self.dir, Instant::now());
        while flock(&file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK)
            && budget.sleep(Duration::from_millis(50)).is_ok()
        {}
    }

    /// Whether fetching the image again would add nothing.
    pub(crate) fn is_whole(&self, image: &Image) -> Result<bool> {
        Ok(self.has_config_document(image.id) && self.lossy_layers(image)?.is_empty())
    }

    fn lossy_layers(&self, image: &Image) -> Result<BTreeSet<Digest>> {
        let mut lossy = BTreeSet::new();
        for layer in image.layer_refs.iter().filter(|layer| !layer.is_whole) {
            if self.whole_summary(layer.chain_id)?.is_none() {
                lossy.insert(layer.chain_id);
            }
        }
        Ok(lossy)
    }

    /// Tries the image itself, and then each cached image that it was made from. They share one time limit.
    #[tracing::instrument(name = "repair_image", level = "debug", skip_all, fields(image = %image.id))]
    fn repair_from_sources(&self, image: &Image, options: &FetchOptions) -> Result<()> {
        let started = Instant::now();
        let top_layer = |cached: &CachedImage| {
            let top = cached.record.layers.last()?.chain_id;
            image.layer_refs.iter().position(|layer| layer.chain_id == top)
        };
        let mut sources = self.scan(&self.lock()?)?;
        sources.retain(|cached| {
            cached.record.kind == ImageKind::Regular && top_layer(cached).is_some()
        });
        sources
            .sort_by_key(|cached| (cached.record.digest != image.id, Reverse(top_layer(cached))));

        let is_useful = |CachedImage { record, .. }: &CachedImage| -> Result<bool> {
            let lossy = self.lossy_layers(image)?;
            let lacks_config = record.digest == image.id && !self.has_config_document(image.id);
            Ok(lacks_config || record.layers.iter().any(|layer| lossy.contains(&layer.chain_id)))
        };
        let mut result = Ok(());
        for cached in &sources {
            // guard: repair-uses-no-other-agents-source
            let may_use: &dyn Fn(&NameRecord) -> bool =
                &|name: &NameRecord| name.agent.is_none() || name.agent.as_deref() == options.agent;
            for name in cached.names.iter().filter(|name| may_use(name)) {
                if is_useful(cached)? {
                    match self.fetch_again(name, &image.name, options, started) {
                        Ok(false) => {}
                        other => result = other.map(drop),
                    }
                }
            }
        }
        result
    }

    /// Repeats the pull or load that gave `name`, with the rights of whoever made it. Returns `false` if the name
    /// leads to no source. The caller's login is for the repository `callers_repository`.
    fn fetch_again(
        &self,
        name: &NameRecord,
        callers_repository: &str,
        options: &FetchOptions,
        started: Instant,
    ) -> Result<bool> {
        let as_owner = match name.agent {
            None => FetchOptions { progress: options.progress, ..FetchOptions::default() },
            Some(_) => FetchOptions {
                allows_private_host: options.allows_private_host.or(Some(&|_| false)),
                ..*options
            },
        };
        let reference = name.name.parse::<ImageRef>()?;
        let local = match &reference {
            ImageRef::Registry(source) if !name.is_local => {
                let credentials =
                    options.credentials.filter(|_| source.name() == callers_repository);
                let exact = RegistryRef { tag: None, digest: Some(name.image), ..source.clone() };
                return self
                    .pull_again(&exact, &FetchOptions { credentials, ..as_owner }, started)
                    .map(|()| true);
            }
            _ => LocalImage::at(&reference)?,
        };
        // A pipe has no fingerprint, and reading it could wait for ever.
        let Some(local) = local.filter(|local| local.fingerprint.is_some()) else {
            return Ok(false);
        };
        let new_budget = || PullBudget::new(&self.settings, &self.dir, started);
        let opened = local.open(self, &new_budget())?;
        let plan = match opened.root {
            ImageRoot::Manifest(bytes) => {
                ImagePlan::from_manifest(&bytes, &opened.files, &self.settings)?
            }
            ImageRoot::Planned(plan) => *plan,
        };
        // guard: repair-takes-only-the-same-image
        if plan.digest != name.image {
            let message = format!("{reference} holds another image now");
            return Err(Error::new(code::IMAGE_NOT_FOUND, message, "load the earlier one again"));
        }
        self.refill(plan, &opened.files, &as_owner, &new_budget()).map(|()| true)
    }

    fn pull_again(
        &self,
        reference: &RegistryRef,
        options: &FetchOptions,
        started: Instant,
    ) -> Result<()> {
        let pull_from = |mut endpoint: Endpoint, allows_private_host| {
            endpoint.saved_logins = options.agent.is_none();
            let http = HttpClients::new(self.settings.pull_timeout, allows_private_host);
            let budget = PullBudget::new(&self.settings, &self.dir, started);
            let registry = RegistryClient::new(endpoint, &http, &budget);
            let manifest = registry.top_manifest(reference)?;
            let plan = ImagePlan::from_manifest(&manifest, &registry, &self.settings)?;
            self.refill(plan, &registry, options, &budget)
        };
        for mirror in Endpoint::mirrors(reference, &self.settings)? {
            match pull_from(mirror, None) {
                Ok(()) => return Ok(()),
                Err(error) => tracing::debug!(%error, "the mirror failed"),
            }
        }
        pull_from(Endpoint::origin(reference, options.credentials)?, options.allows_private_host)
    }

    /// Stores the layers and the configuration of an image that has a record already.
    fn refill(
        &self,
        plan: ImagePlan,
        source: &dyn BlobSource,
        options: &FetchOptions,
        budget: &PullBudget,
    ) -> Result<()> {
        let workspace =
            self.claim_layers(plan.layers.iter().map(|layer| layer.chain_id).collect())?;
        self.ensure_layers(&plan.layers, &workspace, source, options, budget)?;
        document::sync(&self.dir.join(LAYERS))?;
        let staged = Self::stage_config(&workspace, plan.config_text)?;
        document::sync(&staged)?;
        self.publish_config(&self.lock()?, &staged, plan.digest)
    }

    /// Puts the layer `whole` in the place of `old`. Sandboxes may have the old files mounted, so they stay beside it
    /// until no image that has the layer is in use. The caller must hold the store lock.
    pub(super) fn replace_layer(&self, old: &Path, whole: &Path) -> Result<()> {
        let replaced = old.with_extension(REPLACED_EXTENSION);
        // Since `old` is still in its place, this is the new layer of an attempt that was cut short.
        if replaced.exists() {
            self.adopt_workspace(self.discard(&replaced)?)?;
        }
        fs::rename(whole, &replaced).io_context("create", &replaced)?;
        match renameat_with(CWD, &replaced, CWD, old, RenameFlags::EXCHANGE) {
            // Some filesystems cannot exchange two names in one step.
            Err(Errno::INVAL) => fs::rename(&replaced, whole)
                .and_then(|()| fs::rename(old, &replaced))
                .and_then(|()| fs::rename(whole, old))
                .io_context("replace", old),
            other => other.io_context("replace", old),
        }
    }
}

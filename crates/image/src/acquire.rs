//! Resolves a reference to an image: from the cache if possible, or else from a registry or a local file.

use std::fmt::Display;
use std::path::Path;
use std::time::Instant;

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result, code};

use crate::budget::PullBudget;
use crate::error::redact_path;
use crate::local::{self, ImageRoot, LocalImage};
use crate::plan::{BlobSource, ImagePlan};
use crate::registry::{Endpoint, HttpClients, RegistryClient};
use crate::store::{NewName, Registration, not_cached};
use crate::{FetchOptions, HostFilter, Image, ImageStore};

impl ImageStore {
    /// Returns the cached image, pulling or loading it first if need be.
    ///
    /// It blocks, and must not be called from inside an async runtime.
    #[tracing::instrument(name = "acquire_image", level = "debug", skip_all, fields(%reference))]
    pub fn acquire(&self, reference: &ImageRef, options: &FetchOptions) -> Result<Image> {
        self.on_behalf_of(options.agent, || self.find_or_fetch(reference, options))
            .map_err(|error| self.add_upgrade_hint(error, reference, options))
    }

    /// Looks a registry reference up in the cache, without asking the registry.
    pub fn cached(&self, reference: &RegistryRef, options: &FetchOptions) -> Result<Option<Image>> {
        let found = self.on_behalf_of(options.agent, || {
            if let Some(digest) = reference.digest {
                return self.by_digest(digest, options);
            }
            let Some(build) = self.operators_build(reference, options.agent)? else {
                return self.by_name(&reference.to_string(), None, options);
            };
            match self.lease_for(build, options)? {
                Some(image) => Ok(Some(image)),
                None => Err(private_image_error(reference)),
            }
        })?;
        Ok(found.map(|image| Image { name: reference.name(), ..image }))
    }

    /// Adds an OCI or Docker archive that was uploaded to `file`. The file's path is neither recorded nor
    /// shown in errors.
    pub fn load_upload(&self, file: &Path, agent: Option<&str>) -> Result<Image> {
        let registration =
            Registration { keep: true, share: true, ..Registration::new("upload".into(), agent) };
        let options = FetchOptions { agent, ..FetchOptions::default() };
        self.on_behalf_of(agent, || {
            LocalImage::docker_archive(file, None)
                .and_then(|archive| self.load(archive, registration, &options))
                .map_err(|error| redact_path(error, file, "the archive"))
        })
    }

    /// The first release let agents run all of the operator's images. If an agent has lost access to one of
    /// those and cannot pull it, this adds the cure to the error.
    fn add_upgrade_hint(
        &self,
        error: Error,
        reference: &ImageRef,
        options: &FetchOptions,
    ) -> Error {
        if options.agent.is_none() || options.refresh {
            return error;
        }
        let as_operator = FetchOptions::default();
        let operators_copy = match reference {
            ImageRef::Registry(name) if !name.is_needs() => self.cached(name, &as_operator),
            ImageRef::Cached(digest) => self.by_digest(*digest, &as_operator),
            _ => return error,
        };
        if !matches!(operators_copy, Ok(Some(image)) if self.is_presumed_private(image.id)) {
            return error;
        }
        let hint = format!(
            "{}; the operator's copy is private, since an earlier release cached it and recorded no \
             logins: the operator can pull it again, or {}",
            error.hint,
            allowed_images_hint(reference)
        );
        error.with_hint(hint)
    }

    fn find_or_fetch(&self, reference: &ImageRef, options: &FetchOptions) -> Result<Image> {
        if let Some(local) = LocalImage::at(reference)? {
            return self.find_or_load(reference, local, options);
        }
        match reference {
            ImageRef::Cached(digest) => {
                self.by_digest(*digest, options)?.ok_or_else(|| not_cached(&digest.to_string()))
            }
            ImageRef::Registry(reference) => {
                let image = self.find_or_pull(reference, options)?;
                Ok(Image { name: reference.name(), ..image })
            }
            _ => Err(Error::new(
                code::UNSUPPORTED,
                "`host` is built in, so it is never pulled or cached",
                "name an image in a registry, a layout or an archive",
            )),
        }
    }

    fn find_or_pull(&self, reference: &RegistryRef, options: &FetchOptions) -> Result<Image> {
        // A refresh never lets a registry's image replace the operator's build for an agent.
        if !options.refresh || self.operators_build(reference, options.agent)?.is_some() {
            return match self.cached(reference, options)? {
                Some(image) => Ok(image),
                None => self.pull(reference, options),
            };
        }
        // The operator's refresh of a cached digest works offline. An agent's must ask the registry, since
        // nothing else proves that the repository that it names has this digest.
        let cached = match reference.digest {
            Some(digest) if options.agent.is_none() => self.by_digest(digest, options)?,
            _ => None,
        };
        let Some(image) = cached else { return self.pull(reference, options) };
        if !image.is_regular {
            return Ok(image);
        }
        // A pull may show that a private image needs no login. It also restores what an earlier
        // release dropped. If it fails, the image stays as it is.
        if !self.is_shared(image.id)? || !self.is_whole(&image)? {
            match self.pull(reference, options) {
                Ok(pulled) => return Ok(pulled),
                Err(error) => tracing::debug!(%error, "the cached image stays as it is"),
            }
        }
        // Whoever pulls an image holds it, even if it was cached already.
        self.add_names(&image, &pull_registration(reference, None))?;
        Ok(image)
    }

    /// Tries each mirror, and then the registry itself, all within one time limit.
    fn pull(&self, reference: &RegistryRef, options: &FetchOptions) -> Result<Image> {
        if reference.is_needs() {
            let message = format!("no cached image is called {reference}");
            let hint = "run the manifest, which installs its needs";
            return Err(Error::new(code::IMAGE_NOT_FOUND, message, hint));
        }
        let started = Instant::now();
        let mut mirror_failures = String::new();
        for mirror in Endpoint::mirrors(reference, &self.settings)? {
            let host = mirror.host.clone();
            // guard: mirror-gets-no-job-login
            let endpoint = mirror;
            // The operator configured the mirror, so it may have a private address.
            let error = match self.pull_from(endpoint, None, reference, options, started) {
                Ok(image) => return Ok(image),
                Err(error) => error,
            };
            // Another server cures neither a failing disk, nor a time limit that has passed, nor a cancel.
            if matches!(
                error.code.as_str(),
                code::CANCELLED | code::IO | code::LOCK_TIMED_OUT | code::PULL_TIMED_OUT
            ) {
                return Err(error);
            }
            tracing::debug!(mirror = host, %error, "the mirror failed");
            mirror_failures += &format!("; its mirror {host} failed too: {error}");
        }
        let origin = Endpoint::origin(reference, options.credentials)?;
        let pulled =
            self.pull_from(origin, options.allows_private_host, reference, options, started);
        pulled.map_err(|mut error| {
            error.message += &mirror_failures;
            match error.code.as_str() {
                code::REGISTRY_UNAVAILABLE => error.context(format!("cannot pull {reference}")),
                _ => error,
            }
        })
    }

    #[tracing::instrument(name = "pull", level = "debug", skip_all, fields(server = endpoint.host))]
    fn pull_from(
        &self,
        mut endpoint: Endpoint,
        allows_private_host: Option<HostFilter>,
        reference: &RegistryRef,
        options: &FetchOptions,
        started: Instant,
    ) -> Result<Image> {
        // guard: agent-gets-no-saved-login
        endpoint.saved_logins = options.agent.is_none();
        let http = HttpClients::new(self.settings.pull_timeout, allows_private_host);
        let budget = PullBudget::new(&self.settings, &self.dir, started).cancelled_through(options);
        let registry = RegistryClient::new(endpoint, &http, &budget);
        let registration =
            Registration { share: true, ..pull_registration(reference, options.agent) };

        let manifest = registry.top_manifest(reference)?;
        let image = self.install_manifest(&manifest, &registration, &registry, options, &budget)?;
        // A saved login is sent for public images too, so ask again without it before calling one private.
        if registry.used_login()
            && options.credentials.is_none()
            && !self.is_shared(image.id)?
            && self.is_served_by(&registry.anonymous(), reference, image.id)
        {
            self.add_names(&image, &registration)?;
        }
        Ok(image)
    }

    /// Whether the registry gives both the image's manifest and its configuration, which is a blob.
    fn is_served_by(
        &self,
        registry: &RegistryClient,
        reference: &RegistryRef,
        digest: Digest,
    ) -> bool {
        let by_digest = RegistryRef { digest: Some(digest), ..reference.clone() };
        registry
            .top_manifest(&by_digest)
            .and_then(|manifest| ImagePlan::from_manifest(&manifest, registry, &self.settings))
            .is_ok()
    }

    fn find_or_load(
        &self,
        reference: &ImageRef,
        local: LocalImage,
        options: &FetchOptions,
    ) -> Result<Image> {
        let name = local::absolute_name(reference)?;
        let origin = reference.to_string();
        if !options.refresh
            && let Some(fingerprint) = &local.fingerprint
            && let Some(image) = self.by_name(&name, Some(fingerprint), options)?
        {
            return Ok(Image { name: origin, ..image });
        }
        let registration = Registration {
            names: vec![NewName { name, fingerprint: local.fingerprint.clone() }],
            // When a job names a path, the cached image is only a copy of that file, and can be evicted.
            keep: options.refresh,
            share: true,
            ..Registration::new(origin, options.agent)
        };
        self.load(local, registration, options)
    }

    #[tracing::instrument(name = "load_image", level = "debug", skip_all)]
    fn load(
        &self,
        local: LocalImage,
        mut registration: Registration,
        options: &FetchOptions,
    ) -> Result<Image> {
        // Decompressing the archive and unpacking its layers share the time limit, but each may reach the
        // size limit.
        let started = Instant::now();
        let new_budget =
            || PullBudget::new(&self.settings, &self.dir, started).cancelled_through(options);
        let opened = local.open(self, &new_budget())?;
        let budget = new_budget();
        // An archive can claim any name. One that a job merely runs must not become `python` for later jobs.
        // guard: run-archive-adds-no-names
        if registration.keep {
            registration.names.extend(opened.names.into_iter().map(NewName::new));
        }
        // Nothing is downloaded, so there is no download to approve.
        let options = &FetchOptions { approve_download: None, ..*options };
        let files = &opened.files;
        let image = match opened.root {
            ImageRoot::Manifest(bytes) => {
                self.install_manifest(&bytes, &registration, files, options, &budget)?
            }
            ImageRoot::Planned(plan) => {
                self.install(*plan, &registration, files, options, &budget)?
            }
        };
        Ok(Image { name: registration.origin, ..image })
    }

    /// Installs the image that `manifest` describes, or only adds its names if the caller may use a cached copy.
    fn install_manifest(
        &self,
        manifest: &[u8],
        registration: &Registration,
        source: &dyn BlobSource,
        options: &FetchOptions,
        budget: &PullBudget,
    ) -> Result<Image> {
        // guard: manifest-opens-only-own-images
        let cached = self.lease_as(Digest::of(manifest), options.agent)?;
        // A registry may show anyone a manifest and still protect the blobs. So the operator's private image
        // takes the long way, which fetches a blob, before it can become shared.
        if let Some(image) = cached
            && (options.agent.is_some() || self.is_shared(image.id)?)
            && self.is_whole(&image)?
        {
            self.add_names(&image, registration)?;
            return Ok(image);
        }
        let plan = ImagePlan::from_manifest(manifest, source, &self.settings)?;
        self.install(plan, registration, source, options, budget)
    }
}

fn private_image_error(reference: &RegistryRef) -> Error {
    let message = format!("{reference} is a private image of the operator's (`allowed_images`)");
    let hint = format!("the operator can {}", allowed_images_hint(reference));
    Error::new(code::POLICY_DENIED, message, hint)
}

/// The example includes `*`, because a list with one entry would forbid every other image.
fn allowed_images_hint(reference: impl Display) -> String {
    format!("add it to the agent's `allowed_images`, as in [\"*\", \"{reference}\"]")
}

fn pull_registration<'a>(reference: &RegistryRef, agent: Option<&'a str>) -> Registration<'a> {
    // A tag beside a digest was never checked against the registry, so it is not remembered.
    let tag = if reference.digest.is_some() { None } else { reference.tag.clone() };
    let name = RegistryRef { tag, ..reference.clone() }.to_string();
    Registration {
        names: vec![NewName::new(name)],
        pulled: true,
        ..Registration::new(reference.name(), agent)
    }
}

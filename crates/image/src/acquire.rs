//! From a reference to an image: the cache first, then a registry or a local file.

use std::fmt::Display;
use std::path::Path;
use std::time::Instant;

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result, code};

use crate::budget::Budget;
use crate::local::{self, Local};
use crate::plan::{Plan, Source};
use crate::registry::{Endpoint, Http, Registry};
use crate::store::{Naming, not_cached};
use crate::{Fetch, Image, Store};

impl Store {
    /// Returns the cached image, pulling or loading it first if need be.
    ///
    /// It blocks, and must not be called from inside an async runtime.
    pub fn acquire(&self, reference: &ImageRef, fetch: &Fetch) -> Result<Image> {
        let found = self.on_behalf_of(fetch.agent, || self.find_or_fetch(reference, fetch));
        found.map_err(|error| self.explain_upgrade(error, reference, fetch))
    }

    /// What the reference means in the cache. No registry is asked.
    pub fn cached(&self, reference: &RegistryRef, fetch: &Fetch) -> Result<Option<Image>> {
        let found = self.on_behalf_of(fetch.agent, || match reference.digest {
            Some(digest) => self.by_digest(digest, fetch),
            None => match self.operators_build(reference, fetch.agent)? {
                Some(digest) => {
                    self.lease_for(digest, fetch)?.ok_or_else(|| is_private(reference)).map(Some)
                }
                None => self.by_name(&reference.to_string(), None, fetch),
            },
        })?;
        Ok(found.map(|image| Image { name: reference.name(), ..image }))
    }

    /// The first release let agents run every image of the operator's. An agent that has lost one of those,
    /// and cannot pull it, is told how to get it back.
    fn explain_upgrade(&self, error: Error, reference: &ImageRef, fetch: &Fetch) -> Error {
        if fetch.agent.is_none() || fetch.refresh {
            return error;
        }
        let operators = match reference {
            ImageRef::Registry(name) if !name.is_needs() => self.cached(name, &Fetch::default()),
            ImageRef::Cached(digest) => self.by_digest(*digest, &Fetch::default()),
            _ => return error,
        };
        if !operators.ok().flatten().is_some_and(|image| self.is_presumed_private(image.id)) {
            return error;
        }
        let hint = format!(
            "{}; the operator's copy is private, since an earlier release cached it and recorded no \
             logins: the operator can pull it again, or {}",
            error.hint,
            allow_hint(reference)
        );
        Error { hint, ..error }
    }

    /// Adds an OCI or Docker archive that was uploaded to `file`. Its path is neither recorded
    /// nor shown.
    pub fn load_upload(&self, file: &Path, agent: Option<&str>) -> Result<Image> {
        let load = || {
            let naming = Naming {
                origin: "upload".into(),
                names: Vec::new(),
                agent,
                keep: true,
                share: true,
                pulled: false,
            };
            let fetch = Fetch { agent, ..Fetch::default() };
            self.read(Local::docker_archive(file, None)?, naming, &fetch).map_err(|error| Error {
                message: error.message.replace(&*file.to_string_lossy(), "the archive"),
                ..error
            })
        };
        self.on_behalf_of(agent, load)
    }

    fn find_or_fetch(&self, reference: &ImageRef, fetch: &Fetch) -> Result<Image> {
        match reference {
            ImageRef::Host => Err(Error::new(
                code::UNSUPPORTED,
                "`host` is built in, so it is never pulled or cached",
                "name an image in a registry, a layout or an archive",
            )),
            ImageRef::Cached(digest) => {
                self.by_digest(*digest, fetch)?.ok_or_else(|| not_cached(&digest.to_string()))
            }
            ImageRef::Registry(reference) => {
                let image = self.find_or_pull(reference, fetch)?;
                Ok(Image { name: reference.name(), ..image })
            }
            ImageRef::OciLayout { dir, tag } => {
                self.load(reference, Local::layout(dir, tag.as_deref())?, fetch)
            }
            ImageRef::OciArchive { file, tag } => {
                self.load(reference, Local::oci_archive(file, tag.as_deref())?, fetch)
            }
            ImageRef::DockerArchive { file, tag } => {
                self.load(reference, Local::docker_archive(file, tag.as_deref())?, fetch)
            }
        }
    }

    fn find_or_pull(&self, reference: &RegistryRef, fetch: &Fetch) -> Result<Image> {
        if !fetch.refresh || self.operators_build(reference, fetch.agent)?.is_some() {
            return self.cached(reference, fetch)?.map_or_else(|| self.pull(reference, fetch), Ok);
        }
        // Only the registry can say that an agent's name for a digest is true.
        let digest = reference.digest.filter(|_| fetch.agent.is_none());
        let cached = digest.map(|digest| self.by_digest(digest, fetch)).transpose()?.flatten();
        let Some(image) = cached else { return self.pull(reference, fetch) };
        if !image.fetched {
            return Ok(image);
        }
        // The registry can show that the image takes no login. If it is down, the image stays private.
        if !self.is_shared(image.id)?
            && let Ok(pulled) = self.pull(reference, fetch)
        {
            return Ok(pulled);
        }
        // Whoever pulls an image holds it, even if it was here already.
        self.add_names(&image, &naming(reference, None)).map(|()| image)
    }

    fn pull(&self, reference: &RegistryRef, fetch: &Fetch) -> Result<Image> {
        if reference.is_needs() {
            let message = format!("no cached image is called {reference}");
            let hint = "run the manifest, which installs its needs";
            return Err(Error::new(code::IMAGE_NOT_FOUND, message, hint));
        }
        let started = Instant::now();
        let naming = Naming { share: true, ..naming(reference, fetch.agent) };
        let pull_from = |mut endpoint: Endpoint, allows_private_host| -> Result<Image> {
            let http = Http::new(self.settings.pull_timeout, allows_private_host);
            endpoint.saved_logins = fetch.agent.is_none();
            let budget = Budget::new(&self.settings, &self.dir, started);
            let registry = Registry::new(endpoint, &http, &budget);
            let manifest = registry.top_manifest(reference)?;
            let image = self.bring(&manifest, &naming, &registry, fetch, &budget)?;
            // A saved login is sent for public images too, so its use proves nothing.
            if registry.used_login()
                && fetch.credentials.is_none()
                && !self.is_shared(image.id)?
                && self.is_served_by(&registry.anonymous(), reference, image.id)
            {
                self.add_names(&image, &naming)?;
            }
            Ok(image)
        };
        let mut mirror_failures = String::new();
        for mirror in Endpoint::mirrors(reference, &self.settings)? {
            let host = mirror.host.clone();
            match pull_from(mirror, None) {
                Err(error) if ![code::IO, code::PULL_TIMED_OUT].contains(&error.code.as_str()) => {
                    mirror_failures += &format!("; its mirror {host} failed too: {error}");
                }
                other => return other,
            }
        }
        pull_from(Endpoint::origin(reference, fetch.credentials)?, fetch.allows_private_host)
            .map_err(|error| Error { message: error.message + &mirror_failures, ..error })
    }

    /// Whether the registry gives both the image's manifest and its configuration, which is a blob.
    fn is_served_by(&self, registry: &Registry, reference: &RegistryRef, digest: Digest) -> bool {
        let manifest =
            registry.top_manifest(&RegistryRef { digest: Some(digest), ..reference.clone() });
        manifest
            .and_then(|manifest| Plan::from_manifest(&manifest, registry, &self.settings))
            .is_ok()
    }

    fn load(&self, reference: &ImageRef, local: Local, fetch: &Fetch) -> Result<Image> {
        let name = local::absolute_name(reference)?;
        let origin = reference.to_string();
        if !fetch.refresh
            && let Some(stamp) = &local.stamp
            && let Some(image) = self.by_name(&name, Some(stamp), fetch)?
        {
            return Ok(Image { name: origin, ..image });
        }
        let names = vec![(name, local.stamp.clone())];
        // When a job names a path, the cached image is only a copy of that file, and can be evicted.
        let (agent, keep) = (fetch.agent, fetch.refresh);
        self.read(local, Naming { origin, names, agent, keep, share: true, pulled: false }, fetch)
    }

    fn read(&self, local: Local, mut naming: Naming, fetch: &Fetch) -> Result<Image> {
        let started = Instant::now();
        let budget = || Budget::new(&self.settings, &self.dir, started);
        let fetch = &Fetch { toll: None, ..*fetch };
        let opened = local.open(self, &budget())?;
        // An archive can claim any name. One that a job merely runs must not become `python` for later jobs.
        if naming.keep {
            naming.names.extend(opened.names.into_iter().map(|name| (name, None)));
        }
        let files = &opened.files;
        let image = match opened.top {
            local::Top::Manifest(bytes) => self.bring(&bytes, &naming, files, fetch, &budget())?,
            local::Top::Plan(plan) => self.install(*plan, &naming, files, fetch, &budget())?,
        };
        Ok(Image { name: naming.origin, ..image })
    }

    fn bring(
        &self,
        manifest: &[u8],
        naming: &Naming,
        source: &dyn Source,
        fetch: &Fetch,
        budget: &Budget,
    ) -> Result<Image> {
        let cached = self.lease_as(Digest::of(manifest), fetch.agent)?;
        // A registry may show anyone a manifest and still guard the blobs, so the manifest alone does not
        // make a private image a shared one.
        if let Some(image) = cached
            && (fetch.agent.is_some() || self.is_shared(image.id)?)
        {
            self.add_names(&image, naming)?;
            return Ok(image);
        }
        let plan = Plan::from_manifest(manifest, source, &self.settings)?;
        self.install(plan, naming, source, fetch, budget)
    }
}

fn is_private(reference: &RegistryRef) -> Error {
    let message = format!("{reference} is a private image of the operator's (`allowed_images`)");
    Error::new(code::POLICY_DENIED, message, format!("the operator can {}", allow_hint(reference)))
}

/// The `*` is there because a list with one entry would forbid every other image.
fn allow_hint(reference: impl Display) -> String {
    format!("add it to the agent's `allowed_images`, as in [\"*\", \"{reference}\"]")
}

fn naming<'a>(reference: &RegistryRef, agent: Option<&'a str>) -> Naming<'a> {
    // A tag beside a digest was never checked, so it is not remembered.
    let tag = reference.tag.clone().filter(|_| reference.digest.is_none());
    let name = RegistryRef { tag, ..reference.clone() }.to_string();
    Naming {
        origin: reference.name(),
        names: vec![(name, None)],
        agent,
        keep: false,
        share: false,
        pulled: true,
    }
}

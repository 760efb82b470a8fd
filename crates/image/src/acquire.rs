//! From a reference to an image: the cache first, then a registry or a local file.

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
        self.on_behalf_of(fetch.agent, || self.find_or_fetch(reference, fetch))
    }

    /// Adds an OCI or Docker archive that was uploaded to `file`. Its path is neither recorded
    /// nor shown.
    pub fn load_upload(&self, file: &Path, agent: Option<&str>) -> Result<Image> {
        let load = || {
            let naming = Naming {
                origin: "upload".into(),
                names: Vec::new(),
                agent,
                upload: true,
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
                self.by_digest(*digest, fetch.agent)?.ok_or_else(|| not_cached(&digest.to_string()))
            }
            ImageRef::Registry(reference) => {
                let cached = match reference.digest {
                    // Only the registry can say that an agent's name for a digest is true.
                    Some(_) if fetch.refresh && fetch.agent.is_some() => None,
                    Some(digest) => self.by_digest(digest, fetch.agent)?,
                    None if fetch.refresh => None,
                    None => self.by_name(&reference.to_string(), None, fetch.agent)?,
                };
                // Whoever pulls an image holds it, even if it was here already.
                if let Some(image) = cached.as_ref().filter(|image| fetch.refresh && image.fetched)
                {
                    self.add_names(image, &naming(reference, fetch.agent))?;
                }
                let image = cached.map_or_else(|| self.pull(reference, fetch), Ok)?;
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

    fn pull(&self, reference: &RegistryRef, fetch: &Fetch) -> Result<Image> {
        let started = Instant::now();
        let http = Http::new(self.settings.pull_timeout);
        let naming = naming(reference, fetch.agent);
        let pull_from = |mut endpoint: Endpoint| {
            endpoint.saved_logins = fetch.agent.is_none();
            let budget = Budget::new(&self.settings, &self.dir, started);
            let registry = Registry::new(endpoint, &http, &budget);
            self.bring(&registry.top_manifest(reference)?, &naming, &registry, fetch, &budget)
        };
        let mut mirror_failures = String::new();
        for mirror in Endpoint::mirrors(reference, &self.settings)? {
            let host = mirror.host.clone();
            match pull_from(mirror) {
                Err(error) if ![code::IO, code::PULL_TIMED_OUT].contains(&error.code.as_str()) => {
                    mirror_failures += &format!("; its mirror {host} failed too: {error}");
                }
                other => return other,
            }
        }
        pull_from(Endpoint::origin(reference, fetch.credentials)?)
            .map_err(|error| Error { message: error.message + &mirror_failures, ..error })
    }

    fn load(&self, reference: &ImageRef, local: Local, fetch: &Fetch) -> Result<Image> {
        let name = local::absolute_name(reference)?;
        let origin = reference.to_string();
        if !fetch.refresh
            && let Some(stamp) = &local.stamp
            && let Some(image) = self.by_name(&name, Some(stamp), fetch.agent)?
        {
            return Ok(Image { name: origin, ..image });
        }
        let names = vec![(name, local.stamp.clone())];
        self.read(
            local,
            Naming { origin, names, agent: fetch.agent, upload: false, pulled: false },
            fetch,
        )
    }

    fn read(&self, local: Local, mut naming: Naming, fetch: &Fetch) -> Result<Image> {
        let started = Instant::now();
        let budget = || Budget::new(&self.settings, &self.dir, started);
        let fetch = &Fetch { toll: None, ..*fetch };
        let opened = local.open(self, &budget())?;
        naming.names.extend(opened.names.into_iter().map(|name| (name, None)));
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
        if let Some(image) = self.lease_as(Digest::of(manifest), fetch.agent)? {
            self.add_names(&image, naming)?;
            return Ok(image);
        }
        let plan = Plan::from_manifest(manifest, source, &self.settings)?;
        self.install(plan, naming, source, fetch, budget)
    }
}

fn naming<'a>(reference: &RegistryRef, agent: Option<&'a str>) -> Naming<'a> {
    // A tag beside a digest was never checked, so it is not remembered.
    let tag = reference.tag.clone().filter(|_| reference.digest.is_none());
    let name = RegistryRef { tag, ..reference.clone() }.to_string();
    Naming {
        origin: reference.name(),
        names: vec![(name, None)],
        agent,
        upload: false,
        pulled: true,
    }
}

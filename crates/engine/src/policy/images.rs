//! Judges an image twice: by its reference before any registry is asked, and by what it turned out to be.
//!
//! A reference alone proves little. A digest hides its tags, and an agent can give an upload any name.

use std::collections::BTreeMap;
use std::net::IpAddr;

use pinfold_model::{AGENT_LABEL, Digest, Error, ImageRef, RegistryRef, Result, code};
use serde::{Deserialize, Serialize};

use super::rules::Glob;
use super::{Caller, Power};

/// A reference with `*` in it, completed as a reference would be. Without a tag it takes every tag.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ImagePattern {
    text: String,
    /// Apart from the name, so that a `*` in it cannot reach into the repository.
    registry: Option<Glob>,
    /// The registry as it was written. The spellings of loopback can be different servers, so naming one
    /// does not open the others to a pull.
    host: Option<Glob>,
    name: Glob,
    tag: Option<Glob>,
    digest: Option<Glob>,
}

/// What a provider has found out about the image that it is about to use.
pub struct ImageFacts<'a> {
    /// What a registry or the operator has called it, and each of its digests. It may be left empty
    /// unless [`Vetting::needs_lineage`].
    pub lineage: Vec<ImageRef>,
    pub labels: &'a BTreeMap<String, String>,
    /// It is a session's files, laid over `host`.
    pub over_host: bool,
}

/// The part of a policy that only a provider can apply. The default refuses nothing.
#[derive(Clone, Copy, Default)]
pub struct Vetting<'a> {
    pub(crate) caller: Option<Caller<'a>>,
    pub(crate) for_session: bool,
}

/// One name of an image, in the spelling that patterns are compared with.
struct Spelling {
    name: String,
    tag: Option<String>,
    digest: Option<Digest>,
}

impl Spelling {
    fn of(reference: &ImageRef) -> Self {
        match reference {
            ImageRef::Registry(RegistryRef { registry, repository, tag, digest }) => {
                Self { name: full_name(registry, repository), tag: tag.clone(), digest: *digest }
            }
            ImageRef::Cached(digest) => {
                Self { name: String::new(), tag: None, digest: Some(*digest) }
            }
            other => Self { name: other.to_string(), tag: None, digest: None },
        }
    }
}

impl ImagePattern {
    /// An entry of `private_registries`, which is `HOST[:PORT]` with `*` in it. Only its host is ever compared.
    pub(crate) fn for_registry(text: &str) -> Result<Self> {
        if text.is_empty() || text.contains(['/', '@', ' ']) {
            let hint = "write HOST[:PORT], with no scheme, login or path";
            return Err(Error::new(code::INVALID_CONFIG, "that is not a registry's address", hint));
        }
        Ok(Self { host: Some(host_glob(text)?), ..Self::try_from("*".to_owned())? })
    }

    /// Whether it spells out this `HOST[:PORT]` as its registry.
    pub fn names_host(&self, host: &str) -> bool {
        self.host.as_ref().is_some_and(|own| own.matches(host))
    }

    /// `*` and `*:latest` choose no image. Nor does `needs.invalid/*`, which lets an agent install needs
    /// of its own.
    fn chooses_images(&self) -> bool {
        let needs = Spelling { name: RegistryRef::NEEDS.to_owned(), tag: None, digest: None };
        let has_own_tag = self.registry.is_some() && self.tag.is_some();
        self.digest.is_some() || !self.has_name(&needs) || has_own_tag
    }

    fn has_name(&self, image: &Spelling) -> bool {
        let Some(own) = &self.registry else { return self.name.matches(&image.name) };
        let parts = image.name.split_once('/');
        parts.is_some_and(|(registry, name)| own.matches(registry) && self.name.matches(name))
    }

    fn has_tag(&self, tag: Option<&str>) -> bool {
        self.tag.as_ref().is_none_or(|own| tag.is_some_and(|tag| own.matches(tag)))
    }

    fn has_digest(&self, digest: Option<Digest>) -> bool {
        let fits = |own: &Glob| digest.is_some_and(|digest| own.matches(&digest.to_string()));
        self.digest.as_ref().is_none_or(fits)
    }

    fn takes(&self, image: &Spelling) -> bool {
        self.has_name(image) && self.has_tag(image.tag.as_deref()) && self.has_digest(image.digest)
    }

    /// Whether one of these names, with one of these digests, is the image that it means.
    fn takes_one_of(&self, lineage: &[Spelling]) -> bool {
        lineage.iter().any(|known| self.has_name(known) && self.has_tag(known.tag.as_deref()))
            && lineage.iter().any(|known| self.has_digest(known.digest))
    }

    /// `latest` is blocked for being vague, not for what it holds today. An image whose tags are
    /// unknown could have any.
    fn may_be_one_of(&self, lineage: &[Spelling]) -> bool {
        let mut named =
            lineage.iter().filter(|known| !known.name.is_empty() && self.has_name(known));
        let untagged = named.clone().next().is_some() && named.all(|known| known.tag.is_none());
        let is_vague = self.tag.as_ref().is_some_and(|tag| tag.as_str() == "latest");
        !is_vague && (self.takes_one_of(lineage) || untagged && self.digest.is_none())
    }
}

impl<'a> Caller<'a> {
    /// For an image that is fetched or listed for the caller outside a job.
    pub fn vetting(self) -> Vetting<'a> {
        Vetting { caller: Some(self), for_session: false }
    }

    pub(crate) fn check_image(self, reference: &ImageRef) -> Result<()> {
        match reference {
            ImageRef::Registry(_) | ImageRef::Cached(_) => Ok(()),
            ImageRef::Host => self.require(Power::HostImage),
            _ => self.require(Power::LocalImages),
        }?;
        let (policy, image) = (self.policy, Spelling::of(reference));
        if let Some(pattern) = policy.blocked_images.iter().find(|pattern| pattern.takes(&image)) {
            return Err(self.blocked(reference, pattern));
        }
        // What a digest stands for is judged once it is known.
        let may_take = |pattern: &ImagePattern| match image.digest {
            Some(_) => image.name.is_empty() || pattern.has_name(&image),
            None => pattern.takes(&Spelling { digest: None, ..Spelling::of(reference) }),
        };
        if !policy.allowed_images.is_empty() && !policy.allowed_images.iter().any(may_take) {
            return Err(self.unlisted(reference));
        }
        if policy.require_digest && image.digest.is_none() {
            let what = format!("use {reference}, which has no digest");
            return Err(self.denied("require_digest", &what, "write NAME@sha256:…"));
        }
        Ok(())
    }

    fn blocked(self, reference: &ImageRef, pattern: &ImagePattern) -> Error {
        let what = format!("use {reference}, which is or may be {:?}", pattern.text);
        self.denied("blocked_images", &what, "use another image, or name one by its tag")
    }

    fn unlisted(self, reference: &ImageRef) -> Error {
        let listed: Vec<_> = self.policy.allowed_images.iter().map(|own| &*own.text).collect();
        let cure = format!("use one that a registry gives for {}", listed.join(", "));
        self.denied("allowed_images", &format!("use {reference}"), &cure)
    }
}

impl Vetting<'_> {
    pub fn is_for_session(&self) -> bool {
        self.for_session
    }

    pub fn needs_lineage(&self) -> bool {
        let policy = self.caller.map(|caller| caller.policy);
        policy.is_some_and(|own| !own.allowed_images.is_empty() || !own.blocked_images.is_empty())
    }

    /// Whether `allowed_images` chooses this image, which lets the caller run the operator's private copy.
    pub fn allows_private_image(&self, lineage: &[ImageRef]) -> bool {
        let lineage: Vec<_> = lineage.iter().map(Spelling::of).collect();
        self.allowed_images().iter().any(|own| own.chooses_images() && own.takes_one_of(&lineage))
    }

    /// Whether `allowed_images` names this `HOST[:PORT]`, which lets the caller pull from it at a private
    /// address.
    pub fn allows_private_host(&self, host: &str) -> bool {
        self.allowed_images().iter().any(|own| own.names_host(host))
    }

    fn allowed_images(&self) -> &[ImagePattern] {
        self.caller.map_or(&[], |caller| &caller.policy.allowed_images)
    }

    /// Whether a job that gave this reference would pass both checks.
    pub fn would_admit(&self, reference: &ImageRef, facts: &ImageFacts) -> bool {
        self.caller.is_none_or(|caller| caller.check_image(reference).is_ok())
            && self.check(reference, facts).is_ok()
    }

    /// For a provider that does not say which digest a tag stands for.
    pub fn check_unresolved(&self, reference: &ImageRef) -> Result<()> {
        let (Some(caller), image) = (self.caller, Spelling::of(reference)) else { return Ok(()) };
        let may_be = |own: &&ImagePattern| own.digest.is_some() && own.has_name(&image);
        caller.policy.blocked_images.iter().find(may_be).map_or(Ok(()), |pattern| {
            let what = format!("use {reference} there, since it may be {:?}", pattern.text);
            Err(caller.denied("blocked_images", &what, "name the image by its digest"))
        })
    }

    pub fn check(&self, reference: &ImageRef, facts: &ImageFacts) -> Result<()> {
        let Some(caller @ Caller { policy, .. }) = self.caller else { return Ok(()) };
        if facts.over_host {
            caller.require(Power::HostImage)?;
        }
        let mut lineage: Vec<_> = facts.lineage.iter().map(Spelling::of).collect();
        // These were judged as they are spelled, and no one but the operator can change what they mean.
        if !matches!(reference, ImageRef::Registry(_) | ImageRef::Cached(_)) {
            lineage.push(Spelling::of(reference));
        }
        if let Some(pattern) = policy.blocked_images.iter().find(|own| own.may_be_one_of(&lineage))
        {
            return Err(caller.blocked(reference, pattern));
        }
        let allowed = &policy.allowed_images;
        if !allowed.is_empty() && !allowed.iter().any(|own| own.takes_one_of(&lineage)) {
            return Err(caller.unlisted(reference));
        }
        let labelled = facts.labels.get(AGENT_LABEL).is_some_and(|value| value == "true");
        if self.for_session && policy.require_agent_label && !labelled {
            let what = format!("keep a session on {reference}");
            let cure = format!("use an image with the label {AGENT_LABEL}=true");
            return Err(caller.denied("require_agent_label", &what, &cure));
        }
        Ok(())
    }
}

/// One spelling for all the ways to write a registry's address.
fn full_name(registry: &str, repository: &str) -> String {
    let registry = registry.to_ascii_lowercase();
    let (host, port) = match registry.rsplit_once(':').filter(|_| !registry.ends_with(']')) {
        Some((host, port)) => (host, port.trim_start_matches('0')),
        None => (&*registry, "443"),
    };
    let host = match url::Host::parse(host) {
        Ok(url::Host::Ipv4(address)) => address_name(address.into()),
        Ok(url::Host::Ipv6(address)) => address_name(address.to_canonical()),
        _ if host.ends_with(".localhost") => "localhost".to_owned(),
        _ => host.to_owned(),
    };
    let hub = ["docker.io", "index.docker.io", "registry-1.docker.io", "registry.hub.docker.com"];
    match (hub.contains(&&*host), port) {
        (true, "443") if !repository.contains('/') && repository != "*" => {
            format!("docker.io/library/{repository}")
        }
        (true, "443") => format!("docker.io/{repository}"),
        (false, "443") => format!("{host}/{repository}"),
        _ => format!("{host}:{port}/{repository}"),
    }
}

fn host_glob(registry: &str) -> Result<Glob> {
    Glob::new(&registry.strip_suffix(":443").unwrap_or(registry).to_ascii_lowercase())
}

fn address_name(address: IpAddr) -> String {
    match address {
        _ if address.is_loopback() || address.is_unspecified() => "localhost".to_owned(),
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("[{address}]"),
    }
}

impl TryFrom<String> for ImagePattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let typed = text.strip_prefix("docker://").unwrap_or(&text);
        let is_path =
            ["oci:", "oci-archive:", "docker-archive:"].map(|kind| typed.starts_with(kind));
        let (rest, digest) = match typed.split_once('@') {
            _ if typed.starts_with("sha256:") => ("*", Some(typed)),
            Some((rest, digest)) => (rest, Some(digest)),
            None => (typed, None),
        };
        let tagged = rest.rsplit_once(':').filter(|(_, tag)| !tag.contains('/'));
        let (name, tag) = tagged.map_or((rest, None), |(name, tag)| (name, Some(tag)));
        let mut host = None;
        let (name, tag) = match name.split_once('/') {
            _ if typed == "host" || is_path.contains(&true) => (typed.to_owned(), None),
            Some((first, path)) if first.contains(['.', ':']) || first == "localhost" => {
                host = Some(host_glob(first)?);
                (full_name(first, &path.to_ascii_lowercase()), tag)
            }
            _ if name.starts_with('*') => (name.to_ascii_lowercase(), tag),
            _ => (full_name("docker.io", &name.to_ascii_lowercase()), tag),
        };
        if name.ends_with('/') || tag == Some("") || typed.contains(char::is_whitespace) {
            let message = format!("{text:?} is not a pattern such as node:* or ghcr.io/acme/*");
            return Err(Error::new(code::INVALID_CONFIG, message, "correct it"));
        }
        // Beside a digest a tag says nothing.
        let tag = tag.filter(|tag| *tag != "*" && digest.is_none());
        let parts = name
            .split_once('/')
            .filter(|(first, _)| first.contains(['.', ':']) && !is_path.contains(&true));
        let (registry, repository) = parts.unzip();
        Ok(Self {
            registry: registry.map(Glob::new).transpose()?,
            host,
            name: Glob::new(repository.unwrap_or(&name))?,
            tag: tag.map(Glob::new).transpose()?,
            digest: digest.map(Glob::new).transpose()?,
            text,
        })
    }
}

impl From<ImagePattern> for String {
    fn from(pattern: ImagePattern) -> Self {
        pattern.text
    }
}

#[cfg(test)]
mod tests;

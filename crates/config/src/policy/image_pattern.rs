//! An entry of a policy's `allowed_images` or `blocked_images`.
//!
//! Patterns and references are both normalised before they are compared, so that no other spelling
//! of a registry's address gets past a block.

use std::net::IpAddr;

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result};
use serde::{Deserialize, Serialize};

use super::WildcardPattern;
use crate::invalid;

const DOCKER_HUB_HOSTS: [&str; 4] =
    ["docker.io", "index.docker.io", "registry-1.docker.io", "registry.hub.docker.com"];
const PATH_PREFIXES: [&str; 3] = ["oci:", "oci-archive:", "docker-archive:"];

/// An image reference with wildcards. A pattern without a tag matches every tag.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ImagePattern {
    text: String,
    /// The normalised registry. It is matched separately, so that a `*` in it cannot reach into the repository.
    registry: Option<WildcardPattern>,
    /// The registry as it was written. Two spellings of loopback can be different servers, so
    /// naming one of them must not permit a pull from the others.
    written_host: Option<WildcardPattern>,
    /// The repository if `registry` is set, and otherwise the whole name.
    name: WildcardPattern,
    tag: Option<WildcardPattern>,
    digest: Option<WildcardPattern>,
}

/// One name of an image, normalised for comparison with patterns.
#[derive(Debug, Clone)]
pub struct ImageName {
    /// `REGISTRY/REPOSITORY`, or `host`, or a path with its prefix. It is empty for a bare digest.
    name: String,
    tag: Option<String>,
    pub digest: Option<Digest>,
}

impl From<&ImageRef> for ImageName {
    fn from(reference: &ImageRef) -> Self {
        match reference {
            ImageRef::Registry(RegistryRef { registry, repository, tag, digest }) => {
                Self { name: normalize(registry, repository), tag: tag.clone(), digest: *digest }
            }
            ImageRef::Cached(digest) => {
                Self { name: String::new(), tag: None, digest: Some(*digest) }
            }
            other => Self { name: other.to_string(), tag: None, digest: None },
        }
    }
}

impl ImagePattern {
    /// An entry of `private_registries`: `HOST[:PORT]` with wildcards, for [`Self::names_host`].
    pub(crate) fn for_registry(text: &str) -> Result<Self> {
        if text.is_empty() || text.contains(['/', '@', ' ']) {
            let hint = "write HOST[:PORT], with no scheme, login or path";
            return Err(invalid("that is not a registry's address", hint));
        }
        Ok(Self { written_host: Some(host_pattern(text)?), ..Self::try_from("*".to_owned())? })
    }

    /// The pattern as the operator wrote it.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether the pattern spells out this `HOST[:PORT]` as its registry.
    pub fn names_host(&self, host: &str) -> bool {
        self.written_host.as_ref().is_some_and(|pattern| pattern.matches(host))
    }

    /// Whether the pattern singles out particular images. `*` and `*:latest` do not. Nor does
    /// `needs.invalid/*`, which only lets an agent install a manifest's needs.
    pub fn is_specific(&self) -> bool {
        let needs = ImageName { name: RegistryRef::NEEDS.to_owned(), tag: None, digest: None };
        let has_registry_and_tag = self.registry.is_some() && self.tag.is_some();
        self.digest.is_some() || !self.matches_name(&needs) || has_registry_and_tag
    }

    pub fn matches(&self, image: &ImageName) -> bool {
        self.matches_name(image) && self.matches_tag(image) && self.matches_digest(image)
    }

    /// Whether a reference could turn out to match. The tags of a digest are not known until the image is fetched.
    pub fn could_match(&self, reference: &ImageName) -> bool {
        match reference.digest {
            Some(_) => reference.name.is_empty() || self.matches_name(reference),
            None => self.matches(reference),
        }
    }

    /// Whether the pattern is for one digest in the repository of `reference`.
    pub fn pins_digest_in(&self, reference: &ImageName) -> bool {
        self.digest.is_some() && self.matches_name(reference)
    }

    /// Whether the pattern matches an image that is known by all the names and digests in `lineage`.
    pub fn matches_lineage(&self, lineage: &[ImageName]) -> bool {
        lineage.iter().any(|known| self.matches_name(known) && self.matches_tag(known))
            && lineage.iter().any(|known| self.matches_digest(known))
    }

    /// As [`Self::matches_lineage`], for an entry of `blocked_images`.
    pub fn blocks_lineage(&self, lineage: &[ImageName]) -> bool {
        // `latest` is blocked for being vague, not for the image that it stands for today.
        if self.tag.as_ref().is_some_and(|tag| tag.as_str() == "latest") {
            return false;
        }
        // An image of this repository whose tags are unknown could have the blocked one.
        let in_repository: Vec<_> = lineage
            .iter()
            .filter(|known| !known.name.is_empty() && self.matches_name(known))
            .collect();
        let tags_are_unknown =
            !in_repository.is_empty() && in_repository.iter().all(|known| known.tag.is_none());
        self.matches_lineage(lineage) || (tags_are_unknown && self.digest.is_none())
    }

    fn matches_name(&self, image: &ImageName) -> bool {
        let Some(registry_pattern) = &self.registry else { return self.name.matches(&image.name) };
        image.name.split_once('/').is_some_and(|(registry, repository)| {
            registry_pattern.matches(registry) && self.name.matches(repository)
        })
    }

    fn matches_tag(&self, image: &ImageName) -> bool {
        let Some(pattern) = &self.tag else { return true };
        image.tag.as_ref().is_some_and(|tag| pattern.matches(tag))
    }

    fn matches_digest(&self, image: &ImageName) -> bool {
        let Some(pattern) = &self.digest else { return true };
        image.digest.is_some_and(|digest| pattern.matches(&digest.to_string()))
    }
}

/// Gives `REGISTRY/REPOSITORY` in one spelling, however the registry's address is written.
fn normalize(registry: &str, repository: &str) -> String {
    let registry = registry.to_ascii_lowercase();
    let (host, port) = match registry.rsplit_once(':').filter(|_| !registry.ends_with(']')) {
        Some((host, port)) => (host, port.trim_start_matches('0')),
        None => (&*registry, "443"),
    };
    let host = match url::Host::parse(host) {
        Ok(url::Host::Ipv4(address)) => normalize_address(address.into()),
        Ok(url::Host::Ipv6(address)) => normalize_address(address.to_canonical()),
        _ if host.ends_with(".localhost") => "localhost".to_owned(),
        _ => host.to_owned(),
    };
    match (DOCKER_HUB_HOSTS.contains(&&*host), port) {
        (true, "443") if !repository.contains('/') && repository != "*" => {
            format!("docker.io/library/{repository}")
        }
        (true, "443") => format!("docker.io/{repository}"),
        (false, "443") => format!("{host}/{repository}"),
        _ => format!("{host}:{port}/{repository}"),
    }
}

fn host_pattern(registry: &str) -> Result<WildcardPattern> {
    WildcardPattern::new(&registry.strip_suffix(":443").unwrap_or(registry).to_ascii_lowercase())
}

fn normalize_address(address: IpAddr) -> String {
    match address {
        _ if address.is_loopback() || address.is_unspecified() => "localhost".to_owned(),
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("[{address}]"),
    }
}

impl TryFrom<String> for ImagePattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let written = text.strip_prefix("docker://").unwrap_or(&text);
        let is_path = PATH_PREFIXES.iter().any(|prefix| written.starts_with(prefix));
        let (name_and_tag, digest) = match written.split_once('@') {
            _ if written.starts_with("sha256:") => ("*", Some(written)),
            Some((name_and_tag, digest)) => (name_and_tag, Some(digest)),
            None => (written, None),
        };
        // A colon that comes before a slash belongs to the registry's port.
        let (name, tag) = match name_and_tag.rsplit_once(':') {
            Some((name, tag)) if !tag.contains('/') => (name, Some(tag)),
            _ => (name_and_tag, None),
        };
        let mut written_host = None;
        let (name, tag) = match name.split_once('/') {
            _ if written == "host" || is_path => (written.to_owned(), None),
            Some((first, path)) if first.contains(['.', ':']) || first == "localhost" => {
                written_host = Some(host_pattern(first)?);
                (normalize(first, &path.to_ascii_lowercase()), tag)
            }
            _ if name.starts_with('*') => (name.to_ascii_lowercase(), tag),
            _ => (normalize("docker.io", &name.to_ascii_lowercase()), tag),
        };
        if name.ends_with('/') || tag == Some("") || written.contains(char::is_whitespace) {
            let message = format!("{text:?} is not a pattern such as node:* or ghcr.io/acme/*");
            return Err(invalid(message, "correct it"));
        }
        // A digest identifies the image by itself, so a tag beside it is ignored.
        let tag = tag.filter(|tag| *tag != "*" && digest.is_none());
        let (registry, repository) = match name.split_once('/') {
            Some((first, path)) if first.contains(['.', ':']) && !is_path => (Some(first), path),
            _ => (None, &*name),
        };
        Ok(Self {
            registry: registry.map(WildcardPattern::new).transpose()?,
            written_host,
            name: WildcardPattern::new(repository)?,
            tag: tag.map(WildcardPattern::new).transpose()?,
            digest: digest.map(WildcardPattern::new).transpose()?,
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
mod tests {
    use super::*;

    #[test]
    fn only_a_pattern_that_chooses_an_image_opens_a_private_one() {
        let needs = "needs.invalid/layer:0a";
        for (pattern, image, expected) in [
            ("*", "a.test/b:1", false),
            ("*:1", "a.test/b:1", false),
            ("*/b", "a.test/b:1", true),
            ("a.test/*", "a.test/b:1", true),
            ("needs.invalid/*", needs, false),
            (needs, needs, true),
        ] {
            let pattern = ImagePattern::try_from(pattern.to_owned()).unwrap();
            assert!(pattern.matches(&ImageName::from(&image.parse::<ImageRef>().unwrap())));
            assert_eq!(pattern.is_specific(), expected, "{}", pattern.text);
        }
    }
}

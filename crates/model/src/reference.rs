//! Image references, normalised so that one image has one spelling.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

use serde::de::{self, MapAccess, value::MapAccessDeserializer};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Digest, Error, Result, code};

const DOCKER_HUB: &str = "docker.io";
const MAX_REFERENCE_BYTES: usize = 4096;

/// Where an image comes from.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum ImageRef {
    /// A read-only view of this machine's programs.
    #[default]
    Host,
    Registry(RegistryRef),
    /// A cached image, by its digest alone.
    Cached(Digest),
    /// `oci:DIR[:TAG]`
    OciLayout {
        dir: PathBuf,
        tag: Option<String>,
    },
    /// `oci-archive:FILE[:TAG]`
    OciArchive {
        file: PathBuf,
        tag: Option<String>,
    },
    /// `docker-archive:FILE[:NAME:TAG]`
    DockerArchive {
        file: PathBuf,
        tag: Option<String>,
    },
}

/// An image in a registry. It has a tag, a digest or both; the digest wins.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RegistryRef {
    /// Lowercase host, with its port if one was given. Docker Hub is `docker.io`.
    pub registry: String,
    pub repository: String,
    pub tag: Option<String>,
    pub digest: Option<Digest>,
}

/// A registry login for one job. It is never serialised or printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub username: String,
    pub password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

impl FromStr for ImageRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.len() > MAX_REFERENCE_BYTES {
            return Err(invalid(format!("it is longer than {MAX_REFERENCE_BYTES} bytes")));
        }
        match text.split_once(':') {
            None if text == "host" => Ok(Self::Host),
            Some(("sha256", _)) => text.parse().map(Self::Cached),
            Some(("oci", rest)) => {
                parse_path_and_tag(rest).map(|(dir, tag)| Self::OciLayout { dir, tag })
            }
            Some(("oci-archive", rest)) => {
                parse_path_and_tag(rest).map(|(file, tag)| Self::OciArchive { file, tag })
            }
            Some(("docker-archive", rest)) => {
                parse_path_and_tag(rest).map(|(file, tag)| Self::DockerArchive { file, tag })
            }
            _ => text.strip_prefix("docker://").unwrap_or(text).parse().map(Self::Registry),
        }
    }
}

fn parse_path_and_tag(text: &str) -> Result<(PathBuf, Option<String>)> {
    let (path, tag) = split_optional(text, ':');
    if path.is_empty() || tag == Some("") {
        return Err(invalid("its path or tag is empty"));
    }
    Ok((path.into(), tag.map(str::to_owned)))
}

impl FromStr for RegistryRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.contains("://") {
            return Err(invalid("it must not start with a URL scheme"));
        }
        let (name, digest) = split_optional(text, '@');
        // `USER:PASSWORD@HOST` is refused before anything is quoted, so that a password never reaches a message.
        if digest.is_some_and(|digest| !digest.starts_with("sha")) {
            return Err(invalid("only a `sha256:` digest may follow `@`"));
        }
        let (registry, path) = match name.split_once('/') {
            Some((first, rest)) if first.contains(['.', ':']) || first == "localhost" => {
                (first, rest)
            }
            _ => (DOCKER_HUB, name),
        };
        let (repository, tag) = split_optional(path, ':');
        Self::new(registry, repository, tag, digest.map(str::parse).transpose()?)
    }
}

impl RegistryRef {
    /// The name of every image that is built for a manifest's `needs`. No registry can have this name.
    pub const NEEDS: &str = "needs.invalid/layer";

    /// Checks the parts and fills in Docker's defaults: `library/` and `latest`.
    pub fn new(
        registry: &str,
        repository: &str,
        tag: Option<&str>,
        digest: Option<Digest>,
    ) -> Result<Self> {
        if !is_registry(registry) {
            return Err(invalid(format!("{registry:?} is not a host with an optional port")));
        }
        if !repository.split('/').all(is_path_component) {
            return Err(invalid(format!(
                "the repository {repository:?} must be lowercase letters and digits, joined by . _ - or /"
            )));
        }
        if let Some(tag) = tag.filter(|tag| !is_tag(tag)) {
            return Err(invalid(format!(
                "the tag {tag:?} must be 1 to 128 letters, digits or . _ -"
            )));
        }
        let registry = match registry.to_ascii_lowercase().as_str() {
            "index.docker.io" | "registry-1.docker.io" => DOCKER_HUB.to_owned(),
            other => other.to_owned(),
        };
        let prefix =
            if registry == DOCKER_HUB && !repository.contains('/') { "library/" } else { "" };
        if prefix.len() + repository.len() > 255 {
            return Err(invalid("the repository's name is longer than 255 bytes"));
        }
        let tag = tag.or(digest.is_none().then_some("latest")).map(str::to_owned);
        Ok(Self { registry, repository: format!("{prefix}{repository}"), tag, digest })
    }

    /// The name without its tag or digest: `registry/repository`.
    pub fn name(&self) -> String {
        format!("{}/{}", self.registry, self.repository)
    }

    /// Whether this names an image that was built for a manifest's `needs`.
    pub fn is_needs(&self) -> bool {
        self.name() == Self::NEEDS
    }
}

fn split_optional(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(head, tail)| (head, Some(tail)))
}

fn is_registry(text: &str) -> bool {
    let host = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => {
            if port.starts_with('+') || !port.parse::<u16>().is_ok_and(|port| port > 0) {
                return false;
            }
            host
        }
        _ => text,
    };
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => host.split('.').all(|label| {
            !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        }),
    }
}

/// Follows the OCI distribution specification's grammar for one part of a repository's name.
fn is_path_component(text: &str) -> bool {
    let is_alphanumeric = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_separator = |run: &str| matches!(run, "." | "_" | "__") || run.chars().all(|c| c == '-');
    text.starts_with(is_alphanumeric)
        && text.ends_with(is_alphanumeric)
        && text.split(is_alphanumeric).all(is_separator)
}

fn is_tag(text: &str) -> bool {
    (1..=128).contains(&text.len())
        && !text.starts_with(['.', '-'])
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

fn invalid(reason: impl fmt::Display) -> Error {
    Error::new(
        code::INVALID_REFERENCE,
        format!("invalid image reference: {reason}"),
        "write `host`, `[REGISTRY/]REPOSITORY[:TAG][@sha256:…]`, `oci:DIR[:TAG]`, \
         `oci-archive:FILE` or `docker-archive:FILE`",
    )
}

impl fmt::Display for RegistryRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name())?;
        if let Some(tag) = &self.tag {
            write!(f, ":{tag}")?;
        }
        if let Some(digest) = &self.digest {
            write!(f, "@{digest}")?;
        }
        Ok(())
    }
}

impl fmt::Display for ImageRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, path, tag) = match self {
            Self::Host => return f.write_str("host"),
            Self::Registry(reference) => return reference.fmt(f),
            Self::Cached(digest) => return digest.fmt(f),
            Self::OciLayout { dir, tag } => ("oci", dir, tag),
            Self::OciArchive { file, tag } => ("oci-archive", file, tag),
            Self::DockerArchive { file, tag } => ("docker-archive", file, tag),
        };
        write!(f, "{scheme}:{}", path.display())?;
        if let Some(tag) = tag {
            write!(f, ":{tag}")?;
        }
        Ok(())
    }
}

impl Serialize for ImageRef {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for ImageRef {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ImageRefVisitor)
    }
}

struct ImageRefVisitor;

impl<'de> de::Visitor<'de> for ImageRefVisitor {
    type Value = ImageRef;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an image reference, or its registry, repository, tag and digest")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<ImageRef, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<ImageRef, A::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct ReferenceFields {
            registry: Option<String>,
            repository: String,
            tag: Option<String>,
            digest: Option<Digest>,
        }
        let parts = ReferenceFields::deserialize(MapAccessDeserializer::new(map))?;
        let registry = parts.registry.as_deref().unwrap_or(DOCKER_HUB);
        RegistryRef::new(registry, &parts.repository, parts.tag.as_deref(), parts.digest)
            .map(ImageRef::Registry)
            .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn short_forms_are_completed() {
        let digest = Digest::of("x");
        for (typed, full) in [
            ("python", "docker.io/library/python:latest"),
            ("python:3.12", "docker.io/library/python:3.12"),
            ("docker://acme/tool", "docker.io/acme/tool:latest"),
            ("index.docker.io/python", "docker.io/library/python:latest"),
            ("GHCR.io/a/b__c--d:V1", "ghcr.io/a/b__c--d:V1"),
            ("localhost/x", "localhost/x:latest"),
            ("[::1]:5000/x", "[::1]:5000/x:latest"),
            ("host:1", "docker.io/library/host:1"),
            (&format!("127.0.0.1:5000/x@{digest}"), &format!("127.0.0.1:5000/x@{digest}")),
            ("docker-archive:a.tar:app:v1", "docker-archive:a.tar:app:v1"),
        ] {
            assert_eq!(typed.parse::<ImageRef>().unwrap().to_string(), full);
        }
    }

    #[test]
    fn malformed_references_are_refused_without_echoing_a_password() {
        for typed in [
            "",
            "Python",
            "a//b",
            "a/../b",
            "a:",
            "a:-b",
            "a@sha256:12",
            "a.io:99999/b",
            "a?b",
            "https://a.io/b",
            "me:hunter2@a.io/b",
            "oci:",
            "sha256:zz",
        ] {
            let error = typed.parse::<ImageRef>().unwrap_err();
            assert_eq!(error.code, code::INVALID_REFERENCE, "{typed}");
            assert!(!error.message.contains("hunter2"));
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn whatever_parses_prints_as_itself(text in "(oci:)?[a-c1.:/_@A-]{0,12}") {
            if let Ok(reference) = text.parse::<ImageRef>() {
                prop_assert_eq!(reference.to_string().parse::<ImageRef>(), Ok(reference));
            }
        }
    }
}

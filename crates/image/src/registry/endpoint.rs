//! Where a repository is served, and which other addresses that server may send us to.

use std::net::IpAddr;

use pinfold_model::{Credentials, Error, RegistryRef, Result, code};
use reqwest::Url;

use crate::StoreSettings;

pub(super) const DOCKER_HUB: &str = "docker.io";
const REGISTRY_ATTEMPTS: u32 = 5;
const MIRROR_ATTEMPTS: u32 = 2;

/// One repository on a registry or a mirror, and how to log in to it.
#[derive(Clone)]
pub(crate) struct Endpoint<'a> {
    /// The server's name as people write it, which is also the key of Docker's saved login.
    pub(crate) host: String,
    /// The server's root URL. On loopback there may be two to try, with plain HTTP first.
    pub(super) roots: Vec<Url>,
    pub(super) repository: String,
    pub(super) credentials: Option<&'a Credentials>,
    /// Whether the operator's saved logins and credential helpers may stand in for `credentials`.
    pub(crate) saved_logins: bool,
    /// How often a request is tried. A mirror gets fewer attempts, because there is another server to go to.
    pub(super) attempts: u32,
}

impl<'a> Endpoint<'a> {
    /// The registry that the reference itself names.
    pub(crate) fn origin(
        image: &RegistryRef,
        credentials: Option<&'a Credentials>,
    ) -> Result<Self> {
        let roots = roots(&image.registry, None).ok_or_else(|| {
            let message = format!("{} is not a valid registry address", image.registry);
            Error::new(code::INVALID_REFERENCE, message, "check the host and the port")
        })?;
        Ok(Self {
            host: image.registry.clone(),
            roots,
            repository: image.repository.clone(),
            credentials,
            saved_logins: false,
            attempts: REGISTRY_ATTEMPTS,
        })
    }

    /// The configured mirrors of the reference's registry, in order.
    pub(crate) fn mirrors(image: &RegistryRef, settings: &StoreSettings) -> Result<Vec<Self>> {
        let applies = |key: &str| {
            RegistryRef::new(key, "any", None, None).is_ok_and(|key| key.registry == image.registry)
        };
        let configured = settings.mirrors.iter().filter(|(key, _)| applies(key));
        let mirror = |(index, text): (usize, &String)| {
            // The error does not quote the text, which may be invalid because it holds a password.
            Self::mirror(text, image).ok_or_else(|| {
                Error::new(
                    code::INVALID_CONFIG,
                    format!("mirror {} of {} is not a usable address", index + 1, image.registry),
                    "under [images.mirrors] write `HOST[:PORT][/PREFIX]`, with no login; \
                     `http://` is for loopback only",
                )
            })
        };
        configured.flat_map(|(_, mirrors)| mirrors).enumerate().map(mirror).collect()
    }

    fn mirror(text: &str, image: &RegistryRef) -> Option<Self> {
        let (scheme, rest) = match text.split_once("://") {
            Some((scheme, rest)) => (Some(scheme), rest),
            None => (None, text),
        };
        let (host, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        // The API's own `/v2` is often pasted along with the address.
        let mut prefix = prefix.split('/').filter(|part| !part.is_empty()).peekable();
        prefix.next_if_eq(&"v2");
        let repository = prefix.chain([image.repository.as_str()]).collect::<Vec<_>>().join("/");
        let RegistryRef { registry: host, repository, .. } =
            RegistryRef::new(host, &repository, None, None).ok()?;
        let roots = roots(&host, scheme)?;
        Some(Self {
            host,
            roots,
            repository,
            credentials: None,
            saved_logins: false,
            attempts: MIRROR_ATTEMPTS,
        })
    }

    /// Whether a redirect or a token service may be at `url`. Plain HTTP is allowed only on loopback, and a
    /// remote server may not point at this machine's own services.
    pub(super) fn may_visit(&self, url: &Url) -> bool {
        if is_loopback(url) {
            // guard: remote-registry-cannot-reach-loopback
            let is_local_registry = self.roots.iter().all(is_loopback);
            return is_local_registry && ["http", "https"].contains(&url.scheme());
        }
        url.scheme() == "https"
    }
}

/// The root URLs to try for a server. Returns `None` for an invalid address, or for plain HTTP off loopback.
fn roots(host: &str, scheme: Option<&str>) -> Option<Vec<Url>> {
    let host = if host == DOCKER_HUB { "registry-1.docker.io" } else { host };
    let root = |scheme: &str| Url::parse(&format!("{scheme}://{host}/")).ok();
    let secure = root("https")?;
    // guard: registry-plain-http-only-on-loopback
    let allows_plain_http = is_loopback(&secure);
    match (scheme, allows_plain_http) {
        (None, true) => Some(vec![root("http")?, secure]),
        (Some("http"), true) => Some(vec![root("http")?]),
        (None | Some("https"), _) => Some(vec![secure]),
        _ => None,
    }
}

/// Whether a connection to `url` would stay on this machine. Unlike `pinfold_net::is_loopback`, it covers the
/// spellings that a hostile registry could try, such as `0.0.0.0` and `[::ffff:127.0.0.1]`.
pub(super) fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let address = host.parse::<IpAddr>().map(|address| address.to_canonical());
    host.trim_end_matches('.') == "localhost"
        || address.is_ok_and(|address| address.is_loopback() || address.is_unspecified())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(reference: &str) -> Endpoint<'static> {
        Endpoint::origin(&reference.parse().unwrap(), None).unwrap()
    }

    fn addresses(endpoint: &Endpoint) -> String {
        let roots: Vec<_> = endpoint.roots.iter().map(Url::as_str).collect();
        format!("{} {}", roots.join(" "), endpoint.repository)
    }

    #[test]
    fn only_loopback_may_be_plain_http() {
        for (reference, expected) in [
            ("python", "https://registry-1.docker.io/ library/python"),
            ("registry.test:5000/a/b", "https://registry.test:5000/ a/b"),
            ("localhost.test/a", "https://localhost.test/ a"),
            ("127.0.0.1.test/a", "https://127.0.0.1.test/ a"),
            ("localhost:5000/a", "http://localhost:5000/ https://localhost:5000/ a"),
            ("[::1]:5000/a", "http://[::1]:5000/ https://[::1]:5000/ a"),
        ] {
            assert_eq!(addresses(&origin(reference)), expected);
        }
    }

    #[test]
    fn mirrors_are_read_as_people_write_them() {
        let image = "python".parse().unwrap();
        for (text, expected) in [
            ("m.test", Some("https://m.test/ library/python")),
            ("https://m.test:8443/", Some("https://m.test:8443/ library/python")),
            ("m.test/hub/proxy", Some("https://m.test/ hub/proxy/library/python")),
            ("https://m.test/v2/hub/", Some("https://m.test/ hub/library/python")),
            ("http://127.0.0.1:5000", Some("http://127.0.0.1:5000/ library/python")),
            ("http://m.test", None),
            ("ftp://m.test", None),
            ("https://user:secret@m.test", None),
            ("", None),
        ] {
            let mirror = Endpoint::mirror(text, &image);
            assert_eq!(mirror.as_ref().map(addresses).as_deref(), expected, "{text}");
        }
    }

    #[test]
    fn a_server_cannot_send_us_to_plain_http_or_into_this_machine() {
        for (reference, url, allowed) in [
            ("registry.test/a", "https://cdn.test/blob", true),
            ("registry.test/a", "http://cdn.test/blob", false),
            ("registry.test/a", "http://127.0.0.1:8080/", false),
            ("registry.test/a", "https://localhost/", false),
            ("registry.test/a", "https://[::ffff:127.0.0.1]/", false),
            ("registry.test/a", "file:///blob", false),
            ("localhost:5000/a", "http://127.0.0.1:8080/", true),
            ("localhost:5000/a", "http://cdn.test/", false),
        ] {
            assert_eq!(origin(reference).may_visit(&url.parse().unwrap()), allowed, "{url}");
        }
    }
}

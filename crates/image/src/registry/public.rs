//! Keeps an agent's pull away from private addresses.

use std::net::SocketAddr;

use pinfold_model::{Error, code};
use reqwest::Url;

use super::error::{RegistryError, RequestFailure};

/// The URL's `HOST[:PORT]`, as an image's name would spell it. It is the only part of a URL that messages show.
pub(super) fn authority(url: &Url) -> String {
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    format!("{}{port}", url.host_str().unwrap_or_default())
}

/// The addresses of the URL's host, if all of them are public. The caller must connect to these, because
/// a second lookup could give others.
pub(super) fn addresses(url: &Url) -> Result<Vec<SocketAddr>, RequestFailure> {
    let setting = format!(
        "the operator can add \"{}\" to `private_registries` under [images] in config.toml",
        authority(url)
    );
    let addresses = url.socket_addrs(|| None).map_err(|source| {
        let hint = format!("check the registry's name; if only a proxy can look it up, {setting}");
        let error = Error::from(RegistryError::Lookup { server: authority(url), source });
        RequestFailure::transient(error.with_hint(hint))
    })?;
    if addresses.iter().any(|address| pinfold_net::private_address(address.ip()).is_some()) {
        let message = format!(
            "an agent's pull may not reach {}, which has a private address (`private_registries`)",
            authority(url)
        );
        let hint = format!("use a public registry, or upload the image; or {setting}");
        return Err(Error::new(code::POLICY_DENIED, message, hint).into());
    }
    Ok(addresses)
}

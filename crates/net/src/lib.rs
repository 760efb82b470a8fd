//! What Pinfold's network clients share: one TLS set-up, one HTTP client builder, and the test for private addresses.

#[cfg(target_os = "linux")]
mod addresses;
#[cfg(target_os = "linux")]
mod route;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore};
use url::{Host, Url};

#[cfg(target_os = "linux")]
pub use addresses::{is_special_range, private_address, real_address};

pub const USER_AGENT: &str = concat!("pinfold/", env!("CARGO_PKG_VERSION"));

pub fn crypto_provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "`ring` lacks post-quantum key exchange, but builds simply")]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The authorities that this machine trusts, or that `SSL_CERT_FILE` names. There may be none.
pub fn machine_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

pub fn tls_client(roots: RootCertStore) -> ClientConfig {
    let builder = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions();
    builder.expect("`ring` has these versions").with_root_certificates(roots).with_no_client_auth()
}

/// The start of every HTTP client in Pinfold, for requests to the server at `url`.
///
/// It follows no redirect, since a redirect could carry a login to another host. For a blocking client, use
/// `reqwest::blocking::ClientBuilder::from`.
pub fn http_client(url: &Url) -> reqwest::ClientBuilder {
    // Reading the machine's authorities takes milliseconds, and plain HTTP on loopback needs none.
    static ROOTS: LazyLock<RootCertStore> = LazyLock::new(machine_roots);
    let is_plain_loopback = url.scheme() == "http" && is_loopback(url);
    let roots = if is_plain_loopback { RootCertStore::empty() } else { ROOTS.clone() };
    let builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls_client(roots))
        .user_agent(USER_AGENT)
        .redirect(reqwest::redirect::Policy::none());
    if is_loopback(url) { builder.no_proxy() } else { builder }
}

/// Whether `url` names this machine's loopback. Such a server needs no TLS, and no proxy can reach it.
pub fn is_loopback(url: &Url) -> bool {
    url.host().is_some_and(|host| match host {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    })
}

/// A client library's own messages repeat URLs, and a server's may be of any length.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string().chars().take(200).collect(), root_cause)
}

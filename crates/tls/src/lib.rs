//! The one TLS set-up that every part of Pinfold uses, and what else its clients share.

#[cfg(target_os = "linux")]
mod addresses;
#[cfg(target_os = "linux")]
mod route;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore};
use url::{Host, Url};

#[cfg(target_os = "linux")]
pub use addresses::private_address;

pub fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "`ring` lacks post-quantum key exchange, but builds simply")]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The authorities that this machine trusts, or that `SSL_CERT_FILE` names. There may be none.
pub fn machine_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

pub fn client(roots: RootCertStore) -> ClientConfig {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder.expect("`ring` has these versions").with_root_certificates(roots).with_no_client_auth()
}

/// Such a server needs no TLS, and no proxy can reach it.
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

//! The one TLS set-up that every part of Pinfold uses.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore};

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

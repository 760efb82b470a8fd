//! The server's certificate.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pinfold_model::{Error, Result, code};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

/// PEM files, read once at the start.
pub struct TlsFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
}

impl TlsFiles {
    pub(super) fn acceptor(&self) -> Result<TlsAcceptor> {
        let read = |path: &Path| fs::read(path).map_err(|error| Error::io("read", path, error));
        let chain =
            CertificateDer::pem_slice_iter(&read(&self.chain)?).collect::<Result<Vec<_>, _>>();
        // The parser's own errors quote the file, which may hold the key.
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.ok_or_else(|| unusable(&self.chain, "it holds no PEM certificate"))?;
        let key = PrivateKeyDer::from_pem_slice(&read(&self.key)?)
            .map_err(|_| unusable(&self.key, "it holds no PEM private key"))?;
        let mut config = ServerConfig::builder_with_provider(pinfold_net::crypto_provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| unusable(&self.key, error))?;
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Arc::new(config).into())
    }
}

fn unusable(path: &Path, cause: impl Display) -> Error {
    Error::new(
        code::INVALID_CONFIG,
        format!("cannot use {} for TLS: {cause}", path.display()),
        "give --tls-cert the certificate chain, and --tls-key its key without a passphrase",
    )
}

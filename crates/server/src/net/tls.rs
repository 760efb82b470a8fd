//! Loads the server's TLS certificate and key.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pinfold_model::{Error, Result, code};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

/// The paths of two PEM files, which are read once when the server starts.
pub struct TlsFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
}

/// The PEM parser's own errors are left out on purpose: they quote the file, which may hold the private key.
#[derive(Debug, thiserror::Error)]
enum TlsFileError {
    #[error("cannot use {} for TLS: it holds no PEM certificate", .0.display())]
    NoCertificate(PathBuf),
    #[error("cannot use {} for TLS: it holds no PEM private key", .0.display())]
    NoKey(PathBuf),
    #[error("cannot use {} for TLS: {source}", path.display())]
    KeyRejected { path: PathBuf, source: rustls::Error },
}

impl From<TlsFileError> for Error {
    fn from(error: TlsFileError) -> Self {
        let hint =
            "give --tls-cert the certificate chain, and --tls-key its key without a passphrase";
        Error::from_source(code::INVALID_CONFIG, error, hint)
    }
}

impl TlsFiles {
    pub(super) fn acceptor(&self) -> Result<TlsAcceptor> {
        let chain: Vec<_> = CertificateDer::pem_slice_iter(&read(&self.chain)?)
            .collect::<Result<_, _>>()
            .unwrap_or_default();
        if chain.is_empty() {
            return Err(TlsFileError::NoCertificate(self.chain.clone()).into());
        }
        let key = PrivateKeyDer::from_pem_slice(&read(&self.key)?)
            .map_err(|_| TlsFileError::NoKey(self.key.clone()))?;

        let mut config = ServerConfig::builder_with_provider(pinfold_net::crypto_provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|source| TlsFileError::KeyRejected { path: self.key.clone(), source })?;
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Arc::new(config).into())
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|error| Error::io("read", path, error))
}

//! A certificate authority that lasts for one job, for the hosts that its secrets go to. Its keys are never written to
//! a file.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_model::{Error, Host, MAX_LIFETIME_MS, Result, code};
use pinfold_net::crypto_provider;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde::{Deserialize, Serialize};
use time::{Duration, OffsetDateTime};
use tokio_rustls::TlsAcceptor;

/// The protocols' names in ALPN.
pub(crate) const HTTP2: &[u8] = b"h2";
pub(crate) const HTTP1: [&[u8]; 2] = [b"http/1.1", b"http/1.0"];

#[derive(Debug, thiserror::Error)]
#[error("cannot make the job's certificate authority: {0}")]
struct AuthorityError(#[source] rcgen::Error);

/// Why the gate has no certificate for a host. Every connection to that host gets a copy.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum CertificateError {
    #[error("cannot make the gate's certificate: {0}")]
    Signing(#[source] Arc<rcgen::Error>),
    #[error("cannot use the gate's certificate: {0}")]
    Tls(#[from] rustls::Error),
}

impl From<rcgen::Error> for CertificateError {
    fn from(error: rcgen::Error) -> Self {
        Self::Signing(Arc::new(error))
    }
}

/// One job's certificate authority.
pub(crate) struct Authority {
    pub(crate) certificate_pem: String,
    issuer: Issuer<'static, KeyPair>,
    servers: Mutex<BTreeMap<Host, Result<ServerConfig, CertificateError>>>,
}

/// An authority as it is handed to a supervisor. It holds the private key.
#[derive(Serialize, Deserialize)]
pub(crate) struct SavedAuthority {
    certificate_pem: String,
    key_pem: String,
}

impl Authority {
    /// Makes a new authority, or restores a saved one.
    pub(crate) fn new(saved: Option<SavedAuthority>) -> Result<Self> {
        let make = || {
            let mut params = certificate_params("Pinfold job authority", Vec::new())?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            if let Some(saved) = saved {
                let key = KeyPair::from_pem(&saved.key_pem)?;
                return Ok((saved.certificate_pem, Issuer::new(params, key)));
            }
            let key = KeyPair::generate()?;
            Ok((params.self_signed(&key)?.pem(), Issuer::new(params, key)))
        };
        let (certificate_pem, issuer) = make().map_err(|source| {
            Error::from_source(code::GATE_FAILED, AuthorityError(source), "run the job again")
        })?;
        Ok(Self { certificate_pem, issuer, servers: Mutex::default() })
    }

    pub(crate) fn save(&self) -> SavedAuthority {
        SavedAuthority {
            certificate_pem: self.certificate_pem.clone(),
            key_pem: self.issuer.key().serialize_pem(),
        }
    }

    /// A TLS server that speaks `protocols`, and presents a certificate for `host`, made on first use.
    pub(crate) fn acceptor(
        &self,
        host: &Host,
        protocols: &[&[u8]],
    ) -> Result<TlsAcceptor, CertificateError> {
        let mut servers = self.servers.lock();
        let mut config =
            servers.entry(host.clone()).or_insert_with(|| self.new_server(host)).clone()?;
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        Ok(Arc::new(config).into())
    }

    fn new_server(&self, host: &Host) -> Result<ServerConfig, CertificateError> {
        let mut params = certificate_params("Pinfold gate", vec![host.to_string()])?;
        // Python's strict checks, among others, want all of these.
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let chain = vec![params.signed_by(&key, &self.issuer)?.into()];
        let builder = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?;
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        Ok(builder.with_no_client_auth().with_single_cert(chain, key.into())?)
    }
}

fn certificate_params(
    subject: &str,
    names: Vec<String>,
) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    let now = OffsetDateTime::now_utc();
    params.distinguished_name.push(DnType::CommonName, subject);
    params.not_before = now - Duration::DAY;
    // A certificate is never renewed, so it must outlast any sandbox. Its key goes with the sandbox.
    params.not_after = now + Duration::milliseconds(MAX_LIFETIME_MS as i64) + Duration::DAY;
    Ok(params)
}

#[cfg(test)]
mod tests {
    use rustls::RootCertStore;
    use rustls::pki_types::pem::PemObject;
    use rustls::pki_types::{CertificateDer, ServerName};
    use tokio_rustls::TlsConnector;

    use super::*;

    #[tokio::test]
    async fn a_restored_authority_is_trusted_by_the_first_ones_certificate() {
        let first = Authority::new(None).unwrap();
        let sent = serde_json::to_string(&first.save()).unwrap();
        let restored = Authority::new(Some(serde_json::from_str(&sent).unwrap())).unwrap();

        let mut roots = RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_slice(first.certificate_pem.as_bytes()).unwrap())
            .unwrap();
        let client = TlsConnector::from(Arc::new(pinfold_net::tls_client(roots)));
        let server = restored.acceptor(&Host::Name("api.test".into()), &HTTP1).unwrap();
        let (clients_end, servers_end) = tokio::io::duplex(1 << 16);
        let name = ServerName::try_from("api.test").unwrap();
        tokio::try_join!(client.connect(name, clients_end), server.accept(servers_end)).unwrap();
    }
}

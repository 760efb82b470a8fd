//! TLS for the hosts that secrets go to: a certificate authority that lasts for one job, and
//! verified connections to the real servers. Its keys exist only in this process's memory.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, OnceLock};

use pinfold_model::{Error, Host, Result, code};
use pinfold_net::crypto_provider;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls::ServerConfig;
use rustls::pki_types::{PrivatePkcs8KeyDer, ServerName};
use serde::{Deserialize, Serialize};
use time::{Duration, OffsetDateTime};
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::context::lock;
use crate::wire::Wire;

/// What rustls may hold for a receiver that is slow: one full record, and not its default of four.
pub(crate) const TLS_BUFFER_BYTES: usize = 16 << 10;

pub(crate) struct Authority {
    pub(crate) pem: String,
    issuer: Issuer<'static, KeyPair>,
    acceptors: Mutex<BTreeMap<Host, Option<TlsAcceptor>>>,
    connector: OnceLock<Result<TlsConnector, rustls::Error>>,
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
            let mut params = params("Pinfold job authority", Vec::new())?;
            params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            if let Some(saved) = saved {
                let key = KeyPair::from_pem(&saved.key_pem)?;
                return Ok((saved.certificate_pem, Issuer::new(params, key)));
            }
            let key = KeyPair::generate()?;
            Ok((params.self_signed(&key)?.pem(), Issuer::new(params, key)))
        };
        let (pem, issuer) = make().map_err(|error: rcgen::Error| {
            Error::new(
                code::GATE_FAILED,
                format!("cannot make the job's certificate authority: {error}"),
                "run the job again",
            )
        })?;
        Ok(Self { pem, issuer, acceptors: Mutex::default(), connector: OnceLock::new() })
    }

    pub(crate) fn save(&self) -> SavedAuthority {
        SavedAuthority {
            certificate_pem: self.pem.clone(),
            key_pem: self.issuer.key().serialize_pem(),
        }
    }

    /// Answers as `host`.
    pub(crate) fn acceptor(&self, host: &Host) -> Option<TlsAcceptor> {
        lock(&self.acceptors).entry(host.clone()).or_insert_with(|| self.certify(host)).clone()
    }

    fn certify(&self, host: &Host) -> Option<TlsAcceptor> {
        let mut params = params("Pinfold gate", vec![host.to_string()]).ok()?;
        // Python's strict checks, among others, want all of these.
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate().ok()?;
        let chain = vec![params.signed_by(&key, &self.issuer).ok()?.into()];
        let builder = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .ok()?;
        let mut config = builder
            .with_no_client_auth()
            .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into())
            .ok()?;
        config.alpn_protocols = vec![b"http/1.1".into(), b"http/1.0".into()];
        Some(Arc::new(config).into())
    }

    /// Fails unless the server proves, to the host's own authorities, that it is `host`.
    pub(crate) async fn connect(&self, host: &Host, wire: Wire) -> io::Result<TlsStream<Wire>> {
        let connector = self.connector.get_or_init(|| {
            let roots = pinfold_net::machine_roots();
            if roots.is_empty() {
                return Err(rustls::Error::General("this machine trusts no authority; check SSL_CERT_FILE, or install ca-certificates".into()));
            }
            Ok(Arc::new(pinfold_net::tls_client(roots)).into())
        });
        let name = ServerName::try_from(host.to_string()).map_err(io::Error::other)?;
        let connector = connector.clone().map_err(io::Error::other)?;
        connector.connect_with(name, wire, |tls| tls.set_buffer_limit(Some(TLS_BUFFER_BYTES))).await
    }
}

fn params(subject: &str, names: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let (mut params, now) = (CertificateParams::new(names)?, OffsetDateTime::now_utc());
    params.distinguished_name.push(DnType::CommonName, subject);
    (params.not_before, params.not_after) = (now - Duration::DAY, now + Duration::days(90));
    Ok(params)
}

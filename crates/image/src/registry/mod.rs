//! A client of the OCI distribution API, for one repository on one server.

mod auth;
mod challenge;
mod download;
mod endpoint;
mod error;
mod helper;
mod http;
mod login;
mod public;
mod retry;
mod upload;

use std::io::{Cursor, Read};
use std::sync::OnceLock;

use parking_lot::Mutex;
use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use reqwest::blocking::Response;
use reqwest::header::{ACCEPT, HeaderMap, HeaderValue};
use reqwest::{StatusCode, Url};

use crate::budget::PullBudget;
use crate::error::{malformed, verify_digest};
use crate::plan::{
    BlobAddress, BlobReader, BlobRef, BlobSource, MAX_DOCUMENT_BYTES, read_document,
};
use download::ResumableDownload;
pub(crate) use endpoint::Endpoint;
use error::RequestFailure;
pub(crate) use http::HttpClients;
use login::Login;
use retry::Retries;

const MANIFEST_TYPES: &str = "application/vnd.oci.image.index.v1+json, \
    application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, \
    application/vnd.docker.distribution.manifest.v2+json";

pub(crate) struct RegistryClient<'a> {
    endpoint: Endpoint<'a>,
    http: &'a HttpClients<'a>,
    budget: &'a PullBudget<'a>,
    /// The one of the endpoint's root URLs that has answered.
    root: OnceLock<Url>,
    /// The login is looked up at the first challenge, so that no credential helper runs for an open registry.
    login: OnceLock<Result<Option<Login>>>,
    /// The `Authorization` header that answered the last challenge.
    authorization: Mutex<Option<HeaderValue>>,
}

/// Something that can be fetched from a repository.
#[derive(Clone, Copy)]
enum Resource<'a> {
    /// By its tag or digest.
    Manifest(&'a str),
    Blob(Digest),
}

impl Resource<'_> {
    fn path(self) -> String {
        match self {
            Self::Manifest(name) => format!("manifests/{name}"),
            Self::Blob(digest) => format!("blobs/{digest}"),
        }
    }
}

impl<'a> RegistryClient<'a> {
    pub(crate) fn new(
        endpoint: Endpoint<'a>,
        http: &'a HttpClients<'a>,
        budget: &'a PullBudget<'a>,
    ) -> Self {
        Self {
            endpoint,
            http,
            budget,
            root: OnceLock::new(),
            login: OnceLock::new(),
            authorization: Mutex::default(),
        }
    }

    /// A client for the same repository that sends no login and does not retry.
    pub(crate) fn anonymous(&self) -> Self {
        let endpoint = Endpoint {
            credentials: None,
            saved_logins: false,
            attempts: 1,
            ..self.endpoint.clone()
        };
        Self::new(endpoint, self.http, self.budget)
    }

    /// Fetches the manifest or index that `image` names, and verifies it if any digest is known for it.
    #[tracing::instrument(name = "fetch_manifest", level = "debug", skip_all)]
    pub(crate) fn top_manifest(&self, image: &RegistryRef) -> Result<Vec<u8>> {
        let name = match image.digest {
            Some(digest) => digest.to_string(),
            None => image.tag.clone().unwrap_or_default(),
        };
        let (bytes, stated_digest) = self.fetch_manifest(&name)?;
        // guard: manifest-matches-requested-digest
        let expected = image.digest.or(stated_digest);
        if let Some(expected) = expected {
            verify_digest("the manifest", expected, Digest::of(&bytes))?;
        }
        Ok(bytes)
    }

    /// Returns the manifest with this tag or digest, and the digest that the registry states for it.
    fn fetch_manifest(&self, name: &str) -> Result<(Vec<u8>, Option<Digest>)> {
        let headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(MANIFEST_TYPES))]);
        let attempt = || {
            let response = self.get(Resource::Manifest(name), &headers)?;
            let stated = response.headers().get("docker-content-digest");
            let stated = stated.and_then(|value| value.to_str().ok()?.parse().ok());
            Ok((read_document(&self.read_body(response)?[..])?, stated))
        };
        let mut retries = self.retries();
        loop {
            match attempt() {
                Ok(manifest) => return Ok(manifest),
                Err(failure) => retries.wait_or_give_up(failure)?,
            }
        }
    }

    /// Reads a small response. It stops just past the size that a document may have, so that the caller can
    /// tell.
    fn read_body(&self, mut response: Response) -> Result<Vec<u8>, RequestFailure> {
        let mut bytes = Vec::new();
        let mut buffer = [0; 16 << 10];
        while bytes.len() as u64 <= MAX_DOCUMENT_BYTES {
            self.budget.time_left()?;
            match response
                .read(&mut buffer)
                .map_err(|error| RequestFailure::of_read(response.url(), error))?
            {
                0 => break,
                count => bytes.extend_from_slice(&buffer[..count]),
            }
        }
        Ok(bytes)
    }

    fn retries(&self) -> Retries<'a> {
        Retries::new(self.endpoint.attempts, self.budget)
    }

    /// Makes one attempt to get a resource, and logs in if the registry asks for that.
    fn get(&self, resource: Resource, headers: &HeaderMap) -> Result<Response, RequestFailure> {
        let path = &resource.path();
        let sent_authorization = self.authorization.lock().clone();
        let mut response = self.send(path, headers, sent_authorization.as_ref())?;
        if self.is_challenge(&response) {
            // The lock is held until the new token has been tried, so that no other thread can use the token
            // up first. If the registry refuses it even so, that is final.
            let mut authorization = self.authorization.lock();
            if *authorization != sent_authorization {
                // Another thread has logged in meanwhile.
                response = self.send(path, headers, authorization.as_ref())?;
            }
            if self.is_challenge(&response) {
                *authorization = Some(self.answer_challenge(&response)?);
                response = self.send(path, headers, authorization.as_ref())?;
            }
        }
        match response.status().as_u16() {
            200 | 206 => Ok(response),
            401 | 403 if self.is_from_registry(&response) => Err(self.access_denied().into()),
            404 => Err(self.not_found(resource).into()),
            _ => Err(RequestFailure::of_status(&response)),
        }
    }

    fn url_under(&self, root: &Url, path: &str) -> Url {
        let mut url = root.clone();
        url.set_path(&format!("v2/{}/{path}", self.endpoint.repository));
        url
    }

    /// Sends a GET to the registry. The first one also finds out whether a loopback registry speaks TLS.
    fn send(
        &self,
        path: &str,
        headers: &HeaderMap,
        authorization: Option<&HeaderValue>,
    ) -> Result<Response, RequestFailure> {
        let send_to = |root: &Url| {
            let url = self.url_under(root, path);
            self.http.get(&url, headers, authorization, &self.endpoint, self.budget)
        };
        if let Some(root) = self.root.get() {
            return send_to(root);
        }
        let mut root = &self.endpoint.roots[0];
        let mut result = send_to(root);
        // A TLS server answers plain HTTP with 400, or hangs up.
        let may_need_tls = match &result {
            Ok(response) => response.status() == StatusCode::BAD_REQUEST,
            Err(failure) => matches!(failure, RequestFailure::Transient { .. }),
        };
        if may_need_tls && let Some(tls_root) = self.endpoint.roots.get(1) {
            match send_to(tls_root) {
                Err(RequestFailure::Transient { .. }) => return result,
                tls_result => {
                    root = tls_root;
                    result = tls_result;
                }
            }
        }
        if result.is_ok() {
            self.root.get_or_init(|| root.clone());
        }
        result
    }

    /// Whether the registry itself answered, rather than somewhere it redirected to.
    fn is_from_registry(&self, response: &Response) -> bool {
        self.root.get().is_some_and(|root| root.origin() == response.url().origin())
    }

    /// Whether the registry asks for a login. A server that it redirected to may not.
    fn is_challenge(&self, response: &Response) -> bool {
        // guard: only-the-registry-may-challenge
        let may_challenge = self.is_from_registry(response);
        may_challenge && response.status() == StatusCode::UNAUTHORIZED
    }

    fn not_found(&self, resource: Resource) -> Error {
        let Endpoint { host, repository, .. } = &self.endpoint;
        let what = match resource {
            Resource::Manifest(name) => format!("manifest {name}"),
            Resource::Blob(digest) => format!("blob {digest}"),
        };
        Error::new(
            code::IMAGE_NOT_FOUND,
            format!("{host}/{repository} has no {what}"),
            "check the repository, and the tag or digest; a private image also needs a login",
        )
    }
}

impl BlobSource for RegistryClient<'_> {
    fn blob(&self, blob: &BlobRef) -> Result<BlobReader<'_>> {
        Ok(Box::new(ResumableDownload::new(self, digest_of(blob)?, blob.size)))
    }

    fn manifest(&self, blob: &BlobRef) -> Result<BlobReader<'_>> {
        let (bytes, _stated_digest) = self.fetch_manifest(&digest_of(blob)?.to_string())?;
        Ok(Box::new(Cursor::new(bytes)))
    }

    fn used_login(&self) -> bool {
        matches!(self.login.get(), Some(Ok(Some(_))))
    }
}

/// A blob is fetched only by its digest. A descriptor's `urls` are never read, since they could name any
/// host.
fn digest_of(blob: &BlobRef) -> Result<Digest> {
    match blob.address {
        BlobAddress::Digest(digest) => Ok(digest),
        BlobAddress::Member(_) => Err(malformed("a blob has no digest")),
    }
}

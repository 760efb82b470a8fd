//! The OCI distribution API, for one repository on one server.

mod auth;
mod challenge;
mod download;
mod endpoint;
mod helper;
mod http;
mod login;
mod public;
mod retry;
mod upload;

use std::io::{Cursor, Read};
use std::sync::{Mutex, OnceLock, PoisonError};

use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use reqwest::blocking::Response;
use reqwest::header::{ACCEPT, HeaderMap, HeaderValue};
use reqwest::{StatusCode, Url};

use crate::budget::Budget;
use crate::fault::{invalid, verify};
use crate::plan::{Address, Blob, MAX_DOCUMENT_BYTES, Reader, Source, read_document};
use download::Download;
pub(crate) use endpoint::Endpoint;
pub(crate) use http::Http;
use http::{Failure, broken, rejected};
use login::Login;
use retry::Retries;

const MANIFEST_TYPES: &str = "application/vnd.oci.image.index.v1+json, \
    application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, \
    application/vnd.docker.distribution.manifest.v2+json";

pub(crate) struct Registry<'a> {
    endpoint: Endpoint<'a>,
    http: &'a Http<'a>,
    budget: &'a Budget<'a>,
    /// Whichever of the endpoint's roots answered.
    root: OnceLock<Url>,
    /// Looked up at the first challenge, so that no helper runs for an open registry.
    login: OnceLock<Result<Option<Login>>>,
    authorization: Mutex<Option<HeaderValue>>,
}

impl<'a> Registry<'a> {
    pub(crate) fn new(endpoint: Endpoint<'a>, http: &'a Http<'a>, budget: &'a Budget<'a>) -> Self {
        let (root, login) = (OnceLock::new(), OnceLock::new());
        Self { endpoint, http, budget, root, login, authorization: Mutex::default() }
    }

    /// The same repository as a stranger sees it, with no retries.
    pub(crate) fn anonymous(&self) -> Self {
        let endpoint = Endpoint {
            credentials: None,
            saved_logins: false,
            attempts: 1,
            ..self.endpoint.clone()
        };
        Self::new(endpoint, self.http, self.budget)
    }

    pub(crate) fn top_manifest(&self, image: &RegistryRef) -> Result<Vec<u8>> {
        let name = image.digest.map(|digest| digest.to_string()).or_else(|| image.tag.clone());
        let (bytes, stated) = self.fetch_manifest(&name.unwrap_or_default())?;
        if let Some(expected) = image.digest.or(stated) {
            verify("the manifest", expected, Digest::of(&bytes))?;
        }
        Ok(bytes)
    }

    /// Also returns the digest that the registry states for it.
    fn fetch_manifest(&self, name: &str) -> Result<(Vec<u8>, Option<Digest>)> {
        let headers = HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static(MANIFEST_TYPES))]);
        let attempt = || {
            let response = self.get(&format!("manifests/{name}"), &headers)?;
            let stated = response.headers().get("docker-content-digest");
            let stated = stated.and_then(|value| value.to_str().ok()?.parse().ok());
            Ok((read_document(&self.body(response)?[..])?, stated))
        };
        let mut retries = self.retries();
        loop {
            match attempt() {
                Ok(manifest) => return Ok(manifest),
                Err(failure) => retries.after(failure)?,
            }
        }
    }

    /// Stops just past the size that any document may have.
    fn body(&self, mut response: Response) -> Result<Vec<u8>, Failure> {
        let (mut bytes, mut buffer) = (Vec::new(), [0; 16 << 10]);
        while bytes.len() as u64 <= MAX_DOCUMENT_BYTES {
            self.budget.time_left()?;
            match response.read(&mut buffer).map_err(|error| broken(response.url(), &error))? {
                0 => break,
                count => bytes.extend_from_slice(&buffer[..count]),
            }
        }
        Ok(bytes)
    }

    fn retries(&self) -> Retries<'a> {
        Retries::new(self.endpoint.attempts, self.budget)
    }

    /// One attempt at a path of the repository, logging in if the registry asks.
    fn get(&self, path: &str, headers: &HeaderMap) -> Result<Response, Failure> {
        let current = || self.authorization.lock().unwrap_or_else(PoisonError::into_inner);
        let used = current().clone();
        let mut response = self.send(path, headers, used.as_ref())?;
        if self.is_challenge(&response) {
            // Held until the new token has been tried, so that no other thread can use it up
            // first. Its refusal is then final.
            let mut current = current();
            if *current != used {
                response = self.send(path, headers, current.as_ref())?;
            }
            if self.is_challenge(&response) {
                *current = Some(self.answer(&response)?);
                response = self.send(path, headers, current.as_ref())?;
            }
        }
        match response.status().as_u16() {
            200 | 206 => Ok(response),
            401 | 403 if self.is_own(&response) => Err(self.denied().into()),
            404 => Err(self.missing(path).into()),
            _ => Err(rejected(&response)),
        }
    }

    fn send(
        &self,
        path: &str,
        headers: &HeaderMap,
        authorization: Option<&HeaderValue>,
    ) -> Result<Response, Failure> {
        let send = |root: &Url| {
            let mut url = root.clone();
            url.set_path(&format!("v2/{}/{path}", self.endpoint.repository));
            self.http.get(&url, headers, authorization, &self.endpoint, self.budget)
        };
        if let Some(root) = self.root.get() {
            return send(root);
        }
        let mut root = &self.endpoint.roots[0];
        let mut result = send(root);
        // A TLS server answers plain HTTP with 400, or hangs up.
        let unanswered = match &result {
            Ok(response) => response.status() == StatusCode::BAD_REQUEST,
            Err(failure) => matches!(failure, Failure::Transient(..)),
        };
        if let Some(secure) = self.endpoint.roots.get(1).filter(|_| unanswered) {
            match send(secure) {
                Err(Failure::Transient(..)) => return result,
                answer => (root, result) = (secure, answer),
            }
        }
        result.inspect(|_| drop(self.root.set(root.clone())))
    }

    /// Whether the registry itself answered, rather than somewhere it redirected to.
    fn is_own(&self, response: &Response) -> bool {
        self.root.get().is_some_and(|root| root.origin() == response.url().origin())
    }

    fn is_challenge(&self, response: &Response) -> bool {
        response.status() == StatusCode::UNAUTHORIZED && self.is_own(response)
    }

    fn missing(&self, path: &str) -> Error {
        let Endpoint { host, repository, .. } = &self.endpoint;
        let what = path.replacen("s/", " ", 1);
        Error::new(
            code::IMAGE_NOT_FOUND,
            format!("{host}/{repository} has no {what}"),
            "check the repository, and the tag or digest; a private image also needs a login",
        )
    }
}

impl Source for Registry<'_> {
    fn blob(&self, blob: &Blob) -> Result<Reader<'_>> {
        Ok(Box::new(Download::new(self, digest_of(blob)?, blob.size)))
    }

    fn manifest(&self, blob: &Blob) -> Result<Reader<'_>> {
        Ok(Box::new(Cursor::new(self.fetch_manifest(&digest_of(blob)?.to_string())?.0)))
    }

    fn used_login(&self) -> bool {
        matches!(self.login.get(), Some(Ok(Some(_))))
    }
}

/// A descriptor's `urls` are never read: they could name any host.
fn digest_of(blob: &Blob) -> Result<Digest> {
    match blob.address {
        Address::Digest(digest) => Ok(digest),
        Address::Member(_) => Err(invalid("a blob has no digest")),
    }
}

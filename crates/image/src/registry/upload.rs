//! The push side of the OCI distribution API.

use std::fs::File;
use std::path::Path;

use pinfold_model::{Digest, Error, Result, code};
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, LOCATION};
use reqwest::{Method, Url};

use super::Registry;
use super::http::{Failure, broken, rejected, unavailable};
use crate::fault::At;

impl Registry<'_> {
    /// One that the repository has already is not sent.
    pub(crate) fn put_blob(&self, digest: Digest, path: &Path) -> Result<()> {
        self.persist(|| {
            match self.get(&format!("blobs/{digest}"), &HeaderMap::new()) {
                Ok(_) => return Ok(()),
                // A repository that is not there yet may refuse any reader.
                Err(Failure::Final(error))
                    if [code::IMAGE_NOT_FOUND, code::REGISTRY_AUTH].contains(&&*error.code) => {}
                Err(failure) => return Err(failure),
            }
            let begun = self.change(Method::POST, &self.url("blobs/uploads/"), &|request| {
                Ok(request.body(""))
            })?;
            let location = begun
                .headers()
                .get(LOCATION)
                .and_then(|value| begun.url().join(value.to_str().ok()?).ok());
            let mut target =
                location.filter(|target| self.endpoint.may_visit(target)).ok_or_else(|| {
                    unavailable(begun.url(), "it names no usable place for the upload")
                })?;
            target.query_pairs_mut().append_pair("digest", &digest.to_string());
            let fill = |request: RequestBuilder| {
                Ok(request
                    .header(CONTENT_TYPE, "application/octet-stream")
                    .body(File::open(path).at("open", path)?))
            };
            self.change(Method::PUT, &target, &fill).map(drop)
        })
    }

    pub(crate) fn put_manifest(&self, tag: &str, manifest: &str) -> Result<()> {
        let fill = |request: RequestBuilder| {
            Ok(request
                .header(CONTENT_TYPE, "application/vnd.oci.image.manifest.v1+json")
                .body(manifest.to_owned()))
        };
        self.persist(|| {
            self.change(Method::PUT, &self.url(&format!("manifests/{tag}")), &fill).map(drop)
        })
    }

    fn persist(&self, attempt: impl Fn() -> Result<(), Failure>) -> Result<()> {
        let mut retries = self.retries();
        while let Err(failure) = attempt() {
            retries.after(failure).map_err(|error| Error {
                message: error.message.replace("pull from", "push to"),
                hint: error.hint.replace("pull the", "push the"),
                ..error
            })?;
        }
        Ok(())
    }

    fn url(&self, path: &str) -> Url {
        let mut url = self.root.get().unwrap_or(&self.endpoint.roots[0]).clone();
        url.set_path(&format!("v2/{}/{path}", self.endpoint.repository));
        url
    }

    /// Logs in if the registry asks. Only the registry itself is shown the login.
    fn change(
        &self,
        method: Method,
        url: &Url,
        fill: &dyn Fn(RequestBuilder) -> Result<RequestBuilder>,
    ) -> Result<Response, Failure> {
        let mut login =
            self.authorization.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let send = |login: Option<_>| {
            let mut request = fill(self.http.client(url)?.request(method.clone(), url.clone()))?;
            if let Some(value) = login.filter(|_| url.origin() == self.url("").origin()) {
                request = request.header(AUTHORIZATION, value);
            }
            request
                .timeout(self.budget.time_left()?)
                .send()
                .map_err(|error| broken(url, &error.without_url()))
        };
        let mut response = send(login.clone())?;
        if self.is_challenge(&response) {
            *login = Some(self.answer(&response)?);
            response = send(login.clone())?;
        }
        match response.status().as_u16() {
            200..300 => Ok(response),
            401 | 403 => Err(self.denied().into()),
            _ => Err(rejected(&response)),
        }
    }
}

//! The push side of the OCI distribution API.

use std::fs::File;
use std::path::Path;

use pinfold_model::{Digest, Result, code};
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Method, Url};

use super::error::{RequestFailure, bad_response};
use super::http::location;
use super::{RegistryClient, Resource};
use crate::error::IoContext;

impl RegistryClient<'_> {
    /// Uploads the blob in the file at `path`, unless the repository has it already.
    #[tracing::instrument(name = "push_blob", level = "debug", skip_all, fields(%digest))]
    pub(crate) fn put_blob(&self, digest: Digest, path: &Path) -> Result<()> {
        self.retry_push(|| {
            if self.has_blob(digest)? {
                return Ok(());
            }
            let uploads = self.url("blobs/uploads/");
            let started =
                self.send_with_body(Method::POST, &uploads, &|request| Ok(request.body("")))?;
            let mut target =
                location(&started).filter(|target| self.endpoint.may_visit(target)).ok_or_else(
                    || bad_response(started.url(), "it names no usable address for the upload"),
                )?;
            target.query_pairs_mut().append_pair("digest", &digest.to_string());
            self.send_with_body(Method::PUT, &target, &|request| {
                let file = File::open(path).io_context("open", path)?;
                Ok(request.header(CONTENT_TYPE, "application/octet-stream").body(file))
            })?;
            Ok(())
        })
    }

    #[tracing::instrument(name = "push_manifest", level = "debug", skip_all)]
    pub(crate) fn put_manifest(&self, tag: &str, media_type: &str, manifest: &str) -> Result<()> {
        self.retry_push(|| {
            let url = self.url(&Resource::Manifest(tag).path());
            self.send_with_body(Method::PUT, &url, &|request| {
                Ok(request.header(CONTENT_TYPE, media_type).body(manifest.to_owned()))
            })?;
            Ok(())
        })
    }

    fn has_blob(&self, digest: Digest) -> Result<bool, RequestFailure> {
        match self.get(Resource::Blob(digest), &HeaderMap::new()) {
            Ok(_) => Ok(true),
            // A registry may refuse every reader of a repository that does not exist yet.
            Err(RequestFailure::Permanent(error))
                if matches!(error.code.as_str(), code::IMAGE_NOT_FOUND | code::REGISTRY_AUTH) =>
            {
                Ok(false)
            }
            Err(failure) => Err(failure),
        }
    }

    fn retry_push(&self, attempt: impl Fn() -> Result<(), RequestFailure>) -> Result<()> {
        let mut retries = self.retries();
        while let Err(failure) = attempt() {
            let waited = retries.wait_or_give_up(failure);
            waited
                .map_err(|error| error.context(format!("cannot push to {}", self.endpoint.host)))?;
        }
        Ok(())
    }

    fn root(&self) -> &Url {
        self.root.get().unwrap_or(&self.endpoint.roots[0])
    }

    fn url(&self, path: &str) -> Url {
        self.url_under(self.root(), path)
    }

    /// Sends a request, and logs in if the registry asks. `add_body` is called again for each try.
    fn send_with_body(
        &self,
        method: Method,
        url: &Url,
        add_body: &dyn Fn(RequestBuilder) -> Result<RequestBuilder>,
    ) -> Result<Response, RequestFailure> {
        let send = |authorization: Option<&HeaderValue>| {
            let mut request =
                add_body(self.http.client(url)?.request(method.clone(), url.clone()))?;
            // An upload may go to another server, which must not see the login.
            if url.origin() == self.root().origin()
                && let Some(value) = authorization
            {
                request = request.header(AUTHORIZATION, value);
            }
            let request = request.timeout(self.budget.time_left()?);
            request.send().map_err(|error| RequestFailure::of_request(url, error))
        };
        let mut authorization = self.authorization.lock();
        let mut response = send(authorization.as_ref())?;
        if self.is_challenge(&response) {
            *authorization = Some(self.answer_challenge(&response)?);
            response = send(authorization.as_ref())?;
        }
        match response.status().as_u16() {
            200..300 => Ok(response),
            401 | 403 => Err(self.access_denied().into()),
            _ => Err(RequestFailure::of_status(&response)),
        }
    }
}

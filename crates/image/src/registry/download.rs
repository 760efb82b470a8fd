//! Downloads a blob, and resumes where it stopped if the connection breaks.

use std::io::{self, Read};

use pinfold_model::{Digest, Result};
use reqwest::StatusCode;
use reqwest::blocking::Response;
use reqwest::header::{CONTENT_RANGE, HeaderMap, HeaderValue, RANGE};

use super::error::{RequestFailure, bad_response};
use super::retry::Retries;
use super::{RegistryClient, Resource};

/// A connection that delivered this much before it broke resets the count of failed attempts.
const RETRY_RESET_BYTES: u64 = 1 << 20;

pub(super) struct ResumableDownload<'a> {
    registry: &'a RegistryClient<'a>,
    digest: Digest,
    size: u64,
    response: Option<Response>,
    /// How many bytes of the blob the caller has read.
    delivered: u64,
    /// The offset in the blob of the response's next byte. It is below `delivered` while a server repeats
    /// data.
    received: u64,
    /// The value of `delivered` at the last failure.
    last_failed_at: u64,
    retries: Retries<'a>,
}

impl<'a> ResumableDownload<'a> {
    pub(super) fn new(registry: &'a RegistryClient<'a>, digest: Digest, size: u64) -> Self {
        Self {
            registry,
            digest,
            size,
            response: None,
            delivered: 0,
            received: 0,
            last_failed_at: 0,
            retries: registry.retries(),
        }
    }

    /// Requests the part of the blob that has not been delivered.
    fn connect(&mut self) -> Result<Response, RequestFailure> {
        let mut headers = HeaderMap::new();
        if self.delivered > 0 {
            let range = HeaderValue::try_from(format!("bytes={}-", self.delivered));
            headers.insert(RANGE, range.expect("digits are valid in a header"));
        }
        let response = self.registry.get(Resource::Blob(self.digest), &headers)?;
        // A server may ignore the range and start again.
        self.received = 0;
        if response.status() == StatusCode::PARTIAL_CONTENT {
            self.received = range_start(&response)
                .filter(|&start| start <= self.delivered)
                .ok_or_else(|| bad_response(response.url(), "it sent the wrong part of a blob"))?;
        }
        Ok(response)
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> Result<usize, RequestFailure> {
        let mut response = match self.response.take() {
            Some(response) => response,
            None => self.connect()?,
        };
        loop {
            self.registry.budget.time_left()?;
            // Bytes that were delivered before are read and thrown away.
            let repeated = (self.delivered - self.received).min(buffer.len() as u64) as usize;
            let wanted = if repeated > 0 { repeated } else { buffer.len() };
            let count = match response.read(&mut buffer[..wanted]) {
                // Without a Content-Length, a broken connection looks like the end of the body.
                Ok(0) if self.delivered < self.size && !states_length(&response) => {
                    let error = bad_response(response.url(), "a blob ended early");
                    return Err(RequestFailure::transient(error));
                }
                Ok(count) => count,
                Err(_) if self.delivered >= self.size => 0,
                Err(error) => return Err(RequestFailure::of_read(response.url(), error)),
            };
            self.received += count as u64;
            if repeated == 0 || count == 0 {
                self.delivered += count as u64;
                self.response = Some(response);
                return Ok(count);
            }
        }
    }
}

impl Read for ResumableDownload<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let failure = match self.try_read(buffer) {
                Ok(count) => return Ok(count),
                Err(failure) => failure,
            };
            if self.delivered - self.last_failed_at >= RETRY_RESET_BYTES {
                self.retries.reset();
            }
            self.last_failed_at = self.delivered;
            self.retries.wait_or_give_up(failure).map_err(io::Error::other)?;
        }
    }
}

fn states_length(response: &Response) -> bool {
    response.headers().contains_key(reqwest::header::CONTENT_LENGTH)
}

fn range_start(response: &Response) -> Option<u64> {
    let value = response.headers().get(CONTENT_RANGE)?.to_str().ok()?;
    value.strip_prefix("bytes ")?.split_once('-')?.0.parse().ok()
}

//! A response body that carries on from where it broke.

use std::io::{self, Read};

use pinfold_model::{Digest, Result};
use reqwest::StatusCode;
use reqwest::blocking::Response;
use reqwest::header::{CONTENT_RANGE, HeaderMap, HeaderValue, RANGE};

use super::Registry;
use super::http::{Failure, broken, unavailable};
use super::retry::Retries;

/// A connection that brought this much earns a fresh set of retries.
const HEADWAY_BYTES: u64 = 1 << 20;

pub(super) struct Download<'a> {
    registry: &'a Registry<'a>,
    path: String,
    size: u64,
    response: Option<Response>,
    /// How far into the blob the reader is, and how far the response is.
    delivered: u64,
    received: u64,
    last_failed_at: u64,
    retries: Retries<'a>,
}

impl<'a> Download<'a> {
    pub(super) fn new(registry: &'a Registry<'a>, digest: Digest, size: u64) -> Self {
        Self {
            registry,
            path: format!("blobs/{digest}"),
            size,
            response: None,
            delivered: 0,
            received: 0,
            last_failed_at: 0,
            retries: registry.retries(),
        }
    }

    fn connect(&mut self) -> Result<Response, Failure> {
        let mut headers = HeaderMap::new();
        if self.delivered > 0 {
            headers.extend(
                HeaderValue::try_from(format!("bytes={}-", self.delivered)).map(|v| (RANGE, v)),
            );
        }
        let response = self.registry.get(&self.path, &headers)?;
        // A server may ignore the range and start again.
        self.received = 0;
        if response.status() == StatusCode::PARTIAL_CONTENT {
            self.received = range_start(&response)
                .filter(|&start| start <= self.delivered)
                .ok_or_else(|| unavailable(response.url(), "it sent the wrong part of a blob"))?;
        }
        Ok(response)
    }

    fn try_read(&mut self, buffer: &mut [u8]) -> Result<usize, Failure> {
        let mut response = self.response.take().map_or_else(|| self.connect(), Ok)?;
        loop {
            self.registry.budget.time_left()?;
            let repeated = (self.delivered - self.received).min(buffer.len() as u64) as usize;
            let wanted = if repeated > 0 { repeated } else { buffer.len() };
            let count = match response.read(&mut buffer[..wanted]) {
                // With no stated length, a cut looks like the end.
                Ok(0) if self.delivered < self.size && !states_length(&response) => {
                    let error = unavailable(response.url(), "a blob ended early");
                    return Err(Failure::Transient(error, None));
                }
                Ok(count) => count,
                Err(_) if self.delivered >= self.size => 0,
                Err(error) => return Err(broken(response.url(), &error)),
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

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let failure = match self.try_read(buffer) {
                Ok(count) => return Ok(count),
                Err(failure) => failure,
            };
            if self.delivered - self.last_failed_at >= HEADWAY_BYTES {
                self.retries.reset();
            }
            self.last_failed_at = self.delivered;
            self.retries.after(failure).map_err(io::Error::other)?;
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

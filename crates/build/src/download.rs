//! Fetches the URL of an `ADD`, under the same network rules and limits as the build's `RUN` steps.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::Path;
use std::time::{Instant, UNIX_EPOCH};

use percent_encoding::percent_decode_str;
use pinfold_egress::{DownloadRequest, Traffic};
use pinfold_engine::{Control, Execution, ProviderRequest};
use pinfold_model::units::{MIB, format_millis};
use pinfold_model::{Digest, Error, Provenance, Result, Status, Usage, code};
use pinfold_state::SpaceWatch;
use sha2::{Digest as _, Sha256};
use url::{Position, Url};

/// A file that has been fetched.
pub(crate) struct Download {
    /// It has no name in any folder, and is open for reading at its start.
    pub(crate) file: File,
    pub(crate) size: u64,
    /// The last part of the URL's path, if it has one. It is safe to use as a file's name.
    pub(crate) name: Option<String>,
    /// From the server's `Last-Modified`.
    pub(crate) modified_unix: Option<i64>,
}

/// Fetches `url` into `folder`. `request` is an admitted job's, whose network grant and options say where it may
/// connect. The step's earlier downloads have taken `held_bytes` of its disk limit. Also gives what to record and
/// bill, whether or not the download succeeded.
#[tracing::instrument(level = "debug", skip_all)]
pub(crate) fn download(
    url: &str,
    checksum: Option<Digest>,
    folder: &Path,
    held_bytes: u64,
    request: &ProviderRequest,
    control: &Control,
) -> (Result<Download>, Execution) {
    let mut transfer = Transfer {
        request,
        control,
        held_bytes,
        started: Instant::now(),
        traffic: Traffic::default(),
    };
    let result = transfer.fetch(url, checksum, folder);
    let error = result.as_ref().err().cloned();
    let execution = Execution {
        command: vec!["ADD".to_owned(), shown_url(url)],
        status: match error.as_ref().map(|error| error.code.as_str()) {
            None => Status::Completed,
            Some(code::TIMED_OUT) => Status::TimedOut,
            Some(code::CANCELLED | code::COST_LIMIT) => Status::Cancelled,
            Some(_) => Status::Failed,
        },
        exit_code: Some(error.is_some().into()),
        error,
        usage: transfer.usage(transfer.traffic.egress_bytes),
        network: transfer.traffic.report,
        provenance: Provenance {
            provider: request.options.provider_id().to_owned(),
            limits: Some(request.limits),
            network: Some(request.job.network_access()),
            ..Provenance::default()
        },
        ..Execution::default()
    };
    (result, execution)
}

/// The URL without its login, query and fragment, any of which may be a secret.
fn shown_url(url: &str) -> String {
    // guard: url-is-shown-without-secrets
    let shown = Url::parse(url).ok().filter(Url::has_host).map(|url| {
        format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath])
    });
    shown.unwrap_or_else(|| "a malformed URL".to_owned())
}

struct Transfer<'a> {
    request: &'a ProviderRequest<'a>,
    control: &'a Control,
    held_bytes: u64,
    started: Instant,
    traffic: Traffic,
}

impl Transfer<'_> {
    fn fetch(&mut self, url: &str, checksum: Option<Digest>, folder: &Path) -> Result<Download> {
        let url = Url::parse(url).map_err(|cause| {
            let hint = "write it like https://example.com/file";
            Error::new(code::DOWNLOAD_FAILED, format!("the URL is malformed: {cause}"), hint)
        })?;
        let file = tempfile::tempfile_in(folder);
        let file = file.map_err(|error| Error::io("create a file in", folder, error))?;
        let mut output = HashedFile { file, hasher: Sha256::new(), space: SpaceWatch::default() };
        let limit_bytes = self.request.limits.scratch_disk_mib.saturating_mul(MIB);
        // guard: downloads-share-their-steps-disk-limit
        let max_bytes = limit_bytes.saturating_sub(self.held_bytes);
        let (modified, traffic) =
            pinfold_local::plan_gate(self.request)?.download(DownloadRequest {
                url: &url,
                output: &mut output,
                max_bytes,
                watch: &|egress_bytes| self.check_limits(egress_bytes),
            });
        self.traffic = traffic;
        let modified = modified?.and_then(|time| time.duration_since(UNIX_EPOCH).ok());

        let HashedFile { mut file, hasher, .. } = output;
        // guard: download-matches-its-checksum
        check_digest(hasher.into(), checksum)?;
        let cannot_read = |error| Error::io("read a file in", folder, error);
        let size = file.stream_position().map_err(cannot_read)?;
        file.rewind().map_err(cannot_read)?;
        let modified_unix = modified.and_then(|since| since.as_secs().try_into().ok());
        Ok(Download { file, size, name: file_name(&url), modified_unix })
    }

    /// Fails once the download has been cancelled, or has run out of time or money.
    fn check_limits(&self, egress_bytes: u64) -> Result<()> {
        self.control.check_uncancelled().map_err(|_| {
            Error::new(code::CANCELLED, "the download was cancelled", "build again")
        })?;
        let usage = self.usage(egress_bytes);
        let limit_ms = self.request.limits.max_duration_ms;
        // guard: download-has-a-time-limit
        if usage.duration_ms >= Some(limit_ms) {
            let limit = format_millis(limit_ms);
            let message = format!("the download ran past its time limit of {limit}");
            return Err(Error::new(code::TIMED_OUT, message, "raise --timeout"));
        }
        match self.request.reservation.bill() {
            Some(bill) if bill.needs_watching() && bill.time_left(&usage).is_none() => {
                Err(bill.exhausted())
            }
            _ => Ok(()),
        }
    }

    /// A download has no sandbox, so it is charged for no CPU time or memory.
    fn usage(&self, egress_bytes: u64) -> Usage {
        Usage {
            duration_ms: Some(self.started.elapsed().as_millis() as u64),
            cpu_ms: Some(0),
            peak_memory_bytes: Some(0),
            egress_bytes: Some(egress_bytes),
            ..Usage::default()
        }
    }
}

fn check_digest(found: Digest, expected: Option<Digest>) -> Result<()> {
    let Some(expected) = expected.filter(|expected| *expected != found) else { return Ok(()) };
    Err(Error::new(
        code::DIGEST_MISMATCH,
        format!("the file has the digest {found}, not {expected}"),
        "check the URL, and change --checksum only if the new file is to be trusted",
    ))
}

/// As in Docker, the name comes from the URL as it was written, and never from a redirect or a header.
fn file_name(url: &Url) -> Option<String> {
    let path = percent_decode_str(url.path()).decode_utf8_lossy();
    let name = path.split('/').rfind(|part| !part.is_empty())?;
    (!matches!(name, "." | "..") && !name.contains('\0')).then(|| name.to_owned())
}

struct HashedFile {
    file: File,
    hasher: Sha256,
    space: SpaceWatch,
}

impl Write for HashedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.space.before_write(&self.file, bytes.len())?;
        let written = self.file.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn name_of(path: &str) -> Option<String> {
        file_name(&Url::parse(&format!("https://a.test/{path}")).unwrap())
    }

    #[test]
    fn a_file_is_named_by_the_last_part_of_its_path() {
        assert_eq!(name_of("b/c%20d.tar?e=f/g#h").as_deref(), Some("c d.tar"));
        assert_eq!(name_of("b/").as_deref(), Some("b"));
        assert_eq!(name_of("?b"), None);
    }

    #[test]
    fn a_url_is_shown_without_its_login_or_query() {
        assert_eq!(shown_url("https://me:word@a.test:8/b?token=c#d"), "https://a.test:8/b");
        assert_eq!(shown_url("https://me:word/1@a.test"), "a malformed URL");
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_name_never_leaves_its_folder(path in "(a|/|[.]|%2e|%2F|%00){0,6}") {
            if let Some(name) = name_of(&path) {
                prop_assert_eq!(Path::new(&name).file_name(), Some(name.as_ref()));
                prop_assert!(!name.contains('\0'));
            }
        }
    }
}

//! Downloads one file for the host process, under the rules of a job's gate and with no sandbox.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use http_body_util::BodyExt;
use hyper::body::Body;
use hyper::header::LAST_MODIFIED;
use pinfold_model::units::format_size;
use pinfold_model::{Denied, EgressRule, Error, Result, code};
use tokio::runtime;
use url::Url;

use crate::gate::plan::Gate;
use crate::protocol::fetch::{self, FetchError};
use crate::state::record::Traffic;
use crate::state::shared::GateState;

const WATCH_INTERVAL: Duration = Duration::from_millis(20);

pub struct DownloadRequest<'a> {
    pub url: &'a Url,
    /// Gets the body exactly as the server sent it, even if that is compressed.
    pub output: &'a mut dyn Write,
    pub max_bytes: u64,
    /// Is called often, with the bytes of egress so far. Its error ends the download.
    pub watch: &'a dyn Fn(u64) -> Result<()>,
}

#[derive(Debug, thiserror::Error)]
enum DownloadError {
    #[error("cannot start the network gate: {0}")]
    Start(#[source] io::Error),
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the file was cut short: {0}")]
    CutShort(String),
    #[error("the file is larger than the disk limit of {}", format_size(*.0))]
    TooLarge(u64),
    #[error("cannot save the file: {0}")]
    Save(#[source] io::Error),
    #[error(transparent)]
    Stopped(Error),
}

impl Gate {
    /// Gives when the file was last changed, if the server says. No error or record holds more of a URL than its host
    /// and port.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn download(self, request: DownloadRequest) -> (Result<Option<SystemTime>>, Traffic) {
        let gate = Arc::new(GateState::new(self.config, None, None));
        let result = run(&gate, request);
        let traffic = gate.record.traffic();
        (result.map_err(|error| error.explain(traffic.report.denied.first())), traffic)
    }
}

fn run(
    gate: &Arc<GateState>,
    request: DownloadRequest,
) -> Result<Option<SystemTime>, DownloadError> {
    let watch = request.watch;
    let stopped = async {
        loop {
            if let Err(error) = watch(gate.record.egress_bytes.load(Relaxed)) {
                return error;
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    };
    let runtime = runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(DownloadError::Start)?.block_on(async {
        tokio::select! {
            biased;
            error = stopped => Err(DownloadError::Stopped(error)),
            result = save(gate, request) => result,
        }
    })
}

async fn save(
    gate: &Arc<GateState>,
    DownloadRequest { url, output, max_bytes, .. }: DownloadRequest<'_>,
) -> Result<Option<SystemTime>, DownloadError> {
    let (head, mut body) = fetch::get(gate, url.clone()).await?.into_parts();
    let mut saved_bytes: u64 = 0;
    while let Some(frame) = body.frame().await {
        let frame =
            frame.map_err(|error| DownloadError::CutShort(pinfold_net::root_cause(&*error)))?;
        let Ok(data) = frame.into_data() else { continue };
        saved_bytes += data.len() as u64;
        // The hint is the rest of the length that the server has announced.
        // guard: download-fits-the-disk-limit
        if saved_bytes.saturating_add(body.size_hint().lower()) > max_bytes {
            return Err(DownloadError::TooLarge(max_bytes));
        }
        output.write_all(&data).map_err(DownloadError::Save)?;
    }
    let modified = head.headers.get(LAST_MODIFIED).and_then(|date| date.to_str().ok());
    Ok(modified.and_then(|date| httpdate::parse_http_date(date).ok()))
}

impl DownloadError {
    /// A denial in the gate's record is the cause of a request or a body that failed.
    fn explain(self, denial: Option<&Denied>) -> Error {
        let (code, hint) = match (&self, denial) {
            (Self::Stopped(error), _) => return error.clone(),
            (Self::Fetch(FetchError::Denied) | Self::CutShort(_), Some(denial)) => {
                return denial_error(denial);
            }
            (Self::Start(_), _) => (code::GATE_FAILED, "raise `ulimit -n`"),
            (Self::TooLarge(_), _) => (code::DISK_FULL, "raise --disk"),
            (Self::Save(_), _) => (code::IO, "free some space where Pinfold keeps its state"),
            (Self::Fetch(_) | Self::CutShort(_), _) => {
                (code::DOWNLOAD_FAILED, "check the URL, or try again")
            }
        };
        Error::from_source(code, self, hint)
    }
}

fn denial_error(Denied { host, port, protocol, reason, flag, .. }: &Denied) -> Error {
    let with_port = |port| EgressRule { host: host.clone(), port, protocol: *protocol }.to_string();
    let destination = port.map_or_else(|| host.to_string(), with_port);
    let hint = match flag {
        Some(flag) => format!("if it should be reached, add {flag}"),
        None => "use a URL that the network rules allow".to_owned(),
    };
    Error::new(code::EGRESS_REFUSED, format!("{destination} was denied: {reason}"), hint)
}

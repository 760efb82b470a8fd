//! The server from its start to its stop.

use std::thread;
use std::time::Duration;

use axum::middleware::{from_fn, from_fn_with_state};
use pinfold_engine::{Engine, State};
use pinfold_model::{Error, Result, code};
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use crate::net::{Listener, TlsFiles, close_if_unread};
use crate::service::{ANSWERS_END, Service};
use crate::{api, e2b, logs, mcp};

/// A little more than the grace period that a cancelled job gets.
const JOBS_END: Duration = Duration::from_secs(15);
/// The bound on a final sync, which follows the grace period.
const SYNCS_END: Duration = Duration::from_secs(30);

pub struct Options {
    /// `HOST:PORT`
    pub listen: String,
    pub tls: Option<TlsFiles>,
    /// Without this or `tls`, only a loopback address is served.
    pub behind_tls_proxy: bool,
    /// Whether SIGHUP stops the server too.
    pub heed_hangup: bool,
}

/// Serves until SIGTERM or SIGINT, and calls `housekeeping` about once a minute. It takes over the
/// process's signals and logging, and keeps the state folder's lock until the process ends.
pub fn serve(
    engine: &'static Engine,
    state: &State,
    options: &Options,
    housekeeping: impl Fn() + Send + 'static,
) -> Result<()> {
    let failed = |error| {
        let message = format!("cannot start the server: {error}");
        Error::new(code::INTERNAL, message, "raise `ulimit -n` and `ulimit -u`")
    };
    let _logs = logs::start().map_err(failed)?;
    let service = Service::open(engine, state)?;
    let mcp = mcp::router(service)?;
    // Quotas bound the blocking threads. A pool that filled up would let one agent stall the rest.
    let runtime = runtime::Builder::new_multi_thread()
        .max_blocking_threads(1 << 20)
        .enable_all()
        .build()
        .map_err(failed)?;
    let served = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate()).map_err(failed)?;
        let mut interrupt = signal(SignalKind::interrupt()).map_err(failed)?;
        let hangup =
            if options.heed_hangup { SignalKind::hangup() } else { SignalKind::terminate() };
        let mut hangup = signal(hangup).map_err(failed)?;
        let listener = Listener::bind(options).await?;
        thread::Builder::new().spawn(move || keep_house(service, housekeeping)).map_err(failed)?;
        tokio::spawn(cut_revoked(service));
        let doors = e2b::add_to(api::router(service).merge(mcp), service)?
            .layer(from_fn(close_if_unread))
            .layer(from_fn_with_state(service, logs::observe));
        tokio::select! {
            () = listener.accept(service, doors) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            _ = hangup.recv() => {}
        }
        stop(service).await
    });
    runtime.shutdown_background();
    served
}

async fn stop(service: &'static Service) -> Result<()> {
    tracing::info!("stopping");
    service.jobs.close();
    for (timeout, is_last) in [(JOBS_END, false), (SYNCS_END, true)] {
        let _ = tokio::time::timeout(timeout, until(|| service.jobs.running().is_empty())).await;
        // A job that is still fetching its image cannot hear a cancel.
        let overdue = service.jobs.running().into_iter().filter(|job| is_last || !job.has_volumes);
        overdue.for_each(|job| service.abandon(&job));
    }
    service.leaving.send_replace(true);
    let _ = timeout(ANSWERS_END, until(|| service.links.claimed() == 0)).await;
    let saved = service.history.close();
    tracing::info!("stopped");
    saved
}

async fn until(holds: impl Fn() -> bool) {
    while !holds() {
        sleep(Duration::from_millis(10)).await;
    }
}

async fn cut_revoked(service: &'static Service) {
    loop {
        sleep(Duration::from_secs(1)).await;
        service.links.cut_revoked(&service.keys);
    }
}

fn keep_house(service: &'static Service, housekeeping: impl Fn()) {
    let shortest = service.settings.keep_output.min(service.settings.keep_history);
    loop {
        // Before the sweep, which removes ended sessions.
        logs::trouble(service.review_sessions(None).map(drop));
        logs::trouble(service.history.expire());
        housekeeping();
        service.engine.trim_ended_sessions();
        logs::trouble(service.history.catch_up());
        thread::sleep(shortest.clamp(Duration::from_secs(1), Duration::from_secs(60)));
    }
}

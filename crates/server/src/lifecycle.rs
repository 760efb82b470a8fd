//! Starts the server, runs its background tasks, and stops it.

use std::time::Duration;
use std::{io, thread};

use axum::Router;
use axum::middleware::{from_fn, from_fn_with_state};
use pinfold_engine::Engine;
use pinfold_model::{Error, Result, code};
use pinfold_state::State;
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use crate::host_router::HostRouter;
use crate::net::{Listener, TlsFiles, close_if_body_unread};
use crate::previews::{self, PreviewDomains, PreviewOrigin, Previews};
use crate::service::{DRAIN_TIMEOUT, Service};
use crate::{api, blocking, e2b, logs, mcp};

/// How long a stopping server waits for cancelled jobs. It is a little more than their grace period.
const JOB_STOP_TIMEOUT: Duration = Duration::from_secs(15);
/// How much longer it waits for a job with volumes. This is the time limit of their final sync.
const FINAL_SYNC_TIMEOUT: Duration = Duration::from_secs(30);

/// Where and how the server listens.
pub struct Options {
    /// The address, as `HOST:PORT`.
    pub listen: String,
    pub tls: Option<TlsFiles>,
    /// Allows plain HTTP on an address other than loopback.
    pub behind_tls_proxy: bool,
    /// Whether SIGHUP stops the server too.
    pub heed_hangup: bool,
}

/// The system would not give the server a thread, a descriptor or a signal handler.
#[derive(Debug, thiserror::Error)]
#[error("cannot start the server: {0}")]
pub(crate) struct StartupError(#[source] pub(crate) io::Error);

impl From<StartupError> for Error {
    fn from(error: StartupError) -> Self {
        Error::from_source(code::INTERNAL, error, "raise `ulimit -n` and `ulimit -u`")
    }
}

/// Serves until SIGTERM or SIGINT, and calls `housekeeping` about once a minute.
///
/// It takes over the process's signals and logging, and keeps the state folder's lock until the process ends.
pub fn serve(
    engine: &'static Engine,
    state: &State,
    options: &Options,
    housekeeping: impl Fn() + Send + 'static,
) -> Result<()> {
    let _flush_log = logs::start().map_err(StartupError)?;
    let service = Service::open(engine, state)?;
    let mcp_router = mcp::router(service)?;
    let runtime = runtime::Builder::new_multi_thread()
        .max_blocking_threads(blocking::pool_size(service.settings))
        .enable_all()
        .build()
        .map_err(StartupError)?;

    let result = runtime.block_on(async {
        // The handlers are installed before the `listening` line tells anyone that the server is up.
        let stop_requested = stop_signal(options.heed_hangup).map_err(StartupError)?;
        let listener = Listener::bind(options).await?;
        let preview_domain = service.settings.preview_domain.as_ref();
        let has_tls = options.tls.is_some();
        let preview_origin = PreviewOrigin::new(preview_domain, listener.address, has_tls);
        // Only the command line needs the file, so a full disk does not keep the server from starting.
        let origin_lock = preview_origin.store(state);
        listener.announce();
        logs::log_error(origin_lock.as_ref().map(drop).map_err(Error::clone));
        thread::Builder::new()
            .name("housekeeping".into())
            .spawn(move || run_housekeeping(service, housekeeping))
            .map_err(StartupError)?;
        tokio::spawn(disconnect_revoked_keys(service));
        tokio::spawn(previews::disconnect_revoked(service));

        let with_layers = |router: Router| {
            router
                .layer(from_fn(close_if_body_unread))
                .layer(from_fn_with_state(service, logs::log_request))
        };
        let e2b = e2b::routers(api::router(service, preview_origin).merge(mcp_router), service)?;
        let router = HostRouter {
            service,
            domains: PreviewDomains {
                configured: preview_domain.map(|domain| domain.name.as_str()),
                has_tls,
                is_behind_proxy: options.behind_tls_proxy,
            },
            server: with_layers(e2b.with_other_frontends),
            envd: with_layers(e2b.envd_alone),
        };
        tokio::select! {
            () = listener.accept_forever(service, router) => {}
            () = stop_requested => {}
        }
        stop(service).await
    });
    runtime.shutdown_background();
    result
}

/// Installs the signal handlers now, and gives a future that completes at the first signal.
fn stop_signal(include_hangup: bool) -> io::Result<impl Future<Output = ()>> {
    let mut kinds = vec![SignalKind::terminate(), SignalKind::interrupt()];
    if include_hangup {
        kinds.push(SignalKind::hangup());
    }
    let mut signals = kinds.into_iter().map(signal).collect::<io::Result<Vec<_>>>()?;
    Ok(async move {
        futures_util::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv())))
            .await;
    })
}

/// Gives every job an outcome, lets the clients read their last responses, and saves the history.
#[tracing::instrument(level = "debug", skip_all)]
async fn stop(service: &'static Service) -> Result<()> {
    tracing::info!("stopping");
    service.jobs.cancel_all_and_close();
    // guard: stop-cancels-builds
    service.builds.cancel_all_and_close();
    let no_job_runs = || service.jobs.running().is_empty();

    // A job that is still fetching its image does not notice a cancel, so it may have to be abandoned.
    wait_until(JOB_STOP_TIMEOUT, || no_job_runs() && service.builds.is_empty()).await;
    for job in service.jobs.running() {
        // guard: stop-waits-for-final-sync
        if !job.has_volumes {
            service.abandon_job(&job);
        }
    }
    wait_until(FINAL_SYNC_TIMEOUT, no_job_runs).await;
    for job in service.jobs.running() {
        service.abandon_job(&job);
    }

    service.begin_draining();
    wait_until(DRAIN_TIMEOUT, || service.connections.authenticated_count() == 0).await;
    // guard: stop-saves-unsaved-outcomes
    let saved = service.history.close();
    tracing::info!("stopped");
    saved
}

/// Returns when `condition` holds, or after `limit`.
async fn wait_until(limit: Duration, condition: impl Fn() -> bool) {
    let poll = async {
        while !condition() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    let _ = timeout(limit, poll).await;
}

async fn disconnect_revoked_keys(service: &'static Service) {
    loop {
        sleep(Duration::from_secs(1)).await;
        service.connections.close_revoked(&service.keys);
    }
}

fn run_housekeeping(service: &'static Service, housekeeping: impl Fn()) {
    let shortest_retention = service.settings.keep_output.min(service.settings.keep_history);
    let interval = shortest_retention.clamp(Duration::from_secs(1), Duration::from_secs(60));
    loop {
        tracing::debug_span!("housekeeping").in_scope(|| {
            // Ended sessions' outcomes are copied to the history first, since `housekeeping` removes old sessions.
            logs::log_error(service.reconcile_sessions(None));
            logs::log_error(service.history.expire());
            housekeeping();
            service.engine.trim_ended_sessions();
            logs::log_error(Previews::new(service.engine).sweep());
            // guard: housekeeping-saves-unsaved-outcomes
            logs::log_error(service.history.retry_unsaved());
        });
        thread::sleep(interval);
    }
}

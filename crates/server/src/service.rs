//! The state that all requests share, and the server's part of the state folder.
//!
//! | Path in `server/` | Holds |
//! |---|---|
//! | `lock` | Nothing. It is locked by the one server that uses this state folder. |
//! | `history.db`, `output/` | The [`History`] |
//! | `e2b/`, `mcp/` | What those frontends know about their sandboxes |
//! | `previews/`, `preview-origin.json` | Who may open each session's ports, and where |
//! | `reserve` | Disk space for the last outcomes, in case the server stops on a full disk |
//! | `uploads/` | Uploads, and running jobs' spooled output. It is emptied when the server starts. |

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_auth::ApiKeys;
use pinfold_config::ServerSettings;
use pinfold_engine::Engine;
use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, LockMode, State};
use tokio::sync::{Semaphore, watch};
use tokio::time::sleep;

use crate::blocking::{PREVIEW_THREADS_IN_ALL, QUICK_THREADS_IN_ALL};
use crate::builds::RunningBuilds;
use crate::history::History;
use crate::jobs::{JobTable, SigningQueue};
use crate::logs;
use crate::metrics::Metrics;
use crate::net::ConnectionTable;
use crate::quota::Quotas;
use crate::sessions::LiveSessions;
use crate::start_handles::StartHandles;

/// How long a stopping server waits for clients to read their last responses.
pub(crate) const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Service {
    pub(crate) engine: &'static Engine,
    pub(crate) settings: &'static ServerSettings,
    pub(crate) keys: ApiKeys,
    pub(crate) quotas: Quotas,
    pub(crate) quick_threads: Semaphore,
    pub(crate) preview_threads: Semaphore,
    pub(crate) connections: ConnectionTable,
    pub(crate) history: History,
    pub(crate) jobs: JobTable,
    pub(crate) builds: RunningBuilds,
    pub(crate) signing_queue: SigningQueue,
    pub(crate) sessions: LiveSessions,
    pub(crate) start_handles: StartHandles,
    pub(crate) metrics: Metrics,
    pub(crate) uploads_folder: PathBuf,
    /// Becomes true in the last phase of a stop, when every job has its outcome.
    is_draining: watch::Sender<bool>,
    _lock: FileLock,
}

impl Service {
    /// Locks the state folder and recovers from the previous server, however that one ended.
    #[tracing::instrument(name = "open_server_state", level = "debug", skip_all)]
    pub(crate) fn open(engine: &'static Engine, state: &State) -> Result<&'static Self> {
        let folder = state.folder("server")?;
        let settings = &engine.settings().server;
        let lock = lock_server_folder(&folder.join("lock"))?;
        if let Err(error) = fs::remove_dir_all(folder.join("uploads"))
            && error.kind() != ErrorKind::NotFound
        {
            tracing::warn!(%error, "cannot remove the previous server's uploads");
        }

        let service = Box::leak(Box::new(Self {
            engine,
            settings,
            keys: ApiKeys::new(state),
            quotas: Quotas::new(settings),
            quick_threads: Semaphore::new(QUICK_THREADS_IN_ALL),
            preview_threads: Semaphore::new(PREVIEW_THREADS_IN_ALL),
            connections: ConnectionTable::default(),
            history: History::open(&folder, engine.signer(), settings)?,
            jobs: JobTable::default(),
            builds: RunningBuilds::default(),
            signing_queue: SigningQueue::start()?,
            sessions: LiveSessions::default(),
            start_handles: StartHandles::default(),
            metrics: Metrics::default(),
            uploads_folder: state.folder("server/uploads")?,
            is_draining: watch::Sender::new(false),
            _lock: lock,
        }));
        // Old output is removed first, since the lost jobs' outcomes may need its space.
        // guard: startup-expires-output-first
        logs::log_error(service.history.expire());
        // guard: startup-settles-lost-jobs
        service.settle_lost_jobs()?;
        service.history.allocate_reserve();
        service.count_existing_sessions()?;
        Ok(service)
    }

    /// Ends every wait for a session, and tells idle connections to close.
    pub(crate) fn begin_draining(&self) {
        self.is_draining.send_replace(true);
    }

    /// Completes when the server starts to drain, with the error that a waiting client is to get.
    pub(crate) async fn stopping(&self) -> Error {
        // The sender lives as long as the process, so this cannot fail.
        let _ = self.is_draining.subscribe().wait_for(|is_draining| *is_draining).await;
        server_stopping()
    }

    /// Completes a second before the process ends, for a request that would otherwise get no response at all.
    pub(crate) async fn shutdown_deadline(&self) -> Error {
        let error = self.stopping().await;
        sleep(DRAIN_TIMEOUT - Duration::from_secs(1)).await;
        error
    }
}

pub(crate) fn server_stopping() -> Error {
    let hint = "try again when it is back; sessions and their commands carry on meanwhile";
    Error::new(code::SERVER_STOPPING, "the server is stopping", hint)
}

fn lock_server_folder(path: &Path) -> Result<FileLock> {
    let file = File::create(path).map_err(|error| Error::io("create", path, error))?;
    // guard: one-server-per-state-folder
    let mode = LockMode::Exclusive;
    FileLock::try_acquire_open(file, path, mode)?.ok_or_else(|| {
        let message = format!("another server holds {}", path.display());
        Error::new(code::SERVER_RUNNING, message, "stop it, or give this one its own PINFOLD_HOME")
    })
}

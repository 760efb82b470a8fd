//! What every request shares, and the server's part of the state folder.
//!
//! | Path in `server/` | Holds |
//! |---|---|
//! | `lock` | Locked by the one server that uses this state folder |
//! | `history.db`, `output/` | The [`History`] |
//! | `e2b/`, `mcp/` | What those doors know of their sandboxes |
//! | `reserve` | Room for the last outcomes, if the server stops on a full disk |
//! | `uploads/` | Uploads and running jobs' spooled output, which are gone when the server next starts |

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_engine::{Engine, Keys, ServerSettings, State};
use pinfold_model::{Error, Result, code};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::history::History;
use crate::jobs::{Jobs, SigningQueue};
use crate::logs;
use crate::metrics::Metrics;
use crate::net::Links;
use crate::quota::Quotas;
use crate::sessions::Sessions;
use crate::starters::Starters;

/// How long a stopping server waits for its last answers to be read.
pub(crate) const ANSWERS_END: Duration = Duration::from_secs(3);

pub(crate) struct Service {
    pub(crate) engine: &'static Engine,
    pub(crate) settings: &'static ServerSettings,
    pub(crate) keys: Keys,
    pub(crate) quotas: Quotas,
    pub(crate) links: Links,
    pub(crate) history: History,
    pub(crate) jobs: Jobs,
    pub(crate) signing: SigningQueue,
    pub(crate) sessions: Sessions,
    pub(crate) starters: Starters,
    pub(crate) metrics: Metrics,
    pub(crate) uploads: PathBuf,
    /// Set once the jobs have their outcomes, for whatever still waits on a session.
    pub(crate) leaving: watch::Sender<bool>,
    _lock: File,
}

impl Service {
    /// Takes over from the last server, however it ended.
    pub(crate) fn open(engine: &'static Engine, state: &State) -> Result<&'static Self> {
        let (folder, settings) = (state.folder("server")?, &engine.settings().server);
        let lock = take_lock(&folder.join("lock"))?;
        let _ = fs::remove_dir_all(folder.join("uploads"));
        let service = Box::leak(Box::new(Self {
            engine,
            settings,
            keys: Keys::new(state),
            quotas: Quotas::new(settings),
            links: Links::default(),
            history: History::open(&folder, engine.signer(), settings)?,
            jobs: Jobs::default(),
            signing: SigningQueue::start()?,
            sessions: Sessions::default(),
            starters: Starters::default(),
            metrics: Metrics::default(),
            uploads: state.folder("server/uploads")?,
            leaving: watch::Sender::new(false),
            _lock: lock,
        }));
        // First, since settling may need the room.
        logs::trouble(service.history.expire());
        service.settle_lost_jobs()?;
        service.history.make_reserve();
        service.adopt_sessions()?;
        Ok(service)
    }

    /// Returns shortly before the process ends, for a request that would otherwise get no answer.
    pub(crate) async fn last_call(&self) -> Error {
        let _ = self.leaving.subscribe().wait_for(|leaving| *leaving).await;
        sleep(ANSWERS_END - Duration::from_secs(1)).await;
        stopping()
    }

    pub(crate) fn check_staying(&self) -> Result<()> {
        if *self.leaving.borrow() { Err(stopping()) } else { Ok(()) }
    }
}

pub(crate) fn stopping() -> Error {
    let hint = "try again when it is back; sessions and their commands carry on meanwhile";
    Error::new(code::SERVER_STOPPING, "the server is stopping", hint)
}

fn take_lock(path: &Path) -> Result<File> {
    let file = File::create(path).map_err(|error| Error::io("create", path, error))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::Error(error)) => Err(Error::io("lock", path, error)),
        Err(TryLockError::WouldBlock) => Err(Error::new(
            code::SERVER_RUNNING,
            format!("another server holds {}", path.display()),
            "stop it, or give this one its own PINFOLD_HOME",
        )),
    }
}

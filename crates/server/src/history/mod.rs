//! What ran, for whom, and how it ended.
//!
//! `history.db` holds every outcome as signed without its output. While a job's output is kept,
//! `output/ID/` holds its log, its artifacts and its whole outcome, so the database stays small and
//! never has output to erase. A folder is made after its record and removed before it, and so is never orphaned.
//!
//! Commits go to the write-ahead log without an fsync. They survive the death of the process; a power
//! cut can take the latest ones, and leaves the database sound.

mod claims;
mod endings;
mod kept;
mod overview;
mod read;
mod retention;

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use pinfold_engine::{ServerSettings, Signer};
use pinfold_model::{Digest, Error, Result, Status, code};
use rusqlite::{Connection, Params, Row, params};

use self::claims::Claims;
pub(crate) use self::claims::Product;
use self::endings::Unsaved;
pub(crate) use self::kept::{KeptOutcome, OutcomeFile};
pub(crate) use self::read::{Listing, Page, Record};
use crate::{lock, now_unix};

const VERSION: u32 = 1;

pub(crate) struct History {
    database: Mutex<Connection>,
    path: PathBuf,
    output: PathBuf,
    unsaved: Unsaved,
    pub(crate) claims: Claims,
    signer: &'static Signer,
    settings: &'static ServerSettings,
}

/// A job without an outcome.
pub(crate) struct Unfinished {
    pub(crate) id: String,
    pub(crate) agent: String,
    pub(crate) job: Digest,
    pub(crate) provider: String,
}

impl History {
    pub(crate) fn open(
        folder: &Path,
        signer: &'static Signer,
        settings: &'static ServerSettings,
    ) -> Result<Self> {
        let path = folder.join("history.db");
        let open = || {
            let database = Connection::open(&path)?;
            let version: u32 =
                database.pragma_query_value(None, "user_version", |row| row.get(0))?;
            if version <= VERSION {
                database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")?;
            }
            if version == 0 {
                database.execute_batch(concat!("BEGIN;", include_str!("schema.sql"), "COMMIT"))?;
            }
            Ok((database, version))
        };
        let (database, version) = open().map_err(|error| unusable(&path, &error))?;
        if version > VERSION {
            return Err(pinfold_model::Error::newer_version(path.display(), version, VERSION));
        }
        let history = Self {
            database: Mutex::new(database),
            path,
            output: folder.join("output"),
            unsaved: Unsaved::default(),
            claims: Claims::new(settings),
            signer,
            settings,
        };
        history.renew_claims().map(|()| history)
    }

    pub(crate) fn folder(&self, id: &str) -> PathBuf {
        self.output.join(id)
    }

    pub(crate) fn begin_job(&self, job: &Unfinished) -> Result<()> {
        self.change(
            "INSERT INTO records (id, kind, agent, created_unix, status, job_digest, provider)
             VALUES (?, 'job', ?, ?, 'running', ?, ?)",
            params![job.id, job.agent, now_unix(), job.job.to_string(), job.provider],
        )
    }

    pub(crate) fn forget_job(&self, id: &str) -> Result<()> {
        self.change("DELETE FROM records WHERE id = ? AND ended_unix IS NULL", [id])
    }

    /// Ask before any job has ended, since the disk may not have taken its outcome.
    pub(crate) fn unfinished(&self) -> Result<Vec<Unfinished>> {
        let query = "SELECT id, agent, job_digest, provider FROM records WHERE ended_unix IS NULL";
        let rows = self.rows(query, [], |row| <(_, _, String, _)>::try_from(row))?;
        let job = |(id, agent, job, provider): (_, _, String, _)| {
            Ok(Unfinished { id, agent, job: job.parse()?, provider })
        };
        rows.into_iter().map(job).collect()
    }

    fn change(&self, statement: &str, values: impl Params) -> Result<()> {
        let database = lock(&self.database);
        let changed =
            database.prepare_cached(statement).and_then(|mut ready| ready.execute(values));
        changed.map(drop).map_err(|error| unusable(&self.path, &error))
    }

    fn rows<T>(
        &self,
        query: &str,
        values: impl Params,
        read: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let database = lock(&self.database);
        let rows = database
            .prepare_cached(query)
            .and_then(|mut ready| ready.query_map(values, read)?.collect());
        rows.map_err(|error| unusable(&self.path, &error))
    }
}

pub(crate) fn status_name(status: Status) -> String {
    serde_json::json!(status).as_str().unwrap_or_default().to_owned()
}

fn unusable(path: &Path, cause: &rusqlite::Error) -> Error {
    Error::new(
        code::STATE_UNREADABLE,
        format!("cannot use {}: {cause}", path.display()),
        "free some disk space; if the file is damaged, move its folder away to start a new history",
    )
}

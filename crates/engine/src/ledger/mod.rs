//! Who has reserved and spent what, shared by every process that uses one state folder.
//!
//! | Path in `ledger/` | Holds |
//! |---|---|
//! | `ledger.db` | SQLite, as in `schema.sql`. Every check and its change are one transaction. |
//! | `holds/ID` | A file that is locked by the process that will settle the entry. See `entry_lock`. |
//!
//! A job that is free, has no idempotency key and counts towards no limit never opens the ledger.

mod approvals;
mod closed_keys;
mod entry_lock;
mod logins;
mod report;
mod reserve;
mod settle;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_config::LedgerSettings;
use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, LockMode, State, now_ms};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, Transaction, TransactionBehavior};

pub(crate) use self::approvals::ApprovalState;
pub use self::closed_keys::KeyHolder;
pub(crate) use self::entry_lock::{Booking, DeferredBooking, EntryLock, Orphan};
pub use self::report::{AgentCost, LedgerEntry, Period, Spending, UsageQuery};
pub(crate) use self::reserve::{EntryKind, IdempotencyKey, JobDetails, NewEntry, Reserved};
pub use self::settle::FirstRequest;

const VERSION: u32 = 1;
const DAY_MS: u64 = 86_400_000;
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);

/// Adding these columns leaves the version at 1. An earlier release ignores them, so the supervisor
/// of a session that it started can still settle its entry.
const ADD_NAME_AND_LABELS: &str = "BEGIN IMMEDIATE;
    ALTER TABLE entries ADD COLUMN name TEXT;
    ALTER TABLE entries ADD COLUMN labels TEXT NOT NULL DEFAULT '{}';
    COMMIT";
/// This too leaves the version at 1.
const ADD_PROFILE: &str = "ALTER TABLE entries ADD COLUMN profile TEXT";

pub struct Ledger {
    state: State,
    settings: LedgerSettings,
    /// The connection is opened on first use.
    database: Mutex<Option<Connection>>,
    /// Gives the time in Unix milliseconds. Tests replace it.
    clock: Box<dyn Fn() -> u64 + Send + Sync>,
}

/// Why a transaction was rolled back.
#[derive(Debug, thiserror::Error)]
enum LedgerError {
    #[error(transparent)]
    Database(#[from] rusqlite::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    /// An error that is ready for the user, such as the refusal of a request that is over budget.
    #[error(transparent)]
    Reported(#[from] Error),
}

type LedgerResult<T> = Result<T, LedgerError>;

/// What a change must survive.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durability {
    ProcessDeath,
    PowerCut,
}

impl Ledger {
    /// Touches no file until the ledger is used.
    pub fn new(state: &State, settings: &LedgerSettings) -> Self {
        Self {
            state: state.clone(),
            settings: settings.clone(),
            database: Mutex::default(),
            clock: Box::new(now_ms),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.state.home().join("ledger").join(name)
    }

    /// Runs `work` in a write transaction, which is committed if it succeeds.
    #[tracing::instrument(name = "write_ledger", level = "debug", skip_all)]
    fn change<T>(
        &self,
        durability: Durability,
        work: impl FnOnce(&Transaction) -> LedgerResult<T>,
    ) -> Result<T> {
        self.with_connection(|database| {
            let level = match durability {
                Durability::ProcessDeath => "NORMAL",
                Durability::PowerCut => "FULL",
            };
            database.pragma_update(None, "synchronous", level)?;
            let transaction = database.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let value = work(&transaction)?;
            transaction.commit()?;
            Ok(value)
        })
    }

    /// Runs `work` on a consistent snapshot.
    fn read<T>(&self, work: impl FnOnce(&Transaction) -> LedgerResult<T>) -> Result<T> {
        self.with_connection(|database| work(&database.transaction()?))
    }

    fn with_connection<T>(
        &self,
        work: impl FnOnce(&mut Connection) -> LedgerResult<T>,
    ) -> Result<T> {
        let mut connection = self.database.lock();
        let result = match &mut *connection {
            Some(database) => work(database),
            None => self.connect().and_then(|database| work(connection.insert(database))),
        };
        result.map_err(|error| match error {
            LedgerError::Reported(error) => error,
            cause => {
                let hint =
                    "free some disk space; if the file is damaged, restore its folder from a backup";
                Error::from_source(code::STATE_UNREADABLE, cause, hint)
                    .context(format_args!("cannot use {}", self.path("ledger.db").display()))
            }
        })
    }

    #[tracing::instrument(name = "open_ledger", level = "debug", skip_all)]
    fn connect(&self) -> LedgerResult<Connection> {
        let lock_folder = self.state.folder("ledger/holds")?;
        let path = self.path("ledger.db");
        let database = Connection::open(&path)?;
        database.busy_timeout(BUSY_TIMEOUT)?;
        // A checkpoint syncs, which a short-lived process would pay for at every exit.
        database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        database.pragma_update(None, "wal_autocheckpoint", 64)?;
        let version = schema_version(&database)?;
        if version > VERSION {
            return Err(Error::newer_version(path.display(), version, VERSION).into());
        }
        if version == 0 || !has_column(&database, "profile")? {
            // SQLite's busy timeout does not cover a change of journal mode, so processes take turns.
            let waits_for = "a process that is setting up the ledger";
            let _lock = FileLock::acquire(
                &lock_folder,
                LockMode::Exclusive,
                waits_for,
                FileLock::SHORT_TIMEOUT,
            )
            .map_err(Error::from)?;
            update_schema(&database)?;
        }
        Ok(database)
    }
}

/// Each step is checked again here, since another process may have taken it meanwhile.
fn update_schema(database: &Connection) -> rusqlite::Result<()> {
    if schema_version(database)? == 0 {
        database.execute_batch("PRAGMA journal_mode = WAL")?;
        database.execute_batch(concat!("BEGIN;", include_str!("schema.sql"), "COMMIT"))?;
    }
    for (column, statements) in [("labels", ADD_NAME_AND_LABELS), ("profile", ADD_PROFILE)] {
        if !has_column(database, column)? {
            database.execute_batch(statements)?;
        }
    }
    Ok(())
}

fn schema_version(database: &Connection) -> rusqlite::Result<u32> {
    database.pragma_query_value(None, "user_version", |row| row.get(0))
}

/// Asks with a query, since `Connection::column_exists` can answer from an out-of-date cache.
fn has_column(database: &Connection, name: &str) -> rusqlite::Result<bool> {
    let query = "SELECT 1 FROM sqlite_schema WHERE name = 'entries' AND instr(sql, ? || ' TEXT')";
    database.prepare(query)?.exists([name])
}

/// The operator is stored as the agent with the empty name.
fn agent_column(agent: Option<&str>) -> &str {
    agent.unwrap_or_default()
}

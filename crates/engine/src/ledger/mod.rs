//! Who has reserved and spent what, for every process that uses one state folder.
//!
//! | Path in `ledger/` | Holds |
//! |---|---|
//! | `ledger.db` | SQLite, as in `schema.sql`. Every check and its change are one transaction. |
//! | `holds/ID` | Locked by the process that is to settle that entry. If the database cannot be written then, it says how the entry ended, in JSON. |
//!
//! A hold is made inside its entry's transaction, and given up after the one that settles it. So an
//! open entry without a locked hold is a live session's, or has lost its process. A job that is free,
//! has no key and counts towards no limit never opens the ledger.

mod approvals;
mod holds;
mod logins;
mod report;
mod reserve;
mod settle;
pub(crate) mod summary;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use pinfold_model::{Error, Result, code};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, Transaction, TransactionBehavior};

pub(crate) use self::approvals::Approval;
pub(crate) use self::holds::{Booking, Ending, Hold, Orphan};
pub use self::report::{AgentCost, Entry, Period, Spending};
pub(crate) use self::reserve::{Claim, Kind, Reserved};
pub use self::settle::First;
use crate::{LedgerSettings, State, lock, now_ms};

const VERSION: u32 = 1;
const DAY_MS: u64 = 86_400_000;

pub struct Ledger {
    state: State,
    settings: LedgerSettings,
    database: Mutex<Option<Connection>>,
    clock: Box<dyn Fn() -> u64 + Send + Sync>,
}

/// Either rolls a transaction back.
enum Fault {
    Database(rusqlite::Error),
    Refusal(Error),
}

type Step<T> = Result<T, Fault>;

/// Whether a change must survive a power cut, and not only the death of its process.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durable {
    Yes,
    No,
}

impl Ledger {
    /// Touches nothing until it is used.
    pub fn new(state: &State, settings: &LedgerSettings) -> Self {
        let (state, settings) = (state.clone(), settings.clone());
        Self { state, settings, database: Mutex::default(), clock: Box::new(now_ms) }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.state.home().join("ledger").join(name)
    }

    fn change<T>(&self, durable: Durable, work: impl FnOnce(&Transaction) -> Step<T>) -> Result<T> {
        self.using(|database| {
            let level = if durable == Durable::Yes { "FULL" } else { "NORMAL" };
            database.pragma_update(None, "synchronous", level)?;
            let transaction = database.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let value = work(&transaction)?;
            Ok(transaction.commit().map(|()| value)?)
        })
    }

    /// `work` sees one instant.
    fn read<T>(&self, work: impl FnOnce(&Transaction) -> Step<T>) -> Result<T> {
        self.using(|database| work(&database.transaction()?))
    }

    fn using<T>(&self, work: impl FnOnce(&mut Connection) -> Step<T>) -> Result<T> {
        let mut database = lock(&self.database);
        let done = match &mut *database {
            Some(database) => work(database),
            none => self.connect().and_then(|database| work(none.insert(database))),
        };
        done.map_err(|fault| match fault {
            Fault::Refusal(error) => error,
            Fault::Database(cause) => Error::new(
                code::STATE_UNREADABLE,
                format!("cannot use {}: {cause}", self.path("ledger.db").display()),
                "free some disk space; if the file is damaged, restore its folder from a backup",
            ),
        })
    }

    fn connect(&self) -> Step<Connection> {
        let (holds, path) = (self.state.folder("ledger/holds")?, self.path("ledger.db"));
        let database = Connection::open(&path)?;
        database.busy_timeout(Duration::from_secs(60))?;
        // A checkpoint syncs, which a short-lived process would pay for at every exit.
        database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        database.pragma_update(None, "wal_autocheckpoint", 64)?;
        let version =
            || database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0));
        if version()? == 0 {
            // SQLite does not wait for its turn to change the journal's mode.
            let turn = File::open(&holds).and_then(|folder| folder.lock().map(|()| folder));
            let _turn = turn.map_err(|error| Error::io("lock", &holds, error))?;
            if version()? == 0 {
                database.execute_batch("PRAGMA journal_mode = WAL")?;
                database.execute_batch(concat!("BEGIN;", include_str!("schema.sql"), "COMMIT"))?;
            }
        }
        match version()? {
            ..=VERSION => Ok(database),
            newer => {
                Err(pinfold_model::Error::newer_version(path.display(), newer, VERSION).into())
            }
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self::Database(error)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Refusal(error)
    }
}

impl From<serde_json::Error> for Fault {
    fn from(error: serde_json::Error) -> Self {
        Self::Database(rusqlite::Error::ToSqlConversionFailure(error.into()))
    }
}

fn column(agent: Option<&str>) -> &str {
    agent.unwrap_or_default()
}

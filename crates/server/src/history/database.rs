//! The history's SQLite database: opening it, migrating its schema, and running statements.

use std::collections::BTreeMap;
use std::path::PathBuf;

use parking_lot::Mutex;
use pinfold_model::{Error, ListFilter, Result, code};
use rusqlite::types::{FromSqlError, Type, Value};
use rusqlite::{Connection, Params, Row, params_from_iter};

/// Each takes the schema from the version that is its index to the next, and sets `user_version`.
const MIGRATIONS: [&str; 3] = [
    include_str!("migrations/1_records.sql"),
    include_str!("migrations/2_names_and_labels.sql"),
    include_str!("migrations/3_profile.sql"),
];

pub(super) struct Database {
    connection: Mutex<Connection>,
    path: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum HistoryError {
    #[error("cannot use {}: {source}", path.display())]
    Database { path: PathBuf, source: rusqlite::Error },
    #[error("the outcome of {id} in {} is damaged", path.display())]
    DamagedOutcome { path: PathBuf, id: String, source: serde_json::Error },
}

impl From<HistoryError> for Error {
    fn from(error: HistoryError) -> Self {
        let hint = match error {
            HistoryError::Database { .. } => {
                "free some disk space; if the file is damaged, move its folder away to start a new history"
            }
            HistoryError::DamagedOutcome { .. } => "restore the file from a backup",
        };
        Error::from_source(code::STATE_UNREADABLE, error, hint)
    }
}

impl Database {
    /// Creates the database, or brings it up to this release's schema.
    pub(super) fn open(path: PathBuf) -> Result<Self> {
        let failed = |source| HistoryError::Database { path: path.clone(), source };
        let mut connection = Connection::open(&path).map_err(failed)?;
        let version: usize = connection
            .pragma_query_value(None, "user_version", |row| row.get(0))
            .map_err(failed)?;
        let Some(pending) = MIGRATIONS.get(version..) else {
            return Err(Error::newer_version(path.display(), version, MIGRATIONS.len()));
        };
        let pragmas = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL";
        connection.execute_batch(pragmas).map_err(failed)?;
        migrate(&mut connection, pending).map_err(failed)?;
        Ok(Self { connection: Mutex::new(connection), path })
    }

    pub(super) fn execute(&self, sql: &str, values: impl Params) -> Result<()> {
        let connection = self.connection.lock();
        let mut statement = connection.prepare_cached(sql).map_err(|error| self.failed(error))?;
        statement.execute(values).map_err(|error| self.failed(error))?;
        Ok(())
    }

    pub(super) fn query<T>(
        &self,
        sql: &str,
        values: impl Params,
        read_row: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let connection = self.connection.lock();
        let mut statement = connection.prepare_cached(sql).map_err(|error| self.failed(error))?;
        let rows = statement.query_map(values, read_row).and_then(Iterator::collect);
        rows.map_err(|error| self.failed(error))
    }

    /// For a query that finds at most one row.
    pub(super) fn query_one<T>(
        &self,
        sql: &str,
        values: impl Params,
        read_row: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.query(sql, values, read_row)?.pop())
    }

    /// Reads `columns` of the newest `limit` records that meet the conditions.
    pub(super) fn newest_records<T>(
        &self,
        columns: &str,
        conditions: Conditions,
        limit: usize,
        read_row: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let Conditions { clauses, mut values } = conditions;
        let clauses = clauses.join(" AND ");
        let sql =
            format!("SELECT {columns} FROM records WHERE {clauses} ORDER BY number DESC LIMIT ?");
        values.push(Value::Integer(limit as i64));
        self.query(&sql, params_from_iter(values), read_row)
    }

    pub(super) fn damaged_outcome(&self, id: &str, source: serde_json::Error) -> Error {
        HistoryError::DamagedOutcome { path: self.path.clone(), id: id.to_owned(), source }.into()
    }

    fn failed(&self, source: rusqlite::Error) -> Error {
        HistoryError::Database { path: self.path.clone(), source }.into()
    }
}

/// All of it is one transaction, so a crash leaves the schema as it was.
fn migrate(connection: &mut Connection, migrations: &[&str]) -> rusqlite::Result<()> {
    let transaction = connection.transaction()?;
    for migration in migrations {
        transaction.execute_batch(migration)?;
    }
    transaction.commit()
}

/// The `WHERE` clause of a listing. Its SQL is all fixed text, so whatever a client wrote can only be a bound value.
pub(super) struct Conditions {
    clauses: Vec<&'static str>,
    values: Vec<Value>,
}

impl Conditions {
    /// Selects the records that pass `filter`, among one agent's or, with no `agent`, among everyone's.
    pub(super) fn new(agent: Option<&str>, filter: &ListFilter) -> Self {
        let mut conditions = Self { clauses: vec!["true"], values: Vec::new() };
        if let Some(agent) = agent {
            // guard: history-lists-only-own-records
            // guard: activity-hides-other-agents-ended-jobs
            conditions.and("agent = ?", [agent.to_owned()]);
        }
        if let Some(name) = &filter.name {
            conditions.and("name = ?", [name.clone()]);
        }
        for label in &filter.labels {
            let key = label.key.clone();
            match &label.value {
                Some(value) => conditions.and(
                    "number IN (SELECT record FROM label_index WHERE (key, value) = (?, ?))",
                    [key, value.clone()],
                ),
                None => conditions
                    .and("number IN (SELECT record FROM label_index WHERE key = ?)", [key]),
            }
        }
        conditions
    }

    /// Adds a clause, with one value for each `?` in it.
    pub(super) fn and(
        &mut self,
        clause: &'static str,
        values: impl IntoIterator<Item = impl Into<Value>>,
    ) {
        self.clauses.push(clause);
        self.values.extend(values.into_iter().map(Into::into));
    }
}

/// The value of the `labels` column.
pub(super) fn labels_to_sql(labels: &BTreeMap<String, String>) -> Option<String> {
    (!labels.is_empty()).then(|| serde_json::json!(labels).to_string())
}

pub(super) fn labels_from_row(row: &Row) -> rusqlite::Result<BTreeMap<String, String>> {
    if row.get_ref("labels")?.data_type() == Type::Null {
        return Ok(BTreeMap::new());
    }
    parse_column(row, "labels", |json| serde_json::from_str(json))
}

/// Reads a text column through a parser.
pub(super) fn parse_column<T, E: std::error::Error + Send + Sync + 'static>(
    row: &Row,
    column: &str,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> rusqlite::Result<T> {
    let text: String = row.get(column)?;
    parse(&text).map_err(|error| FromSqlError::Other(error.into()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn insert(database: &Database, id: &str, labels: &str) {
        let sql = "INSERT INTO records (id, kind, agent, created_unix, status, labels)
                   VALUES (?, 'job', 'ada', 1, 'running', ?)";
        database.execute(sql, [id, labels]).unwrap();
    }

    #[test]
    fn deleting_a_record_deletes_its_labels_and_no_others() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::open(folder.path().join("history.db")).unwrap();
        insert(&database, "first", r#"{"a": "1", "b": "2"}"#);
        insert(&database, "second", r#"{"a": "1"}"#);
        database.execute("DELETE FROM records WHERE id = 'first'", []).unwrap();
        let left = database.query("SELECT key, record FROM label_index", [], |row| row.try_into());
        assert_eq!(left, Ok(vec![("a".to_owned(), 2)]));
    }

    #[test]
    fn a_migration_that_fails_changes_nothing() {
        let mut connection = Connection::open_in_memory().unwrap();
        migrate(&mut connection, &MIGRATIONS[..1]).unwrap();
        migrate(&mut connection, &[MIGRATIONS[1], "not SQL"]).unwrap_err();
        let version = connection.pragma_query_value(None, "user_version", |row| row.get(0));
        assert_eq!(version, Ok(1));
        migrate(&mut connection, &MIGRATIONS[1..]).unwrap();
    }
}

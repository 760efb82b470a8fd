//! The history of jobs and sessions: what ran, for whom, and how it ended.
//!
//! `history.db` holds every outcome, signed without its output. While a job's output is kept, `output/ID/` holds its
//! log, its artifacts and its whole outcome. So the database stays small, and never has output to erase. A job's folder
//! is made after its record and removed before it, so no folder is ever orphaned.
//!
//! Commits go to the write-ahead log without an fsync. They survive the death of the process. A power cut can lose the
//! latest ones, but leaves the database sound.

mod activity;
mod claims;
mod database;
mod outcome_file;
mod queries;
mod recording;
mod retention;

use std::path::{Path, PathBuf};

use pinfold_config::ServerSettings;
use pinfold_engine::{JobIdentity, Signer};
use pinfold_model::{Result, Status};
use pinfold_state::now_unix;
use rusqlite::params;

use self::claims::Claims;
pub(crate) use self::claims::Deliverable;
use self::database::{Database, labels_from_row, labels_to_sql};
pub(crate) use self::outcome_file::{OutcomeFile, StoredOutcome};
pub(crate) use self::queries::{HistoryRecord, Listing, Page};
use self::recording::UnsavedOutcomes;

pub(crate) struct History {
    database: Database,
    server_folder: PathBuf,
    unsaved: UnsavedOutcomes,
    pub(crate) claims: Claims,
    signer: &'static Signer,
    settings: &'static ServerSettings,
}

/// What is stored about a job until it has an outcome. It is enough to sign one if the job is lost.
pub(crate) struct UnfinishedJob {
    pub(crate) id: String,
    pub(crate) agent: String,
    pub(crate) identity: JobIdentity,
    pub(crate) provider: String,
}

impl History {
    #[tracing::instrument(name = "open_history", level = "debug", skip_all)]
    pub(crate) fn open(
        server_folder: &Path,
        signer: &'static Signer,
        settings: &'static ServerSettings,
    ) -> Result<Self> {
        let history = Self {
            database: Database::open(server_folder.join("history.db"))?,
            server_folder: server_folder.to_owned(),
            unsaved: UnsavedOutcomes::default(),
            claims: Claims::new(settings),
            signer,
            settings,
        };
        // guard: claims-survive-a-restart
        history.restore_claims()?;
        Ok(history)
    }

    /// The folder for a job's log, artifacts and whole outcome.
    pub(crate) fn job_folder(&self, id: &str) -> PathBuf {
        self.server_folder.join("output").join(id)
    }

    pub(crate) fn record_job_start(&self, job: &UnfinishedJob) -> Result<()> {
        let JobIdentity { digest, name, labels, profile } = &job.identity;
        self.database.execute(
            "INSERT INTO records (id, kind, agent, created_unix, status, job_digest, provider, name, labels, profile)
             VALUES (?, 'job', ?, ?, 'running', ?, ?, ?, ?, ?)",
            params![
                job.id,
                job.agent,
                now_unix(),
                digest.to_string(),
                job.provider,
                name,
                labels_to_sql(labels),
                profile.unwrap_or_default().name()
            ],
        )
    }

    pub(crate) fn forget_unfinished_job(&self, id: &str) -> Result<()> {
        self.database.execute("DELETE FROM records WHERE id = ? AND ended_unix IS NULL", [id])
    }

    /// The jobs that the previous server left without an outcome. Call it only at start-up: later, it would include
    /// jobs whose outcomes are waiting for disk space.
    pub(crate) fn unfinished_jobs(&self) -> Result<Vec<UnfinishedJob>> {
        let query = "SELECT id, agent, job_digest, provider, name, labels, profile FROM records WHERE ended_unix IS NULL";
        self.database.query(query, [], |row| {
            Ok(UnfinishedJob {
                id: row.get("id")?,
                agent: row.get("agent")?,
                identity: JobIdentity {
                    digest: database::parse_column(row, "job_digest", str::parse)?,
                    name: row.get("name")?,
                    labels: labels_from_row(row)?,
                    profile: Some(database::parse_column(row, "profile", str::parse)?),
                },
                provider: row.get("provider")?,
            })
        })
    }
}

/// A status as it is spelled in JSON.
pub(crate) fn status_name(status: Status) -> String {
    serde_json::json!(status).as_str().unwrap_or_default().to_owned()
}

//! Sessions, and the commands and files in them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;

use crate::limits::{read_seconds, write_seconds};
use crate::{Error, Job, Limits, Outcome, Profile, PublishedPort, Quantity, Result, Status, code};

const MAX_PATH_BYTES: usize = 4095;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SessionInfo {
    pub id: String,
    /// It works wherever the id does.
    #[serde(default)]
    pub name: Option<String>,
    #[serde(default)]
    pub labels: BTreeMap<String, String>,
    pub provider: String,
    /// The agent that owns it, or `None` if the operator does.
    pub agent: Option<String>,
    /// The `task_id` of the job that it was started from.
    pub task_id: Option<String>,
    pub state: SessionState,
    /// Its files outlast its end, and it can be started again.
    #[serde(default)]
    pub keep: bool,
    /// `IMAGE@DIGEST`, or `host`.
    pub image: String,
    #[serde(default)]
    pub profile: Profile,
    /// The limits of all its commands together. `max_duration_ms` is its lifetime.
    pub limits: Limits,
    /// Where commands start, and what relative paths are relative to.
    pub working_dir: String,
    pub created_unix: u64,
    pub expires_unix: u64,
    pub idle_timeout_ms: Option<u64>,
    pub forked_from: Option<String>,
    /// Where its published ports are open, with the host ports that were picked. Empty once it has ended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<PublishedPort>,
    /// What the whole session used, and why it ended, once it has.
    pub outcome: Option<Outcome>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SessionState {
    Running,
    Paused,
    Ended,
}

/// A command to run in a session.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Exec {
    /// The program and its arguments.
    pub command: Vec<String>,
    /// Laid over the session's variables.
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    #[serde(default)]
    pub working_dir: Option<String>,
    /// `USER[:GROUP]`, by name or number, in place of the session's user. Only a `dev` session has other users.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// Written in seconds, as `timeout_sec`. Without one, the command may last as long as its session.
    #[serde(
        default,
        rename = "timeout_sec",
        deserialize_with = "read_seconds",
        serialize_with = "write_seconds"
    )]
    #[schema(value_type = Option<Quantity>)]
    pub timeout_ms: Option<u64>,
    /// Keeps its input open. Otherwise it has none, unless it has a terminal.
    #[serde(default)]
    pub stdin: bool,
    /// Runs it on a terminal, whose output is all `stdout`.
    #[serde(default)]
    pub terminal: Option<TerminalSize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TerminalSize {
    pub rows: u16,
    pub columns: u16,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CommandInfo {
    /// Unique within its session.
    pub id: String,
    pub command: Vec<String>,
    pub terminal: bool,
    pub started_unix: u64,
    /// `None` while it runs.
    pub status: Option<Status>,
    pub exit_code: Option<i32>,
    /// Its process id inside the sandbox. Only the reply that starts a local command has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pid: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stream {
    Stdout,
    Stderr,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FileInfo {
    /// The last part of its path. In JSON, bytes that are not UTF-8 become U+FFFD.
    #[serde(serialize_with = "lossy")]
    #[schema(value_type = String)]
    pub name: PathBuf,
    pub kind: FileKind,
    pub size_bytes: u64,
    /// The permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub modified_unix: i64,
    #[serde(serialize_with = "lossy_option")]
    #[schema(value_type = Option<String>)]
    pub link_target: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FileKind {
    File,
    Folder,
    Link,
    /// A pipe, socket or device.
    Other,
}

impl Exec {
    pub fn new<S: Into<String>>(command: impl IntoIterator<Item = S>) -> Self {
        Self { command: command.into_iter().map(Into::into).collect(), ..Self::default() }
    }

    /// A line for `/bin/sh`.
    pub fn shell(line: &str) -> Self {
        Self::new(["/bin/sh", "-c", line])
    }

    /// The job that this command amounts to in a session of `session`. Its receipt is bound to that.
    pub fn within(&self, session: &Job) -> Job {
        let mut job = Job { command: Some(self.command.clone()), ..session.clone() };
        // Set-up commands, artifacts and a patch belong to the whole job, not to one command.
        job.commands.clear();
        job.artifacts.clear();
        if let Some(repo) = &mut job.repo {
            repo.patch = false;
        }
        job.env.extend(self.env.clone());
        job.working_dir = self.working_dir.clone().or(job.working_dir);
        job.user = self.user.clone().or(job.user);
        job.resources.max_duration_ms = self.timeout_ms.or(job.resources.max_duration_ms);
        job
    }
}

/// Checks a path inside a sandbox. `..` is judged by segment, so `a..b` is a name like any other.
pub fn check_path(path: &Path) -> Result<()> {
    let bytes = path.as_os_str().as_encoded_bytes();
    // guard: sandbox-path-has-no-parent-segment
    let has_parent_segment = bytes.split(|byte| *byte == b'/').any(|segment| segment == b"..");
    let problem = if bytes.is_empty() {
        "is empty"
    } else if bytes.len() > MAX_PATH_BYTES {
        "is too long"
    } else if bytes.contains(&0) {
        "holds a NUL"
    } else if has_parent_segment {
        "has a `..` segment"
    } else {
        return Ok(());
    };
    let hint = format!(
        "write it from / or from the working folder, in at most {MAX_PATH_BYTES} bytes and without `..`"
    );
    Err(Error::new(code::INVALID_PATH, format!("the path {problem}"), hint))
}

fn lossy<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

fn lossy_option<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(Path::to_string_lossy).serialize(serializer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dots_are_judged_by_segment() {
        for path in ["a..b", "/a/..b/c..", "...", ".", "/"] {
            assert_eq!(check_path(path.as_ref()), Ok(()), "{path}");
        }
        for path in ["", "..", "a/../b", "/a/..", "a\0b", &"a".repeat(4096)] {
            assert_eq!(check_path(path.as_ref()).unwrap_err().code, code::INVALID_PATH, "{path}");
        }
    }
}

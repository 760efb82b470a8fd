//! Runs a container engine's command-line client.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use pinfold_config::{ProviderKind, ProviderSettings};
use pinfold_model::{Error, Result};
use tempfile::NamedTempFile;

use super::Container;
use crate::FOLDER;
use crate::context::ProviderContext;
use crate::enforcement::check_variable_names;

/// The time limit for a call to the engine that should return at once.
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// Engines read `--env-file` by lines of at most 64 KiB.
const MAX_VALUE_BYTES: usize = 60 << 10;

/// Docker's client sets these in a container from its own settings, logins included, unless they are named.
pub(super) const PROXY_VARIABLES: [&str; 5] =
    ["HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "NO_PROXY", "ALL_PROXY"];

#[derive(Debug, thiserror::Error)]
pub(super) enum EngineError {
    #[error("cannot run {program}: {source}")]
    CannotRun { program: String, source: io::Error },
    #[error("it did not answer in {} s", .0.as_secs())]
    TimedOut(Duration),
    /// Holds the client's own message, as does `Failed`.
    #[error("{0}")]
    NoSuchContainer(String),
    #[error("{0}")]
    Failed(String),
    #[error("its answer is not JSON")]
    NotJson(#[source] serde_json::Error),
}

impl EngineError {
    pub(super) fn cannot_run(command: &Command, source: io::Error) -> Self {
        Self::CannotRun { program: command.get_program().display().to_string(), source }
    }

    /// Classifies a failure by the client's standard error, since its exit status does not tell causes apart.
    fn from_stderr(stderr: &str) -> Self {
        let last_line = stderr.trim_end().lines().rfind(|line| !line.contains("--help"));
        let message = last_line.unwrap_or("it failed").to_owned();
        let lowercase = message.to_lowercase();
        if lowercase.contains("no such container") || lowercase.contains("notfound") {
            Self::NoSuchContainer(message)
        } else {
            Self::Failed(message)
        }
    }
}

/// The provider's settings, with the daemon that this process's environment names written in. A process
/// that cleans up later has another environment, and must find the same daemon.
pub(crate) fn resolved_settings(context: &ProviderContext) -> ProviderSettings {
    let from_environment = match context.kind() {
        ProviderKind::Docker => env::var("DOCKER_HOST").ok(),
        ProviderKind::Podman => env::var("CONTAINER_HOST").ok(),
        _ => None,
    };
    let url = context.settings.url.clone().or(from_environment.filter(|url| !url.is_empty()));
    ProviderSettings { url, ..context.settings.clone() }
}

impl Container {
    pub(super) fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        let settings = &self.context.settings;
        let kind = self.context.kind();
        let default_program =
            if self.is_apple() { "container".to_owned() } else { kind.to_string() };
        let mut command = Command::new(settings.program.first().unwrap_or(&default_program));
        command.args(settings.program.iter().skip(1));
        if let Some(url) = &settings.url {
            let flag = if kind == ProviderKind::Docker { "--host" } else { "--url" };
            command.arg(format!("{flag}={url}"));
        }
        command.args(arguments).stdin(Stdio::null());
        if kind == ProviderKind::Docker {
            for name in PROXY_VARIABLES {
                command.env_remove(name).env_remove(name.to_lowercase());
            }
        }
        // A process group of its own keeps Ctrl-C from the client, so that Pinfold acts on it.
        command.process_group(0);
        // After an OOM kill, Podman leaves a file in its working folder.
        if let Ok(folder) = self.context.state.folder(FOLDER) {
            command.current_dir(folder);
        }
        command
    }

    /// Runs the client to its end, and returns its standard output.
    pub(super) fn call(
        &self,
        arguments: &[impl AsRef<OsStr>],
        timeout: Duration,
    ) -> Result<String> {
        // Only the verb is traced, since later arguments can be the job's command.
        let verb = arguments.first().and_then(|verb| verb.as_ref().to_str());
        let _span = tracing::debug_span!("call_engine", provider = self.context.id, verb).entered();
        let mut command = self.command(arguments);
        let error = match run_with_timeout(&mut command, timeout) {
            Ok(Some(output)) if output.status.success() => return Ok(output.stdout),
            Ok(Some(output)) => EngineError::from_stderr(&output.stderr),
            Ok(None) => EngineError::TimedOut(timeout),
            Err(error) => EngineError::cannot_run(&command, error),
        };
        Err(self.error(error))
    }

    pub(super) fn error(&self, error: EngineError) -> Error {
        let cannot_run = matches!(error, EngineError::CannotRun { .. });
        let error = self.context.unavailable_from(error);
        if !cannot_run {
            return error;
        }
        let id = &self.context.id;
        error.with_hint(format!(
            "install it, or set `program` under [providers.{id}] in config.toml"
        ))
    }

    /// Refuses variables that an engine's `--env-file` cannot carry.
    pub(super) fn check_variables(&self, variables: &BTreeMap<String, String>) -> Result<()> {
        check_variable_names(&self.context, variables)?;
        let fits = |value: &String| !value.contains(['\n', '\r']) && value.len() <= MAX_VALUE_BYTES;
        if !variables.values().all(fits) {
            return Err(self
                .context
                .unsupported("set a variable of more than one line, or 60 KiB"));
        }
        Ok(())
    }

    /// Writes variables to a private file. As arguments, anyone on the machine could read them.
    pub(super) fn write_env_file(
        &self,
        variables: &BTreeMap<String, String>,
    ) -> Result<NamedTempFile> {
        self.check_variables(variables)?;
        let folder = self.context.state.folder(FOLDER)?;
        let text: String =
            variables.iter().map(|(name, value)| format!("{name}={value}\n")).collect();
        let failed = |error| Error::io("write in", &folder, error);
        let mut file = NamedTempFile::new_in(&folder).map_err(failed)?;
        file.write_all(text.as_bytes()).map_err(failed)?;
        Ok(file)
    }
}

struct ClientOutput {
    status: ExitStatus,
    stdout: String,
    stderr: String,
}

/// Returns `None` if the command had to be killed.
fn run_with_timeout(command: &mut Command, timeout: Duration) -> io::Result<Option<ClientOutput>> {
    // Output goes to files, since a daemon that the client starts could keep a pipe open for ever.
    let stdout = tempfile::tempfile()?;
    let stderr = tempfile::tempfile()?;
    let mut child = command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?).spawn()?;
    let Some(status) = wait_or_kill(&mut child, timeout)? else { return Ok(None) };
    Ok(Some(ClientOutput { status, stdout: read_back(stdout)?, stderr: read_back(stderr)? }))
}

fn wait_or_kill(child: &mut Child, timeout: Duration) -> io::Result<Option<ExitStatus>> {
    let started = Instant::now();
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        if started.elapsed() > timeout {
            child.kill()?;
            child.wait()?;
            return Ok(None);
        }
        let interval = started.elapsed() / 10;
        thread::sleep(interval.clamp(Duration::from_millis(2), Duration::from_millis(50)));
    }
}

fn read_back(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

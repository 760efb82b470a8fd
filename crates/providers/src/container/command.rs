//! Runs an engine's command.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use pinfold_engine::{ProviderKind, ProviderSettings};
use pinfold_model::{Error, Result};
use tempfile::NamedTempFile;

use super::Container;
use crate::FOLDER;
use crate::link::Link;
use crate::terms::check_names;

pub(super) const QUICK: Duration = Duration::from_secs(15);

/// Docker's command fills these in from its own settings, logins included, unless they are named.
pub(super) const PROXIES: [&str; 5] =
    ["HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "NO_PROXY", "ALL_PROXY"];

/// The settings, with the daemon that this process's variables name, so that another finds the same one.
pub(crate) fn settled(link: &Link) -> ProviderSettings {
    let named = match link.kind() {
        ProviderKind::Docker => env::var("DOCKER_HOST").ok(),
        ProviderKind::Podman => env::var("CONTAINER_HOST").ok(),
        _ => None,
    };
    let url = link.settings.url.clone().or(named.filter(|url| !url.is_empty()));
    ProviderSettings { url, ..link.settings.clone() }
}

impl Container {
    pub(super) fn command(&self, words: &[impl AsRef<OsStr>]) -> Command {
        let (settings, kind) = (&self.link.settings, self.link.kind());
        let own = if self.is_apple() { "container".to_owned() } else { kind.to_string() };
        let mut command = Command::new(settings.program.first().unwrap_or(&own));
        let flag = if kind == ProviderKind::Docker { "--host" } else { "--url" };
        command
            .args(settings.program.iter().skip(1))
            .args(settings.url.iter().map(|url| format!("{flag}={url}")));
        for name in PROXIES.iter().filter(|_| kind == ProviderKind::Docker) {
            command.env_remove(name).env_remove(name.to_lowercase());
        }
        // Ctrl-C is for Pinfold to act on. Podman leaves a file where it runs after an OOM kill.
        command.args(words).stdin(Stdio::null()).process_group(0);
        self.link.state.folder(FOLDER).iter().for_each(|folder| _ = command.current_dir(folder));
        command
    }

    /// Gives its output. Files take that, since a daemon that it starts could keep a pipe open.
    pub(super) fn ask(&self, words: &[impl AsRef<OsStr>], timeout: Duration) -> Result<String> {
        let mut command = self.command(words);
        let mut run = || {
            let mut files = [tempfile::tempfile()?, tempfile::tempfile()?];
            let mut child =
                command.stdout(files[0].try_clone()?).stderr(files[1].try_clone()?).spawn()?;
            let start = Instant::now();
            let status = loop {
                match child.try_wait()? {
                    Some(status) => break status,
                    None if start.elapsed() > timeout => {
                        child.kill().and_then(|()| child.wait())?;
                        return Ok(Err(format!("it did not answer in {} s", timeout.as_secs())));
                    }
                    None => thread::sleep(
                        (start.elapsed() / 10)
                            .clamp(Duration::from_millis(2), Duration::from_millis(50)),
                    ),
                }
            };
            let (file, mut bytes) = (&mut files[usize::from(!status.success())], Vec::new());
            file.rewind().and_then(|()| file.read_to_end(&mut bytes))?;
            let text = String::from_utf8_lossy(&bytes).into_owned();
            let last = || {
                text.trim_end()
                    .lines()
                    .rev()
                    .find(|line| !line.contains("--help"))
                    .unwrap_or("it failed")
                    .to_owned()
            };
            io::Result::Ok(if status.success() { Ok(text) } else { Err(last()) })
        };
        let answer = run().map_err(|error| self.unstarted(&command, &error))?;
        answer.map_err(|said| self.link.unavailable(&said))
    }

    pub(super) fn unstarted(&self, command: &Command, error: &io::Error) -> Error {
        let hint = format!(
            "install it, or set `program` under [providers.{}] in config.toml",
            self.link.id
        );
        Error {
            hint,
            ..self
                .link
                .unavailable(&format!("cannot run {}: {error}", command.get_program().display()))
        }
    }

    pub(super) fn check_variables(&self, variables: &BTreeMap<String, String>) -> Result<()> {
        check_names(&self.link, variables)?;
        match variables.values().any(|value| value.contains(['\n', '\r']) || value.len() > 60 << 10)
        {
            true => Err(self.link.unsupported("set a variable of more than one line, or 60 KiB")),
            false => Ok(()),
        }
    }

    /// As arguments, anyone on the machine could read them.
    pub(super) fn variables_file(
        &self,
        variables: &BTreeMap<String, String>,
    ) -> Result<NamedTempFile> {
        self.check_variables(variables)?;
        let folder = self.link.state.folder(FOLDER)?;
        let text =
            String::from_iter(variables.iter().map(|(name, value)| format!("{name}={value}\n")));
        let file = NamedTempFile::new_in(&folder)
            .and_then(|mut file| file.write_all(text.as_bytes()).map(|()| file));
        file.map_err(|error| Error::io("write in", &folder, error))
    }
}

//! Asks a Docker credential helper for a login. Its output is never shown.

use std::io::{self, Read, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use pinfold_model::{Credentials, Error, Result, code};
use serde::Deserialize;

use super::login::Login;
use crate::budget::PullBudget;
use crate::error::quoted;

const MAX_OUTPUT_BYTES: u64 = 1 << 20;

/// What a helper prints when it has no login. The protocol has no other way to say so.
const NOT_FOUND_OUTPUT: &str = "credentials not found";
/// The user name that marks the secret as an identity token.
const IDENTITY_TOKEN_USER: &str = "<token>";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct HelperOutput {
    #[serde(default)]
    username: String,
    secret: String,
}

#[derive(Debug, thiserror::Error)]
enum HelperError {
    #[error("its name is a path")]
    NameIsPath,
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Exited(ExitStatus),
    /// The parser's error is dropped on purpose, since it could quote a secret.
    #[error("its answer is not a login")]
    InvalidOutput,
}

/// Runs `docker-credential-NAME get` within the pull's time limit. Returns `None` if it has no login.
#[tracing::instrument(name = "credential_helper", level = "debug", skip_all, fields(helper = name))]
pub(super) fn get_login(name: &str, server: &str, budget: &PullBudget) -> Result<Option<Login>> {
    let program = format!("docker-credential-{name}");
    let login = run_helper(&program, server, budget);
    // A helper that was killed for lack of time is reported as the pull's timeout.
    budget.time_left()?;
    login.map_err(|error| {
        let hint = "install or unlock it, or remove it from Docker's config.json";
        Error::from_source(code::REGISTRY_AUTH, error, hint)
            .context(format!("the credential helper {} failed", quoted(&program)))
    })
}

fn run_helper(
    program: &str,
    server: &str,
    budget: &PullBudget,
) -> Result<Option<Login>, HelperError> {
    if program.contains('/') {
        return Err(HelperError::NameIsPath);
    }
    let mut command = Command::new(program);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn()?;
    let output = send_and_read(&mut child, server, budget);
    // The helper has usually exited by now, and then there is nothing to kill.
    let _ = child.kill();
    let status = child.wait()?;
    let output = output?;
    if !status.success() {
        let has_no_login = String::from_utf8_lossy(&output).contains(NOT_FOUND_OUTPUT);
        return if has_no_login { Ok(None) } else { Err(HelperError::Exited(status)) };
    }
    let HelperOutput { username, secret } =
        serde_json::from_slice(&output).map_err(|_| HelperError::InvalidOutput)?;
    Ok(match username.as_str() {
        _ if secret.is_empty() => None,
        IDENTITY_TOKEN_USER => Some(Login::IdentityToken(secret)),
        _ => Some(Login::Password(Credentials { username, password: secret })),
    })
}

/// Sends the server's name, and reads until the helper exits. It does not wait for the output to close, since a
/// daemon that the helper starts, such as `gpg-agent`, may keep the pipe open.
fn send_and_read(child: &mut Child, server: &str, budget: &PullBudget) -> io::Result<Vec<u8>> {
    if let Some(mut stdin) = child.stdin.take() {
        // The write fails if a helper that needs no input has exited already.
        let _ = stdin.write_all(server.as_bytes());
    }
    let stdout = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
    rustix::io::ioctl_fionbio(&stdout, true)?;
    let mut stdout = stdout.take(MAX_OUTPUT_BYTES);
    let mut output = Vec::new();
    loop {
        let exited = child.try_wait()?.is_some();
        match stdout.read_to_end(&mut output) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ if exited || stdout.limit() == 0 => return Ok(output),
            _ => budget.sleep(Duration::from_millis(2)).map_err(io::Error::other)?,
        }
    }
}

//! Asks a Docker credential helper for a login. Its output is never shown.

use std::io::{self, Read, Write};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use pinfold_model::{Credentials, Error, Result, code};
use serde::Deserialize;

use super::login::Login;
use crate::budget::Budget;
use crate::fault::quoted;

const MAX_OUTPUT_BYTES: u64 = 1 << 20;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Answer {
    #[serde(default)]
    username: String,
    secret: String,
}

pub(super) fn ask(name: &str, server: &str, budget: &Budget) -> Result<Option<Login>> {
    let program = format!("docker-credential-{name}");
    let failed = |reason: &dyn std::fmt::Display| {
        Error::new(
            code::REGISTRY_AUTH,
            format!("the credential helper {} failed: {reason}", quoted(&program)),
            "install or unlock it, or remove it from Docker's config.json",
        )
    };
    if name.contains('/') {
        return Err(failed(&"its name is a path"));
    }
    let mut command = Command::new(&program);
    command.arg("get").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().map_err(|error| failed(&error))?;
    let output = converse(&mut child, server, budget);
    child.kill().ok();
    let status = child.wait().map_err(|error| failed(&error))?;
    budget.time_left()?;
    let output = output.map_err(|error| failed(&error))?;
    if !status.success() {
        let has_none = String::from_utf8_lossy(&output).contains("credentials not found");
        return if has_none { Ok(None) } else { Err(failed(&status)) };
    }
    let Answer { username, secret } =
        serde_json::from_slice(&output).map_err(|_| failed(&"its answer is not a login"))?;
    Ok(match username.as_str() {
        _ if secret.is_empty() => None,
        "<token>" => Some(Login::IdentityToken(secret)),
        _ => Some(Login::Password(Credentials { username, password: secret })),
    })
}

/// Waits for the helper to exit and not for its output to close: an agent that it starts may keep
/// the pipe open.
fn converse(child: &mut Child, server: &str, budget: &Budget) -> io::Result<Vec<u8>> {
    // A helper that needs no input may be gone already.
    child.stdin.take().map(|mut stdin| stdin.write_all(server.as_bytes()));
    let stdout = child.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
    rustix::io::ioctl_fionbio(&stdout, true)?;
    let (mut stdout, mut output) = (stdout.take(MAX_OUTPUT_BYTES), Vec::new());
    loop {
        let exited = child.try_wait()?.is_some();
        match stdout.read_to_end(&mut output) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ if exited || stdout.limit() == 0 => return Ok(output),
            _ => budget.pause(Duration::from_millis(2)).map_err(io::Error::other)?,
        }
    }
}

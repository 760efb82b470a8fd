//! `[mcp]`: the sandbox that `pinfold serve` gives at `/mcp`, and the web pages that may ask for it.

use std::time::Duration;

use pinfold_model::{Error, Job, Result, code};
use serde::Deserialize;
use url::Url;

use super::{SessionSettings, millis};

const IDLE_TIMEOUT_MS: u64 = 15 * 60 * 1000;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct McpSettings {
    /// Beside those on loopback. Once loaded, each is spelled as a browser sends it.
    pub origins: Vec<String>,
    #[serde(deserialize_with = "millis")]
    idle_timeout: Option<u64>,
    pub sandbox: Job,
}

impl McpSettings {
    pub fn idle_timeout(&self) -> Duration {
        Duration::from_millis(self.idle_timeout.unwrap_or(IDLE_TIMEOUT_MS))
    }

    pub(super) fn complete(&mut self, sessions: &SessionSettings) -> Result<()> {
        self.check(sessions).map_err(|error| {
            Error::new(code::INVALID_CONFIG, format!("config.toml, [mcp]: {error}"), error.hint)
        })
    }

    fn check(&mut self, sessions: &SessionSettings) -> Result<()> {
        sessions.idle_timeout(self.idle_timeout.map(Duration::from_millis))?;
        let most = sessions.idle_timeout.map(|most| most.min(IDLE_TIMEOUT_MS));
        self.idle_timeout = self.idle_timeout.or(most);
        for origin in &mut self.origins {
            *origin = spell(origin).ok_or_else(|| {
                let hint = "write a scheme, a host and any port, as in https://app.example.com";
                Error::new(code::INVALID_CONFIG, format!("{origin:?} is not an origin"), hint)
            })?;
        }
        // The first would keep an abandoned sandbox from going idle, and the second from being replaced.
        if self.sandbox.command.is_some() || self.sandbox.idempotency_key.is_some() {
            let message = "its sandbox can have no `command` and no `idempotency_key`";
            let hint = "remove it; lines that set the sandbox up go in `commands`";
            return Err(Error::new(code::INVALID_CONFIG, message, hint));
        }
        self.sandbox.admit_session().map(drop)
    }
}

fn spell(origin: &str) -> Option<String> {
    let url = Url::parse(origin).ok().filter(|url| matches!(url.path(), "" | "/"))?;
    let host = url.host_str().filter(|host| !host.contains('*'))?;
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    Some(format!("{}://{host}{port}", url.scheme()))
}

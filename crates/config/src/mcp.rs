//! `[mcp]`: the sandbox that `pinfold serve` gives at `/mcp`, and the web pages that may ask for it.

use std::time::Duration;

use pinfold_model::{Job, Result};
use serde::Deserialize;
use url::Url;

use super::{SessionSettings, invalid, millis};

const DEFAULT_IDLE_TIMEOUT_MS: u64 = 15 * 60 * 1000;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct McpSettings {
    /// The origins that are allowed besides loopback. Loading rewrites each as a browser sends it.
    pub origins: Vec<String>,
    #[serde(deserialize_with = "millis")]
    idle_timeout: Option<u64>,
    pub sandbox: Job,
}

impl McpSettings {
    pub fn idle_timeout(&self) -> Duration {
        Duration::from_millis(self.idle_timeout.unwrap_or(DEFAULT_IDLE_TIMEOUT_MS))
    }

    pub(super) fn resolve(&mut self, sessions: &SessionSettings) -> Result<()> {
        sessions
            .idle_timeout(self.idle_timeout.map(Duration::from_millis), self.sandbox.profile)?;
        if self.idle_timeout.is_none() {
            // The default may not be longer than `[sessions]` allows.
            self.idle_timeout = sessions.idle_timeout.map(|max| max.min(DEFAULT_IDLE_TIMEOUT_MS));
        }
        for origin in &mut self.origins {
            *origin = normalize_origin(origin).ok_or_else(|| {
                let hint = "write a scheme, a host and any port, as in https://app.example.com";
                invalid(format!("{origin:?} is not an origin"), hint)
            })?;
        }
        // A command would keep an abandoned sandbox from going idle, and a key would keep it from being replaced.
        if self.sandbox.command.is_some() || self.sandbox.idempotency_key.is_some() {
            let message = "its sandbox can have no `command` and no `idempotency_key`";
            return Err(invalid(
                message,
                "remove it; lines that set the sandbox up go in `commands`",
            ));
        }
        self.sandbox.admit_session().map(drop)
    }
}

fn normalize_origin(origin: &str) -> Option<String> {
    let url = Url::parse(origin).ok().filter(|url| matches!(url.path(), "" | "/"))?;
    let host = url.host_str().filter(|host| !host.contains('*'))?;
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    Some(format!("{}://{host}{port}", url.scheme()))
}

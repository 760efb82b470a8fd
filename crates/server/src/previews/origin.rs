//! The scheme and the domain of the links that a server gives out.
//!
//! The command line gives out the same links, so a running server keeps them in `server/preview-origin.json`. It holds
//! a lock on that file, which tells it from one that an earlier server left.

use std::net::SocketAddr;

use pinfold_config::PreviewDomain;
use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, LockMode, State};
use serde::{Deserialize, Serialize};

use super::hosts::{LOCALHOST, PreviewTarget, scheme};

const FILE: &str = "server/preview-origin.json";
const VERSION: u32 = 1;

/// What all of a server's preview URLs have in common.
#[derive(Clone, Serialize, Deserialize)]
pub struct PreviewOrigin {
    version: u32,
    is_https: bool,
    /// `NAME[:PORT]`. It is `None` if the server has no `preview_domain`, and cannot be reached as `localhost`.
    domain: Option<String>,
}

impl PreviewOrigin {
    pub(crate) fn new(
        configured: Option<&PreviewDomain>,
        address: SocketAddr,
        has_tls: bool,
    ) -> Self {
        let ip = address.ip().to_canonical();
        let on_localhost = (ip.is_loopback() || ip.is_unspecified())
            .then(|| format!("{LOCALHOST}:{}", address.port()));
        Self {
            version: VERSION,
            is_https: has_tls || configured.is_some_and(|domain| domain.name != LOCALHOST),
            domain: configured.map(ToString::to_string).or(on_localhost),
        }
    }

    /// That of the server which is using this state folder now.
    pub fn of_running_server(state: &State) -> Result<Self> {
        let is_running = FileLock::is_held(&state.home().join(FILE));
        let origin = if is_running { state.read(FILE, VERSION)? } else { None };
        origin.ok_or_else(|| {
            let hint =
                "run `pinfold serve` with the same PINFOLD_HOME, or use `pinfold session forward`";
            Error::new(code::UNSUPPORTED, "previews need the server, and it is not running", hint)
        })
    }

    /// Makes this known to the command line, for as long as the lock is held.
    pub(crate) fn store(&self, state: &State) -> Result<FileLock> {
        state.replace(FILE, self)?;
        let path = state.home().join(FILE);
        let waits_for = "`pinfold session preview`";
        Ok(FileLock::acquire(&path, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?)
    }

    pub(super) fn url(&self, target: &PreviewTarget) -> Result<String> {
        let domain = self.domain.as_ref().ok_or_else(|| {
            let message = "the server does not listen on localhost, and has no domain for previews";
            let hint = "the operator can set `preview_domain` under [server] in config.toml";
            Error::new(code::UNSUPPORTED, message, hint)
        })?;
        Ok(format!("{}://{}-{}.{domain}/", scheme(self.is_https), target.port, target.session))
    }
}

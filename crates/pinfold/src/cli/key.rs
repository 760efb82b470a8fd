//! `pinfold key`, which manages the API keys that the server accepts.

use clap::Subcommand;
use pinfold::{Error, Result, code};
use pinfold_auth::{ApiKeyInfo, ApiKeyKind, ApiKeys};
use pinfold_state::State;
use url::Url;

use super::output;

const DEFAULT_URL: &str = "http://127.0.0.1:7420";

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum KeyCommand {
    /// Make a key for an agent, and print it; it cannot be shown again
    Create {
        /// The agent that the key belongs to
        name: String,
        /// Let it also watch and stop every agent's work, and approve their requests
        #[arg(long, conflicts_with = "e2b")]
        operator: bool,
        /// Make a key for /v1/delegate alone, the only kind that may be put in a URL
        #[arg(long, conflicts_with_all = ["operator", "e2b"])]
        delegate: bool,
        /// Print shell lines that point the E2B SDKs at this server, for `eval`
        #[arg(long)]
        e2b: bool,
        /// Where those SDKs reach the server
        #[arg(long, requires = "e2b", default_value = DEFAULT_URL)]
        url: String,
    },
    /// List the keys' ids, agents and roles
    Ls {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Revoke one key, or all of an agent's, and print their ids
    Revoke {
        #[arg(value_name = "ID_OR_AGENT")]
        name: String,
    },
}

impl KeyCommand {
    pub(super) fn execute(self) -> Result<u8> {
        let keys = ApiKeys::new(&State::open(&State::default_home()?)?);
        match self {
            Self::Create { name, e2b: true, url, .. } => {
                let url = origin_for_shell(&url)?;
                let key = keys.create(&name, ApiKeyKind::E2b)?;
                output::data(&format!(
                    "export E2B_API_KEY={key}\nexport E2B_API_URL={url}\n\
                     export E2B_SANDBOX_URL={url}\nexport E2B_DOMAIN=localhost"
                ))?;
            }
            Self::Create { name, operator, delegate, .. } => {
                let kind = if operator {
                    ApiKeyKind::Operator
                } else if delegate {
                    ApiKeyKind::Delegate
                } else {
                    ApiKeyKind::Agent
                };
                output::data(&keys.create(&name, kind)?)?;
            }
            Self::Ls { json } => {
                output::listing(json, ["ID", "AGENT", "ROLE", "CREATED"], &keys.list()?, row)?;
            }
            Self::Revoke { name } => output::data(&keys.revoke(&name)?.join("\n"))?,
        }
        Ok(0)
    }
}

fn row(key: &ApiKeyInfo) -> [String; 4] {
    let role = if key.operator {
        "operator"
    } else if key.delegate {
        "delegate"
    } else {
        "agent"
    };
    [key.id.clone(), key.agent.clone(), role.into(), output::ago(key.created_unix)]
}

/// The origin of a URL, written so that a shell can safely `eval` it.
fn origin_for_shell(text: &str) -> Result<String> {
    // The message does not quote the URL, in case it holds a password.
    let invalid = || {
        Error::new(
            code::INVALID_REQUEST,
            "--url is not an http or https URL with only a host and a port",
            format!("write it like {DEFAULT_URL}"),
        )
    };
    let url = Url::parse(text).map_err(|error| invalid().with_source(error))?;
    let origin = url.origin().ascii_serialization();
    let is_only_an_origin = url.as_str() == format!("{origin}/");
    // A valid URL's host may still hold `$`, `;` and quotes.
    // guard: e2b-url-is-safe-to-eval
    let is_safe =
        origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:/[]".contains(&byte));
    if !is_only_an_origin || !is_safe || !matches!(url.scheme(), "http" | "https") {
        return Err(invalid());
    }
    // An IPv6 address in brackets looks like a pattern to a shell.
    Ok(if origin.contains('[') { format!("'{origin}'") } else { origin })
}

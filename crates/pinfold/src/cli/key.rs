//! `pinfold key`

use clap::Subcommand;
use pinfold::{Error, Result, code};
use pinfold_engine::{KeyKind, Keys, State};
use url::Url;

use super::output;

const DEFAULT_URL: &str = "http://127.0.0.1:7420";

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Key {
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

impl Key {
    pub(super) fn execute(self) -> Result<u8> {
        let keys = Keys::new(&State::open(&State::default_home()?)?);
        match self {
            Self::Create { name, operator, delegate, e2b: false, .. } => {
                let kind = match (operator, delegate) {
                    (true, _) => KeyKind::Operator,
                    (_, true) => KeyKind::Delegate,
                    _ => KeyKind::Agent,
                };
                output::data(&keys.create(&name, kind)?)
            }
            Self::Create { name, url, .. } => {
                let url = origin_for_shell(&url)?;
                let key = keys.create(&name, KeyKind::E2b)?;
                output::data(&format!(
                    "export E2B_API_KEY={key}\nexport E2B_API_URL={url}\n\
                     export E2B_SANDBOX_URL={url}\nexport E2B_DOMAIN=localhost"
                ))
            }
            Self::Ls { json: true } => output::json(&keys.list()?),
            Self::Ls { json: false } => {
                let mut rows = vec![["ID", "AGENT", "ROLE", "CREATED"].map(String::from)];
                for key in keys.list()? {
                    let role = match (key.operator, key.delegate) {
                        (true, _) => "operator",
                        (_, true) => "delegate",
                        _ => "agent",
                    };
                    rows.push([key.id, key.agent, role.into(), output::ago(key.created_unix)]);
                }
                output::table(&rows)
            }
            Self::Revoke { name } => output::data(&keys.revoke(&name)?.join("\n")),
        }
        .map(|()| 0)
    }
}

/// A URL's host may hold `$`, `;` and quotes, so parsing it is not enough for `eval`.
fn origin_for_shell(text: &str) -> Result<String> {
    let is_plain = |own: char| own.is_ascii_alphanumeric() || "-._:/[]".contains(own);
    let origin = Url::parse(text).ok().and_then(|url| {
        let origin = url.origin().ascii_serialization();
        let is_bare = url.as_str() == format!("{origin}/");
        (is_bare && matches!(url.scheme(), "http" | "https")).then_some(origin)
    });
    match origin.filter(|origin| origin.chars().all(is_plain)) {
        // An IPv6 address looks like a pattern to a shell.
        Some(origin) if origin.contains('[') => Ok(format!("'{origin}'")),
        Some(origin) => Ok(origin),
        // Not quoted, in case it holds a password.
        None => Err(Error::new(
            code::INVALID_REQUEST,
            "--url is not an http or https URL with only a host and a port",
            format!("write it like {DEFAULT_URL}"),
        )),
    }
}

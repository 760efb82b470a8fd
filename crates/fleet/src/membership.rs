//! Which fleet a state folder belongs to, and how to reach it.

use std::fs;
use std::path::PathBuf;

use pinfold_engine::{State, check_agent_name, new_id};
use pinfold_model::{Digest, Error, Result, code};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::dispatcher::{Genesis, Governance};
use crate::identity::SignaturePurpose;
use crate::nats::{NatsClient, TIMEOUT};
use crate::{FOLDER, Identity, VERSION};

const FILE: &str = "fleet/member.json";

/// Not `Debug`, since it holds a login.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct NatsConfig {
    /// Several fleets can share one NATS account.
    pub name: String,
    pub urls: Vec<String>,
    /// A `.creds` file's text, an nkey's seed, `USER:PASSWORD` or a token.
    pub credentials: Option<String>,
    pub tls_ca: Option<PathBuf>,
    /// A certificate, and its key.
    pub tls_client: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    version: u32,
    /// No log that starts otherwise is believed.
    pub fleet: Digest,
    pub connection: NatsConfig,
    /// It lasts only as long as `pinfold fleet dev`.
    pub is_dev: bool,
}

impl NatsConfig {
    /// Whether TLS is needed. No error quotes a URL, which may have been given a password.
    pub(crate) fn check(&self) -> Result<bool> {
        let invalid = |message: &str, hint: &str| Error::new(code::INVALID_CONFIG, message, hint);
        check_agent_name(&self.name)
            .map_err(|error| invalid("that cannot be a fleet's name", &error.hint))?;
        let needs_tls = |text: &String| {
            let url = Url::parse(text)
                .ok()
                .filter(|url| ["nats", "tls"].contains(&url.scheme()) && url.has_host());
            let url =
                url.ok_or_else(|| invalid("a NATS URL is malformed", "write tls://HOST:PORT"))?;
            if !url.username().is_empty() || url.password().is_some() {
                return Err(invalid(
                    "a NATS URL holds a login",
                    "put it in a file, and give that as --credentials",
                ));
            }
            let is_loopback = match Host::parse(url.host_str().unwrap_or_default()) {
                Ok(Host::Ipv4(address)) => address.is_loopback(),
                Ok(Host::Ipv6(address)) => address.is_loopback(),
                host => host.is_ok_and(|host| host.to_string() == "localhost"),
            };
            Ok(url.scheme() == "tls" || !is_loopback)
        };
        let all = self.urls.iter().map(needs_tls).collect::<Result<Vec<_>>>()?;
        match all.is_empty() {
            true => Err(invalid("no NATS server is named", "give each one's address as --url")),
            false => Ok(all.contains(&true) || self.tls_ca.is_some()),
        }
    }
}

impl Membership {
    /// Makes the streams, and writes the first entry.
    pub fn found(
        connection: NatsConfig,
        founder: &Identity,
        genesis: Genesis,
        replicas: usize,
    ) -> Result<Self> {
        let bytes = founder
            .sign_envelope(SignaturePurpose::Genesis, &Genesis { nonce: new_id(), ..genesis });
        let entry = crate::dispatcher::LogEntry { position: 1, time_ms: 0, is_vote: true, bytes };
        let (fleet, nats) = (Governance::found(&entry)?.0.fleet, NatsClient::connect(&connection)?);
        nats.create_streams(replicas)?;
        if nats.last_position()? == 0 {
            nats.begin_log(&entry.bytes)?;
        }
        let joined = Self::find(connection)?;
        if joined.fleet != fleet {
            let message = format!(
                "there is a fleet called {} on those servers already",
                joined.connection.name
            );
            return Err(Error::new(
                code::INVALID_CONFIG,
                message,
                "use `pinfold fleet join`, or another --name",
            ));
        }
        Ok(joined)
    }

    /// Of whichever fleet is there.
    pub fn find(connection: NatsConfig) -> Result<Self> {
        let nats = NatsClient::connect(&connection)?;
        let fleet =
            Governance::found(&nats.last_position().and_then(|_| nats.log(1).expect(1, TIMEOUT))?)?
                .0
                .fleet;
        Ok(Self { version: VERSION, fleet, connection, is_dev: false })
    }

    /// Reads nothing.
    pub fn exists(state: &State) -> bool {
        state.home().join(FILE).exists()
    }

    pub fn load(state: &State) -> Result<Self> {
        state.read(FILE, VERSION)?.ok_or_else(|| {
            let hint = "start one with `pinfold fleet dev`, or see `pinfold fleet join`";
            Error::new(
                code::DELEGATION_TARGET_MISSING,
                "this state folder belongs to no fleet",
                hint,
            )
        })
    }

    pub fn save(&self, state: &State) -> Result<()> {
        state.folder(FOLDER).and_then(|_| state.replace(FILE, self))
    }

    /// The machine's key, and so its money, stays.
    pub fn forget(state: &State) -> Result<()> {
        let path = state.home().join(FILE);
        fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))
    }

    pub(crate) fn check(&self, governance: &Governance) -> Result<()> {
        if governance.fleet == self.fleet {
            return Ok(());
        }
        let message = "the servers now hold another fleet than the one that this machine joined";
        Err(Error::new(
            code::INVALID_CONFIG,
            message,
            "if that is meant, run `pinfold fleet leave` and join again",
        ))
    }
}

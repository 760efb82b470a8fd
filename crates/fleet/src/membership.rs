//! Which fleet a state folder belongs to, and how to reach that fleet's NATS servers.

use std::fs;
use std::path::PathBuf;

use pinfold_config::check_agent_name;
use pinfold_model::{Digest, Error, Result, code};
use pinfold_state::{State, new_id};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::dispatcher::{Genesis, Governance, LogEntry};
use crate::identity::SignaturePurpose;
use crate::nats::NatsClient;
use crate::{FOLDER, Identity, VERSION};

const MEMBERSHIP_FILE: &str = "fleet/member.json";

/// It does not implement `Debug`, since it holds a login.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct NatsConfig {
    /// The fleet's name, which lets several fleets share one NATS account.
    pub name: String,
    pub urls: Vec<String>,
    /// A `.creds` file's text, an nkey's seed, `USER:PASSWORD` or a token.
    pub credentials: Option<String>,
    pub tls_ca: Option<PathBuf>,
    /// A client certificate, and its key.
    pub tls_client: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    version: u32,
    /// The fleet's id, which is the digest of its log's first entry. A log that starts otherwise is refused.
    pub fleet: Digest,
    pub connection: NatsConfig,
    /// Whether the membership lasts only as long as `pinfold fleet dev` runs.
    pub is_dev: bool,
}

impl NatsConfig {
    /// Validates the configuration, and returns whether the connection must use TLS.
    pub(crate) fn needs_tls(&self) -> Result<bool> {
        check_agent_name(&self.name)
            .map_err(|error| invalid_config("that cannot be a fleet's name", &error.hint))?;
        if self.urls.is_empty() {
            return Err(invalid_config(
                "no NATS server is named",
                "give each one's address as --url",
            ));
        }
        let mut needs_tls = self.tls_ca.is_some();
        for url in &self.urls {
            needs_tls |= url_needs_tls(url)?;
        }
        Ok(needs_tls)
    }
}

/// Only a server on loopback may go without TLS. No error quotes the URL, which may hold a password.
fn url_needs_tls(text: &str) -> Result<bool> {
    let malformed = || invalid_config("a NATS URL is malformed", "write tls://HOST:PORT");
    let url = Url::parse(text).map_err(|error| malformed().with_source(error))?;
    let Some(host) = url.host_str().filter(|_| matches!(url.scheme(), "nats" | "tls")) else {
        return Err(malformed());
    };
    if !url.username().is_empty() || url.password().is_some() {
        let hint = "put it in a file, and give that as --credentials";
        return Err(invalid_config("a NATS URL holds a login", hint));
    }
    // `Url` leaves the host of an unknown scheme unparsed.
    let is_loopback = match Host::parse(host) {
        Ok(Host::Ipv4(address)) => address.is_loopback(),
        Ok(Host::Ipv6(address)) => address.is_loopback(),
        Ok(Host::Domain(name)) => name == "localhost",
        Err(_) => false,
    };
    Ok(url.scheme() == "tls" || !is_loopback)
}

impl Membership {
    /// Creates a fleet: its streams, and the first entry of its log.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn create_fleet(
        connection: NatsConfig,
        founder: &Identity,
        genesis: Genesis,
        replicas: usize,
    ) -> Result<Self> {
        let genesis = Genesis { nonce: new_id(), ..genesis };
        let bytes = founder.sign_envelope(SignaturePurpose::Genesis, &genesis);
        let entry = LogEntry { position: 1, time_ms: 0, is_vote: true, bytes };
        // The log cannot be purged, so an invalid first entry must be refused before it is written.
        let (governance, _founder) = Governance::from_genesis(&entry)?;

        let nats = NatsClient::connect(&connection)?;
        nats.create_streams(replicas)?;
        if nats.last_position()? == 0 {
            nats.publish_genesis(&entry.bytes)?;
        }
        let membership = Self::discover(connection)?;
        if membership.fleet != governance.fleet {
            let name = &membership.connection.name;
            let message = format!("there is a fleet called {name} on those servers already");
            return Err(invalid_config(&message, "use `pinfold fleet join`, or another --name"));
        }
        Ok(membership)
    }

    /// The membership of whichever fleet has that name on those servers.
    #[tracing::instrument(name = "discover_fleet", level = "debug", skip_all)]
    pub fn discover(connection: NatsConfig) -> Result<Self> {
        let nats = NatsClient::connect(&connection)?;
        // This fails at once if there is no such fleet, where a read would only time out.
        nats.last_position()?;
        let (governance, _founder) =
            Governance::from_genesis(&nats.read_log_from(1).expect_entry(1)?)?;
        Ok(Self { version: VERSION, fleet: governance.fleet, connection, is_dev: false })
    }

    /// Whether the state folder has joined a fleet. It does not read the file.
    pub fn exists(state: &State) -> bool {
        state.home().join(MEMBERSHIP_FILE).exists()
    }

    pub fn load(state: &State) -> Result<Self> {
        state.read(MEMBERSHIP_FILE, VERSION)?.ok_or_else(|| {
            Error::new(
                code::DELEGATION_TARGET_MISSING,
                "this state folder belongs to no fleet",
                "start one with `pinfold fleet dev`, or see `pinfold fleet join`",
            )
        })
    }

    pub fn save(&self, state: &State) -> Result<()> {
        state.folder(FOLDER)?;
        state.replace(MEMBERSHIP_FILE, self)
    }

    /// Leaves the fleet. The machine keeps its key, and so its money.
    pub fn remove(state: &State) -> Result<()> {
        let path = state.home().join(MEMBERSHIP_FILE);
        fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))
    }

    pub(crate) fn check_same_fleet(&self, governance: &Governance) -> Result<()> {
        if governance.fleet == self.fleet {
            return Ok(());
        }
        Err(invalid_config(
            "the servers now hold another fleet than the one that this machine joined",
            "if that is meant, run `pinfold fleet leave` and join again",
        ))
    }
}

fn invalid_config(message: &str, hint: &str) -> Error {
    Error::new(code::INVALID_CONFIG, message, hint)
}

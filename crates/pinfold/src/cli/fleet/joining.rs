//! `pinfold fleet init` and `join`, which make a state folder a member of a fleet.

use std::fs;
use std::path::PathBuf;

use clap::Args;
use pinfold::{Error, Result, code};
use pinfold_engine::Signer;
use pinfold_fleet::dispatcher::{ClassDefinition, FleetParams, Genesis};
use pinfold_fleet::{Address, Identity, Membership, NatsConfig};
use pinfold_model::Digest;
use pinfold_state::State;

use super::govern::parse_setting;
use crate::cli::output;

/// The founder's first balance buys about three years of one core, at the default fees.
const FOUNDERS_FUNDS: u64 = 1_000_000_000_000_000;

#[derive(Args)]
struct ConnectionFlags {
    /// A NATS server, as tls://HOST:PORT; give each of the cluster's
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    url: Vec<String>,
    /// The fleet's name on those servers
    #[arg(long, default_value = "main")]
    name: String,
    /// A NATS .creds file, or a file with an nkey's seed, USER:PASSWORD or a token
    #[arg(long, value_name = "FILE")]
    credentials: Option<PathBuf>,
    /// Trust this authority, in place of the machine's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Show the servers this certificate
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

#[derive(Args)]
pub(in crate::cli) struct Init {
    #[command(flatten)]
    connection: ConnectionFlags,
    /// A governor's address [default: this machine's alone]
    #[arg(long, value_name = "ADDRESS")]
    governor: Vec<Address>,
    /// How many governors must agree to a change [default: most of them]
    #[arg(long, value_name = "COUNT")]
    threshold: Option<u64>,
    /// Start with another value of a parameter, such as block_ms=2000
    #[arg(long, value_name = "NAME=NUMBER", value_parser = parse_setting)]
    set: Vec<(String, u64)>,
    /// How many servers keep each stream [default: as many as there are URLs, up to 3]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
}

#[derive(Args)]
#[command(
    after_help = "With no --url, it runs for the fleet that this state folder has joined already."
)]
pub(in crate::cli) struct Join {
    #[command(flatten)]
    connection: ConnectionFlags,
    /// Refuse any fleet but the one with this id
    #[arg(long, value_name = "ID")]
    id: Option<Digest>,
    /// Only submit tasks from here, and run none
    #[arg(long)]
    client: bool,
}

impl ConnectionFlags {
    fn read(self) -> Result<NatsConfig> {
        let absolute =
            |path: PathBuf| fs::canonicalize(&path).map_err(|error| Error::io("read", path, error));
        let read = |path: PathBuf| {
            fs::read_to_string(&path).map_err(|error| Error::io("read", path, error))
        };
        Ok(NatsConfig {
            name: self.name,
            urls: self.url,
            credentials: self.credentials.map(read).transpose()?,
            tls_ca: self.tls_ca.map(absolute).transpose()?,
            tls_client: self
                .tls_cert
                .map(absolute)
                .transpose()?
                .zip(self.tls_key.map(absolute).transpose()?),
        })
    }
}

impl Init {
    pub(super) fn execute(self, home: &State) -> Result<()> {
        if Membership::exists(home) {
            return Err(joined_already());
        }
        let connection = self.connection.read()?;
        let founder = Identity::new(Signer::open(home)?.key());
        let mut genesis = genesis(founder.address(), FleetParams::default().with(&self.set)?);
        if !self.governor.is_empty() {
            genesis.governors = self.governor.into_iter().collect();
        }
        genesis.threshold = self.threshold.unwrap_or(genesis.governors.len() as u64 / 2 + 1);
        let replicas = self.replicas.map_or(connection.urls.len().min(3), usize::from);
        let membership = Membership::create_fleet(connection, &founder, genesis, replicas)?;
        membership.save(home)?;
        output::data(&membership.fleet.to_string())
    }
}

impl Join {
    pub(super) fn execute(self, home: &State) -> Result<()> {
        let current = Membership::load(home);
        let membership = if self.connection.url.is_empty() {
            current.clone()?
        } else {
            Membership::discover(self.connection.read()?)?
        };
        if self.id.is_some_and(|id| id != membership.fleet) {
            let message = format!("the fleet there is {}", membership.fleet);
            return Err(Error::new(code::INVALID_CONFIG, message, "check --url, --name and --id"));
        }
        if current.is_ok_and(|current| current.fleet != membership.fleet) {
            return Err(joined_already());
        }
        membership.save(home)?;
        #[cfg(local)]
        if !self.client {
            return super::running::serve();
        }
        output::data(&membership.fleet.to_string())
    }
}

pub(super) fn genesis(founder: Address, params: FleetParams) -> Genesis {
    Genesis {
        nonce: String::new(),
        governors: [founder].into(),
        threshold: 1,
        params,
        classes: ClassDefinition::standard(),
        funds: FOUNDERS_FUNDS,
    }
}

pub(super) fn joined_already() -> Error {
    let hint = "run `pinfold fleet leave` first, or set another PINFOLD_HOME";
    Error::new(code::INVALID_CONFIG, "this state folder belongs to a fleet already", hint)
}

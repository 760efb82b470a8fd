//! A gate that is planned and not yet open.

use pinfold_model::Result;
use pinfold_sandbox::SandboxNetwork;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::gate::open::{OpenGate, cannot_intercept};
use crate::policy::config::GateConfig;
use crate::policy::secrets;
use crate::state::authority::{Authority, SavedAuthority};
use crate::state::members::{Membership, SharedNetwork};
use crate::state::peers::Peers;
use crate::state::shared::GateState;

/// It can be serialised for a supervisor. That form holds the secrets and the authority's key, so it must never be
/// written to a file.
pub struct Gate {
    pub(crate) config: GateConfig,
    shared_network: Option<SharedNetwork>,
    /// Only if the job has secrets.
    authority: Option<Authority>,
}

#[derive(Serialize, Deserialize)]
struct SavedGate {
    config: GateConfig,
    shared_network: Option<SharedNetwork>,
    authority: Option<SavedAuthority>,
}

impl Serialize for Gate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let authority = self.authority.as_ref().map(Authority::save);
        let shared_network = self.shared_network.clone();
        SavedGate { config: self.config.clone(), shared_network, authority }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Gate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let SavedGate { config, shared_network, authority } = SavedGate::deserialize(deserializer)?;
        let authority = authority.map(|saved| Authority::new(Some(saved))).transpose();
        Ok(Self { config, shared_network, authority: authority.map_err(serde::de::Error::custom)? })
    }
}

impl Gate {
    /// Refuses rules that can never be honoured. Nothing is looked up yet.
    #[tracing::instrument(name = "plan_gate", level = "debug", skip_all)]
    pub fn plan(mut config: GateConfig) -> Result<Self> {
        for secret in &mut config.secrets {
            secrets::prepare(secret)?;
        }
        config.check_rules(&config.rules)?;
        let authority = (!config.secrets.is_empty()).then(|| Authority::new(None)).transpose()?;
        Ok(Self { config, shared_network: None, authority })
    }

    /// The sandbox will be a member of `network` for as long as its gate is open.
    pub fn with_shared_network(self, network: Option<SharedNetwork>) -> Self {
        Self { shared_network: network, ..self }
    }

    /// Whether it has anything to let through. If not, it only records what the job tries.
    pub fn carries_traffic(&self) -> bool {
        !self.config.rules.allows_nothing()
            || self.config.inference.is_some()
            || self.shared_network.is_some()
    }

    /// The certificate, in PEM, that the job must trust for its secrets' hosts.
    pub fn authority(&self) -> Option<&str> {
        self.authority.as_ref().map(|authority| authority.certificate_pem.as_str())
    }

    /// Starts to serve a sandbox that has yet to run a command.
    #[tracing::instrument(name = "open_gate", level = "debug", skip_all)]
    pub fn open(self, network: SandboxNetwork) -> Result<OpenGate> {
        let carries_traffic = self.carries_traffic();
        let mut state = GateState::new(self.config, self.authority, Some(network.namespace));
        if self.shared_network.is_some() && network.interceptor.is_none() {
            return Err(cannot_intercept("--network"));
        }
        let joined = self.shared_network.as_ref().map(Membership::join).transpose()?;
        let (membership, peers_listener) = joined.unzip();
        state.peers = membership.map(Peers::new);
        let mut gate = OpenGate::dormant(state, network.interceptor, peers_listener);
        if carries_traffic {
            gate.start()?;
        }
        Ok(gate)
    }
}

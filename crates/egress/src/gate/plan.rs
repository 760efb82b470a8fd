//! A gate that is planned and not yet open.

use pinfold_model::Result;
use pinfold_sandbox::SandboxNetwork;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::gate::open::OpenGate;
use crate::policy::config::GateConfig;
use crate::policy::secrets;
use crate::state::authority::{Authority, SavedAuthority};
use crate::state::shared::GateState;

/// It can be serialised for a supervisor. That form holds the secrets and the authority's key, so it must never be
/// written to a file.
pub struct Gate {
    config: GateConfig,
    /// Only if the job has secrets.
    authority: Option<Authority>,
}

#[derive(Serialize, Deserialize)]
struct SavedGate {
    config: GateConfig,
    authority: Option<SavedAuthority>,
}

impl Serialize for Gate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let authority = self.authority.as_ref().map(Authority::save);
        SavedGate { config: self.config.clone(), authority }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Gate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let SavedGate { config, authority } = SavedGate::deserialize(deserializer)?;
        let authority = authority.map(|saved| Authority::new(Some(saved))).transpose();
        Ok(Self { config, authority: authority.map_err(serde::de::Error::custom)? })
    }
}

impl Gate {
    /// Refuses rules that can never be honoured. Nothing is looked up yet.
    #[tracing::instrument(name = "plan_gate", level = "debug", skip_all)]
    pub fn plan(mut config: GateConfig) -> Result<Self> {
        for secret in &mut config.secrets {
            secrets::prepare(secret)?;
        }
        for rule in &config.rules.egress_rules {
            // guard: impossible-rule-is-refused
            config.check_rule(rule)?;
        }
        let authority = (!config.secrets.is_empty()).then(|| Authority::new(None)).transpose()?;
        Ok(Self { config, authority })
    }

    /// Whether it has anything to let through. If not, it only records what the job tries.
    pub fn carries_traffic(&self) -> bool {
        !self.config.rules.allows_nothing() || self.config.inference.is_some()
    }

    /// The certificate, in PEM, that the job must trust for its secrets' hosts.
    pub fn authority(&self) -> Option<&str> {
        self.authority.as_ref().map(|authority| authority.certificate_pem.as_str())
    }

    /// Starts to serve a sandbox that has yet to run a command.
    #[tracing::instrument(name = "open_gate", level = "debug", skip_all)]
    pub fn open(self, network: SandboxNetwork) -> Result<OpenGate> {
        let carries_traffic = self.carries_traffic();
        let state = GateState::new(self.config, self.authority, network.namespace);
        let mut gate = OpenGate::dormant(state, network.interceptor);
        if carries_traffic {
            gate.start()?;
        }
        Ok(gate)
    }
}

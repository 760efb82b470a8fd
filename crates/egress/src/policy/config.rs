//! What one job's gate permits.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;
use pinfold_model::{EgressRule, Error, Host, OutboundRules, Protocol, Result, code};
use serde::{Deserialize, Serialize};

use crate::policy::upstream::UpstreamProxy;
use crate::policy::{addresses, git};

/// Where programs expect Ollama.
pub(crate) const INFERENCE_ADDRESS: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 11_434);

#[derive(Clone, Serialize, Deserialize)]
pub struct GateConfig {
    /// Each secret's destination is among them.
    pub rules: OutboundRules,
    pub secrets: Vec<Secret>,
    /// Private or reserved ranges that the operator lets the rules lead to.
    pub allow_private: Vec<IpNet>,
    /// Whether a denial may say which private address a name has. An agent could map the host's network with that.
    pub reveals_private_addresses: bool,
    /// The host's model server, which may have a private address.
    pub inference: Option<EgressRule>,
    /// The limit covers both directions together.
    pub max_bytes_per_sec: u64,
    pub max_connections: u64,
    /// Whether remote Git is denied, wherever the gate can recognise it.
    pub keep_git_local: bool,
    pub proxy: UpstreamProxy,
}

impl GateConfig {
    pub(crate) fn has_secret_for(&self, destination: &EgressRule) -> bool {
        self.secrets.iter().any(|secret| secret.destination == *destination)
    }

    /// Refuses rules that this gate could never honour, whether a sandbox starts with them or is given them later.
    pub(crate) fn check_rules(&self, rules: &OutboundRules) -> Result<()> {
        if !rules.allows_nothing() {
            self.proxy.check()?;
        }
        for rule in &rules.egress_rules {
            // guard: impossible-rule-is-refused
            self.check_rule(rule)?;
        }
        Ok(())
    }

    /// Refuses a rule that the gate would deny at every connection.
    fn check_rule(&self, rule: &EgressRule) -> Result<()> {
        let refuse =
            |message: String, hint: &str| Err(Error::new(code::EGRESS_REFUSED, message, hint));
        if let Host::Address(address) = rule.host
            && let Some(address) = addresses::forbidden(address, &self.allow_private)
        {
            return refuse(
                format!("{address} is a private or reserved address, or this machine's own"),
                &format!("if the job should reach it, add {}", addresses::flag_for(address)),
            );
        }
        if self.keep_git_local && git::PORTS.contains(&rule.port) {
            return refuse(
                format!("{rule} is a Git or SSH port, and policy.keep_git_local is set"),
                "remove that rule, and bind the repository into the job",
            );
        }
        let is_localhost = rule.host == Host::Address(INFERENCE_ADDRESS.ip())
            || matches!(&rule.host, Host::Name(name) if name == "localhost");
        let is_model_port = (rule.port, rule.protocol) == (INFERENCE_ADDRESS.port(), Protocol::Tcp);
        if self.inference.is_some() && is_localhost && is_model_port {
            return Err(Error::new(
                code::GATE_FAILED,
                format!("both {rule} and the model server would be at {INFERENCE_ADDRESS}"),
                "leave out that rule, or --inference",
            ));
        }
        Ok(())
    }
}

/// A value that the gate sends to `destination` wherever the job puts `placeholder` in a header.
///
/// It is not `Debug`, so that it cannot be logged.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret {
    pub destination: EgressRule,
    pub placeholder: String,
    pub value: String,
}

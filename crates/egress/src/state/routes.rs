//! A route is a rule with an address inside the sandbox, at which the gate listens for it.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use pinfold_model::{EgressRule, Error, GATE_ADDRESS, GateSocket, Host, Protocol, Result, code};
use tokio::sync::watch;

use crate::policy::config::GateConfig;
use crate::policy::{addresses, git};
use crate::state::meter::RouteStats;

/// Where programs expect Ollama.
const INFERENCE_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 11_434);

pub(crate) struct Route {
    /// The rule as the job knows it.
    pub(crate) rule: EgressRule,
    /// Where the job connects.
    pub(crate) inside: SocketAddr,
    /// For the model server, where it really is. Its traffic is not inspected, and is not egress.
    pub(crate) inference: Option<EgressRule>,
    pub(crate) stats: RouteStats,
    /// While this is set, the route is treated as unlisted.
    pub(crate) disabled: watch::Sender<bool>,
}

impl Route {
    fn new(rule: EgressRule, inside: SocketAddr, inference: Option<EgressRule>) -> Self {
        Self {
            rule,
            inside,
            inference,
            stats: RouteStats::default(),
            disabled: watch::Sender::new(false),
        }
    }

    pub(crate) async fn until_disabled(&self) {
        // This fails only without a sender, and `self` has that.
        let _ = self.disabled.subscribe().wait_for(|is_disabled| *is_disabled).await;
    }

    pub(crate) fn socket(&self) -> GateSocket {
        match self.rule.protocol {
            Protocol::Tcp => GateSocket::Tcp(self.inside),
            Protocol::Udp => GateSocket::Udp(self.inside),
        }
    }
}

/// Each name gets a made-up address of its own, so a connection's address says which name it is for.
pub(crate) fn plan(config: &GateConfig) -> Result<Vec<Route>> {
    let is_listed =
        |address: &IpAddr| config.rules.iter().any(|rule| rule.host == Host::Address(*address));
    let mut free_addresses = (GATE_ADDRESS.to_bits() + 1..)
        .map(|bits| Ipv4Addr::from_bits(bits).into())
        .filter(|address| !is_listed(address));
    // `localhost` keeps its usual address, since the sandbox's own `/etc/hosts` answers for it.
    let mut inside_addresses = BTreeMap::from([("localhost", IpAddr::from(Ipv4Addr::LOCALHOST))]);

    let mut routes = Vec::new();
    for rule in &config.rules {
        // guard: impossible-rule-is-refused
        check_rule(rule, config)?;
        let address = match &rule.host {
            Host::Address(address) => *address,
            Host::Name(name) | Host::Subdomains(name) => {
                *inside_addresses.entry(name).or_insert_with(|| {
                    free_addresses.next().expect("there are more addresses than rules")
                })
            }
        };
        routes.push(Route::new(rule.clone(), SocketAddr::new(address, rule.port), None));
    }
    if config.inference.is_some() {
        let rule = EgressRule {
            host: Host::Name("localhost".into()),
            port: INFERENCE_ADDRESS.port(),
            protocol: Protocol::Tcp,
        };
        routes.push(Route::new(rule, INFERENCE_ADDRESS, config.inference.clone()));
    }
    Ok(routes)
}

/// Refuses a rule that the gate would deny at every connection.
fn check_rule(rule: &EgressRule, config: &GateConfig) -> Result<()> {
    if let Host::Address(address) = rule.host
        && let Some(address) = addresses::forbidden(address, &config.allow_private)
    {
        let hint = format!("if the job should reach it, add {}", addresses::flag_for(address));
        return Err(Error::new(
            code::EGRESS_REFUSED,
            format!("{address} is a private or reserved address, or this machine's own"),
            hint,
        ));
    }
    if config.keep_git_local && git::PORTS.contains(&rule.port) {
        let message = format!("{rule} is a Git or SSH port, and policy.keep_git_local is set");
        return Err(Error::new(
            code::EGRESS_REFUSED,
            message,
            "remove that rule, and bind the repository into the job",
        ));
    }
    Ok(())
}

//! Maps E2B's network rules, which allow by default, onto Pinfold's allowlist.

use std::net::IpAddr;

use axum::extract::State;
use axum::http::StatusCode;
use ipnet::IpNet;
use pinfold_engine::Caller;
use pinfold_model::{EgressRule, Host, MAX_EGRESS_RULES, OutboundRules, Protocol, Result};
use serde::{Deserialize, Serialize};

use crate::agent::Agent;
use crate::api::extract::{JsonBody, PathParams};
use crate::e2b::{SandboxesState, UnknownFields, unsupported};
use crate::failure::{ApiResult, invalid_request};

/// E2B's rules name no ports, so a bare host stands for these.
const WEB_PORTS: [u16; 2] = [443, 80];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct NetworkRequest {
    allow_out: Option<Vec<String>>,
    deny_out: Option<Vec<String>>,
    #[serde(rename = "allow_internet_access")]
    allow_internet_access: Option<bool>,
    #[serde(flatten)]
    unknown: UnknownFields,
}

/// A sandbox's rules as its client wrote them, which is how they are shown back.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::e2b) struct NetworkRules {
    pub(super) allow_out: Vec<String>,
    pub(super) deny_out: Vec<String>,
    pub(super) allow_internet_access: Option<bool>,
}

pub(super) async fn update(
    State(sandboxes): SandboxesState,
    agent: Agent,
    PathParams(id): PathParams<String>,
    JsonBody(request): JsonBody<NetworkRequest>,
) -> ApiResult<StatusCode> {
    let rules = request.into_rules(None)?;
    let apply = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        sandbox.update(|details| {
            let egress_rules = rules.allowlist(agent.caller()?)?;
            let allowlist = OutboundRules { egress_rules, ..OutboundRules::default() };
            agent.set_network_rules(&*session, allowlist)?;
            details.network = rules;
            Ok(())
        })
    };
    agent.call_slow(apply).await?;
    Ok(StatusCode::NO_CONTENT)
}

impl NetworkRequest {
    /// A request to create a sandbox can also give `allow_internet_access` outside its `network`.
    pub(super) fn into_rules(self, allow_internet_access: Option<bool>) -> Result<NetworkRules> {
        self.unknown.refuse_if_set()?;
        let allow_out = self.allow_out.unwrap_or_default();
        let deny_out = self.deny_out.unwrap_or_default();
        let is_address_or_range =
            |entry: &String| entry.parse::<IpNet>().is_ok() || entry.parse::<IpAddr>().is_ok();
        let has_too_many = allow_out.len().max(deny_out.len()) > MAX_EGRESS_RULES;
        if has_too_many || !deny_out.iter().all(is_address_or_range) {
            let hint = format!(
                "give at most {MAX_EGRESS_RULES} of each, and deny only addresses or ranges"
            );
            return Err(invalid_request("the network's rules cannot be read", &hint));
        }
        let allow_internet_access = self.allow_internet_access.or(allow_internet_access);
        Ok(NetworkRules { allow_out, deny_out, allow_internet_access })
    }
}

impl NetworkRules {
    /// There is no open internet, so a sandbox with no rules gets the hosts that its agent's policy lists.
    /// One with any rule gets `allow_out` alone. That honours every denial, since in E2B allowing wins.
    pub(super) fn allowlist(&self, caller: Caller) -> Result<Vec<EgressRule>> {
        let has_no_rules = self.allow_out.is_empty() && self.deny_out.is_empty();
        if has_no_rules && self.allow_internet_access != Some(false) {
            return Ok(caller.listed_hosts().unwrap_or_default());
        }
        let mut allowlist = Vec::new();
        for entry in &self.allow_out {
            allowlist.extend(egress_rules_for(entry, |rule| caller.may_name(rule))?);
        }
        Ok(allowlist)
    }
}

/// Translates one entry of `allowOut`.
fn egress_rules_for(
    entry: &str,
    policy_allows: impl Fn(&EgressRule) -> bool,
) -> Result<Vec<EgressRule>> {
    let range = entry.parse::<IpNet>().ok();
    let has_many_addresses = range.is_some_and(|range| range.prefix_len() < range.max_prefix_len());
    if entry.contains('*') || has_many_addresses {
        return Err(unsupported("ranges or wildcards in `allowOut`", "list each host"));
    }
    let without_prefix = range.map_or(entry.to_owned(), |range| range.addr().to_string());
    let Ok(host) = without_prefix.parse::<Host>() else {
        // It may be `HOST:PORT`.
        return Ok(vec![entry.parse()?]);
    };
    let rule_for_port = |port| EgressRule { host: host.clone(), port, protocol: Protocol::Tcp };
    let mut rules: Vec<_> =
        WEB_PORTS.into_iter().map(rule_for_port).filter(policy_allows).collect();
    if rules.is_empty() {
        // The engine will refuse this rule, and say why.
        rules.push(rule_for_port(WEB_PORTS[0]));
    }
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use pinfold_model::code;

    use super::*;

    #[test]
    fn an_entry_opens_the_web_ports_that_policy_allows_or_the_one_that_it_names() {
        for (entry, allowed, ports) in [
            ("example.com", &[80, 443][..], &[443, 80][..]),
            ("example.com", &[80], &[80]),
            ("example.com", &[], &[443]),
            ("example.com:8443", &[80, 443], &[8443]),
            ("203.0.113.7/32", &[443], &[443]),
            ("2001:db8::1/128", &[443], &[443]),
        ] {
            let rules = egress_rules_for(entry, |rule| allowed.contains(&rule.port)).unwrap();
            assert_eq!(rules.iter().map(|rule| rule.port).collect::<Vec<_>>(), ports, "{entry}");
        }
    }

    #[test]
    fn an_entry_that_is_not_one_host_is_refused() {
        for (entry, expected) in [
            ("0.0.0.0/0", code::UNSUPPORTED),
            ("203.0.113.0/31", code::UNSUPPORTED),
            ("*.example.com", code::UNSUPPORTED),
            ("", code::INVALID_JOB),
            ("a b", code::INVALID_JOB),
        ] {
            assert_eq!(egress_rules_for(entry, |_| true).unwrap_err().code, expected, "{entry}");
        }
    }
}

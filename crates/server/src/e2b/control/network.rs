//! Maps E2B's network rules, which allow by default, onto an allowlist.

use std::net::IpAddr;

use axum::extract::State;
use axum::http::StatusCode;
use ipnet::IpNet;
use pinfold_engine::Caller;
use pinfold_model::{EgressRule, Host, MAX_EGRESS_RULES, Protocol, Result};
use serde::{Deserialize, Serialize};

use super::Door;
use crate::agent::Agent;
use crate::api::extract::{Fields, Ids};
use crate::e2b::{Others, unsupported};
use crate::failure::{Answer, invalid};

/// E2B's rules name no ports.
const PORTS: [u16; 2] = [443, 80];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Options {
    allow_out: Option<Vec<String>>,
    deny_out: Option<Vec<String>>,
    #[serde(rename = "allow_internet_access")]
    allow_internet_access: Option<bool>,
    #[serde(flatten)]
    others: Others,
}

/// As they were asked for.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::e2b) struct Rules {
    pub(super) allow_out: Vec<String>,
    pub(super) deny_out: Vec<String>,
    pub(super) allow_internet_access: Option<bool>,
}

pub(super) async fn update(
    State(sandboxes): Door,
    agent: Agent,
    Ids(id): Ids<String>,
    Fields(options): Fields<Options>,
) -> Answer<StatusCode> {
    let rules = options.rules(None)?;
    let work = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        sandbox.change(|record| {
            session.allow_only(&rules.allowlist(agent.caller()?)?)?;
            record.network = rules;
            Ok(StatusCode::NO_CONTENT)
        })
    };
    Ok(agent.call(work).await?)
}

impl Options {
    pub(super) fn rules(self, allow_internet_access: Option<bool>) -> Result<Rules> {
        self.others.refuse()?;
        let [allow_out, deny_out] = [self.allow_out, self.deny_out].map(Option::unwrap_or_default);
        let is_range =
            |text: &String| text.parse::<IpNet>().is_ok() || text.parse::<IpAddr>().is_ok();
        if allow_out.len().max(deny_out.len()) > MAX_EGRESS_RULES || !deny_out.iter().all(is_range)
        {
            let hint = format!(
                "give at most {MAX_EGRESS_RULES} of each, and deny only addresses or ranges"
            );
            return Err(invalid("the network's rules cannot be read", &hint));
        }
        let allow_internet_access = self.allow_internet_access.or(allow_internet_access);
        Ok(Rules { allow_out, deny_out, allow_internet_access })
    }
}

impl Rules {
    /// There is no open internet. A sandbox with no rules gets the hosts that its agent's policy lists.
    /// With any rule it gets `allow_out` alone, which honours every denial: in E2B, allowing wins.
    pub(super) fn allowlist(&self, caller: Caller) -> Result<Vec<EgressRule>> {
        let says_nothing = self.allow_out.is_empty() && self.deny_out.is_empty();
        if says_nothing && self.allow_internet_access != Some(false) {
            return Ok(caller.listed_hosts().unwrap_or_default());
        }
        let each =
            self.allow_out.iter().map(|entry| rules_for(entry, |rule| caller.may_name(rule)));
        Ok(each.collect::<Result<Vec<_>>>()?.concat())
    }
}

fn rules_for(entry: &str, may_name: impl Fn(&EgressRule) -> bool) -> Result<Vec<EgressRule>> {
    let range = entry.parse::<IpNet>().ok();
    if entry.contains('*') || range.is_some_and(|range| range.prefix_len() < range.max_prefix_len())
    {
        return Err(unsupported("ranges or wildcards in `allowOut`", "list each host"));
    }
    let bare = range.map_or(entry.to_owned(), |range| range.addr().to_string());
    let Ok(host) = bare.parse::<Host>() else { return Ok(vec![entry.parse()?]) };
    let on = |port| EgressRule { host: host.clone(), port, protocol: Protocol::Tcp };
    let rules: Vec<_> = PORTS.into_iter().map(on).filter(may_name).collect();
    // If policy allows neither, the engine says so.
    Ok(if rules.is_empty() { vec![on(PORTS[0])] } else { rules })
}

#[cfg(test)]
mod tests {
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
            let rules = rules_for(entry, |rule| allowed.contains(&rule.port)).unwrap();
            assert_eq!(rules.iter().map(|rule| rule.port).collect::<Vec<_>>(), ports, "{entry}");
        }
        for entry in ["0.0.0.0/0", "203.0.113.0/31", "*.example.com", "", "a b"] {
            assert!(rules_for(entry, |_| true).is_err(), "{entry}");
        }
    }
}

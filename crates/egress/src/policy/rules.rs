//! A job's outbound rules, arranged to be asked about each connection.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use pinfold_model::{DenialReason, DenyRule, EgressRule, Host, OutboundRules, Protocol};

/// The narrowest kind of rule that allows a destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AllowedBy {
    ExactRule,
    Wildcard,
    Internet,
}

#[derive(Default)]
pub(crate) struct Rules {
    pub(crate) exact: BTreeSet<EgressRule>,
    wildcards: Vec<EgressRule>,
    pub(crate) internet: bool,
    /// Names and wildcards.
    pub(crate) denied_names: Vec<Host>,
    denied_ranges: Vec<IpNet>,
}

impl Rules {
    pub(crate) fn new(given: &OutboundRules) -> Self {
        let mut rules = Self { internet: given.internet, ..Self::default() };
        for rule in &given.egress_rules {
            if rule.host.is_wildcard() {
                rules.wildcards.push(rule.clone());
            } else {
                rules.exact.insert(rule.clone());
            }
        }
        for denied in &given.deny {
            match denied {
                DenyRule::Name(name) => rules.denied_names.push(name.clone()),
                DenyRule::Range(range) => rules.denied_ranges.push(*range),
            }
        }
        rules
    }

    pub(crate) fn allow_nothing(&self) -> bool {
        self.exact.is_empty() && !self.are_open_ended()
    }

    /// Whether they allow destinations that cannot be listed beforehand.
    pub(crate) fn are_open_ended(&self) -> bool {
        self.internet || !self.wildcards.is_empty()
    }

    /// This goes by the destination as the job names it. Where a name really leads is checked once it is resolved.
    pub(crate) fn allow(&self, destination: &EgressRule) -> Result<AllowedBy, DenialReason> {
        let has_wildcard = self.wildcards.iter().any(|rule| rule.covers(destination));
        self.decide(&destination.host, self.exact.contains(destination), has_wildcard)
    }

    /// A name may be looked up if it may be reached on any port.
    pub(crate) fn allow_lookup(&self, name: &Host) -> Result<AllowedBy, DenialReason> {
        let has_wildcard = self.wildcards.iter().any(|rule| rule.host.covers(name));
        self.decide(name, self.first_exact_rule(name).is_some(), has_wildcard)
    }

    fn decide(
        &self,
        host: &Host,
        has_exact_rule: bool,
        has_wildcard: bool,
    ) -> Result<AllowedBy, DenialReason> {
        // guard: deny-rule-wins
        if self.deny(host) {
            return Err(DenialReason::DenyRule);
        }
        match (has_exact_rule, has_wildcard, self.internet) {
            (true, ..) => Ok(AllowedBy::ExactRule),
            (_, true, _) => Ok(AllowedBy::Wildcard),
            (.., true) => Ok(AllowedBy::Internet),
            // guard: only-listed-names-resolve
            _ => Err(DenialReason::NotListed),
        }
    }

    pub(crate) fn first_exact_rule(&self, host: &Host) -> Option<&EgressRule> {
        let lowest = EgressRule { host: host.clone(), port: 0, protocol: Protocol::Tcp };
        self.exact.range(lowest..).next().filter(|rule| rule.host == *host)
    }

    /// What the record lists for a lookup of `name`, which has no port of its own.
    pub(crate) fn first_destination(&self, name: &Host) -> EgressRule {
        let wildcard = || self.wildcards.iter().find(|rule| rule.host.covers(name));
        let rule = self.first_exact_rule(name).or_else(wildcard);
        let (port, protocol) = rule.map_or((443, Protocol::Tcp), |rule| (rule.port, rule.protocol));
        EgressRule { host: name.clone(), port, protocol }
    }

    /// Adds a final dot to `name`, which keeps it out of the host's search list. A name has none if a rule lists it, or
    /// if it is allowed only as a service of `base`, which a rule lists.
    pub(crate) fn spell_for_lookup(&self, name: &Host, base: &Host) -> String {
        let allowed_as = if self.allow_lookup(name).is_ok() { name } else { base };
        // guard: only-listed-names-are-searched-for
        let is_listed = self.first_exact_rule(allowed_as).is_some();
        if is_listed { name.to_string() } else { format!("{name}.") }
    }

    /// Whether a rule allows some name below `name`.
    pub(crate) fn allow_child_of(&self, name: &Host) -> bool {
        let children = Host::Subdomains(name.to_string());
        self.exact.iter().chain(&self.wildcards).any(|rule| children.covers(&rule.host))
    }

    pub(crate) fn deny(&self, host: &Host) -> bool {
        match host {
            Host::Address(address) => self.deny_address(*address),
            name => self.denied_names.iter().any(|denied| denied.covers(name)),
        }
    }

    /// Whether a denied range has addresses that are not off limits anyway.
    pub(crate) fn deny_public_range(&self) -> bool {
        !self.denied_ranges.iter().all(pinfold_net::is_special_range)
    }

    /// An IPv4 range covers its addresses' IPv6 forms too.
    pub(crate) fn deny_address(&self, address: IpAddr) -> bool {
        let forms = [address.to_canonical(), pinfold_net::real_address(address)];
        self.denied_ranges.iter().any(|range| forms.iter().any(|form| range.contains(form)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn rules(internet: bool, allow: &[String], deny: &[String]) -> Rules {
        Rules::new(&OutboundRules {
            egress_rules: allow.iter().map(|rule| rule.parse().unwrap()).collect(),
            internet,
            deny: deny.iter().map(|rule| rule.parse().unwrap()).collect(),
        })
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(512))]

        #[test]
        fn a_destination_is_allowed_only_if_a_rule_covers_it_and_none_denies_it(
            internet: bool,
            allow in prop::collection::vec(r"(\*\.)?([ab]\.){0,2}t:[12](/udp)?", 0..5),
            deny in prop::collection::vec(r"(\*\.)?([ab]\.){1,2}t", 0..2),
            asked in r"([ab]\.){0,2}t:[12](/udp)?",
        ) {
            let matches = |pattern: &String, text: &str| {
                pattern.strip_prefix('*').map_or(pattern == text, |suffix| text.ends_with(suffix))
            };
            let name = asked.split(':').next().unwrap();
            let expected = !deny.iter().any(|rule| matches(rule, name))
                && (internet || allow.iter().any(|rule| matches(rule, &asked)));
            let rules = rules(internet, &allow, &deny);
            prop_assert_eq!(rules.allow(&asked.parse().unwrap()).is_ok(), expected);
            prop_assert!(!expected || rules.allow_lookup(&name.parse().unwrap()).is_ok());
        }

        #[test]
        fn a_denied_range_covers_every_form_of_its_addresses(bits: u32, length in 0u8..=32) {
            let plain = std::net::Ipv4Addr::from_bits(bits);
            let rules = rules(true, &[], &[format!("{plain}/{length}")]);
            for prefix in ["", "::ffff:", "64:ff9b::"] {
                let address = format!("{prefix}{plain}").parse().unwrap();
                prop_assert!(rules.deny_address(address));
            }
        }
    }
}

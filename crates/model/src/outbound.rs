//! The rules that decide where a sandbox's connections may go. A live session's can be replaced.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::network::invalid;
use crate::{EgressRule, Error, Host, NetworkAccess, Result};

/// The part of a job's `network` that says where it may connect.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct OutboundRules {
    pub egress_rules: Vec<EgressRule>,
    /// Whether every public address is allowed, on any port.
    pub internet: bool,
    /// These win over `egress_rules` and `internet`.
    pub deny: Vec<DenyRule>,
}

impl OutboundRules {
    pub fn allows_nothing(&self) -> bool {
        self.egress_rules.is_empty() && !self.internet
    }

    pub fn access(&self) -> NetworkAccess {
        match self {
            Self { internet: true, .. } => NetworkAccess::Internet,
            _ if self.allows_nothing() => NetworkAccess::None,
            _ => NetworkAccess::Allowlist,
        }
    }

    /// Whether `other` is sure to allow nothing that these rules do not. Deny rules count even where neither allows
    /// a host, since they also keep a sandbox from its peers.
    pub fn includes(&self, other: &Self) -> bool {
        let (listed, denied) =
            (BTreeSet::from_iter(&self.egress_rules), BTreeSet::from_iter(&other.deny));
        let is_listed =
            |rule: &EgressRule| listed.contains(rule) || listed.iter().any(|own| own.covers(rule));
        let allows_as_much =
            self.internet || !other.internet && other.egress_rules.iter().all(is_listed);
        // guard: dropping-a-deny-rule-widens
        let denies_no_more = self.deny.iter().all(|rule| denied.contains(rule));
        allows_as_much && denies_no_more
    }

    /// Rules that allow at least what either of the two does.
    pub fn union(&self, other: &Self) -> Self {
        let denied = BTreeSet::from_iter(&other.deny);
        let deny = self.deny.iter().filter(|rule| denied.contains(rule)).cloned().collect();
        let egress_rules = [&*self.egress_rules, &*other.egress_rules].concat();
        Self { egress_rules, internet: self.internet || other.internet, deny }.normalized()
    }

    /// The same rules, in order and once each.
    pub fn normalized(self) -> Self {
        Self {
            egress_rules: BTreeSet::from_iter(self.egress_rules).into_iter().collect(),
            internet: self.internet,
            deny: BTreeSet::from_iter(self.deny).into_iter().collect(),
        }
    }
}

/// `HOST`, `*.NAME` or `CIDR`: what a job may not reach, on any port.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum DenyRule {
    /// A name or a wildcard, never an address.
    Name(Host),
    /// An IPv4 range is never in its IPv6 form.
    Range(IpNet),
}

impl DenyRule {
    /// Whether it denies `host` as that is written. A name may still lead to an address that is denied.
    pub fn covers(&self, host: &Host) -> bool {
        match (self, host) {
            (Self::Range(range), Host::Address(address)) => range.contains(address),
            (Self::Range(_), _) => false,
            (Self::Name(denied), _) => denied.covers(host),
        }
    }
}

impl FromStr for DenyRule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let hint =
            "write a name, *.NAME, an address or a range such as 203.0.113.0/24, with no port";
        // The text is not quoted, since a URL may hold a login.
        if text.contains("://") || text.contains('@') {
            return Err(invalid("a URL was given in place of a host", hint));
        }
        let text = text.trim();
        if let Ok(range) = text.parse() {
            return Ok(Self::Range(canonical(range)));
        }
        match Host::parse_pattern(text) {
            Ok(Host::Address(address)) => Ok(Self::Range(address.into())),
            Ok(name) => Ok(Self::Name(name)),
            Err(_) => Err(invalid(format!("{text:?} is not a host or a range"), hint)),
        }
    }
}

/// Clears a range's host bits, and unwraps one that is IPv4 in its IPv6 form.
fn canonical(range: IpNet) -> IpNet {
    const MAPPED_PREFIX_BITS: u8 = 96;
    match (range, range.network().to_canonical()) {
        (IpNet::V6(_), IpAddr::V4(address)) => {
            Ipv4Net::new_assert(address, range.prefix_len() - MAPPED_PREFIX_BITS).into()
        }
        _ => range.trunc(),
    }
}

impl fmt::Display for DenyRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(host) => host.fmt(f),
            Self::Range(range) if range.prefix_len() == range.max_prefix_len() => {
                range.addr().fmt(f)
            }
            Self::Range(range) => range.fmt(f),
        }
    }
}

crate::as_text!(DenyRule);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::code;

    #[test]
    fn a_deny_rule_has_one_spelling() {
        for (typed, spelling) in [
            (" Example.org. ", "example.org"),
            ("*.Example.org", "*.example.org"),
            ("203.0.113.7/24", "203.0.113.0/24"),
            ("203.0.113.7/32", "203.0.113.7"),
            ("::ffff:203.0.113.7", "203.0.113.7"),
            ("::ffff:203.0.113.7/120", "203.0.113.0/24"),
            ("[2001:db8::1]", "2001:db8::1"),
            ("0.0.0.0/0", "0.0.0.0/0"),
        ] {
            assert_eq!(typed.parse::<DenyRule>().unwrap().to_string(), spelling);
        }
    }

    #[test]
    fn a_deny_rule_has_no_port_and_is_no_url() {
        for typed in ["", "a.test:80", "a.test/udp", "10.0.0.0/33", "*", "http://me:hunter2@a.test"]
        {
            let error = typed.parse::<DenyRule>().unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB, "{typed}");
            assert!(!error.message.contains("hunter2"), "{typed}");
        }
    }

    const PATTERNS: [&str; 5] = ["a.test", "b.a.test", "*.a.test", "*.test", "203.0.113.7"];

    fn any_rules() -> impl Strategy<Value = OutboundRules> {
        let patterns = || prop::sample::subsequence(&PATTERNS, 0..3);
        (patterns(), any::<bool>(), patterns()).prop_map(|(allow, internet, deny)| OutboundRules {
            egress_rules: allow.iter().map(|text| text.parse().unwrap()).collect(),
            internet,
            deny: deny.iter().map(|text| text.parse().unwrap()).collect(),
        })
    }

    /// Which of some destinations the rules let through.
    fn reached(rules: &OutboundRules) -> BTreeSet<EgressRule> {
        let hosts = ["a.test", "b.a.test", "c.a.test", "b.test", "example.org", "203.0.113.7"];
        let is_reached = |to: &EgressRule| {
            (rules.internet || rules.egress_rules.iter().any(|rule| rule.covers(to)))
                && !rules.deny.iter().any(|rule| rule.covers(&to.host))
        };
        hosts.iter().map(|host| host.parse().unwrap()).filter(is_reached).collect()
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn rules_that_are_included_reach_nothing_more(one in any_rules(), other in any_rules()) {
            prop_assert!(!one.includes(&other) || reached(&other).is_subset(&reached(&one)));
        }

        #[test]
        fn a_union_includes_both(one in any_rules(), other in any_rules()) {
            let union = one.union(&other);
            prop_assert!(union.includes(&one) && union.includes(&other));
        }

        #[test]
        fn any_range_prints_as_itself(bits: u32, is_mapped: bool, length in 0u8..=128) {
            let prefix = if is_mapped { "::ffff:" } else { "" };
            let text = format!("{prefix}{}/{length}", std::net::Ipv4Addr::from_bits(bits));
            if let Ok(rule) = text.parse::<DenyRule>() {
                prop_assert_eq!(rule.to_string().parse(), Ok(rule));
            }
        }
    }
}

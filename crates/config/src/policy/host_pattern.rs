//! An entry of a policy's `allowed_hosts`.

use std::fmt;

use pinfold_model::{EgressRule, Error, Host, Result};
use serde::{Deserialize, Serialize};

/// `HOST[:PORT][/udp]`. With `*.` in front, it matches every subdomain of the host instead.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HostPattern {
    rule: EgressRule,
    is_wildcard: bool,
}

impl HostPattern {
    pub fn matches(&self, asked: &EgressRule) -> bool {
        let host_matches = match (&self.rule.host, &asked.host) {
            (Host::Name(parent), Host::Name(name)) if self.is_wildcard => {
                name.strip_suffix(parent).is_some_and(|subdomain| subdomain.ends_with('.'))
            }
            (listed, asked) => !self.is_wildcard && listed == asked,
        };
        host_matches && self.rule.port == asked.port && self.rule.protocol == asked.protocol
    }

    /// The one destination that it matches, unless it is a wildcard.
    pub(super) fn exact_rule(&self) -> Option<&EgressRule> {
        (!self.is_wildcard).then_some(&self.rule)
    }
}

impl TryFrom<String> for HostPattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        let parent = text.strip_prefix("*.");
        Ok(Self { rule: parent.unwrap_or(&text).parse()?, is_wildcard: parent.is_some() })
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_wildcard { "*." } else { "" }, self.rule)
    }
}

impl From<HostPattern> for String {
    fn from(pattern: HostPattern) -> Self {
        pattern.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_pattern_takes_whole_labels_on_its_own_port() {
        for (pattern, asked, expected) in [
            ("a.test", "A.test.:443", true),
            ("a.test", "a.test:80", false),
            ("a.test", "a.test/udp", false),
            ("a.test", "b.a.test", false),
            ("*.a.test", "c.b.a.test", true),
            ("*.a.test", "a.test", false),
            ("*.a.test", "ba.test", false),
        ] {
            let pattern = HostPattern::try_from(pattern.to_owned()).unwrap();
            assert_eq!(pattern.matches(&asked.parse().unwrap()), expected, "{pattern} {asked}");
        }
    }
}

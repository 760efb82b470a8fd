//! A job's network rules: the hosts that it may reach through the gate, which is Pinfold's egress proxy.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::de::{self, MapAccess, value::MapAccessDeserializer};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::{DenyRule, Error, OutboundRules, PublishedPort, Quantity, Result, amount, code, units};

/// The limit on a sandbox's egress rules, and on its deny rules. A fleet has a lower one.
pub const MAX_EGRESS_RULES: usize = 4096;
/// Inside a sandbox, the gate's DNS server. Listed names get the addresses after it.
pub const GATE_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const DEFAULT_PORT: u16 = 443;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Network {
    /// `none` refuses every field that asks for a network. If this is absent, the other fields decide.
    #[serde(skip_serializing_if = "always")]
    pub mode: Option<NetworkMode>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub egress_rules: Vec<EgressRule>,
    /// Whether the job may reach every public address, on any port.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub internet: bool,
    /// Hosts and ranges that the job may not reach, whatever else allows them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deny: Vec<DenyRule>,
    /// A network that the sandbox shares with those of its owner's that give the same name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// More names by which the others on that network reach this sandbox.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub aliases: Vec<String>,
    /// Ports of the sandbox that are opened on the host.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub publish: Vec<PublishedPort>,
    /// A limit on bandwidth, below the operator's.
    #[serde(deserialize_with = "read_rate", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Quantity>)]
    pub max_bytes_per_sec: Option<u64>,
    /// A limit on open connections, below the operator's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_connections: Option<u64>,
}

impl Network {
    /// Whether any field asks for a way out, a way in or a shared network.
    pub fn is_asked_for(&self) -> bool {
        !self.egress_rules.is_empty()
            || self.internet
            || self.name.is_some()
            || !self.publish.is_empty()
    }

    /// The rules that a live session can change. Unlike a job's, they leave out its secrets' hosts.
    pub fn rules(&self) -> OutboundRules {
        let Self { egress_rules, internet, deny, .. } = self.clone();
        OutboundRules { egress_rules, internet, deny }
    }

    pub fn set_rules(&mut self, rules: OutboundRules) {
        OutboundRules {
            egress_rules: self.egress_rules,
            internet: self.internet,
            deny: self.deny,
        } = rules;
    }

    /// Whether there is nothing to serialize, given that `mode` is never written.
    pub(crate) fn says_nothing(&self) -> bool {
        *self == Self { mode: self.mode, ..Self::default() }
    }
}

/// For `skip_serializing_if`, since `skip_serializing` would take the field out of the OpenAPI schema too.
fn always<T>(_: &T) -> bool {
    true
}

fn read_rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_rate)
}

/// How far a sandbox can reach. Each is further than the one before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum NetworkAccess {
    None,
    /// Only the other sandboxes on its shared network.
    Shared,
    Allowlist,
    Internet,
}

impl NetworkAccess {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Shared => "shared",
            Self::Allowlist => "allowlist",
            Self::Internet => "internet",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum NetworkMode {
    #[serde(alias = "NONE")]
    None,
    #[serde(alias = "ALLOWLIST")]
    Allowlist,
}

#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    #[serde(alias = "TCP")]
    Tcp,
    #[serde(alias = "UDP")]
    Udp,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Host {
    /// Lowercase, with no final dot. Its characters mean nothing to a shell or a terminal.
    Name(String),
    /// An IPv4 address is never in its IPv6 form.
    Address(IpAddr),
    /// Every name below this one, written `*.NAME`. Only a rule can have it: parsing a `Host` never gives it.
    Subdomains(String),
}

/// `HOST[:PORT][/udp]`, where the host may be `*.NAME`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct EgressRule {
    pub host: Host,
    pub port: u16,
    pub protocol: Protocol,
}

/// `NAME@HOST[:PORT]`: a stored secret, and the one TLS server that may be sent it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SecretRef {
    pub name: String,
    pub destination: EgressRule,
}

impl FromStr for Host {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let unbracketed =
            text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(address) = unbracketed.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        if text.contains('*') {
            return Err(misplaced_wildcard(text));
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && !label.starts_with('-')
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_')
        };
        // C libraries read names such as 127.1 and 0x7f000001 as addresses.
        let is_numeric =
            |label: &str| label.starts_with("0x") || label.chars().all(|c| c.is_ascii_digit());
        if name.len() > 253
            || !name.split('.').all(is_label)
            || name.rsplit('.').next().is_some_and(is_numeric)
        {
            let hint =
                "write a name in ASCII (xn--… for others), or an address such as 203.0.113.7";
            return Err(invalid(format!("{text:?} is not a host name or address"), hint));
        }
        Ok(Self::Name(name))
    }
}

impl Host {
    /// Parses a host, or `*.NAME`.
    pub(crate) fn parse_pattern(text: &str) -> Result<Self> {
        let Some(parent) = text.strip_prefix("*.") else { return text.parse() };
        match parent.parse()? {
            Self::Name(parent) => Ok(Self::Subdomains(parent)),
            _ => Err(misplaced_wildcard(text)),
        }
    }

    pub fn is_wildcard(&self) -> bool {
        matches!(self, Self::Subdomains(_))
    }

    /// Whether this stands for everything that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            _ if self == other => true,
            (Self::Subdomains(parent), Self::Name(name) | Self::Subdomains(name)) => {
                // guard: wildcard-takes-whole-labels
                name.strip_suffix(parent).is_some_and(|rest| rest.ends_with('.'))
            }
            _ => false,
        }
    }
}

fn misplaced_wildcard(text: &str) -> Error {
    let hint = "only a rule to allow or deny can have one, in front of a name, as in *.example.com; for every host, use --internet";
    invalid(format!("{text:?} has a wildcard"), hint)
}

impl EgressRule {
    /// Parses a rule for one host, where a wildcard would make no sense.
    pub fn parse_exact(text: &str) -> Result<Self> {
        let rule: Self = text.parse()?;
        if rule.host.is_wildcard() { Err(misplaced_wildcard(text)) } else { Ok(rule) }
    }

    /// Whether this allows everything that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        self.port == other.port && self.protocol == other.protocol && self.host.covers(&other.host)
    }

    fn new(host: Host, port: Option<u16>, protocol: Protocol) -> Result<Self> {
        if matches!(host, Host::Address(address) if address.is_unspecified() || address.is_multicast())
        {
            return Err(invalid(
                format!("{host} is not the address of one host"),
                "list each host",
            ));
        }
        match port.unwrap_or(DEFAULT_PORT) {
            0 => Err(invalid("there is no port 0", "use a port from 1 to 65535")),
            port => Ok(Self { host, port, protocol }),
        }
    }
}

impl FromStr for EgressRule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let hint = "write HOST[:PORT][/udp], as in example.org or [2001:db8::1]:123/udp";
        // The text is not quoted, since a URL may hold a login.
        if text.contains("://") || text.contains('@') {
            return Err(invalid("a URL was given in place of a host", hint));
        }
        let malformed = || invalid(format!("{text:?} is not HOST[:PORT][/udp]"), hint);
        let (authority, protocol) = match text.trim().split_once('/') {
            None => (text.trim(), Protocol::Tcp),
            Some((authority, "tcp" | "TCP")) => (authority, Protocol::Tcp),
            Some((authority, "udp" | "UDP")) => (authority, Protocol::Udp),
            Some(_) => return Err(malformed()),
        };
        match authority.rsplit_once(':') {
            // An IPv6 address has colons of its own, so it has a port only if it is in brackets.
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                let host = Host::parse_pattern(host)?;
                let port = port.parse().map_err(|error| malformed().with_source(error))?;
                Self::new(host, Some(port), protocol)
            }
            _ => Self::new(Host::parse_pattern(authority)?, None, protocol),
        }
    }
}

impl FromStr for SecretRef {
    type Err = Error;

    /// The error quotes nothing, in case a secret's value was typed in place of its name.
    fn from_str(text: &str) -> Result<Self> {
        let malformed = || {
            let hint = "store the value with `pinfold secret set NAME`, then write VAR=NAME@api.example.com";
            invalid("a secret is not given as NAME@HOST[:PORT]", hint)
        };
        let (name, host) = text.split_once('@').ok_or_else(malformed)?;
        let destination = EgressRule::parse_exact(host).map_err(|_| malformed())?;
        if destination.protocol != Protocol::Tcp || check_secret_name(name).is_err() {
            return Err(malformed());
        }
        Ok(Self { name: name.to_owned(), destination })
    }
}

pub fn check_secret_name(name: &str) -> Result<()> {
    let has_safe_characters = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    if has_safe_characters
        && name.len() <= 160
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
    {
        return Ok(());
    }
    let hint = "use up to 160 letters, digits and . _ -, starting with a letter or a digit";
    Err(Error::new(code::INVALID_SECRET, "that is not a secret's name", hint))
}

pub(crate) fn invalid(message: impl Into<String>, hint: &str) -> Error {
    Error::new(code::INVALID_JOB, message, hint)
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(f),
            Self::Address(address) => address.fmt(f),
            Self::Subdomains(parent) => write!(f, "*.{parent}"),
        }
    }
}

/// Prints the shortest text that parses to the same rule.
impl fmt::Display for EgressRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.host, self.port) {
            (host, DEFAULT_PORT) => host.fmt(f),
            (Host::Address(address), port) => SocketAddr::new(*address, port).fmt(f),
            (host, port) => write!(f, "{host}:{port}"),
        }?;
        f.write_str(if self.protocol == Protocol::Udp { "/udp" } else { "" })
    }
}

impl fmt::Display for SecretRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.destination)
    }
}

crate::as_text!(Host, SecretRef);

impl<'de> Deserialize<'de> for EgressRule {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EgressRuleVisitor)
    }
}

struct EgressRuleVisitor;

impl<'de> de::Visitor<'de> for EgressRuleVisitor {
    type Value = EgressRule;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HOST[:PORT][/udp], or a host, port and protocol")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<EgressRule, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<EgressRule, A::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct RuleFields {
            host: String,
            port: Option<u16>,
            protocol: Option<Protocol>,
        }
        let RuleFields { host, port, protocol } =
            RuleFields::deserialize(MapAccessDeserializer::new(map))?;
        Host::parse_pattern(&host)
            .and_then(|host| EgressRule::new(host, port, protocol.unwrap_or_default()))
            .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_rule_has_one_spelling() {
        for (typed, spelling) in [
            ("Example.org.", "example.org"),
            ("example.org:443/tcp", "example.org"),
            ("*.Example.org.:80", "*.example.org:80"),
            ("time.test:123/udp", "time.test:123/udp"),
            ("203.0.113.7:80", "203.0.113.7:80"),
            ("2001:db8::1", "2001:db8::1"),
            ("[2001:db8::1]:80", "[2001:db8::1]:80"),
            ("[::ffff:10.0.0.1]:80", "10.0.0.1:80"),
        ] {
            assert_eq!(typed.parse::<EgressRule>().unwrap().to_string(), spelling);
        }
    }

    #[test]
    fn misplaced_wildcards_ranges_urls_and_disguised_addresses_are_refused() {
        for typed in [
            "",
            "a.*.test",
            "*a.test",
            "*.*.test",
            "*.10.0.0.1",
            "*",
            "a..test",
            "a.test:0",
            "a.test:65536",
            "a.test:",
            "10.0.0.0/8",
            "0.0.0.0",
            "::",
            "224.0.0.1",
            "127.1",
            "2130706433",
            "0x7f000001",
            "010.0.0.1",
            "a b",
            "é.test",
            "-a",
            "https://me:hunter2@a.test",
        ] {
            let error = typed.parse::<EgressRule>().unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB, "{typed}");
            assert!(!error.message.contains("hunter2"), "{typed}");
        }
        for typed in
            ["hunter2", "hunter2@", "../hunter2@a.test", "hunter2@a.test/udp", "hunter2@*.test"]
        {
            let error = typed.parse::<SecretRef>().unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB, "{typed}");
            assert!(!error.message.contains("hunter2"), "{typed}");
        }
    }

    #[test]
    fn a_wildcard_takes_whole_labels_on_its_own_port() {
        for (rule, asked, expected) in [
            ("a.test", "A.test.:443", true),
            ("a.test", "a.test:80", false),
            ("a.test", "a.test/udp", false),
            ("a.test", "b.a.test", false),
            ("a.test", "*.a.test", false),
            ("*.a.test", "c.b.a.test", true),
            ("*.a.test", "*.b.a.test", true),
            ("*.a.test", "*.a.test", true),
            ("*.a.test", "*.test", false),
            ("*.a.test", "a.test", false),
            ("*.a.test", "ba.test", false),
        ] {
            let covers = rule.parse::<EgressRule>().unwrap().covers(&asked.parse().unwrap());
            assert_eq!(covers, expected, "{rule} {asked}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn whatever_parses_prints_as_itself(text in r"(\*\.)?\[?[a-bA1:._$-]{1,9}\]?(:[0-9]{1,3})?(/udp)?") {
            if let Ok(rule) = text.parse::<EgressRule>() {
                prop_assert!(!rule.to_string().contains('$'));
                prop_assert_eq!(rule.to_string().parse::<EgressRule>(), Ok(rule));
            }
        }
    }
}

//! Which DNS questions are passed on, and what of an answer a job may see.

use hickory_resolver::proto::rr::rdata::svcb::{SVCB, SvcParamKey, SvcParamValue};
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use pinfold_model::Host;

/// The gate knows where these types hold names and addresses, and so can check them.
pub(crate) const FORWARDED_TYPES: [RecordType; 13] = [
    RecordType::CAA,
    RecordType::CNAME,
    RecordType::HTTPS,
    RecordType::MX,
    RecordType::NAPTR,
    RecordType::NS,
    RecordType::PTR,
    RecordType::SOA,
    RecordType::SRV,
    RecordType::SSHFP,
    RecordType::SVCB,
    RecordType::TLSA,
    RecordType::TXT,
];

/// The prefixes under which a listed name's SRV records may be asked for. The list is fixed, since a prefix of the
/// job's own choosing would carry its data to a name server.
const SRV_PREFIXES: [&str; 24] = [
    "_caldavs._tcp",
    "_carddavs._tcp",
    "_etcd-client-ssl._tcp",
    "_etcd-client._tcp",
    "_grpclb._tcp",
    "_http._tcp",
    "_https._tcp",
    "_imap._tcp",
    "_imaps._tcp",
    "_kerberos._tcp",
    "_kerberos._udp",
    "_ldap._tcp",
    "_ldaps._tcp",
    "_matrix-fed._tcp",
    "_minecraft._tcp",
    "_mongodb._tcp",
    "_mysql._tcp",
    "_sip._tcp",
    "_sip._udp",
    "_sips._tcp",
    "_submission._tcp",
    "_submissions._tcp",
    "_xmpp-client._tcp",
    "_xmpp-server._tcp",
];
const TXT_PREFIXES: [&str; 3] = ["_dmarc", "_grpc_config", "_mta-sts"];

/// The top-level domains that are reserved for private networks, or widely used in them.
const PRIVATE_DOMAINS: [&str; 10] = [
    "arpa",
    "corp",
    "home",
    "internal",
    "intranet",
    "lan",
    "local",
    "localdomain",
    "localhost",
    "private",
];

/// A name such as `_mongodb._tcp.example.com`, which holds records about another name (RFC 8552).
pub(crate) struct ServiceName<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) base: Host,
}

impl<'a> ServiceName<'a> {
    /// The prefix ends with the last label that starts with an underscore.
    pub(crate) fn parse(host: &'a Host) -> Option<Self> {
        let Host::Name(name) = host else { return None };
        let label_start =
            name.rfind("._").map(|dot| dot + 1).or(name.starts_with('_').then_some(0))?;
        let (prefix, rest) = name.split_at(label_start + name[label_start..].find('.')?);
        Some(Self { prefix, base: Host::Name(rest[1..].to_owned()) })
    }

    pub(crate) fn is_well_known(&self, kind: RecordType) -> bool {
        match kind {
            RecordType::SRV => SRV_PREFIXES.contains(&self.prefix),
            RecordType::TXT => TXT_PREFIXES.contains(&self.prefix),
            _ => false,
        }
    }

    /// Whether its clients go on to name the base in `Host` and in TLS, whatever server its records send them to.
    pub(crate) fn is_web(&self) -> bool {
        matches!(self.prefix, "_http._tcp" | "_https._tcp")
    }
}

/// Gives `None` for a name that no rule could list.
pub(crate) fn host(name: &Name) -> Option<Host> {
    name.to_ascii().parse().ok().filter(|host| matches!(host, Host::Name(_)))
}

pub(crate) fn is_for_private_use(name: &Host) -> bool {
    name.to_string().rsplit_once('.').is_none_or(|(_, top)| PRIVATE_DOMAINS.contains(&top))
}

/// The other host that a record names. The root stands for none.
pub(crate) fn target(record: &RData) -> Option<&Name> {
    let name = match record {
        RData::CNAME(alias) => &alias.0,
        RData::HTTPS(binding) => &binding.0.target_name,
        RData::MX(mail) => &mail.exchange,
        RData::NAPTR(rule) => &rule.replacement,
        RData::NS(server) => &server.0,
        RData::PTR(pointer) => &pointer.0,
        RData::SOA(zone) => &zone.mname,
        RData::SRV(service) => &service.target,
        RData::SVCB(binding) => &binding.target_name,
        _ => return None,
    };
    (!name.is_root()).then_some(name)
}

/// Keeps only the protocols and the port of an SVCB or HTTPS record. With an address hint, a client would skip the
/// made-up address, and with ECH it would hide the server's name from the gate. Gives `None` if the record is of no use
/// without what was removed.
pub(crate) fn strip_binding(mut binding: SVCB, allows_quic: bool) -> Option<SVCB> {
    let mut required = Vec::new();
    binding.svc_params.retain_mut(|(_, value)| match value {
        SvcParamValue::Mandatory(keys) => {
            required.extend(&keys.0);
            true
        }
        SvcParamValue::NoDefaultAlpn => {
            required.push(SvcParamKey::Alpn);
            true
        }
        SvcParamValue::Alpn(protocols) => {
            protocols.0.retain(|protocol| allows_quic || !protocol.starts_with("h3"));
            !protocols.0.is_empty()
        }
        SvcParamValue::Port(_) => true,
        // guard: bindings-have-no-hints-or-ech
        _ => false,
    });
    let has = |wanted: &SvcParamKey| binding.svc_params.iter().any(|(key, _)| key == wanted);
    required.iter().all(has).then_some(binding)
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::rr::rdata::svcb::{Alpn, EchConfigList, Mandatory};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_binding_that_needs_what_was_removed_is_dropped() {
        let h3 = (SvcParamKey::Alpn, SvcParamValue::Alpn(Alpn(vec!["h3".into()])));
        let only_h3 = vec![h3, (SvcParamKey::NoDefaultAlpn, SvcParamValue::NoDefaultAlpn)];
        let ech = SvcParamKey::EchConfigList;
        let needs_ech = vec![
            (SvcParamKey::Mandatory, SvcParamValue::Mandatory(Mandatory(vec![ech]))),
            (ech, SvcParamValue::EchConfigList(EchConfigList(vec![1]))),
        ];
        let is_kept = |parameters: &Vec<_>, allows_quic| {
            strip_binding(SVCB::new(1, Name::root(), parameters.clone()), allows_quic).is_some()
        };
        assert!(is_kept(&only_h3, true));
        assert!(!is_kept(&only_h3, false));
        assert!(!is_kept(&needs_ech, true));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_service_name_splits_after_its_last_underscored_label(
            prefix in r"(_?[ab]_?\.){0,3}_[ab]",
            base in r"([ab]_?\.){0,2}t",
        ) {
            let name = format!("{prefix}.{base}").parse().unwrap();
            let service = ServiceName::parse(&name).unwrap();
            prop_assert_eq!((service.prefix, service.base.to_string()), (&*prefix, base));
            prop_assert!(ServiceName::parse(&service.base).is_none());
        }
    }
}

//! Gives each name that the job may reach a made-up address, so that a connection's address says which name it is for.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use hashlink::LruCache;
use pinfold_model::{GATE_ADDRESS, Host};

use crate::policy::rules::Rules;

/// How many names are remembered, besides those of exact rules. The one that has gone unused the longest is forgotten.
const MAX_NAMES: usize = 8192;
/// Addresses come from the rest of 198.18.0.0/16, and then from the reserved 240.0.0.0/4. So a forgotten name's address
/// is refused, and does not lead to another name, for the next 250 million names.
const FIRST_RANGE_END: Ipv4Addr = Ipv4Addr::new(198, 18, 255, 254);
const SECOND_RANGE_START: Ipv4Addr = Ipv4Addr::new(240, 0, 0, 1);
const SECOND_RANGE_END: Ipv4Addr = Ipv4Addr::new(254, 255, 255, 254);

pub(crate) struct Names {
    addresses: LruCache<Arc<str>, Ipv4Addr>,
    names: HashMap<Ipv4Addr, Arc<str>>,
    last_address: Ipv4Addr,
}

impl Names {
    pub(crate) fn new() -> Self {
        Self {
            addresses: LruCache::new_unbounded(),
            names: HashMap::new(),
            last_address: GATE_ADDRESS,
        }
    }

    /// Where the job reaches `host`, which is a name or an address.
    pub(crate) fn address_of(&mut self, host: &Host, rules: &Rules) -> IpAddr {
        let name = match host {
            Host::Address(address) => return *address,
            Host::Name(name) | Host::Subdomains(name) => name.as_str(),
        };
        // The sandbox's own `/etc/hosts` answers for this name.
        if name == "localhost" {
            return Ipv4Addr::LOCALHOST.into();
        }
        if let Some(address) = self.addresses.get(name) {
            return (*address).into();
        }
        self.make_room(rules);
        let address = self.next_free_address(rules);
        let name = Arc::<str>::from(name);
        self.addresses.insert(name.clone(), address);
        self.names.insert(address, name);
        address.into()
    }

    /// The name that `address` stands for, or else the address itself.
    pub(crate) fn host_at(&mut self, address: IpAddr) -> Host {
        let address = address.to_canonical();
        if let IpAddr::V4(address) = address
            && let Some(name) = self.names.get(&address)
        {
            // This marks it as used.
            self.addresses.get(name);
            return Host::Name(name.to_string());
        }
        Host::Address(address)
    }

    fn make_room(&mut self, rules: &Rules) {
        // guard: names-are-bounded
        let limit = MAX_NAMES + rules.exact.len();
        while self.addresses.len() >= limit
            && let Some((name, address)) = self.addresses.remove_lru()
        {
            if rules.first_exact_rule(&Host::Name(name.to_string())).is_some() {
                self.addresses.insert(name, address);
            } else {
                self.names.remove(&address);
            }
        }
    }

    fn next_free_address(&mut self, rules: &Rules) -> Ipv4Addr {
        loop {
            let address = match self.last_address {
                FIRST_RANGE_END | SECOND_RANGE_END => SECOND_RANGE_START,
                last => Ipv4Addr::from_bits(last.to_bits() + 1),
            };
            self.last_address = address;
            let is_listed = rules.first_exact_rule(&Host::Address(address.into())).is_some();
            if !is_listed && !self.names.contains_key(&address) {
                return address;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use pinfold_model::OutboundRules;

    use super::*;

    #[test]
    fn a_flood_of_names_displaces_none_in_use_and_gives_no_address_twice() {
        let egress_rules = vec!["listed.test".parse().unwrap()];
        let rules = Rules::new(&OutboundRules { egress_rules, ..OutboundRules::default() });
        let mut names = Names::new();
        let [listed, used, idle] = ["listed.test", "used.test", "idle.test"].map(|name| {
            let host = Host::Name(name.into());
            (names.address_of(&host, &rules), host)
        });
        for number in 0..70_000 {
            names.address_of(&Host::Name(format!("n{number}.test")), &rules);
            if number % 1000 == 0 {
                assert_eq!(names.host_at(used.0), used.1);
            }
        }
        assert_eq!(names.host_at(listed.0), listed.1);
        assert_eq!(names.host_at(idle.0), Host::Address(idle.0));
        assert_eq!(names.names.len(), MAX_NAMES + 1);
    }
}

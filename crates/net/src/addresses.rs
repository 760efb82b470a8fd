//! Tells the public internet from everything else: IANA's special-purpose registries, and this
//! machine's own addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::route::reaches_this_machine;

const fn v4(a: u8, b: u8, c: u8, d: u8, length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), length)
}

const fn v6(a: u16, b: u16, length: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), length)
}

const SPECIAL_V4: [Ipv4Net; 15] = [
    v4(0, 0, 0, 0, 8),        // This host
    v4(10, 0, 0, 0, 8),       // Private
    v4(100, 64, 0, 0, 10),    // Carrier NAT, and some VPNs
    v4(127, 0, 0, 0, 8),      // Loopback
    v4(168, 63, 129, 16, 32), // Azure's host agent, which looks public
    v4(169, 254, 0, 0, 16),   // Link-local, and cloud metadata
    v4(172, 16, 0, 0, 12),    // Private
    v4(192, 0, 0, 0, 24),     // Protocol assignments
    v4(192, 0, 2, 0, 24),     // Documentation
    v4(192, 88, 99, 0, 24),   // 6to4 relays
    v4(192, 168, 0, 0, 16),   // Private
    v4(198, 18, 0, 0, 15),    // Benchmarking
    v4(198, 51, 100, 0, 24),  // Documentation
    v4(203, 0, 113, 0, 24),   // Documentation
    v4(224, 0, 0, 0, 3),      // Multicast, reserved and broadcast
];
const GLOBAL_V6: Ipv6Net = v6(0x2000, 0, 3);
/// Protocol assignments with Teredo, documentation, 6to4, and documentation again.
const SPECIAL_V6: [Ipv6Net; 4] =
    [v6(0x2001, 0, 23), v6(0x2001, 0xdb8, 32), v6(0x2002, 0, 16), v6(0x3fff, 0, 20)];
/// An IPv6-only network reaches IPv4 through these.
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);

/// The IPv4 address that an IPv4-mapped or NAT64 address stands for, or else the address itself.
pub fn real_address(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) if NAT64.contains(&address) => {
            Ipv4Addr::from_bits(address.to_bits() as u32).into()
        }
        other => other,
    }
}

/// The address that is really reached, if it is not on the public internet: a loopback, private or
/// reserved address, or one of this machine's own, in any of its IPv6 forms.
pub fn private_address(address: IpAddr) -> Option<IpAddr> {
    let address = real_address(address);
    // An address that cannot be checked is not known to be public.
    // guard: own-address-is-private
    let is_private = is_special(address) || reaches_this_machine(address).unwrap_or(true);
    is_private.then_some(address)
}

/// Whether all of `range` is private or reserved.
pub fn is_special_range(range: &IpNet) -> bool {
    match range {
        IpNet::V4(range) => SPECIAL_V4.iter().any(|special| special.contains(range)),
        IpNet::V6(range) => {
            let is_global = GLOBAL_V6.contains(range) || range.contains(&GLOBAL_V6);
            !is_global || SPECIAL_V6.iter().any(|special| special.contains(range))
        }
    }
}

fn is_special(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => SPECIAL_V4.iter().any(|range| range.contains(&address)),
        IpAddr::V6(address) => {
            !GLOBAL_V6.contains(&address) || SPECIAL_V6.iter().any(|range| range.contains(&address))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn special_addresses_are_private_and_their_neighbours_are_not() {
        let special = "0.0.0.1 10.255.255.255 100.64.0.0 127.0.0.2 169.254.169.254 172.31.0.1 192.168.0.1 198.19.0.1 \
                       224.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 ::ffff:127.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 100::1 \
                       2001::1 2001:db8::1 2002:a00:1:: fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        let public = "9.255.255.255 11.0.0.0 100.128.0.0 172.32.0.0 198.20.0.0 223.255.255.255 ::ffff:11.0.0.1 \
                      64:ff9b::b00:1 2001:200::1 2a00::1";
        for (list, expected) in [(special, true), (public, false)] {
            for address in list.split_whitespace() {
                assert_eq!(
                    private_address(address.parse().unwrap()).is_some(),
                    expected,
                    "{address}"
                );
            }
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn every_form_of_an_ipv4_address_is_judged_alike(bits: u32) {
            let plain = Ipv4Addr::from_bits(bits);
            let translated = Ipv6Addr::from_bits(NAT64.addr().to_bits() | u128::from(bits));
            for form in [plain.to_ipv6_mapped(), translated] {
                prop_assert_eq!(private_address(form.into()), private_address(plain.into()));
            }
            prop_assert!(!(plain.is_private() || plain.is_loopback() || plain.is_multicast()) || private_address(plain.into()).is_some());
        }
    }
}

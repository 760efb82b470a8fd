//! Decides which addresses a job's rules may lead to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use pinfold_net::private_address;

/// A sandbox's own addresses. glibc resolves names only to the families that a machine has an address in.
pub(crate) const OWN_IPV4: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
pub(crate) const OWN_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd70, 0x696e, 0x666f, 0x6c64, 0, 0, 0, 1);

/// The address that is really reached, if it is neither public nor one of the `exceptions`.
pub(crate) fn forbidden(address: IpAddr, exceptions: &[IpNet]) -> Option<IpAddr> {
    private_address(address)
        .filter(|address| !exceptions.iter().any(|range| range.contains(address)))
}

/// Programs announce themselves by multicast and broadcast unasked, and no rule could allow that.
pub(crate) fn is_one_host(address: IpAddr) -> bool {
    !address.is_multicast() && address != Ipv4Addr::BROADCAST
}

/// The flag that would make an exception of `address`.
pub(crate) fn flag_for(address: IpAddr) -> String {
    format!("--allow-private {}", IpNet::from(address))
}

#[cfg(test)]
mod tests {
    use ipnet::Ipv4Net;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn an_exception_covers_every_form_of_an_ipv4_address(bits: u32, length in 0u8..=32) {
            let plain = Ipv4Addr::from_bits(bits);
            let exception = [Ipv4Net::new(plain, length).unwrap().into()];
            for prefix in ["", "::ffff:", "64:ff9b::"] {
                prop_assert_eq!(forbidden(format!("{prefix}{plain}").parse().unwrap(), &exception), None);
            }
        }
    }
}

//! Decides which addresses a job's rules may lead to.

use std::net::IpAddr;

use ipnet::IpNet;
use pinfold_net::private_address;

/// The address that is really reached, if it is neither public nor one of the `exceptions`.
pub(crate) fn forbidden(address: IpAddr, exceptions: &[IpNet]) -> Option<IpAddr> {
    private_address(address)
        .filter(|address| !exceptions.iter().any(|range| range.contains(address)))
}

/// The flag that would make an exception of `address`.
pub(crate) fn flag_for(address: IpAddr) -> String {
    format!("--allow-private {}", IpNet::from(address))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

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

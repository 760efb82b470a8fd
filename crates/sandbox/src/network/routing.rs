//! Requests that set up loopback, its addresses and its routes.

use std::net::{IpAddr, Ipv4Addr};

use rustix::net::AddressFamily;

use super::netlink::{Request, attribute, message, octets};
use super::sockets::family_of;

const LOOPBACK_INDEX: [u8; 4] = 1u32.to_ne_bytes();

/// `ip link set lo up`
pub(crate) fn loopback_up() -> Request {
    let up = (libc::IFF_UP as u32).to_ne_bytes();
    request(libc::RTM_SETLINK, &[[0; 4], LOOPBACK_INDEX, up, up].concat(), &[])
}

/// `ip address add ADDRESS dev lo`
pub(super) fn add_address(address: IpAddr) -> Request {
    let bytes = octets(address);
    let family = family_of(address).as_raw() as u8;
    let head = [family, bytes.len() as u8 * 8, libc::IFA_F_NODAD as u8, libc::RT_SCOPE_UNIVERSE];
    let attributes = [attribute(libc::IFA_LOCAL, &bytes)];
    request(libc::RTM_NEWADDR, &[head, LOOPBACK_INDEX].concat(), &attributes)
}

/// `ip route replace default dev lo src SOURCE table default`
///
/// Packets come back in through loopback, yet their addresses are not local: a job cannot bind one.
pub(super) fn route_ipv4_through_loopback(source: Ipv4Addr) -> Request {
    let route = [libc::RT_TABLE_DEFAULT, libc::RTPROT_BOOT, libc::RT_SCOPE_LINK, libc::RTN_UNICAST];
    default_route(AddressFamily::INET, route, &[attribute(libc::RTA_PREFSRC, &source.octets())])
}

/// `ip route add local default dev lo`
pub(super) fn make_every_address_local(family: AddressFamily) -> Request {
    let route = [libc::RT_TABLE_LOCAL, libc::RTPROT_BOOT, libc::RT_SCOPE_HOST, libc::RTN_LOCAL];
    default_route(family, route, &[])
}

/// `route` is the table, origin, scope and type of `struct rtmsg`.
fn default_route(family: AddressFamily, route: [u8; 4], more: &[Vec<u8>]) -> Request {
    let fixed_part = [[family.as_raw() as u8, 0, 0, 0], route, [0; 4]].concat();
    let attributes = [&[attribute(libc::RTA_OIF, &LOOPBACK_INDEX)], more].concat();
    request(libc::RTM_NEWROUTE, &fixed_part, &attributes)
}

fn request(kind: u16, fixed_part: &[u8], attributes: &[Vec<u8>]) -> Request {
    let flags = libc::NLM_F_ACK | libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
    let body = [fixed_part, &attributes.concat()].concat();
    Request { service: None, bytes: message(kind, flags, &body) }
}

//! The few nftables rules that Pinfold needs, as netlink messages. They exist only in a sandbox's namespace.
//!
//! The numbers of attributes are those of `linux/netfilter/nf_tables.h`.

use std::net::{IpAddr, SocketAddr};

use rustix::net::netlink::NETFILTER;

use super::netlink::{Request, attribute, message, nested, octets};

/// The packet mark of whatever the job sends to an address that is not its own.
pub(super) const HELD_MARK: u32 = 1;
/// The packet mark of whatever the gate injects. A job lacks the capability to mark a packet.
pub(super) const INJECTED_MARK: u32 = 2;

const TABLE: &str = "pinfold";
const INTERCEPT_CHAIN: &str = "intercept";
const PING_CHAIN: &str = "ping";
const IPV4_LOOPBACK_PREFIX: [u8; 1] = [127];
const ICMP_ECHO_REQUEST: u8 = 8;
const ICMPV6_ECHO_REQUEST: u8 = 128;
const ICMPV6_PROHIBITED: u8 = 1;

/// ```text
/// chain intercept { type filter hook prerouting priority mangle; policy drop;
///     ip daddr 127.0.0.0/8 accept
///     meta mark 0 meta mark set HELD_MARK
///     tproxy to INTERCEPTOR accept
/// }
/// ```
///
/// With `refuses_ping`, an echo request to anywhere but loopback fails as it is sent, rather than going unanswered.
pub(super) fn intercept(interceptor: SocketAddr, refuses_ping: bool) -> Request {
    let address = interceptor.ip();
    let loopback = if address.is_ipv4() { IPV4_LOOPBACK_PREFIX.to_vec() } else { octets(address) };
    let mut batch = Batch::new(address);
    batch.add(libc::NFT_MSG_NEWTABLE, 0, &[text(1, TABLE)]);
    batch.add_chain(INTERCEPT_CHAIN, libc::NF_INET_PRE_ROUTING, libc::NF_DROP);
    let is_loopback = [load_destination(address, loopback.len()), equals(&loopback)];
    batch.append(INTERCEPT_CHAIN, &[&is_loopback[..], &[verdict(libc::NF_ACCEPT)]].concat());
    let mark = [
        load_meta(libc::NFT_META_MARK),
        equals(&0u32.to_ne_bytes()),
        load_value(libc::NFT_REG_1, &HELD_MARK.to_ne_bytes()),
        expression("meta", &[number(2, libc::NFT_META_MARK), number(3, libc::NFT_REG_1)]),
    ];
    batch.append(INTERCEPT_CHAIN, &mark);
    let tproxy = [number(1, batch.family), number(2, libc::NFT_REG_1), number(3, libc::NFT_REG_2)];
    let divert = [
        load_value(libc::NFT_REG_1, &octets(address)),
        load_value(libc::NFT_REG_2, &interceptor.port().to_be_bytes()),
        expression("tproxy", &tproxy),
        verdict(libc::NF_ACCEPT),
    ];
    batch.append(INTERCEPT_CHAIN, &divert);
    if refuses_ping {
        batch.add_chain(PING_CHAIN, libc::NF_INET_LOCAL_OUT, libc::NF_ACCEPT);
        let (protocol, echo_request, refusal) = match address {
            IpAddr::V4(_) => (libc::IPPROTO_ICMP, ICMP_ECHO_REQUEST, verdict(libc::NF_DROP)),
            // IPv6 does not tell the sender of an echo request that it was dropped.
            IpAddr::V6(_) => (libc::IPPROTO_ICMPV6, ICMPV6_ECHO_REQUEST, reject(ICMPV6_PROHIBITED)),
        };
        let refuse = [
            load_meta(libc::NFT_META_L4PROTO),
            equals(&[protocol as u8]),
            load_payload(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, 1),
            equals(&[echo_request]),
            load_destination(address, loopback.len()),
            compare(libc::NFT_CMP_NEQ, &loopback),
            refusal,
        ];
        batch.append(PING_CHAIN, &refuse);
    }
    batch.finish()
}

/// `insert rule intercept ip daddr ADDRESS accept`
pub(super) fn exempt(address: IpAddr) -> Request {
    let bytes = octets(address);
    let mut batch = Batch::new(address);
    let rule = [load_destination(address, bytes.len()), equals(&bytes), verdict(libc::NF_ACCEPT)];
    batch.add_rule(INTERCEPT_CHAIN, 0, &rule);
    batch.finish()
}

/// Changes that the kernel makes all at once, or not at all.
struct Batch {
    family: i32,
    /// The type, flags and body of each.
    messages: Vec<(u16, i32, Vec<u8>)>,
}

impl Batch {
    /// For the table of the family that `address` is in.
    fn new(address: IpAddr) -> Self {
        let family = if address.is_ipv4() { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
        Self { family, messages: Vec::new() }
    }

    fn add(&mut self, kind: i32, flags: i32, attributes: &[Vec<u8>]) {
        let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
        let body = [&[self.family as u8, 0, 0, 0], &attributes.concat()[..]].concat();
        self.messages.push((kind, libc::NLM_F_CREATE | flags, body));
    }

    fn add_chain(&mut self, name: &str, hook: i32, policy: i32) {
        let hook = nested(4, &[number(1, hook), number(2, libc::NF_IP_PRI_MANGLE)]);
        let attributes =
            [text(1, TABLE), text(3, name), hook, number(5, policy), text(7, "filter")];
        self.add(libc::NFT_MSG_NEWCHAIN, 0, &attributes);
    }

    fn append(&mut self, chain: &str, expressions: &[Vec<u8>]) {
        self.add_rule(chain, libc::NLM_F_APPEND, expressions);
    }

    fn add_rule(&mut self, chain: &str, flags: i32, expressions: &[Vec<u8>]) {
        let attributes = [text(1, TABLE), text(2, chain), nested(4, expressions)];
        self.add(libc::NFT_MSG_NEWRULE, flags, &attributes);
    }

    /// Only the last message is acknowledged, so the first reply is the first failure if there is any.
    fn finish(mut self) -> Request {
        if let Some((_, flags, _)) = self.messages.last_mut() {
            *flags |= libc::NLM_F_ACK;
        }
        let subsystem = [[0, 0], (libc::NFNL_SUBSYS_NFTABLES as u16).to_be_bytes()].concat();
        let mut bytes = message(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &subsystem);
        for (kind, flags, body) in self.messages {
            bytes.extend(message(kind, flags, &body));
        }
        bytes.extend(message(libc::NFNL_MSG_BATCH_END as u16, 0, &subsystem));
        Request { service: Some(NETFILTER), bytes }
    }
}

/// Loads the first `length` bytes of the destination of a packet that is of the same family as `address`.
fn load_destination(address: IpAddr, length: usize) -> Vec<u8> {
    let offset = if address.is_ipv4() { 16 } else { 24 };
    load_payload(libc::NFT_PAYLOAD_NETWORK_HEADER, offset, length as i32)
}

fn load_payload(header: i32, offset: i32, length: i32) -> Vec<u8> {
    let attributes =
        [number(1, libc::NFT_REG_1), number(2, header), number(3, offset), number(4, length)];
    expression("payload", &attributes)
}

fn load_meta(key: i32) -> Vec<u8> {
    expression("meta", &[number(1, libc::NFT_REG_1), number(2, key)])
}

fn load_value(register: i32, value: &[u8]) -> Vec<u8> {
    expression("immediate", &[number(1, register), nested(2, &[attribute(1, value)])])
}

fn equals(value: &[u8]) -> Vec<u8> {
    compare(libc::NFT_CMP_EQ, value)
}

/// Goes on to the next rule, unless what was last loaded passes.
fn compare(operator: i32, value: &[u8]) -> Vec<u8> {
    let value = nested(3, &[attribute(1, value)]);
    expression("cmp", &[number(1, libc::NFT_REG_1), number(2, operator), value])
}

fn verdict(code: i32) -> Vec<u8> {
    let data = nested(2, &[nested(2, &[number(1, code)])]);
    expression("immediate", &[number(1, libc::NFT_REG_VERDICT), data])
}

/// Answers with this code of ICMP's "destination unreachable".
fn reject(code: u8) -> Vec<u8> {
    expression("reject", &[number(1, libc::NFT_REJECT_ICMP_UNREACH), attribute(2, &[code])])
}

fn expression(name: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    nested(1, &[text(1, name), nested(2, attributes)])
}

fn number(kind: u16, value: i32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, &[value.as_bytes(), b"\0"].concat())
}

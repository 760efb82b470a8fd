//! What all of a gate's tasks share: its rules, its limits, and its record of what was allowed and denied.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use pinfold_model::{DenialReason, EgressRule, Host, Protocol};
use pinfold_sandbox::NetworkNamespace;
use tokio::sync::{Semaphore, watch};

use crate::policy::addresses;
use crate::policy::config::{GateConfig, INFERENCE_ADDRESS};
use crate::policy::rules::{AllowedBy, Rules};
use crate::state::authority::Authority;
use crate::state::budget::Http2Budgets;
use crate::state::denied_addresses::DeniedAddresses;
use crate::state::inbound::InboundState;
use crate::state::inside::SocketPool;
use crate::state::local_dns::LocalDns;
use crate::state::meter::Throttle;
use crate::state::names::Names;
use crate::state::peers::Peers;
use crate::state::record::TrafficRecord;
use crate::state::resolver::PinningResolver;
use crate::state::routes::{Route, RouteKind};
use crate::state::slots::Slots;
use crate::state::tls_client::TlsClient;

/// The job's datagrams that wait to be sent may take a second's worth of its bandwidth, within these bounds.
const MIN_UDP_QUEUE_BYTES: u64 = 256 << 10;
const MAX_UDP_QUEUE_BYTES: u64 = 4 << 20;

/// Asking the routing table whether an address is this machine's is a tenth of a connection's cost, so a burst of
/// connections shares one answer.
const ADDRESS_CHECK_LIFETIME: Duration = Duration::from_millis(10);
const MAX_CHECKED_ADDRESSES: usize = 64;

pub(crate) type RuleChanges = watch::Receiver<Arc<Rules>>;

pub(crate) struct GateState {
    /// Its `rules` are those that the gate started with.
    pub(crate) config: GateConfig,
    pub(crate) rules: watch::Sender<Arc<Rules>>,
    pub(crate) names: Mutex<Names>,
    pub(crate) record: TrafficRecord,
    pub(crate) throttle: Arc<Throttle>,
    pub(crate) slots: Arc<Slots>,
    /// The room that is left for datagrams that wait to be sent.
    pub(crate) udp_queue_bytes: Semaphore,
    pub(crate) inbound: InboundState,
    /// A gate has one only if the job has secrets.
    pub(crate) authority: Option<Authority>,
    pub(crate) tls_client: TlsClient,
    pub(crate) resolver: Arc<PinningResolver>,
    pub(crate) local_dns: LocalDns,
    pub(crate) http2_budgets: Http2Budgets,
    pub(crate) denied_addresses: DeniedAddresses,
    /// When each was checked, and what [`Self::forbidden`] gave.
    checked_addresses: Mutex<LruCache<IpAddr, (Instant, Option<IpAddr>)>>,
    /// `None` if the gate only downloads a file, and has no sandbox.
    inside: Option<SocketPool>,
    /// Only if the sandbox has joined a shared network.
    pub(crate) peers: Option<Arc<Peers>>,
}

impl GateState {
    pub(crate) fn new(
        config: GateConfig,
        authority: Option<Authority>,
        namespace: Option<NetworkNamespace>,
    ) -> Self {
        let throttle = Arc::new(Throttle::new(config.max_bytes_per_sec));
        let udp_queue_bytes =
            config.max_bytes_per_sec.clamp(MIN_UDP_QUEUE_BYTES, MAX_UDP_QUEUE_BYTES);
        Self {
            rules: watch::Sender::new(Arc::new(Rules::new(&config.rules))),
            names: Mutex::new(Names::new()),
            record: TrafficRecord::default(),
            throttle: throttle.clone(),
            slots: Slots::new(config.max_connections),
            udp_queue_bytes: Semaphore::new(udp_queue_bytes as usize),
            inbound: InboundState::new(config.max_connections),
            authority,
            tls_client: TlsClient::default(),
            resolver: Arc::new(PinningResolver::new(throttle)),
            local_dns: LocalDns::default(),
            http2_budgets: Http2Budgets::default(),
            denied_addresses: DeniedAddresses::default(),
            checked_addresses: Mutex::new(LruCache::new(MAX_CHECKED_ADDRESSES)),
            inside: namespace.map(SocketPool::new),
            peers: None,
            config,
        }
    }

    /// Makes sockets in the sandbox.
    pub(crate) fn inside(&self) -> &SocketPool {
        self.inside.as_ref().expect("only a gate that is open on a sandbox serves one")
    }

    /// The rules as they are now.
    pub(crate) fn rules(&self) -> Arc<Rules> {
        self.rules.borrow().clone()
    }

    /// The route for what the job sent to `address`. Gives `None`, and records a denial, if no rule allows it.
    pub(crate) fn admit(&self, address: SocketAddr, protocol: Protocol) -> Option<Arc<Route>> {
        let localhost =
            || EgressRule { host: Host::Name("localhost".into()), port: address.port(), protocol };
        if let Some(server) = &self.config.inference
            && (address, protocol) == (INFERENCE_ADDRESS, Protocol::Tcp)
        {
            let kind = RouteKind::ModelServer(server.clone());
            return Some(self.record.route(kind, localhost(), true));
        }
        if self.is_on_shared_network(address.ip()) {
            return self.admit_peer(address, protocol);
        }
        let rules = self.rules();
        let destination =
            if address.ip() == Ipv4Addr::LOCALHOST && rules.exact.contains(&localhost()) {
                localhost()
            } else {
                let host = self.names.lock().host_at(address.ip());
                EgressRule { host, port: address.port(), protocol }
            };
        let reason = match rules.allow(&destination) {
            // The sandbox's loopback is its own, unless a rule names it.
            Ok(by) if by == AllowedBy::ExactRule || !address.ip().is_loopback() => {
                let is_exact = by == AllowedBy::ExactRule;
                return Some(self.record.route(RouteKind::Outside, destination, is_exact));
            }
            Ok(_) => DenialReason::NotListed,
            Err(reason) => reason,
        };
        self.deny_by_rules(&destination.host, Some(address.port()), protocol, reason);
        None
    }

    /// Records a denial on a route that the rules allow.
    pub(crate) fn deny(&self, route: &Route, reason: DenialReason) {
        let EgressRule { host, port, protocol } = &route.rule;
        self.record.deny((host, Some(*port), *protocol), reason, None);
    }

    /// Records an attempt that the rules do not allow. A DNS query has no port.
    pub(crate) fn deny_by_rules(
        &self,
        host: &Host,
        port: Option<u16>,
        protocol: Protocol,
        reason: DenialReason,
    ) {
        let flags = (reason == DenialReason::NotListed).then(|| {
            let rule = EgressRule { host: host.clone(), port: port.unwrap_or(443), protocol };
            let private = match host {
                Host::Address(address) => self.forbidden(*address),
                _ => None,
            };
            match private {
                Some(address) => format!("--allow {rule} {}", addresses::flag_for(address)),
                None => format!("--allow {rule}"),
            }
        });
        self.record.deny((host, port, protocol), reason, flags);
    }

    /// The address that is really reached, if it is private and the operator has made no exception for it.
    pub(crate) fn forbidden(&self, address: IpAddr) -> Option<IpAddr> {
        let mut checked = self.checked_addresses.lock();
        if let Some((at, result)) = checked.get(&address)
            && at.elapsed() < ADDRESS_CHECK_LIFETIME
        {
            return *result;
        }
        let result = addresses::forbidden(address, &self.config.allow_private);
        checked.insert(address, (Instant::now(), result));
        result
    }
}

//! The record of where a job's traffic went, and of what was denied. A job cannot make it grow past a bound.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use pinfold_model::{
    Allowed, DenialReason, Denied, EgressRule, Host, Inbound, NetworkReport, Protocol,
};

use crate::state::meter::RouteStats;
use crate::state::routes::{Route, RouteKind};

const MAX_DENIALS: usize = 256;
/// Of names that no rule lists exactly. A job can try any number, and they must not crowd out its connections.
const MAX_FAILED_LOOKUPS: usize = 16;
const MAX_ROUTES: usize = 1024;
/// The destinations of exact rules have room of their own, so a job cannot crowd them out.
const MAX_EXACT_ROUTES: usize = 8192;

/// What a job has sent and tried to send.
#[derive(Default)]
pub struct Traffic {
    /// The bytes that left for other machines, whether or not the report had room for them.
    pub egress_bytes: u64,
    pub report: NetworkReport,
}

#[derive(Default)]
pub(crate) struct TrafficRecord {
    entries: Mutex<Entries>,
    pub(crate) egress_bytes: Arc<AtomicU64>,
}

type RouteKey = (RouteKind, EgressRule);

#[derive(Default)]
struct Entries {
    routes: BTreeMap<RouteKey, Arc<Route>>,
    /// How many of them no rule lists exactly.
    open_ended_routes: usize,
    /// Those of the latter that had carried no connection when last looked at, the oldest first.
    unused_routes: VecDeque<RouteKey>,
    denials: BTreeMap<(Host, Option<u16>, Protocol, DenialReason), Denied>,
    /// By the port inside.
    inbound: BTreeMap<u16, Arc<RouteStats>>,
    failed_lookups: BTreeSet<EgressRule>,
    is_truncated: bool,
}

impl Entries {
    /// Drops the oldest open-ended route that led nowhere, so that a scan cannot hide where traffic really went.
    fn drop_an_unused_route(&mut self) {
        for _ in 0..self.unused_routes.len() {
            let Some(key) = self.unused_routes.pop_front() else { return };
            let route = &self.routes[&key];
            if route.stats.connections.load(Relaxed) > 0 {
                continue;
            }
            // It is still being dialled.
            if Arc::strong_count(route) > 1 {
                self.unused_routes.push_back(key);
                continue;
            }
            self.is_truncated |= route.stats.error.lock().is_some();
            self.routes.remove(&key);
            self.open_ended_routes -= 1;
            return;
        }
    }
}

impl TrafficRecord {
    /// The route to a destination that is allowed. If the record is full, it works but is not listed.
    pub(crate) fn route(&self, kind: RouteKind, rule: EgressRule, is_exact: bool) -> Arc<Route> {
        let key = (kind, rule);
        let mut entries = self.entries.lock();
        if let Some(route) = entries.routes.get(&key) {
            return route.clone();
        }
        let (kind, rule) = key.clone();
        let total = (kind == RouteKind::Outside).then(|| self.egress_bytes.clone());
        let route = Arc::new(Route { rule, kind, stats: RouteStats::new(total) });
        if !is_exact && entries.open_ended_routes >= MAX_ROUTES {
            // guard: unused-routes-make-room
            entries.drop_an_unused_route();
        }
        let (count, limit) = if is_exact {
            (entries.routes.len() - entries.open_ended_routes, MAX_EXACT_ROUTES)
        } else {
            (entries.open_ended_routes, MAX_ROUTES)
        };
        // guard: routes-are-bounded
        if count < limit {
            if !is_exact {
                entries.open_ended_routes += 1;
                entries.unused_routes.push_back(key.clone());
            }
            entries.routes.insert(key, route.clone());
        } else {
            entries.is_truncated = true;
        }
        route
    }

    /// The counters of a port inside that is being called. If the record is full, they work but are not listed.
    pub(crate) fn inbound(&self, port: u16) -> Arc<RouteStats> {
        // guard: replies-to-callers-are-egress
        let total = Some(self.egress_bytes.clone());
        let mut entries = self.entries.lock();
        if entries.inbound.len() >= MAX_ROUTES && !entries.inbound.contains_key(&port) {
            entries.is_truncated = true;
            return Arc::new(RouteStats::new(total));
        }
        entries.inbound.entry(port).or_insert_with(|| Arc::new(RouteStats::new(total))).clone()
    }

    pub(crate) fn failed_lookup(&self, rule: EgressRule, is_exact: bool, cause: impl ToString) {
        if !is_exact {
            let mut entries = self.entries.lock();
            let listed = &mut entries.failed_lookups;
            if listed.len() >= MAX_FAILED_LOOKUPS && !listed.contains(&rule) {
                entries.is_truncated = true;
                return;
            }
            listed.insert(rule.clone());
        }
        self.route(RouteKind::Outside, rule, is_exact).stats.record_error(cause);
    }

    /// `flag` is what would permit the traffic, if anything would. A DNS query has no port.
    pub(crate) fn deny(
        &self,
        (host, port, protocol): (&Host, Option<u16>, Protocol),
        reason: DenialReason,
        flag: Option<String>,
    ) {
        let key = (host.clone(), port, protocol, reason);
        let mut entries = self.entries.lock();
        // guard: denials-are-bounded
        let has_room = entries.denials.len() < MAX_DENIALS;
        if !has_room && !entries.denials.contains_key(&key) {
            entries.is_truncated = true;
            return;
        }
        let first = || Denied { host: host.clone(), port, protocol, reason, count: 0, flag };
        let denied = entries.denials.entry(key).or_insert_with(first);
        denied.count += 1;
        // The host is left out, since a job can put anything in a name, and the outcome lists it.
        if denied.count == 1 {
            tracing::debug!(%reason, port, "denied");
        }
    }

    pub(crate) fn traffic(&self) -> Traffic {
        let entries = self.entries.lock();
        let allowed = entries.routes.values().map(|route| Allowed {
            host: route.rule.host.clone(),
            port: route.rule.port,
            protocol: route.rule.protocol,
            connections: route.stats.connections.load(Relaxed),
            bytes_sent: route.stats.sent.load(Relaxed),
            bytes_received: route.stats.received.load(Relaxed),
            error: route.stats.error.lock().clone(),
        });
        let inbound = entries.inbound.iter().map(|(port, stats)| Inbound {
            port: *port,
            connections: stats.connections.load(Relaxed),
            bytes_sent: stats.sent.load(Relaxed),
            bytes_received: stats.received.load(Relaxed),
            error: stats.error.lock().clone(),
        });
        let report = NetworkReport {
            allowed: allowed
                .filter(|entry| entry.connections > 0 || entry.error.is_some())
                .collect(),
            denied: entries.denials.values().cloned().collect(),
            truncated: entries.is_truncated,
            inbound: inbound.collect(),
        };
        Traffic { egress_bytes: self.egress_bytes.load(Relaxed), report }
    }

    /// A figure that grows whenever the job's data is sent on, wherever to.
    pub(crate) fn progress(&self) -> u64 {
        let entries = self.entries.lock();
        let sent = entries.routes.values().map(|route| route.stats.sent.load(Relaxed));
        sent.sum::<u64>() + self.egress_bytes.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::meter::Direction;

    #[test]
    fn a_full_record_says_so_and_still_counts_every_byte() {
        let record = TrafficRecord::default();
        let send = |rule: &str, is_exact| {
            let route = record.route(RouteKind::Outside, rule.parse().unwrap(), is_exact);
            route.stats.connections.fetch_add(1, Relaxed);
            route.stats.add(Direction::Out, 3);
        };
        send("first.test", true);
        for port in 1..=2000 {
            send(&format!("a.test:{port}"), false);
        }
        send("listed.test", true);
        let Traffic { egress_bytes, report } = record.traffic();
        assert_eq!((egress_bytes, report.allowed.len()), (6006, MAX_ROUTES + 2));
        assert!(report.truncated);
    }

    #[test]
    fn a_scan_of_closed_ports_hides_no_connection() {
        let record = TrafficRecord::default();
        let route = |rule: &str| record.route(RouteKind::Outside, rule.parse().unwrap(), false);
        let connect = |route: Arc<Route>| route.stats.connections.fetch_add(1, Relaxed);
        connect(route("before.test"));
        let slow = route("during.test");
        for port in 1..=3000 {
            route(&format!("closed.test:{port}")).stats.record_error("refused");
        }
        connect(slow);
        connect(route("later.test"));
        let report = record.traffic().report;
        let reached = report.allowed.iter().filter(|entry| entry.connections > 0);
        assert_eq!(
            (reached.count(), report.allowed.len(), report.truncated),
            (3, MAX_ROUTES, true)
        );
    }
}

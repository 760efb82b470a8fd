//! A route is one destination of a job's traffic, with its counters.

use std::sync::Arc;

use pinfold_model::{DenialReason, EgressRule};

use crate::state::members::Member;
use crate::state::meter::RouteStats;

pub(crate) struct Route {
    /// The destination as the job knows it. Its host is never a wildcard.
    pub(crate) rule: EgressRule,
    pub(crate) kind: RouteKind,
    pub(crate) stats: RouteStats,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RouteKind {
    /// A host that the job's outbound rules allow.
    Outside,
    /// The model server, with where it really is. Its traffic is not inspected, and is not egress.
    ModelServer(EgressRule),
    /// Another member of the shared network. Its traffic is not inspected, and is not egress.
    Peer(Arc<Member>),
}

/// Why a route cannot be followed just now. The details are already in the gate's record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RouteError {
    Denied(DenialReason),
    NoSuchName,
    Unreachable,
}

/// How closely the gate reads TLS on port 443 and HTTP on port 80, and any traffic to a secret's host.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Inspection {
    /// The job may reach any host, so no name that it could give matters.
    None,
    /// It may give any name that is not denied.
    Screen,
    /// It must give the name of the route's host.
    MatchHost,
}

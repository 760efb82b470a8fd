//! Looks up the names that a job asks for, and tells the job's owner why a lookup failed.

use std::time::{Duration, Instant};

use pinfold_model::Host;

use crate::state::name_servers::LookupError;
use crate::state::resolver::Resolved;
use crate::state::shared::GateState;

/// A lookup that has waited this long when the job ends is reported, since it may be why the job gave up.
const SLOW_LOOKUP: Duration = Duration::from_secs(1);

impl GateState {
    /// `name` must be one that the rules allow.
    pub(crate) async fn look_up(&self, name: &Host) -> Result<Resolved, LookupError> {
        self.resolver.addresses(&self.rules().spell_for_lookup(name, name)).await
    }

    /// Waits for `lookup`, and records it against `name` if the host's resolver fails.
    pub(crate) async fn explaining<T>(
        &self,
        name: &Host,
        lookup: impl Future<Output = Result<T, LookupError>>,
    ) -> Result<T, LookupError> {
        let mut pending = PendingLookup { gate: self, name, since: Some(Instant::now()) };
        let found = lookup.await;
        pending.since = None;
        if let Err(failure @ LookupError::NoAnswer(_)) = &found {
            self.record_failed_lookup(name, failure);
        }
        found
    }

    pub(crate) fn record_failed_lookup(&self, name: &Host, cause: impl ToString) {
        let rules = self.rules();
        let is_exact = rules.first_exact_rule(name).is_some();
        self.record.failed_lookup(rules.first_destination(name), is_exact, cause);
    }
}

/// Dropping it with `since` set means that the job has ended first.
struct PendingLookup<'a> {
    gate: &'a GateState,
    name: &'a Host,
    since: Option<Instant>,
}

impl Drop for PendingLookup<'_> {
    fn drop(&mut self) {
        if self.since.is_some_and(|since| since.elapsed() >= SLOW_LOOKUP) {
            let cause =
                "its name was still being looked up; check the name servers in /etc/resolv.conf";
            self.gate.record_failed_lookup(self.name, cause);
        }
    }
}

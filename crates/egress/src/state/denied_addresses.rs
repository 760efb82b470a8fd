//! The addresses of the names that a job may not reach, so that it cannot reach them by number instead.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use pinfold_model::Host;
use pinfold_net::real_address;
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use crate::policy::rules::Rules;
use crate::state::pins::MIN_PIN_TIME;
use crate::state::resolver::PinningResolver;

const MAX_LOOKUPS_AT_ONCE: usize = 32;

/// Nothing is looked up until the job first connects to a bare address.
#[derive(Default)]
pub(crate) struct DeniedAddresses(Mutex<Option<Found>>);

struct Found {
    rules: Arc<Rules>,
    addresses: HashSet<IpAddr>,
    at: Instant,
}

impl DeniedAddresses {
    pub(crate) async fn contains(
        &self,
        address: IpAddr,
        rules: &Arc<Rules>,
        resolver: &Arc<PinningResolver>,
    ) -> bool {
        if rules.denied_names.is_empty() {
            return false;
        }
        let mut last = self.0.lock().await;
        let is_fresh =
            |found: &Found| Arc::ptr_eq(&found.rules, rules) && found.at.elapsed() < MIN_PIN_TIME;
        if !last.as_ref().is_some_and(is_fresh) {
            let addresses = Box::pin(look_up_all(&rules.denied_names, resolver)).await;
            *last = Some(Found { rules: rules.clone(), addresses, at: Instant::now() });
        }
        last.as_ref().is_some_and(|found| found.addresses.contains(&real_address(address)))
    }
}

/// A wildcard has no addresses that could be looked up.
async fn look_up_all(names: &[Host], resolver: &Arc<PinningResolver>) -> HashSet<IpAddr> {
    let mut addresses = HashSet::new();
    for batch in names.chunks(MAX_LOOKUPS_AT_ONCE) {
        let mut lookups = JoinSet::new();
        for name in batch.iter().filter(|name| !name.is_wildcard()).map(Host::to_string) {
            let resolver = resolver.clone();
            lookups.spawn(async move { resolver.addresses(&name).await });
        }
        let found = lookups.join_all().await.into_iter().flatten();
        addresses.extend(found.flat_map(|resolved| resolved.addresses).map(real_address));
    }
    addresses
}

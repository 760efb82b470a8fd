//! Finds out whether this machine can look up public names. Behind a company's proxy it often cannot.
//!
//! Where it can, a name that fails to resolve is not left to the proxy. The name's owner could otherwise fail the
//! gate's lookup on purpose, and give the proxy a private address.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::state::name_servers::LookupError;
use crate::state::resolver::PinningResolver;

/// Every resolver with a way to the public DNS knows this name. With no final dot, the job's traffic cannot delay it.
const PUBLIC_NAME: &str = "a.root-servers.net";
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const PROBE_INTERVAL: Duration = Duration::from_secs(300);
/// A resolver that is silent about public names may still know its own network's, and answers for those at once.
const INTERNAL_ANSWER_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
enum PublicNames {
    Resolve,
    AreRefused,
    GetNoAnswer,
}

#[derive(Default)]
pub(crate) struct LocalDns {
    last_probe: Mutex<Option<(PublicNames, Instant)>>,
}

impl LocalDns {
    /// Waits for `lookup`. Gives `None` if only the proxy could look up that name.
    pub(crate) async fn look_up<T>(
        &self,
        resolver: &PinningResolver,
        lookup: impl Future<Output = Result<T, LookupError>>,
    ) -> Result<Option<T>, LookupError> {
        let time_limit = match self.probe(resolver).await {
            PublicNames::Resolve => return lookup.await.map(Some),
            PublicNames::AreRefused => PROBE_TIMEOUT,
            PublicNames::GetNoAnswer => INTERNAL_ANSWER_TIMEOUT,
        };
        Ok(timeout(time_limit, lookup).await.ok().and_then(Result::ok))
    }

    async fn probe(&self, resolver: &PinningResolver) -> PublicNames {
        let mut last_probe = self.last_probe.lock().await;
        // A success stands, so that a job gains nothing by overloading the resolver.
        if let Some((found, time)) = *last_probe
            && (found == PublicNames::Resolve || time.elapsed() < PROBE_INTERVAL)
        {
            return found;
        }
        // Some resolvers answer every unknown name with an address of their own network.
        let is_public = |address: &IpAddr| pinfold_net::private_address(*address).is_none();
        let found = match timeout(PROBE_TIMEOUT, resolver.addresses(PUBLIC_NAME)).await {
            // guard: working-dns-leaves-no-name-to-the-proxy
            Ok(Ok(found)) if found.addresses.iter().any(is_public) => PublicNames::Resolve,
            Ok(_) => PublicNames::AreRefused,
            Err(_) => PublicNames::GetNoAnswer,
        };
        *last_probe = Some((found, Instant::now()));
        found
    }
}

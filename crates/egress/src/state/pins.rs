//! Keeps the answers of the host's name servers for a while, so that a job cannot make the gate ask again at will.

use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use tokio::sync::Mutex;

use crate::state::name_servers::LookupError;

/// An answer is kept for its TTL, within these bounds.
pub(crate) const MIN_PIN_TIME: Duration = Duration::from_secs(60);
pub(crate) const MAX_PIN_TIME: Duration = Duration::from_secs(300);
const FAILURE_PIN_TIME: Duration = Duration::from_secs(2);

/// The result of a lookup, which everyone uses until it expires.
struct Pin<T> {
    result: Result<T, LookupError>,
    until: Instant,
}

impl<T> Pin<T> {
    /// `found` has the answer's TTL. While the resolver is down, the old answer stays.
    fn renewed(old: Option<Self>, found: Result<(T, Duration), LookupError>, now: Instant) -> Self {
        let (result, lifetime) = match (found, old.map(|old| old.result)) {
            (Ok((answer, ttl)), _) => {
                // guard: pin-outlasts-a-short-ttl
                let lifetime = ttl.clamp(MIN_PIN_TIME, MAX_PIN_TIME);
                (Ok(answer), lifetime)
            }
            (Err(LookupError::NoAnswer(_)), Some(Ok(answer))) => (Ok(answer), MIN_PIN_TIME),
            (Err(failure), _) => (Err(failure), FAILURE_PIN_TIME),
        };
        Self { result, until: now + lifetime }
    }
}

/// Its lock makes all who need one answer wait for one lookup.
type SharedPin<T> = Arc<Mutex<Option<Pin<T>>>>;

/// When it is full, the answer that has gone unused the longest is forgotten.
pub(crate) struct Pins<Key, T>(parking_lot::Mutex<LruCache<Key, SharedPin<T>>>);

impl<Key: Hash + Eq, T: Clone> Pins<Key, T> {
    pub(crate) fn new(capacity: usize) -> Self {
        // guard: pins-are-bounded
        let pins = LruCache::new(capacity);
        Self(pins.into())
    }

    /// Calls `look_up` only if no answer is pinned. Its future is boxed, since it is large and seldom needed.
    pub(crate) async fn get<F: Future<Output = Result<(T, Duration), LookupError>>>(
        &self,
        key: Key,
        look_up: impl FnOnce() -> F,
    ) -> Result<T, LookupError> {
        let shared = self.shared_pin(key);
        let mut slot = shared.lock().await;
        if let Some(pin) = slot.as_ref().filter(|pin| pin.until > Instant::now()) {
            return pin.result.clone();
        }
        let found = Box::pin(look_up()).await;
        let pin = Pin::renewed(slot.take(), found, Instant::now());
        slot.insert(pin).result.clone()
    }

    fn shared_pin(&self, key: Key) -> SharedPin<T> {
        let mut pins = self.0.lock();
        pins.get(&key).cloned().unwrap_or_else(|| {
            let pin = SharedPin::default();
            pins.insert(key, pin.clone());
            pin
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::name_servers::Failure;

    #[test]
    fn a_pin_lasts_its_ttl_within_bounds_and_outlasts_a_dead_resolver() {
        let now = Instant::now();
        let fresh = |ttl| Pin::renewed(None, Ok(("answer", Duration::from_secs(ttl))), now);
        for (ttl, lifetime) in [(0, 60), (59, 60), (120, 120), (86_400, 300)] {
            assert_eq!((fresh(ttl).until - now).as_secs(), lifetime);
        }
        let after = |failure| Pin::renewed(Some(fresh(0)), Err(failure), now).result;
        assert_eq!(after(Failure::TooLarge.into()).unwrap(), "answer");
        assert!(matches!(after(LookupError::NoSuchName), Err(LookupError::NoSuchName)));
    }

    #[tokio::test]
    async fn a_flood_of_lookups_displaces_only_idle_pins() {
        let pins = Pins::new(10);
        let get = async |key: u32, answer: &'static str| {
            pins.get(key, || async move { Ok((answer, MAX_PIN_TIME)) }).await.unwrap()
        };
        for key in 1..100 {
            assert_eq!(get(0, if key == 1 { "first" } else { "again" }).await, "first");
            get(key, "first").await;
        }
        assert_eq!(get(1, "again").await, "again");
    }
}

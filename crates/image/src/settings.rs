//! What the caller chooses, for a store and for one fetch.

use std::collections::BTreeMap;
use std::time::Duration;

use pinfold_model::{Credentials, ImageRef, Result};
use serde::{Deserialize, Serialize};

const GIB: u64 = 1 << 30;

#[derive(Debug, Clone)]
pub struct Settings {
    /// After a pull, the least recently used images are evicted down to this size.
    pub cache_bytes: u64,
    /// The most that one agent's uploads and snapshots may take.
    pub agent_bytes: u64,
    /// The most that one image's blobs may add up to.
    pub max_image_bytes: u64,
    /// The most that one image may take once unpacked.
    pub max_unpacked_bytes: u64,
    /// The time allowed for one pull or load, mirrors and retries included.
    pub pull_timeout: Duration,
    /// For each registry, the `host[:port][/prefix]` or URL of the mirrors to try first.
    pub mirrors: BTreeMap<String, Vec<String>>,
    /// Fixed when the store is created: opening it with another value is refused.
    pub ownership: Ownership,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cache_bytes: 20 * GIB,
            agent_bytes: 50 * GIB,
            max_image_bytes: 10 * GIB,
            max_unpacked_bytes: 32 * GIB,
            pull_timeout: Duration::from_secs(300),
            mirrors: BTreeMap::new(),
            ownership: Ownership::default(),
        }
    }
}

/// Who owns unpacked files.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ownership {
    /// For root: an id below 65536 becomes `base + id`, any other `base + 65534`.
    Shifted { base: u32 },
    /// For an ordinary user, who owns everything. So that this user can read and remove it all,
    /// folders gain `u+rwx` and files `u+r`.
    #[default]
    Caller,
}

/// Judges a server by its `HOST[:PORT]`.
pub type HostFilter<'a> = &'a (dyn Fn(&str) -> bool + Sync);
/// Judges an image by all the names and digests that the operator knows it under.
pub type ImageFilter<'a> = &'a (dyn Fn(&[ImageRef]) -> bool + Sync);

#[derive(Default)]
pub struct Fetch<'a> {
    /// Offered to the image's own registry only, in place of Docker's saved login.
    pub credentials: Option<&'a Credentials>,
    /// Ask the registry about a tag again. A local image is read again, kept from eviction, and given the names
    /// inside it.
    pub refresh: bool,
    /// Called from several threads, one call at a time, and never on a cache hit.
    pub progress: Option<&'a (dyn Fn(Progress) + Sync)>,
    /// Asked before layers are downloaded from a registry, with their size. It may refuse.
    pub toll: Option<&'a (dyn Fn(u64) -> Result<()> + Sync)>,
    /// `None` is the operator. An agent has names of its own, finds only its own images and those
    /// that the operator shares, and never gets a saved login.
    pub agent: Option<&'a str>,
    /// Which of the operator's private images the agent may use as well.
    pub allows_private_image: Option<ImageFilter<'a>>,
    /// If this is set, the pull reaches a private address only at a server that it accepts. Mirrors are
    /// exempt, since the operator named them.
    pub allows_private_host: Option<HostFilter<'a>>,
}

/// Compressed bytes of the whole image. Layers that were already cached count as done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

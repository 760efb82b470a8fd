//! The settings of a store, and the options of one pull or load.

use std::collections::BTreeMap;
use std::time::Duration;

use pinfold_model::units::GIB;
use pinfold_model::{Credentials, ImageRef, Result};
use serde::{Deserialize, Serialize};

/// The operator's limits and mirrors, from `[images]` in `config.toml`.
#[derive(Debug, Clone)]
pub struct StoreSettings {
    /// After a pull or a build, the least recently used images and steps are evicted down to this size.
    pub cache_bytes: u64,
    /// The most that one agent's uploads, builds and snapshots may take.
    pub agent_bytes: u64,
    /// The most that one image's blobs may add up to.
    pub max_image_bytes: u64,
    /// The most that one image may take once unpacked, and the most that one build may write.
    pub max_unpacked_bytes: u64,
    /// The time allowed for one pull or load, mirrors and retries included.
    pub pull_timeout: Duration,
    /// For each registry, the `host[:port][/prefix]` or URL of the mirrors to try first.
    pub mirrors: BTreeMap<String, Vec<String>>,
    /// Fixed when the store is created: opening it with another value is refused.
    pub ownership: Ownership,
    /// For an ordinary user, the way to make and remove files that belong to that user's subordinate ids.
    pub as_root: Option<AsRoot>,
}

/// Calls a function as the root of a user namespace that has the ids of a `dev` sandbox. It fails if there are none.
pub type AsRoot = fn(&mut dyn FnMut()) -> Result<()>;

impl StoreSettings {
    /// The settings for unpacking under [`Self::as_root`], where a file can be given its true owner.
    pub(crate) fn in_user_namespace(&self) -> Self {
        Self { ownership: Ownership::Shifted { base: 0 }, ..self.clone() }
    }
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            cache_bytes: 20 * GIB,
            agent_bytes: 50 * GIB,
            max_image_bytes: 10 * GIB,
            max_unpacked_bytes: 32 * GIB,
            pull_timeout: Duration::from_secs(300),
            mirrors: BTreeMap::new(),
            ownership: Ownership::default(),
            as_root: None,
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
    /// folders gain `u+rwx` and files `u+r`. Each entry's true owner, mode and capabilities are recorded.
    #[default]
    Caller,
}

/// Says whether a server, given as `HOST[:PORT]`, is allowed.
pub type HostFilter<'a> = &'a (dyn Fn(&str) -> bool + Sync);
/// Says whether an image is allowed, given all the names and digests that the operator knows it under.
pub type ImageFilter<'a> = &'a (dyn Fn(&[ImageRef]) -> bool + Sync);

/// The options of one [`crate::ImageStore::acquire`].
#[derive(Default)]
pub struct FetchOptions<'a> {
    /// A login for the image's own registry, which replaces Docker's saved login. Mirrors never get it.
    pub credentials: Option<&'a Credentials>,
    /// Whether to ask the registry about a tag even if it is cached. For a layout or an archive: whether to
    /// read it again, keep it from eviction and give it the names inside it.
    pub refresh: bool,
    /// Whether the caller needs setuid bits, capabilities and true owners, and so should call
    /// [`ImageStore::repair`](crate::ImageStore::repair).
    pub needs_whole_image: bool,
    /// Receives download progress from several threads, one call at a time. A cache hit never calls it.
    pub progress: Option<&'a (dyn Fn(PullProgress) + Sync)>,
    /// Approves a download from a registry, given the size of the missing layers. An error cancels the pull.
    pub approve_download: Option<&'a (dyn Fn(u64) -> Result<()> + Sync)>,
    /// Is called throughout a pull or a load, which an error ends.
    pub check_uncancelled: Option<&'a (dyn Fn() -> Result<()> + Sync)>,
    /// The agent that asks, or `None` for the operator. An agent has its own names, finds only its own images
    /// and those that the operator shares, and never gets a saved login.
    pub agent: Option<&'a str>,
    /// Selects the operator's private images that the agent may use as well.
    pub allows_private_image: Option<ImageFilter<'a>>,
    /// If this is set, the pull may connect to a private address only for a server that it allows. Mirrors
    /// are exempt, since the operator configured them.
    pub allows_private_host: Option<HostFilter<'a>>,
}

/// A pull's progress, in compressed bytes of the whole image. Layers that were already cached count as done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PullProgress {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

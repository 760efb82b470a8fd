//! Keeps the fleet's base images pulled and pinned, and unpins those that governance has removed.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::RunOptions;
use pinfold_model::{Digest, Result};
use serde::{Deserialize, Serialize};

use super::{Runner, RunnerEvent};
use crate::VERSION;
use crate::dispatcher::TaskSpec;

const PINS_FILE: &str = "fleet/pinned.json";
const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const PULL_RETRY_DELAY: Duration = Duration::from_secs(60);

/// The pins that the runner made, so that it never removes one of the operator's.
#[derive(Default, Serialize, Deserialize)]
struct FleetPins {
    version: u32,
    /// Maps each image's digest in the fleet's registry to its digest in this machine's cache.
    images: BTreeMap<Digest, Digest>,
}

/// Maps each image's digest to its full reference.
type BaseImages = BTreeMap<Digest, String>;

impl Runner<'_> {
    /// Runs until the runner quits.
    pub(super) fn maintain_base_images(&self) {
        let mut pins: FleetPins =
            self.engine.state().read(PINS_FILE, VERSION).ok().flatten().unwrap_or_default();
        let mut failed_at = BTreeMap::<Digest, Instant>::new();
        while !self.has_quit.load(Relaxed) {
            let wanted = self.wanted_base_images();
            if let Err(error) = self.unpin_others(&mut pins, &wanted) {
                tracing::debug!(%error, "cannot unpin former base images");
            }
            for (digest, image) in wanted {
                let is_cached = self.cached_base_images.lock().contains(&digest);
                let has_failed_lately =
                    failed_at.get(&digest).is_some_and(|time| time.elapsed() < PULL_RETRY_DELAY);
                if is_cached || has_failed_lately {
                    continue;
                }
                let error = self.pull_and_pin(&mut pins, digest, &image).err();
                if error.is_some() {
                    failed_at.insert(digest, Instant::now());
                }
                self.report(RunnerEvent::BaseImage { image, error });
            }
            thread::sleep(CHECK_INTERVAL);
        }
    }

    /// The fleet's base images for this machine's platform.
    fn wanted_base_images(&self) -> BaseImages {
        let platforms = self.profile().supported_platforms;
        let mut wanted = BaseImages::new();
        for image in self.member.read(|state| state.governance.registry.images()) {
            let reference = image.reference();
            if image.platforms.iter().any(|platform| platforms.contains(platform))
                && let Ok(parsed) = reference.parse()
                && let Some(digest) = TaskSpec::image_digest(&parsed)
            {
                wanted.insert(digest, reference);
            }
        }
        wanted
    }

    #[tracing::instrument(level = "debug", skip_all, fields(%digest))]
    fn pull_and_pin(&self, pins: &mut FleetPins, digest: Digest, image: &str) -> Result<()> {
        let pulled = self.engine.pull(&image.parse()?, &RunOptions::default())?;
        if !pulled.pinned {
            // The pin is recorded first, so that a crash cannot leave one that nobody will remove.
            pins.images.insert(digest, pulled.digest);
            self.save_pins(pins)?;
            self.engine.images()?.set_pinned(pulled.digest, true)?;
        }
        self.cached_base_images.lock().insert(digest);
        Ok(())
    }

    fn unpin_others(&self, pins: &mut FleetPins, wanted: &BaseImages) -> Result<()> {
        self.cached_base_images.lock().retain(|digest| wanted.contains_key(digest));
        let unwanted: Vec<_> =
            pins.images.extract_if(.., |digest, _| !wanted.contains_key(digest)).collect();
        if unwanted.is_empty() {
            return Ok(());
        }
        for (_, cached_digest) in unwanted {
            // The operator may have removed the image already.
            if let Err(error) = self.engine.images()?.set_pinned(cached_digest, false) {
                tracing::debug!(%error, "cannot unpin a former base image");
            }
        }
        self.save_pins(pins)
    }

    fn save_pins(&self, pins: &mut FleetPins) -> Result<()> {
        pins.version = VERSION;
        self.engine.state().replace(PINS_FILE, pins)
    }
}

//! Keeps the registry's base images pulled and pinned, and lets go of those that have left it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::RunOptions;
use pinfold_model::{Digest, Result};
use serde::{Deserialize, Serialize};

use super::{Runner, RunnerEvent};
use crate::dispatcher::TaskSpec;
use crate::{VERSION, lock};

const FILE: &str = "fleet/pinned.json";
const RETRY: Duration = Duration::from_secs(60);

/// The pins that are the fleet's, and not the operator's: each image's id here, by its digest in the registry.
#[derive(Default, Serialize, Deserialize)]
struct Pins {
    version: u32,
    images: BTreeMap<Digest, Digest>,
}

impl Runner<'_> {
    pub(super) fn keep_base_images(&self) {
        let mut pins: Pins =
            self.engine.state().read(FILE, VERSION).ok().flatten().unwrap_or_default();
        let mut tried = BTreeMap::<Digest, Instant>::new();
        while !self.has_quit.load(Relaxed) {
            let platforms = self.profile().supported_platforms;
            let images = self.member.read(|state| state.governance.registry.images());
            let own = images
                .iter()
                .filter(|image| image.platforms.iter().any(|own| platforms.contains(own)));
            let wanted = own.filter_map(|image| {
                Some((TaskSpec::image_digest(&image.reference().parse().ok()?)?, image.reference()))
            });
            let wanted = BTreeMap::from_iter(wanted);
            let _ = self.unpin(&mut pins, &wanted.keys().copied().collect());
            for (digest, image) in wanted {
                if lock(&self.base_images).contains(&digest)
                    || tried.get(&digest).is_some_and(|since| since.elapsed() < RETRY)
                {
                    continue;
                }
                let error = self.pin(&mut pins, digest, &image).err();
                tried.extend(error.is_some().then(|| (digest, Instant::now())));
                self.tell(RunnerEvent::BaseImage { image, error });
            }
            thread::sleep(Duration::from_millis(200));
        }
    }

    fn pin(&self, pins: &mut Pins, digest: Digest, image: &str) -> Result<()> {
        let pulled = self.engine.pull(&image.parse()?, &RunOptions::default())?;
        if !pulled.pinned {
            pins.images.insert(digest, pulled.digest);
            self.note(pins)?;
            self.engine.images()?.set_pinned(pulled.digest, true)?;
        }
        lock(&self.base_images).insert(digest);
        Ok(())
    }

    fn unpin(&self, pins: &mut Pins, wanted: &BTreeSet<Digest>) -> Result<()> {
        lock(&self.base_images).retain(|digest| wanted.contains(digest));
        let gone = Vec::from_iter(pins.images.extract_if(.., |digest, _| !wanted.contains(digest)));
        for (_, id) in &gone {
            let _ = self.engine.images()?.set_pinned(*id, false);
        }
        if gone.is_empty() { Ok(()) } else { self.note(pins) }
    }

    fn note(&self, pins: &mut Pins) -> Result<()> {
        pins.version = VERSION;
        self.engine.state().replace(FILE, pins)
    }
}

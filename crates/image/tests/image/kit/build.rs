//! A stand-in for a build, which makes steps from the words of [`Layer::of`].

use pinfold_image::{BuiltImage, Rootfs, StepCache, StepResult};
use pinfold_model::{Digest, Result};

use super::{Layer, TestStore};

/// The size that the cache counts for a layer of one small file.
pub(crate) const LAYER_BYTES: u64 = 4096 + 256;

pub(crate) fn try_layer(cache: &StepCache, below: &Rootfs, layer: &Layer) -> Result<StepResult> {
    cache.write_layer(below, &[], |tar| {
        // A write fails only after the unpacker has, which reports its own error.
        let _ = tar.write_all(&layer.tar());
        Ok(())
    })
}

pub(crate) fn layer(cache: &StepCache, below: &Rootfs, words: &str) -> StepResult {
    try_layer(cache, below, &Layer::of(words)).unwrap()
}

/// Finds or makes a step for each string of words, and stacks them. Those words are its key.
pub(crate) fn steps(cache: &StepCache, steps: &[&str]) -> Rootfs {
    steps.iter().fold(Rootfs::empty(), |files, words| {
        let key = Digest::of(words);
        let step = cache.find(key).unwrap().unwrap_or_else(|| {
            let step = layer(cache, &files, words);
            cache.remember(key, &step).unwrap();
            step
        });
        files.with(&step).unwrap()
    })
}

/// An image of these files with no name and no configuration.
pub(crate) fn image_of(files: &Rootfs) -> BuiltImage<'_> {
    let config = serde_json::Map::new();
    BuiltImage { files, config, history: &[], names: &[], inputs: &[], is_private: false }
}

impl TestStore {
    /// Runs a whole build of the operator's that publishes nothing.
    pub(crate) fn cache_steps(&self, words: &[&str]) {
        let cache = self.store.step_cache(None).unwrap();
        steps(&cache, words);
        cache.finish();
    }

    /// Whether the operator has the step that [`steps`] makes of these words. Asking counts as a use.
    pub(crate) fn has_step(&self, words: &str) -> bool {
        self.store.step_cache(None).unwrap().find(Digest::of(words)).unwrap().is_some()
    }
}

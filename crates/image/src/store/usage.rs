//! Adds up what counts towards the cache's size, and keeps the sums as images and steps are evicted.

use std::collections::{HashMap, HashSet};

use pinfold_model::Digest;

use super::LayerRef;
use super::catalog::CachedImage;
use super::document::ImageKind;
use super::steps::CachedStep;

/// Images that cannot be fetched again do not count, or one large snapshot would empty the cache for good.
#[derive(Default)]
pub(super) struct CacheUsage {
    /// The layers of evictable images and of steps, each counted once.
    pub(super) layer_bytes: u64,
    /// The memory that the evictable images' records take.
    pub(super) record_bytes: u64,
    pub(super) steps: usize,
    /// The size of each counted layer, and how many images and steps have it.
    layers: HashMap<Digest, (u64, usize)>,
    /// The layers of the images that are never evicted. A step has these for nothing.
    kept_layers: HashSet<Digest>,
}

impl CacheUsage {
    pub(super) fn of(images: &[CachedImage], steps: &[CachedStep]) -> Self {
        let mut usage = Self { steps: steps.len(), ..Self::default() };
        for image in images {
            if image.is_evictable() {
                usage.record_bytes += record_bytes(image);
                image.record.layers.iter().for_each(|layer| usage.add_layer(layer));
            } else if image.record.kind != ImageKind::Temporary {
                usage.kept_layers.extend(image.record.layers.iter().map(|layer| layer.chain_id));
            }
        }
        for step in steps {
            usage.counted_layers(step).into_iter().for_each(|layer| usage.add_layer(layer));
        }
        usage
    }

    /// Whether evicting the step could free no space.
    pub(super) fn is_free(&self, step: &CachedStep) -> bool {
        self.counted_layers(step).is_empty()
    }

    pub(super) fn remove_image(&mut self, image: &CachedImage) {
        if image.is_evictable() {
            self.record_bytes -= record_bytes(image);
            image.record.layers.iter().for_each(|layer| self.remove_layer(layer));
        }
    }

    pub(super) fn remove_step(&mut self, step: &CachedStep) {
        self.steps -= 1;
        self.counted_layers(step).into_iter().for_each(|layer| self.remove_layer(layer));
    }

    fn counted_layers<'a>(&self, step: &'a CachedStep) -> Vec<&'a LayerRef> {
        step.layers.iter().filter(|layer| !self.kept_layers.contains(&layer.chain_id)).collect()
    }

    fn add_layer(&mut self, layer: &LayerRef) {
        let (bytes, users) = self.layers.entry(layer.chain_id).or_insert((layer.bytes, 0));
        if *users == 0 {
            self.layer_bytes += *bytes;
        }
        *users += 1;
    }

    fn remove_layer(&mut self, layer: &LayerRef) {
        let Some((bytes, users)) = self.layers.get_mut(&layer.chain_id) else { return };
        *users -= 1;
        if *users == 0 {
            self.layer_bytes -= *bytes;
        }
    }
}

fn record_bytes(CachedImage { record, .. }: &CachedImage) -> u64 {
    record.config.memory_bytes().max(record.config_bytes)
}

//! Lets a layer wait until those below it are unpacked.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use pinfold_model::Result;

use super::{LayerSlot, LayerSummary, ROOT};
use crate::budget::PullBudget;

/// Tracks which of an image's layers have been unpacked.
pub(super) struct UnpackOrder<'a> {
    roots: Vec<PathBuf>,
    /// Each layer's summary, which is set when the layer is complete.
    finished: Vec<OnceLock<LayerSummary>>,
    budget: &'a PullBudget<'a>,
}

/// The layers below one layer.
#[derive(Clone, Copy)]
pub(super) struct LowerLayers<'a> {
    order: &'a UnpackOrder<'a>,
    count: usize,
}

impl<'a> UnpackOrder<'a> {
    pub(super) fn new(slots: &[LayerSlot], budget: &'a PullBudget<'a>) -> Self {
        let state = |slot: &LayerSlot| slot.cached.map(OnceLock::from).unwrap_or_default();
        Self {
            roots: slots.iter().map(|slot| slot.dir.join(ROOT)).collect(),
            finished: slots.iter().map(state).collect(),
            budget,
        }
    }

    /// For unpacking one layer on top of `roots`, which are all complete and visible.
    pub(super) fn above(roots: &[PathBuf], budget: &'a PullBudget<'a>) -> Self {
        let finished = roots.iter().map(|_| LayerSummary::default().into()).collect();
        Self { roots: roots.to_vec(), finished, budget }
    }

    pub(super) fn below(&self, index: usize) -> LowerLayers<'_> {
        LowerLayers { order: self, count: index }
    }

    pub(super) fn finish(&self, index: usize, summary: LayerSummary) {
        self.finished[index].get_or_init(|| summary);
    }

    /// The summaries of the lowest layers, up to the first that is unfinished.
    pub(super) fn summaries(&self) -> Vec<LayerSummary> {
        self.finished.iter().map_while(|summary| summary.get().copied()).collect()
    }

    /// The root folders to stack for the lowest layers, given their summaries. Hidden layers are left out.
    pub(super) fn visible(&self, summaries: &[LayerSummary]) -> Vec<PathBuf> {
        let lowest = summaries.iter().rposition(|summary| summary.hides_lower).unwrap_or(0);
        self.roots[lowest..summaries.len()].to_vec()
    }
}

impl LowerLayers<'_> {
    pub(super) fn is_ready(self) -> bool {
        self.order.summaries().len() >= self.count
    }

    /// Waits until all these layers are unpacked, and returns the roots of the visible ones.
    pub(super) fn wait(self) -> Result<Vec<PathBuf>> {
        while !self.is_ready() {
            self.order.budget.sleep(Duration::from_millis(1))?;
        }
        Ok(self.order.visible(&self.order.summaries()[..self.count]))
    }
}

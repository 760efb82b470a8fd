//! Lets a layer wait until those below it are unpacked.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Duration;

use pinfold_model::Result;

use super::{ROOT, Slot, Summary};
use crate::budget::Budget;

pub(super) struct Order<'a> {
    roots: Vec<PathBuf>,
    finished: Vec<OnceLock<Summary>>,
    budget: &'a Budget<'a>,
}

/// The layers below one layer.
#[derive(Clone, Copy)]
pub(super) struct Below<'a> {
    order: &'a Order<'a>,
    count: usize,
}

impl<'a> Order<'a> {
    pub(super) fn new(slots: &[Slot], budget: &'a Budget<'a>) -> Self {
        let state = |slot: &Slot| slot.cached.map(OnceLock::from).unwrap_or_default();
        Self {
            roots: slots.iter().map(|slot| slot.dir.join(ROOT)).collect(),
            finished: slots.iter().map(state).collect(),
            budget,
        }
    }

    /// For one layer on top of `roots`, which are all unpacked and visible.
    pub(super) fn above(roots: &[PathBuf], budget: &'a Budget<'a>) -> Self {
        let finished = roots.iter().map(|_| Summary::default().into()).collect();
        Self { roots: roots.to_vec(), finished, budget }
    }

    pub(super) fn below(&self, index: usize) -> Below<'_> {
        Below { order: self, count: index }
    }

    pub(super) fn finish(&self, index: usize, summary: Summary) {
        self.finished[index].get_or_init(|| summary);
    }

    /// Those of the lowest layers, up to the first that is unfinished.
    pub(super) fn summaries(&self) -> Vec<Summary> {
        self.finished.iter().map_while(|summary| summary.get().copied()).collect()
    }

    /// The roots to stack for the lowest layers, whose summaries are given.
    pub(super) fn visible(&self, summaries: &[Summary]) -> Vec<PathBuf> {
        let lowest = summaries.iter().rposition(|summary| summary.hides_lower).unwrap_or(0);
        self.roots[lowest..summaries.len()].to_vec()
    }
}

impl Below<'_> {
    pub(super) fn is_ready(self) -> bool {
        self.order.summaries().len() >= self.count
    }

    pub(super) fn wait(self) -> Result<Vec<PathBuf>> {
        while !self.is_ready() {
            self.order.budget.pause(Duration::from_millis(1))?;
        }
        Ok(self.order.visible(&self.order.summaries()[..self.count]))
    }
}

//! Takes a step's result from the cache, or makes it once however many builds want it.

use pinfold_engine::{BuildEvent, BuildStep};
use pinfold_image::{Rootfs, StepResult};
use pinfold_model::{Digest, ImageRef, Result};
use serde::Serialize;

use super::CacheUse;
use super::stages::Executor;

/// Part of every key. Raise it when a step that has not changed would give other files.
const KEY_VERSION: u32 = 1;

/// What a step is applied to.
#[derive(Clone, Copy)]
pub(super) struct Below<'a> {
    pub(super) files: &'a Rootfs,
    /// The image at the bottom of `files`, unless that is `scratch`.
    pub(super) base: Option<&'a ImageRef>,
}

pub(super) struct Done {
    pub(super) result: StepResult,
    pub(super) is_cached: bool,
}

/// The key for a `kind` of work that depends on exactly `inputs`.
pub(super) fn key(kind: &str, inputs: impl Serialize) -> Digest {
    // Paths in a plan come from text, so they are UTF-8.
    Digest::of(serde_json::to_vec(&(KEY_VERSION, kind, inputs)).expect("a step's inputs are JSON"))
}

/// What a key has of secrets. A value is in no key, where a guess at it could be checked.
pub(super) fn ids_of<'a>(secrets: &[(&'a str, &[u8])]) -> Vec<&'a str> {
    secrets.iter().map(|(id, _)| *id).collect()
}

/// Reports a step's start, the first time that it has work to do.
pub(super) struct Progress<'a> {
    executor: &'a Executor<'a>,
    pub(super) step: &'a BuildStep,
    has_started: bool,
}

impl<'a> Progress<'a> {
    pub(super) fn new(executor: &'a Executor<'a>, step: &'a BuildStep) -> Self {
        Self { executor, step, has_started: false }
    }

    pub(super) fn start(&mut self) {
        if !self.has_started {
            self.has_started = true;
            self.executor.report(BuildEvent::Started(self.step));
        }
    }

    pub(super) fn done(self, result: StepResult) -> Done {
        Done { result, is_cached: !self.has_started }
    }
}

impl Executor<'_> {
    pub(super) fn find(&self, key: Digest) -> Result<Option<StepResult>> {
        match self.build.cache_use {
            CacheUse::ReadAndWrite => self.build.cache.find(key),
            CacheUse::WriteOnly | CacheUse::None => Ok(None),
        }
    }

    pub(super) fn remember(&self, key: Digest, result: &StepResult) -> Result<()> {
        match self.build.cache_use {
            CacheUse::ReadAndWrite | CacheUse::WriteOnly => self.build.cache.remember(key, result),
            CacheUse::None => Ok(()),
        }
    }

    /// If another build is making the same step, this waits for its result.
    pub(super) fn find_or_make(
        &self,
        key: Digest,
        make: impl FnOnce() -> Result<StepResult>,
    ) -> Result<StepResult> {
        if let Some(cached) = self.find(key)? {
            return Ok(cached);
        }
        // guard: builds-at-once-share-a-step
        let shares_work = self.build.cache_use == CacheUse::ReadAndWrite;
        let claim = || self.cancellation.poll(|| self.build.cache.try_claim(key));
        let _claim = shares_work.then(claim).transpose()?;
        if let Some(made_meanwhile) = self.find(key)? {
            return Ok(made_meanwhile);
        }
        let result = make()?;
        self.remember(key, &result)?;
        Ok(result)
    }
}

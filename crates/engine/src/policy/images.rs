//! Applies a policy's rules about images, twice: to the reference before any registry is contacted,
//! and to the image that it turns out to be.
//!
//! A reference alone proves little. A digest hides its tags, and an agent can give an upload any name.

use std::collections::BTreeMap;

use pinfold_config::{ImageName, ImagePattern, Power};
use pinfold_model::{AGENT_LABEL, Error, ImageRef, Result};

use super::Caller;

/// What a provider has found out about the image that it is about to use.
pub struct ImageFacts<'a> {
    /// Every name that a registry or the operator has given the image, and each of its digests. It
    /// may be left empty unless [`ImageVetting::needs_lineage`].
    pub lineage: Vec<ImageRef>,
    pub labels: &'a BTreeMap<String, String>,
    /// Whether the image is a snapshot of a session that ran on `host`.
    pub over_host: bool,
}

/// The checks that a provider must make once it has fetched an image. The default refuses nothing.
#[derive(Clone, Copy, Default)]
pub struct ImageVetting<'a> {
    pub(crate) caller: Option<Caller<'a>>,
    pub(crate) for_session: bool,
}

impl<'a> Caller<'a> {
    /// The checks for an image that is fetched or listed for the caller outside a job.
    pub fn vetting(self) -> ImageVetting<'a> {
        ImageVetting { caller: Some(self), for_session: false }
    }

    /// Refuses what the reference alone shows to be forbidden.
    pub(crate) fn check_image(self, reference: &ImageRef) -> Result<()> {
        match reference {
            ImageRef::Registry(_) | ImageRef::Cached(_) => {}
            ImageRef::Host => self.require(Power::HostImage)?,
            _ => self.require(Power::LocalImages)?,
        }
        let policy = self.policy;
        let name = ImageName::from(reference);
        if let Some(pattern) = policy.blocked_images.iter().find(|pattern| pattern.matches(&name)) {
            return Err(self.blocked(reference, pattern));
        }
        let allowed = &policy.allowed_images;
        if !allowed.is_empty() && !allowed.iter().any(|pattern| pattern.could_match(&name)) {
            return Err(self.unlisted(reference));
        }
        if policy.require_digest && name.digest.is_none() {
            let action = format!("use {reference}, which has no digest");
            return Err(self.denied("require_digest", &action, "write NAME@sha256:…"));
        }
        Ok(())
    }

    fn blocked(self, reference: &ImageRef, pattern: &ImagePattern) -> Error {
        let action = format!("use {reference}, which is or may be {:?}", pattern.as_str());
        self.denied("blocked_images", &action, "use another image, or name one by its tag")
    }

    fn unlisted(self, reference: &ImageRef) -> Error {
        let listed: Vec<_> = self.policy.allowed_images.iter().map(ImagePattern::as_str).collect();
        let hint = format!("use one that a registry gives for {}", listed.join(", "));
        self.denied("allowed_images", &format!("use {reference}"), &hint)
    }
}

impl ImageVetting<'_> {
    pub fn is_for_session(&self) -> bool {
        self.for_session
    }

    /// Whether any rule looks at an image's other names.
    pub fn needs_lineage(&self) -> bool {
        self.caller.is_some_and(|Caller { policy, .. }| {
            !policy.allowed_images.is_empty() || !policy.blocked_images.is_empty()
        })
    }

    /// Whether `allowed_images` singles out this image, which lets the caller run the operator's private copy.
    pub fn allows_private_image(&self, lineage: &[ImageRef]) -> bool {
        let lineage: Vec<_> = lineage.iter().map(ImageName::from).collect();
        self.allowed_images().iter().any(|pattern| {
            // guard: wildcard-opens-no-private-image
            let is_specific = pattern.is_specific();
            is_specific && pattern.matches_lineage(&lineage)
        })
    }

    /// Whether `allowed_images` names this `HOST[:PORT]`, which lets the caller pull from it at a private
    /// address.
    pub fn allows_private_host(&self, host: &str) -> bool {
        self.allowed_images().iter().any(|pattern| pattern.names_host(host))
    }

    fn allowed_images(&self) -> &[ImagePattern] {
        self.caller.map_or(&[], |caller| &caller.policy.allowed_images)
    }

    /// Whether a job that gave this reference would pass both checks.
    pub fn would_admit(&self, reference: &ImageRef, facts: &ImageFacts) -> bool {
        self.caller.is_none_or(|caller| caller.check_image(reference).is_ok())
            && self.check(reference, facts).is_ok()
    }

    /// The check for a provider that does not say which digest a tag stands for.
    pub fn check_unresolved(&self, reference: &ImageRef) -> Result<()> {
        let Some(caller) = self.caller else { return Ok(()) };
        let name = ImageName::from(reference);
        let mut blocked = caller.policy.blocked_images.iter();
        let Some(pattern) = blocked.find(|pattern| pattern.pins_digest_in(&name)) else {
            return Ok(());
        };
        let action = format!("use {reference} there, since it may be {:?}", pattern.as_str());
        Err(caller.denied("blocked_images", &action, "name the image by its digest"))
    }

    pub fn check(&self, reference: &ImageRef, facts: &ImageFacts) -> Result<()> {
        let Some(caller @ Caller { policy, .. }) = self.caller else { return Ok(()) };
        if facts.over_host {
            caller.require(Power::HostImage)?;
        }
        let mut lineage: Vec<_> = facts.lineage.iter().map(ImageName::from).collect();
        // `host` and paths can be trusted as names, since only the operator can change what they mean.
        if !matches!(reference, ImageRef::Registry(_) | ImageRef::Cached(_)) {
            lineage.push(reference.into());
        }
        let mut blocked = policy.blocked_images.iter();
        if let Some(pattern) = blocked.find(|pattern| pattern.blocks_lineage(&lineage)) {
            return Err(caller.blocked(reference, pattern));
        }
        let allowed = &policy.allowed_images;
        if !allowed.is_empty() && !allowed.iter().any(|pattern| pattern.matches_lineage(&lineage)) {
            return Err(caller.unlisted(reference));
        }
        let has_label = facts.labels.get(AGENT_LABEL).is_some_and(|value| value == "true");
        if self.for_session && policy.require_agent_label && !has_label {
            let action = format!("keep a session on {reference}");
            let hint = format!("use an image with the label {AGENT_LABEL}=true");
            return Err(caller.denied("require_agent_label", &action, &hint));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;

//! Buys and sells jobs on Nostr, by NIP-90.

mod deal;
mod delivery;
mod market;
mod money;
mod relays;
mod seller;
mod wallet;
mod wire;

use std::sync::Arc;

use nostr::{Event, Filter, JsonUtil, Kind, PublicKey};
use pinfold_engine::Request;
use pinfold_model::{Capabilities, Error, Limits, Outcome, RepoPlace, Result, code};
use serde_json::{Value, json};

use self::relays::Relays;
pub use self::seller::{Sale, Seller};
use crate::backend::{Backend, Offer, Process, Sandbox, Source};
use crate::link::Link;
use crate::plan::Plan;
use crate::terms::Terms;

/// For a job that names no cost.
const BID_USD: u64 = 100_000;

pub(crate) struct Dvm {
    link: Link,
}

impl Dvm {
    pub(crate) fn new(link: &Link) -> Self {
        Self { link: link.clone() }
    }

    fn connect(&self) -> Result<Relays> {
        Relays::connect(&self.link, &self.link.settings.relays)
    }

    fn sellers(&self) -> Result<Vec<PublicKey>> {
        let keys = self.link.settings.sellers.iter().map(|key| PublicKey::parse(key));
        keys.collect::<Result<_, _>>().map_err(|_| {
            let message = format!(
                "`sellers` under [providers.{}] has something that is no key",
                self.link.id
            );
            Error::new(code::INVALID_CONFIG, message, "write each as an npub, or in hex")
        })
    }

    /// Those who have announced, by NIP-89, that they run sandboxes.
    fn announced(&self) -> Result<Vec<Value>> {
        let (filter, sellers) =
            (Filter::new().kind(Kind::from(wire::HANDLER)).limit(500), self.sellers()?);
        let filter = filter.custom_tag(
            nostr::SingleLetterTag::lowercase(nostr::Alphabet::K),
            wire::REQUEST.to_string(),
        );
        let mut events = self.connect()?.fetch(filter)?;
        events.retain(|event| sellers.is_empty() || sellers.contains(&event.pubkey));
        let describe = |event: &Event| {
            let about: Value = serde_json::from_str(&event.content).unwrap_or_default();
            json!({"pubkey": event.pubkey, "name": about["name"].as_str(), "images": about["images"].as_array()})
        };
        Ok(events.iter().map(describe).collect())
    }
}

impl Backend for Dvm {
    fn link(&self) -> &Link {
        &self.link
    }

    fn offer(&self) -> Offer {
        let offer = Offer::new("Sellers on Nostr", 10_000);
        let capabilities =
            Capabilities { git_clone: true, streaming: true, ..Capabilities::default() };
        let most = Limits {
            cpu_millicores: 4000,
            memory_mib: 8 << 10,
            scratch_disk_mib: 10 << 10,
            ..offer.most
        };
        Offer { capabilities, most, bid_usd: Some(BID_USD), takes_steps: true, ..offer }
    }

    fn weigh(&self, request: &Request, terms: &mut Terms) -> Result<()> {
        let (job, is_anyones) = (request.job, self.sellers()?.is_empty());
        if self.link.settings.relays.is_empty() {
            return Err(self.link.missing("`relays`"));
        }
        terms.refuse_unseen(request)?;
        terms.image(request)?;
        let repo = job.repo.as_ref();
        let is_private = repo.is_some_and(|repo| {
            repo.auth.is_some() || matches!(repo.url.place(), RepoPlace::Local(_))
        });
        terms.refuse(&[
            (
                request.is_trial() && is_anyones,
                "take a job that does not name it, unless `sellers` is set",
            ),
            (is_private, "clone a repository that is not public"),
            (!job.artifacts.is_empty() || repo.is_some_and(|repo| repo.patch), "bring files back"),
            (request.options.credentials.is_some(), "take a registry login"),
            (
                !job.env.is_empty() && is_anyones,
                "show variables to a seller who is not in `sellers`",
            ),
        ])
    }

    fn probe(&self, _: &mut Terms) -> Result<()> {
        self.connect().map(drop)
    }

    fn images(&self) -> Result<Vec<String>> {
        let handlers = self.announced()?;
        let images = handlers.iter().filter_map(|handler| handler["images"].as_array()).flatten();
        Ok(images.filter_map(Value::as_str).map(String::from).collect())
    }

    fn handlers(&self) -> Option<Result<Value>> {
        Some(self.announced().map(Value::from))
    }

    fn submit(&self, plan: &Plan, input: Source) -> Result<(Sandbox, Arc<dyn Process>)> {
        plan.vet(&[], &Default::default())?;
        market::buy(self, plan, input)
    }

    /// The handle is the request's deletion, signed beforehand, since its key lasts only as long as the job.
    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        Event::from_json(handle)
            .map_or(Ok(()), |deletion| self.connect()?.publish(&deletion))
            .map(|()| None)
    }
}

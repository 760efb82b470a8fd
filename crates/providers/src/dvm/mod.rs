//! The `dvm` provider, which buys jobs from sellers on Nostr, and the seller. NIP-90 calls a seller a
//! "data vending machine".
//!
//! A customer publishes a request, sellers answer with quotes, and the customer accepts the cheapest. It
//! pays that seller's Lightning invoice, and the seller publishes the output.

mod buyer;
mod delivery;
mod events;
mod payment;
mod purchased_job;
mod rate;
mod relay_connection;
mod relays;
mod seller;
mod wallet;

use std::sync::Arc;

use nostr::{Alphabet, Event, Filter, JsonUtil, Kind, PublicKey, SingleLetterTag};
use pinfold_engine::ProviderRequest;
use pinfold_model::{Capabilities, Error, Limits, Outcome, RepoPlace, Result, code};
use serde_json::{Value, json};

use self::relays::RelayPool;
pub use self::seller::{Sale, Seller};
use crate::backend::{Backend, DelegatedProcess, DelegatedSandbox, InputSource, Offer};
use crate::context::ProviderContext;
use crate::enforcement::Enforcement;
use crate::plan::DelegationPlan;

/// The bid, in micro-USD, for a job that sets no `max_cost_usd`.
const DEFAULT_BID_USD: u64 = 100_000;
const MAX_ANNOUNCEMENTS: usize = 500;

pub(crate) struct Dvm {
    context: ProviderContext,
}

impl Dvm {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        Self { context: context.clone() }
    }

    fn connect(&self) -> Result<RelayPool> {
        RelayPool::connect(&self.context, &self.context.settings.relays)
    }

    /// The sellers in the settings. If there are none, any seller may take a job.
    fn trusted_sellers(&self) -> Result<Vec<PublicKey>> {
        let keys = self.context.settings.sellers.iter().map(|key| PublicKey::parse(key));
        keys.collect::<Result<_, _>>().map_err(|error| {
            let id = &self.context.id;
            let message = format!("`sellers` under [providers.{id}] has something that is no key");
            Error::new(code::INVALID_CONFIG, message, "write each as an npub, or in hex")
                .with_source(error)
        })
    }

    /// Describes the sellers that have announced, by NIP-89, that they run sandboxes.
    fn announced_sellers(&self) -> Result<Vec<Value>> {
        let trusted = self.trusted_sellers()?;
        let filter = Filter::new()
            .kind(Kind::from(events::ANNOUNCEMENT))
            .custom_tag(SingleLetterTag::lowercase(Alphabet::K), events::REQUEST.to_string())
            .limit(MAX_ANNOUNCEMENTS);
        let mut announcements = self.connect()?.fetch(filter);
        announcements.retain(|event| trusted.is_empty() || trusted.contains(&event.pubkey));
        let describe = |event: &Event| {
            let profile: Value = serde_json::from_str(&event.content).unwrap_or_default();
            json!({
                "pubkey": event.pubkey,
                "name": profile["name"].as_str(),
                "images": profile["images"].as_array(),
            })
        };
        Ok(announcements.iter().map(describe).collect())
    }
}

impl Backend for Dvm {
    fn context(&self) -> &ProviderContext {
        &self.context
    }

    fn offer(&self) -> Offer {
        let offer = Offer::new("Sellers on Nostr", 10_000);
        let capabilities =
            Capabilities { git_clone: true, streaming: true, ..Capabilities::default() };
        let max_limits = Limits {
            cpu_millicores: 4000,
            memory_mib: 8 << 10,
            scratch_disk_mib: 10 << 10,
            ..offer.max_limits
        };
        let bid_usd = Some(DEFAULT_BID_USD);
        Offer { capabilities, max_limits, bid_usd, takes_steps: true, ..offer }
    }

    fn check(&self, request: &ProviderRequest, enforcement: &mut Enforcement) -> Result<()> {
        let job = request.job;
        let accepts_any_seller = self.trusted_sellers()?.is_empty();
        if self.context.settings.relays.is_empty() {
            return Err(self.context.missing("`relays`"));
        }
        enforcement.refuse_local_features(request)?;
        enforcement.registry_image(request)?;
        enforcement.refuse_if(
            request.is_trial() && accepts_any_seller,
            "take a job that does not name it, unless `sellers` is set",
        )?;
        let repo = job.repo.as_ref();
        let has_private_repo = repo.is_some_and(|repo| {
            repo.auth.is_some() || matches!(repo.url.place(), RepoPlace::Local(_))
        });
        let returns_files = !job.artifacts.is_empty() || repo.is_some_and(|repo| repo.patch);
        enforcement.refuse_if(has_private_repo, "clone a repository that is not public")?;
        enforcement.refuse_if(returns_files, "bring files back")?;
        enforcement.refuse_if(request.options.credentials.is_some(), "take a registry login")?;
        enforcement.refuse_if(
            !job.env.is_empty() && accepts_any_seller,
            "show variables to a seller who is not in `sellers`",
        )
    }

    fn probe(&self, _: &mut Enforcement) -> Result<()> {
        self.connect().map(drop)
    }

    fn images(&self) -> Result<Vec<String>> {
        let sellers = self.announced_sellers()?;
        let images = sellers.iter().filter_map(|seller| seller["images"].as_array()).flatten();
        Ok(images.filter_map(Value::as_str).map(String::from).collect())
    }

    fn handlers(&self) -> Option<Result<Value>> {
        Some(self.announced_sellers().map(Value::from))
    }

    fn submit(
        &self,
        plan: &DelegationPlan,
        input: InputSource,
    ) -> Result<(DelegatedSandbox, Arc<dyn DelegatedProcess>)> {
        plan.check_image(&[], &Default::default())?;
        let (sandbox, job) = buyer::buy(self, plan, input)?;
        Ok((sandbox, Arc::new(job)))
    }

    /// The handle is the event that deletes the request. It was signed beforehand, since the request's
    /// key exists only in the memory of the process that made it.
    fn delete(&self, handle: &str) -> Result<Option<Outcome>> {
        if let Ok(deletion) = Event::from_json(handle) {
            self.connect()?.publish(&deletion)?;
        }
        Ok(None)
    }
}

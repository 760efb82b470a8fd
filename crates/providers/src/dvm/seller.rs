//! Sells this machine's sandboxes on Nostr. Every customer acts as one agent, under that agent's policy.

use std::collections::HashMap;
use std::io::Cursor;
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, EventId, Filter, Keys, Kind, PublicKey, Timestamp, ToBech32};
use parking_lot::Mutex;
use pinfold_config::ProviderKind;
use pinfold_engine::{Attachment, Control, Engine, Order, RunOptions};
use pinfold_model::{Error, ImageRef, Job, MAX_LIMITS, Outcome, Profile, Result, code};
use pinfold_state::{State, new_id};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::delivery::Delivery;
use super::events::{self, ANNOUNCEMENT, DELETION, FEEDBACK, PrivateInputs, REQUEST, tag};
use super::rate::ExchangeRate;
use super::relays::RelayPool;
use super::wallet::Wallet;
use crate::backend::SIGTERM;
use crate::context::ProviderContext;
use crate::enforcement::check_limits_fit;
use crate::{FOLDER, VERSION};

const QUOTE_LIFETIME: Duration = Duration::from_secs(60);
const INVOICE_LIFETIME: Duration = Duration::from_secs(60);
const MAX_OPEN_QUOTES: usize = 1000;
const MAX_REQUEST_BYTES: usize = 256 << 10;
/// How far a customer's clock may be behind.
const CLOCK_SKEW_SECS: u64 = 30;
/// Errors with these codes describe the seller's machine or budget, so their messages are not published.
const PRIVATE_ERROR_CODES: [&str; 4] =
    [code::IO, code::STATE_UNREADABLE, code::INVALID_CONFIG, code::BUDGET_EXCEEDED];

pub struct Seller<'a> {
    engine: &'a Engine,
    context: ProviderContext,
    options: RunOptions,
    /// The image for customers that are not Pinfolds, and so cannot name one.
    default_image: ImageRef,
    keys: Keys,
    relays: RelayPool,
    max_running_sales: usize,
    /// Keyed by the request's id.
    running: Mutex<HashMap<EventId, RunningSale>>,
}

/// A request that was accepted, and how it ended.
pub struct Sale {
    /// The request's event id, in hex.
    pub request: String,
    pub millisats: u64,
    pub outcome: Result<Outcome>,
}

struct RunningSale {
    customer: PublicKey,
    control: Control,
}

/// A quote that its customer has not accepted yet.
struct OpenQuote {
    request: Event,
    job: Job,
    is_pinfold: bool,
    millisats: u64,
    quoted_at: Instant,
}

/// Keyed by the id of the quote's event.
type OpenQuotes = HashMap<EventId, OpenQuote>;

#[derive(Serialize, Deserialize)]
struct SellerKeyFile {
    version: u32,
    /// The key is written in hex.
    secret_key: String,
}

impl<'a> Seller<'a> {
    /// Subscribes to requests and announces the seller. `provider` names the table in the settings that
    /// has the relays and the wallet.
    pub fn open(engine: &'a Engine, provider: &str, agent: &str, image: ImageRef) -> Result<Self> {
        let context = ProviderContext {
            id: provider.to_owned(),
            settings: engine.settings().providers.get(provider).cloned().unwrap_or_default(),
            state: engine.state().clone(),
        };
        if context.kind() != ProviderKind::Dvm || context.settings.relays.is_empty() {
            return Err(context.missing("`relays`"));
        }
        let caller = engine.caller(Some(agent))?;
        let max_concurrent = caller.rules().policy.max_concurrent;
        if max_concurrent == u32::MAX {
            return Err(Error::new(
                code::INVALID_CONFIG,
                format!("the agent {agent} has no policy, and anyone at all would act as it"),
                format!("write [agents.{agent}.policy] in config.toml"),
            ));
        }
        // A missing rate or wallet should stop the seller now, rather than fail its first sale.
        if !engine.settings().prices.is_free() {
            ExchangeRate::find(&context, &caller.settlement())?;
            Wallet::open(&context)?;
        }
        let keys = load_or_create_keys(engine.state())?;

        let relays = RelayPool::connect(&context, &context.settings.relays)?;
        let since = Timestamp::now() - CLOCK_SKEW_SECS;
        let recent = |kind| Filter::new().kind(Kind::from(kind)).since(since);
        let acceptances = recent(FEEDBACK).pubkey(keys.public_key);
        relays.subscribe(vec![recent(REQUEST), acceptances, recent(DELETION)]);
        let profile = json!({"name": "Pinfold", "images": [&image]}).to_string();
        let tags = vec![tag("d", [&"pinfold"]), tag("k", [&REQUEST])];
        relays.publish(&events::sign(&keys, ANNOUNCEMENT, tags, &profile)?)?;

        Ok(Self {
            engine,
            context,
            options: RunOptions {
                agent: Some(agent.to_owned()),
                provider: Some("local".into()),
                ..RunOptions::default()
            },
            default_image: image,
            keys,
            relays,
            // This is twice the policy's limit, since a delivered sale takes a moment to leave the count.
            max_running_sales: max_concurrent as usize * 2,
            running: Mutex::default(),
        })
    }

    /// The seller's key as an npub, which customers list in `sellers`.
    pub fn public_key(&self) -> String {
        self.keys.public_key.to_bech32().unwrap_or_default()
    }

    /// Serves until `stop` is cancelled. Jobs that are running then are cancelled, and their customers told.
    pub fn serve(&self, stop: &Control, report: &(dyn Fn(Sale) + Sync)) {
        let mut quotes = OpenQuotes::new();
        thread::scope(|scope| {
            while stop.check_uncancelled().is_ok() {
                let Some(event) = self.relays.next_event(Duration::from_millis(100)) else {
                    continue;
                };
                quotes.retain(|_, quote| quote.quoted_at.elapsed() < QUOTE_LIFETIME);
                match event.kind.as_u16() {
                    REQUEST => self.on_request(&event, &mut quotes),
                    DELETION => self.on_deletion(&event, &mut quotes),
                    FEEDBACK if events::status(&event) == Some("processing") => {
                        if let Some((quote, control)) = self.on_acceptance(&event, &mut quotes) {
                            scope.spawn(move || report(self.sell(&quote, &event, control)));
                        }
                    }
                    _ => {}
                }
            }
            for sale in self.running.lock().values() {
                sale.control.send(Order::Cancel(SIGTERM));
            }
        });
    }

    /// Answers a request with a quote or a refusal, unless it is old or addressed to other sellers.
    fn on_request(&self, request: &Event, quotes: &mut OpenQuotes) {
        let addressees: Vec<_> =
            events::tags_named(request, "p").filter_map(<[String]>::first).collect();
        let is_for_us =
            addressees.is_empty() || addressees.contains(&&self.keys.public_key.to_hex());
        let is_recent = request.created_at + 2 * CLOCK_SKEW_SECS > Timestamp::now();
        let is_running = self.running.lock().contains_key(&request.id);
        if !is_for_us || !is_recent || is_running || quotes.len() >= MAX_OPEN_QUOTES {
            return;
        }
        let quote = match self.quote(request) {
            Ok(quote) => quote,
            Err(error) => return self.refuse(request, &error),
        };
        // The random id makes each quote unique, even across restarts, so an old acceptance matches none.
        let tags = vec![tag("amount", [&quote.millisats]), tag("pinfold", [&1, &new_id()])];
        match self.delivery(request).send_status("quote", tags) {
            Ok(quote_id) => {
                quotes.insert(quote_id, quote);
            }
            Err(error) => tracing::debug!(code = error.code, "cannot publish a quote"),
        }
    }

    /// Cancels the requests that a deletion names, if its author made them.
    fn on_deletion(&self, deletion: &Event, quotes: &mut OpenQuotes) {
        let request_ids = referenced_ids(deletion);
        let running = self.running.lock();
        for sale in request_ids.iter().filter_map(|id| running.get(id)) {
            if sale.customer == deletion.pubkey {
                sale.control.send(Order::Cancel(SIGTERM));
            }
        }
        quotes.retain(|_, OpenQuote { request, .. }| {
            request.pubkey != deletion.pubkey || !request_ids.contains(&request.id)
        });
    }

    /// Registers a sale for the accepted quote. The quote is removed, so a repeated acceptance runs nothing.
    fn on_acceptance(
        &self,
        acceptance: &Event,
        quotes: &mut OpenQuotes,
    ) -> Option<(OpenQuote, Control)> {
        let customer = acceptance.pubkey;
        let quote_id = referenced_ids(acceptance)
            .into_iter()
            .find(|id| quotes.get(id).is_some_and(|quote| quote.request.pubkey == customer))?;
        let quote = quotes.remove(&quote_id)?;
        // The policy's own limit comes too late here: the image is pulled before admission and payment.
        if self.running.lock().len() >= self.max_running_sales {
            let busy = Error::new(code::CONCURRENCY_EXCEEDED, "the seller is busy", "ask again");
            self.refuse(&quote.request, &busy);
            return None;
        }
        let control = Control::default();
        let sale = RunningSale { customer, control: control.clone() };
        self.running.lock().insert(quote.request.id, sale);
        Some((quote, control))
    }

    /// Checks a request against the policy, and prices it as if it used its limits in full.
    #[tracing::instrument(level = "debug", skip_all, fields(request = %request.id))]
    fn quote(&self, request: &Event) -> Result<OpenQuote> {
        let caller = self.engine.caller(self.options.agent.as_deref())?;
        if events::memory_size(request) > MAX_REQUEST_BYTES {
            return Err(Error::new(code::BODY_TOO_LARGE, "the request is too large", "shorten it"));
        }
        let (job, is_pinfold) =
            events::parse_request(request, &self.default_image, &|| caller.listed_hosts())?;
        check_is_for_sale(&job)?;
        let limits = self.engine.check_policy(&job, &self.options)?;
        check_limits_fit(&self.context, &job, &limits, &self.context.max_limits(MAX_LIMITS))?;
        let candidates = self.engine.candidates(&job, &self.options)?;
        if let Some(refusal) = candidates.into_iter().find_map(|local| local.passed_over) {
            return Err(refusal);
        }
        let millisats = match self.engine.settings().prices.most(&limits, limits.max_duration_ms) {
            0 => 0,
            price => ExchangeRate::find(&self.context, &caller.settlement())?.millisats(price),
        };
        let request = request.clone();
        Ok(OpenQuote { request, job, is_pinfold, millisats, quoted_at: Instant::now() })
    }

    #[tracing::instrument(level = "debug", skip_all, fields(request = %quote.request.id))]
    fn sell(&self, quote: &OpenQuote, acceptance: &Event, control: Control) -> Sale {
        let outcome = self.charge_and_run(quote, acceptance, control);
        if let Err(error) = &outcome {
            self.refuse(&quote.request, error);
        }
        self.running.lock().remove(&quote.request.id);
        Sale { request: quote.request.id.to_hex(), millisats: quote.millisats, outcome }
    }

    /// Every step that could refuse the job comes before the payment, since there are no refunds.
    fn charge_and_run(
        &self,
        quote: &OpenQuote,
        acceptance: &Event,
        control: Control,
    ) -> Result<Outcome> {
        let inputs: PrivateInputs = events::decrypt(&self.keys, acceptance)
            .and_then(|json| serde_json::from_str(&json).ok())
            .unwrap_or_default();
        let stdin = inputs.stdin_base64.and_then(|text| BASE64_STANDARD.decode(text).ok());
        let mut job = quote.job.clone();
        job.env.extend(inputs.env);
        let is_paid_job = quote.millisats > 0;
        if is_paid_job && matches!(job.image, ImageRef::Registry(_)) {
            // guard: seller-keeps-its-own-image
            self.engine.ensure_image(&job.image, &self.options)?;
        }
        let admission = self.engine.admit(&new_id(), &job, &self.options)?;
        let while_waiting = Attachment { control: control.clone(), ..Attachment::default() };
        self.engine.ask_approval(&admission, stdin.as_deref())?;
        self.engine.await_approval(&admission, &while_waiting)?;
        if is_paid_job {
            self.collect_payment(quote, &control)?;
        }

        let delivery = self.delivery(&quote.request);
        delivery.send_status("processing", Vec::new())?;
        let stdin = stdin.map(|bytes| Box::new(Cursor::new(bytes)) as _);
        let attachment = Attachment { stdin, control, ..Attachment::default() };
        if quote.is_pinfold {
            delivery.run_and_stream(self.engine, admission, attachment)
        } else {
            delivery.send_public_result(self.engine.run_admitted(admission, attachment))
        }
    }

    /// Sends the customer an invoice, and waits until the wallet says that it is paid.
    #[tracing::instrument(level = "debug", skip_all)]
    fn collect_payment(&self, quote: &OpenQuote, control: &Control) -> Result<()> {
        let wallet = Wallet::open(&self.context)?;
        let started = Instant::now();
        let description = quote.request.id.to_hex();
        let invoice = wallet.make_invoice(quote.millisats, &description, INVOICE_LIFETIME)?;
        let amount = tag("amount", [&quote.millisats, &invoice]);
        self.delivery(&quote.request).send_status("payment-required", vec![amount])?;
        while !wallet.is_paid(&invoice)? {
            control.check_uncancelled()?;
            if started.elapsed() > INVOICE_LIFETIME + Duration::from_secs(5) {
                let message = "the invoice was not paid in time";
                return Err(Error::new(code::PAYMENT_FAILED, message, "ask again"));
            }
            thread::sleep((started.elapsed() / 4).max(Duration::from_millis(100)));
        }
        Ok(())
    }

    /// Publishes why a request failed. Anyone can read this.
    fn refuse(&self, request: &Event, error: &Error) {
        let is_private = PRIVATE_ERROR_CODES.contains(&error.code.as_str());
        let message = if is_private { "it cannot be done here" } else { &error.message };
        let sent = self.delivery(request).send_error(&format!("{message} ({})", error.code));
        if let Err(error) = sent {
            tracing::debug!(code = error.code, "cannot publish a refusal");
        }
    }

    fn delivery<'b>(&'b self, request: &'b Event) -> Delivery<'b> {
        Delivery { relays: &self.relays, keys: &self.keys, request }
    }
}

fn load_or_create_keys(state: &State) -> Result<Keys> {
    state.folder(FOLDER)?;
    let file =
        state.read_or_create(&format!("{FOLDER}/seller-key.json"), VERSION, || SellerKeyFile {
            version: VERSION,
            secret_key: Keys::generate().secret_key().to_secret_hex(),
        })?;
    Keys::parse(&file.secret_key).map_err(|error| {
        Error::new(code::STATE_UNREADABLE, "the seller's key is damaged", "restore it")
            .with_source(error)
    })
}

/// The events that `event` names in its `e` tags.
fn referenced_ids(event: &Event) -> Vec<EventId> {
    events::tags_named(event, "e")
        .filter_map(|values| EventId::from_hex(values.first()?).ok())
        .collect()
}

/// Refuses what no customer may have, whatever the policy of the seller's agent allows.
fn check_is_for_sale(job: &Job) -> Result<()> {
    // All customers are one agent, so none may reach what is stored in that agent's name.
    if job.repo.as_ref().is_some_and(|repo| repo.auth.is_some())
        || job.idempotency_key.is_some()
        || !job.secrets.is_empty()
        || !job.volume_attachments.is_empty()
    {
        let message = "a sold job has no secret, volume or key";
        return Err(Error::new(code::POLICY_DENIED, message, "leave them out"));
    }
    // For the same reason, customers would meet each other on a shared network.
    // guard: sold-job-shares-no-network
    if job.network.name.is_some() {
        let message = "a sold job shares no network";
        return Err(Error::new(code::POLICY_DENIED, message, "leave out the network's name"));
    }
    // An agent may use `dev` by default, but a customer is anyone on Nostr.
    if job.profile != Profile::Strict {
        let message = "a sold job has the strict profile";
        return Err(Error::new(code::POLICY_DENIED, message, "leave out the profile"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_network_is_not_for_sale() {
        let mut job = Job::default();
        job.network.name = Some("app".into());
        assert_eq!(check_is_for_sale(&job).unwrap_err().code, code::POLICY_DENIED);
    }

    #[test]
    fn the_dev_profile_is_not_for_sale() {
        assert_eq!(check_is_for_sale(&Job::default()), Ok(()));
        let job = Job { profile: Profile::Dev, ..Job::default() };
        assert_eq!(check_is_for_sale(&job).unwrap_err().code, code::POLICY_DENIED);
    }
}

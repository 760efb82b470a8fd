//! Sells this machine's sandboxes on Nostr, as one agent and under its policy.

use std::collections::HashMap;
use std::io::Cursor;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, EventId, Filter, Keys, Kind, Timestamp, ToBech32};
use pinfold_engine::{Attachment, Control, Engine, Order, ProviderKind, RunOptions, new_id};
use pinfold_model::{Error, ImageRef, Job, MAX_LIMITS, Outcome, Result, code};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::delivery::Delivery;
use super::money::Rate;
use super::relays::{Relays, weight};
use super::wallet::Wallet;
use super::wire::{self, DELETION, FEEDBACK, HANDLER, Private, REQUEST, tag};
use crate::drive::TERM;
use crate::link::Link;
use crate::terms::check_fit;
use crate::{FOLDER, VERSION, lock};

/// For a quote, and for an invoice.
const OFFER_LIFETIME: Duration = Duration::from_secs(60);
const MAX_OPEN_QUOTES: usize = 1000;
const MAX_REQUEST_BYTES: usize = 256 << 10;
/// Customers' clocks may be behind.
const CLOCK_SLACK_SECS: u64 = 30;

pub struct Seller<'a> {
    engine: &'a Engine,
    link: Link,
    options: RunOptions,
    /// For customers who are no Pinfold, and so name none.
    image: ImageRef,
    keys: Keys,
    relays: Relays,
    max_sales: usize,
    /// By their requests.
    running: Mutex<HashMap<EventId, (Event, Control)>>,
}

/// A request that was accepted, and how it ended.
pub struct Sale {
    pub request: String,
    pub millisats: u64,
    pub outcome: Result<Outcome>,
}

struct Quoted {
    request: Event,
    job: Job,
    is_pinfold: bool,
    millisats: u64,
    since: Instant,
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    version: u32,
    /// In hex.
    secret_key: String,
}

impl<'a> Seller<'a> {
    /// Returns once it listens. `provider` is the table that has the relays, and names the wallet.
    pub fn open(engine: &'a Engine, provider: &str, agent: &str, image: ImageRef) -> Result<Self> {
        let (state, settings) = (engine.state(), engine.settings().providers.get(provider));
        let link = Link {
            id: provider.to_owned(),
            settings: settings.cloned().unwrap_or_default(),
            state: state.clone(),
        };
        if link.kind() != ProviderKind::Dvm || link.settings.relays.is_empty() {
            return Err(link.missing("`relays`"));
        }
        let caller = engine.caller(Some(agent))?;
        if caller.rules().policy.max_concurrent == u32::MAX {
            let message =
                format!("the agent {agent} has no policy, and anyone at all would act as it");
            return Err(Error::new(
                code::INVALID_CONFIG,
                message,
                format!("write [agents.{agent}.policy] in config.toml"),
            ));
        }
        if !engine.settings().prices.is_free() {
            Rate::find(&link, &caller.settlement()).and(Wallet::open(&link))?;
        }
        let fresh = || StoredKey {
            version: VERSION,
            secret_key: Keys::generate().secret_key().to_secret_hex(),
        };
        let stored = state.folder(FOLDER).and_then(|_| {
            state.read_or_create(&format!("{FOLDER}/seller-key.json"), VERSION, fresh)
        })?;
        let keys = Keys::parse(&stored.secret_key).map_err(|_| {
            Error::new(code::STATE_UNREADABLE, "the seller's key is damaged", "restore it")
        })?;

        let (relays, since) =
            (Relays::connect(&link, &link.settings.relays)?, Timestamp::now() - CLOCK_SLACK_SECS);
        let of_kind = |kind| Filter::new().kind(Kind::from(kind)).since(since);
        relays.subscribe(&[
            of_kind(REQUEST),
            of_kind(FEEDBACK).pubkey(keys.public_key),
            of_kind(DELETION),
        ]);
        let about = json!({"name": "Pinfold", "images": [&image]}).to_string();
        relays.publish(&wire::sign(
            &keys,
            HANDLER,
            vec![tag([&"d", &"pinfold"]), tag([&"k", &REQUEST])],
            &about,
        )?)?;
        let options = RunOptions {
            agent: Some(agent.to_owned()),
            provider: Some("local".into()),
            ..RunOptions::default()
        };
        // One that has been delivered takes a moment to leave the count.
        let max_sales = caller.rules().policy.max_concurrent as usize * 2;
        Ok(Self {
            engine,
            link,
            options,
            image,
            keys,
            relays,
            max_sales,
            running: Mutex::default(),
        })
    }

    /// As an npub, for customers' `sellers`.
    pub fn public_key(&self) -> String {
        self.keys.public_key.to_bech32().unwrap_or_default()
    }

    /// Until `stop` gets a cancel. Jobs that run then are cancelled, and their customers told.
    pub fn serve(&self, stop: &Control, report: &(dyn Fn(Sale) + Sync)) {
        let mut quotes = HashMap::<EventId, Quoted>::new();
        thread::scope(|scope| {
            while stop.check_uncancelled().is_ok() {
                let Some(event) = self.relays.next(Duration::from_millis(100)) else { continue };
                quotes.retain(|_, quoted| quoted.since.elapsed() < OFFER_LIFETIME);
                let named = Vec::from_iter(
                    wire::all(&event, "e")
                        .filter_map(|values| EventId::from_hex(values.first()?).ok()),
                );
                match event.kind.as_u16() {
                    REQUEST if quotes.len() < MAX_OPEN_QUOTES => quotes.extend(self.answer(event)),
                    DELETION => {
                        let running = lock(&self.running);
                        let own = named
                            .iter()
                            .filter_map(|id| running.get(id))
                            .filter(|(request, _)| request.pubkey == event.pubkey);
                        own.for_each(|(_, control)| control.send(Order::Cancel(TERM)));
                        quotes.retain(|_, Quoted { request, .. }| {
                            request.pubkey != event.pubkey || !named.contains(&request.id)
                        });
                    }
                    // A quote is taken once, so an acceptance that comes again runs nothing.
                    FEEDBACK if wire::value(&event, "status", 0) == Some("processing") => {
                        let own = named.iter().find(|id| {
                            quotes.get(id).is_some_and(|own| own.request.pubkey == event.pubkey)
                        });
                        let Some(quoted) = own.and_then(|id| quotes.remove(id)) else { continue };
                        // Its pull comes before the policy's own count, and before any payment.
                        if lock(&self.running).len() >= self.max_sales {
                            let busy = Error::new(
                                code::CONCURRENCY_EXCEEDED,
                                "the seller is busy",
                                "ask again",
                            );
                            self.refuse(&quoted.request, &busy);
                            continue;
                        }
                        let control = Control::default();
                        lock(&self.running)
                            .insert(quoted.request.id, (quoted.request.clone(), control.clone()));
                        scope.spawn(move || report(self.sell(&quoted, &event, control)));
                    }
                    _ => {}
                }
            }
            lock(&self.running).values().for_each(|(_, control)| control.send(Order::Cancel(TERM)));
        });
    }

    /// Gives the quote's id, unless the request is another seller's or is refused.
    fn answer(&self, request: Event) -> Option<(EventId, Quoted)> {
        let named: Vec<_> = wire::all(&request, "p").filter_map(<[String]>::first).collect();
        let is_ours = named.is_empty() || named.contains(&&self.keys.public_key.to_hex());
        let is_new = request.created_at + 2 * CLOCK_SLACK_SECS > Timestamp::now()
            && !lock(&self.running).contains_key(&request.id);
        (is_ours && is_new).then_some(())?;
        let quoted =
            self.price(request.clone()).inspect_err(|error| self.refuse(&request, error)).ok()?;
        // No two quotes are alike, even from before a restart, so an old acceptance fits none.
        let tags = vec![tag([&"amount", &quoted.millisats]), tag([&"pinfold", &1, &new_id()])];
        Some((self.delivery(&request).feedback(&["quote"], tags, "").ok()?, quoted))
    }

    /// The price is that of the job's limits, in full.
    fn price(&self, request: Event) -> Result<Quoted> {
        let caller = self.engine.caller(self.options.agent.as_deref())?;
        if weight(&request) > MAX_REQUEST_BYTES {
            return Err(Error::new(code::BODY_TOO_LARGE, "the request is too large", "shorten it"));
        }
        let (job, is_pinfold) = wire::job(&request, &self.image, &|| caller.listed_hosts())?;
        // All customers are one agent, so none may reach what is stored in its name.
        let has_login = job.repo.as_ref().is_some_and(|repo| repo.auth.is_some());
        if has_login
            || job.idempotency_key.is_some()
            || !(job.secrets.is_empty() && job.volume_attachments.is_empty())
        {
            return Err(Error::new(
                code::POLICY_DENIED,
                "a sold job has no secret, volume or key",
                "leave them out",
            ));
        }
        let limits = self.engine.check_policy(&job, &self.options)?;
        check_fit(&self.link, &job, &limits, &self.link.most(MAX_LIMITS))?;
        let mut verdicts = self.engine.candidates(&job, &self.options)?.into_iter();
        verdicts.find_map(|local| local.passed_over).map_or(Ok(()), Err)?;
        let millisats = match self.engine.settings().prices.most(&limits, limits.max_duration_ms) {
            0 => 0,
            usd => Rate::find(&self.link, &caller.settlement())?.millisats(usd),
        };
        Ok(Quoted { request, job, is_pinfold, millisats, since: Instant::now() })
    }

    fn sell(&self, quoted: &Quoted, acceptance: &Event, control: Control) -> Sale {
        let outcome = self
            .run(quoted, acceptance, control)
            .inspect_err(|error| self.refuse(&quoted.request, error));
        lock(&self.running).remove(&quoted.request.id);
        Sale { request: quoted.request.id.to_hex(), millisats: quoted.millisats, outcome }
    }

    /// All that could refuse the job comes before it is paid for.
    fn run(&self, quoted: &Quoted, acceptance: &Event, control: Control) -> Result<Outcome> {
        let private =
            wire::unseal(&self.keys, acceptance).and_then(|text| serde_json::from_str(&text).ok());
        let (Private { env, stdin_base64 }, mut job) =
            (private.unwrap_or_default(), quoted.job.clone());
        job.env.extend(env);
        if matches!(job.image, ImageRef::Registry(_)) && quoted.millisats > 0 {
            self.engine.ensure_image(&job.image, &self.options)?;
        }
        let (admission, delivery) =
            (self.engine.admit(&new_id(), &job, &self.options)?, self.delivery(&quoted.request));
        let waiting = Attachment { control: control.clone(), ..Attachment::default() };
        let stdin = stdin_base64.and_then(|text| BASE64_STANDARD.decode(text).ok());
        self.engine.ask_approval(&admission, stdin.as_deref())?;
        self.engine.await_approval(&admission, &waiting)?;
        if quoted.millisats > 0 {
            let (wallet, start) = (Wallet::open(&self.link)?, Instant::now());
            let invoice = wallet.make_invoice(
                quoted.millisats,
                &quoted.request.id.to_hex(),
                OFFER_LIFETIME,
            )?;
            delivery.feedback(
                &["payment-required"],
                vec![tag([&"amount", &quoted.millisats, &invoice])],
                "",
            )?;
            while !wallet.is_paid(&invoice)? {
                control.check_uncancelled()?;
                if start.elapsed() > OFFER_LIFETIME + Duration::from_secs(5) {
                    return Err(Error::new(
                        code::PAYMENT_FAILED,
                        "the invoice was not paid in time",
                        "ask again",
                    ));
                }
                thread::sleep((start.elapsed() / 4).max(Duration::from_millis(100)));
            }
        }
        delivery.feedback(&["processing"], Vec::new(), "")?;
        let stdin = stdin.map(|bytes| Box::new(Cursor::new(bytes)) as _);
        let attachment = Attachment { stdin, control, ..Attachment::default() };
        match quoted.is_pinfold {
            true => delivery.exactly(self.engine, admission, attachment),
            false => delivery.plainly(self.engine.run_admitted(admission, attachment)),
        }
    }

    /// Anyone can read it, so it is told only what is about its own request.
    fn refuse(&self, request: &Event, error: &Error) {
        let is_public =
            ![code::IO, code::STATE_UNREADABLE, code::INVALID_CONFIG, code::BUDGET_EXCEEDED]
                .contains(&&*error.code);
        let words = format!(
            "{} ({})",
            if is_public { &error.message } else { "it cannot be done here" },
            error.code
        );
        let _ = self.delivery(request).feedback(&["error", &words], Vec::new(), "");
    }

    fn delivery<'b>(&'b self, request: &'b Event) -> Delivery<'b> {
        Delivery { relays: &self.relays, keys: &self.keys, request }
    }
}

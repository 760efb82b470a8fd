//! A customer's way to a seller: ask, gather quotes, accept the cheapest, and pay.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, Filter, JsonUtil, Keys, Kind};
use pinfold_engine::Request;
use pinfold_model::{Error, Guard, ImageRef, Job, Result, code};
use serde_json::json;

use super::deal::Deal;
use super::money::{Rate, invoice_amount, with_fee_reserve};
use super::relays::Relays;
use super::wallet::Wallet;
use super::wire::{self, DELETION, FEEDBACK, Private, REQUEST, RESULT, tag};
use super::{BID_USD, Dvm};
use crate::backend::{Process, Sandbox, Source, gather};
use crate::link::{Link, brief, in_doubt};
use crate::now_unix;
use crate::plan::Plan;

const QUOTE_WAIT_MS: u64 = 5000;
/// For a pull at the seller's, and for the payment.
const START_TIMEOUT: Duration = Duration::from_secs(420);
const TICK: Duration = Duration::from_millis(50);
/// Only another Pinfold says that it holds these.
const UNSPOKEN: [Guard; 3] = [Guard::Pids, Guard::Filesystem, Guard::Syscalls];

struct Quote {
    event: Event,
    millisats: u64,
    is_pinfold: bool,
}

/// Pays once, and no more than was quoted.
pub(super) struct Purse {
    link: Link,
    rate: Option<Rate>,
    pub(super) owed: u64,
    /// With the fee, once the wallet has said how the payment ended.
    spent: Option<u64>,
}

pub(super) fn buy(dvm: &Dvm, plan: &Plan, input: Source) -> Result<(Sandbox, Arc<dyn Process>)> {
    let (link, Request { reservation, .. }) = (&dvm.link, plan.request);
    let job = Job { idempotency_key: None, max_cost_usd: None, ..plan.onward()? };
    let stdin_base64 =
        gather(link, input, wire::PIECE_BYTES as u64)?.map(|bytes| BASE64_STANDARD.encode(bytes));
    let is_plain = stdin_base64.is_none() && is_plain(plan);
    let (keys, private) =
        (Keys::generate(), json!(Private { env: job.env.clone(), stdin_base64 }).to_string());
    wire::seal(&keys, &keys.public_key, &private)?;
    // With no wallet, only what is free can be had.
    let rate =
        link.key(false)?.map(|_| Rate::find(link, &plan.request.settlement())).transpose()?;
    let stated = plan.request.job.max_cost_usd.unwrap_or(BID_USD);
    let usd = reservation.bill().map_or(stated, |bill| bill.reserved_usd);
    // The bid is in whole sats, but what was not reserved is not spent.
    let (bid, most) = rate.map_or((0, 0), |rate| (rate.millisats(usd), rate.millisats_within(usd)));

    let (mut tags, sellers) =
        (wire::request(&job, is_plain.then_some(&plan.terms.limits)), dvm.sellers()?);
    let lifetime = plan.terms.limits.max_duration_ms / 1000 + 3600;
    tags.extend([tag([&"bid", &bid]), tag([&"expiration", &(now_unix() + lifetime)])]);
    tags.push([&["relays".to_owned()], &link.settings.relays[..]].concat());
    tags.extend(sellers.iter().map(|seller| tag([&"p", seller])));
    let (request, relays) = (wire::sign(&keys, REQUEST, tags, "")?, dvm.connect()?);
    let deletion =
        wire::sign(&keys, DELETION, vec![tag([&"e", &request.id]), tag([&"k", &REQUEST])], "")?;
    relays.subscribe(&[Filter::new().kinds([FEEDBACK, RESULT].map(Kind::from)).event(request.id)]);
    plan.note(&deletion.as_json())?;
    relays.publish(&request)?;

    let quote = cheapest(dvm, plan, &relays, &request, (most, is_plain))?;
    let seller = quote.event.pubkey;
    let mut tags = vec![
        tag([&"e", &request.id]),
        tag([&"e", &quote.event.id]),
        tag([&"p", &seller]),
        tag([&"status", &"processing"]),
    ];
    tags.extend(quote.is_pinfold.then(|| tag([&"encrypted"])));
    let content = quote.is_pinfold.then(|| wire::seal(&keys, &seller, &private)).transpose()?;
    relays
        .publish(&wire::sign(&keys, FEEDBACK, tags, &content.unwrap_or_default())?)
        .map_err(in_doubt)?;

    let mut purse = Purse { link: link.clone(), rate, owed: quote.millisats, spent: None };
    let mut sandbox = plan.sandbox("", None);
    if job.command.is_none() {
        sandbox.command = vec![job.commands.join(" && ")];
    }
    sandbox.provenance.handle = Some(format!("{}#{}", seller.to_hex(), request.id));
    if quote.is_pinfold {
        await_start(link, plan, &relays, (&request, &quote), &mut purse)?;
    } else {
        sandbox.provenance.enforced.retain(|guard| !UNSPOKEN.contains(guard));
        sandbox.provenance.unenforced.extend(UNSPOKEN);
        // It may ask at any time from now on.
        reservation
            .set_paid(rate.map_or(0, |rate| rate.micro_usd(quote.millisats)))
            .map_err(in_doubt)?;
        wire::value(&quote.event, "amount", 1)
            .map(|_| purse.settle(&quote.event))
            .transpose()
            .and_then(|paid| paid.transpose())
            .map_err(in_doubt)?;
    }
    let job = quote.is_pinfold.then(|| job.digest());
    Ok((
        sandbox,
        Arc::new(Deal {
            link: link.clone(),
            relays,
            keys,
            request,
            deletion,
            seller,
            job,
            has_repo: plan.request.job.repo.is_some(),
            purse: purse.into(),
        }),
    ))
}

/// Whether the tags that every seller reads can say all that the job asks.
fn is_plain(plan: &Plan) -> bool {
    let (request, job) = (plan.request, plan.request.job);
    let is_bare = job.env.is_empty() && job.working_dir.is_none() && job.egress_rules().is_empty();
    let has_extras = job.resources.max_cpu_ms.is_some() || request.limits.gpus > 0;
    is_bare
        && !has_extras
        && job.image == ImageRef::Host
        && job.repo.is_some()
        && UNSPOKEN.iter().all(|guard| plan.terms.may_lack(request, *guard))
}

/// The wait ends early once every listed seller has answered.
fn cheapest(
    dvm: &Dvm,
    plan: &Plan,
    relays: &Relays,
    request: &Event,
    (bid, is_plain): (u64, bool),
) -> Result<Quote> {
    let (link, sellers, start) = (&dvm.link, dvm.sellers()?, Instant::now());
    let wait = Duration::from_millis(link.settings.quote_wait_ms.unwrap_or(QUOTE_WAIT_MS));
    let (mut silent, mut best, mut reason) =
        (sellers.clone(), None::<Quote>, "none answered".to_owned());
    while start.elapsed() < wait && (sellers.is_empty() || !silent.is_empty()) {
        plan.control.check_uncancelled()?;
        let is_heard = |event: &Event| {
            wire::refers_to(event, request)
                && (sellers.is_empty() || sellers.contains(&event.pubkey))
        };
        let Some(event) = relays.next(TICK).filter(is_heard) else { continue };
        silent.retain(|seller| *seller != event.pubkey);
        let (amount, is_pinfold) =
            (wire::value(&event, "amount", 0), wire::value(&event, "pinfold", 0) == Some("1"));
        match (wire::value(&event, "status", 0), amount.and_then(|amount| amount.parse().ok())) {
            (Some("error"), _) => {
                reason =
                    format!("one said: {}", wire::value(&event, "status", 1).unwrap_or_default())
            }
            (_, Some(millisats)) if millisats > bid => {
                reason = format!("one asked {millisats} millisats, and the bid was {bid}")
            }
            (_, Some(millisats)) if with_fee_reserve(millisats) > bid => {
                reason = format!(
                    "one asked {millisats} millisats, or {} with room for routing fees, and \
                     max_cost_usd covers {bid}",
                    with_fee_reserve(millisats)
                )
            }
            _ if !is_pinfold && !is_plain => {
                reason = "one that is no Pinfold cannot be told all of it".to_owned()
            }
            (Some("quote" | "payment-required"), Some(millisats))
                if best.as_ref().is_none_or(|own| millisats < own.millisats) =>
            {
                best = Some(Quote { event, millisats, is_pinfold })
            }
            _ => {}
        }
    }
    best.ok_or_else(|| Error {
        hint: "meet the seller's terms, raise max_cost_usd, store a wallet, or try other sellers"
            .into(),
        ..link.unavailable(&format!("no seller quoted for the job; {reason}"))
    })
}

/// Another Pinfold admits the job, then asks for its price, and only then starts it.
fn await_start(
    link: &Link,
    plan: &Plan,
    relays: &Relays,
    (request, quote): (&Event, &Quote),
    purse: &mut Purse,
) -> Result<()> {
    let (start, reservation, rate) = (Instant::now(), plan.request.reservation, purse.rate);
    let charge = |millisats| reservation.set_paid(rate.map_or(0, |rate| rate.micro_usd(millisats)));
    while start.elapsed() < START_TIMEOUT {
        plan.control
            .check_uncancelled()
            .map_err(|error| if purse.owed > 0 { error } else { in_doubt(error) })?;
        let is_sellers =
            |event: &Event| event.pubkey == quote.event.pubkey && wire::refers_to(event, request);
        let Some(event) = relays.next(TICK).filter(is_sellers) else { continue };
        match wire::value(&event, "status", 0) {
            Some("processing") => return Ok(()),
            Some("error") => {
                return Err(link.unavailable(&format!(
                    "the seller said: {}",
                    wire::value(&event, "status", 1).unwrap_or_default()
                )));
            }
            Some("payment-required") if purse.owed > 0 => {
                charge(purse.owed)?;
                let paid = purse.settle(&event)?;
                charge(*paid.as_ref().unwrap_or(&0)).map_err(in_doubt)?;
                paid?;
            }
            _ => {}
        }
    }
    Err(link.lost("the seller did not start the job"))
}

impl Purse {
    /// Pays the invoice in a seller's event, and gives what that cost. After the inner error, nothing was paid.
    pub(super) fn settle(&mut self, event: &Event) -> Result<Result<u64>> {
        let invoice = wire::value(event, "amount", 1).unwrap_or_default();
        let Some(amount) = invoice_amount(invoice).filter(|amount| *amount <= self.owed) else {
            let message = brief(&format!(
                "the seller's invoice is not for {} millisats or less, as it quoted",
                self.owed
            ));
            return Ok(Err(Error::new(code::PAYMENT_FAILED, message, "use another seller")));
        };
        let wallet = match Wallet::open(&self.link) {
            Ok(wallet) => wallet,
            Err(error) => return Ok(Err(error)),
        };
        self.owed = 0;
        let paid = wallet.pay(invoice).map_err(in_doubt)?.map(|fee| amount.saturating_add(fee));
        self.spent = Some(*paid.as_ref().unwrap_or(&0));
        Ok(paid)
    }

    pub(super) fn spent_usd(&self) -> Option<u64> {
        self.rate.zip(self.spent).map(|(rate, spent)| rate.micro_usd(spent))
    }
}

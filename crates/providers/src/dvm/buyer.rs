//! Buys one job: publishes a request, collects quotes, accepts the cheapest, and pays.

use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, Filter, JsonUtil, Keys, Kind, PublicKey, Tag, TagKind};
use pinfold_model::{Guard, ImageRef, Job, Result};
use pinfold_state::now_unix;
use serde_json::json;

use super::events::{self, CHUNK_BYTES, DELETION, FEEDBACK, PrivateInputs, REQUEST, RESULT, tag};
use super::payment::{Payment, with_fee_reserve};
use super::purchased_job::PurchasedJob;
use super::rate::ExchangeRate;
use super::relays::RelayPool;
use super::wallet::PaymentError;
use super::{DEFAULT_BID_USD, Dvm};
use crate::backend::{DelegatedSandbox, InputSource, read_whole_input};
use crate::context::{ProviderContext, in_doubt};
use crate::plan::DelegationPlan;

const DEFAULT_QUOTE_WAIT_MS: u64 = 5000;
/// Allows for the seller's pull of the image, and for the payment.
const START_TIMEOUT: Duration = Duration::from_secs(420);
/// How often a wait for an event checks whether the job has been cancelled.
const CANCEL_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// The generic protocol has no way to ask for these guards, so only a Pinfold is known to enforce them.
const PINFOLD_ONLY_GUARDS: [Guard; 3] = [Guard::Pids, Guard::Filesystem, Guard::Syscalls];

struct Quote {
    event: Event,
    millisats: u64,
    is_pinfold: bool,
}

/// What the customer can spend. With no wallet it is all zero, so only a free quote is accepted.
#[derive(Default)]
struct Bid {
    rate: Option<ExchangeRate>,
    /// The amount in the request, rounded up to whole sats.
    published_millisats: u64,
    /// The amount that the job's reservation covers, which is never exceeded.
    max_millisats: u64,
}

/// A published request that no seller has started on.
struct OpenRequest<'a> {
    context: &'a ProviderContext,
    plan: &'a DelegationPlan<'a>,
    relays: RelayPool,
    /// These keys are made for one job, so that a customer's jobs cannot be linked.
    keys: Keys,
    event: Event,
    deletion: Event,
    /// If this is empty, any seller may take the job.
    trusted_sellers: Vec<PublicKey>,
    /// Whether a seller that is not a Pinfold may take the job.
    is_generic: bool,
}

#[tracing::instrument(name = "buy_job", level = "debug", skip_all)]
pub(super) fn buy(
    dvm: &Dvm,
    plan: &DelegationPlan,
    input: InputSource,
) -> Result<(DelegatedSandbox, PurchasedJob)> {
    let context = &dvm.context;
    let job = Job { idempotency_key: None, max_cost_usd: None, ..plan.job_to_send()? };
    let stdin = read_whole_input(context, input, CHUNK_BYTES as u64)?;
    let is_generic = stdin.is_none() && fits_generic_protocol(plan);
    let stdin_base64 = stdin.map(|bytes| BASE64_STANDARD.encode(bytes));
    let private_inputs = json!(PrivateInputs { env: job.env.clone(), stdin_base64 }).to_string();
    // A trial encryption refuses inputs that are too large, before anything is published.
    let keys = Keys::generate();
    events::encrypt(&keys, &keys.public_key, &private_inputs)?;

    let bid = Bid::new(context, plan)?;
    let request = OpenRequest::publish(dvm, plan, keys, &job, &bid, is_generic)?;
    let quote = request.cheapest_quote(bid.max_millisats)?;
    request.accept(&quote, &private_inputs)?;

    let seller = quote.event.pubkey;
    let mut sandbox = plan.sandbox("", None);
    if job.command.is_none() {
        sandbox.command = vec![job.commands.join(" && ")];
    }
    sandbox.provenance.handle = Some(format!("{}#{}", seller.to_hex(), request.event.id));
    let mut payment = Payment::new(context, bid.rate, quote.millisats);
    if quote.is_pinfold {
        request.pay_and_await_start(seller, &mut payment)?;
    } else {
        sandbox.provenance.enforced.retain(|guard| !PINFOLD_ONLY_GUARDS.contains(guard));
        sandbox.provenance.unenforced.extend(PINFOLD_ONLY_GUARDS);
        // Such a seller may send its invoice at any time from now on, so the price is booked first.
        let price = payment.to_micro_usd(quote.millisats);
        plan.request.reservation.set_paid(price).map_err(in_doubt)?;
        if events::invoice(&quote.event).is_some() {
            payment.pay_invoice(&quote.event).map_err(PaymentError::in_doubt)?;
        }
    }
    let purchased = PurchasedJob {
        context: context.clone(),
        relays: request.relays,
        keys: request.keys,
        request: request.event,
        deletion: request.deletion,
        seller,
        pinfold_job_digest: quote.is_pinfold.then(|| job.digest()),
        has_repo: job.repo.is_some(),
        payment: payment.into(),
    };
    Ok((sandbox, purchased))
}

/// Whether the tags that every seller reads can express all that the job asks for.
fn fits_generic_protocol(plan: &DelegationPlan) -> bool {
    let job = plan.request.job;
    job.repo.is_some()
        && job.image == ImageRef::Host
        && job.env.is_empty()
        && job.working_dir.is_none()
        && job.outbound_rules().allows_nothing()
        && job.resources.max_cpu_ms.is_none()
        && plan.request.limits.gpus == 0
        && PINFOLD_ONLY_GUARDS.iter().all(|guard| plan.enforcement.may_waive(plan.request, *guard))
}

impl Bid {
    fn new(context: &ProviderContext, plan: &DelegationPlan) -> Result<Self> {
        let has_wallet = context.key(false)?.is_some();
        if !has_wallet {
            return Ok(Self::default());
        }
        let rate = ExchangeRate::find(context, &plan.request.settlement())?;
        let micro_usd = match plan.request.reservation.bill() {
            Some(bill) => bill.reserved_usd,
            None => plan.request.job.max_cost_usd.unwrap_or(DEFAULT_BID_USD),
        };
        Ok(Self {
            rate: Some(rate),
            published_millisats: rate.millisats(micro_usd),
            max_millisats: rate.millisats_within(micro_usd),
        })
    }
}

impl<'a> OpenRequest<'a> {
    fn publish(
        dvm: &'a Dvm,
        plan: &'a DelegationPlan<'a>,
        keys: Keys,
        job: &Job,
        bid: &Bid,
        is_generic: bool,
    ) -> Result<Self> {
        let context = &dvm.context;
        let limits = &plan.enforcement.limits;
        let trusted_sellers = dvm.trusted_sellers()?;
        let expires = now_unix() + limits.max_duration_ms / 1000 + 3600;
        let mut tags = events::request_tags(job, is_generic.then_some(limits));
        tags.push(tag("bid", [&bid.published_millisats]));
        tags.push(tag("expiration", [&expires]));
        tags.push(Tag::custom(TagKind::Relays, &context.settings.relays));
        tags.extend(trusted_sellers.iter().map(|seller| tag("p", [seller])));
        let event = events::sign(&keys, REQUEST, tags, "")?;
        let deletion_tags = vec![tag("e", [&event.id]), tag("k", [&REQUEST])];
        let deletion = events::sign(&keys, DELETION, deletion_tags, "")?;

        let relays = dvm.connect()?;
        let replies = Filter::new().kinds([FEEDBACK, RESULT].map(Kind::from)).event(event.id);
        relays.subscribe(vec![replies]);
        plan.register_for_cleanup(&deletion.as_json())?;
        relays.publish(&event)?;
        Ok(Self { context, plan, relays, keys, event, deletion, trusted_sellers, is_generic })
    }

    /// Collects quotes until the time is up, or every trusted seller has answered.
    #[tracing::instrument(name = "collect_quotes", level = "debug", skip_all)]
    fn cheapest_quote(&self, max_millisats: u64) -> Result<Quote> {
        let wait_ms = self.context.settings.quote_wait_ms.unwrap_or(DEFAULT_QUOTE_WAIT_MS);
        let started = Instant::now();
        let accepts_any_seller = self.trusted_sellers.is_empty();
        let mut awaited = self.trusted_sellers.clone();
        let mut cheapest = None::<Quote>;
        let mut last_rejection = "none answered".to_owned();
        while started.elapsed() < Duration::from_millis(wait_ms)
            && (accepts_any_seller || !awaited.is_empty())
        {
            self.plan.control.check_uncancelled()?;
            let Some(event) = self.next_reply() else { continue };
            if !accepts_any_seller && !self.trusted_sellers.contains(&event.pubkey) {
                continue;
            }
            awaited.retain(|seller| *seller != event.pubkey);
            let is_pinfold = events::tag_value(&event, "pinfold", 0) == Some("1");
            if let Some(reason) = self.rejection_reason(&event, is_pinfold, max_millisats) {
                last_rejection = reason;
            } else if matches!(events::status(&event), Some("quote" | "payment-required"))
                && let Some(millisats) = events::amount_millisats(&event)
                && cheapest.as_ref().is_none_or(|best| millisats < best.millisats)
            {
                cheapest = Some(Quote { event, millisats, is_pinfold });
            }
        }
        cheapest.ok_or_else(|| {
            let hint =
                "meet the seller's terms, raise max_cost_usd, store a wallet, or try other sellers";
            let cause = format!("no seller quoted for the job; {last_rejection}");
            self.context.unavailable(&cause).with_hint(hint)
        })
    }

    /// Why a seller's reply rules that seller out, if it does.
    fn rejection_reason(&self, reply: &Event, is_pinfold: bool, bid: u64) -> Option<String> {
        if events::status(reply) == Some("error") {
            return Some(format!("one said: {}", events::status_detail(reply)));
        }
        let millisats = events::amount_millisats(reply).unwrap_or(0);
        let with_fees = with_fee_reserve(millisats);
        // guard: quote-is-within-the-bid
        if millisats > bid {
            return Some(format!("one asked {millisats} millisats, and the bid was {bid}"));
        }
        // guard: quote-leaves-room-for-fees
        if with_fees > bid {
            return Some(format!(
                "one asked {millisats} millisats, or {with_fees} with room for routing fees, and \
                 max_cost_usd covers {bid}"
            ));
        }
        if !is_pinfold && !self.is_generic {
            return Some("one that is no Pinfold cannot be told all of it".to_owned());
        }
        None
    }

    /// Tells a seller to go ahead. A Pinfold also gets the job's variables and input, encrypted.
    fn accept(&self, quote: &Quote, private_inputs: &str) -> Result<()> {
        let seller = quote.event.pubkey;
        let mut tags = vec![
            tag("e", [&self.event.id]),
            tag("e", [&quote.event.id]),
            tag("p", [&seller]),
            tag("status", [&"processing"]),
        ];
        let mut content = String::new();
        if quote.is_pinfold {
            tags.push(tag("encrypted", []));
            content = events::encrypt(&self.keys, &seller, private_inputs)?;
        }
        let acceptance = events::sign(&self.keys, FEEDBACK, tags, &content)?;
        self.relays.publish(&acceptance).map_err(in_doubt)
    }

    /// A Pinfold seller admits the job, then sends its invoice, and starts the job only once that is paid.
    #[tracing::instrument(level = "debug", skip_all)]
    fn pay_and_await_start(&self, seller: PublicKey, payment: &mut Payment) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        while Instant::now() < deadline {
            if let Err(error) = self.plan.control.check_uncancelled() {
                let is_unpaid = payment.owed_millisats > 0;
                return Err(if is_unpaid { error } else { in_doubt(error) });
            }
            let Some(event) = self.next_reply().filter(|event| event.pubkey == seller) else {
                continue;
            };
            match events::status(&event) {
                Some("processing") => return Ok(()),
                Some("error") => {
                    let cause = format!("the seller said: {}", events::status_detail(&event));
                    return Err(self.context.unavailable(&cause));
                }
                Some("payment-required") if payment.owed_millisats > 0 => {
                    self.pay_and_book(&event, payment)?;
                }
                _ => {}
            }
        }
        Err(self.context.lost("the seller did not start the job"))
    }

    /// Books the price before it pays, so that a crash cannot hide a payment, and corrects it afterwards.
    fn pay_and_book(&self, invoice_event: &Event, payment: &mut Payment) -> Result<()> {
        let reservation = self.plan.request.reservation;
        reservation.set_paid(payment.to_micro_usd(payment.owed_millisats))?;
        match payment.pay_invoice(invoice_event) {
            Ok(spent) => reservation.set_paid(payment.to_micro_usd(spent)).map_err(in_doubt),
            Err(PaymentError::NotPaid(error)) => {
                reservation.set_paid(0).map_err(in_doubt)?;
                Err(error)
            }
            Err(PaymentError::Unknown(error)) => Err(in_doubt(error)),
        }
    }

    /// Waits briefly for anyone's event about this request.
    fn next_reply(&self) -> Option<Event> {
        let event = self.relays.next_event(CANCEL_CHECK_INTERVAL)?;
        events::refers_to(&event, &self.event).then_some(event)
    }
}

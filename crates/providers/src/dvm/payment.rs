//! A customer's payment for one job, by Lightning invoice.

use nostr::Event;
use pinfold_model::{Error, code};

use super::events;
use super::rate::ExchangeRate;
use super::wallet::{PaymentError, Wallet};
use crate::context::ProviderContext;

/// Pays a seller at most once, and never more than it quoted.
pub(super) struct Payment {
    context: ProviderContext,
    /// A customer without a wallet has no rate, and accepts only free quotes.
    rate: Option<ExchangeRate>,
    /// The quoted price, until a payment is attempted.
    pub(super) owed_millisats: u64,
    /// What was spent, with the fee, once the wallet has said how the payment ended.
    spent_millisats: Option<u64>,
}

impl Payment {
    pub(super) fn new(context: &ProviderContext, rate: Option<ExchangeRate>, quoted: u64) -> Self {
        Self { context: context.clone(), rate, owed_millisats: quoted, spent_millisats: None }
    }

    /// Pays the invoice in a seller's event, and returns the millisats that this cost.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) fn pay_invoice(&mut self, event: &Event) -> Result<u64, PaymentError> {
        let amount = events::invoice(event).and_then(invoice_millisats);
        // guard: invoice-is-within-the-quote
        let amount = amount.filter(|amount| *amount <= self.owed_millisats);
        let Some((invoice, amount)) = events::invoice(event).zip(amount) else {
            let owed = self.owed_millisats;
            let message =
                format!("the seller's invoice is not for {owed} millisats or less, as it quoted");
            let error = Error::new(code::PAYMENT_FAILED, message, "use another seller");
            return Err(PaymentError::NotPaid(error));
        };
        let wallet = Wallet::open(&self.context).map_err(PaymentError::NotPaid)?;
        self.owed_millisats = 0;
        let result = wallet.pay(invoice).map(|fee| amount.saturating_add(fee));
        self.spent_millisats = match &result {
            Ok(spent) => Some(*spent),
            Err(PaymentError::NotPaid(_)) => Some(0),
            Err(PaymentError::Unknown(_)) => None,
        };
        result
    }

    pub(super) fn to_micro_usd(&self, millisats: u64) -> u64 {
        self.rate.map_or(0, |rate| rate.micro_usd(millisats))
    }

    pub(super) fn spent_micro_usd(&self) -> Option<u64> {
        Some(self.rate?.micro_usd(self.spent_millisats?))
    }
}

impl PaymentError {
    /// The error for a job that the seller may have started already, whatever became of the payment.
    pub(super) fn in_doubt(self) -> Error {
        let (Self::NotPaid(error) | Self::Unknown(error)) = self;
        crate::context::in_doubt(error)
    }
}

/// The most that a wallet is expected to spend on an invoice. NIP-47 cannot limit the routing fee, so
/// room is left for the limit that Alby Hub sets itself: 1%, and at least 10 sats.
pub(super) fn with_fee_reserve(millisats: u64) -> u64 {
    match millisats {
        0 => 0,
        _ => millisats.saturating_add(millisats.div_ceil(100).max(10_000)),
    }
}

/// Reads a BOLT 11 invoice's amount from its human-readable part, which the invoice's signature covers.
///
/// That part is `ln`, a currency, digits and an optional multiplier. It ends at the invoice's last `1`.
fn invoice_millisats(invoice: &str) -> Option<u64> {
    if !invoice.chars().all(|c| c.is_ascii_alphanumeric()) {
        return None;
    }
    let invoice = invoice.to_ascii_lowercase();
    let (readable, _data) = invoice.strip_prefix("ln")?.rsplit_once('1')?;
    let amount = readable.trim_start_matches(|c: char| c.is_ascii_lowercase());
    let digits_end = amount.find(|c: char| !c.is_ascii_digit()).unwrap_or(amount.len());
    let (digits, multiplier) = amount.split_at(digits_end);
    let picobitcoins_per_unit = match multiplier {
        "" => 1_000_000_000_000,
        "m" => 1_000_000_000,
        "u" => 1_000_000,
        "n" => 1000,
        "p" => 1,
        _ => return None,
    };
    let picobitcoins = digits.parse::<u128>().ok()?.checked_mul(picobitcoins_per_unit)?;
    // A millisat is ten picobitcoins, and cannot be divided.
    if picobitcoins == 0 || !picobitcoins.is_multiple_of(10) {
        return None;
    }
    (picobitcoins / 10).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invoices_amount_follows_its_multiplier() {
        for (start, amount) in [
            ("lnbc2500u", Some(250_000_000)),
            ("LNTB20M", Some(2_000_000_000)),
            ("lnbcrt11n", Some(1100)),
            ("lnbc9678785340p", Some(967_878_534)),
            ("lnbc1", Some(100_000_000_000)),
            ("lnbc", None),
            ("lnbc0n", None),
            ("lnbc25p", None),
            ("lnbc2500x", None),
            ("lnbc1n lnbc9m", None),
        ] {
            assert_eq!(invoice_millisats(&format!("{start}1pvjluez")), amount, "{start}");
        }
    }
}

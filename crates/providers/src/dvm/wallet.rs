//! A client for a Lightning wallet, by Nostr Wallet Connect (NIP-47).

use std::thread;
use std::time::{Duration, Instant};

use nostr::nips::nip04;
use nostr::nips::nip47::NostrWalletConnectURI;
use nostr::{Event, Filter, Keys, Kind, PublicKey};
use pinfold_model::{Error, Result, code};
use pinfold_state::now_unix;
use serde_json::{Value, json};

use super::events::{self, tag};
use super::relays::RelayPool;
use crate::context::{ProviderContext, one_line};

/// A request expires when the wait for its response does.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);
/// With these codes a wallet turns a request down before it pays. After any other error the payment may
/// have gone out: `PAYMENT_FAILED` also covers a timeout.
const REFUSAL_CODES: [&str; 7] = [
    "INSUFFICIENT_BALANCE",
    "NOT_IMPLEMENTED",
    "QUOTA_EXCEEDED",
    "RATE_LIMITED",
    "RESTRICTED",
    "UNAUTHORIZED",
    "UNSUPPORTED_ENCRYPTION",
];
/// The delay before each look-up of a payment whose result is not known.
const LOOKUP_DELAYS: [Duration; 3] =
    [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(3)];

#[derive(Debug, thiserror::Error)]
pub(super) enum WalletError {
    #[error("the wallet answered {code}: {message}")]
    Reported { code: String, message: String },
    #[error("the wallet did not answer")]
    TimedOut,
    #[error("the wallet gave an answer that cannot be read")]
    Malformed(#[source] Option<serde_json::Error>),
    #[error("the wallet made no invoice")]
    NoInvoice,
    #[error("the wallet cannot be sent that")]
    Encryption(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// The request could not be signed or published.
    #[error(transparent)]
    Publish(#[from] Error),
}

impl From<WalletError> for Error {
    fn from(error: WalletError) -> Self {
        if let WalletError::Publish(error) = error {
            return error;
        }
        let hint = "check the wallet, its balance and its connection's budget";
        Error::new(code::PAYMENT_FAILED, one_line(&error.to_string()), hint).with_source(error)
    }
}

/// A payment that is not known to have succeeded.
pub(super) enum PaymentError {
    /// No money was sent.
    NotPaid(Error),
    /// Money may have been sent.
    Unknown(Error),
}

pub(super) struct Wallet {
    relays: RelayPool,
    keys: Keys,
    /// The wallet service's key.
    service: PublicKey,
    /// An older wallet encrypts only by NIP-04.
    supports_nip44: bool,
}

impl Wallet {
    /// Connects to the wallet whose connection string is stored as the provider's key.
    #[tracing::instrument(name = "open_wallet", level = "debug", skip_all)]
    pub(super) fn open(context: &ProviderContext) -> Result<Self> {
        let connection_string = context.key(true)?.unwrap_or_default();
        let uri = NostrWalletConnectURI::parse(connection_string.trim()).map_err(|error| {
            Error::new(
                code::INVALID_SECRET,
                format!("the key for {} is not a wallet's connection string", context.id),
                "store one that starts with nostr+walletconnect://",
            )
            .with_source(error)
        })?;
        let service = uri.public_key;
        let urls: Vec<_> = uri.relays.iter().map(ToString::to_string).collect();
        let relays = RelayPool::connect(context, &urls)?;

        let info_events = relays.fetch(Filter::new().kind(Kind::WalletConnectInfo).author(service));
        let supports_nip44 = info_events
            .iter()
            .filter(|event| event.pubkey == service)
            .filter_map(|event| events::tag_value(event, "encryption", 0))
            .any(|schemes| schemes.contains("nip44_v2"));

        let keys = Keys::new(uri.secret);
        let responses =
            Filter::new().kind(Kind::WalletConnectResponse).author(service).pubkey(keys.public_key);
        relays.subscribe(vec![responses]);
        Ok(Self { relays, keys, service, supports_nip44 })
    }

    pub(super) fn info(&self) -> Result<Value> {
        Ok(self.call("get_info", json!({}))?)
    }

    /// Pays an invoice, and returns the routing fee in millisats.
    pub(super) fn pay(&self, invoice: &str) -> Result<u64, PaymentError> {
        let fee = |payment: &Value| payment["fees_paid"].as_u64().unwrap_or(0);
        let error = match self.call("pay_invoice", json!({"invoice": invoice})) {
            Ok(payment) => return Ok(fee(&payment)),
            Err(error) => error,
        };
        // guard: wallet-error-may-have-paid
        let is_refusal = matches!(&error, WalletError::Reported { code, .. } if REFUSAL_CODES.contains(&code.as_str()));
        if is_refusal {
            return Err(PaymentError::NotPaid(error.into()));
        }
        for delay in LOOKUP_DELAYS {
            thread::sleep(delay);
            match self.look_up(invoice) {
                Ok(payment) if is_settled(&payment) => return Ok(fee(&payment)),
                Ok(payment) if payment["state"] == "failed" => {
                    return Err(PaymentError::NotPaid(error.into()));
                }
                Ok(_) => {}
                // Even `NOT_FOUND` proves nothing: a wallet may list only the payments that have ended.
                Err(_) => break,
            }
        }
        let mut error = Error::from(error);
        error.message.push_str("; it may have paid");
        Err(PaymentError::Unknown(error))
    }

    pub(super) fn make_invoice(
        &self,
        millisats: u64,
        description: &str,
        lifetime: Duration,
    ) -> Result<String> {
        let params =
            json!({"amount": millisats, "description": description, "expiry": lifetime.as_secs()});
        let result = self.call("make_invoice", params)?;
        Ok(result["invoice"].as_str().ok_or(WalletError::NoInvoice)?.to_owned())
    }

    pub(super) fn is_paid(&self, invoice: &str) -> Result<bool> {
        Ok(is_settled(&self.look_up(invoice)?))
    }

    fn look_up(&self, invoice: &str) -> Result<Value, WalletError> {
        self.call("lookup_invoice", json!({"invoice": invoice}))
    }

    #[tracing::instrument(name = "call_wallet", level = "debug", skip(self, params))]
    fn call(&self, method: &str, params: Value) -> Result<Value, WalletError> {
        let deadline = Instant::now() + RESPONSE_TIMEOUT;
        let request = self.request_event(&json!({"method": method, "params": params}))?;
        self.relays.publish(&request)?;
        let time_left = || deadline.saturating_duration_since(Instant::now());
        while let Some(event) = self.relays.next_event(time_left()) {
            if event.pubkey == self.service && events::refers_to(&event, &request) {
                return self.read_response(&event);
            }
        }
        Err(WalletError::TimedOut)
    }

    fn request_event(&self, body: &Value) -> Result<Event, WalletError> {
        let expires = now_unix() + RESPONSE_TIMEOUT.as_secs();
        let mut tags = vec![tag("p", [&self.service]), tag("expiration", [&expires])];
        let text = body.to_string();
        let content = if self.supports_nip44 {
            tags.push(tag("encryption", [&"nip44_v2"]));
            events::encrypt(&self.keys, &self.service, &text).map_err(Box::from)
        } else {
            nip04::encrypt(self.keys.secret_key(), &self.service, &text).map_err(Box::from)
        };
        let content = content.map_err(WalletError::Encryption)?;
        Ok(events::sign(&self.keys, Kind::WalletConnectRequest.as_u16(), tags, &content)?)
    }

    fn read_response(&self, event: &Event) -> Result<Value, WalletError> {
        let text = events::decrypt(&self.keys, event)
            .or_else(|| nip04::decrypt(self.keys.secret_key(), &self.service, &event.content).ok())
            .ok_or(WalletError::Malformed(None))?;
        let response: Value =
            serde_json::from_str(&text).map_err(|error| WalletError::Malformed(Some(error)))?;
        match (&response["error"], &response["result"]) {
            (Value::Null, Value::Null) => Err(WalletError::Malformed(None)),
            (Value::Null, result) => Ok(result.clone()),
            (error, _) => {
                let text = |field: &str| error[field].as_str().unwrap_or_default().to_owned();
                Err(WalletError::Reported { code: text("code"), message: text("message") })
            }
        }
    }
}

fn is_settled(payment: &Value) -> bool {
    payment["state"] == "settled" || payment["settled_at"].as_u64().is_some_and(|time| time > 0)
}

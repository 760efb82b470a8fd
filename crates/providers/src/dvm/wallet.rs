//! A Lightning wallet, by Nostr Wallet Connect (NIP-47).

use std::thread;
use std::time::{Duration, Instant};

use nostr::nips::nip04;
use nostr::nips::nip47::NostrWalletConnectURI;
use nostr::{Filter, Keys, Kind, PublicKey};
use pinfold_model::{Error, Result, code};
use serde_json::{Value, json};

use super::relays::Relays;
use super::wire::{self, tag};
use crate::link::{Link, brief};
use crate::now_unix;

const INFO: u16 = 13194;
const REQUEST: u16 = 23194;
const RESPONSE: u16 = 23195;
const TIMEOUT: Duration = Duration::from_secs(60);
/// With these a wallet turns a request down before it pays. After any other error the payment may have
/// gone out: `PAYMENT_FAILED` also covers a timeout.
const REFUSALS: [&str; 7] = [
    "INSUFFICIENT_BALANCE",
    "NOT_IMPLEMENTED",
    "QUOTA_EXCEEDED",
    "RATE_LIMITED",
    "RESTRICTED",
    "UNAUTHORIZED",
    "UNSUPPORTED_ENCRYPTION",
];
/// The pauses before each look at a payment whose result is not known.
const LOOKUP_PAUSES: [Duration; 3] =
    [Duration::ZERO, Duration::from_secs(1), Duration::from_secs(3)];

/// An error that the wallet itself answered with.
struct WalletError {
    code: String,
    message: String,
}

impl WalletError {
    fn into_error(self) -> Error {
        failed(&format!("answered {}: {}", self.code, self.message))
    }
}

pub(super) struct Wallet {
    relays: Relays,
    keys: Keys,
    service: PublicKey,
    /// Otherwise it knows only NIP-04.
    has_nip44: bool,
}

impl Wallet {
    /// The provider's key is its connection string.
    pub(super) fn open(link: &Link) -> Result<Self> {
        let uri = NostrWalletConnectURI::parse(link.key(true)?.unwrap_or_default().trim())
            .map_err(|_| {
                let message =
                    format!("the key for {} is not a wallet's connection string", link.id);
                Error::new(
                    code::INVALID_SECRET,
                    message,
                    "store one that starts with nostr+walletconnect://",
                )
            })?;
        let relays =
            Relays::connect(link, &Vec::from_iter(uri.relays.iter().map(ToString::to_string)))?;
        let mut about =
            relays.fetch(Filter::new().kind(Kind::from(INFO)).author(uri.public_key))?;
        about.retain(|event| event.pubkey == uri.public_key);
        let has_nip44 = about.iter().any(|event| {
            wire::value(event, "encryption", 0).is_some_and(|all| all.contains("nip44_v2"))
        });
        let keys = Keys::new(uri.secret);
        relays.subscribe(&[Filter::new()
            .kind(Kind::from(RESPONSE))
            .author(uri.public_key)
            .pubkey(keys.public_key)]);
        Ok(Self { relays, keys, service: uri.public_key, has_nip44 })
    }

    pub(super) fn info(&self) -> Result<Value> {
        self.ask("get_info", json!({}))
    }

    /// Gives the routing fee. The inner error is the wallet's own word that nothing was paid. After the
    /// outer one, that is not known.
    pub(super) fn pay(&self, invoice: &str) -> Result<Result<u64>> {
        let fee = |payment: &Value| payment["fees_paid"].as_u64().unwrap_or(0);
        let error = match self.call("pay_invoice", json!({"invoice": invoice})) {
            Ok(Ok(payment)) => return Ok(Ok(fee(&payment))),
            Ok(Err(error)) if REFUSALS.contains(&&*error.code) => {
                return Ok(Err(error.into_error()));
            }
            Ok(Err(error)) => error.into_error(),
            Err(error) => error,
        };
        for pause in LOOKUP_PAUSES {
            thread::sleep(pause);
            // `NOT_FOUND` proves nothing: a wallet may list only the payments that have ended.
            match self.look_up(invoice) {
                Ok(payment) if is_settled(&payment) => return Ok(Ok(fee(&payment))),
                Ok(payment) if payment["state"] == "failed" => return Ok(Err(error)),
                Ok(_) => {}
                Err(_) => break,
            }
        }
        Err(Error { message: format!("{}; it may have paid", error.message), ..error })
    }

    pub(super) fn make_invoice(
        &self,
        millisats: u64,
        description: &str,
        lifetime: Duration,
    ) -> Result<String> {
        let made = self.ask(
            "make_invoice",
            json!({"amount": millisats, "description": description, "expiry": lifetime.as_secs()}),
        )?;
        made["invoice"].as_str().map(String::from).ok_or_else(|| failed("made no invoice"))
    }

    pub(super) fn is_paid(&self, invoice: &str) -> Result<bool> {
        self.look_up(invoice).map(|found| is_settled(&found))
    }

    fn look_up(&self, invoice: &str) -> Result<Value> {
        self.ask("lookup_invoice", json!({"invoice": invoice}))
    }

    fn ask(&self, method: &str, params: Value) -> Result<Value> {
        self.call(method, params)?.map_err(WalletError::into_error)
    }

    /// The request expires when the wait for its answer does.
    fn call(&self, method: &str, params: Value) -> Result<Result<Value, WalletError>> {
        let (Self { relays, keys, service, has_nip44 }, start) = (self, Instant::now());
        let text = json!({"method": method, "params": params}).to_string();
        let mut tags =
            vec![tag([&"p", service]), tag([&"expiration", &(now_unix() + TIMEOUT.as_secs())])];
        tags.extend(has_nip44.then(|| tag([&"encryption", &"nip44_v2"])));
        let sealed = match has_nip44 {
            true => wire::seal(keys, service, &text).ok(),
            false => nip04::encrypt(keys.secret_key(), service, &text).ok(),
        };
        let request =
            wire::sign(keys, REQUEST, tags, &sealed.ok_or_else(|| failed("cannot be sent that"))?)?;
        relays.publish(&request)?;
        while let Some(event) = relays.next(TIMEOUT.saturating_sub(start.elapsed())) {
            if event.pubkey != *service || !wire::refers_to(&event, &request) {
                continue;
            }
            let text = wire::unseal(keys, &event)
                .or_else(|| nip04::decrypt(keys.secret_key(), service, &event.content).ok());
            let mut answer: Value =
                serde_json::from_str(&text.unwrap_or_default()).unwrap_or_default();
            return match (answer["error"].take(), answer["result"].take()) {
                (Value::Null, Value::Null) => Err(failed("gave an answer that cannot be read")),
                (Value::Null, result) => Ok(Ok(result)),
                (error, _) => {
                    let text = |field: &str| error[field].as_str().unwrap_or_default().to_owned();
                    Ok(Err(WalletError { code: text("code"), message: text("message") }))
                }
            };
        }
        Err(failed("did not answer"))
    }
}

fn is_settled(payment: &Value) -> bool {
    payment["state"] == "settled" || payment["settled_at"].as_u64() > Some(0)
}

fn failed(what: &str) -> Error {
    Error::new(
        code::PAYMENT_FAILED,
        brief(&format!("the wallet {what}")),
        "check the wallet, its balance and its connection's budget",
    )
}

//! A job that a seller has taken, as its customer follows it.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use nostr::{Event, Keys, PublicKey};
use pinfold_engine::Execution;
use pinfold_model::{Digest, Result, Stream, Unattested};
use serde_json::Value;

use super::market::Purse;
use super::relays::Relays;
use super::wire::{self, RESULT};
use crate::backend::{Process, Sink, exited};
use crate::link::{Link, in_doubt};
use crate::lock;
use crate::vouch::Witness;

/// For the seller's grace period and last events.
const SLACK: Duration = Duration::from_secs(30);
/// For a clone at the seller's, and for any other kind of seller to set up.
const SET_UP: Duration = Duration::from_secs(600);
/// Longer than any job, whose own time limit ends the wait.
const SILENCE: Duration = Duration::from_secs(3 * 3600);
/// For pieces that the result has overtaken.
const STRAGGLERS: Duration = Duration::from_secs(10);
const MAX_PIECES: u64 = 4096;

pub(super) struct Deal {
    pub(super) link: Link,
    pub(super) relays: Relays,
    pub(super) keys: Keys,
    pub(super) request: Event,
    pub(super) deletion: Event,
    pub(super) seller: PublicKey,
    /// What another Pinfold's outcome must be of. `None` for any other seller.
    pub(super) job: Option<Digest>,
    pub(super) has_repo: bool,
    pub(super) purse: Mutex<Purse>,
}

impl Deal {
    /// Anyone can write to a relay about the request, and only the seller is heard.
    fn next(&self, timeout: Duration) -> Result<Event> {
        let mut events = std::iter::from_fn(|| self.relays.next(timeout));
        let event = events
            .find(|event| event.pubkey == self.seller && wire::refers_to(event, &self.request));
        let event = event.ok_or_else(|| self.link.lost("the seller fell silent"))?;
        match wire::value(&event, "status", 0) {
            Some("error") => Err(self.link.lost(&format!(
                "the seller said: {}",
                wire::value(&event, "status", 1).unwrap_or_default()
            ))),
            _ => Ok(event),
        }
    }

    /// Numbered pieces carry both streams and then the outcome. The result says how many there were.
    fn follow_pinfold(&self, sink: Sink) -> Result<Execution> {
        let (mut witness, mut outcome, mut early) =
            (Witness::new(sink), Vec::new(), BTreeMap::new());
        let (mut wanted, mut total) = (0, None);
        while total.is_none_or(|total| wanted < total) {
            let event = self.next(if total.is_some() { STRAGGLERS } else { SILENCE })?;
            let number =
                |name| wire::value(&event, name, 0).and_then(|text| text.parse::<u64>().ok());
            if event.kind.as_u16() == RESULT {
                witness.has_gap = wire::all(&event, "truncated").count() > 0;
                total = Some(number("pieces").unwrap_or(0));
            }
            early.extend(
                number("piece")
                    .filter(|place| (wanted..MAX_PIECES).contains(place))
                    .map(|place| (place, event.clone())),
            );
            while let Some(piece) = early.remove(&wanted) {
                let bytes = wire::unseal(&self.keys, &piece)
                    .and_then(|text| BASE64_STANDARD.decode(text).ok());
                let bytes =
                    bytes.ok_or_else(|| self.link.lost("the seller's output cannot be read"))?;
                match wire::value(&piece, "piece", 1) {
                    Some("stdout") => witness.pass(Stream::Stdout, &bytes),
                    Some("stderr") => witness.pass(Stream::Stderr, &bytes),
                    _ => outcome.extend(bytes),
                }
                wanted += 1;
            }
        }
        witness.accept(&self.link, &String::from_utf8_lossy(&outcome), self.job)
    }

    /// Its text has no order but that of arrival, so the result has the last word.
    fn follow_other(&self, sink: Sink) -> Result<Execution> {
        let mut shown = String::new();
        let result = loop {
            let event = self.next(SILENCE)?;
            let mut purse = lock(&self.purse);
            if purse.owed > 0 && wire::value(&event, "amount", 1).is_some() {
                purse.settle(&event)?.map_err(in_doubt)?;
            }
            if event.kind.as_u16() == RESULT {
                break serde_json::from_str::<Value>(&event.content).unwrap_or_default();
            }
            if wire::value(&event, "status", 0) == Some("partial") && shown.len() < 64 << 20 {
                sink(Stream::Stdout, event.content.as_bytes());
                shown += &event.content;
            }
        };
        let code = result["exit_code"].as_i64().and_then(|code| code.try_into().ok());
        let mut ran =
            exited(code.ok_or_else(|| self.link.lost("the seller's result has no exit_code"))?);
        let rest = result["stdout"].as_str().and_then(|all| all.strip_prefix(&shown));
        if rest.is_none_or(|rest| (shown + rest).contains(char::REPLACEMENT_CHARACTER))
            || result["truncated"] == true
        {
            ran.provenance.unattested.push(Unattested::Stdout);
        }
        sink(Stream::Stdout, rest.unwrap_or_default().as_bytes());
        sink(Stream::Stderr, result["stderr"].as_str().unwrap_or_default().as_bytes());
        Ok(ran)
    }
}

impl Process for Deal {
    fn follow(&self, sink: Sink) -> Result<Execution> {
        if self.job.is_some() { self.follow_pinfold(sink) } else { self.follow_other(sink) }
    }

    /// Only another Pinfold is known to answer a deletion with a result.
    fn signal(&self, _: i32, _: bool) -> Result<()> {
        self.job.ok_or_else(|| self.link.unsupported("know that such a seller has stopped"))?;
        self.relays.publish(&self.deletion)
    }

    fn paid_usd(&self) -> Option<u64> {
        lock(&self.purse).spent_usd()
    }

    fn run_time(&self, age: Duration) -> Duration {
        age.saturating_sub(if self.has_repo { SET_UP } else { SLACK })
    }
}

//! States to start from, so that nobody need replay the whole log: this machine's last, and the fleet's.

use std::io::Write;
use std::time::{Duration, Instant};

use pinfold_engine::State;
use pinfold_model::{Digest, Result};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::bus::{Bus, PIECE_BYTES, TIMEOUT};
use crate::dispatcher::Charter;
use crate::identity::Purpose;
use crate::{Address, Dispatcher, FOLDER, Identity, VERSION, to_json};

const CACHE: &str = "fleet/replica.json";
const LATEST: &str = "snapshot.latest";
const SHORT: Duration = Duration::from_secs(4);

#[derive(Serialize, Deserialize)]
struct Stored<D> {
    version: u32,
    state: D,
}

/// What a runner signs.
#[derive(Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) position: u64,
    pub(crate) digest: Digest,
    pieces: usize,
}

pub(crate) fn encode(state: &Dispatcher) -> Vec<u8> {
    to_json(&Stored { version: VERSION, state })
}

/// It can always be made again, so it is not synced, and a failure is no error.
pub(crate) fn cache(home: &State, bytes: &[u8]) -> Option<()> {
    let mut file = NamedTempFile::new_in(home.folder(FOLDER).ok()?).ok()?;
    file.write_all(bytes).ok()?;
    file.persist(home.home().join(CACHE)).ok().map(drop)
}

pub(crate) fn cached(home: &State) -> Option<Dispatcher> {
    decode(&std::fs::read(home.home().join(CACHE)).ok()?)
}

pub(crate) fn publish(
    bus: &Bus,
    identity: &Identity,
    (fleet, position): (Digest, u64),
    bytes: &[u8],
) -> Result<()> {
    let head =
        Head { position, digest: Digest::of(bytes), pieces: bytes.len().div_ceil(PIECE_BYTES) };
    let start = Instant::now();
    let send = |subject: &str, bytes: &[u8]| {
        bus.publish(subject, bytes, &|| start.elapsed() < TIMEOUT).map(drop)
    };
    for piece in bytes.chunks(PIECE_BYTES) {
        // The stream drops a message that it has seen lately, and two snapshots may share a piece.
        send(&head.subject(), &[&head.digest.bytes(), piece].concat())?;
    }
    send(LATEST, &identity.envelop(Purpose::Snapshot(fleet), &head))
}

/// With its signer.
pub(crate) fn latest(bus: &Bus, fleet: Digest) -> Option<(Address, Head)> {
    Purpose::Snapshot(fleet).open(&bus.last_on(LATEST)?).ok()
}

/// The latest, if it is past `position` and its signer is, by the votes in the log, an admitted runner.
pub(crate) fn fetch(bus: &Bus, fleet: Digest, position: u64) -> Option<Dispatcher> {
    let (signer, head) = latest(bus, fleet).filter(|(_, head)| head.position > position)?;
    let mut votes = bus.feed("log.votes");
    let (mut charter, _) = Charter::found(&votes.insist(SHORT)?).ok()?;
    while votes.pending != Some(0) {
        charter.hear(&votes.insist(SHORT)?);
    }
    (charter.fleet == fleet && charter.admitted.contains(&signer)).then_some(())?;
    let (mut pieces, mut bytes) = (bus.feed(&head.subject()), Vec::new());
    for _ in 0..head.pieces {
        bytes.extend(pieces.insist(SHORT)?.bytes.get(32..)?);
    }
    decode(&bytes).filter(|_| Digest::of(&bytes) == head.digest)
}

impl Head {
    fn subject(&self) -> String {
        format!("snapshot.{}", self.digest.hex())
    }
}

fn decode(bytes: &[u8]) -> Option<Dispatcher> {
    serde_json::from_slice(bytes)
        .ok()
        .filter(|own: &Stored<_>| own.version == VERSION)
        .map(|own| own.state)
}

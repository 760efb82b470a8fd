//! States to start from, so that nobody need replay the whole log: this machine's last, and the fleet's.

use std::io::Write;
use std::time::{Duration, Instant};

use pinfold_engine::State;
use pinfold_model::{Digest, Result};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::dispatcher::Governance;
use crate::identity::SignaturePurpose;
use crate::nats::{CHUNK_BYTES, NatsClient, TIMEOUT};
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
pub(crate) struct SnapshotHeader {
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
    nats: &NatsClient,
    identity: &Identity,
    (fleet, position): (Digest, u64),
    bytes: &[u8],
) -> Result<()> {
    let head = SnapshotHeader {
        position,
        digest: Digest::of(bytes),
        pieces: bytes.len().div_ceil(CHUNK_BYTES),
    };
    let start = Instant::now();
    let send = |subject: &str, bytes: &[u8]| {
        nats.publish(subject, bytes, &|| start.elapsed() < TIMEOUT).map(drop)
    };
    for piece in bytes.chunks(CHUNK_BYTES) {
        // The stream drops a message that it has seen lately, and two snapshots may share a piece.
        send(&head.subject(), &[&head.digest.bytes(), piece].concat())?;
    }
    send(LATEST, &identity.sign_envelope(SignaturePurpose::Snapshot(fleet), &head))
}

/// With its signer.
pub(crate) fn latest(nats: &NatsClient, fleet: Digest) -> Option<(Address, SnapshotHeader)> {
    SignaturePurpose::Snapshot(fleet).open(&nats.last_on(LATEST)?).ok()
}

/// The latest, if it is past `position` and its signer is, by the votes in the log, an admitted runner.
pub(crate) fn fetch(nats: &NatsClient, fleet: Digest, position: u64) -> Option<Dispatcher> {
    let (signer, head) = latest(nats, fleet).filter(|(_, head)| head.position > position)?;
    let mut votes = nats.feed("log.votes");
    let (mut governance, _) = Governance::found(&votes.insist(SHORT)?).ok()?;
    while votes.pending != Some(0) {
        governance.hear(&votes.insist(SHORT)?);
    }
    (governance.fleet == fleet && governance.admitted.contains(&signer)).then_some(())?;
    let (mut pieces, mut bytes) = (nats.feed(&head.subject()), Vec::new());
    for _ in 0..head.pieces {
        bytes.extend(pieces.insist(SHORT)?.bytes.get(32..)?);
    }
    decode(&bytes).filter(|_| Digest::of(&bytes) == head.digest)
}

impl SnapshotHeader {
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

//! Saved states of the dispatcher, so that a member need not replay the whole log.
//!
//! Each machine caches its own latest state on disk, and runners share signed snapshots through NATS.

use std::io::Write;
use std::time::{Duration, Instant};

use pinfold_model::{Digest, Error, Result};
use pinfold_state::State;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::dispatcher::Governance;
use crate::identity::SignaturePurpose;
use crate::nats::{CHUNK_BYTES, NatsClient, RETRY_TIMEOUT, VOTES_SUBJECT};
use crate::{Address, Dispatcher, FOLDER, Member, VERSION, to_json};

const CACHE_FILE: &str = "fleet/replica.json";
const LATEST_SUBJECT: &str = "snapshot.latest";
/// A snapshot only saves time, so a member does not wait long for one.
const READ_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Serialize, Deserialize)]
struct VersionedState<D> {
    version: u32,
    state: D,
}

/// The description of a shared snapshot, which its runner signs.
#[derive(Serialize, Deserialize)]
pub(crate) struct SnapshotHeader {
    pub(crate) position: u64,
    pub(crate) digest: Digest,
    #[serde(rename = "pieces")]
    chunk_count: usize,
}

impl SnapshotHeader {
    fn chunks_subject(&self) -> String {
        format!("snapshot.{}", self.digest.hex())
    }
}

pub(crate) fn encode(state: &Dispatcher) -> Vec<u8> {
    to_json(&VersionedState { version: VERSION, state })
}

fn decode(bytes: &[u8]) -> Option<Dispatcher> {
    let stored: VersionedState<Dispatcher> = serde_json::from_slice(bytes).ok()?;
    (stored.version == VERSION).then_some(stored.state)
}

/// The cache can always be rebuilt from the log, so it is not synced to disk.
pub(crate) fn write_cache(home: &State, bytes: &[u8]) -> Result<()> {
    let path = home.home().join(CACHE_FILE);
    let failed = |error| Error::io("write", &path, error);
    let mut file = NamedTempFile::new_in(home.folder(FOLDER)?).map_err(failed)?;
    file.write_all(bytes).map_err(failed)?;
    file.persist(&path).map_err(|error| failed(error.error))?;
    Ok(())
}

pub(crate) fn read_cache(home: &State) -> Option<Dispatcher> {
    decode(&std::fs::read(home.home().join(CACHE_FILE)).ok()?)
}

/// Shares an encoded state: first its chunks, and then the signed header that points at them.
#[tracing::instrument(name = "publish_snapshot", level = "debug", skip(member, bytes))]
pub(crate) fn publish(member: &Member, position: u64, bytes: &[u8]) -> Result<()> {
    let header = SnapshotHeader {
        position,
        digest: Digest::of(bytes),
        chunk_count: bytes.len().div_ceil(CHUNK_BYTES),
    };
    let deadline = Instant::now() + RETRY_TIMEOUT;
    let keep_trying = || Instant::now() < deadline;
    for chunk in bytes.chunks(CHUNK_BYTES) {
        // Two snapshots may share a chunk, which the stream would drop as a repeat without this prefix.
        let message = [&header.digest.bytes(), chunk].concat();
        member.nats.publish(&header.chunks_subject(), &message, &keep_trying)?;
    }
    let purpose = SignaturePurpose::Snapshot(member.membership.fleet);
    let envelope = member.identity.sign_envelope(purpose, &header);
    member.nats.publish(LATEST_SUBJECT, &envelope, &keep_trying)?;
    Ok(())
}

/// The signer and header of the latest shared snapshot.
pub(crate) fn latest_header(nats: &NatsClient, fleet: Digest) -> Option<(Address, SnapshotHeader)> {
    SignaturePurpose::Snapshot(fleet).open_envelope(&nats.last_message(LATEST_SUBJECT)?).ok()
}

/// Downloads the latest shared snapshot, if it is past `position` and an admitted runner signed it.
#[tracing::instrument(name = "fetch_snapshot", level = "debug", skip_all)]
pub(crate) fn fetch(nats: &NatsClient, fleet: Digest, position: u64) -> Option<Dispatcher> {
    let (signer, header) = latest_header(nats, fleet)?;
    if header.position <= position {
        return None;
    }
    let governance = replay_votes(nats)?;
    if governance.fleet != fleet || !governance.admitted.contains(&signer) {
        return None;
    }
    let mut chunks = nats.read_subject(&header.chunks_subject());
    let mut bytes = Vec::new();
    for _ in 0..header.chunk_count {
        let message = chunks.next_stored(READ_TIMEOUT)?;
        let (_digest_prefix, chunk) = message.bytes.split_first_chunk::<32>()?;
        bytes.extend(chunk);
    }
    if Digest::of(&bytes) == header.digest { decode(&bytes) } else { None }
}

/// Works out the current governance from the votes alone, which needs no trust in any snapshot.
fn replay_votes(nats: &NatsClient) -> Option<Governance> {
    let mut votes = nats.read_subject(VOTES_SUBJECT);
    let (mut governance, _founder) =
        Governance::from_genesis(&votes.next_stored(READ_TIMEOUT)?).ok()?;
    while votes.pending != Some(0) {
        governance.replay_vote(&votes.next_stored(READ_TIMEOUT)?);
    }
    Some(governance)
}

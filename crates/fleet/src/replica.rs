//! A member's copy of the dispatcher's state, and the thread that keeps it up with the log.
//!
//! The same thread adds a block when one is overdue, so a fleet needs no leader to keep its time.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::{Digest, Error, Result};
use pinfold_state::State;

use crate::dispatcher::{Action, LogEntry};
use crate::error::FleetError;
use crate::nats::{NatsClient, StreamReader, TRANSACTIONS_SUBJECT};
use crate::{Address, Dispatcher, Member, Membership, snapshot};

/// How long an entry that is known to be in the log may take to arrive, before the consumer is replaced.
const MAX_DELIVERY_LAG: Duration = Duration::from_millis(1500);
const MAX_READ_TIMEOUT: Duration = Duration::from_millis(250);
/// Members further back than this in the order for adding a block all wait equally long.
const MAX_BLOCK_RANK: usize = 16;

pub(crate) struct Replica {
    pub(crate) state: Dispatcher,
    /// The transactions that threads here wait for, by digest. Each gets its result when it is applied.
    pub(crate) awaited_results: HashMap<Digest, Option<Result<()>>>,
    /// The highest position that is known to be in the log.
    pub(crate) known_position: u64,
    known_since: Instant,
    pub(crate) last_entry_at: Instant,
    /// Why the replica has stopped for good, if it has.
    pub(crate) failure: Option<Error>,
    /// The position of the state that is cached on disk.
    pub(crate) cached_position: u64,
    /// The position of the state that the replica started from.
    pub(crate) first_position: u64,
}

impl Replica {
    /// Starts from the latest saved state that matches the log, or else from the log's first entry.
    #[tracing::instrument(name = "start_replica", level = "debug", skip_all)]
    pub(crate) fn start(
        nats: &NatsClient,
        home: &State,
        membership: &Membership,
    ) -> Result<(Self, StreamReader)> {
        let last_position = nats.last_position()?;
        let is_usable = |state: &Dispatcher| {
            state.governance.fleet == membership.fleet && state.position <= last_position
        };
        let cached = snapshot::read_cache(home).filter(is_usable);
        let cached_position = cached.as_ref().map_or(0, |state| state.position);
        let is_cache_recent = cached.as_ref().is_some_and(|state| {
            last_position - state.position <= state.governance.params.snapshot_entries
        });
        let shared = if is_cache_recent {
            None
        } else {
            snapshot::fetch(nats, membership.fleet, cached_position).filter(is_usable)
        };

        let resumed = [shared, cached].into_iter().flatten().find_map(|state| resume(nats, state));
        let (state, log) = match resumed {
            Some(resumed) => resumed,
            None => {
                let mut log = nats.read_log_from(1);
                (Dispatcher::from_genesis(&log.expect_entry(1)?)?, log)
            }
        };
        membership.check_same_fleet(&state.governance)?;
        state.check_rules()?;
        let replica = Self {
            first_position: state.position,
            state,
            awaited_results: HashMap::new(),
            known_position: last_position,
            known_since: Instant::now(),
            last_entry_at: Instant::now(),
            failure: None,
            cached_position,
        };
        Ok((replica, log))
    }

    /// Records that the log has an entry at `position`, which should therefore arrive soon.
    pub(crate) fn expect_position(&mut self, position: u64) {
        self.known_position = position;
        self.known_since = Instant::now();
    }

    /// Applies an entry. Returns whether this member should now share a snapshot.
    fn apply(&mut self, entry: &LogEntry, address: Address) -> Result<bool> {
        let state = &mut self.state;
        self.last_entry_at = Instant::now();
        // A replacement consumer starts at the last entry applied, to show that the log is still the same.
        if entry.position == state.position && Digest::of(&entry.bytes) != state.last_entry {
            return Err(FleetError::LogChanged(entry.position).into());
        }
        if entry.position <= state.position {
            return Ok(false);
        }
        if entry.position > state.position + 1 {
            return Err(FleetError::LogChanged(state.position + 1).into());
        }

        // A snapshot falls to the runner that adds the first block of each interval.
        let interval = state.governance.params.snapshot_entries;
        let is_new_interval = state.block_position / interval != entry.position / interval;
        let applied = state.apply(entry);
        let is_our_block = applied.as_ref().is_ok_and(|transaction| {
            transaction.signer == address && matches!(transaction.action, Action::Block { .. })
        });
        if let Some(result) = self.awaited_results.get_mut(&state.last_entry) {
            result.get_or_insert(applied.map(drop));
        }
        state.check_rules()?;
        Ok(is_new_interval && is_our_block && state.runners.get(address).is_some())
    }

    /// How long after one block this member adds the next. Live runners take turns to be first, and other
    /// members come last.
    fn block_delay(&self, address: Address) -> Duration {
        let live: Vec<_> =
            self.state.runners.all().iter().filter(|runner| runner.is_alive).collect();
        let rank = match live.iter().position(|runner| runner.address == address) {
            Some(index) => (index + self.state.height as usize) % live.len(),
            None => live.len(),
        };
        let block_ms = self.state.governance.params.block_ms;
        let stagger_ms = (block_ms / 4).max(50);
        Duration::from_millis(block_ms + rank.min(MAX_BLOCK_RANK) as u64 * stagger_ms)
    }

    /// How long the log may be silent before the consumer is taken to be stuck. At the latest, this
    /// member's own block must come back.
    fn max_silence(&self, block_delay: Duration) -> Duration {
        let is_behind = self.known_position > self.state.position
            && self.known_since.elapsed() > MAX_DELIVERY_LAG;
        if is_behind { MAX_DELIVERY_LAG } else { block_delay + MAX_DELIVERY_LAG }
    }
}

/// Opens the log after `state`, if the log has the entry that `state` was made from.
fn resume(nats: &NatsClient, state: Dispatcher) -> Option<(Dispatcher, StreamReader)> {
    let mut log = nats.read_log_from(state.position);
    let entry = log.expect_entry(state.position).ok()?;
    (Digest::of(&entry.bytes) == state.last_entry).then_some((state, log))
}

/// Counts down to the moment at which this member adds the block after `height`.
struct BlockTimer {
    height: u64,
    started: Instant,
    delay: Duration,
}

/// Applies entries as they arrive, until the member is dropped or the replica fails.
pub(crate) fn follow_log(member: &Weak<Member>, mut log: StreamReader) {
    let mut block_timer = None::<BlockTimer>;
    let mut consumer_reset_at = Instant::now();
    let mut read_timeout = Duration::ZERO;
    loop {
        let entry = log.next(read_timeout);
        let Some(member) = member.upgrade() else { return };
        let mut replica = member.replica.lock();
        if let Some(entry) = &entry {
            match replica.apply(entry, member.address()) {
                Ok(true) => share_snapshot(&member, &replica.state),
                Ok(false) => {}
                Err(error) => replica.failure = Some(error),
            }
        }
        member.changed.notify_all();
        if let Some(error) = &replica.failure {
            return tracing::debug!(%error, "the replica has stopped");
        }

        let state = &replica.state;
        block_timer.take_if(|timer| timer.height != state.height);
        let timer = block_timer.get_or_insert_with(|| BlockTimer {
            height: state.height,
            started: Instant::now(),
            delay: replica.block_delay(member.address()),
        });
        let mut block = None;
        if entry.is_none() && timer.started.elapsed() >= timer.delay {
            timer.started = Instant::now();
            let action = state.next_block(&member.identity);
            block = Some(state.sign(&member.identity, String::new(), action));
        }
        read_timeout = timer.delay.saturating_sub(timer.started.elapsed()).min(MAX_READ_TIMEOUT);

        let silence = replica.last_entry_at.max(consumer_reset_at).elapsed();
        let is_stuck = silence > replica.max_silence(timer.delay);
        let position = state.position;
        drop(replica);
        if let Some(block) = block {
            member.nats.publish_best_effort(TRANSACTIONS_SUBJECT, block);
        }
        if is_stuck {
            tracing::debug!(position, "the log is silent, so its consumer is replaced");
            log.seek(position);
            consumer_reset_at = Instant::now();
        }
    }
}

/// Publishes a snapshot on a thread of its own, so that the replica keeps up meanwhile.
fn share_snapshot(member: &Arc<Member>, state: &Dispatcher) {
    let member = member.clone();
    let position = state.position;
    let bytes = snapshot::encode(state);
    thread::spawn(move || {
        if let Err(error) = snapshot::publish(&member, position, &bytes) {
            tracing::debug!(%error, "cannot share a snapshot");
        }
    });
}

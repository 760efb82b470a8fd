//! Keeps a member's state up with the log, and adds the blocks that nobody else does.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::State;
use pinfold_model::{Digest, Error, Result};

use crate::dispatcher::{Action, LogEntry};
use crate::nats::{NatsClient, StreamReader, TIMEOUT, missing};
use crate::{Address, Dispatcher, Member, Membership, lock, snapshot};

/// How long an entry that is known to be in the log may take to come.
const LAG: Duration = Duration::from_millis(1500);
const MAX_RANK: usize = 16;

pub(crate) struct Replica {
    pub(crate) state: Dispatcher,
    /// For each transaction that a thread here waits for.
    pub(crate) verdicts: HashMap<Digest, Option<Result<()>>>,
    /// The highest position that is known to be in the log, and since when.
    pub(crate) expected: (u64, Instant),
    /// When the last entry came.
    pub(crate) heard: Instant,
    /// The state will not move again.
    pub(crate) fault: Option<Error>,
    /// Of the state that is on disk.
    pub(crate) cached_position: u64,
    /// Of the state that it started from.
    pub(crate) first_position: u64,
}

impl Replica {
    /// From the latest state that the log bears out.
    pub(crate) fn start(
        nats: &NatsClient,
        home: &State,
        membership: &Membership,
    ) -> Result<(Self, StreamReader)> {
        let last = nats.last_position()?;
        let is_usable = |state: &Dispatcher| {
            state.governance.fleet == membership.fleet && state.position <= last
        };
        let cached = snapshot::cached(home).filter(is_usable);
        let cached_position = cached.as_ref().map_or(0, |own| own.position);
        let is_recent = cached
            .as_ref()
            .is_some_and(|own| last - own.position <= own.governance.params.snapshot_entries);
        let shared = (!is_recent)
            .then(|| snapshot::fetch(nats, membership.fleet, cached_position))
            .flatten();
        let resume = |state: Dispatcher| {
            let mut feed = nats.log(state.position);
            let entry = feed.expect(state.position, TIMEOUT).ok()?;
            (Digest::of(&entry.bytes) == state.last_entry).then_some((state, feed))
        };
        let (state, feed) =
            match shared.filter(is_usable).into_iter().chain(cached).find_map(resume) {
                Some(resumed) => resumed,
                None => {
                    let mut feed = nats.log(1);
                    (Dispatcher::found(&feed.expect(1, TIMEOUT)?)?, feed)
                }
            };
        membership.check(&state.governance).and(state.check_rules())?;
        let (now, first_position) = (Instant::now(), state.position);
        let verdicts = HashMap::new();
        Ok((
            Self {
                state,
                verdicts,
                expected: (last, now),
                heard: now,
                fault: None,
                cached_position,
                first_position,
            },
            feed,
        ))
    }

    /// Gives whether it was a block of this member's that calls for a snapshot.
    fn take(&mut self, entry: &LogEntry, own: Address) -> Result<bool> {
        let state = &mut self.state;
        self.heard = Instant::now();
        // A consumer that is made again starts at the last entry, to show that the log is still the same.
        if entry.position <= state.position {
            let has_changed =
                entry.position == state.position && Digest::of(&entry.bytes) != state.last_entry;
            return if has_changed { Err(missing(entry.position)) } else { Ok(false) };
        }
        if entry.position > state.position + 1 {
            return Err(missing(state.position + 1));
        }
        let every = state.governance.params.snapshot_entries;
        let is_due = state.block_position / every != entry.position / every;
        let applied = state.apply(entry);
        let is_own_block = applied
            .as_ref()
            .is_ok_and(|it| it.signer == own && matches!(it.action, Action::Block { .. }));
        if let Some(verdict) = self.verdicts.get_mut(&state.last_entry) {
            verdict.get_or_insert(applied.map(drop));
        }
        state.check_rules().map(|()| is_due && is_own_block && state.runners.get(own).is_some())
    }

    /// How long after one block this member adds the next. Runners take turns to be first, and others come last.
    fn block_delay(&self, own: Address) -> Duration {
        let active =
            Vec::from_iter(self.state.runners.all().iter().filter(|runner| runner.is_alive));
        let place = active.iter().position(|runner| runner.address == own);
        let rank =
            place.map_or(active.len(), |place| (place + self.state.height as usize) % active.len());
        let block_ms = self.state.governance.params.block_ms;
        Duration::from_millis(block_ms + rank.min(MAX_RANK) as u64 * (block_ms / 4).max(50))
    }
}

/// Until nothing else holds the member.
pub(crate) fn follow(member: &Weak<Member>, mut feed: StreamReader) {
    let (mut block, mut renewed) = (None::<(u64, Instant, Duration)>, Instant::now());
    let mut timeout = Duration::ZERO;
    loop {
        let entry = feed.next(timeout);
        let Some(member) = member.upgrade() else { return };
        let (own, mut replica) = (member.address(), lock(&member.replica));
        match entry.as_ref().map(|entry| replica.take(entry, own)) {
            Some(Ok(true)) => share_snapshot(&member, &replica.state),
            Some(Err(fault)) => replica.fault = Some(fault),
            _ => {}
        }
        member.changed.notify_all();
        if replica.fault.is_some() {
            return;
        }

        let (height, position) = (replica.state.height, replica.state.position);
        block.take_if(|(seen, ..)| *seen != height);
        let (_, since, delay) =
            block.get_or_insert_with(|| (height, Instant::now(), replica.block_delay(own)));
        let next = (entry.is_none() && since.elapsed() >= *delay).then(|| {
            *since = Instant::now();
            replica.state.sign(
                &member.identity,
                String::new(),
                replica.state.next_block(&member.identity),
            )
        });
        timeout = delay.saturating_sub(since.elapsed()).min(Duration::from_millis(250));
        // Its own block, if no other, must come back.
        let is_late = replica.expected.0 > position && replica.expected.1.elapsed() > LAG;
        let silence = replica.heard.elapsed().min(renewed.elapsed());
        let is_stuck = silence > if is_late { LAG } else { *delay + LAG };
        drop(replica);
        if let Some(bytes) = next {
            member.nats.offer("log.rest", bytes);
        }
        if is_stuck {
            feed.reopen(position);
            renewed = Instant::now();
        }
    }
}

fn share_snapshot(member: &Arc<Member>, state: &Dispatcher) {
    let (member, at, bytes) =
        (member.clone(), (state.governance.fleet, state.position), snapshot::encode(state));
    thread::spawn(move || snapshot::publish(&member.nats, &member.identity, at, &bytes));
}

//! This machine in a fleet: it reads the state, waits for it to change, and adds transactions.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Signer, State, new_id};
use pinfold_model::{Digest, Error, Result, code};

use crate::dispatcher::{Action, GovernanceChange, Proposal};
use crate::nats::{MAX_ENTRY_BYTES, NatsClient, TIMEOUT, unavailable};
use crate::replica::{self, Replica};
use crate::{Address, Dispatcher, Identity, Membership, lock, snapshot};

/// Fewer entries than this are quicker to replay than to save.
const UNSAVED_ENTRIES: u64 = 16;

pub struct Member {
    pub membership: Membership,
    pub(crate) home: State,
    pub(crate) nats: NatsClient,
    pub(crate) identity: Identity,
    pub(crate) replica: Mutex<Replica>,
    pub(crate) changed: Condvar,
}

impl Member {
    /// Returns once it has caught up with the log.
    pub fn open(home: &State) -> Result<Arc<Self>> {
        let (membership, identity) =
            (Membership::load(home)?, Identity::new(Signer::open(home)?.key()));
        let nats = NatsClient::connect(&membership.connection).map_err(|error| match membership
            .is_dev
        {
            true => Error {
                hint: "start `pinfold fleet dev` again, or run `pinfold fleet leave`".into(),
                ..error
            },
            false => error,
        })?;
        let (replica, feed) = Replica::start(&nats, home, &membership)?;
        let (last, home, changed) = (replica.expected.0, home.clone(), Condvar::new());
        let member =
            Arc::new(Self { membership, home, nats, identity, replica: replica.into(), changed });
        let follower = Arc::downgrade(&member);
        thread::spawn(move || replica::follow(&follower, feed));
        while !member.wait(Duration::from_secs(1), |state| state.position >= last)? {
            member.check_log_is_live(TIMEOUT)?;
        }
        member.save();
        Ok(member)
    }

    pub fn address(&self) -> Address {
        self.identity.address()
    }

    pub fn read<T>(&self, read: impl FnOnce(&Dispatcher) -> T) -> T {
        read(&lock(&self.replica).state)
    }

    /// The position of the state that it started from, which is 1 if it replayed the whole log.
    pub fn first_position(&self) -> u64 {
        lock(&self.replica).first_position
    }

    /// Whether that came true in time.
    pub fn wait(
        &self,
        timeout: Duration,
        mut holds: impl FnMut(&Dispatcher) -> bool,
    ) -> Result<bool> {
        self.wait_on(timeout, |replica| holds(&replica.state))
    }

    /// Returns with the dispatcher's verdict. After `runtime-unavailable`, it may yet take effect.
    pub fn transact(&self, action: Action) -> Result<()> {
        let start = Instant::now();
        self.transact_while(action, &|| start.elapsed() < TIMEOUT)
    }

    /// Gives the proposal's id, and whether it has passed on this one vote.
    pub fn propose(&self, change: GovernanceChange) -> Result<(String, bool)> {
        let id = new_id()[..12].to_owned();
        let era = self.read(|state| state.governance.era);
        self.vote(Proposal { id: id.clone(), era, change }).map(|has_passed| (id, has_passed))
    }

    pub fn vote(&self, proposal: Proposal) -> Result<bool> {
        let id = proposal.id.clone();
        self.transact(Action::Vote(proposal))
            .map(|()| self.read(|state| state.governance.has_enacted(&id)))
    }

    /// Leaves the state for the next process here to start from.
    pub fn save(&self) {
        let mut replica = lock(&self.replica);
        if replica.state.position.abs_diff(replica.cached_position) >= UNSAVED_ENTRIES {
            let bytes = snapshot::encode(&replica.state);
            replica.cached_position = replica.state.position;
            drop(replica);
            snapshot::cache(&self.home, &bytes);
        }
    }

    /// Blocks come even when nothing happens, so a silence means that the log is out of reach.
    pub fn check_log_is_live(&self, timeout: Duration) -> Result<()> {
        let replica = lock(&self.replica);
        let blocks = Duration::from_millis(6 * replica.state.governance.params.block_ms);
        match (&replica.fault, replica.heard.elapsed()) {
            (Some(fault), _) => Err(fault.clone()),
            _ if self.membership.is_dev && !Membership::exists(&self.home) => {
                Err(unavailable("`pinfold fleet dev` has stopped"))
            }
            (None, silence) if silence > timeout + blocks => {
                Err(unavailable("nothing has come from the log"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn transact_while(
        &self,
        action: Action,
        keep_trying: &dyn Fn() -> bool,
    ) -> Result<()> {
        let subject = if matches!(action, Action::Vote(_)) { "log.votes" } else { "log.rest" };
        let bytes = self.sign(action);
        if bytes.len() as u64 > MAX_ENTRY_BYTES {
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                "a transaction has at most 64 KiB",
                "send less",
            ));
        }
        let id = Digest::of(&bytes);
        lock(&self.replica).verdicts.insert(id, None);
        let heard = self.nats.publish(subject, &bytes, keep_trying).and_then(|position| {
            lock(&self.replica).expected = (position, Instant::now());
            while !self
                .wait_on(Duration::from_millis(250), |replica| replica.state.position >= position)?
                && keep_trying()
            {}
            Ok(())
        });
        let verdict = lock(&self.replica).verdicts.remove(&id).flatten();
        verdict.unwrap_or_else(|| {
            let error = heard
                .err()
                .unwrap_or_else(|| unavailable("a transaction did not come back in the log"));
            let hint = format!(
                "it may still take effect, so see `pinfold fleet status` before you repeat it; {}",
                error.hint
            );
            Err(Error { hint, ..error })
        })
    }

    pub(crate) fn offer(&self, action: Action) {
        self.nats.offer("log.rest", self.sign(action));
    }

    fn sign(&self, action: Action) -> Vec<u8> {
        self.read(|state| state.sign(&self.identity, new_id()[..16].to_owned(), action))
    }

    fn wait_on(&self, timeout: Duration, mut holds: impl FnMut(&Replica) -> bool) -> Result<bool> {
        let waited = self.changed.wait_timeout_while(lock(&self.replica), timeout, |own| {
            own.fault.is_none() && !holds(own)
        });
        let (replica, waited) = waited.unwrap_or_else(PoisonError::into_inner);
        replica.fault.clone().map_or(Ok(!waited.timed_out()), Err)
    }
}

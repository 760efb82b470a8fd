//! This machine's connection to a fleet. It reads the state, waits for it to change, and adds transactions.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pinfold_engine::Signer;
use pinfold_model::{Digest, Error, Result, code};
use pinfold_state::{State, new_id};

use crate::dispatcher::{Action, GovernanceChange, Proposal};
use crate::error::FleetError;
use crate::nats::{
    MAX_ENTRY_BYTES, NatsClient, RETRY_TIMEOUT, TRANSACTIONS_SUBJECT, VOTES_SUBJECT,
};
use crate::replica::{self, Replica};
use crate::{Address, Dispatcher, Identity, Membership, snapshot};

/// Fewer new entries than this are quicker to replay than to save.
const MIN_ENTRIES_TO_SAVE: u64 = 16;
/// The log counts as silent once this many blocks have failed to come.
const MISSED_BLOCKS: u32 = 6;

pub struct Member {
    pub membership: Membership,
    pub(crate) home: State,
    pub(crate) nats: NatsClient,
    pub(crate) identity: Identity,
    pub(crate) replica: Mutex<Replica>,
    /// Notified whenever the replica may have changed.
    pub(crate) changed: Condvar,
}

impl Member {
    /// Connects, and returns once the replica has caught up with the log.
    #[tracing::instrument(name = "open_fleet", level = "debug", skip_all)]
    pub fn open(home: &State) -> Result<Arc<Self>> {
        let membership = Membership::load(home)?;
        let identity = Identity::new(Signer::open(home)?.key());
        let nats = match NatsClient::connect(&membership.connection) {
            Err(error) if membership.is_dev => {
                let hint = "start `pinfold fleet dev` again, or run `pinfold fleet leave`";
                return Err(error.with_hint(hint));
            }
            connected => connected?,
        };
        let (replica, log) = Replica::start(&nats, home, &membership)?;
        let last_position = replica.known_position;
        let member = Arc::new(Self {
            membership,
            home: home.clone(),
            nats,
            identity,
            replica: replica.into(),
            changed: Condvar::new(),
        });
        let weak_member = Arc::downgrade(&member);
        thread::spawn(move || replica::follow_log(&weak_member, log));
        while !member.wait(Duration::from_secs(1), |state| state.position >= last_position)? {
            member.check_log_is_live(RETRY_TIMEOUT)?;
        }
        member.save();
        Ok(member)
    }

    pub fn address(&self) -> Address {
        self.identity.address()
    }

    pub fn read<T>(&self, read: impl FnOnce(&Dispatcher) -> T) -> T {
        read(&self.replica.lock().state)
    }

    /// The position of the state that the replica started from, which is 1 if it replayed the whole log.
    pub fn first_position(&self) -> u64 {
        self.replica.lock().first_position
    }

    /// Waits until `condition` holds. Returns `false` if the time ran out first.
    pub fn wait(
        &self,
        timeout: Duration,
        mut condition: impl FnMut(&Dispatcher) -> bool,
    ) -> Result<bool> {
        let mut replica = self.replica.lock();
        let must_wait =
            |replica: &mut Replica| replica.failure.is_none() && !condition(&replica.state);
        let waited = self.changed.wait_while_for(&mut replica, must_wait, timeout);
        match &replica.failure {
            Some(error) => Err(error.clone()),
            None => Ok(!waited.timed_out() || condition(&replica.state)),
        }
    }

    /// Adds a transaction to the log, and returns the dispatcher's result for it. After
    /// `runtime-unavailable`, the transaction may still take effect.
    pub fn transact(&self, action: Action) -> Result<()> {
        let deadline = Instant::now() + RETRY_TIMEOUT;
        self.transact_while(action, &|| Instant::now() < deadline)
    }

    /// Proposes a change and votes for it. Returns the proposal's id, and whether this one vote passed it.
    pub fn propose(&self, change: GovernanceChange) -> Result<(String, bool)> {
        let id = new_id()[..12].to_owned();
        let era = self.read(|state| state.governance.era);
        let has_passed = self.vote(Proposal { id: id.clone(), era, change })?;
        Ok((id, has_passed))
    }

    /// Votes for a proposal, and returns whether it has now passed.
    pub fn vote(&self, proposal: Proposal) -> Result<bool> {
        let id = proposal.id.clone();
        self.transact(Action::Vote(proposal))?;
        Ok(self.read(|state| state.governance.has_enacted(&id)))
    }

    /// Caches the state on disk, for the next process here to start from.
    pub fn save(&self) {
        let mut replica = self.replica.lock();
        if replica.state.position.abs_diff(replica.cached_position) < MIN_ENTRIES_TO_SAVE {
            return;
        }
        let bytes = snapshot::encode(&replica.state);
        replica.cached_position = replica.state.position;
        drop(replica);
        if let Err(error) = snapshot::write_cache(&self.home, &bytes) {
            tracing::debug!(%error, "cannot cache the fleet's state");
        }
    }

    /// Fails if the replica has stopped, or the log has been silent for longer than `tolerance`. Blocks are
    /// added even when nothing happens, so silence means that the log is out of reach.
    pub fn check_log_is_live(&self, tolerance: Duration) -> Result<()> {
        let replica = self.replica.lock();
        if let Some(error) = &replica.failure {
            return Err(error.clone());
        }
        if self.membership.is_dev && !Membership::exists(&self.home) {
            return Err(FleetError::DevFleetStopped.into());
        }
        let block_time = Duration::from_millis(replica.state.governance.params.block_ms);
        if replica.last_entry_at.elapsed() > tolerance + block_time * MISSED_BLOCKS {
            return Err(FleetError::LogSilent.into());
        }
        Ok(())
    }

    /// As [`Self::transact`], but it goes on for as long as `keep_trying` says.
    #[tracing::instrument(name = "transact", level = "debug", skip_all)]
    pub(crate) fn transact_while(
        &self,
        action: Action,
        keep_trying: &dyn Fn() -> bool,
    ) -> Result<()> {
        let is_vote = matches!(action, Action::Vote(_));
        let subject = if is_vote { VOTES_SUBJECT } else { TRANSACTIONS_SUBJECT };
        let bytes = self.sign(action);
        if bytes.len() as u64 > MAX_ENTRY_BYTES {
            let message = "a transaction has at most 64 KiB";
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "send less"));
        }
        let id = Digest::of(&bytes);
        self.replica.lock().awaited_results.insert(id, None);
        let sent = self.publish_and_wait(subject, &bytes, keep_trying);
        // The transaction may have been applied even though its acknowledgement was lost.
        if let Some(Some(result)) = self.replica.lock().awaited_results.remove(&id) {
            return result;
        }
        let error = sent.err().unwrap_or_else(|| FleetError::TransactionUnconfirmed.into());
        let hint = format!(
            "it may still take effect, so see `pinfold fleet status` before you repeat it; {}",
            error.hint
        );
        Err(error.with_hint(hint))
    }

    /// Sends a transaction once, and does not wait for its result.
    pub(crate) fn send_best_effort(&self, action: Action) {
        self.nats.publish_best_effort(TRANSACTIONS_SUBJECT, self.sign(action));
    }

    /// Publishes an entry, and waits until the replica has reached it.
    fn publish_and_wait(
        &self,
        subject: &str,
        bytes: &[u8],
        keep_trying: &dyn Fn() -> bool,
    ) -> Result<()> {
        let position = self.nats.publish(subject, bytes, keep_trying)?;
        self.replica.lock().expect_position(position);
        loop {
            let is_applied =
                self.wait(Duration::from_millis(250), |state| state.position >= position)?;
            if is_applied || !keep_trying() {
                return Ok(());
            }
        }
    }

    fn sign(&self, action: Action) -> Vec<u8> {
        let nonce = new_id()[..16].to_owned();
        self.read(|state| state.sign(&self.identity, nonce, action))
    }
}

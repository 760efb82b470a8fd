//! Closes an idempotency key, for a client that has lost the answer to its request and wants to undo it.

use pinfold_model::units::KIB;
use pinfold_model::{Digest, Result};
use pinfold_state::new_id;
use rusqlite::{OptionalExtension, params};

use super::reserve::{EntryKind, IdempotencyKey, claim_key};
use super::{Durability, Ledger, agent_column};

/// What a closed key counts for among its agent's kept outcomes, which is what bounds their number.
const CLOSED_KEY_BYTES: u64 = 16 * KIB;

/// The request that has an idempotency key.
pub struct KeyHolder {
    /// Of a job, a session, or one run of a kept session.
    pub id: String,
    /// It is a session that cannot be found yet, and may still be refused.
    pub is_starting: bool,
}

impl Ledger {
    /// Gives the request that has the key. If none has, the key is taken, so that none gets it later.
    pub(crate) fn close_key(
        &self,
        agent: Option<&str>,
        provider: &str,
        key: &str,
    ) -> Result<Option<KeyHolder>> {
        let agent = agent_column(agent);
        let closed = IdempotencyKey {
            key: key.to_owned(),
            named_provider: provider.to_owned(),
            request_digest: closed_digest(),
        };
        self.change(Durability::PowerCut, |database| {
            let now = (self.clock)();
            self.forget_old_keys(database, now)?;
            let query = "SELECT keys.id, request, kind FROM keys LEFT JOIN entries USING (id)
                         WHERE keys.agent = ? AND keys.provider = ? AND key = ?";
            let first: Option<(String, String, Option<String>)> = database
                .query_row(query, [agent, provider, key], |row| row.try_into())
                .optional()?;
            if let Some((id, request, kind)) = first {
                let is_session = kind == Some(EntryKind::Session.to_string());
                // guard: closed-key-shows-a-session-that-is-starting
                let is_starting = is_session && self.is_locked(&id);
                let is_closed = request == closed.request_digest.to_string();
                return Ok((!is_closed).then_some(KeyHolder { id, is_starting }));
            }
            let id = new_id();
            // guard: closed-key-refuses-a-late-request
            claim_key(database, agent, &closed, &id)?;
            database.execute(
                "UPDATE keys SET ended = ?, bulk = ? WHERE id = ?",
                params![now, CLOSED_KEY_BYTES, id],
            )?;
            Ok(None)
        })
    }
}

/// What a closed key has in place of a request's digest. The ledger stores it.
pub(super) fn closed_digest() -> Digest {
    Digest::of("closed")
}

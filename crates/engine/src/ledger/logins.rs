//! Each agent's login: its credits, its rate limit and its challenges.

use pinfold_model::{Error, Result, code, dollars};
use rusqlite::{OptionalExtension, Transaction, params};

use super::report::{last_settled, reserved};
use super::{Durable, Ledger, Step, column};
use crate::auth::{auth_required, rate_limited};
use crate::{AuthState, RateLimit};

impl Ledger {
    /// With what has been reserved and spent here taken off its credits.
    pub(crate) fn login(&self, agent: Option<&str>) -> Result<Option<AuthState>> {
        self.read(|database| self.login_in(database, column(agent)))
    }

    /// Logging in again forgets neither what was spent nor how many requests were made. With
    /// `from_the_start`, the credits are for all that the agent has ever spent here.
    pub(crate) fn save_login(
        &self,
        agent: Option<&str>,
        mut state: AuthState,
        from_the_start: bool,
    ) -> Result<()> {
        let agent = column(agent);
        self.change(Durable::Yes, |database| {
            let earlier = self.stored_login(database, agent)?;
            let limit = earlier.as_ref().map(|(earlier, _)| earlier.rate_limit);
            if let Some(limit) = limit.filter(|limit| limit.remaining < limit.user_limit_per_minute)
            {
                let remaining = limit.remaining.min(state.rate_limit.remaining);
                state.rate_limit =
                    RateLimit { remaining, resets_at: limit.resets_at, ..state.rate_limit };
            }
            let spent_before = match earlier {
                _ if from_the_start => 0,
                Some((_, spent_before)) => spent_before,
                None => last_settled(database, agent, None)?.1,
            };
            let values = params![agent, serde_json::to_string(&state)?, spent_before];
            Ok(database.execute("REPLACE INTO logins VALUES (?, ?, ?)", values).map(drop)?)
        })
    }

    /// All that the agent has reserved and spent here.
    pub(crate) fn drawn(&self, agent: Option<&str>) -> Result<u64> {
        self.read(|database| drawn(database, column(agent)))
    }

    /// The agent's challenge and its expiry: the last one while half of its life is left, or else `fresh`.
    pub(crate) fn challenge(
        &self,
        agent: Option<&str>,
        fresh: (String, u64),
    ) -> Result<(String, u64)> {
        let (agent, halfway) = (column(agent), (self.clock)().midpoint(fresh.1));
        self.change(Durable::No, |database| {
            let query = "SELECT text, expires FROM challenges WHERE agent = ? AND expires > ?";
            let last = database.query_row(query, params![agent, halfway], |row| row.try_into());
            let challenge @ (text, expires) = &last.optional()?.unwrap_or(fresh);
            database.execute(
                "REPLACE INTO challenges VALUES (?, ?, ?)",
                params![agent, text, expires],
            )?;
            Ok(challenge.clone())
        })
    }

    /// Whether that was the agent's challenge, and still good. It is not afterwards.
    pub(crate) fn take_challenge(&self, agent: Option<&str>, text: &str) -> Result<bool> {
        self.change(Durable::Yes, |database| {
            let delete = "DELETE FROM challenges WHERE agent = ? AND text = ? AND expires > ?";
            Ok(database.execute(delete, params![column(agent), text, (self.clock)()])? == 1)
        })
    }

    /// Whether this is the first time that a signed challenge has been shown to this authority.
    pub(crate) fn note_proof(&self, text: &str, expires: Option<u64>) -> Result<bool> {
        self.change(Durable::Yes, |database| {
            database.execute("DELETE FROM proofs WHERE expires < ?", [(self.clock)()])?;
            let insert = "INSERT OR IGNORE INTO proofs VALUES (?, ?)";
            Ok(database.execute(insert, params![text, expires])? == 1)
        })
    }

    pub(super) fn count_request(&self, database: &Transaction, agent: &str) -> Step<()> {
        let (mut state, _) = self.stored_login(database, agent)?.ok_or_else(auth_required)?;
        let limit = &mut state.rate_limit;
        limit.remaining =
            limit.remaining.checked_sub(1).ok_or_else(|| rate_limited(limit.resets_at))?;
        let values = params![serde_json::to_string(&state)?, agent];
        Ok(database.execute("UPDATE logins SET state = ? WHERE agent = ?", values).map(drop)?)
    }

    pub(super) fn check_credits(
        &self,
        database: &Transaction,
        agent: &str,
        wanted: u64,
    ) -> Step<()> {
        let left = self.login_in(database, agent)?.ok_or_else(auth_required)?.credits_usd;
        if wanted <= left {
            return Ok(());
        }
        let message = format!(
            "the request must reserve {}, and {} of credit is left",
            dollars(wanted),
            dollars(left)
        );
        let hint = "lower max_cost_usd; or get more from the credit authority, and log in again";
        Err(Error::new(code::INSUFFICIENT_CREDITS, message, hint).into())
    }

    fn login_in(&self, database: &Transaction, agent: &str) -> Step<Option<AuthState>> {
        let Some((mut state, spent_before)) = self.stored_login(database, agent)? else {
            return Ok(None);
        };
        state.credits_usd =
            state.credits_usd.saturating_sub(drawn(database, agent)? - spent_before);
        Ok(Some(state))
    }

    fn stored_login(&self, database: &Transaction, agent: &str) -> Step<Option<(AuthState, u64)>> {
        let query = "SELECT state, spent_before FROM logins WHERE agent = ?";
        let row = database.query_row(query, [agent], |row| <(String, u64)>::try_from(row));
        let Some((state, spent_before)) = row.optional()? else { return Ok(None) };
        let mut state: AuthState = serde_json::from_str(&state)?;
        state.rate_limit.renew((self.clock)());
        Ok(Some((state, spent_before)))
    }
}

fn drawn(database: &Transaction, agent: &str) -> Step<u64> {
    Ok(last_settled(database, agent, None)?.1 + reserved(database, agent)?)
}

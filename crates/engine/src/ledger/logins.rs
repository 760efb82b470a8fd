//! Stores each agent's login and challenges, and holds requests to the login's credits and rate limit.

use pinfold_auth::{AuthError, AuthState, Challenge, CreditBasis, LoginStore};
use pinfold_model::{Error, Result, code, dollars};
use rusqlite::{OptionalExtension, Transaction, params};

use super::report::{last_settled, reserved};
use super::{Durability, Ledger, LedgerResult, agent_column};

struct StoredLogin {
    /// The credit authority's last answer, with this minute's requests counted.
    state: AuthState,
    /// The part of the agent's total spending that its credits did not pay for.
    spent_before_usd: u64,
}

impl LoginStore for Ledger {
    fn login(&self, agent: Option<&str>) -> Result<Option<AuthState>> {
        self.read(|database| self.login_in(database, agent_column(agent)))
    }

    fn save_login(
        &self,
        agent: Option<&str>,
        mut state: AuthState,
        basis: CreditBasis,
    ) -> Result<()> {
        let agent = agent_column(agent);
        self.change(Durability::PowerCut, |database| {
            let earlier = self.stored_login(database, agent)?;
            if let Some(limit) = earlier.as_ref().map(|login| login.state.rate_limit)
                && limit.remaining < limit.user_limit_per_minute
            {
                state.rate_limit.remaining = state.rate_limit.remaining.min(limit.remaining);
                state.rate_limit.resets_at = limit.resets_at;
            }
            let spent_before_usd = match (basis, earlier) {
                (CreditBasis::AllSpending, _) => 0,
                (CreditBasis::SinceFirstLogin, Some(login)) => login.spent_before_usd,
                (CreditBasis::SinceFirstLogin, None) => {
                    last_settled(database, agent, None)?.total_usd
                }
            };
            let values = params![agent, serde_json::to_string(&state)?, spent_before_usd];
            database.execute("REPLACE INTO logins VALUES (?, ?, ?)", values)?;
            Ok(())
        })
    }

    fn credits_used(&self, agent: Option<&str>) -> Result<u64> {
        self.read(|database| spent_and_reserved(database, agent_column(agent)))
    }

    fn issue_challenge(&self, agent: Option<&str>, new: Challenge) -> Result<Challenge> {
        let agent = agent_column(agent);
        let halfway = (self.clock)().midpoint(new.expires_at);
        self.change(Durability::ProcessDeath, |database| {
            let query = "SELECT text, expires FROM challenges WHERE agent = ? AND expires > ?";
            let last = database.query_row(query, params![agent, halfway], |row| row.try_into());
            if let Some((challenge, expires_at)) = last.optional()? {
                return Ok(Challenge { challenge, expires_at, ..new });
            }
            let values = params![agent, new.challenge, new.expires_at];
            database.execute("REPLACE INTO challenges VALUES (?, ?, ?)", values)?;
            Ok(new)
        })
    }

    fn take_challenge(&self, agent: Option<&str>, text: &str) -> Result<bool> {
        self.change(Durability::PowerCut, |database| {
            let delete = "DELETE FROM challenges WHERE agent = ? AND text = ? AND expires > ?";
            Ok(database.execute(delete, params![agent_column(agent), text, (self.clock)()])? == 1)
        })
    }

    fn record_answered_challenge(&self, text: &str, expires_at: Option<u64>) -> Result<bool> {
        self.change(Durability::PowerCut, |database| {
            database.execute("DELETE FROM proofs WHERE expires < ?", [(self.clock)()])?;
            let insert = "INSERT OR IGNORE INTO proofs VALUES (?, ?)";
            Ok(database.execute(insert, params![text, expires_at])? == 1)
        })
    }
}

impl Ledger {
    /// Counts one request against the rate limit of the agent's login.
    pub(super) fn count_request(&self, database: &Transaction, agent: &str) -> LedgerResult<()> {
        let mut state = self.stored_login(database, agent)?.ok_or_else(not_logged_in)?.state;
        let limit = &mut state.rate_limit;
        if limit.remaining == 0 {
            return Err(Error::from(AuthError::RateLimited { resets_at: limit.resets_at }).into());
        }
        limit.remaining -= 1;
        let values = params![serde_json::to_string(&state)?, agent];
        database.execute("UPDATE logins SET state = ? WHERE agent = ?", values)?;
        Ok(())
    }

    pub(super) fn check_credits(
        &self,
        database: &Transaction,
        agent: &str,
        wanted: u64,
    ) -> LedgerResult<()> {
        let left = self.login_in(database, agent)?.ok_or_else(not_logged_in)?.credits_usd;
        // guard: request-must-fit-the-credits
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

    fn login_in(&self, database: &Transaction, agent: &str) -> LedgerResult<Option<AuthState>> {
        let Some(login) = self.stored_login(database, agent)? else { return Ok(None) };
        let used_usd = spent_and_reserved(database, agent)? - login.spent_before_usd;
        let credits_usd = login.state.credits_usd.saturating_sub(used_usd);
        Ok(Some(AuthState { credits_usd, ..login.state }))
    }

    fn stored_login(
        &self,
        database: &Transaction,
        agent: &str,
    ) -> LedgerResult<Option<StoredLogin>> {
        let query = "SELECT state, spent_before FROM logins WHERE agent = ?";
        let row = database.query_row(query, [agent], |row| <(String, u64)>::try_from(row));
        let Some((state, spent_before_usd)) = row.optional()? else { return Ok(None) };
        let mut state: AuthState = serde_json::from_str(&state)?;
        state.rate_limit.renew((self.clock)());
        Ok(Some(StoredLogin { state, spent_before_usd }))
    }
}

fn spent_and_reserved(database: &Transaction, agent: &str) -> LedgerResult<u64> {
    Ok(last_settled(database, agent, None)?.total_usd + reserved(database, agent)?)
}

fn not_logged_in() -> Error {
    AuthError::NotLoggedIn.into()
}

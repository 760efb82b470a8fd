//! What an agent needs before it may use another provider, which runs on the operator's account.

use pinfold_config::ProviderSettings;
use pinfold_model::{Error, Result, code};

use super::Caller;

impl Caller<'_> {
    /// An agent can use another provider only if it has a `[providers.ID]` table. The operator needs none.
    pub(crate) fn is_set_up_for(self, table: Option<&ProviderSettings>) -> bool {
        self.name.is_none() || table.is_some()
    }

    /// Checks the caller's use of any provider but `local`. `table` is its `[providers.ID]`.
    pub(crate) fn check_delegation(self, id: &str, table: Option<&ProviderSettings>) -> Result<()> {
        if !self.is_set_up_for(table) {
            let message = format!("{id} is not set up for agents");
            let hint = format!("the operator can add a [providers.{id}] table to config.toml");
            return Err(Error::new(code::DELEGATION_TARGET_MISSING, message, hint));
        }
        let (Some(agent), Some(kind)) = (self.name, table.and_then(|table| table.kind)) else {
            return Ok(());
        };
        let budget = self.budget();
        // guard: paid-provider-needs-a-budget
        if kind.is_paid() && budget.per_tick_usd.is_none() && budget.per_day_usd.is_none() {
            let message =
                format!("the agent {agent} has no budget, and {id} costs money (`budget`)");
            let hint = format!(
                "use another provider; or the operator can set `per_day_usd` under [agents.{agent}.budget] in config.toml"
            );
            return Err(Error::new(code::POLICY_DENIED, message, hint));
        }
        // Otherwise the agent could run the operator's private images, or those of another agent.
        // guard: shared-image-cache-needs-allowed-images
        if kind.shares_images() && self.policy.allowed_images.is_empty() {
            let action = format!(
                "use {id}, with the operator's images and logins, unless its images are listed"
            );
            return Err(self.denied("allowed_images", &action, "use another provider"));
        }
        Ok(())
    }

    /// Whether a request to this provider needs a login, and draws on its credits.
    pub(crate) fn needs_login(self, table: Option<&ProviderSettings>) -> bool {
        self.policy.require_api_auth
            || (self.name.is_some() && table.is_some_and(ProviderSettings::requires_login))
    }
}

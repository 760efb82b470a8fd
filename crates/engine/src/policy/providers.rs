//! What an agent needs before it may use a provider, which runs on the operator's account.

use pinfold_model::{Error, Result, code};

use super::Caller;
use crate::{ProviderKind, ProviderSettings};

impl Caller<'_> {
    /// `table` is `[providers.ID]`, for any provider but `local`.
    pub(crate) fn check_delegation(self, id: &str, table: Option<&ProviderSettings>) -> Result<()> {
        let Some(agent) = self.name else { return Ok(()) };
        let Some(kind) = table.and_then(|table| table.kind) else {
            let hint = format!("the operator can add a [providers.{id}] table to config.toml");
            let message = format!("{id} is not set up for agents");
            return Err(Error::new(code::DELEGATION_TARGET_MISSING, message, hint));
        };
        let budget = self.budget();
        if kind.is_paid() && budget.per_tick_usd.or(budget.per_day_usd).is_none() {
            let message =
                format!("the agent {agent} has no budget, and {id} costs money (`budget`)");
            let hint = format!(
                "use another provider; or the operator can set `per_day_usd` under [agents.{agent}.budget] in config.toml"
            );
            return Err(Error::new(code::POLICY_DENIED, message, hint));
        }
        // A container engine has one cache and one set of logins, the operator's. A remote server
        // sees every agent as one account, so an image that one agent pulled is open to the rest.
        let shares_images = matches!(
            kind,
            ProviderKind::Docker
                | ProviderKind::Podman
                | ProviderKind::Apple
                | ProviderKind::Remote
        );
        // guard: shared-image-cache-needs-allowed-images
        if shares_images && self.policy.allowed_images.is_empty() {
            let what = format!(
                "use {id}, with the operator's images and logins, unless its images are listed"
            );
            return Err(self.denied("allowed_images", &what, "use another provider"));
        }
        Ok(())
    }

    /// Whether a request to this provider needs a login, and draws on its credits.
    pub(crate) fn needs_login(self, table: Option<&ProviderSettings>) -> bool {
        self.policy.require_api_auth
            || self.name.is_some() && table.is_some_and(ProviderSettings::requires_login)
    }
}

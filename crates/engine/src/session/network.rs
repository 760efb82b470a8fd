//! Changes a live session's network rules, within its owner's policy.

use pinfold_config::DEFAULT_PROVIDER;
use pinfold_model::{Error, OutboundRules, Result, code};
use pinfold_state::{FileLock, LockMode};

use super::claims::owner_folder;
use crate::{Engine, Session, SessionSpec};

impl Engine {
    /// Has `change` edit the session's rules, which leave out its secrets' hosts, and gives the result.
    /// `agent` is who asks, and `None` is the operator.
    ///
    /// Narrowing is always allowed, so that a policy which has become stricter cannot keep a session wide open.
    #[tracing::instrument(level = "debug", skip_all, fields(session = session.id()))]
    pub fn change_network_rules(
        &self,
        session: &dyn Session,
        agent: Option<&str>,
        change: impl FnOnce(&mut OutboundRules) -> Result<()>,
    ) -> Result<OutboundRules> {
        let _lock = self.lock_network_rules(session)?;
        let mut spec = session.spec()?;
        let before = spec.job.outbound_rules();
        let mut rules = spec.job.network.rules();
        change(&mut rules)?;
        let rules = rules.normalized();
        spec.job.network.set_rules(rules.clone());
        spec.job.admit_session()?;
        // guard: widening-is-held-to-policy
        if !before.includes(&spec.job.outbound_rules()) {
            self.check_widening(&spec, agent)?;
        }
        session.set_network_rules(&rules)?;
        Ok(rules)
    }

    fn check_widening(&self, spec: &SessionSpec, agent: Option<&str>) -> Result<()> {
        let SessionSpec { job, options, .. } = spec;
        let rules = job.outbound_rules();
        self.caller(options.agent.as_deref())?.check_outbound(&rules)?;
        let is_approved = options.approved_rules.as_ref().is_none_or(|seen| seen.includes(&rules));
        // guard: agent-stays-within-approved-rules
        if !is_approved && agent.is_some() {
            let message = "the session was approved with less network (`approval_threshold_usd`)";
            let hint =
                "start another that asks for it; or the operator can use `pinfold session network`";
            return Err(Error::new(code::POLICY_DENIED, message, hint));
        }
        // Only this machine's gate knows of the setting.
        // guard: widening-elsewhere-keeps-git-local
        if self.settings.policy.keep_git_local && options.provider_id() != DEFAULT_PROVIDER {
            let message = format!("{} cannot keep Git local", options.provider_id());
            return Err(Error::new(code::UNSUPPORTED, message, "use a session on this machine"));
        }
        Ok(())
    }

    /// Without the lock, one of two changes at once could undo the other. Sessions whose ids start alike share
    /// a lock, so that there are few, and none has to be removed.
    fn lock_network_rules(&self, session: &dyn Session) -> Result<FileLock> {
        let id = session.id();
        let name = format!("network-rules/{}", &id[..id.floor_char_boundary(2)]);
        let folder = self.state.folder(&owner_folder(session.agent(), &name))?;
        let waits_for = "another change to a session's network rules";
        Ok(FileLock::acquire(&folder, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?)
    }
}

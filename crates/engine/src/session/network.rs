//! Changes a live session's network rules, within its owner's policy.

use std::collections::BTreeSet;

use pinfold_config::DEFAULT_PROVIDER;
use pinfold_model::{Error, NetworkAccess, OutboundRules, Result, code};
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
        let has_network = spec.job.network_access() != NetworkAccess::None;
        // guard: widening-is-held-to-policy
        if has_network && !before.includes(&spec.job.outbound_rules()) {
            self.check_widening(&spec, agent)?;
        }
        // guard: new-exact-rule-is-held-to-allowed-hosts
        self.check_new_hosts(&spec, before)?;
        session.set_network_rules(&rules)?;
        Ok(rules)
    }

    /// An exact rule can reach more than the internet or a wildcard does, such as an internal name behind a proxy. So
    /// `allowed_hosts` must list a new one, even if it replaces either of those.
    fn check_new_hosts(&self, spec: &SessionSpec, before: OutboundRules) -> Result<()> {
        let before = BTreeSet::from_iter(before.egress_rules);
        let rules = spec.job.network.egress_rules.iter();
        let mut new = rules.filter(|rule| !rule.host.is_wildcard() && !before.contains(*rule));
        new.try_for_each(|rule| self.caller(spec.options.agent.as_deref())?.check_may_name(rule))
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
        let must_keep_git_local = self.settings.policy.keep_git_local && !rules.allows_nothing();
        // guard: widening-elsewhere-keeps-git-local
        if must_keep_git_local && options.provider_id() != DEFAULT_PROVIDER {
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

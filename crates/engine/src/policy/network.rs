//! The rules of a policy, and the powers, that are about the network.

use pinfold_config::Power;
use pinfold_model::{EgressRule, Job, Network, OutboundRules, Result};

use super::Caller;
use crate::RunOptions;

impl Caller<'_> {
    /// The hosts that a request gets if it asks for the network without naming any.
    pub fn listed_hosts(self) -> Result<Vec<EgressRule>> {
        self.check_network_is_allowed()?;
        Ok(self.policy.hosts())
    }

    /// Opens the internet if the caller may have it, or else the hosts that its policy lists.
    pub(crate) fn grant_default_network(self, network: &mut Network) {
        let internet = OutboundRules { internet: true, ..OutboundRules::default() };
        if self.check_outbound(&internet).is_ok() {
            network.internet = true;
        } else {
            network.egress_rules.extend(self.listed_hosts().unwrap_or_default());
        }
    }

    /// Whether `allowed_hosts` lets a job list this destination.
    pub fn may_name(self, rule: &EgressRule) -> bool {
        let listed = self.policy.allowed_hosts.as_ref();
        listed.is_none_or(|listed| listed.iter().any(|host| host.covers(rule)))
    }

    /// Checks that the caller may let others reach a sandbox's port, on the host or through a public preview.
    pub fn check_may_publish(self) -> Result<()> {
        self.check_network_is_allowed()?;
        // guard: publishing-needs-a-power
        self.require(Power::Publish)?;
        Ok(())
    }

    pub(super) fn check_network(self, job: &Job, options: &RunOptions) -> Result<()> {
        let repo_host = job.repo.as_ref().and_then(|repo| repo.url.host());
        // A repository on a listed host can be cloned even for a job that may have no network itself.
        let clones_from_anywhere = repo_host.is_some() && self.policy.allowed_hosts.is_none();
        if job.network.is_asked_for() || options.inference.is_some() || clones_from_anywhere {
            self.check_network_is_allowed()?;
        }
        self.check_outbound(&job.outbound_rules())?;
        if let Some(host) = repo_host {
            self.check_may_name(host)?;
        }
        if !job.network.publish.is_empty() {
            self.check_may_publish()?;
        }
        if job.network.name.is_some() && !self.allows_shared_networks() {
            let alternative = "leave out the network's name";
            return Err(self.denied("allow_shared_networks", "share a network", alternative));
        }
        Ok(())
    }

    /// An agent goes beyond `allowed_hosts` by the `internet` power. The operator has that power unasked, so its own
    /// `allowed_hosts` would mean nothing if the power led past it.
    pub(crate) fn check_outbound(self, rules: &OutboundRules) -> Result<()> {
        if rules.allows_nothing() {
            return Ok(());
        }
        self.check_network_is_allowed()?;
        let lists_hosts = self.policy.allowed_hosts.is_some();
        let is_open_ended =
            |rule: &EgressRule| rule.host.is_wildcard() && !(lists_hosts && self.may_name(rule));
        // guard: internet-needs-a-power
        if rules.internet || rules.egress_rules.iter().any(is_open_ended) {
            self.require(Power::Internet)?;
        }
        // guard: allowed-hosts-bound-the-internet
        let is_bounded = lists_hosts && self.table.is_none();
        if rules.internet && is_bounded {
            return Err(self.denied("allowed_hosts", "reach the internet", "list each host"));
        }
        let mut named = rules.egress_rules.iter().filter(|rule| is_bounded || !is_open_ended(rule));
        named.try_for_each(|rule| self.check_may_name(rule))
    }

    pub(super) fn allows_shared_networks(self) -> bool {
        // guard: guest-shares-no-network-by-default
        let by_default = !self.is_guest();
        self.policy.allow_shared_networks.unwrap_or(by_default)
    }

    pub(crate) fn check_may_name(self, rule: &EgressRule) -> Result<()> {
        if !self.may_name(rule) {
            return Err(self.denied("allowed_hosts", &format!("reach {rule}"), "leave it out"));
        }
        Ok(())
    }

    fn check_network_is_allowed(self) -> Result<()> {
        if !self.policy.allow_network {
            return Err(self.denied("allow_network", "use the network", "ask for none"));
        }
        Ok(())
    }
}

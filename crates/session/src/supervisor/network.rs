//! Changes a session's network rules, and keeps its outcomes from showing less network than it had.
//!
//! The engine has checked the rules against policy. An outcome is bound to the job that a run or a command
//! started with, so whatever is allowed later goes into its provenance.

use pinfold_engine::Execution;
use pinfold_model::{
    Bill, Error, Job, MAX_EGRESS_RULES, NetworkAccess, OutboundRules, Provenance, Result, code,
};

use super::Supervisor;
use super::requests::Answer;
use crate::driver::{Completion, Driver};
use crate::record::SessionDescription;

/// A change that the driver has been asked for.
pub(super) struct RuleChange {
    /// The session's job with the new rules.
    job: Job,
    provenance_before: Provenance,
}

impl<D: Driver> Supervisor<D> {
    pub(super) fn set_network_rules(&mut self, rules: &OutboundRules) -> Result<Answer> {
        // Two changes in flight could reach another machine in either order.
        if self.pending_rules.is_some() {
            return Ok(Answer::NotYet);
        }
        let mut job = self.spec.job.clone();
        job.network.set_rules(rules.clone());
        let rules = job.outbound_rules();
        let change = RuleChange { job, provenance_before: self.description.provenance.clone() };
        // The record comes first, so that even the outcome of a supervisor that is killed shows the change.
        // guard: widening-is-recorded
        self.record_widening(&change.job)?;
        match self.lifecycle.driver.set_network_rules(rules) {
            Completion::Done(result) => {
                self.conclude_rule_change(change, result).map(|()| Answer::DONE)
            }
            Completion::Pending(operation) => {
                self.pending_rules = Some((operation, change));
                Ok(Answer::Pending(operation))
            }
        }
    }

    /// Later commands' receipts, forks and a kept session's later runs all have the changed job.
    pub(super) fn conclude_rule_change<T>(
        &mut self,
        change: RuleChange,
        result: Result<T>,
    ) -> Result<T> {
        if result.is_err() {
            // If another machine has made the change after all, its own outcome says so.
            self.record_provenance(change.provenance_before)?;
            return result;
        }
        // guard: changed-rules-are-inherited
        self.spec.job = change.job;
        if self.spec.keep {
            self.folder.store_spec(&self.spec)?;
        }
        result
    }

    fn record_widening(&mut self, job: &Job) -> Result<()> {
        let rules = job.outbound_rules();
        let mut provenance = self.description.provenance.clone();
        let so_far = provenance.widened_rules.as_deref().unwrap_or(&self.first_rules);
        if job.network_access() == NetworkAccess::None || so_far.includes(&rules) {
            return Ok(());
        }
        // Traffic between peers is free.
        let bill = self.bill.as_ref().filter(|_| !rules.allows_nothing());
        // guard: widening-needs-money-for-traffic
        bill.map_or(Ok(()), Bill::check_pays_for_traffic)?;
        // A sandbox that had no network has reached nothing that the new rules deny.
        let had_no_network = provenance.network == Some(NetworkAccess::None);
        let widest = if had_no_network { rules } else { so_far.union(&rules) };
        if widest.egress_rules.len() > MAX_EGRESS_RULES {
            let message =
                format!("one run of a session is given at most {MAX_EGRESS_RULES} egress rules");
            let hint = "go on in a fork, which starts from its present rules";
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint));
        }
        provenance.add_widened_rules(&widest);
        self.record_provenance(provenance)
    }

    fn record_provenance(&mut self, provenance: Provenance) -> Result<()> {
        if provenance != self.description.provenance {
            let description = SessionDescription { provenance, ..self.description.clone() };
            self.folder.write_description(&description)?;
            self.description = description;
        }
        Ok(())
    }
}

/// A driver reports the provenance that its sandbox started with.
pub(super) fn add_widening(execution: &mut Execution, description: &SessionDescription) {
    if let Some(rules) = &description.provenance.widened_rules {
        execution.provenance.add_widened_rules(rules);
    }
}

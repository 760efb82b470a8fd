//! `pinfold session network`: shows a session's network rules, and changes them while it runs.

use clap::Args;
use pinfold::{Error, Job, OutboundRules, Result, code};
use pinfold_model::{DenyRule, EgressRule};

use super::{despite_settings, find, open_unswept};
use crate::cli::job_flags::each;
use crate::cli::output;

#[derive(Args)]
pub(in crate::cli) struct Network {
    id: String,
    /// Let it reach this host, or with *.NAME every name below one, on port 443 unless another is given
    #[arg(long, value_name = "HOST[:PORT][/udp]")]
    allow: Vec<String>,
    /// Keep it from this host, *.NAME or range, whatever else allows it
    #[arg(long, value_name = "HOST|CIDR")]
    deny: Vec<String>,
    /// Take away a rule that --allow or --deny gave, before any is added
    #[arg(long, value_name = "RULE")]
    remove: Vec<String>,
    /// Let it reach any public address, on any port
    #[arg(long)]
    internet: bool,
    /// Take the internet away
    #[arg(long, conflicts_with = "internet")]
    no_internet: bool,
    /// Print the rules in JSON, without its secrets' hosts
    #[arg(long)]
    json: bool,
}

impl Network {
    pub(super) fn execute(self) -> Result<()> {
        let may_widen = self.internet || !self.allow.is_empty() || !self.remove.is_empty();
        // Widening needs the policy. A mistake in config.toml must not keep a session from being narrowed.
        let pinfold = if may_widen { open_unswept() } else { despite_settings(open_unswept()) }?;
        let session = find(&pinfold, &self.id)?;
        let mut job = session.spec()?.job;
        if may_widen || self.no_internet || !self.deny.is_empty() {
            let rules = pinfold.change_network_rules(&*session, |rules| self.apply(rules))?;
            job.network.set_rules(rules);
        }
        if self.json { output::json(&job.network.rules()) } else { show(&job) }
    }

    fn apply(&self, rules: &mut OutboundRules) -> Result<()> {
        for text in &self.remove {
            remove(rules, text)?;
        }
        rules.egress_rules.extend(each("--allow", &self.allow, str::parse)?);
        rules.deny.extend(each("--deny", &self.deny, str::parse)?);
        rules.internet = (rules.internet || self.internet) && !self.no_internet;
        Ok(())
    }
}

fn remove(rules: &mut OutboundRules, text: &str) -> Result<()> {
    let (allowed, denied) = (text.parse::<EgressRule>().ok(), text.parse::<DenyRule>().ok());
    let before = rules.clone();
    rules.egress_rules.retain(|rule| Some(rule) != allowed.as_ref());
    rules.deny.retain(|rule| Some(rule) != denied.as_ref());
    if *rules != before {
        return Ok(());
    }
    // Text that is no rule is not quoted, since a URL may hold a login.
    let shown = if allowed.is_some() || denied.is_some() { text } else { "like that" };
    let hint =
        "write it as `pinfold session network ID` shows it; a secret's host cannot be removed";
    Err(Error::new(code::INVALID_JOB, format!("--remove: the session has no rule {shown}"), hint))
}

fn show(job: &Job) -> Result<()> {
    let network = &job.network;
    let row = |kind: &str, value: &dyn ToString| [kind.to_owned(), value.to_string()];
    let mut rows = Vec::from_iter(network.internet.then(|| row("internet", &"any public address")));
    rows.extend(network.egress_rules.iter().map(|rule| row("allow", rule)));
    rows.extend(job.secrets.values().map(|secret| row("secret", secret)));
    rows.extend(network.deny.iter().map(|rule| row("deny", rule)));
    rows.extend(network.name.iter().map(|name| row("network", name)));
    if rows.is_empty() { output::data("no network") } else { output::table(&rows) }
}

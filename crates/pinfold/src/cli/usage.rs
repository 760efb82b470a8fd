//! `pinfold usage`: reports from the ledger.

use std::time::Duration;

use clap::Args;
use pinfold::{Pinfold, Result};
use pinfold_config::check_agent_name;
use pinfold_engine::{AgentCost, LedgerEntry, UsageQuery};
use pinfold_model::units::parse_millis;
use pinfold_model::{ListFilter, dollars};
use serde::Serialize;
use serde_json::{Value, json};

use super::job_flags::flag;
use super::output;

/// The CSV has only columns that cannot hold a comma, a quote or a formula, so it needs no escaping.
const AGENT_COLUMNS: [&str; 4] = ["agent", "jobs", "reserved_usd", "cost_usd"];
const JOB_COLUMNS: [&str; 10] = [
    "id",
    "agent",
    "provider",
    "kind",
    "status",
    "reserved_usd",
    "cost_usd",
    "created_unix",
    "ended_unix",
    "name",
];

#[derive(Args)]
#[command(after_help = "In JSON and CSV, amounts are whole micro-USD. Free jobs are not kept.")]
pub(super) struct Usage {
    /// A row for each job, in place of each agent
    #[arg(long)]
    jobs: bool,
    /// Only this agent's
    #[arg(long, value_name = "NAME")]
    agent: Option<String>,
    /// Only jobs and sessions with this name
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Only those with this label; if it is repeated, all must match
    #[arg(long, value_name = "KEY[=VALUE]")]
    label: Vec<String>,
    /// Only what is open, or ended within this time, such as 24h
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Usage {
    pub(super) fn execute(self) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        if let Some(agent) = &self.agent {
            check_agent_name(agent)?;
        }
        let query = UsageQuery {
            agent: self.agent.as_deref(),
            within: flag("--since", &self.since, parse_millis)?.map(Duration::from_millis),
            filter: ListFilter::parse(self.name.as_deref(), &self.label)?,
        };
        let ledger = pinfold.engine().ledger()?;
        match (self.jobs, self.csv) {
            (true, true) => print_csv(&JOB_COLUMNS, &ledger.entries(&query)?)?,
            (false, true) => print_csv(&AGENT_COLUMNS, &ledger.costs_by_agent(&query)?)?,
            (true, false) => {
                let heading =
                    ["ID", "NAME", "AGENT", "STATUS", "RESERVED", "COST", "STARTED", "REQUEST"];
                output::listing(self.json, heading, &ledger.entries(&query)?, job_row)?;
            }
            (false, false) => {
                let heading = ["AGENT", "JOBS", "RESERVED", "COST"];
                output::listing(self.json, heading, &ledger.costs_by_agent(&query)?, agent_row)?;
            }
        }
        Ok(0)
    }
}

fn print_csv(columns: &[&str], items: &[impl Serialize]) -> Result<()> {
    output::data(&columns.join(","))?;
    for item in items {
        let fields = json!(item);
        let cells = columns.iter().map(|name| match &fields[name] {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            number => number.to_string(),
        });
        output::data(&cells.collect::<Vec<_>>().join(","))?;
    }
    Ok(())
}

fn agent_row(sum: &AgentCost) -> [String; 4] {
    let agent = sum.agent.clone().unwrap_or("-".into());
    [agent, sum.jobs.to_string(), dollars(sum.reserved_usd), dollars(sum.cost_usd)]
}

fn job_row(entry: &LedgerEntry) -> [String; 8] {
    // Any further lines are for an approver, and may hold the values of variables.
    let summary = entry.summary.lines().next().unwrap_or_default();
    [
        entry.id.clone(),
        entry.name.clone().unwrap_or("-".into()),
        entry.agent.clone().unwrap_or("-".into()),
        entry.status.clone(),
        dollars(entry.reserved_usd),
        entry.cost_usd.map_or("-".into(), dollars),
        output::ago(entry.created_unix),
        summary.chars().take(60).collect(),
    ]
}

//! `pinfold usage`

use std::time::Duration;

use clap::Args;
use pinfold::{Pinfold, Result};
use pinfold_engine::{AgentCost, Entry, check_agent_name};
use pinfold_model::dollars;
use pinfold_model::units::parse_millis;
use serde::Serialize;
use serde_json::{Value, json};

use super::job_flags::flag;
use super::output;

/// None of these can hold a comma, a quote or a formula.
const AGENT_COLUMNS: [&str; 4] = ["agent", "jobs", "reserved_usd", "cost_usd"];
const JOB_COLUMNS: [&str; 9] = [
    "id",
    "agent",
    "provider",
    "kind",
    "status",
    "reserved_usd",
    "cost_usd",
    "created_unix",
    "ended_unix",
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
        let (pinfold, agent) = (Pinfold::open_default()?, self.agent.as_deref());
        agent.map(check_agent_name).transpose()?;
        let within = flag("--since", &self.since, parse_millis)?.map(Duration::from_millis);
        let ledger = pinfold.engine().ledger()?;
        match (self.jobs, self.csv) {
            (true, true) => csv(&JOB_COLUMNS, &ledger.entries(agent, within)?),
            (false, true) => csv(&AGENT_COLUMNS, &ledger.costs(agent, within)?),
            (true, false) => {
                let heading = ["ID", "AGENT", "STATUS", "RESERVED", "COST", "STARTED", "REQUEST"];
                output::listing(self.json, heading, &ledger.entries(agent, within)?, job_row)
            }
            (false, false) => {
                let heading = ["AGENT", "JOBS", "RESERVED", "COST"];
                output::listing(self.json, heading, &ledger.costs(agent, within)?, agent_row)
            }
        }
        .map(|()| 0)
    }
}

fn csv(columns: &[&str], items: &[impl Serialize]) -> Result<()> {
    output::data(&columns.join(","))?;
    items.iter().map(|item| json!(item)).try_for_each(|item| {
        let cells = columns.iter().map(|name| match &item[name] {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            number => number.to_string(),
        });
        output::data(&cells.collect::<Vec<_>>().join(","))
    })
}

fn agent_row(sum: &AgentCost) -> [String; 4] {
    let agent = sum.agent.clone().unwrap_or("-".into());
    [agent, sum.jobs.to_string(), dollars(sum.reserved_usd), dollars(sum.cost_usd)]
}

fn job_row(entry: &Entry) -> [String; 7] {
    [
        entry.id.clone(),
        entry.agent.clone().unwrap_or("-".into()),
        entry.status.clone(),
        dollars(entry.reserved_usd),
        entry.cost_usd.map_or("-".into(), dollars),
        output::ago(entry.created_unix),
        entry.summary.chars().take(60).collect(),
    ]
}

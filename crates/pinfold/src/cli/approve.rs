//! `pinfold approve` and `pinfold deny`, which decide on requests that an agent's policy has held back.

use clap::Args;
use pinfold::{Pinfold, Result};
use pinfold_engine::LedgerEntry;
use pinfold_model::dollars;

use super::output;

#[derive(Args)]
pub(super) struct ApprovalCommand {
    /// The request's id, or the start of it [default: list those that wait]
    id: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl ApprovalCommand {
    pub(super) fn approve(self) -> Result<u8> {
        self.decide(true)
    }

    pub(super) fn deny(self) -> Result<u8> {
        self.decide(false)
    }

    fn decide(self, is_approved: bool) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        let ledger = pinfold.engine().ledger()?;
        match &self.id {
            Some(id) if self.json => output::json(&ledger.decide(id, is_approved)?)?,
            Some(id) => output::data(&ledger.decide(id, is_approved)?.id)?,
            None if self.json => output::json(&ledger.waiting()?)?,
            None => list(&ledger.waiting()?)?,
        }
        Ok(0)
    }
}

/// The table is followed by each request's details, which are too long for a column.
fn list(waiting: &[LedgerEntry]) -> Result<()> {
    let heading = ["ID", "AGENT", "KIND", "RESERVED", "ASKED", "REQUEST"];
    output::listing(false, heading, waiting, row)?;
    for entry in waiting {
        output::data(&format!("\n{}", entry.id))?;
        for detail in entry.summary.lines().skip(1) {
            output::data(&format!("  {detail}"))?;
        }
    }
    Ok(())
}

fn row(entry: &LedgerEntry) -> [String; 6] {
    [
        entry.id.clone(),
        entry.agent.clone().unwrap_or("-".into()),
        entry.kind.clone(),
        dollars(entry.reserved_usd),
        output::ago(entry.created_unix),
        entry.summary.lines().next().unwrap_or_default().to_owned(),
    ]
}

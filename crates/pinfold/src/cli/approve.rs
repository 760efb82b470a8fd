//! `pinfold approve` and `pinfold deny`

use clap::Args;
use pinfold::{Pinfold, Result};
use pinfold_engine::Entry;
use pinfold_model::dollars;

use super::output;

#[derive(Args)]
pub(super) struct Decision {
    /// The request's id, or the start of it [default: list those that wait]
    id: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Decision {
    pub(super) fn execute(self, approve: bool) -> Result<u8> {
        let pinfold = Pinfold::open_default()?;
        let ledger = pinfold.engine().ledger()?;
        match self.id.map(|id| ledger.decide(&id, approve)).transpose()? {
            Some(entry) if self.json => output::json(&entry),
            Some(entry) => output::data(&entry.id),
            None if self.json => output::json(&ledger.waiting()?),
            None => list(&ledger.waiting()?),
        }
        .map(|()| 0)
    }
}

/// The table is followed by each request's details, which are too long for a column.
fn list(waiting: &[Entry]) -> Result<()> {
    let heading = ["ID", "AGENT", "KIND", "RESERVED", "ASKED", "REQUEST"];
    output::listing(false, heading, waiting, row)?;
    for entry in waiting {
        output::data(&format!("\n{}", entry.id))?;
        let mut details = entry.summary.lines().skip(1);
        details.try_for_each(|line| output::data(&format!("  {line}")))?;
    }
    Ok(())
}

fn row(entry: &Entry) -> [String; 6] {
    [
        entry.id.clone(),
        entry.agent.clone().unwrap_or("-".into()),
        entry.kind.clone(),
        dollars(entry.reserved_usd),
        output::ago(entry.created_unix),
        entry.summary.lines().next().unwrap_or_default().to_owned(),
    ]
}

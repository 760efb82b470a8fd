//! `pinfold providers`, which shows how a job would be routed, without running it.

use clap::Args;
use pinfold::{Candidate, Job, Pinfold, Result};
use pinfold_model::{ProviderInfo, dollars};
use serde::Serialize;

use super::job_flags::JobFlags;
use super::operator_flags::OperatorFlags;
use super::output;

#[derive(Args)]
pub(super) struct ProvidersCommand {
    #[command(flatten)]
    job: JobFlags,
    #[command(flatten)]
    operator: OperatorFlags,
    /// Print JSON, with each one's images, limits, prices and health
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct ProviderRow {
    #[serde(flatten)]
    candidate: Candidate,
    chosen: bool,
    /// Present only with `--json`, and for a provider that is configured.
    info: Option<ProviderInfo>,
}

impl ProvidersCommand {
    pub(super) fn execute(self) -> Result<u8> {
        super::prepare_process();
        let mut job = self.job.job(Job::from_file)?;
        let options = self.operator.options()?;
        // Routing does not depend on the command, but a job without one would be refused.
        if job.command.is_none() && job.commands.is_empty() {
            job.command = Some(vec!["true".into()]);
        }
        let pinfold = Pinfold::open_default()?;
        let engine = pinfold.engine();
        let candidates = engine.candidates(&job, &options)?;
        // The candidates come best first.
        let chosen_index = candidates.iter().position(|candidate| candidate.passed_over.is_none());

        let mut rows = Vec::new();
        for (index, candidate) in candidates.into_iter().enumerate() {
            let provider =
                engine.configured_providers().find(|provider| provider.id() == candidate.id);
            let info = match provider {
                Some(provider) if self.json => Some(provider.info(options.agent.as_deref())?),
                _ => None,
            };
            rows.push(ProviderRow { candidate, chosen: chosen_index == Some(index), info });
        }
        let heading = ["PROVIDER", "COST AT MOST", "START", "FOR THIS JOB"];
        output::listing(self.json, heading, &rows, cells)?;
        Ok(0)
    }
}

fn cells(row: &ProviderRow) -> [String; 4] {
    let Candidate { id, cost_usd, latency, passed_over } = &row.candidate;
    let decision = match passed_over {
        Some(error) => format!("passed over: {error}; {}", error.hint),
        None if row.chosen => "chosen".to_owned(),
        None => "could take it".to_owned(),
    };
    let has_estimate = latency.startup_ms > 0;
    if !has_estimate {
        return [id.clone(), "-".into(), "-".into(), decision];
    }
    let qualifier = if latency.measured { "" } else { "about " };
    [id.clone(), dollars(*cost_usd), format!("{qualifier}{} ms", latency.startup_ms), decision]
}

//! `pinfold providers`

use clap::Args;
use pinfold::{Candidate, Job, Pinfold, Result};
use pinfold_model::{ProviderInfo, dollars};
use serde::Serialize;

use super::job_flags::JobFlags;
use super::operator_flags::OperatorFlags;
use super::output;

#[derive(Args)]
pub(super) struct Providers {
    #[command(flatten)]
    job: JobFlags,
    #[command(flatten)]
    operator: OperatorFlags,
    /// Print JSON, with each one's images, limits, prices and health
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    candidate: Candidate,
    chosen: bool,
    /// Only for those that are configured.
    info: Option<ProviderInfo>,
}

impl Providers {
    pub(super) fn execute(self) -> Result<u8> {
        super::prepare_process();
        let (mut job, options) = (self.job.job(Job::from_file)?, self.operator.options()?);
        if job.command.is_none() && job.commands.is_empty() {
            job.command = Some(vec!["true".into()]);
        }
        let pinfold = Pinfold::open_default()?;
        let all = pinfold.engine().candidates(&job, &options)?;
        let best = all.iter().find(|own| own.passed_over.is_none()).map(|own| own.id.clone());
        let describe = |candidate: Candidate| {
            let provider = pinfold
                .engine()
                .configured_providers()
                .find(|own| self.json && own.id() == candidate.id);
            let info =
                provider.map(|provider| provider.info(options.agent.as_deref())).transpose()?;
            Ok(Row { chosen: best.as_ref() == Some(&candidate.id), candidate, info })
        };
        let rows = all.into_iter().map(describe).collect::<Result<Vec<_>>>()?;
        output::listing(
            self.json,
            ["PROVIDER", "COST AT MOST", "START", "FOR THIS JOB"],
            &rows,
            row,
        )
        .map(|()| 0)
    }
}

fn row(
    Row { candidate: Candidate { id, cost_usd, latency, passed_over }, chosen, .. }: &Row,
) -> [String; 4] {
    let verdict = match passed_over {
        Some(error) => format!("passed over: {error}; {}", error.hint),
        None => if *chosen { "chosen" } else { "could take it" }.to_owned(),
    };
    match latency.startup_ms {
        0 => [id.clone(), "-".into(), "-".into(), verdict],
        millis => [
            id.clone(),
            dollars(*cost_usd),
            format!("{}{millis} ms", if latency.measured { "" } else { "about " }),
            verdict,
        ],
    }
}

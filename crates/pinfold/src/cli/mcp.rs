//! `pinfold mcp`, which gives a model a sandbox through an MCP server on standard input and output.

use std::io;
use std::time::Duration;

use clap::Args;
use pinfold::{Control, Job, Pinfold, Result, SessionSpec};
use pinfold_model::units::parse_millis;
use pinfold_server::McpStdio;

use super::job_flags::{JobFlags, flag};
use super::operator_flags::OperatorFlags;
use super::output::FetchBar;
use super::report::warn_about_volumes;
use super::{prepare_process, signals};

#[derive(Args)]
#[command(
    mut_arg("timeout", |arg| arg.visible_alias("lifetime").help("Replace the sandbox after this long; under strict, up to 24h [default: 1h, or 24h under dev]")),
    mut_arg("command", |arg| arg.help("A first command for each sandbox, which runs in the background")),
    mut_arg("idempotency_key", |arg| arg.hide(true))
)]
pub(super) struct McpCommand {
    #[command(flatten)]
    job: JobFlags,
    /// End the sandbox after this long unused; the next call starts another
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    idle_timeout: Option<String>,
    #[command(flatten)]
    operator: OperatorFlags,
}

impl McpCommand {
    pub(super) fn execute(self) -> Result<u8> {
        let idle_timeout = flag("--idle-timeout", &self.idle_timeout, parse_millis)?;
        let spec = SessionSpec {
            job: self.job.job(Job::session_from_file)?,
            options: self.operator.options()?,
            idle_timeout: idle_timeout.map(Duration::from_millis),
            ..SessionSpec::default()
        };
        prepare_process();
        // The server's tasks borrow the engine for as long as the process lives.
        let pinfold: &Pinfold = Box::leak(Box::new(Pinfold::open_default()?));
        let bar = FetchBar::default();
        let server = McpStdio::start(pinfold.engine(), spec, move |notice| bar.show(&notice))?;
        // Signals are caught only from here on. A pull cannot be cancelled, so until now they end Pinfold.
        let stop = Control::default();
        signals::forward(stop.clone());
        if let Some(outcome) = server.serve(io::stdin(), io::stdout(), &stop)? {
            warn_about_volumes(&outcome);
        }
        Ok(0)
    }
}

//! `pinfold manifest`

use std::io;
use std::path::PathBuf;
use std::sync::Once;

use clap::{Args, Subcommand};
use pinfold::{
    Attachment, Control, Error, Job, Leniency, Notice, Pinfold, Result, RunOptions, Tool, ToolCall,
    code,
};
use pinfold_model::document::MAX_DOCUMENT_BYTES;

use super::job_flags::each;
use super::operator_flags::OperatorFlags;
use super::output::{self, FetchBar};
use super::report::ReportFlags;
use super::stream::Streams;
use super::{EXIT_STATUSES, files, prepare_process, signals};

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum ManifestCommand {
    /// Print the manifest's runner as JSON, with the files, hosts and secrets that it asks for
    Resolve(Named),
    /// Run the manifest's tool
    Run(Box<Run>),
}

#[derive(Args)]
pub(super) struct Named {
    /// YAML, JSON, or Markdown with front matter
    file: PathBuf,
    /// Where it came from; only vendor and host are trusted
    #[arg(long, default_value = "workspace")]
    origin: String,
}

#[derive(Args)]
#[command(after_help = EXIT_STATUSES)]
pub(super) struct Run {
    #[command(flatten)]
    named: Named,
    /// A file that holds the tool's input, a JSON object, or - for standard input
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Let it read and replace the files that it names in this folder
    #[arg(long, value_name = "DIR")]
    workspace: Option<PathBuf>,
    /// Let it reach this host, if it lists it in network.egress
    #[arg(long, value_name = "HOST[:PORT]")]
    allow: Vec<String>,
    /// Let it use this stored secret with this host
    #[arg(long, value_name = "NAME@HOST")]
    grant: Vec<String>,
    #[command(flatten)]
    operator: OperatorFlags,
    #[command(flatten)]
    report: ReportFlags,
}

impl ManifestCommand {
    pub(super) fn execute(self) -> Result<u8> {
        match self {
            Self::Resolve(named) => {
                output::json(&named.load(&Pinfold::open_default()?)?.describe()).map(|()| 0)
            }
            Self::Run(run) => run.execute(),
        }
    }
}

impl Named {
    fn load(&self, pinfold: &Pinfold) -> Result<Tool> {
        let tool = pinfold.load_manifest(&self.file, &self.origin)?;
        tool.manifest.warnings.iter().for_each(|warning| output::warning(warning));
        Ok(tool)
    }
}

impl Run {
    fn execute(self) -> Result<u8> {
        prepare_process();
        let (pinfold, (report, usable)) = (Pinfold::open_default()?, self.report.prepare());
        let (control, bar, streams) = (Control::default(), FetchBar::default(), Streams::default());
        let forwarding = Once::new();
        let notify = |notice| {
            bar.show(&notice);
            if matches!(notice, Notice::Building | Notice::Starting) {
                forwarding.call_once(|| signals::forward(control.clone()));
            }
        };
        let mut attachment =
            Attachment { control: control.clone(), notify: &notify, ..Attachment::default() };
        if !self.report.json {
            let [stdout, stderr] = streams.outputs();
            (attachment.stdout, attachment.stderr) = (stdout, stderr);
        }
        let outcome = match usable
            .and_then(|()| self.named.load(&pinfold))
            .and_then(|tool| Ok((self.call(&tool)?, tool)))
        {
            Ok((call, tool)) => pinfold.run_tool(&tool, &call, attachment, &mut io::stderr()),
            Err(error) => pinfold.engine().refuse(&Job::default(), &RunOptions::default(), error),
        };
        report.conclude(&outcome, streams)
    }

    fn call(&self, tool: &Tool) -> Result<ToolCall> {
        let text = self
            .input
            .as_ref()
            .map(|path| files::read_text(path, 16 * MAX_DOCUMENT_BYTES, code::INVALID_JOB));
        let input = serde_json::from_str(text.transpose()?.as_deref().unwrap_or("{}")).map_err(
            |error| {
                Error::new(
                    code::INVALID_JOB,
                    format!("--input, line {}: not a JSON object", error.line()),
                    "write one such as {\"a\": 1}",
                )
            },
        )?;
        let grants = each("--grant", &self.grant, str::parse)?;
        let allow = each("--allow", &self.allow, str::parse)?;
        let (mut options, caps) = (self.operator.options()?, tool.manifest.caps());
        // Its job states a memory limit even if nobody asked for one.
        if caps.memory_mb.or(caps.cpu_ms).or(caps.vcpus).is_none() {
            options.leniency = Leniency::All;
        }
        Ok(ToolCall { input, workspace: self.workspace.clone(), allow, grants, options })
    }
}

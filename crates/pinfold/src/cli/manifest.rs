//! `pinfold manifest`, which resolves or runs a tool's manifest.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Once;

use clap::{Args, Subcommand};
use pinfold::{
    Attachment, Control, Error, Job, Leniency, Notice, Pinfold, Result, RunOptions, Tool, ToolCall,
    code,
};
use pinfold_model::document::MAX_DOCUMENT_BYTES;
use serde_json::{Map, Value};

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
    Resolve(ManifestArgs),
    /// Run the manifest's tool
    Run(Box<RunArgs>),
}

#[derive(Args)]
pub(super) struct ManifestArgs {
    /// YAML, JSON, or Markdown with front matter
    file: PathBuf,
    /// Where it came from; only vendor and host are trusted
    #[arg(long, default_value = "workspace")]
    origin: String,
}

#[derive(Args)]
#[command(after_help = EXIT_STATUSES)]
pub(super) struct RunArgs {
    #[command(flatten)]
    manifest: ManifestArgs,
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
            Self::Resolve(manifest) => {
                output::json(&manifest.load(&Pinfold::open_default()?)?.describe()).map(|()| 0)
            }
            Self::Run(run) => run.execute(),
        }
    }
}

impl ManifestArgs {
    fn load(&self, pinfold: &Pinfold) -> Result<Tool> {
        let tool = pinfold.load_manifest(&self.file, &self.origin)?;
        for warning in &tool.manifest.warnings {
            output::warning(warning);
        }
        Ok(tool)
    }
}

impl RunArgs {
    fn execute(self) -> Result<u8> {
        prepare_process();
        let pinfold = Pinfold::open_default()?;
        let (report, usable) = self.report.prepare();
        let control = Control::default();
        let bar = FetchBar::default();
        let streams = Streams::default();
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
            attachment.stdout = stdout;
            attachment.stderr = stderr;
        }
        let prepare = || {
            usable?;
            let tool = self.manifest.load(&pinfold)?;
            Ok((self.call(&tool)?, tool))
        };
        let outcome = match prepare() {
            Ok((call, tool)) => pinfold.run_tool(&tool, &call, attachment, &mut io::stderr()),
            Err(error) => pinfold.engine().refuse(&Job::default(), &RunOptions::default(), error),
        };
        report.conclude(&outcome, None, streams)
    }

    fn call(&self, tool: &Tool) -> Result<ToolCall> {
        let input = match &self.input {
            Some(path) => read_input(path)?,
            None => Map::new(),
        };
        let grants = each("--grant", &self.grant, str::parse)?;
        let allow = each("--allow", &self.allow, str::parse)?;
        let mut options = self.operator.options()?;
        let caps = tool.manifest.caps();
        // A tool's job always has a memory limit. If the manifest asked for no limit, the job may run where
        // that cannot be enforced.
        if caps.memory_mb.or(caps.cpu_ms).or(caps.vcpus).is_none() {
            options.leniency = Leniency::All;
        }
        Ok(ToolCall { input, workspace: self.workspace.clone(), allow, grants, options })
    }
}

fn read_input(path: &Path) -> Result<Map<String, Value>> {
    let text = files::read_text(path, 16 * MAX_DOCUMENT_BYTES, code::INVALID_JOB)?;
    // The parser's message is left out, since it can quote the input.
    serde_json::from_str(&text).map_err(|error| {
        let message = format!("--input, line {}: not a JSON object", error.line());
        Error::new(code::INVALID_JOB, message, "write one such as {\"a\": 1}")
    })
}

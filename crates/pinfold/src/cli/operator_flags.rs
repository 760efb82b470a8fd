//! The flags that only the operator can give. No job file can ask for these.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::Args;
use ipnet::IpNet;
use pinfold::{Error, Leniency, Prefer, Result, RunOptions};
use pinfold_model::{EgressRule, Protocol, code, document};

use super::files;
use super::job_flags::{each, flag};

const OLLAMA_PORT: u16 = 11434;

#[derive(Args)]
pub(super) struct OperatorFlags {
    #[command(flatten)]
    common: CommonOperatorFlags,
    /// Show the model server at HOST:PORT to the job, as localhost:11434
    #[arg(long, value_name = "ADDR", help_heading = "Network")]
    inference: Option<String>,
    /// Where to run, such as local or docker [default: the best that is configured]
    #[arg(long, value_name = "ID", help_heading = "Machine")]
    provider: Option<String>,
    /// What makes a provider the best: cost, latency, quality or balanced
    #[arg(long, value_name = "WHAT", help_heading = "Machine")]
    prefer: Option<String>,
}

impl OperatorFlags {
    pub(super) fn options(&self) -> Result<RunOptions> {
        Ok(RunOptions {
            provider: self.provider.clone(),
            prefer: flag("--prefer", &self.prefer, parse_preference)?,
            inference: flag("--inference", &self.inference, parse_model_server)?,
            ..self.common.options()?
        })
    }
}

// Those that a build takes too. Clap would show a doc comment here as the command's description.
#[derive(Args, Default, PartialEq)]
pub(super) struct CommonOperatorFlags {
    /// Let the job's hosts have private or reserved addresses in this range
    #[arg(long, value_name = "CIDR", help_heading = "Network")]
    allow_private: Vec<String>,
    /// Act as this agent, under its policy and budget
    #[arg(long, value_name = "NAME", help_heading = "Machine")]
    agent: Option<String>,
    /// builtin (the default), runc, crun or runsc
    #[arg(long, value_name = "NAME", help_heading = "Machine")]
    runtime: Option<String>,
    /// Run, with a warning, even if a limit cannot be enforced
    #[arg(long, help_heading = "Machine")]
    best_effort: bool,
    /// Log in to the image's registry with the USER:PASSWORD in this file, for this job only
    #[arg(long, value_name = "FILE", help_heading = "Machine")]
    registry_auth: Option<PathBuf>,
}

impl CommonOperatorFlags {
    pub(super) fn options(&self) -> Result<RunOptions> {
        Ok(RunOptions {
            agent: self.agent.clone(),
            runtime: self.runtime.clone(),
            leniency: if self.best_effort { Leniency::All } else { Leniency::Defaults },
            credentials: self.registry_auth.as_deref().map(files::credentials).transpose()?,
            allow_private: each("--allow-private", &self.allow_private, parse_address_range)?,
            ..RunOptions::default()
        })
    }
}

fn parse_preference(text: &str) -> Result<Prefer> {
    document::from_value(text.into(), &[], code::INVALID_JOB)
}

/// A single address is a range of one.
fn parse_address_range(text: &str) -> Result<IpNet> {
    if let Ok(address) = text.parse::<IpAddr>() {
        return Ok(address.into());
    }
    text.parse::<IpNet>().map_err(|error| {
        let message = format!("{text:?} is not an address range");
        Error::new(code::INVALID_JOB, message, "write it like 10.1.0.0/16").with_source(error)
    })
}

/// Takes the spellings that `OLLAMA_HOST` does: the scheme, and either the host or the port, may be left out.
fn parse_model_server(text: &str) -> Result<EgressRule> {
    let address = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
    let port_alone = address.trim_start_matches("0.0.0.0:").trim_start_matches(':').parse::<u16>();
    let address = match port_alone {
        // `::1` is an IPv6 address, not port 1.
        Ok(port) if !address.starts_with("::") => format!("127.0.0.1:{port}"),
        _ if address.ends_with(']') || !address.contains(':') => format!("{address}:{OLLAMA_PORT}"),
        _ => address.to_owned(),
    };
    // The address may hold a password, so it is not quoted, and the parser's error, which would, is dropped.
    let invalid = Error::new(
        code::INVALID_JOB,
        "that is not a plain HTTP server's address",
        "write it like 127.0.0.1:11434",
    );
    match EgressRule::parse_exact(&address) {
        Ok(rule) if rule.protocol == Protocol::Tcp => Ok(rule),
        _ => Err(invalid),
    }
}

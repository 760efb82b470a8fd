//! The command line, which only translates: flags into a job, and an outcome into output.

mod approve;
#[cfg(local)]
mod build;
#[cfg(local)]
mod building;
mod denials;
mod diagnostics;
mod docker_habits;
#[cfg(local)]
mod doctor;
#[cfg(local)]
mod dvm;
mod env_file;
mod files;
mod fleet;
#[cfg(local)]
mod gpu;
#[cfg(local)]
mod image;
mod job_flags;
mod key;
#[cfg(local)]
mod manifest;
mod mcp;
#[cfg(local)]
mod mount;
mod operator_flags;
mod output;
mod platform;
mod products;
mod providers;
mod reference;
mod report;
mod result_file;
mod run;
mod sandbox_flags;
mod secret;
mod serve;
mod session;
mod signals;
mod stream;
mod terminal;
mod transfer;
mod usage;
mod verify;
#[cfg(local)]
mod volume;

use std::env;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use pinfold::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The exit status when Pinfold itself fails, for the subcommands that pass on a command's status.
const REFUSED: u8 = 125;
/// The exit status of the other subcommands when their arguments cannot be parsed.
const USAGE_ERROR: u8 = 2;
const EXIT_STATUSES: &str = "Exits with the command's own status, or: 124 timed out, 125 refused, \
                             126 not executable, 127 not found, 137 out of memory.";

/// Runs untrusted code in a sandbox made from any OCI image
#[derive(Parser)]
#[command(name = "pinfold", version)]
struct CommandLine {
    /// Show each step and its time on standard error; PINFOLD_LOG=FILTER gives finer control
    #[arg(long, global = true, display_order = 900)]
    verbose: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
// Building every subcommand's flags would take a tenth of a job's start.
#[command(defer = true)]
enum Command {
    /// Run a command in a new sandbox
    Run(Box<run::RunCommand>),
    /// Keep a sandbox alive, and run commands in it
    #[command(subcommand)]
    Session(session::SessionCommand),
    /// Manage volumes, which keep files between jobs
    #[cfg(local)]
    Volume(volume::VolumeCommand),
    /// Manage the image cache
    #[command(subcommand)]
    #[cfg(local)]
    Image(image::Image),
    /// Resolve or run a tool's manifest
    #[command(subcommand)]
    #[cfg(local)]
    Manifest(manifest::ManifestCommand),
    /// List GPUs, and release those that are held back
    #[command(subcommand)]
    #[cfg(local)]
    Gpu(gpu::GpuCommand),
    /// Manage secrets, which jobs can use but not read
    #[command(subcommand)]
    Secret(secret::SecretCommand),
    /// Serve jobs and sessions over HTTP
    Serve(serve::ServeCommand),
    /// Give a model a sandbox, as an MCP server on standard input and output
    Mcp(Box<mcp::McpCommand>),
    /// Manage the keys that the server accepts
    #[command(subcommand)]
    Key(key::KeyCommand),
    /// Mount the /containers file tree, until it is unmounted or signalled
    #[cfg(local)]
    Mount(mount::MountCommand),
    /// List the providers, and say which would get a job and why the others would not
    Providers(Box<providers::ProvidersCommand>),
    /// Run tasks across many machines, on NATS
    #[command(subcommand)]
    Fleet(fleet::Fleet),
    /// Sell sandboxes on Nostr
    #[command(subcommand)]
    #[cfg(local)]
    Dvm(dvm::Dvm),
    /// Show what agents and jobs have cost
    Usage(usage::Usage),
    /// Let a request that waits for approval run, or list those that wait
    Approve(approve::ApprovalCommand),
    /// Refuse a request that waits for approval
    Deny(approve::ApprovalCommand),
    /// Check an outcome's signature, offline
    Verify(verify::VerifyCommand),
    /// Say what this machine can enforce, and how to fix the rest
    #[cfg(local)]
    Doctor(doctor::DoctorCommand),
    /// Print a shell's completion script
    Completions(reference::CompletionsCommand),
    /// Write a man page for each command
    Manual(reference::ManualCommand),
}

pub(crate) fn main() -> ExitCode {
    let command_line = match CommandLine::try_parse() {
        Ok(command_line) => command_line,
        Err(error) if error.use_stderr() => return report_usage_error(&error),
        Err(error) => error.exit(),
    };
    match execute(command_line) {
        Ok(status) => status.into(),
        Err(error) => {
            output::error(&error);
            if passes_on_exit_status() { REFUSED.into() } else { ExitCode::FAILURE }
        }
    }
}

fn report_usage_error(error: &clap::Error) -> ExitCode {
    let [subcommand, action] = first_words();
    match docker_habits::explain(error, [&subcommand, &action]) {
        Some(explained) => output::error(&explained),
        None => drop(error.print()),
    }
    if passes_on_exit_status() { REFUSED.into() } else { USAGE_ERROR.into() }
}

/// The subcommand and the word after it. This reads the arguments themselves, because it must also answer
/// when they cannot be parsed.
fn first_words() -> [String; 2] {
    let mut words = env::args_os().skip(1).filter(|word| word != "--verbose");
    std::array::from_fn(|_| words.next().unwrap_or_default().to_string_lossy().into())
}

/// Whether the subcommand exits with the status of a sandboxed command, which could be 1 or 2.
fn passes_on_exit_status() -> bool {
    let [subcommand, action] = first_words();
    match &*subcommand {
        "run" => true,
        "manifest" => action == "run",
        "session" => ["new", "start", "fork", "exec", "shell", "attach"].contains(&&*action),
        _ => false,
    }
}

/// Runs the subcommand, and gives the status to exit with.
fn execute(CommandLine { verbose, command }: CommandLine) -> Result<u8> {
    let filter = diagnostics::choose_filter(verbose)?;
    // The server's standard error is a JSON log, for which it installs its own subscriber.
    if !matches!(command, Command::Serve(_)) {
        diagnostics::show_on_stderr(filter);
    }
    let _whole_command = tracing::debug_span!("pinfold").entered();
    match command {
        Command::Run(run) => run.execute(),
        Command::Session(session) => session.execute(),
        #[cfg(local)]
        Command::Volume(volume) => volume.execute(),
        #[cfg(local)]
        Command::Image(image) => image.execute(),
        #[cfg(local)]
        Command::Manifest(manifest) => manifest.execute(),
        #[cfg(local)]
        Command::Gpu(gpu) => gpu.execute(),
        Command::Secret(secret) => secret.execute(),
        Command::Serve(serve) => serve.execute(),
        Command::Mcp(mcp) => mcp.execute(),
        Command::Key(key) => key.execute(),
        #[cfg(local)]
        Command::Mount(mount) => mount.execute(),
        Command::Providers(providers) => providers.execute(),
        #[cfg(local)]
        Command::Dvm(dvm) => dvm.execute(),
        Command::Fleet(fleet) => fleet.execute(),
        Command::Usage(usage) => usage.execute(),
        Command::Approve(decision) => decision.approve(),
        Command::Deny(decision) => decision.deny(),
        Command::Verify(verify) => verify.execute(),
        #[cfg(local)]
        Command::Doctor(doctor) => doctor.execute(),
        Command::Completions(completions) => completions.execute(),
        Command::Manual(manual) => manual.execute(),
    }
}

/// Readies a process that is about to make sandboxes.
#[tracing::instrument(level = "debug", skip_all)]
fn prepare_process() {
    platform::enter_user_scope();
    // Each layer, bind, command and connection takes a descriptor.
    let open_files = getrlimit(Resource::Nofile);
    let raised = Rlimit { current: open_files.maximum, ..open_files };
    if let Err(error) = setrlimit(Resource::Nofile, raised) {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
}

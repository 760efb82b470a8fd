//! The command line, which only translates: flags into a job, and an outcome into output.

mod approve;
#[cfg(local)]
mod building;
mod denials;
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

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const REFUSED: u8 = 125;
const EXIT_STATUSES: &str = "Exits with the command's own status, or: 124 timed out, 125 refused, \
                             126 not executable, 127 not found, 137 out of memory.";

/// Runs untrusted code in a sandbox made from any OCI image
#[derive(Parser)]
// Building every command's flags would take a tenth of a job's start.
#[command(name = "pinfold", version, defer = true)]
enum Command {
    /// Run a command in a new sandbox
    Run(Box<run::Run>),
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
    Gpu(gpu::Gpu),
    /// Manage secrets, which jobs can use but not read
    #[command(subcommand)]
    Secret(secret::Secret),
    /// Serve jobs and sessions over HTTP
    Serve(serve::Serve),
    /// Give a model a sandbox, as an MCP server on standard input and output
    Mcp(Box<mcp::Mcp>),
    /// Manage the keys that the server accepts
    #[command(subcommand)]
    Key(key::Key),
    /// Mount the /containers file tree, until it is unmounted or signalled
    #[cfg(local)]
    Mount(mount::Mount),
    /// List the providers, and say which would get a job and why the others would not
    Providers(Box<providers::Providers>),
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
    Approve(approve::Decision),
    /// Refuse a request that waits for approval
    Deny(approve::Decision),
    /// Check an outcome's signature, offline
    Verify(verify::Verify),
    /// Say what this machine can enforce, and how to fix the rest
    #[cfg(local)]
    Doctor(doctor::Doctor),
    /// Print a shell's completion script
    Completions(reference::Completions),
    /// Write a man page for each command
    Manual(reference::Manual),
}

pub(crate) fn main() -> ExitCode {
    // For these, every other status could be a command's own.
    let word = |index| env::args_os().nth(index).unwrap_or_default();
    let is_run = word(1) == "run"
        || word(1) == "manifest" && word(2) == "run"
        || word(1) == "session"
            && ["new", "fork", "exec", "shell", "attach"].iter().any(|name| word(2) == *name);
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(error) if is_run && error.use_stderr() => {
            let _ = error.print();
            return REFUSED.into();
        }
        Err(error) => error.exit(),
    };
    let result = match command {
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
        Command::Approve(decision) => decision.execute(true),
        Command::Deny(decision) => decision.execute(false),
        Command::Verify(verify) => verify.execute(),
        #[cfg(local)]
        Command::Doctor(doctor) => doctor.execute(),
        Command::Completions(completions) => completions.execute(),
        Command::Manual(manual) => manual.execute(),
    };
    let status = result.unwrap_or_else(|error| {
        output::error(&error);
        if is_run { REFUSED } else { 1 }
    });
    status.into()
}

/// For a process that is about to make sandboxes.
fn prepare_process() {
    platform::enter_user_scope();
    // Each layer, bind, command and connection takes a descriptor.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
}

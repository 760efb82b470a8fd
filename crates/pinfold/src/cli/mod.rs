//! The command line, which only translates: flags into a job, and an outcome into output.

mod denials;
mod doctor;
mod files;
mod image;
mod job_flags;
mod operator_flags;
mod output;
mod result_file;
mod run;
mod secret;
mod signals;
mod stream;
mod terminal;
mod verify;

use std::env;
use std::process::ExitCode;

use clap::Parser;

const REFUSED: u8 = 125;

/// Runs untrusted code in a sandbox made from any OCI image
#[derive(Parser)]
#[command(name = "pinfold", version)]
enum Command {
    /// Run a command in a new sandbox
    Run(Box<run::Run>),
    /// Manage the image cache
    #[command(subcommand)]
    Image(image::Image),
    /// Manage secrets, which jobs can use but not read
    #[command(subcommand)]
    Secret(secret::Secret),
    /// Check an outcome's signature, offline
    Verify(verify::Verify),
    /// Say what this machine can enforce, and how to fix the rest
    Doctor(doctor::Doctor),
}

pub(crate) fn main() -> ExitCode {
    // Every other status of `run` could be the command's own.
    let is_run = env::args_os().nth(1).is_some_and(|word| word == "run");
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
        Command::Image(image) => image.execute(),
        Command::Secret(secret) => secret.execute(),
        Command::Verify(verify) => verify.execute(),
        Command::Doctor(doctor) => doctor.execute(),
    };
    let status = result.unwrap_or_else(|error| {
        output::error(&error);
        if is_run { REFUSED } else { 1 }
    });
    status.into()
}

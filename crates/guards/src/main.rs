//! Shows that each guard has a test that fails without it. `scripts/guards` runs this.
//!
//! A guard is a piece of code under a `// guard: NAME` comment. Its entry in a `guards*.toml` names a
//! test, and says what the code becomes when the guard is taken out. A build for each guard would take
//! hours, so this copies the source, puts every mutation behind a switch, and builds once. It then
//! turns on one switch at a time by changing a byte in a copy of the executables.

#![allow(clippy::print_stdout, clippy::print_stderr, reason = "this is a command-line tool")]

mod cargo;
mod catalog;
mod error;
mod javascript;
mod mutation;
mod run;
mod rust;
mod source_copy;
mod test_names;

use std::num::NonZero;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use std::{env, thread};

use clap::Parser;

use crate::cargo::Cargo;
use crate::catalog::{Catalog, Guard};
use crate::error::{Result, ToolError};
use crate::run::Runner;

const ENVIRONMENT: &str = "\
Environment:
  GUARDS_CARGO  The program to use in place of cargo
  GUARDS_COPY   The folder for the mutated copy of the source [default: target/guards]";

/// Shows that each guard's test passes with the guard and fails without it.
#[derive(Parser)]
#[command(bin_name = "scripts/guards", after_help = ENVIRONMENT)]
struct Arguments {
    /// A guard's name, or a part of the names of guards or of their tests [default: every guard]
    filters: Vec<String>,
    /// Only check that markers, tables and tests' names agree. Compiles nothing
    #[arg(long, conflicts_with_all = ["filters", "type_check"])]
    check: bool,
    /// Only check that the mutations compile, and name the guard behind each error
    #[arg(long, conflicts_with = "filters")]
    type_check: bool,
    /// How many tests to run at once [default: the number of cores]
    #[arg(long, short)]
    jobs: Option<NonZero<usize>>,
    /// The time limit for one run of a test
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    timeout: u64,
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("guards: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    let workspace = env::current_dir()?;
    let catalog = Catalog::load(&workspace)?;
    if arguments.check {
        println!("{} guards: markers, tables and tests agree", catalog.guards.len());
        return Ok(());
    }
    let selected = select(&catalog.guards, &arguments.filters)?;

    let copy = workspace.join(env::var_os("GUARDS_COPY").unwrap_or("target/guards".into()));
    source_copy::update(&workspace, &copy, &catalog.mutated_files)?;
    let program = PathBuf::from(env::var_os("GUARDS_CARGO").unwrap_or("cargo".into()));
    let cargo = Cargo { program, copy: &copy, mutated_files: &catalog.mutated_files };
    if arguments.type_check {
        cargo.check()?;
        println!("{} guards: every mutation compiles", catalog.guards.len());
        return Ok(());
    }

    let executables = cargo.build_tests(&selected)?;
    let logs = copy.join("target/guard-logs");
    let runner = Runner::new(executables, logs, Duration::from_secs(arguments.timeout))?;
    let jobs = match arguments.jobs {
        Some(jobs) => jobs,
        None => thread::available_parallelism()?,
    };
    let unproven = runner.run_all(&selected, jobs.get())?;
    println!("{} of {} guards caught", selected.len() - unproven.len(), selected.len());
    if unproven.is_empty() { Ok(()) } else { Err(ToolError::Unproven(unproven)) }
}

/// The guards that the filters pick. A filter that is a guard's whole name picks only that guard.
fn select<'a>(guards: &'a [Guard], filters: &[String]) -> Result<Vec<&'a Guard>> {
    let picks = |filter: &String, guard: &Guard| {
        if guards.iter().any(|other| other.name == *filter) {
            guard.name == *filter
        } else {
            guard.name.contains(filter) || guard.test.contains(filter)
        }
    };
    for filter in filters {
        if !guards.iter().any(|guard| picks(filter, guard)) {
            return Err(ToolError::NoMatch(filter.clone()));
        }
    }
    let is_selected =
        |guard: &&Guard| filters.is_empty() || filters.iter().any(|filter| picks(filter, guard));
    Ok(guards.iter().filter(is_selected).collect())
}

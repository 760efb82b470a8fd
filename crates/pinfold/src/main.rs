//! The `pinfold` command.

mod cli;

fn main() -> std::process::ExitCode {
    pinfold::init();
    cli::main()
}

//! What can be done in any sandbox that has a POSIX shell and the usual tools.

mod files;
mod spool;

use std::io::{self, Write};
use std::time::Duration;
use std::{panic, thread};

use pinfold_engine::{Attachment, Capture};
use pinfold_model::{Exec, Result, WORKSPACE};
use pinfold_session::{RunLimits, SessionError, run_job};

pub(crate) use self::files::{ShellFiles, buffer_in_file};
pub(crate) use self::spool::{Console, SpooledProcess};
use crate::backend::{Backend, DelegatedSandbox, InputSource};
use crate::driver::DelegatedDriver;

/// A variable that marks every process that a command starts, unless one clears its variables.
pub(crate) const MARK: &str = "PINFOLD_COMMAND";

/// A script that signals a command. It takes a signal; the command's process id, or nothing once it has ended; and its mark, or nothing for
/// its group alone. No process gets a signal twice, unless that is SIGKILL.
pub(crate) const SIGNAL: &str = r#"exec 2>/dev/null
all=${2:+"$2"}
[ -z "$2" ] || [ "$3" -a "$1" != 9 ] || ! kill -"$1" -"$2" || all=
[ -z "$3" ] || for folder in /proc/[0-9]*; do
    case $(tr '\0' ' ' <$folder/environ) in
        *"PINFOLD_COMMAND=$3"*) [ ${folder#/proc/} = "$2" ] || all="$all ${folder#/proc/}"
    esac
done
[ -z "$all" ] || kill -"$1" $all
true"#;

const SCRIPT_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_ERROR_BYTES: usize = 4096;

/// Quotes `text` as one word for a shell.
pub(crate) fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Runs a script of Pinfold's own, and copies its output to `to`. The inner error is what it said if it failed.
fn run_script(
    backend: &dyn Backend,
    sandbox: &DelegatedSandbox,
    user: Option<&str>,
    script: &str,
    arguments: &[&str],
    input: InputSource,
    to: &mut dyn Write,
) -> Result<Result<(), String>> {
    let mut exec = Exec::new(["/bin/sh", "-c", script, "sh"].iter().chain(arguments).copied());
    exec.stdin = input.is_some();
    exec.user = user.map(String::from);
    exec.working_dir = Some(WORKSPACE.into());
    exec.env.insert("LC_ALL".into(), "C".into());
    let (mut output, output_writer) = io::pipe().map_err(SessionError::Streams)?;
    let process = backend.start(sandbox, &exec, input)?;
    let driver = DelegatedDriver::for_job(backend.context(), process, SCRIPT_TIMEOUT)?;
    let mut errors = Capture::new(io::sink(), MAX_ERROR_BYTES);
    // `to` cannot leave this thread, so the script is run from another.
    let (copied, finished) = thread::scope(|scope| {
        let errors = &mut errors;
        let job = scope.spawn(move || {
            let limits = RunLimits { lifetime: SCRIPT_TIMEOUT, ..RunLimits::default() };
            let attachment = Attachment {
                stdout: Box::new(output_writer),
                stderr: Box::new(errors),
                ..Attachment::default()
            };
            run_job(driver, limits, attachment).command
        });
        let copied = io::copy(&mut output, to);
        drop(output);
        (copied, job.join().unwrap_or_else(|panic| panic::resume_unwind(panic)))
    });
    Ok(match (finished?.exit_code, copied) {
        (_, Err(error)) => Err(error.to_string()),
        (Some(0), Ok(_)) => Ok(()),
        _ => Err(errors.finish().text),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn a_shell_reads_any_text_back(text in "[a'\"\\\\$` \n;*é-]{0,12}") {
            let line = format!("printf %s {}", super::quote(&text));
            let output = std::process::Command::new("sh").args(["-c", &line]).output().unwrap();
            prop_assert_eq!(output.stdout, text.as_bytes());
        }
    }
}

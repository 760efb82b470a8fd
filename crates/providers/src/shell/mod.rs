//! What can be done in any sandbox that has a POSIX shell and the usual tools.

mod files;
mod spool;

use std::sync::Arc;

use pinfold_engine::Control;
use pinfold_model::{Exec, Result, Stream, WORKSPACE};

pub(crate) use self::files::{ShellFiles, hold};
pub(crate) use self::spool::{Console, Spooled};
use crate::backend::{Backend, Sandbox, Source};
use crate::drive::{Bounds, drive};

/// In the variables of every process that a command starts, unless one clears them.
pub(crate) const MARK: &str = "PINFOLD_COMMAND";

/// Takes a signal; the command's process id, or nothing once it has ended; and its mark, or nothing for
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

const TIMEOUT_MS: u64 = 600_000;

/// One word for a shell.
pub(crate) fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Runs a script of Pinfold's own. Gives its error output if it fails.
fn run(
    backend: &Arc<dyn Backend>,
    sandbox: &Sandbox,
    (script, arguments): (&str, &[&str]),
    input: Source,
    to: &mut dyn std::io::Write,
) -> Result<Result<(), String>> {
    let mut exec = Exec::new(["/bin/sh", "-c", script, "sh"].iter().chain(arguments).copied());
    (exec.stdin, exec.working_dir) = (input.is_some(), Some(WORKSPACE.into()));
    exec.env.insert("LC_ALL".into(), "C".into());
    let (bounds, mut said) =
        (Bounds { what: "command", limit_ms: TIMEOUT_MS, bill: None }, Vec::new());
    let mut unwritten = None;
    let process = backend.start(sandbox, &exec, input)?;
    let ran = drive(backend.link(), process, bounds, &Control::default(), &mut |stream, bytes| {
        match stream {
            Stream::Stdout => {
                to.write_all(bytes).inspect_err(|error| unwritten = Some(error.to_string()))
            }
            Stream::Stderr => {
                said.extend(bytes.iter().take(4096usize.saturating_sub(said.len())));
                Ok(())
            }
        }
    })?;
    Ok(match (ran.exit_code, unwritten) {
        (Some(0), None) => Ok(()),
        (_, cause) => Err(cause.unwrap_or_else(|| String::from_utf8_lossy(&said).into_owned())),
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

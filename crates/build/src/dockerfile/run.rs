//! `RUN`. Its command is not expanded here: that is left to its shell.

use super::error::{Problem, Result};
use super::instruction::Command;
use super::limits::Limit;
use super::mount::WrittenMount;
use super::stage::{FindFiles, StageState};
use super::statement::{DEFAULT_ESCAPE, Statement, tokens};
use crate::plan::{Mount, MountKind, Run};

/// Where Docker puts a heredoc that is a script. Nothing under `/dev` reaches a layer.
const SCRIPT_FOLDER: &str = "/dev/pipes";

#[derive(Debug)]
pub(super) struct RunInstruction {
    command: Command,
    /// The path and contents of a heredoc that starts with `#!`. `command` runs it.
    script: Option<(String, String)>,
    mounts: Vec<WrittenMount>,
    is_offline: bool,
}

impl RunInstruction {
    pub(super) fn parse(statement: Statement) -> Result<Self> {
        let flags = &statement.flags;
        if flags.has("--device") {
            return Err(Problem::unsupported(
                "`RUN --device`",
                "use the device when the image runs",
            ));
        }
        flags.allow_only("RUN", &["--mount", "--network", "--security"])?;
        match flags.value("--security")?.as_deref() {
            None | Some("sandbox") => {}
            Some("insecure") => {
                let cure = "remove it; every RUN is sandboxed";
                return Err(Problem::unsupported("`RUN --security=insecure`", cure));
            }
            Some(other) => return Err(Problem::unknown("security mode", other, &["sandbox"])),
        }
        let is_offline = match flags.value("--network")?.as_deref() {
            None | Some("default") => false,
            Some("none") => true,
            Some("host") => {
                let cure =
                    "remove it, and grant what the step needs with the build's network flags";
                return Err(Problem::unsupported("`RUN --network=host`", cure));
            }
            Some(other) => return Err(Problem::unknown("network", other, &["default", "none"])),
        };
        let mounts = flags.values("--mount")?;
        Limit::Mounts.check(mounts.len())?;
        let mounts = mounts.iter().map(|text| WrittenMount::parse(text)).collect::<Result<_>>()?;
        let (command, script) = command_and_script(&statement)?;
        Ok(Self { command, script, mounts, is_offline })
    }

    /// The stages and images that it mounts.
    pub(super) fn sources(&self) -> impl Iterator<Item = &str> {
        self.mounts.iter().filter_map(WrittenMount::from)
    }

    pub(super) fn plan(&self, state: &StageState, find_files: &mut FindFiles) -> Result<Run> {
        let proxy_env = state.scope.proxy_environment(state.shared.build_args);
        let proxy_bytes: usize = proxy_env.iter().map(String::len).sum();
        state.shared.budget.spend(state.scope.size_bytes() + proxy_bytes)?;
        let mut run = Run {
            arguments: state.arguments(&self.command)?,
            env: state.scope.run_environment(),
            proxy_env,
            user: state.user()?,
            working_dir: state.absolute(".")?,
            is_offline: self.is_offline,
            mounts: Vec::new(),
            secret_env: Vec::new(),
        };
        for mount in &self.mounts {
            mount.add_to(&mut run, state, find_files)?;
        }
        if let Some((path, contents)) = &self.script {
            let kind = MountKind::File { contents: contents.clone().into_bytes(), mode: 0o755 };
            run.mounts.push(Mount { target: path.into(), kind });
        }
        // A mount must come after any that it lies within. Of two on one target, the later would hide the earlier.
        run.mounts.reverse();
        run.mounts.sort_by(|a, b| a.target.cmp(&b.target));
        run.mounts.dedup_by(|a, b| a.target == b.target);
        Ok(run)
    }
}

fn command_and_script(statement: &Statement) -> Result<(Command, Option<(String, String)>)> {
    match &statement.heredocs[..] {
        [] => match Command::parse(&statement.arguments)? {
            Command::Exec(arguments) if arguments.is_empty() => {
                Err(Problem::invalid("RUN has an empty list", "give it a program"))
            }
            command => Ok((command, None)),
        },
        [heredoc] if tokens(&statement.arguments, DEFAULT_ESCAPE).len() == 1 => {
            let contents = heredoc.contents();
            if !contents.starts_with("#!") {
                return Ok((Command::Shell(contents), None));
            }
            // The name becomes part of a path, and of a line for the shell.
            let is_plain = heredoc.name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            let path =
                format!("{SCRIPT_FOLDER}/{}", if is_plain { &heredoc.name } else { "script" });
            Ok((Command::Shell(path.clone()), Some((path, contents))))
        }
        // The heredocs are the input of a command, which the shell arranges.
        _ => Ok((Command::Shell(statement.arguments_with_heredocs()), None)),
    }
}

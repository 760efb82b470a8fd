//! Follows one stage's instructions, and turns each into an action.

use std::collections::BTreeMap;

use pinfold_local::DEFAULT_PATH;
use serde_json::Map;

use super::config::Configuration;
use super::error::{Problem, Result};
use super::expand::Expander;
use super::instruction::{ArgDeclaration, Command, Instruction};
use super::limits::{Budget, ENTRY_BYTES};
use super::values::{absolute_path, check_signal, exposed_ports};
use super::variables::{Scope, Variables};
use crate::plan::{Action, Files};

const DEFAULT_SHELL: [&str; 2] = ["/bin/sh", "-c"];

/// What is the same for every stage.
#[derive(Clone, Copy)]
pub(super) struct Shared<'a> {
    pub(super) escape: char,
    pub(super) budget: &'a Budget,
    pub(super) build_args: &'a BTreeMap<String, String>,
    /// The predefined arguments, and those declared above the first `FROM`.
    pub(super) global_args: &'a Variables,
}

impl<'a> Shared<'a> {
    pub(super) fn expander(self, scope: &'a Scope) -> Expander<'a> {
        Expander { scope, escape: self.escape, budget: self.budget }
    }

    /// The value that an `ARG` gives its variable, if any.
    pub(super) fn arg_value(
        self,
        arg: &ArgDeclaration,
        scope: &'a Scope,
    ) -> Result<Option<String>> {
        let value = match (self.build_args.get(&arg.name), &arg.default) {
            (Some(given), _) => Some(given.as_str()),
            (None, Some(default)) => return self.expander(scope).word(default).map(Some),
            (None, None) => self.global_args.get(&arg.name),
        };
        self.budget.spend(value.map_or(0, str::len))?;
        Ok(value.map(str::to_owned))
    }
}

/// Finds the files of a stage or an image, by the name that `from` gives it.
pub(super) type FindFiles<'a> = dyn FnMut(&str) -> Result<Files> + 'a;

/// What a stage's instructions have set so far. A stage that starts from it inherits it.
#[derive(Clone)]
pub(super) struct StageState<'a> {
    pub(super) shared: Shared<'a>,
    pub(super) scope: Scope,
    /// Its `Env` is kept in `scope`.
    config: Configuration,
    /// Whether this stage has had a `CMD` of its own.
    has_cmd: bool,
}

impl<'a> StageState<'a> {
    pub(super) fn new(shared: Shared<'a>, base: &Configuration) -> Result<Self> {
        shared.budget.spend(base.size_bytes())?;
        let mut scope = Scope::default();
        for assignment in base.list("Env") {
            let (name, value) = assignment.split_once('=').unwrap_or((assignment, ""));
            scope.inherited.set(name, value.to_owned());
        }
        if scope.inherited.get("PATH").is_none() {
            scope.inherited.set("PATH", DEFAULT_PATH.to_owned());
        }
        let mut config = base.clone();
        config.remove("OnBuild");
        Ok(Self { shared, scope, config, has_cmd: false })
    }

    /// The state of a stage that starts from this one.
    pub(super) fn inherit(&self) -> Result<Self> {
        self.shared.budget.spend(self.config.size_bytes() + self.scope.size_bytes())?;
        let mut child = Self { has_cmd: false, ..self.clone() };
        child.config.remove("OnBuild");
        Ok(child)
    }

    pub(super) fn into_config(mut self) -> Configuration {
        self.config.set("Env", self.scope.image_environment());
        self.config
    }

    pub(super) fn expander(&self) -> Expander<'_> {
        self.shared.expander(&self.scope)
    }

    /// A copy of `USER[:GROUP]`, for a step.
    pub(super) fn user(&self) -> Result<Option<String>> {
        let user = self.config.text("User");
        self.shared.budget.spend(user.map_or(0, str::len))?;
        Ok(user.map(str::to_owned))
    }

    /// Resolves a path against the working folder.
    pub(super) fn absolute(&self, path: &str) -> Result<String> {
        let working_dir = self.config.text("WorkingDir").unwrap_or("/");
        self.shared.budget.spend(working_dir.len())?;
        Ok(absolute_path(working_dir, path))
    }

    /// The program and arguments that run a command.
    pub(super) fn arguments(&self, command: &Command) -> Result<Vec<String>> {
        let line = match command {
            Command::Exec(arguments) => return Ok(arguments.clone()),
            Command::Shell(line) => line,
        };
        let mut shell: Vec<_> = self.config.list("Shell").collect();
        if shell.is_empty() {
            shell.extend(DEFAULT_SHELL);
        }
        self.shared.budget.spend(shell.iter().map(|word| ENTRY_BYTES + word.len()).sum())?;
        Ok(shell.into_iter().chain([line.as_str()]).map(str::to_owned).collect())
    }

    pub(super) fn apply(
        &mut self,
        instruction: &Instruction,
        find_files: &mut FindFiles,
        warn: &dyn Fn(String),
    ) -> Result<Action> {
        match instruction {
            Instruction::Run(run) => return run.plan(self, find_files).map(Action::Run),
            Instruction::Copy(copy) => return copy.plan(self, find_files).map(Action::Copy),
            Instruction::Workdir(path) => return self.change_working_dir(path),
            Instruction::Arg(declarations) => self.declare_args(declarations, warn)?,
            Instruction::Cmd(command) => {
                self.config.set("Cmd", self.arguments(command)?);
                // It matters only on Windows, but Docker writes it with every `CMD`.
                self.config.set("ArgsEscaped", true);
                self.has_cmd = true;
            }
            Instruction::Entrypoint(command) => {
                self.config.set("Entrypoint", self.arguments(command)?);
                // The base's `CMD` held arguments for another program.
                if !self.has_cmd {
                    self.config.remove("Cmd");
                }
            }
            Instruction::Env(assignments) => self.set_env(assignments)?,
            Instruction::Expose(words) => self.expose(words)?,
            Instruction::Healthcheck(check) => self.config.set("Healthcheck", check.clone()),
            Instruction::Label(assignments) => {
                for (name, value) in self.expand_assignments(assignments)? {
                    self.config.insert("Labels", name, value);
                }
            }
            Instruction::Maintainer(author) => self.config.set_author(author),
            Instruction::OnBuild(trigger) => self.config.push("OnBuild", trigger),
            Instruction::Shell(shell) => self.config.set("Shell", shell.clone()),
            Instruction::StopSignal(signal) => {
                let signal = self.expander().word(signal)?;
                check_signal(&signal)?;
                self.config.set("StopSignal", signal);
            }
            Instruction::User(user) => self.config.set("User", self.expander().word(user)?),
            Instruction::Volume(paths) => self.add_volumes(paths)?,
        }
        Ok(Action::Configure)
    }

    fn change_working_dir(&mut self, path: &str) -> Result<Action> {
        let path = self.absolute(&self.expander().word(path)?)?;
        self.config.set("WorkingDir", path.as_str());
        if path == "/" {
            return Ok(Action::Configure);
        }
        Ok(Action::MakeFolder { path: path.into(), user: self.user()? })
    }

    fn declare_args(&mut self, args: &[ArgDeclaration], warn: &dyn Fn(String)) -> Result<()> {
        let mut overridden = Vec::new();
        for arg in args {
            let Some(value) = self.shared.arg_value(arg, &self.scope)? else { continue };
            if self.scope.env.get(&arg.name).is_some_and(|from_env| from_env != value) {
                overridden.push(arg.name.as_str());
            }
            self.scope.args.set(&arg.name, value);
        }
        if !overridden.is_empty() {
            let names = overridden.join(", ");
            warn(format!(
                "ARG {names} has no effect, since an earlier ENV of that name overrides it"
            ));
        }
        Ok(())
    }

    fn set_env(&mut self, assignments: &[(String, String)]) -> Result<()> {
        for (name, value) in self.expand_assignments(assignments)? {
            if name.is_empty() || name.contains('=') {
                let cause = "a name in ENV is empty, or holds `=`, once it is expanded";
                return Err(Problem::invalid(cause, "leave the `$` off the name that ENV sets"));
            }
            self.scope.env.set(&name, value);
        }
        Ok(())
    }

    /// Each sees the variables as they were before the instruction.
    fn expand_assignments(&self, pairs: &[(String, String)]) -> Result<Vec<(String, String)>> {
        let expander = self.expander();
        pairs
            .iter()
            .map(|(name, value)| Ok((expander.word(name)?, expander.word(value)?)))
            .collect()
    }

    /// `EXPOSE` is the one instruction in which a variable may hold several words.
    fn expose(&mut self, words: &[String]) -> Result<()> {
        for word in words {
            for text in self.expander().word(word)?.split_whitespace() {
                let (ports, protocol) = exposed_ports(text)?;
                self.shared.budget.spend(ports.len() * ENTRY_BYTES)?;
                for port in ports {
                    self.config.insert("ExposedPorts", format!("{port}/{protocol}"), Map::new());
                }
            }
        }
        Ok(())
    }

    fn add_volumes(&mut self, paths: &[String]) -> Result<()> {
        for path in paths {
            let path = self.expander().word(path.trim())?;
            if path.is_empty() {
                let cure = "give a path, and check that each variable in it has a value";
                return Err(Problem::invalid("VOLUME has an empty path", cure));
            }
            self.config.insert("Volumes", path, Map::new());
        }
        Ok(())
    }
}

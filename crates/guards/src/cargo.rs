//! Compiles the mutated copy, and traces the compiler's errors back to guards.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::Deserialize;

use crate::catalog::{Guard, Suite};
use crate::error::{Result, ToolError};
use crate::mutation;

/// The program that the behaviour tests drive.
const PRODUCT: &str = "pinfold";

pub(crate) struct Cargo<'a> {
    pub program: PathBuf,
    pub copy: &'a Path,
    pub mutated_files: &'a BTreeMap<PathBuf, String>,
}

pub(crate) struct BuiltSuite {
    pub tests: PathBuf,
    /// The `pinfold` program, if the suite's package has it.
    pub product: Option<PathBuf>,
    /// Where cargo would run the tests.
    pub package_folder: PathBuf,
}

/// The part of cargo's `compiler-artifact` message that describes an executable.
#[derive(Deserialize)]
struct Artifact {
    manifest_path: PathBuf,
    target: Target,
    profile: Profile,
    executable: PathBuf,
}

#[derive(Deserialize)]
struct Target {
    name: String,
    kind: Vec<String>,
}

#[derive(Deserialize)]
struct Profile {
    test: bool,
}

impl Artifact {
    fn is_tests_of(&self, target: &str) -> bool {
        let is_kind = |kind: &str| self.target.kind == [kind];
        match target {
            "lib" => self.profile.test && is_kind("lib"),
            _ => is_kind("test") && self.target.name == target,
        }
    }
}

impl Cargo<'_> {
    pub(crate) fn check(&self) -> Result<()> {
        self.run(&["check", "--workspace", "--keep-going"]).map(drop)
    }

    /// Builds the suites that these guards name, in one call.
    pub(crate) fn build_tests(&self, guards: &[&Guard]) -> Result<BTreeMap<Suite, BuiltSuite>> {
        let suites: BTreeMap<_, _> =
            guards.iter().map(|guard| (&guard.suite, &guard.package_folder)).collect();
        let mut selection = BTreeSet::new();
        for suite in suites.keys() {
            selection.insert(format!("--package={}", suite.package));
            selection.insert(match suite.target.as_str() {
                "lib" => "--lib".to_owned(),
                target => format!("--test={target}"),
            });
        }
        let mut arguments = vec!["test", "--no-run"];
        arguments.extend(selection.iter().map(String::as_str));
        let artifacts = self.run(&arguments)?;

        let mut built = BTreeMap::new();
        for (suite, folder) in suites {
            let manifest = folder.join("Cargo.toml");
            let find = |is_wanted: &dyn Fn(&Artifact) -> bool| {
                let mut in_package =
                    artifacts.iter().filter(|artifact| artifact.manifest_path.ends_with(&manifest));
                Some(in_package.find(|artifact| is_wanted(artifact))?.executable.clone())
            };
            let tests = find(&|artifact| artifact.is_tests_of(&suite.target))
                .ok_or_else(|| ToolError::SuiteNotBuilt(suite.to_string()))?;
            let product =
                find(&|artifact| !artifact.profile.test && artifact.target.name == PRODUCT);
            let package_folder = self.copy.join(folder);
            built.insert(suite.clone(), BuiltSuite { tests, product, package_folder });
        }
        Ok(built)
    }

    /// Runs cargo in the copy, and gives the executables that it made.
    fn run(&self, arguments: &[&str]) -> Result<Vec<Artifact>> {
        // The switches draw many warnings, so the compiler's output goes to a file.
        fs_err::create_dir_all(self.copy.join("target"))?;
        let log = self.copy.join("target/guards-build.log");
        eprintln!("compiling the mutated copy; cargo's output is in {}", log.display());
        let output = Command::new(&self.program)
            .args(arguments)
            .args(["--message-format=json-render-diagnostics", "--color=never"])
            .current_dir(self.copy)
            // Mutated executables must never take the place of the real ones.
            .env("CARGO_TARGET_DIR", self.copy.join("target"))
            .stdin(Stdio::null())
            .stderr(fs_err::File::create(&log)?.into_file())
            .output()
            .map_err(|source| ToolError::Spawn { program: self.program.clone(), source })?;
        if !output.status.success() {
            let diagnostics = String::from_utf8_lossy(&fs_err::read(&log)?).into_owned();
            return Err(ToolError::Compile(blame(&diagnostics, self.mutated_files)));
        }
        // The other messages are about libraries and build scripts.
        let messages = output.stdout.split(|byte| *byte == b'\n');
        Ok(messages.filter_map(|message| serde_json::from_slice(message).ok()).collect())
    }
}

/// Lists the compiler's errors, each with its guard. This reads the rendered text rather than JSON,
/// because the sandbox's init is compiled by a build script, whose errors come in no other form.
fn blame(diagnostics: &str, mutated_files: &BTreeMap<PathBuf, String>) -> Vec<String> {
    let mut errors = Vec::new();
    let mut lines = diagnostics.lines().map(str::trim_start).peekable();
    while let Some(message) = lines.next() {
        if !message.starts_with("error") {
            continue;
        }
        let Some(location) = lines.peek().and_then(|line| line.strip_prefix("--> ")) else {
            errors.push(message.to_owned());
            continue;
        };
        let guard = guard_at(location, mutated_files).unwrap_or("(no guard)");
        errors.push(format!("{guard}: {message} (in the copy's {location})"));
    }
    errors
}

/// `location` is `FILE:LINE:COLUMN`. A build script names files from its own package's folder.
fn guard_at<'a>(location: &str, mutated_files: &'a BTreeMap<PathBuf, String>) -> Option<&'a str> {
    let mut parts = location.split(':');
    let file = parts.next()?;
    let line = parts.next()?.parse().ok()?;
    let (_, mutated) = mutated_files.iter().find(|(path, _)| path.ends_with(file))?;
    mutation::guard_at_line(mutated, line)
}

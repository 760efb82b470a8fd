//! Validates what a manifest runs and uses, and turns that into a job.

use std::path::Path;

use pinfold_model::{
    ArtifactPattern, EgressRule, Error, Job, Resources, Result, SecretRef, check_path, code,
};
use serde::Deserialize;

use crate::{CodeSource, DeclaredCaps, Language, Manifest, RunnerHandle, invalid};

/// The folder of a tool's input and output files, relative to its working folder.
pub const FILES_FOLDER: &str = ".files";
/// The program that runs TypeScript.
pub const TSX: &str = "tsx";
const NPM_REGISTRY: &str = "registry.npmjs.org";

/// The `run` field: a file for its interpreter, a command with its arguments, or a line for the shell.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum RunSpec {
    File(String),
    Exec(Vec<String>),
    Shell(String),
}

/// One of a tool's input or output files.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct FileBinding {
    /// A path in the caller's workspace. It may hold `<runId>`, `<workflowId>`, `<toolId>` and `<isoDate>`.
    pub path: String,
    /// This and `content_type` are accepted, but have no effect.
    pub mode: Option<String>,
    pub content_type: Option<String>,
    /// A binding from the older `runtime.fs` may name a folder or a pattern, as well as a file.
    #[serde(skip)]
    pub is_pattern: bool,
}

/// Where a variable's value comes from. Exactly one field is set.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SecretSource {
    pub vault: Option<String>,
    pub oauth: Option<String>,
    pub value: Option<String>,
}

impl RunSpec {
    pub(crate) fn from_text(text: String) -> Self {
        let is_shell_syntax = |c: char| c.is_whitespace() || "|&;<>()$`\\\"'*?[]{}~#".contains(c);
        if text.contains(is_shell_syntax) { Self::Shell(text) } else { Self::File(text) }
    }

    /// The command that runs `file`, and its language.
    fn interpreter(file: &str) -> (&'static [&'static str], Option<Language>) {
        match Path::new(file).extension().and_then(|extension| extension.to_str()) {
            Some("ts" | "tsx" | "mts") => (&[TSX], Some(Language::Node)),
            Some("js" | "mjs" | "cjs") => (&["node"], Some(Language::Node)),
            Some("py") => (&["python3"], Some(Language::Python)),
            Some("sh") => (&["bash"], None),
            _ => (&[], None),
        }
    }

    /// Guesses the tool's language from the program or the file that it runs.
    pub(crate) fn language(&self) -> Option<Language> {
        let language_of = |word: &str| match word {
            "python" | "python3" => Some(Language::Python),
            "node" | "npm" | "npx" => Some(Language::Node),
            file => Self::interpreter(file).1,
        };
        match self {
            Self::File(file) => Self::interpreter(file).1,
            Self::Exec(words) => words.iter().find_map(|word| language_of(word)),
            Self::Shell(line) => line.split_whitespace().next().and_then(language_of),
        }
    }

    fn command(&self) -> Vec<String> {
        match self {
            Self::Exec(words) => words.clone(),
            Self::Shell(line) => vec!["bash".into(), "-c".into(), line.clone()],
            Self::File(file) => {
                let words = Self::interpreter(file).0.iter().map(|word| (*word).to_owned());
                words.chain([format!("./{}", file.trim_start_matches("./"))]).collect()
            }
        }
    }
}

impl Manifest {
    /// The file that `run` names. For `in-process`, this is the name of the function.
    pub fn entry(&self) -> Option<&str> {
        match &self.run {
            Some(RunSpec::File(file)) => Some(file),
            _ => None,
        }
    }

    /// Whether `run` is a file for [`TSX`].
    pub fn runs_typescript(&self) -> bool {
        self.entry().is_some_and(|file| RunSpec::interpreter(file).0 == [TSX])
    }

    /// The hosts in `network.egress`, as they are written.
    pub fn hosts(&self) -> &[String] {
        self.egress.as_deref().unwrap_or_default()
    }

    /// The limits that the manifest states, without defaults.
    pub fn caps(&self) -> DeclaredCaps {
        self.runner.limits.unwrap_or_default()
    }

    /// Whether the manifest asks for anything that only a sandbox can enforce or provide.
    pub fn needs_a_sandbox(&self) -> bool {
        self.caps() != DeclaredCaps::default()
            || !self.inputs.is_empty()
            || !self.outputs.is_empty()
            || !self.secrets.is_empty()
            || !self.hosts().is_empty()
    }

    /// The tool's job, on the `host` image.
    ///
    /// A manifest cannot choose where a stored secret goes: it gets one only if
    /// `granted` has that name for one of its hosts.
    pub fn job(&self, runner: &RunnerHandle, granted: &[SecretRef]) -> Result<Job> {
        let run = self.run.as_ref().ok_or_else(|| {
            Error::new(
                code::NO_COMMAND,
                "the manifest has no `run`",
                "name a file or a command there",
            )
        })?;
        let limits = runner.limits;
        let mut command = run.command();
        // AIP-26 has npx fetch tsx, which it can do only if the tool may reach npm's registry.
        if self.runs_typescript() && self.hosts().iter().any(|host| host == NPM_REGISTRY) {
            command.splice(..0, ["npx", "--yes"].map(String::from));
        }
        // A limit on CPU time is left out if the tool could not reach it within its time limit.
        let is_cpu_time_limited = limits.cpu_ms < limits.timeout_ms.saturating_mul(limits.vcpus);
        let states_vcpus = self.caps().vcpus.is_some();
        let mut job = Job {
            command: Some(command),
            resources: Resources {
                cpu_millicores: states_vcpus.then_some(limits.vcpus.saturating_mul(1000)),
                memory_mib: Some(limits.memory_mb),
                scratch_disk_mib: Some(limits.ephemeral_storage_mb),
                max_duration_ms: Some(limits.timeout_ms),
                max_cpu_ms: is_cpu_time_limited.then_some(limits.cpu_ms),
                ..Resources::default()
            },
            artifacts: self.outputs.keys().map(|key| format!("{FILES_FOLDER}/{key}")).collect(),
            ..Job::default()
        };
        job.network.egress_rules =
            self.hosts().iter().map(|host| host.parse()).collect::<Result<Vec<EgressRule>>>()?;
        // With nowhere to download from, npm and npx would retry in silence for minutes.
        if job.network.egress_rules.is_empty() {
            job.env.insert("NPM_CONFIG_OFFLINE".into(), "true".into());
        }
        for (variable, source) in &self.secrets {
            add_secret(&mut job, variable, source, granted)?;
        }
        Ok(job)
    }

    pub(crate) fn check(&self) -> Result<()> {
        for (key, binding) in self.inputs.iter().chain(&self.outputs) {
            binding.check(key)?;
        }
        for source in &self.code {
            match source {
                CodeSource::Inline { path, .. } => check_relative(path)?,
                CodeSource::Local { path, at } => {
                    check_relative(path)?;
                    check_relative(at)?;
                }
            }
        }
        if let Some(file) = self.entry() {
            check_relative(file)?;
        }
        for (variable, SecretSource { vault, oauth, value }) in &self.secrets {
            if [vault, oauth, value].into_iter().flatten().count() != 1 {
                let message = format!("the secret {variable} needs one source");
                return Err(invalid(message, "give it `vault` or `value`"));
            }
        }
        Ok(())
    }
}

impl FileBinding {
    fn check(&self, key: &str) -> Result<()> {
        check_relative(&self.path)?;
        // Git would run whatever a tool planted in its settings.
        let is_in_git = self.path.split('/').any(|part| part.eq_ignore_ascii_case(".git"));
        let is_folder = self.path.ends_with('/') && !self.is_pattern;
        if is_folder || is_in_git {
            return Err(invalid(
                format!("{key:?} is a folder, or is in .git"),
                "name one ordinary file",
            ));
        }
        let punctuation = if self.is_pattern { " ._-*?[]" } else { " ._-" };
        let is_name = |part: &str| {
            !matches!(part, "" | "." | "..")
                && part.chars().all(|c| c.is_alphanumeric() || punctuation.contains(c))
        };
        if !key.split('/').all(is_name) {
            return Err(invalid(
                format!("{key:?} cannot be a file's key"),
                "use letters, digits and . _ -",
            ));
        }
        ArtifactPattern::new(key).map_err(|error| {
            invalid(format!("{key:?} is not a pattern"), "write one such as data/*.csv or data/**")
                .with_source(error)
        })?;
        Ok(())
    }
}

/// Gives `job` a variable: a plain value, or a stored secret that is granted for one of the job's hosts.
fn add_secret(
    job: &mut Job,
    variable: &str,
    source: &SecretSource,
    granted: &[SecretRef],
) -> Result<()> {
    match (&source.vault, &source.value) {
        (Some(slug), _) => {
            let name = slug.replace('/', ".");
            let is_for_a_listed_host = |grant: &SecretRef| {
                // guard: manifest-secret-needs-a-listed-host
                job.network.egress_rules.iter().any(|rule| rule.covers(&grant.destination))
            };
            let grant =
                granted.iter().find(|grant| grant.name == name && is_for_a_listed_host(grant));
            let Some(grant) = grant else {
                return Err(Error::new(
                    code::POLICY_DENIED,
                    format!(
                        "the secret for {variable} is not granted for any host in `network.egress`"
                    ),
                    "add --grant NAME@HOST, or list it in the agent's `secrets`",
                ));
            };
            job.secrets.insert(variable.to_owned(), grant.clone());
        }
        (None, Some(value)) => {
            job.env.insert(variable.to_owned(), value.clone());
        }
        (None, None) => {
            let hint = "store a token with `pinfold secret set`, and name it by `vault`";
            return Err(invalid(format!("there is no OAuth driver for {variable}"), hint));
        }
    }
    Ok(())
}

/// Checks that a path cannot leave the folder that it is relative to.
pub(crate) fn check_relative(path: &str) -> Result<()> {
    if check_path(path.as_ref()).is_err() || path.starts_with('/') || path.contains('\\') {
        return Err(invalid(
            format!("the path {:?} leaves its folder", &path[..path.floor_char_boundary(80)]),
            "write it with /, not from the root, and without `..`",
        ));
    }
    Ok(())
}

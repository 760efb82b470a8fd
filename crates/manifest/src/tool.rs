//! What a manifest runs and may use, and the job that this comes to.

use std::path::Path;

use pinfold_model::{
    ArtifactPattern, EgressRule, Error, Job, Resources, Result, SecretRef, check_path, code,
};
use serde::Deserialize;

use crate::{DeclaredCaps, Language, Manifest, RunnerHandle, Source, invalid};

/// Where a tool's files are, from its working folder.
pub const FILES_FOLDER: &str = ".files";
/// The program that runs TypeScript.
pub const TSX: &str = "tsx";
const NPM_REGISTRY: &str = "registry.npmjs.org";

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Run {
    File(String),
    Exec(Vec<String>),
    Shell(String),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct FileBinding {
    /// From the caller's workspace. It may hold `<runId>`, `<workflowId>`, `<toolId>` and `<isoDate>`.
    pub path: String,
    /// These two are advice, and have no effect.
    pub mode: Option<String>,
    pub content_type: Option<String>,
    /// It comes from `runtime.fs`, so it may be a folder or a pattern as well as a file.
    #[serde(skip)]
    pub is_pattern: bool,
}

/// Exactly one is set.
#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Secret {
    pub vault: Option<String>,
    pub oauth: Option<String>,
    pub value: Option<String>,
}

impl Run {
    pub(crate) fn of_text(text: String) -> Self {
        match text.contains(|c: char| c.is_whitespace() || "|&;<>()$`\\\"'*?[]{}~#".contains(c)) {
            true => Self::Shell(text),
            false => Self::File(text),
        }
    }

    fn interpreter(file: &str) -> (&'static [&'static str], Option<Language>) {
        match Path::new(file).extension().and_then(|ending| ending.to_str()) {
            Some("ts" | "tsx" | "mts") => (&[TSX], Some(Language::Node)),
            Some("js" | "mjs" | "cjs") => (&["node"], Some(Language::Node)),
            Some("py") => (&["python3"], Some(Language::Python)),
            Some("sh") => (&["bash"], None),
            _ => (&[], None),
        }
    }

    pub(crate) fn language(&self) -> Option<Language> {
        let of_word = |word: &str| match word {
            "python" | "python3" => Some(Language::Python),
            "node" | "npm" | "npx" => Some(Language::Node),
            file => Self::interpreter(file).1,
        };
        match self {
            Self::File(file) => Self::interpreter(file).1,
            Self::Exec(words) => words.iter().find_map(|word| of_word(word)),
            Self::Shell(line) => line.split_whitespace().next().and_then(of_word),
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
    /// For `in-process`, the name of the function.
    pub fn entry(&self) -> Option<&str> {
        self.run
            .as_ref()
            .and_then(|run| if let Run::File(file) = run { Some(file.as_str()) } else { None })
    }

    /// Whether `run` is a file for [`TSX`].
    pub fn runs_typescript(&self) -> bool {
        self.entry().is_some_and(|file| Run::interpreter(file).0 == [TSX])
    }

    /// The hosts in `network.egress`, as they are written.
    pub fn hosts(&self) -> &[String] {
        self.egress.as_deref().unwrap_or_default()
    }

    /// Only those that it states.
    pub fn caps(&self) -> DeclaredCaps {
        self.runner.limits.unwrap_or_default()
    }

    /// Whether it asks for anything that only a sandbox can hold it to, or give it.
    pub fn needs_a_boundary(&self) -> bool {
        self.caps() != DeclaredCaps::default()
            || !(self.inputs.is_empty()
                && self.outputs.is_empty()
                && self.secrets.is_empty()
                && self.hosts().is_empty())
    }

    /// On the `host` image. A manifest cannot choose where a stored secret goes: it gets one only if
    /// `granted` has that name for one of its hosts.
    pub fn job(&self, runner: &RunnerHandle, granted: &[SecretRef]) -> Result<Job> {
        let run = self.run.as_ref().ok_or_else(|| {
            Error::new(
                code::NO_COMMAND,
                "the manifest has no `run`",
                "name a file or a command there",
            )
        })?;
        let (caps, mut command) = (runner.limits, run.command());
        // AIP-26 has npx fetch tsx, which it can do only if the tool may reach npm's registry.
        if self.runs_typescript() && self.hosts().iter().any(|host| host == NPM_REGISTRY) {
            command.splice(..0, ["npx", "--yes"].map(String::from));
        }
        let mut job = Job {
            command: Some(command),
            resources: Resources {
                cpu_millicores: self.caps().vcpus.map(|_| caps.vcpus.saturating_mul(1000)),
                memory_mib: Some(caps.memory_mb),
                scratch_disk_mib: Some(caps.ephemeral_storage_mb),
                max_duration_ms: Some(caps.timeout_ms),
                max_cpu_ms: Some(caps.cpu_ms)
                    .filter(|most| *most < caps.timeout_ms.saturating_mul(caps.vcpus)),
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
        for (variable, secret) in &self.secrets {
            let Some(name) = secret.vault.as_ref().map(|slug| slug.replace('/', ".")) else {
                let hint = "store a token with `pinfold secret set`, and name it by `vault`";
                let value = secret.value.clone().ok_or_else(|| {
                    invalid(format!("there is no OAuth driver for {variable}"), hint)
                })?;
                job.env.insert(variable.clone(), value);
                continue;
            };
            let grant = granted.iter().find(|grant| {
                grant.name == name && job.network.egress_rules.contains(&grant.destination)
            });
            let grant = grant.ok_or_else(|| {
                let message = format!(
                    "the secret for {variable} is not granted for any host in `network.egress`"
                );
                Error::new(
                    code::POLICY_DENIED,
                    message,
                    "add --grant NAME@HOST, or list it in the agent's `secrets`",
                )
            })?;
            job.secrets.insert(variable.clone(), grant.clone());
        }
        Ok(job)
    }

    pub(crate) fn check(&self) -> Result<()> {
        for (key, binding) in self.inputs.iter().chain(&self.outputs) {
            check_relative(&binding.path)?;
            // Git would run what a tool planted in its settings.
            let is_git = |part: &str| part.eq_ignore_ascii_case(".git");
            let is_folder = binding.path.ends_with('/') && !binding.is_pattern;
            if is_folder || binding.path.split('/').any(is_git) {
                return Err(invalid(
                    format!("{key:?} is a folder, or is in .git"),
                    "name one ordinary file",
                ));
            }
            let marks = if binding.is_pattern { " ._-*?[]" } else { " ._-" };
            let is_name = |part: &str| {
                !matches!(part, "" | "." | "..")
                    && part.chars().all(|c| c.is_alphanumeric() || marks.contains(c))
            };
            if !key.split('/').all(is_name) {
                return Err(invalid(
                    format!("{key:?} cannot be a file's key"),
                    "use letters, digits and . _ -",
                ));
            }
            ArtifactPattern::new(key).map_err(|_| {
                invalid(
                    format!("{key:?} is not a pattern"),
                    "write one such as data/*.csv or data/**",
                )
            })?;
        }
        for source in &self.code {
            match source {
                Source::Inline { path, .. } => check_relative(path)?,
                Source::Local { path, at } => check_relative(path).and(check_relative(at))?,
            }
        }
        self.entry().map_or(Ok(()), check_relative)?;
        let sources = |secret: &Secret| {
            [&secret.vault, &secret.oauth, &secret.value].into_iter().flatten().count()
        };
        match self.secrets.iter().find(|(_, secret)| sources(secret) != 1) {
            Some((variable, _)) => Err(invalid(
                format!("the secret {variable} needs one source"),
                "give it `vault` or `value`",
            )),
            None => Ok(()),
        }
    }
}

pub(crate) fn check_relative(path: &str) -> Result<()> {
    match check_path(path.as_ref()).is_ok() && !path.starts_with('/') && !path.contains('\\') {
        true => Ok(()),
        false => Err(invalid(
            format!("the path {:?} leaves its folder", &path[..path.floor_char_boundary(80)]),
            "write it with /, not from the root, and without `..`",
        )),
    }
}

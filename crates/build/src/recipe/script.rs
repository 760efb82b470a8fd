//! The one `RUN` that installs a recipe's packages and runs its lines.
//!
//! They share a sandbox, so a line finds what earlier ones have left in `/tmp` or running in the background. The
//! package managers' settings are mounts, and their caches are in `/tmp`, so the image keeps neither.

use std::collections::BTreeMap;
use std::{env, fs};

use pinfold_config::PackageSettings;
use pinfold_local::Local;
use pinfold_model::Recipe;

use super::packages::Installation;
use super::progress::announcement;
use crate::plan::{Mount, MountKind, Run};

const SCRIPT_PATH: &str = "/.pinfold-build/script";
const APT_CONFIG_PATH: &str = "/.pinfold-build/apt.conf";
const APT_SOURCES_PATH: &str = "/.pinfold-build/sources.list";
const CA_BUNDLE_PATH: &str = "/.pinfold-build/authorities.crt";

const APT_CONFIG: &str = r#"
Dir::Etc::SourceList "/.pinfold-build/sources.list";
Dir::Etc::SourceParts "/tmp/.apt/none";
Dir::Etc::PreferencesParts "/tmp/.apt/none";
Dir::State::lists "/tmp/.apt/lists";
Dir::Cache "/tmp/.apt";
Dir::Log "/tmp/.apt";
APT::Sandbox::User "root";
APT::Install-Recommends "false";
APT::Cmd::Pattern-Only "true";
APT::Get::Assume-Yes "true";
APT::Update::Error-Mode "any";
Acquire::Languages "none";
Acquire::Retries "3";
Acquire::https::CaInfo "/.pinfold-build/authorities.crt";
Dpkg::Use-Pty "false";
Dpkg::Options { "--force-unsafe-io"; "--force-confold"; };
"#;

/// apt does not make its own folders.
const PREAMBLE: &str = "! command -v apt-get >/dev/null ||
    mkdir -p /tmp/.apt/none /tmp/.apt/lists/partial /tmp/.apt/archives/partial || exit
";

/// A workspace that the lines have not used is removed again. In an image it would belong to root, whereas a sandbox
/// whose image has none gets one for its own user.
const ENTER_WORKSPACE: &str = r#"tidy() { [ "$(stat -c %u:%g:%a /workspace)" != 0:0:755 ] || rmdir /workspace; }
{ mkdir -m 755 /workspace && trap 'tidy 2>/dev/null' EXIT; cd /workspace; } 2>/dev/null
"#;

/// The longest part of a line that its announcement repeats.
const MAX_QUOTED_LINE_CHARS: usize = 200;

pub(super) struct Script {
    text: String,
    /// What it announces, in order. Each completes "cannot".
    pub(super) actions: Vec<String>,
    /// The variables that it runs with, besides the image's and the package managers'.
    variables: BTreeMap<String, String>,
}

impl Script {
    /// A script of Pinfold's own.
    pub(super) fn fixed(text: &str) -> Self {
        Self { text: text.to_owned(), actions: Vec::new(), variables: BTreeMap::new() }
    }

    /// `line_variables` are for `lines`, and must not steer the package managers.
    pub(super) fn of_recipe(
        installations: &[Installation],
        lines: &[String],
        line_variables: BTreeMap<String, String>,
    ) -> Self {
        let mut script = Self::fixed(ENTER_WORKSPACE);
        for installation in installations {
            let action = format!("install the {} packages", installation.manager.name());
            script.push(action, &installation.command());
        }
        let mut shell = Vec::new();
        // An image that has a package manager has `env` too, but another may have only a shell.
        if installations.is_empty() {
            script.variables = line_variables;
        } else {
            shell.extend(["env".to_owned(), "--".to_owned()]);
            shell.extend(line_variables.iter().map(|(name, value)| format!("{name}={value}")));
        }
        for line in lines {
            let start: String = line.chars().take(MAX_QUOTED_LINE_CHARS).collect();
            let command = shell.iter().map(String::as_str).chain(["/bin/sh", "-c", line]);
            script.push(format!("run {start:?}"), &Vec::from_iter(command));
        }
        script
    }

    fn push(&mut self, action: String, command: &[&str]) {
        let words = Vec::from_iter(command.iter().map(|word| quote(word)));
        let announcement = quote(&announcement(&action));
        self.text += &format!("printf %s {announcement} >&2\n{} || exit\n", words.join(" "));
        self.actions.push(action);
    }

    /// The step that runs it as root. `image_env` is the base's variables, each as `NAME=VALUE`.
    pub(super) fn to_run(&self, image_env: &[String], sources: &PackageSettings) -> Run {
        let mut variables = BTreeMap::from([("PATH", Local::default_path())]);
        variables.extend(image_env.iter().filter_map(|entry| entry.split_once('=')));
        variables.extend(package_manager_variables(sources));
        variables.extend(self.variables.iter().map(|(name, value)| (&**name, &**value)));
        let file = |path: &str, contents: Vec<u8>| Mount {
            target: path.into(),
            kind: MountKind::File { contents, mode: 0o644 },
        };
        Run {
            arguments: vec!["/bin/sh".to_owned(), SCRIPT_PATH.to_owned()],
            env: variables.iter().map(|(name, value)| format!("{name}={value}")).collect(),
            proxy_env: Vec::new(),
            user: Some("0:0".to_owned()),
            working_dir: "/".to_owned(),
            is_offline: false,
            mounts: vec![
                Mount { target: "/tmp".into(), kind: MountKind::Scratch },
                file(SCRIPT_PATH, [PREAMBLE, &self.text].concat().into()),
                file(APT_CONFIG_PATH, APT_CONFIG.into()),
                file(APT_SOURCES_PATH, sources.apt.join("\n").into()),
                file(CA_BUNDLE_PATH, host_ca_bundle()),
            ],
            secret_env: Vec::new(),
        }
    }
}

fn package_manager_variables(sources: &PackageSettings) -> [(&str, &str); 13] {
    [
        ("APT_CONFIG", APT_CONFIG_PATH),
        ("DEBIAN_FRONTEND", "noninteractive"),
        ("HOME", "/tmp"),
        ("PYTHONUSERBASE", Recipe::PIP),
        ("PIP_BREAK_SYSTEM_PACKAGES", "1"),
        ("PIP_CERT", CA_BUNDLE_PATH),
        ("PIP_CONFIG_FILE", "/dev/null"),
        ("PIP_INDEX_URL", sources.pip.as_deref().unwrap_or_default()),
        ("NODE_EXTRA_CA_CERTS", CA_BUNDLE_PATH),
        ("NPM_CONFIG_CACHE", "/tmp/.npm"),
        ("NPM_CONFIG_REGISTRY", sources.npm.as_deref().unwrap_or_default()),
        ("NPM_CONFIG_UPDATE_NOTIFIER", "false"),
        ("TMPDIR", "/tmp"),
    ]
}

/// The certificates that this machine trusts, so that a build trusts its sources as the machine does.
fn host_ca_bundle() -> Vec<u8> {
    let named = env::var("SSL_CERT_FILE").ok();
    let mut paths = named.as_deref().into_iter().chain(Local::ca_bundle_paths().iter().copied());
    paths.find_map(|path| fs::read(path).ok()).unwrap_or_default()
}

/// Makes `text` one word for the shell, in which nothing is expanded.
fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn the_shell_reads_a_quoted_word_back_unchanged(text in "[a'\"\\\\$(); *\né]{0,12}") {
            let script = format!("printf %s {}", quote(&text));
            let output = Command::new("/bin/sh").args(["-c", &script]).output().unwrap();
            prop_assert_eq!(output.stdout, text.into_bytes());
        }
    }
}

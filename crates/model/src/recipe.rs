//! A recipe for `pinfold image build`: a base image, and the files, packages and commands to add to it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::{Digest, Error, ImageRef, Job, Result, canonical, check_path, code};

const MAX_PACKAGES: usize = 500;

/// The steps are taken in this order: `files`, `packages`, `run`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Recipe {
    pub base: Option<ImageRef>,
    /// Starts from nothing, with the essential packages of the operator's apt sources.
    pub bootstrap: bool,
    pub packages: Packages,
    /// The files to add, keyed by their absolute paths in the image.
    pub files: BTreeMap<String, RecipeFile>,
    /// Shell commands to run.
    pub run: Vec<String>,
    pub labels: BTreeMap<String, String>,
    pub env: BTreeMap<String, String>,
    pub user: Option<String>,
    pub command: Option<Vec<String>>,
}

/// The packages to install, in the order of these fields.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Packages {
    pub apt: Vec<String>,
    pub npm: Vec<String>,
    pub pip: Vec<String>,
}

/// A file to add to the image. It has either `content` or `from`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecipeFile {
    pub content: Option<String>,
    /// A file on this machine.
    pub from: Option<PathBuf>,
    pub executable: bool,
}

impl Recipe {
    /// The folder whose `package.json` and `package-lock.json`, if `files` has them, are installed.
    pub const NPM: &str = "/opt/npm";
    /// The folder whose `requirements.txt`, if `files` has one, is installed.
    pub const PIP: &str = "/opt/python";

    pub fn check(&self) -> Result<()> {
        if self.base.is_some() == self.bootstrap || self.base == Some(ImageRef::Host) {
            return Err(invalid(
                "a recipe needs one starting point".into(),
                "set `base` to an image, or `bootstrap` to true",
            ));
        }
        for (path, file) in &self.files {
            check_path(path.as_ref())?;
            if !path.starts_with('/') || file.content.is_some() == file.from.is_some() {
                let hint = "give it an absolute path, and either `content` or `from`";
                return Err(invalid(format!("the file {path:?} is malformed"), hint));
            }
        }
        let is_under_a_mount = |path: &&String| {
            ["/tmp", "/dev", "/proc", "/sys"].iter().any(|top| Path::new(path).starts_with(top))
        };
        if let Some(path) = self.files.keys().find(is_under_a_mount) {
            return Err(invalid(
                format!("no image can keep {path:?}"),
                "put it elsewhere, such as in /opt",
            ));
        }
        // These fields become a job's defaults, so they must pass a job's checks.
        let Self { env, user, command, .. } = self.clone();
        let job = Job { env, user, command, allow_root: true, ..Job::default() };
        job.admit().map_err(|error| error.with_code(code::INVALID_RECIPE))?;
        if self.user.as_ref().is_some_and(|user| user.trim().is_empty()) {
            return Err(invalid(
                "`user` is empty".into(),
                "write a name or an id, or leave it out",
            ));
        }
        self.packages.check()
    }

    /// Whether the result would be the base image, unchanged.
    pub fn adds_nothing(&self) -> bool {
        *self == Self { base: self.base.clone(), ..Self::default() }
    }

    pub fn digest(&self) -> Digest {
        canonical::digest(self)
    }
}

impl Packages {
    /// Accepts only names and versions. An option, a path or a URL would bypass the operator's sources.
    pub fn check(&self) -> Result<()> {
        type Validator = fn(&str) -> bool;
        let kinds: [(_, _, Validator, _); 3] = [
            ("apt", &self.apt, is_apt_package, "ffmpeg or jq=1.6-2"),
            ("npm", &self.npm, is_npm_package, "stripe@^11.0.0"),
            ("pip", &self.pip, is_pip_package, "requests==2.31.0"),
        ];
        for (kind, names, is_valid, example) in kinds {
            if names.len() > MAX_PACKAGES {
                return Err(invalid(
                    format!("there are more than {MAX_PACKAGES} {kind} packages"),
                    "name fewer",
                ));
            }
            if let Some(name) = names.iter().find(|name| name.len() > 256 || !is_valid(name)) {
                let shown = &name[..name.floor_char_boundary(80)];
                return Err(invalid(
                    format!("{shown:?} is not a package for {kind}"),
                    &format!("write one such as {example}"),
                ));
            }
        }
        Ok(())
    }
}

/// Whether `text` starts with a letter or a digit, and has only those and `punctuation`.
fn is_word(text: &str, punctuation: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric()) && has_only(text, punctuation)
}

fn has_only(text: &str, punctuation: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c))
}

/// Refuses a final `-`, which would ask apt to remove the package.
fn is_apt_package(text: &str) -> bool {
    is_word(text, "+-.:=~") && !text.ends_with('-')
}

fn is_npm_package(text: &str) -> bool {
    let rest = match text.strip_prefix('@').map(|scoped| scoped.split_once('/')) {
        None => text,
        Some(Some((scope, rest))) if is_word(scope, "-._") => rest,
        Some(_) => return false,
    };
    let (name, range) = rest.split_once('@').unwrap_or((rest, ""));
    is_word(name, "-._")
        && has_only(range, "-.+^~<>=*| ")
        && !range.starts_with('.')
        && !is_archive(text)
}

fn is_pip_package(text: &str) -> bool {
    is_word(text, "-._[],<>=!~*+ ") && !is_archive(text)
}

/// Whether npm or pip would take `text` for the name of a file.
fn is_archive(text: &str) -> bool {
    [".tgz", ".tar", ".tar.gz", ".whl", ".zip"].iter().any(|extension| text.ends_with(extension))
}

fn invalid(message: String, hint: &str) -> Error {
    Error::new(code::INVALID_RECIPE, message, hint)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn usual_names_and_versions_pass() {
        assert!(["g++", "jq=1.6-2.1+deb12u1", "libc6:amd64"].into_iter().all(is_apt_package));
        assert!(
            ["stripe@^11.0.0", "@types/node", "@a/b@>=1 <2", "left-pad"]
                .into_iter()
                .all(is_npm_package)
        );
        assert!(
            ["requests==2.31.0", "a[b,c]>=1, <2", "ruamel.yaml"].into_iter().all(is_pip_package)
        );
    }

    #[test]
    fn options_paths_urls_and_shell_text_are_not_packages() {
        for text in [
            "",
            "-e",
            "./a",
            "a/b",
            "a;b",
            "$(a)",
            "a\nb",
            "a@git+ssh://h/r",
            "a @ https://h/a",
            "a@..",
            "@a",
        ] {
            assert!(
                !is_apt_package(text) && !is_npm_package(text) && !is_pip_package(text),
                "{text:?}"
            );
        }
        assert!(!is_apt_package("bash-") && !is_npm_package("a.tgz") && !is_pip_package("a.whl"));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn no_name_reads_as_an_option_or_a_url(text in "[a@/:. -]{0,7}") {
            if is_apt_package(&text) || is_npm_package(&text) || is_pip_package(&text) {
                prop_assert!(!text.starts_with(['-', '.', '/']) && !text.contains(":/"));
            }
        }
    }
}

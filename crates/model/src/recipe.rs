//! How to make an image.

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
    /// By their absolute paths.
    pub files: BTreeMap<String, RecipeFile>,
    /// Shell lines.
    pub run: Vec<String>,
    pub labels: BTreeMap<String, String>,
    pub env: BTreeMap<String, String>,
    pub user: Option<String>,
    pub command: Option<Vec<String>>,
}

/// Installed in this order.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Packages {
    pub apt: Vec<String>,
    pub npm: Vec<String>,
    pub pip: Vec<String>,
}

/// It has either `content` or `from`.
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
    /// The same for `requirements.txt`.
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
        let is_lost = |path: &&String| {
            ["/tmp", "/dev", "/proc", "/sys"].iter().any(|top| Path::new(path).starts_with(top))
        };
        if let Some(path) = self.files.keys().find(is_lost) {
            return Err(invalid(
                format!("no image can keep {path:?}"),
                "put it elsewhere, such as in /opt",
            ));
        }
        let Self { env, user, command, .. } = self.clone();
        let job = Job { env, user, command, allow_root: true, ..Job::default() };
        job.admit().map_err(|error| invalid(error.message, &error.hint))?;
        if self.user.as_ref().is_some_and(|user| user.trim().is_empty()) {
            return Err(invalid(
                "`user` is empty".into(),
                "write a name or an id, or leave it out",
            ));
        }
        self.packages.check()
    }

    /// Whether it gives its base as it is.
    pub fn adds_nothing(&self) -> bool {
        *self == Self { base: self.base.clone(), ..Self::default() }
    }

    pub fn digest(&self) -> Digest {
        canonical::digest(self)
    }
}

impl Packages {
    /// Names only: no option, path or URL, which would get past the operator's sources.
    pub fn check(&self) -> Result<()> {
        type Fits = fn(&str) -> bool;
        let kinds: [(_, _, Fits, _); 3] = [
            ("apt", &self.apt, is_apt, "ffmpeg or jq=1.6-2"),
            ("npm", &self.npm, is_npm, "stripe@^11.0.0"),
            ("pip", &self.pip, is_pip, "requests==2.31.0"),
        ];
        for (kind, names, fits, example) in kinds {
            if names.len() > MAX_PACKAGES {
                return Err(invalid(
                    format!("there are more than {MAX_PACKAGES} {kind} packages"),
                    "name fewer",
                ));
            }
            if let Some(name) = names.iter().find(|name| name.len() > 256 || !fits(name)) {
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

fn is_word(text: &str, others: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric()) && has_only(text, others)
}

fn has_only(text: &str, others: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
}

/// A last `-` would ask apt to remove the package.
fn is_apt(text: &str) -> bool {
    is_word(text, "+-.:=~") && !text.ends_with('-')
}

fn is_npm(text: &str) -> bool {
    let scoped = text
        .strip_prefix('@')
        .map(|rest| rest.split_once('/').filter(|(scope, _)| is_word(scope, "-._")));
    let Some(rest) = scoped.map_or(Some(text), |parts| parts.map(|(_, rest)| rest)) else {
        return false;
    };
    let (name, range) = rest.split_once('@').unwrap_or((rest, ""));
    is_word(name, "-._")
        && has_only(range, "-.+^~<>=*| ")
        && !range.starts_with('.')
        && !is_archive(text)
}

fn is_pip(text: &str) -> bool {
    is_word(text, "-._[],<>=!~*+ ") && !is_archive(text)
}

/// npm and pip would take it for a file.
fn is_archive(text: &str) -> bool {
    [".tgz", ".tar", ".tar.gz", ".whl", ".zip"].iter().any(|ending| text.ends_with(ending))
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
        assert!(["g++", "jq=1.6-2.1+deb12u1", "libc6:amd64"].into_iter().all(is_apt));
        assert!(
            ["stripe@^11.0.0", "@types/node", "@a/b@>=1 <2", "left-pad"].into_iter().all(is_npm)
        );
        assert!(["requests==2.31.0", "a[b,c]>=1, <2", "ruamel.yaml"].into_iter().all(is_pip));
    }

    #[test]
    fn options_paths_urls_and_shell_text_do_not() {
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
            assert!(!is_apt(text) && !is_npm(text) && !is_pip(text), "{text:?}");
        }
        assert!(!is_apt("bash-") && !is_npm("a.tgz") && !is_pip("a.whl"));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn no_name_reads_as_an_option_or_a_url(text in "[a@/:. -]{0,7}") {
            if is_apt(&text) || is_npm(&text) || is_pip(&text) {
                prop_assert!(!text.starts_with(['-', '.', '/']) && !text.contains(":/"));
            }
        }
    }
}

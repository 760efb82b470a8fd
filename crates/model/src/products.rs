//! What a job gives back besides its streams.

use glob::{MatchOptions, Pattern};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Error, Outcome, Result, Truncated, check_path, code};

/// How one of a job's `commands` ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CommandResult {
    pub command: String,
    pub exit_code: i32,
    pub stdout: String,
    pub stderr: String,
    pub truncated: Truncated,
    pub duration_ms: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Artifact {
    /// From the job's working folder.
    pub path: String,
    pub size_bytes: u64,
    /// In hex.
    pub sha256: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RepoReport {
    /// The commit that the job started from.
    pub commit: String,
    /// The job's changes, for `git apply`, if it asked for them.
    pub patch: Option<String>,
    /// The Git tree of the files that the job started with, if it had changes that were not committed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tree: Option<String>,
    /// The first 100 untracked files and folders of a local repository, which the job did not get.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub untracked: Vec<String>,
}

/// Picks files by their path from the working folder. Only `**` reaches into folders.
pub struct ArtifactPattern(Vec<Pattern>);

impl CommandResult {
    pub fn of(line: &str, outcome: &Outcome) -> Self {
        Self {
            command: line.to_owned(),
            exit_code: outcome.exit_code.unwrap_or(outcome.exit_status().into()),
            stdout: outcome.stdout.clone(),
            stderr: outcome.stderr.clone(),
            truncated: outcome.truncated,
            duration_ms: outcome.usage.duration_ms.unwrap_or(0),
        }
    }
}

impl RepoReport {
    pub fn new(commit: String) -> Self {
        Self { commit, patch: None, tree: None, untracked: Vec::new() }
    }

    /// What the patch applies to.
    pub fn base(&self) -> &str {
        self.tree.as_deref().unwrap_or(&self.commit)
    }
}

impl ArtifactPattern {
    pub fn new(text: &str) -> Result<Self> {
        let invalid = |fault: &str| {
            let hint = "write it from the working folder, as in dist/*.whl or reports/**";
            Error::new(code::INVALID_JOB, format!("the artifact pattern {fault}"), hint)
        };
        check_path(text.as_ref())?;
        if text.starts_with('/') {
            return Err(invalid("is absolute"));
        }
        let parts = text.split('/').filter(|part| !matches!(*part, "" | "."));
        let parts: Result<Vec<_>, _> = parts.map(Pattern::new).collect();
        parts.map(Self).map_err(|error| invalid(&format!("is malformed: {}", error.msg)))
    }

    /// A pattern that names a folder takes all that is in it.
    pub fn takes(&self, path: &str) -> bool {
        self.positions(path)[self.0.len()]
    }

    /// Whether anything below this folder could be taken.
    pub fn reaches_into(&self, folder: &str) -> bool {
        self.positions(folder).contains(&true)
    }

    /// For each number of the pattern's parts, whether `path` can have used up exactly those.
    fn positions(&self, path: &str) -> Vec<bool> {
        let is_deep = |index: usize| self.0.get(index).is_none_or(|part| part.as_str() == "**");
        let skip_deep = |mut reached: Vec<bool>| {
            for index in 0..self.0.len() {
                reached[index + 1] |= reached[index] && is_deep(index);
            }
            reached
        };
        let start = skip_deep((0..=self.0.len()).map(|index| index == 0).collect());
        path.split('/').fold(start, |before, name| {
            let advances = |index: usize| {
                before[index] && self.0[index].matches_with(name, MatchOptions::new())
            };
            let stays = |index: usize| before[index] && is_deep(index);
            let after = (0..=self.0.len()).map(|at| stays(at) || at > 0 && advances(at - 1));
            skip_deep(after.collect())
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_two_stars_or_a_folder_reach_down() {
        for (pattern, path, taken) in [
            ("*.txt", "a.txt", true),
            ("*.txt", "d/a.txt", false),
            ("**/*.txt", "a.txt", true),
            ("./**/*.txt", "d/e/.a.txt", true),
            ("dist/", "dist/d/a", true),
            ("dist", "distant", false),
            ("a/**/b", "a/x/y/b", true),
            ("a/**/b", "a/x/y", false),
        ] {
            assert_eq!(
                ArtifactPattern::new(pattern).unwrap().takes(path),
                taken,
                "{pattern} {path}"
            );
        }
        assert!(!ArtifactPattern::new("dist/*").unwrap().reaches_into("target"));
        for pattern in ["", "/etc/*", "../*", "a[", "a**b"] {
            assert!(ArtifactPattern::new(pattern).is_err(), "{pattern}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn no_folder_above_a_match_is_passed_over(
            pattern in r"(a|b|\*|\*\*)(/(a|b|\*|\*\*)){0,3}", path in "[ab](/[ab]){0,4}",
        ) {
            let pattern = ArtifactPattern::new(&pattern).unwrap();
            for (end, _) in path.match_indices('/').filter(|_| pattern.takes(&path)) {
                prop_assert!(pattern.reaches_into(&path[..end]));
            }
        }
    }
}

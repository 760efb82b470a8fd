//! What a job returns besides its streams: each command's result, artifacts, and changes to its repository.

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
    /// The path, relative to the job's working folder.
    pub path: String,
    pub size_bytes: u64,
    /// The file's SHA-256 hash, in hex.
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
    /// The result of the command `line`, which ended with `outcome`.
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
        let invalid = |problem: &str| {
            let hint = "write it from the working folder, as in dist/*.whl or reports/**";
            Error::new(code::INVALID_JOB, format!("the artifact pattern {problem}"), hint)
        };
        check_path(text.as_ref())?;
        if text.starts_with('/') {
            return Err(invalid("is absolute"));
        }
        let parts = text.split('/').filter(|part| !matches!(*part, "" | "."));
        let parts: Result<Vec<_>, _> = parts.map(Pattern::new).collect();
        parts.map(Self).map_err(|error| invalid(&format!("is malformed: {}", error.msg)))
    }

    /// Whether the pattern matches `path`. A pattern that names a folder matches all that is in it.
    pub fn takes(&self, path: &str) -> bool {
        self.positions(path)[self.0.len()]
    }

    /// Whether anything below `folder` could match, so that a search must enter it.
    pub fn reaches_into(&self, folder: &str) -> bool {
        self.positions(folder).contains(&true)
    }

    /// Runs the pattern as a state machine. Element `n` of the result says whether `path` can have consumed
    /// exactly the first `n` components of the pattern.
    fn positions(&self, path: &str) -> Vec<bool> {
        let component_count = self.0.len();
        // The position after the last component acts as `**`, so that a folder matches its contents.
        let is_recursive =
            |index: usize| self.0.get(index).is_none_or(|part| part.as_str() == "**");
        // `**` can also match nothing.
        let skip_recursive = |reached: &mut [bool]| {
            for index in 0..component_count {
                reached[index + 1] |= reached[index] && is_recursive(index);
            }
        };
        let mut reached = vec![false; component_count + 1];
        reached[0] = true;
        skip_recursive(&mut reached);
        for name in path.split('/') {
            let mut next = vec![false; component_count + 1];
            for index in (0..=component_count).filter(|index| reached[*index]) {
                next[index] |= is_recursive(index);
                if let Some(component) = self.0.get(index)
                    && component.matches_with(name, MatchOptions::new())
                {
                    next[index + 1] = true;
                }
            }
            skip_recursive(&mut next);
            reached = next;
        }
        reached
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_two_stars_or_a_folder_reach_down() {
        for (pattern, path, matches) in [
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
                matches,
                "{pattern} {path}"
            );
        }
        assert!(!ArtifactPattern::new("dist/*").unwrap().reaches_into("target"));
    }

    #[test]
    fn a_pattern_that_is_malformed_or_leaves_its_folder_is_refused() {
        for (pattern, expected) in [
            ("", code::INVALID_PATH),
            ("../*", code::INVALID_PATH),
            ("/etc/*", code::INVALID_JOB),
            ("a[", code::INVALID_JOB),
            ("a**b", code::INVALID_JOB),
        ] {
            let error = ArtifactPattern::new(pattern).err();
            assert_eq!(error.map(|error| error.code).as_deref(), Some(expected), "{pattern}");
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

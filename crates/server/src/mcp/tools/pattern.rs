//! Compiles the model's globs and text patterns. Both become regular expressions, which match in linear time.
//!
//! The `globset` crate matches bytes, so its `?` and `[é]` do not match a character outside ASCII.

use std::path::Path;

use pinfold_model::{Error, code};
use regex::bytes::{Regex, RegexBuilder};

/// Patterns are matched outside the sandbox's limits, so they must not be costly.
const MAX_PATTERN_BYTES: usize = 4096;
const MAX_COMPILED_BYTES: usize = 2 << 20;

#[derive(Debug, thiserror::Error)]
pub(super) enum PatternError {
    /// The cause is not shown, since it speaks of a regular expression that the model never wrote.
    #[error("the glob is malformed, or too long")]
    Glob(#[source] CompileError),
    #[error("the pattern cannot be used: {0}")]
    Text(#[source] CompileError),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum CompileError {
    #[error("it is too long")]
    TooLong,
    #[error(transparent)]
    Regex(#[from] regex::Error),
}

impl From<PatternError> for Error {
    fn from(error: PatternError) -> Self {
        let hint = match error {
            PatternError::Glob(_) => "close each `[` and `{`, or put `\\` before it",
            PatternError::Text(_) => "correct it, or set `literal` to search for the text as it is",
        };
        Self::from_source(code::INVALID_REQUEST, error, hint)
    }
}

/// A glob, for paths relative to the folder that is searched.
pub(super) struct PathPattern {
    regex: Regex,
    /// The most components that a matching path can have.
    max_depth: usize,
}

impl PathPattern {
    pub(super) fn new(glob: &str) -> Result<Self, PatternError> {
        let expression = format!("(?s)^{}$", glob_to_regex(glob));
        let regex = compile(&expression, false).map_err(PatternError::Glob)?;
        let max_depth = if glob.contains("**") { usize::MAX } else { glob.split('/').count() };
        Ok(Self { regex, max_depth })
    }

    pub(super) fn matches(&self, path: &Path) -> bool {
        self.regex.is_match(path.to_string_lossy().as_bytes())
    }

    pub(super) fn can_match_below(&self, folder: &Path) -> bool {
        folder.iter().count() < self.max_depth
    }
}

/// Splits a glob into its leading folders that have no wildcard, and the glob below those.
pub(super) fn split_literal_folder(glob: &str) -> (&str, &str) {
    let first_wildcard = glob.find(['*', '?', '[', '{', '\\']).unwrap_or(glob.len());
    let folder_length = glob[..first_wildcard].rfind('/').map_or(0, |slash| slash + 1);
    glob.split_at(folder_length)
}

pub(super) fn text_pattern(
    pattern: &str,
    is_literal: bool,
    ignore_case: bool,
) -> Result<Regex, PatternError> {
    let expression = if is_literal { regex::escape(pattern) } else { pattern.to_owned() };
    compile(&expression, ignore_case).map_err(PatternError::Text)
}

fn compile(expression: &str, ignore_case: bool) -> Result<Regex, CompileError> {
    if expression.len() > MAX_PATTERN_BYTES {
        return Err(CompileError::TooLong);
    }
    let mut builder = RegexBuilder::new(expression);
    builder.case_insensitive(ignore_case).size_limit(MAX_COMPILED_BYTES);
    Ok(builder.build()?)
}

/// A `[` or `{` that is not closed gives an expression that does not compile.
fn glob_to_regex(glob: &str) -> String {
    let escape = |character: char| regex::escape(character.encode_utf8(&mut [0; 4]));
    let mut regex = String::new();
    let mut rest = glob.chars().peekable();
    let mut open_braces = 0;
    while let Some(character) = rest.next() {
        match character {
            '*' if rest.next_if_eq(&'*').is_none() => regex += "[^/]*",
            // In these two arms, the second `*` has been consumed.
            '*' if rest.next_if_eq(&'/').is_some() => regex += "(?:.*/)?",
            '*' => regex += ".*",
            '?' => regex += "[^/]",
            '[' => {
                let is_negated = rest.next_if(|next| matches!(next, '!' | '^')).is_some();
                regex += if is_negated { "[^/" } else { "[" };
                while let Some(member) = rest.next_if(|next| *next != ']') {
                    match member {
                        '-' => regex.push(member),
                        _ => regex += &escape(member),
                    }
                }
                regex.extend(rest.next());
            }
            '{' => {
                regex += "(?:";
                open_braces += 1;
            }
            ',' if open_braces > 0 => regex += "|",
            '}' if open_braces > 0 => {
                regex += ")";
                open_braces -= 1;
            }
            '\\' => regex += &escape(rest.next().unwrap_or(character)),
            _ => regex += &escape(character),
        }
    }
    regex
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_match_as_in_a_shell() {
        for (glob, matching, other) in [
            ("*.py", ".a.py", "b/a.py"),
            ("**/*.py", "a.py", "a.pyc"),
            ("a/**/c", "a/b/b/c", "a/bc"),
            ("a/**", "a/b/c", "ab"),
            ("?.{rs,to{ml,o}}", "é.toml", "a.to"),
            ("[a-c][!x]", "by", "bx"),
            ("\\[id\\].(a)+,$", "[id].(a)+,$", "i.a,"),
        ] {
            let pattern = PathPattern::new(glob).unwrap();
            assert!(pattern.matches(matching.as_ref()), "{glob}");
            assert!(!pattern.matches(other.as_ref()), "{glob}");
        }
    }

    #[test]
    fn an_unclosed_bracket_is_refused() {
        for glob in ["[a", "{a,b"] {
            let error = Error::from(PathPattern::new(glob).err().unwrap());
            assert_eq!(error.code, code::INVALID_REQUEST);
        }
    }

    #[test]
    fn the_literal_start_of_a_glob_is_a_folder() {
        assert_eq!(split_literal_folder("/a/b/*/c"), ("/a/b/", "*/c"));
        assert_eq!(split_literal_folder("a/b"), ("a/", "b"));
        assert_eq!(split_literal_folder("{a/b,c}"), ("", "{a/b,c}"));
    }
}

//! The wildcard patterns with which a policy names images and volumes.

use std::sync::OnceLock;

use globset::{Glob, GlobBuilder, GlobSet};
use pinfold_model::{Error, Result, code};
use serde::{Deserialize, Serialize};

use crate::invalid;

/// `*` matches any text, including `/`, and `?` any one character. Nothing else is special: brackets,
/// for example, are part of an IPv6 address.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct WildcardPattern {
    text: String,
    glob: Glob,
    /// Compiled on first use, since every command loads every agent's patterns and tries few of them.
    matcher: OnceLock<GlobSet>,
}

/// Keeps the compiled pattern far below the size at which `globset` gives up on it.
const MAX_PATTERN_BYTES: usize = 1024;

impl WildcardPattern {
    pub(super) fn new(text: &str) -> Result<Self> {
        if text.len() > MAX_PATTERN_BYTES {
            let message = format!("a pattern is longer than {MAX_PATTERN_BYTES} bytes");
            return Err(invalid(message, "shorten it"));
        }
        if text.split('/').any(|segment| segment.contains("**") && segment != "**") {
            let message = format!("{text:?} is not a pattern; one * already stands for any text");
            return Err(invalid(message, "write one * in place of several"));
        }
        let mut escaped = String::new();
        for character in text.chars() {
            if "[]{}\\".contains(character) {
                escaped.push('\\');
            }
            escaped.push(character);
        }
        let glob = GlobBuilder::new(&escaped).backslash_escape(true).build();
        let glob = glob.map_err(|cause| {
            Error::from_source(code::INVALID_CONFIG, cause, "use only * and ? as wildcards")
        })?;
        Ok(Self { text: text.to_owned(), glob, matcher: OnceLock::new() })
    }

    pub fn matches(&self, text: &str) -> bool {
        // A set, even of one pattern, matches a literal without compiling a regular expression.
        let compile = || GlobSet::new([&self.glob]).expect("a short, valid glob compiles");
        self.matcher.get_or_init(compile).is_match(text)
    }

    pub(super) fn as_str(&self) -> &str {
        &self.text
    }
}

impl TryFrom<String> for WildcardPattern {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::new(&text)
    }
}

impl From<WildcardPattern> for String {
    fn from(pattern: WildcardPattern) -> Self {
        pattern.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_stars_and_question_marks_are_special() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("*", "a/b", true),
            ("acme/*", "acme/a/b", true),
            ("acme/**", "acme/a/b", true),
            ("*.test", "a.test", true),
            ("*.test", "a/b.test", true),
            ("*.test", "atest", false),
            ("3.1?", "3.12", true),
            ("3.1?", "3.1", false),
            ("[::1]:*", "[::1]:5000", true),
            ("[ab]", "a", false),
            ("{a,b}", "a", false),
            ("{a,b}\\", "{a,b}\\", true),
            ("node", "Node", false),
        ] {
            let matches = WildcardPattern::new(pattern).unwrap().matches(text);
            assert_eq!(matches, expected, "{pattern} {text}");
        }
    }

    #[test]
    fn repeated_stars_and_endless_patterns_are_refused() {
        for pattern in ["a**", "***", "a/**b", &"?".repeat(MAX_PATTERN_BYTES + 1)] {
            assert_eq!(WildcardPattern::new(pattern).unwrap_err().code, code::INVALID_CONFIG);
        }
        assert!(!WildcardPattern::new(&"*?".repeat(MAX_PATTERN_BYTES / 2)).unwrap().matches("a"));
    }
}

//! The model's patterns. Both kinds become regular expressions, which match in linear time.

use std::path::Path;

use pinfold_model::Result;
use regex::bytes::{Regex, RegexBuilder};

use crate::failure::invalid;

/// Matching is done outside the sandbox's limits, so a pattern must not be costly.
const MAX_PATTERN_BYTES: usize = 4096;
const MAX_COMPILED_BYTES: usize = 2 << 20;

/// Picks paths below a folder.
pub(super) struct PathPattern {
    regex: Regex,
    /// The most parts that a matching path can have.
    depth: usize,
}

impl PathPattern {
    pub(super) fn new(glob: &str) -> Result<Self> {
        let regex = compile(&format!("(?s)^{}$", translate(glob)), false).map_err(|_| {
            let hint = "close each `[` and `{`, or put `\\` before it";
            invalid("the glob is malformed, or too long", hint)
        })?;
        let depth = if glob.contains("**") { usize::MAX } else { glob.split('/').count() };
        Ok(Self { regex, depth })
    }

    pub(super) fn matches(&self, path: &Path) -> bool {
        self.regex.is_match(path.to_string_lossy().as_bytes())
    }

    pub(super) fn reaches_into(&self, folder: &Path) -> bool {
        folder.iter().count() < self.depth
    }
}

/// Parts a glob into the folder that it names outright, and a glob below that.
pub(super) fn split(glob: &str) -> (&str, &str) {
    let plain = glob.find(['*', '?', '[', '{', '\\']).unwrap_or(glob.len());
    glob.split_at(glob[..plain].rfind('/').map_or(0, |slash| slash + 1))
}

pub(super) fn text_pattern(pattern: &str, literal: bool, ignore_case: bool) -> Result<Regex> {
    let pattern = if literal { regex::escape(pattern) } else { pattern.to_owned() };
    compile(&pattern, ignore_case).map_err(|cause| {
        let hint = "correct it, or set `literal` to search for the text as it is";
        invalid(format!("the pattern cannot be used: {cause}"), hint)
    })
}

fn compile(pattern: &str, ignore_case: bool) -> Result<Regex, String> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err("it is too long".into());
    }
    let mut builder = RegexBuilder::new(pattern);
    builder.case_insensitive(ignore_case).size_limit(MAX_COMPILED_BYTES);
    builder.build().map_err(|error| error.to_string())
}

fn translate(glob: &str) -> String {
    let (mut regex, mut rest, mut braces) = (String::new(), glob.chars().peekable(), 0);
    let plain = |c: char| regex::escape(c.encode_utf8(&mut [0; 4]));
    while let Some(c) = rest.next() {
        match c {
            '*' if rest.next_if_eq(&'*').is_none() => regex += "[^/]*",
            '*' if rest.next_if_eq(&'/').is_some() => regex += "(?:.*/)?",
            '*' => regex += ".*",
            '?' => regex += "[^/]",
            '[' => {
                regex += if rest.next_if(|c| "!^".contains(*c)).is_some() { "[^/" } else { "[" };
                while let Some(c) = rest.next_if(|c| *c != ']') {
                    regex += &if c == '-' { c.into() } else { plain(c) };
                }
                regex.extend(rest.next());
            }
            '{' => (regex, braces) = (regex + "(?:", braces + 1),
            ',' if braces > 0 => regex += "|",
            '}' if braces > 0 => (regex, braces) = (regex + ")", braces - 1),
            '\\' => regex += &plain(rest.next().unwrap_or(c)),
            _ => regex += &plain(c),
        }
    }
    regex
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_match_as_in_a_shell() {
        for (glob, taken, left) in [
            ("*.py", ".a.py", "b/a.py"),
            ("**/*.py", "a.py", "a.pyc"),
            ("a/**/c", "a/b/b/c", "a/bc"),
            ("a/**", "a/b/c", "ab"),
            ("?.{rs,to{ml,o}}", "é.toml", "a.to"),
            ("[a-c][!x]", "by", "bx"),
            ("\\[id\\].(a)+,$", "[id].(a)+,$", "i.a,"),
        ] {
            let pattern = PathPattern::new(glob).unwrap();
            assert!(pattern.matches(taken.as_ref()) && !pattern.matches(left.as_ref()), "{glob}");
        }
        assert!(["[a", "{a,b"].iter().all(|glob| PathPattern::new(glob).is_err()));
    }

    #[test]
    fn the_plain_start_of_a_glob_is_a_folder() {
        assert_eq!(split("/a/b/*/c"), ("/a/b/", "*/c"));
        assert_eq!(split("a/b"), ("a/", "b"));
        assert_eq!(split("{a/b,c}"), ("", "{a/b,c}"));
    }
}

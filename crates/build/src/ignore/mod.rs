//! Docker's rules for leaving files out, which `.dockerignore` and `COPY --exclude` share.
//!
//! The last pattern that matches a path, or a folder above it, decides. The path is excluded unless that pattern is an
//! exception, which starts with `!`.

mod automaton;
mod pattern;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::path::Path;

use parking_lot::Mutex;
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::units::format_size;
use pinfold_model::{Error, Result, code};

use self::automaton::{Automaton, PatternNumber, StateId};
use self::pattern::{Pattern, PatternError};

/// Judging a name takes time in proportion to its length, however many patterns there are.
pub(crate) struct IgnoreRules {
    automaton: Mutex<Automaton>,
}

/// What the rules say about one path. The default is the verdict on the top folder, which is never excluded.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Verdict {
    /// The automaton's state after the path and a slash.
    state: StateId,
    /// The last pattern that matches the path or a folder above it.
    decided_by: Option<PatternNumber>,
    may_have_exceptions: bool,
}

impl Verdict {
    pub(crate) fn is_excluded(self) -> bool {
        self.decided_by.is_some_and(|pattern| !pattern.is_exception)
    }

    /// Whether the path is excluded with all that could be below it, so that a walk need not enter it.
    pub(crate) fn is_wholly_excluded(self) -> bool {
        self.is_excluded() && !self.may_have_exceptions
    }
}

impl Default for IgnoreRules {
    /// Excludes nothing.
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl IgnoreRules {
    /// Reads an ignore file. `name` is for errors.
    pub(crate) fn parse(name: &Path, bytes: &[u8]) -> Result<Self> {
        if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
            let limit = format_size(MAX_DOCUMENT_BYTES);
            let message = format!("{} is larger than {limit}", name.display());
            let hint = "name folders or use wildcards, in place of listing every file";
            return Err(Error::new(code::INVALID_DOCKERFILE, message, hint));
        }
        let text = document::decode(name, bytes, code::INVALID_DOCKERFILE)?;
        let mut patterns = Vec::new();
        // A `#` starts a comment only in the first column.
        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.starts_with('#')) {
            let position = format_args!("{}, line {number}", name.display());
            patterns.extend(parse_pattern(line).map_err(|error| error.context(position))?);
        }
        Ok(Self::new(patterns))
    }

    /// Each pattern is written as a line of an ignore file is, but none is a comment.
    pub(crate) fn from_patterns(patterns: &[impl AsRef<str>]) -> Result<Self> {
        let parsed = patterns.iter().filter_map(|text| parse_pattern(text.as_ref()).transpose());
        Ok(Self::new(parsed.collect::<Result<_>>()?))
    }

    fn new(patterns: Vec<Pattern>) -> Self {
        Self { automaton: Mutex::new(Automaton::new(patterns)) }
    }

    /// Judges a relative path that has no `.` or `..`.
    #[cfg(test)]
    pub(crate) fn judge(&self, path: &Path) -> Result<Verdict> {
        path.iter().try_fold(Verdict::default(), |folder, name| self.judge_child(folder, name))
    }

    /// Judges an entry of a folder that these rules have already judged.
    pub(crate) fn judge_child(&self, folder: Verdict, name: &OsStr) -> Result<Verdict> {
        let mut automaton = self.automaton.lock();
        let named = automaton.read(folder.state, &name.to_string_lossy())?;
        let decided_by = folder.decided_by.max(automaton.last_match(named));
        let state = automaton.read(named, "/")?;
        let may_have_exceptions = automaton.last_open_exception(state) > decided_by;
        Ok(Verdict { state, decided_by, may_have_exceptions })
    }
}

fn parse_pattern(text: &str) -> Result<Option<Pattern>> {
    Pattern::parse(text).map_err(|error| {
        let hint = match error {
            PatternError::EmptyException => "put a path after the `!`",
            PatternError::UnclosedClass => "close it with `]`, or write `\\[` for the character",
            PatternError::BackwardRange(..) => "put the lower character first",
            PatternError::TrailingBackslash => "remove it; folders are separated by `/`",
        };
        let message = format!("the pattern {:?} {error}", text.trim());
        Error::new(code::INVALID_DOCKERFILE, message, hint).with_source(error)
    })
}

//! The syntax of one pattern.
//!
//! `globset` differs from Docker in too much to be used: it has `{a,b}` and `[!a]`, matches bytes rather than
//! characters, and gives `**` a meaning only between slashes.

use std::ops::RangeInclusive;

/// The classes that may be named between brackets, each with the ends of its ranges.
const NAMED_CLASSES: [(&str, &str); 12] = [
    ("[:alnum:]", "09AZaz"),
    ("[:alpha:]", "AZaz"),
    ("[:blank:]", "\t\t  "),
    ("[:cntrl:]", "\0\x1f\x7f\x7f"),
    ("[:digit:]", "09"),
    ("[:graph:]", "!~"),
    ("[:lower:]", "az"),
    ("[:print:]", " ~"),
    ("[:punct:]", "!/:@[`{~"),
    ("[:space:]", "\t\r  "),
    ("[:upper:]", "AZ"),
    ("[:xdigit:]", "09AFaf"),
];

#[derive(Debug, thiserror::Error)]
pub(super) enum PatternError {
    #[error("is an exception for nothing")]
    EmptyException,
    #[error("has a `[` that is never closed")]
    UnclosedClass,
    #[error("has a range from {0:?} back to {1:?}")]
    BackwardRange(char, char),
    #[error("ends with a backslash")]
    TrailingBackslash,
}

pub(super) struct Pattern {
    pub(super) tokens: Vec<Token>,
    pub(super) is_exception: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Token {
    Literal(char),
    /// `?`: any character but a slash.
    AnyCharacter,
    Class {
        is_negated: bool,
        ranges: Vec<RangeInclusive<char>>,
    },
    /// `*`: any text without a slash.
    AnyName,
    /// Any text at all.
    AnyPath,
    /// The next two tokens may be skipped together.
    OptionalPair,
}

/// What `**/` stands for: nothing, or any text that ends with a slash.
const ANY_FOLDERS: [Token; 3] = [Token::OptionalPair, Token::AnyPath, Token::Literal('/')];

impl Pattern {
    /// Blank text is no pattern.
    pub(super) fn parse(text: &str) -> Result<Option<Self>, PatternError> {
        let (path, is_exception) = match text.trim() {
            "" => return Ok(None),
            "!" => return Err(PatternError::EmptyException),
            text => text.strip_prefix('!').map_or((text, false), |path| (path.trim(), true)),
        };
        Ok(Some(Self { tokens: tokenize(&clean(path))?, is_exception }))
    }
}

/// Removes `.`, `..` and needless slashes, the first included. A `..` that leads out of the top stays, so that the
/// pattern matches nothing.
fn clean(path: &str) -> String {
    let mut names = Vec::new();
    for name in path.split('/') {
        match name {
            "" | "." => {}
            ".." if names.last().is_some_and(|last| *last != "..") => drop(names.pop()),
            ".." if path.starts_with('/') => {}
            name => names.push(name),
        }
    }
    names.join("/")
}

fn tokenize(pattern: &str) -> Result<Vec<Token>, PatternError> {
    // Docker takes `**` followed only by plain text as a suffix, so `**.log` matches `a/b.log`.
    if let Some(suffix) = pattern.strip_prefix("**")
        && !suffix.starts_with('/')
        && !suffix.contains(['*', '?', '[', ']', '\\'])
    {
        return Ok([Token::AnyPath]
            .into_iter()
            .chain(suffix.chars().map(Token::Literal))
            .collect());
    }
    let mut tokens = Vec::new();
    let mut rest = pattern;
    while let Some(character) = take_character(&mut rest) {
        match character {
            '*' if take(&mut rest, "*") => {
                take(&mut rest, "/");
                if rest.is_empty() {
                    tokens.push(Token::AnyPath);
                } else {
                    tokens.extend(ANY_FOLDERS);
                }
            }
            '*' => tokens.push(Token::AnyName),
            '?' => tokens.push(Token::AnyCharacter),
            '[' => tokens.push(take_class(&mut rest)?),
            '\\' => {
                let escaped = take_character(&mut rest).ok_or(PatternError::TrailingBackslash)?;
                tokens.push(Token::Literal(escaped));
            }
            other => tokens.push(Token::Literal(other)),
        }
    }
    Ok(tokens)
}

/// Reads what follows a `[`, up to its `]`.
fn take_class(rest: &mut &str) -> Result<Token, PatternError> {
    let is_negated = take(rest, "^");
    let mut ranges = Vec::new();
    // A class is never empty, so a `]` that comes first is a member.
    while ranges.is_empty() || !take(rest, "]") {
        if let Some((_, ends)) = NAMED_CLASSES.iter().find(|(name, _)| take(rest, name)) {
            let (pairs, _) = ends.as_bytes().as_chunks();
            ranges.extend(pairs.iter().map(|&[low, high]| char::from(low)..=char::from(high)));
            continue;
        }
        let low = take_member(rest)?;
        let is_range = !rest.starts_with("-]") && take(rest, "-");
        let high = if is_range { take_member(rest)? } else { low };
        if high < low {
            return Err(PatternError::BackwardRange(low, high));
        }
        ranges.push(low..=high);
    }
    Ok(Token::Class { is_negated, ranges })
}

fn take_member(rest: &mut &str) -> Result<char, PatternError> {
    take(rest, "\\");
    take_character(rest).ok_or(PatternError::UnclosedClass)
}

fn take_character(rest: &mut &str) -> Option<char> {
    let character = rest.chars().next()?;
    *rest = &rest[character.len_utf8()..];
    Some(character)
}

/// Removes `prefix` if `rest` starts with it, and says whether it did.
fn take(rest: &mut &str, prefix: &str) -> bool {
    rest.strip_prefix(prefix).map(|after| *rest = after).is_some()
}

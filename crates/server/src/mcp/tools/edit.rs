//! `write` and `edit`

use std::iter::successors;

use memchr::memmem::Finder;
use pinfold_engine::Writing;
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use utoipa::ToSchema;

use super::{Reply, Work};
use crate::failure::invalid;
use crate::mcp::sandbox::Bench;

/// An edit holds the file in memory, outside the sandbox.
const MAX_EDITED_BYTES: u64 = 10 * MIB;
const MAX_LISTED_MATCHES: usize = 10;

/// Write a text file in the sandbox, replacing any that is there. Missing folders are made. To change a
/// part of a file, use `edit`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Write {
    /// Absolute, or relative to the working folder, without `..`.
    path: String,
    /// All of the file's text.
    content: String,
}

/// Replace exact text in a file in the sandbox. Unless `replace_all` is set, `old_string` must occur
/// exactly once; otherwise nothing changes.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Edit {
    /// Absolute, or relative to the working folder, without `..`.
    path: String,
    /// The text to replace, with its exact whitespace, and without the line numbers that `read` adds.
    old_string: String,
    /// The text to put in its place.
    new_string: String,
    /// Replace every occurrence. False by default.
    replace_all: Option<bool>,
}

impl Work for Write {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let Self { path, content } = self;
        bench.in_files(|files| {
            files.write(path.as_ref(), Writing::default(), &mut content.as_bytes())
        })?;
        Ok(format!("Wrote {} bytes to {path}.", content.len()).into())
    }
}

impl Work for Edit {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let (path, all) = (self.path.as_ref(), self.replace_all.unwrap_or(false));
        let (count, line) = bench.in_files(|files| {
            let mut text = Vec::new();
            check_size(files.stat(path, true)?.size_bytes)?;
            // It may have grown since.
            check_size(files.read(path, 0, Some(MAX_EDITED_BYTES + 1), &mut text)?)?;
            let edited = replace(&text, &self.old_string, &self.new_string, all)?;
            files.write(path, Writing::default(), &mut &edited.text[..])?;
            Ok((edited.count, edited.first_line))
        })?;
        Ok(Reply::from(match count {
            1 => format!("Replaced the text at line {line} of {}.", self.path),
            _ => format!("Replaced {count} occurrences in {}, from line {line}.", self.path),
        }))
    }
}

#[derive(Debug)]
struct Edited {
    text: Vec<u8>,
    count: usize,
    first_line: usize,
}

/// Works on bytes, so that the rest of a file stays as it is, whatever its encoding.
fn replace(text: &[u8], old: &str, new: &str, all: bool) -> Result<Edited> {
    if old.is_empty() {
        return Err(invalid("`old_string` is empty", "give the text to replace, or use `write`"));
    }
    if old == new {
        return Err(invalid("`old_string` and `new_string` are the same", "change one of them"));
    }
    let finder = Finder::new(old);
    let first = finder.find(text).ok_or_else(|| no_match(text, old))?;
    // Matches that overlap are just as much a choice.
    let next = |at: &usize| finder.find(&text[at + 1..]).map(|further| at + 1 + further);
    if !all && next(&first).is_some() {
        let places = successors(Some(first), next).take(MAX_LISTED_MATCHES);
        let lines: Vec<_> = places.map(|at| line_at(text, at).to_string()).collect();
        let more = if lines.len() == MAX_LISTED_MATCHES { " or more" } else { "" };
        return Err(invalid(
            format!(
                "`old_string` occurs {}{more} times, at lines {}",
                lines.len(),
                lines.join(", ")
            ),
            "add the text around it until it is unique, or set replace_all",
        ));
    }
    let count = finder.find_iter(text).count();
    check_size((text.len() - count * old.len()) as u64 + count as u64 * new.len() as u64)?;
    let (mut edited, mut done) = (Vec::new(), 0);
    for at in finder.find_iter(text) {
        edited.extend_from_slice(&text[done..at]);
        edited.extend_from_slice(new.as_bytes());
        done = at + old.len();
    }
    edited.extend_from_slice(&text[done..]);
    Ok(Edited { text: edited, count, first_line: line_at(text, first) })
}

fn no_match(text: &[u8], old: &str) -> Error {
    let hint = match Finder::new(&old.replace('\n', "\r\n")).find(text) {
        Some(_) => "the file's lines end in \\r\\n, so end yours in the same way",
        None => "read the file again, and copy the text exactly, with its whitespace",
    };
    invalid("`old_string` is not in the file", hint)
}

fn line_at(text: &[u8], at: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..at]).count()
}

fn check_size(bytes: u64) -> Result<()> {
    if bytes > MAX_EDITED_BYTES {
        let message = format!("the file is, or would be, over {}", format_size(MAX_EDITED_BYTES));
        let hint = "change it with a command, such as sed";
        return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_refusal_says_why() {
        let huge = "x".repeat(4 << 20);
        for (text, old, new, all, words) in [
            ("a", "", "b", false, "is empty"),
            ("a", "a", "a", false, "are the same"),
            ("a\nb\na", "a", "c", false, "2 times, at lines 1, 3"),
            ("aaa", "aa", "c", false, "2 times, at lines 1, 1"),
            ("a\r\nb", "a\nb", "c", false, "end in \\r\\n"),
            ("aaa", "a", &huge, true, "over 10 MiB"),
        ] {
            let error = replace(text.as_bytes(), old, new, all).unwrap_err();
            assert!(format!("{error} {}", error.hint).contains(words), "{error}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn it_agrees_with_a_plain_search(
            text in "[abé\n]{0,20}", old in "[abé\n]{1,3}", new in "[ax]{0,3}", all: bool,
        ) {
            let starts = text.char_indices().filter(|(at, _)| text[*at..].starts_with(&old)).count();
            let edited = replace(text.as_bytes(), &old, &new, all);
            prop_assert_eq!(edited.is_ok(), old != new && (starts == 1 || all && starts > 1));
            if let Ok(edited) = edited {
                prop_assert_eq!(edited.text, text.replace(&old, &new).into_bytes());
                prop_assert_eq!(edited.count, text.matches(&old).count());
            }
        }

        #[test]
        fn bytes_around_the_match_are_kept(before: Vec<u8>, after: Vec<u8>) {
            let around = |middle: &str| [&before, middle.as_bytes(), &after].concat();
            let edited = replace(&around("<the old>"), "<the old>", "new", false).unwrap();
            prop_assert_eq!(edited.text, around("new"));
        }
    }
}

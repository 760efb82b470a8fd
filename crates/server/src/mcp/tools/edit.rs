//! The `write` and `edit` tools, which change a file.

use std::iter::successors;
use std::path::Path;

use memchr::memmem::Finder;
use pinfold_engine::{Files, Writing};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use utoipa::ToSchema;

use super::{Reply, ToolArguments};
use crate::failure::invalid_request;
use crate::mcp::sandbox::ToolContext;

/// An edit holds the whole file in memory, outside the sandbox's limits.
const MAX_EDITED_BYTES: u64 = 10 * MIB;
const MAX_LISTED_MATCHES: usize = 10;

/// Write a text file in the sandbox, replacing any that is there. Missing folders are made. To change a
/// part of a file, use `edit`.
#[derive(Deserialize, ToSchema)]
pub(super) struct WriteFile {
    /// Absolute, or relative to the working folder, without `..`.
    path: String,
    /// All of the file's text.
    content: String,
}

/// Replace exact text in a file in the sandbox. Unless `replace_all` is set, `old_string` must occur
/// exactly once; otherwise nothing changes.
#[derive(Deserialize, ToSchema)]
pub(super) struct EditFile {
    /// Absolute, or relative to the working folder, without `..`.
    path: String,
    /// The text to replace, with its exact whitespace, and without the line numbers that `read` adds.
    old_string: String,
    /// The text to put in its place.
    new_string: String,
    /// Replace every occurrence. False by default.
    replace_all: Option<bool>,
}

#[derive(Debug)]
struct EditedText {
    text: Vec<u8>,
    /// How many occurrences were replaced.
    count: usize,
    /// The line of the first of them.
    first_line: usize,
}

impl ToolArguments for WriteFile {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        context.in_files(move |_, files| self.apply(files)).await
    }
}

impl WriteFile {
    fn apply(self, files: &mut dyn Files) -> Result<Reply> {
        files.write(self.path.as_ref(), Writing::default(), &mut self.content.as_bytes())?;
        Ok(format!("Wrote {} bytes to {}.", self.content.len(), self.path).into())
    }
}

impl ToolArguments for EditFile {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        context.in_files(move |_, files| self.apply(files)).await
    }
}

impl EditFile {
    fn apply(self, files: &mut dyn Files) -> Result<Reply> {
        let path = Path::new(&self.path);
        check_size(files.stat(path, true)?.size_bytes)?;
        let mut text = Vec::new();
        // The file may have grown since its size was checked.
        check_size(files.read(path, 0, Some(MAX_EDITED_BYTES + 1), &mut text)?)?;

        let replace_all = self.replace_all.unwrap_or(false);
        let edited = replace(&text, &self.old_string, &self.new_string, replace_all)?;
        files.write(path, Writing::default(), &mut edited.text.as_slice())?;
        let line = edited.first_line;
        Ok(Reply::from(match edited.count {
            1 => format!("Replaced the text at line {line} of {}.", self.path),
            count => format!("Replaced {count} occurrences in {}, from line {line}.", self.path),
        }))
    }
}

/// Works on bytes, so that the rest of a file stays as it is, whatever its encoding.
fn replace(text: &[u8], old: &str, new: &str, replace_all: bool) -> Result<EditedText> {
    if old.is_empty() {
        return Err(invalid_request(
            "`old_string` is empty",
            "give the text to replace, or use `write`",
        ));
    }
    if old == new {
        return Err(invalid_request(
            "`old_string` and `new_string` are the same",
            "change one of them",
        ));
    }
    let finder = Finder::new(old);
    let first_match = finder.find(text).ok_or_else(|| no_match_error(text, old))?;
    if !replace_all {
        check_unique(text, &finder, first_match)?;
    }
    let count = finder.find_iter(text).count();
    let kept_bytes = text.len() - count * old.len();
    check_size(kept_bytes as u64 + count as u64 * new.len() as u64)?;

    let mut edited = Vec::new();
    let mut copied_to = 0;
    for start in finder.find_iter(text) {
        edited.extend_from_slice(&text[copied_to..start]);
        edited.extend_from_slice(new.as_bytes());
        copied_to = start + old.len();
    }
    edited.extend_from_slice(&text[copied_to..]);
    Ok(EditedText { text: edited, count, first_line: line_number_at(text, first_match) })
}

/// Overlapping matches count too, since either of them could be the one that the model means.
fn check_unique(text: &[u8], finder: &Finder, first_match: usize) -> Result<()> {
    let next_match = |previous: &usize| {
        let from = previous + 1;
        finder.find(&text[from..]).map(|offset| from + offset)
    };
    let matches: Vec<_> =
        successors(Some(first_match), next_match).take(MAX_LISTED_MATCHES).collect();
    if matches.len() == 1 {
        return Ok(());
    }
    let lines: Vec<_> =
        matches.iter().map(|start| line_number_at(text, *start).to_string()).collect();
    let count = matches.len();
    let or_more = if count == MAX_LISTED_MATCHES { " or more" } else { "" };
    Err(invalid_request(
        format!("`old_string` occurs {count}{or_more} times, at lines {}", lines.join(", ")),
        "add the text around it until it is unique, or set replace_all",
    ))
}

fn no_match_error(text: &[u8], old: &str) -> Error {
    let hint = match Finder::new(&old.replace('\n', "\r\n")).find(text) {
        Some(_) => "the file's lines end in \\r\\n, so end yours in the same way",
        None => "read the file again, and copy the text exactly, with its whitespace",
    };
    invalid_request("`old_string` is not in the file", hint)
}

fn line_number_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset]).count()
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

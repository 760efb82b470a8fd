//! The `write` and `edit` tools, which change a file.

use std::borrow::Cow;
use std::iter::successors;
use std::path::Path;

use memchr::memmem::Finder;
use pinfold_engine::{Files, Writing};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use utoipa::ToSchema;

use super::line_ends::{Rewriter, with_line_feeds};
use super::{Reply, ToolArguments};
use crate::failure::invalid_request;
use crate::mcp::sandbox::ToolContext;

/// An edit holds the whole file in memory, outside the sandbox's limits.
const MAX_EDITED_BYTES: u64 = 10 * MIB;
const MAX_LISTED_MATCHES: usize = 10;
const BYTE_ORDER_MARK: &str = "\u{feff}";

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
/// exactly once; otherwise nothing changes. A line feed also matches CRLF, and new lines end as the file's do.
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
    if text.starts_with(b"\xff\xfe") || text.starts_with(b"\xfe\xff") {
        return Err(Error::new(
            code::UNSUPPORTED,
            "the file is UTF-16, not UTF-8",
            "convert it with a command, such as iconv",
        ));
    }
    // Models send LF, whatever the file has. One that sends a CR has seen it, and is taken at its word.
    let is_exact = old.contains('\r');
    let searched = if is_exact { Cow::Borrowed(text) } else { with_line_feeds(text) };
    let finder = Finder::new(old);
    let first_match = finder.find(&searched).ok_or_else(|| {
        let hint = "read the file again, and copy the text exactly, with its whitespace";
        invalid_request("`old_string` is not in the file", hint)
    })?;
    if !replace_all {
        check_unique(&searched, &finder, first_match)?;
    }

    let new = keep_byte_order_mark(old, new);
    let changes_only_line_ends = old.replace('\r', "") == new.replace('\r', "");
    let (old, new) = (old.as_bytes(), new.as_bytes());
    // What the two have in common stays as it is, so that a file with mixed line ends keeps each.
    let (before, after) =
        if is_exact || new.contains(&b'\r') { (0, 0) } else { common_ends(old, new) };
    let mut rewriter = Rewriter::new(text, is_exact);
    let (mut position, mut count) = (0, 0);
    for start in finder.find_iter(&searched) {
        rewriter.keep(start + before - position);
        rewriter.insert(&new[before..new.len() - after], !changes_only_line_ends);
        rewriter.skip(old.len() - before - after);
        position = start + old.len() - after;
        count += 1;
        check_size(rewriter.written_bytes() as u64)?;
    }
    let edited = rewriter.finish();
    check_size(edited.len() as u64)?;
    Ok(EditedText { text: edited, count, first_line: line_number_at(&searched, first_match) })
}

/// The mark is invisible, so a model that copied it into `old` may well leave it out of `new`.
fn keep_byte_order_mark(old: &str, new: &str) -> String {
    let is_lost = old.strip_prefix(BYTE_ORDER_MARK).is_some_and(|rest| rest != new)
        && !new.starts_with(BYTE_ORDER_MARK);
    [if is_lost { BYTE_ORDER_MARK } else { "" }, new].concat()
}

/// How many bytes the two share at their starts, and how many more at their ends.
fn common_ends(old: &[u8], new: &[u8]) -> (usize, usize) {
    let before = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let backwards = old[before..].iter().rev().zip(new[before..].iter().rev());
    (before, backwards.take_while(|(a, b)| a == b).count())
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
            ("a\r\nb a\nb", "a\nb", "c", false, "2 times, at lines 1, 2"),
            ("aaa", "a", &huge, true, "over 10 MiB"),
        ] {
            let error = replace(text.as_bytes(), old, new, all).unwrap_err();
            assert!(format!("{error} {}", error.hint).contains(words), "{error}");
        }
    }

    #[test]
    fn new_lines_end_as_those_around_them_do() {
        for (text, old, new, expected) in [
            ("one\r\ntwo\r\n", "one", "one\nmore", "one\r\nmore\r\ntwo\r\n"),
            ("one\r\ntwo\r\n", "one\ntwo", "1\n2", "1\r\n2\r\n"),
            ("one\r\ntwo", "two", "two\nmore", "one\r\ntwo\r\nmore"),
            ("one\r\ntwo\r\n", "\ntwo", "", "one\r\n"),
            ("one\r\ntwo\r\n", "one\r\ntwo", "1\n2\r\n3", "1\r\n2\r\n3\r\n"),
            ("one\r\ntwo\r\n", "one\r", "1\nmore\r", "1\r\nmore\r\ntwo\r\n"),
            ("a\r\nb\nc\r\n", "b", "b\nB", "a\r\nb\nB\nc\r\n"),
            ("a\r\nb\nc\r\nd\n", "a\nb\nc\nd\n", "a\nb\nC\nC\nd\n", "a\r\nb\nC\r\nC\r\nd\n"),
            ("one", "one", "1\n2", "1\n2"),
            ("\u{feff}one\r\n", "one\n", "1\n", "\u{feff}1\r\n"),
            ("\u{feff}one\r\n", "\u{feff}one", "1", "\u{feff}1\r\n"),
        ] {
            let edited = replace(text.as_bytes(), old, new, false).unwrap();
            assert_eq!(str::from_utf8(&edited.text), Ok(expected), "{text:?}, {old:?}");
        }
    }

    #[test]
    fn line_ends_and_the_mark_can_be_changed_on_purpose() {
        for (text, old, new, expected) in [
            ("a\r\nb\r\n", "\r\n", "\n", "a\nb\n"),
            ("a\r\nb\r\n", "\r", "", "a\nb\n"),
            ("a\nb\r\n", "\n", "\r\n", "a\r\nb\r\n"),
            ("\u{feff}a", "\u{feff}", "", "a"),
        ] {
            assert_eq!(replace(text.as_bytes(), old, new, true).unwrap().text, expected.as_bytes());
        }
    }

    #[test]
    fn utf_16_is_refused_rather_than_damaged() {
        assert_eq!(replace(b"\xff\xfea\0", "a", "bc", false).unwrap_err().code, code::UNSUPPORTED);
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
        fn a_crlf_file_is_edited_as_its_lf_twin_is(
            text in "[ab\n]{0,20}\n[ab]{0,3}", old in "[ab\n]{1,3}", new in "[ax\n]{0,4}", all: bool,
        ) {
            let crlf = |text: &[u8]| String::from_utf8_lossy(text).replace('\n', "\r\n").into_bytes();
            let twin = replace(text.as_bytes(), &old, &new, all);
            let edited = replace(&crlf(text.as_bytes()), &old, &new, all);
            prop_assert_eq!(
                edited.map(|edited| (edited.text, edited.first_line)),
                twin.map(|twin| (crlf(&twin.text), twin.first_line))
            );
        }

        #[test]
        fn bytes_around_the_match_are_kept(before: Vec<u8>, after: Vec<u8>) {
            let around = |middle: &str| [&before, middle.as_bytes(), &after].concat();
            let edited = replace(&around("<the old>"), "<the old>", "new", false).unwrap();
            prop_assert_eq!(edited.text, around("new"));
        }
    }
}

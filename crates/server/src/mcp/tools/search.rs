//! The `glob` and `grep` tools. They use only the session's file operations, so they work in any image.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use pinfold_engine::{Files, walk_past};
use pinfold_model::{Error, FileKind, Result, code};
use regex::bytes::Regex;
use serde::Deserialize;
use utoipa::ToSchema;

use super::pattern::{PathPattern, split_literal_folder, text_pattern};
use super::text_reader::{OUTPUT_PREFIX, TextReader, TimeLimit, read_path};
use super::{MAX_REPLY_BYTES, Reply, ToolArguments, append_note};
use crate::mcp::sandbox::{ToolContext, blocking};

const MAX_RESULTS: usize = 500;
const MAX_SEARCHED_LINE_BYTES: usize = 64 << 10;
const MAX_SHOWN_LINE_BYTES: usize = 300;
const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];

/// List the files and folders in the sandbox whose paths match a pattern, in order of name. Folders end
/// in `/`. Links are not followed, and `.git` is not entered. It gives at most 500.
#[derive(Deserialize, ToSchema)]
pub(super) struct Glob {
    /// Such as `*` or `src/**/*.{c,h}`. `*`, `?` and `[a-z]` stay within a name, and `**` crosses folders.
    pattern: String,
    /// The folder to start from. The working folder by default.
    path: Option<String>,
}

/// Search the text files in the sandbox, and get each matching line as `PATH:NUMBER:TEXT`. Binary
/// files, links and `.git` are passed over. It gives at most 500 lines.
#[derive(Deserialize, ToSchema)]
pub(super) struct Grep {
    /// A regular expression for one line, much as for `grep -E`, with `\d`, `\w`, `\s` and `\b`, but
    /// no look-around or back-references.
    pattern: String,
    /// A folder, a file, or an `output:` path that `run` gave. The working folder by default.
    path: Option<String>,
    /// In a folder, search only files that match this, such as `*.py`. Without a `/`, it is for names
    /// at any depth.
    glob: Option<String>,
    /// Take the pattern as plain text. False by default.
    literal: Option<bool>,
    /// False by default.
    ignore_case: Option<bool>,
}

/// What a search has found so far, and what it could not look at.
#[derive(Default)]
struct SearchResults {
    matches: Vec<SearchMatch>,
    total_bytes: usize,
    unreadable_count: usize,
    long_line_count: usize,
}

/// One line of the reply.
struct SearchMatch {
    path: PathBuf,
    /// What follows the path on that line.
    suffix: String,
}

impl ToolArguments for Glob {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        let wants_only_folders = self.pattern.ends_with('/');
        let (folder, glob) = split_literal_folder(self.pattern.trim_end_matches('/'));
        let root = Path::new(self.path.as_deref().unwrap_or_default()).join(folder);
        let glob = glob.to_owned();
        let pattern = blocking(move || Ok(PathPattern::new(&glob)?)).await?;
        let search =
            move |context: &ToolContext, files: &mut dyn Files| {
                let mut results = SearchResults::default();
                let time_limit = TimeLimit::start(context);
                let ending =
                    results.walk(files, &root, &pattern, time_limit, |results, _, path, kind| {
                        match kind {
                            FileKind::Folder => results.add(path, "/".into()),
                            _ if wants_only_folders => Ok(()),
                            _ => results.add(path, String::new()),
                        }
                    });
                results.into_reply(ending)
            };
        context.in_files(search).await
    }
}

impl ToolArguments for Grep {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        let path = self.path.clone().unwrap_or_default();
        // Compiling a large pattern takes too long for a thread that serves other requests.
        let (regex, file_pattern) = blocking(move || self.compile_patterns()).await?;
        let root = PathBuf::from(&path);
        let mut results = SearchResults::default();
        if path.starts_with(OUTPUT_PREFIX) {
            let search = move |reader: TextReader| {
                let ending = results.grep_text(reader, &root, &regex);
                results.into_reply(ending)
            };
            return read_path(context, path, 0, search).await;
        }
        let search = move |context: &ToolContext, files: &mut dyn Files| {
            let time_limit = TimeLimit::start(context);
            let is_folder = path.is_empty() || files.stat(&root, true)?.kind == FileKind::Folder;
            let ending = if is_folder {
                results.grep_folder(files, &root, &file_pattern, &regex, time_limit)
            } else {
                results.grep_text(TextReader::for_file(files, &root, 0, time_limit), &root, &regex)
            };
            results.into_reply(ending)
        };
        context.in_files(search).await
    }
}

impl Grep {
    /// Gives the pattern for lines, and the one for the files' paths.
    fn compile_patterns(&self) -> Result<(Regex, PathPattern)> {
        let is_literal = self.literal == Some(true);
        let regex = text_pattern(&self.pattern, is_literal, self.ignore_case == Some(true))?;
        let glob = match self.glob.as_deref().unwrap_or("*") {
            glob if glob.contains('/') => glob.trim_start_matches("./").to_owned(),
            name => format!("**/{name}"),
        };
        Ok((regex, PathPattern::new(&glob)?))
    }
}

impl SearchResults {
    /// Calls `visit` for everything below `root` that matches, with a path that the other tools accept.
    fn walk(
        &mut self,
        files: &mut dyn Files,
        root: &Path,
        pattern: &PathPattern,
        time_limit: TimeLimit,
        visit: impl Fn(&mut Self, &mut dyn Files, &Path, FileKind) -> Result<()>,
    ) -> Result<()> {
        let unreadable_count = Cell::new(0);
        let skip_unreadable = |folder: &Path, error: Error| {
            let is_root = folder.as_os_str().is_empty();
            if is_root || ends_search(&error) {
                return Err(error);
            }
            unreadable_count.update(|count| count + 1);
            Ok(())
        };
        let start = Path::new(".").join(root);
        let ending = walk_past(files, &start, &skip_unreadable, &mut |files, relative, info| {
            time_limit.check()?;
            let path = root.join(relative);
            if pattern.matches(relative) {
                visit(self, files, path.strip_prefix(".").unwrap_or(&path), info.kind)?;
            }
            let is_excluded = relative.ends_with(".git")
                || KERNEL_FOLDERS.iter().any(|folder| path == Path::new(folder));
            Ok(!is_excluded && pattern.can_match_below(relative))
        });
        self.unreadable_count += unreadable_count.get();
        ending
    }

    fn grep_folder(
        &mut self,
        files: &mut dyn Files,
        root: &Path,
        file_pattern: &PathPattern,
        regex: &Regex,
        time_limit: TimeLimit,
    ) -> Result<()> {
        self.walk(files, root, file_pattern, time_limit, |results, files, path, kind| {
            if kind != FileKind::File {
                return Ok(());
            }
            let mut reader = TextReader::for_file(files, path, 0, time_limit);
            match reader.is_binary() {
                Ok(false) => results.grep_text(reader, path, regex)?,
                Ok(true) => {}
                Err(error) if ends_search(&error) => return Err(error),
                Err(_) => results.unreadable_count += 1,
            }
            Ok(())
        })
    }

    fn grep_text(&mut self, mut reader: TextReader, path: &Path, regex: &Regex) -> Result<()> {
        let mut line = Vec::new();
        let mut number = 0u64;
        while let Some(info) = reader.read_line(&mut line, MAX_SEARCHED_LINE_BYTES)? {
            number += 1;
            self.long_line_count += usize::from(info.is_truncated);
            let text = line.strip_suffix(b"\r").unwrap_or(&line);
            // A byte-order mark would keep `^` from matching the first line.
            let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
            if let Some(found) = regex.find(text) {
                self.add(path, format!(":{number}:{}", excerpt(text, found.start())))?;
            }
        }
        Ok(())
    }

    /// Fails when the reply is full, which ends the search.
    fn add(&mut self, path: &Path, suffix: String) -> Result<()> {
        if self.matches.len() == MAX_RESULTS || self.total_bytes >= MAX_REPLY_BYTES {
            let hint = "narrow the pattern or the path";
            return Err(Error::new(code::OUTPUT_LOST, "there are more matches than fit", hint));
        }
        self.total_bytes += path.as_os_str().len() + suffix.len();
        self.matches.push(SearchMatch { path: path.to_owned(), suffix });
        Ok(())
    }

    /// A search that failed after it had found something still gives that, with a note.
    fn into_reply(mut self, ending: Result<()>) -> Result<Reply> {
        // The sort is stable, so one file's lines stay in order.
        self.matches.sort_by(|a, b| a.path.cmp(&b.path));
        let mut text = String::new();
        for found in &self.matches {
            text += &format!("{}{}\n", found.path.display(), found.suffix);
        }
        match ending {
            Err(error) if text.is_empty() => return Err(error),
            Err(error) => {
                let note = format!("The search stopped early: {error}; {}.", error.hint);
                append_note(&mut text, &note);
            }
            Ok(()) if text.is_empty() => append_note(&mut text, "Nothing matches."),
            Ok(()) => {}
        }
        for (what, count) in [
            ("Files or folders that could not be read", self.unreadable_count),
            ("Lines that were searched only in their first 64 KiB", self.long_line_count),
        ] {
            if count > 0 {
                append_note(&mut text, &format!("{what}: {count}."));
            }
        }
        Ok(text.into())
    }
}

/// A search goes on past a file that it cannot read, but not past the end of its time or of its sandbox.
fn ends_search(error: &Error) -> bool {
    matches!(
        error.code.as_str(),
        code::CANCELLED | code::TIMED_OUT | code::SESSION_ENDED | code::SESSION_LOST
    )
}

/// The part of a line around a match.
fn excerpt(line: &[u8], match_start: usize) -> String {
    let latest_start = line.len().saturating_sub(MAX_SHOWN_LINE_BYTES);
    let start = match_start.saturating_sub(MAX_SHOWN_LINE_BYTES / 3).min(latest_start);
    let end = line.len().min(start + MAX_SHOWN_LINE_BYTES);
    let before = if start > 0 { "…" } else { "" };
    let after = if end < line.len() { "…" } else { "" };
    format!("{before}{}{after}", String::from_utf8_lossy(&line[start..end]))
}

//! `glob` and `grep`. They use only the session's file calls, so they need nothing of its image.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use pinfold_engine::{Files, walk_past};
use pinfold_model::{Error, FileKind, Result, code};
use regex::bytes::Regex;
use serde::Deserialize;
use utoipa::ToSchema;

use super::pattern::{self, PathPattern};
use super::source::{self, OUTPUT_PREFIX, Source, Watch};
use super::{REPLY_BYTES, Reply, Work, remark};
use crate::mcp::sandbox::Bench;

const MAX_RESULTS: usize = 500;
const SEARCHED_LINE_BYTES: usize = 64 << 10;
const SHOWN_LINE_BYTES: usize = 300;
const KERNEL_FOLDERS: [&str; 3] = ["/dev", "/proc", "/sys"];

/// List the files and folders in the sandbox whose paths match a pattern, in order of name. Folders end
/// in `/`. Links are not followed, and `.git` is not entered. It gives at most 500.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Glob {
    /// Such as `*` or `src/**/*.{c,h}`. `*`, `?` and `[a-z]` stay within a name, and `**` crosses folders.
    pattern: String,
    /// The folder to start from. The working folder by default.
    path: Option<String>,
}

/// Search the text files in the sandbox, and get each matching line as `PATH:NUMBER:TEXT`. Binary
/// files, links and `.git` are passed over. It gives at most 500 lines.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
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

/// What a search has found, and what it could not look at.
#[derive(Default)]
struct Findings {
    /// By path, and within one in the order found.
    results: Vec<(PathBuf, String)>,
    bytes: usize,
    unreadable: usize,
    long_lines: usize,
}

impl Work for Glob {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let only_folders = self.pattern.ends_with('/');
        let (folder, glob) = pattern::split(self.pattern.trim_end_matches('/'));
        let top = Path::new(self.path.as_deref().unwrap_or_default()).join(folder);
        let (pattern, mut found) = (PathPattern::new(glob)?, Findings::default());
        let ended =
            bench.in_files(|files| {
                found.walk(files, &top, &pattern, Watch::start(bench), |found, _, path, kind| {
                    match kind {
                        FileKind::Folder => found.add(path, "/".into()),
                        _ if only_folders => Ok(()),
                        _ => found.add(path, String::new()),
                    }
                })
            });
        found.reply(ended)
    }
}

impl Work for Grep {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let (literal, ignore_case) = (self.literal == Some(true), self.ignore_case == Some(true));
        let regex = pattern::text_pattern(&self.pattern, literal, ignore_case)?;
        let wanted = PathPattern::new(&match self.glob.as_deref().unwrap_or("*") {
            glob if glob.contains('/') => glob.trim_start_matches("./").to_owned(),
            name => format!("**/{name}"),
        })?;
        let (path, mut found) = (self.path.unwrap_or_default(), Findings::default());
        let top = Path::new(&path);
        if path.starts_with(OUTPUT_PREFIX) {
            let ended = source::open(bench, &path, 0, |source| found.scan(source, top, &regex));
            return found.reply(ended);
        }
        let ended = bench.in_files(|files| {
            let watch = Watch::start(bench);
            if !path.is_empty() && files.stat(top, true)?.kind != FileKind::Folder {
                return found.scan(Source::file(files, top, 0, watch), top, &regex);
            }
            found.walk(files, top, &wanted, watch, |found, files, path, kind| {
                if kind != FileKind::File {
                    return Ok(());
                }
                let mut source = Source::file(files, path, 0, watch);
                match source.is_binary() {
                    Ok(false) => found.scan(source, path, &regex),
                    Ok(true) => Ok(()),
                    Err(error) => excuse(error).map(|()| found.unreadable += 1),
                }
            })
        });
        found.reply(ended)
    }
}

impl Findings {
    /// Shows `visit` all that matches below `top`, by a path that the other tools take.
    fn walk(
        &mut self,
        files: &mut dyn Files,
        top: &Path,
        pattern: &PathPattern,
        watch: Watch,
        visit: impl Fn(&mut Self, &mut dyn Files, &Path, FileKind) -> Result<()>,
    ) -> Result<()> {
        let unreadable = Cell::new(0);
        let pass_over = |folder: &Path, error| match folder.as_os_str().is_empty() {
            true => Err(error),
            false => excuse(error).map(|()| unreadable.update(|count| count + 1)),
        };
        let start = Path::new(".").join(top);
        let ended = walk_past(files, &start, &pass_over, &mut |files, below, about| {
            watch.check()?;
            let path = top.join(below);
            if pattern.matches(below) {
                visit(self, files, path.strip_prefix(".").unwrap_or(&path), about.kind)?;
            }
            let is_kernels = KERNEL_FOLDERS.iter().any(|folder| path == Path::new(folder));
            Ok(pattern.reaches_into(below) && !below.ends_with(".git") && !is_kernels)
        });
        self.unreadable += unreadable.get();
        ended
    }

    fn scan(&mut self, mut source: Source, path: &Path, regex: &Regex) -> Result<()> {
        let (mut bytes, mut number) = (Vec::new(), 0u64);
        while let Some(line) = source.line(&mut bytes, SEARCHED_LINE_BYTES)? {
            number += 1;
            self.long_lines += usize::from(line.is_cut);
            let text = bytes.strip_suffix(b"\r").unwrap_or(&bytes);
            if let Some(found) = regex.find(text) {
                self.add(path, format!(":{number}:{}", excerpt(text, found.start())))?;
            }
        }
        Ok(())
    }

    /// Fails when the reply is full, which ends the search.
    fn add(&mut self, path: &Path, rest: String) -> Result<()> {
        if self.results.len() == MAX_RESULTS || self.bytes >= REPLY_BYTES {
            let hint = "narrow the pattern or the path";
            return Err(Error::new(code::OUTPUT_LOST, "there are more matches than fit", hint));
        }
        self.bytes += path.as_os_str().len() + rest.len();
        self.results.push((path.to_owned(), rest));
        Ok(())
    }

    fn reply(mut self, ended: Result<()>) -> Result<Reply> {
        self.results.sort_by(|a, b| a.0.cmp(&b.0));
        let lines = self.results.iter().map(|(path, rest)| format!("{}{rest}\n", path.display()));
        let mut text: String = lines.collect();
        match ended {
            Err(error) if text.is_empty() => return Err(error),
            Err(error) => {
                remark(&mut text, &format!("The search stopped early: {error}; {}.", error.hint));
            }
            Ok(()) if text.is_empty() => remark(&mut text, "Nothing matches."),
            Ok(()) => {}
        }
        for (count, what) in [
            (self.unreadable, "Files or folders that could not be read"),
            (self.long_lines, "Lines that were searched only in their first 64 KiB"),
        ] {
            if count > 0 {
                remark(&mut text, &format!("{what}: {count}."));
            }
        }
        Ok(text.into())
    }
}

/// A search goes on past one file's fault, but not past the end of its time or of its sandbox.
fn excuse(error: Error) -> Result<()> {
    let ends_all = [code::CANCELLED, code::TIMED_OUT, code::SESSION_ENDED, code::SESSION_LOST];
    if ends_all.contains(&&*error.code) { Err(error) } else { Ok(()) }
}

/// The part of a line around the match that starts at `at`.
fn excerpt(line: &[u8], at: usize) -> String {
    let latest = line.len().saturating_sub(SHOWN_LINE_BYTES);
    let start = at.saturating_sub(SHOWN_LINE_BYTES / 3).min(latest);
    let end = line.len().min(start + SHOWN_LINE_BYTES);
    let dots = |is_cut| if is_cut { "…" } else { "" };
    let shown = String::from_utf8_lossy(&line[start..end]);
    format!("{}{shown}{}", dots(start > 0), dots(end < line.len()))
}

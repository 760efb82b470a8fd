//! `COPY` and `ADD`.

use pinfold_model::Digest;

use super::error::{Problem, Result};
use super::stage::{FindFiles, StageState};
use super::statement::{Heredoc, Statement, Token, tokens};
use super::words::json_list;
use crate::copy::check_mode;
use crate::plan::{Copy, CopySource};

const COPY_FLAGS: [&str; 6] = ["--from", "--chown", "--chmod", "--link", "--parents", "--exclude"];
const ADD_FLAGS: [&str; 6] =
    ["--chown", "--chmod", "--link", "--exclude", "--checksum", "--unpack"];
const GIT_CURE: &str = "use `RUN git clone`, or ADD an archive of the repository";

#[derive(Debug)]
pub(super) struct CopyInstruction {
    is_add: bool,
    pub(super) from: Option<String>,
    /// Paths and URLs.
    sources: Vec<String>,
    heredocs: Vec<Heredoc>,
    destination: String,
    owner: Option<String>,
    mode: Option<String>,
    checksum: Option<String>,
    excludes: Vec<String>,
    is_linked: bool,
    keeps_parents: bool,
    unpacks: Option<bool>,
}

impl CopyInstruction {
    pub(super) fn parse(statement: Statement, escape: char) -> Result<Self> {
        let Statement { keyword, flags, arguments, heredocs, .. } = statement;
        let is_add = keyword == "ADD";
        if is_add && flags.has("--keep-git-dir") {
            return Err(Problem::unsupported("`ADD --keep-git-dir`", GIT_CURE));
        }
        flags.allow_only(&keyword, if is_add { &ADD_FLAGS } else { &COPY_FLAGS })?;
        let mut sources = json_list(&arguments)?.map_or_else(|| paths(&arguments, escape), Ok)?;
        let destination = sources.pop().filter(|_| !sources.is_empty() || !heredocs.is_empty());
        let destination = destination.ok_or_else(|| {
            let cure = format!("write `{keyword} SOURCE... DESTINATION`");
            Problem::invalid(format!("{keyword} needs a source and a destination"), cure)
        })?;
        let copy = Self {
            is_add,
            from: flags.value("--from")?,
            sources,
            heredocs,
            destination,
            owner: flags.value("--chown")?,
            mode: flags.value("--chmod")?,
            checksum: flags.value("--checksum")?,
            excludes: flags.values("--exclude")?,
            is_linked: flags.switch("--link")?.unwrap_or(false),
            keeps_parents: flags.switch("--parents")?.unwrap_or(false),
            unpacks: flags.switch("--unpack")?,
        };
        copy.from.as_deref().map(check_source_name).transpose()?;
        for source in &copy.sources {
            copy.check_source(source)?;
        }
        Ok(copy)
    }

    fn check_source(&self, source: &str) -> Result<()> {
        if is_git_repository(source) {
            return Err(Problem::unsupported("a Git repository as a source", GIT_CURE));
        }
        if is_url(source) && !self.is_add {
            return Err(Problem::invalid("COPY cannot download a URL", "use ADD"));
        }
        Ok(())
    }

    pub(super) fn plan(&self, state: &StageState, find_files: &mut FindFiles) -> Result<Copy> {
        let expander = state.expander();
        let checksum = expander.flag(self.checksum.as_deref())?;
        let checksum = checksum.as_deref().map(parse_checksum).transpose()?;
        let mut sources = Vec::new();
        for source in &self.sources {
            let source = expander.word(source)?;
            self.check_source(&source)?;
            sources.push(if is_url(&source) {
                CopySource::Url { url: source, checksum, unpacks: self.unpacks.unwrap_or(false) }
            } else {
                CopySource::Pattern(if source.is_empty() { ".".to_owned() } else { source })
            });
        }
        if checksum.is_some() && !matches!(sources[..], [CopySource::Url { .. }]) {
            let cure = "give each URL an ADD of its own";
            return Err(Problem::invalid("`--checksum` needs exactly one source, a URL", cure));
        }
        for heredoc in &self.heredocs {
            if heredoc.name.contains('/') || matches!(heredoc.name.as_str(), "." | "..") {
                let cause = format!("`{}` cannot be the name of a heredoc's file", heredoc.name);
                return Err(Problem::invalid(cause, "put the folder in the destination"));
            }
            let written = heredoc.contents();
            let contents = if heredoc.is_quoted { written } else { expander.heredoc(&written)? };
            let name = heredoc.name.clone();
            sources.push(CopySource::Inline { name, contents: contents.into_bytes(), mode: 0o644 });
        }
        let written = expander.word(&self.destination)?;
        let mut destination = state.absolute(&written)?;
        let is_folder = matches!(written.rsplit('/').next(), Some("" | "." | ".."));
        if is_folder && destination != "/" {
            destination.push('/');
        }
        let mode = expander.flag(self.mode.as_deref())?;
        mode.as_deref().map(check_mode).transpose()?;
        Ok(Copy {
            from: self.from.as_deref().map(find_files).transpose()?,
            sources,
            destination,
            owner: expander.flag(self.owner.as_deref())?,
            // Docker drops `--link` beside `--chmod`, so such a copy may rely on links in its destination.
            is_linked: self.is_linked && mode.is_none(),
            mode,
            keeps_parents: self.keeps_parents,
            excludes: self.excludes.clone(),
            unpacks: self.unpacks.unwrap_or(self.is_add),
        })
    }
}

/// The words that do not open a heredoc. The last is the destination.
fn paths(arguments: &str, escape: char) -> Result<Vec<String>> {
    let tokens = tokens(arguments, escape);
    if let Some(Token::Heredoc(_)) = tokens.last() {
        return Err(Problem::invalid("a heredoc cannot be the destination", "put a path after it"));
    }
    let words = tokens.into_iter().filter_map(|token| match token {
        Token::Word(word) => Some(word.to_owned()),
        Token::Heredoc(_) => None,
    });
    Ok(words.collect())
}

/// Which stages are needed is settled before any stage's variables are known, so `from` cannot use them.
pub(super) fn check_source_name(name: &str) -> Result<()> {
    if name.contains('$') {
        let cure = "add a stage such as `FROM $IMAGE AS source`, and name that";
        return Err(Problem::invalid("`from` cannot hold a variable", cure));
    }
    Ok(())
}

fn parse_checksum(text: &str) -> Result<Digest> {
    if text.starts_with("sha384:") || text.starts_with("sha512:") {
        return Err(Problem::unsupported("a checksum other than SHA-256", "give its `sha256:`"));
    }
    text.parse().map_err(|_| {
        let cure = "write `sha256:` and 64 lowercase hexadecimal digits";
        Problem::invalid(format!("`{text}` is not a checksum"), cure)
    })
}

fn is_url(source: &str) -> bool {
    source.starts_with("http://") || source.starts_with("https://")
}

/// A `git:` or `ssh:` URL, an HTTP one whose path ends in `.git`, or `USER@HOST:PATH`.
fn is_git_repository(source: &str) -> bool {
    if is_url(source) {
        let without_query = source.split(['?', '#']).next().unwrap_or(source);
        return without_query.splitn(4, '/').nth(3).is_some_and(|path| path.ends_with(".git"));
    }
    let is_name = |text: &str| {
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    source.split_once(':').is_some_and(|(start, rest)| match start.split_once('@') {
        Some((user, host)) => is_name(user) && is_name(host),
        None => matches!(start, "git" | "ssh") && rest.starts_with("//"),
    })
}

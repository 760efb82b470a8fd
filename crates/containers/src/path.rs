//! Parses a path in the tree, and says whether what it names can be read or written.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use pinfold_model::{Error, Result, code};

use crate::errors::{not_readable, not_writable, path_not_found};

const MAX_FILE_PATH_BYTES: usize = 4096;
/// Everything but the characters that RFC 3986 calls unreserved.
const ENCODED_CHARACTERS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// A path in the tree. Where a variant has an optional file, `None` is the folder that holds those files.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum TreePath {
    Root,
    Providers,
    /// `providers/ID`
    Provider(String, Option<ProviderFile>),
    New,
    Policy,
    Usage,
    Auth(Option<AuthFile>),
    Identity(Option<IdentityFile>),
    Sessions,
    /// `sessions/ID`, or `sessions/USER@ID`
    Session(String, SessionPath),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ProviderFile {
    Info,
    Images,
    Health,
    Handlers,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AuthFile {
    Status,
    Token,
    Challenge,
    Credits,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IdentityFile {
    Pubkey,
    Sign,
}

/// A path within `sessions/ID`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum SessionPath {
    Root,
    /// A report on the command with this id, or with `None`, on the session itself.
    Report(Option<String>, ReportFile),
    Usage,
    Patch,
    Ctl,
    /// `exec`
    Execs,
    /// `exec/new`
    NewExec,
    /// `exec/ID`
    Exec(String),
    /// `files`
    Files,
    /// `files/PATH`, with the path decoded.
    File(PathBuf, FileView),
}

/// The files that both a session and a command have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReportFile {
    Status,
    Result,
    Output,
    Outcome,
}

/// Which part or aspect of a sandbox's file a path names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FileView {
    Whole,
    Range {
        offset: u64,
        length: Option<u64>,
    },
    /// The folder that holds `meta` and `chunks`.
    Parts,
    Meta,
    Chunks,
    Chunk(u64),
}

#[cfg(target_os = "linux")]
impl FileView {
    /// All of a file as a range, so that a write changes only the bytes that it covers.
    pub(crate) const IN_PLACE: Self = Self::Range { offset: 0, length: None };
}

/// What can be done with the thing that a path names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PathKind {
    Folder,
    ReadOnly,
    WriteOnly,
    ReadWrite,
}

impl PathKind {
    pub(crate) fn is_readable(self) -> bool {
        matches!(self, Self::ReadOnly | Self::ReadWrite)
    }

    pub(crate) fn is_writable(self) -> bool {
        matches!(self, Self::WriteOnly | Self::ReadWrite)
    }
}

impl TreePath {
    pub(crate) fn parse(path: &str) -> Result<Self> {
        let segments: Vec<_> = path.split('/').filter(|segment| !segment.is_empty()).collect();
        Ok(match segments.strip_prefix(&["containers"]).unwrap_or(&segments) {
            [] => Self::Root,
            ["providers"] => Self::Providers,
            ["providers", id] => Self::Provider(id.to_string(), None),
            ["providers", id, name] => {
                Self::Provider(id.to_string(), Some(ProviderFile::parse(name)?))
            }
            ["new"] => Self::New,
            ["policy"] => Self::Policy,
            ["usage"] => Self::Usage,
            ["auth"] => Self::Auth(None),
            ["auth", "status"] => Self::Auth(Some(AuthFile::Status)),
            ["auth", "token"] => Self::Auth(Some(AuthFile::Token)),
            ["auth", "challenge"] => Self::Auth(Some(AuthFile::Challenge)),
            ["auth", "credits"] => Self::Auth(Some(AuthFile::Credits)),
            ["identity"] => Self::Identity(None),
            ["identity", "pubkey"] => Self::Identity(Some(IdentityFile::Pubkey)),
            ["identity", "sign"] => Self::Identity(Some(IdentityFile::Sign)),
            ["sessions"] => Self::Sessions,
            ["sessions", id, rest @ ..] => Self::Session(id.to_string(), SessionPath::parse(rest)?),
            _ => return Err(path_not_found()),
        })
    }

    pub(crate) fn kind(&self) -> PathKind {
        match self {
            Self::Root | Self::Providers | Self::Sessions => PathKind::Folder,
            Self::Provider(_, None) | Self::Auth(None) | Self::Identity(None) => PathKind::Folder,
            Self::New
            | Self::Auth(Some(AuthFile::Token))
            | Self::Identity(Some(IdentityFile::Sign)) => PathKind::WriteOnly,
            Self::Auth(Some(AuthFile::Challenge)) => PathKind::ReadWrite,
            Self::Session(_, path) => path.kind(),
            _ => PathKind::ReadOnly,
        }
    }

    pub(crate) fn check_readable(&self) -> Result<()> {
        if self.kind().is_readable() { Ok(()) } else { Err(not_readable()) }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.kind().is_writable() { Ok(()) } else { Err(not_writable()) }
    }
}

impl SessionPath {
    fn parse(segments: &[&str]) -> Result<Self> {
        Ok(match segments {
            [] => Self::Root,
            ["usage"] => Self::Usage,
            ["patch"] => Self::Patch,
            ["ctl"] => Self::Ctl,
            ["exec"] => Self::Execs,
            ["exec", "new"] => Self::NewExec,
            ["exec", id] => Self::Exec(id.to_string()),
            ["exec", id, name] => Self::Report(Some(id.to_string()), ReportFile::parse(name)?),
            ["files"] => Self::Files,
            ["files", name, rest @ ..] => Self::parse_file(name, rest)?,
            [name] => Self::Report(None, ReportFile::parse(name)?),
            _ => return Err(path_not_found()),
        })
    }

    /// `name` is an encoded path, perhaps with a query. With an encoded slash at its end, it names the file's parts.
    fn parse_file(name: &str, rest: &[&str]) -> Result<Self> {
        let (name, query) = match name.split_once('?') {
            Some((name, query)) => (name, Some(query)),
            None => (name, None),
        };
        let without_slash = name.strip_suffix("%2F").or(name.strip_suffix("%2f"));
        let path = decode_file_path(without_slash.unwrap_or(name))?;
        let view = match (query, rest) {
            (Some(query), []) => parse_range(query)?,
            (None, []) if without_slash.is_some() => FileView::Parts,
            (None, []) => FileView::Whole,
            (None, ["meta"]) => FileView::Meta,
            (None, ["chunks"]) => FileView::Chunks,
            (None, ["chunks", number]) => {
                FileView::Chunk(number.parse().map_err(|_| path_not_found())?)
            }
            _ => return Err(invalid_file_path("has a bare /")),
        };
        Ok(Self::File(path, view))
    }

    fn kind(&self) -> PathKind {
        match self {
            Self::Root | Self::Execs | Self::Exec(_) | Self::Files => PathKind::Folder,
            Self::Report(..) | Self::Usage | Self::Patch => PathKind::ReadOnly,
            Self::Ctl | Self::NewExec => PathKind::WriteOnly,
            Self::File(_, FileView::Parts | FileView::Chunks) => PathKind::Folder,
            Self::File(_, FileView::Meta) => PathKind::ReadOnly,
            Self::File(..) => PathKind::ReadWrite,
        }
    }
}

impl ProviderFile {
    fn parse(name: &str) -> Result<Self> {
        match name {
            "handlers" => Ok(Self::Handlers),
            "health" => Ok(Self::Health),
            "images" => Ok(Self::Images),
            "info" => Ok(Self::Info),
            _ => Err(path_not_found()),
        }
    }
}

impl ReportFile {
    pub(crate) const NAMES: [&str; 4] = ["outcome", "output", "result", "status"];

    fn parse(name: &str) -> Result<Self> {
        match name {
            "outcome" => Ok(Self::Outcome),
            "output" => Ok(Self::Output),
            "result" => Ok(Self::Result),
            "status" => Ok(Self::Status),
            _ => Err(path_not_found()),
        }
    }
}

/// The name in `files` of a path in the sandbox.
pub(crate) fn encode_file_path(path: &Path) -> String {
    percent_encode(path.as_os_str().as_bytes(), ENCODED_CHARACTERS).to_string()
}

/// The result is always below the working folder, as far as its spelling goes.
fn decode_file_path(name: &str) -> Result<PathBuf> {
    let starts_with_hex_pair =
        |text: &str| text.len() >= 2 && text.bytes().take(2).all(|byte| byte.is_ascii_hexdigit());
    let bytes: Vec<_> = percent_decode_str(name).collect();
    if !name.split('%').skip(1).all(starts_with_hex_pair) {
        Err(invalid_file_path("has a % that starts no escape"))
    } else if bytes.len() > MAX_FILE_PATH_BYTES {
        Err(invalid_file_path("is too long"))
    } else if bytes.contains(&0) || bytes.contains(&b'\\') {
        Err(invalid_file_path("holds a NUL or a backslash"))
    } else if bytes.split(|byte| *byte == b'/').any(|segment| matches!(segment, b"" | b"." | b".."))
    {
        Err(invalid_file_path("is absolute, or has an empty, `.` or `..` segment"))
    } else {
        Ok(OsStr::from_bytes(&bytes).into())
    }
}

fn parse_range(query: &str) -> Result<FileView> {
    let mut offset = 0;
    let mut length = None;
    for pair in query.split('&') {
        match pair.split_once('=').map(|(name, value)| (name, value.parse())) {
            Some(("offset", Ok(value))) => offset = value,
            Some(("len", Ok(value))) => length = Some(value),
            _ => {
                return Err(invalid_file_path(
                    "is followed by something other than ?offset=N&len=N",
                ));
            }
        }
    }
    Ok(FileView::Range { offset, length })
}

fn invalid_file_path(problem: &str) -> Error {
    let hint = format!(
        "write it from the working folder, URL-encoded as in src%2Fmain.rs, in at most {MAX_FILE_PATH_BYTES} bytes"
    );
    Error::new(code::INVALID_PATH, format!("the file's path {problem}"), hint)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse_file(name: &str) -> Result<(PathBuf, FileView)> {
        match TreePath::parse(&format!("/containers/sessions/1/files/{name}"))? {
            TreePath::Session(_, SessionPath::File(path, view)) => Ok((path, view)),
            _ => Err(path_not_found()),
        }
    }

    #[test]
    fn a_file_has_views_and_no_way_out() {
        for (name, path, view) in [
            ("a%20b%2Fc..d", "a b/c..d", FileView::Whole),
            ("meta/meta", "meta", FileView::Meta),
            ("a%2F/chunks/2", "a", FileView::Chunk(2)),
            ("a%3F?len=2&offset=1", "a?", FileView::Range { offset: 1, length: Some(2) }),
        ] {
            assert_eq!(parse_file(name), Ok((path.into(), view)));
        }
        let long = "a".repeat(4097);
        for name in [
            "..",
            "%2E%2E%2Fa",
            "a%2F..%2Fb",
            "%2Fetc",
            "a%2F%2Fb",
            "a%5Cb",
            "a%00",
            "a%",
            "a/b",
            "a?x=1",
            &long,
        ] {
            assert_eq!(parse_file(name).unwrap_err().code, code::INVALID_PATH, "{name}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn encoding_is_undone(path in r"[^/\\\x00.][^/\\\x00]{0,6}(/[a%?. ]{0,3}b){0,2}") {
            prop_assert_eq!(parse_file(&encode_file_path(path.as_ref())), Ok((path.into(), FileView::Whole)));
        }

        #[test]
        fn whatever_is_accepted_stays_below_the_working_folder(name in r"(a|\.|%2[EFef]|%25|/|\?){1,8}") {
            if let Ok((path, _)) = parse_file(&name) {
                prop_assert!(path.components().all(|part| matches!(part, std::path::Component::Normal(_))));
            }
        }
    }
}

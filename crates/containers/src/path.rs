//! What a path in the tree names, and what may be done with it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use pinfold_model::{Error, Result, code};

const MAX_PATH_BYTES: usize = 4096;
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// `None` in a variant is the folder itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Node {
    Root,
    Providers,
    Provider(String, Option<ProviderFile>),
    New,
    Policy,
    Usage,
    Auth(Option<Auth>),
    Identity(Option<Identity>),
    Sessions,
    Session(String, Part),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ProviderFile {
    Info,
    Images,
    Health,
    Handlers,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Auth {
    Status,
    Token,
    Challenge,
    Credits,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Identity {
    Pubkey,
    Sign,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Part {
    Top,
    /// Of the session, or of the command with this id.
    Report(Option<String>, Report),
    Usage,
    Patch,
    Ctl,
    Execs,
    NewExec,
    Exec(String),
    Files,
    File(PathBuf, View),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Report {
    Status,
    Result,
    Output,
    Outcome,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum View {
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

/// Neither is a folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Access {
    pub(crate) read: bool,
    pub(crate) write: bool,
}

impl Access {
    pub(crate) const READ: Self = Self { read: true, write: false };
    pub(crate) const WRITE: Self = Self { read: false, write: true };
    pub(crate) const FOLDER: Self = Self { read: false, write: false };

    pub(crate) fn denied(self) -> Error {
        let message = if self.write { "that cannot be written" } else { "that cannot be read" };
        Error::new(code::FILE_DENIED, message, "docs/containers.md says what each file takes")
    }
}

impl Node {
    pub(crate) fn parse(path: &str) -> Result<Self> {
        let names: Vec<_> = path.split('/').filter(|name| !name.is_empty()).collect();
        Ok(match names.strip_prefix(&["containers"]).unwrap_or(&names) {
            [] => Self::Root,
            ["providers"] => Self::Providers,
            ["providers", id, rest @ ..] => Self::Provider(
                (*id).to_owned(),
                match rest {
                    [] => None,
                    ["info"] => Some(ProviderFile::Info),
                    ["images"] => Some(ProviderFile::Images),
                    ["handlers"] => Some(ProviderFile::Handlers),
                    ["health"] => Some(ProviderFile::Health),
                    _ => return Err(not_found()),
                },
            ),
            ["new"] => Self::New,
            ["policy"] => Self::Policy,
            ["usage"] => Self::Usage,
            ["auth"] => Self::Auth(None),
            ["auth", "status"] => Self::Auth(Some(Auth::Status)),
            ["auth", "token"] => Self::Auth(Some(Auth::Token)),
            ["auth", "challenge"] => Self::Auth(Some(Auth::Challenge)),
            ["auth", "credits"] => Self::Auth(Some(Auth::Credits)),
            ["identity"] => Self::Identity(None),
            ["identity", "pubkey"] => Self::Identity(Some(Identity::Pubkey)),
            ["identity", "sign"] => Self::Identity(Some(Identity::Sign)),
            ["sessions"] => Self::Sessions,
            ["sessions", id, rest @ ..] => Self::Session((*id).to_owned(), Part::parse(rest)?),
            _ => return Err(not_found()),
        })
    }

    pub(crate) fn access(&self) -> Access {
        use Part::{Ctl, Exec, Execs, File, Files, NewExec, Top};
        match self {
            Self::Root
            | Self::Providers
            | Self::Sessions
            | Self::Provider(_, None)
            | Self::Identity(None)
            | Self::Auth(None) => Access::FOLDER,
            Self::Session(
                _,
                Top | Execs | Exec(_) | Files | File(_, View::Parts | View::Chunks),
            ) => Access::FOLDER,
            Self::New
            | Self::Auth(Some(Auth::Token))
            | Self::Identity(Some(Identity::Sign))
            | Self::Session(_, Ctl | NewExec) => Access::WRITE,
            Self::Auth(Some(Auth::Challenge))
            | Self::Session(_, File(_, View::Whole | View::Range { .. } | View::Chunk(_))) => {
                Access { read: true, write: true }
            }
            _ => Access::READ,
        }
    }

    pub(crate) fn permit(self, wanted: Access) -> Result<Self> {
        let own = self.access();
        match wanted.read && !own.read || wanted.write && !own.write {
            true => Err(wanted.denied()),
            false => Ok(self),
        }
    }
}

impl Part {
    fn parse(names: &[&str]) -> Result<Self> {
        Ok(match names {
            [] => Self::Top,
            ["usage"] => Self::Usage,
            ["patch"] => Self::Patch,
            ["ctl"] => Self::Ctl,
            ["exec"] => Self::Execs,
            ["exec", "new"] => Self::NewExec,
            ["exec", id] => Self::Exec((*id).to_owned()),
            ["exec", id, name] => Self::Report(Some((*id).to_owned()), Report::parse(name)?),
            ["files"] => Self::Files,
            ["files", name, rest @ ..] => {
                let (name, query) =
                    name.split_once('?').map_or((*name, None), |(name, own)| (name, Some(own)));
                let folder = name.strip_suffix("%2F").or(name.strip_suffix("%2f"));
                let path = decode(folder.unwrap_or(name))?;
                let view = match (query, rest) {
                    (Some(query), []) => range(query)?,
                    (None, []) => folder.map_or(View::Whole, |_| View::Parts),
                    (None, ["meta"]) => View::Meta,
                    (None, ["chunks"]) => View::Chunks,
                    (None, ["chunks", number]) => {
                        View::Chunk(number.parse().map_err(|_| not_found())?)
                    }
                    _ => return Err(invalid("has a bare /")),
                };
                Self::File(path, view)
            }
            [name] => Self::Report(None, Report::parse(name)?),
            _ => return Err(not_found()),
        })
    }
}

impl Report {
    pub(crate) const NAMES: [&str; 4] = ["outcome", "output", "result", "status"];

    fn parse(name: &str) -> Result<Self> {
        let all = [Self::Outcome, Self::Output, Self::Result, Self::Status];
        Self::NAMES
            .iter()
            .position(|own| *own == name)
            .map(|index| all[index])
            .ok_or_else(not_found)
    }
}

pub(crate) fn encode(path: &Path) -> String {
    percent_encode(path.as_os_str().as_bytes(), ENCODED).to_string()
}

fn decode(name: &str) -> Result<PathBuf> {
    let is_escape =
        |rest: &str| rest.len() >= 2 && rest.bytes().take(2).all(|byte| byte.is_ascii_hexdigit());
    let bytes: Vec<_> = percent_decode_str(name).collect();
    if !name.split('%').skip(1).all(is_escape) {
        Err(invalid("has a % that starts no escape"))
    } else if bytes.len() > MAX_PATH_BYTES {
        Err(invalid("is too long"))
    } else if bytes.contains(&0) || bytes.contains(&b'\\') {
        Err(invalid("holds a NUL or a backslash"))
    } else if bytes.split(|byte| *byte == b'/').any(|part| matches!(part, b"" | b"." | b"..")) {
        Err(invalid("is absolute, or has an empty, `.` or `..` segment"))
    } else {
        Ok(OsStr::from_bytes(&bytes).into())
    }
}

fn range(query: &str) -> Result<View> {
    let (mut offset, mut length) = (0, None);
    for pair in query.split('&') {
        match pair.split_once('=').map(|(name, value)| (name, value.parse())) {
            Some(("offset", Ok(value))) => offset = value,
            Some(("len", Ok(value))) => length = Some(value),
            _ => return Err(invalid("is followed by something other than ?offset=N&len=N")),
        }
    }
    Ok(View::Range { offset, length })
}

fn invalid(fault: &str) -> Error {
    let hint = format!(
        "write it from the working folder, URL-encoded as in src%2Fmain.rs, in at most {MAX_PATH_BYTES} bytes"
    );
    Error::new(code::INVALID_PATH, format!("the file's path {fault}"), hint)
}

pub(crate) fn not_found() -> Error {
    Error::new(code::FILE_NOT_FOUND, "the tree has no such path", "list the folder above it")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn file(name: &str) -> Result<(PathBuf, View)> {
        match Node::parse(&format!("/containers/sessions/1/files/{name}"))? {
            Node::Session(_, Part::File(path, view)) => Ok((path, view)),
            _ => Err(not_found()),
        }
    }

    #[test]
    fn a_file_has_views_and_no_way_out() {
        for (name, path, view) in [
            ("a%20b%2Fc..d", "a b/c..d", View::Whole),
            ("meta/meta", "meta", View::Meta),
            ("a%2F/chunks/2", "a", View::Chunk(2)),
            ("a%3F?len=2&offset=1", "a?", View::Range { offset: 1, length: Some(2) }),
        ] {
            assert_eq!(file(name), Ok((path.into(), view)));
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
            assert_eq!(file(name).unwrap_err().code, code::INVALID_PATH, "{name}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn encoding_is_undone(path in r"[^/\\\x00.][^/\\\x00]{0,6}(/[a%?. ]{0,3}b){0,2}") {
            prop_assert_eq!(file(&encode(path.as_ref())), Ok((path.into(), View::Whole)));
        }

        #[test]
        fn whatever_is_accepted_stays_below_the_working_folder(name in r"(a|\.|%2[EFef]|%25|/|\?){1,8}") {
            if let Ok((path, _)) = file(&name) {
                prop_assert!(path.components().all(|part| matches!(part, std::path::Component::Normal(_))));
            }
        }
    }
}

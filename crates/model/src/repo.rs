//! The Git repository that a job starts from.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::job::is_default;
use crate::{EgressRule, Error, Result, SecretRef, check_path, check_secret_name, code};

const MAX_URL_BYTES: usize = 2048;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Repo {
    #[schema(value_type = String)]
    pub url: RepoUrl,
    /// A branch, tag or commit. Without one, the repository's default branch.
    #[serde(default, alias = "ref", skip_serializing_if = "is_default")]
    pub git_ref: Option<String>,
    /// The folder of the repository in which commands start.
    #[serde(default, skip_serializing_if = "is_default")]
    pub subdir: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub auth: Option<RepoAuth>,
    /// Puts the job's changes in its outcome.
    #[serde(default, skip_serializing_if = "is_default")]
    pub patch: bool,
}

/// `secret_path` is a stored secret's name, with or without `/secrets/` before it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub enum RepoAuth {
    Token { secret_path: String },
    Ssh { secret_path: String },
}

/// A repository's URL. It holds no password, and nothing that Git could take for an option or a helper's name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct RepoUrl {
    text: String,
    place: RepoPlace,
}

/// Where a repository is, and by which protocol it is reached.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RepoPlace {
    Https(EgressRule),
    Ssh(EgressRule),
    /// An unencrypted `http://` or `git://` server.
    Plain(EgressRule),
    Local(PathBuf),
}

impl Repo {
    pub fn new(url: RepoUrl) -> Self {
        Self { url, git_ref: None, subdir: None, auth: None, patch: false }
    }

    /// The secret that logs in, with the one host that may be shown it.
    pub fn secret(&self) -> Option<SecretRef> {
        let (RepoAuth::Token { secret_path } | RepoAuth::Ssh { secret_path }) =
            self.auth.as_ref()?;
        let name = secret_name(secret_path).to_owned();
        Some(SecretRef { name, destination: self.url.host()?.clone() })
    }

    pub(crate) fn check(&self) -> Result<()> {
        let is_invalid_ref = |name: &String| {
            !(1..=255).contains(&name.len())
                || name.starts_with('-')
                || name.contains(|c: char| c.is_control() || " ~^:?*[\\".contains(c))
        };
        if self.git_ref.as_ref().is_some_and(is_invalid_ref) {
            return Err(invalid("that is not a Git ref", "give a branch, a tag or a commit"));
        }
        if let Some(subdir) = &self.subdir {
            check_path(subdir.as_ref())?;
            if subdir.starts_with('/') {
                return Err(invalid("`subdir` is absolute", "write it from the repository's top"));
            }
        }
        match (&self.auth, &self.url.place) {
            (Some(RepoAuth::Token { secret_path }), RepoPlace::Https(_))
            | (Some(RepoAuth::Ssh { secret_path }), RepoPlace::Ssh(_)) => {
                check_secret_name(secret_name(secret_path))
            }
            (None, RepoPlace::Ssh(_)) => Err(invalid(
                "an SSH repository needs a key",
                "store one with `pinfold secret set NAME`, and name it by --repo-secret or `auth`",
            )),
            (None, _) => Ok(()),
            (Some(_), _) => Err(invalid(
                "the repository's login does not fit its URL",
                "use a token with https://, and a key with SSH",
            )),
        }
    }
}

/// The name in a path such as `/secrets/token`.
pub fn secret_name(path: &str) -> &str {
    path.strip_prefix("/secrets/").unwrap_or(path)
}

impl RepoUrl {
    pub fn place(&self) -> &RepoPlace {
        &self.place
    }

    pub fn host(&self) -> Option<&EgressRule> {
        match &self.place {
            RepoPlace::Https(host) | RepoPlace::Ssh(host) | RepoPlace::Plain(host) => Some(host),
            RepoPlace::Local(_) => None,
        }
    }
}

impl FromStr for RepoUrl {
    type Err = Error;

    /// No error quotes the text, since a URL may hold a password.
    fn from_str(text: &str) -> Result<Self> {
        if !(1..=MAX_URL_BYTES).contains(&text.len()) || text.contains(char::is_control) {
            return Err(malformed_url());
        }
        let place = match (text.split_once("://"), text.split_once(':')) {
            (Some(("file", path)), _) if path.starts_with('/') => RepoPlace::Local(path.into()),
            (Some((scheme, rest)), _) => {
                let (authority, _) = rest.split_once('/').ok_or_else(malformed_url)?;
                match scheme {
                    "https" => RepoPlace::Https(parse_authority(authority, 443, false)?),
                    "ssh" => RepoPlace::Ssh(parse_authority(authority, 22, true)?),
                    "http" => RepoPlace::Plain(parse_authority(authority, 80, false)?),
                    "git" => RepoPlace::Plain(parse_authority(authority, 9418, false)?),
                    _ => return Err(malformed_url()),
                }
            }
            (None, Some((authority, path))) if !authority.contains('/') => {
                // `HELPER::ADDRESS` would run a program, and `USER:PASSWORD@HOST` is no path.
                if path.is_empty() || path.starts_with([':', '-']) || path.contains('@') {
                    return Err(malformed_url());
                }
                RepoPlace::Ssh(parse_authority(authority, 22, true)?)
            }
            (None, _) => RepoPlace::Local(text.into()),
        };
        Ok(Self { text: text.to_owned(), place })
    }
}

/// Parses `[USER@]HOST[:PORT]`. Only SSH may name a user, since elsewhere that could be a token.
fn parse_authority(authority: &str, default_port: u16, allows_user: bool) -> Result<EgressRule> {
    let host = match authority.rsplit_once('@') {
        None => authority,
        Some((user, host)) if allows_user && is_user_name(user) => host,
        Some(_) => {
            let hint =
                "store it with `pinfold secret set NAME`, and name it by --repo-secret or `auth`";
            return Err(invalid("the repository's URL holds a login", hint));
        }
    };
    if host.trim() != host {
        return Err(malformed_url());
    }
    let has_port = host.contains(':') && !host.ends_with(']');
    let rule = if has_port { host.to_owned() } else { format!("{host}:{default_port}") };
    EgressRule::parse_exact(&rule).map_err(|_| malformed_url())
}

fn is_user_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

fn malformed_url() -> Error {
    let hint = "write https://HOST/PATH, ssh://USER@HOST/PATH, USER@HOST:PATH or a local path";
    invalid("that is not a repository's URL", hint)
}

impl fmt::Display for RepoUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

crate::as_text!(RepoUrl);

fn invalid(message: &str, hint: &str) -> Error {
    Error::new(code::INVALID_JOB, message, hint)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_url_names_its_one_host() {
        for (typed, host) in [
            ("https://GitHub.com/a/b.git", Some("github.com")),
            ("http://a.test:8080/b", Some("a.test:8080")),
            ("git://a.test/b", Some("a.test:9418")),
            ("ssh://git@[2001:db8::1]/b", Some("[2001:db8::1]:22")),
            ("git@a.test:b/c.git", Some("a.test:22")),
            ("file:///a/b", None),
            ("./a:b", None),
            (".", None),
        ] {
            let url: RepoUrl = typed.parse().unwrap();
            assert_eq!(url.host().map(ToString::to_string).as_deref(), host, "{typed}");
        }
    }

    #[test]
    fn logins_helpers_and_options_are_refused_unquoted() {
        for typed in [
            "",
            "https://me:hunter2@a.test/b",
            "https://hunter2@a.test/b",
            "ssh://me:hunter2@a.test/b",
            "me:hunter2@a.test/b",
            "ssh://-oProxyCommand=hunter2/b",
            "ext::sh -c hunter2",
            "a.test:-hunter2",
            "ftp://a.test/hunter2",
            "https://a.test",
            "https://a.test/hunter2\n",
        ] {
            let error = typed.parse::<RepoUrl>().unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB, "{typed}");
            assert!(!error.message.contains("hunter2"), "{typed}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn no_remote_url_reads_as_an_option(text in "(ssh://|https://)?[a@:/. -]{0,9}") {
            if let Some(url) = text.parse::<RepoUrl>().ok().filter(|url| url.host().is_some()) {
                let authority = text.split("://").last().unwrap();
                prop_assert!(!authority.starts_with(['-', ' ']) && url.to_string() == text);
            }
        }
    }
}

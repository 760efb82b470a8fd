//! Who may open each port of a session: its tokens, and whether it is public.
//!
//! They are stored in `server/previews/ID.json`, which both the server and the command line change. Nothing is cached.
//! Each grant names the API key that made it, and ends when that key is revoked. The file holds the tokens themselves,
//! so that asking for a link again does not break the one that was given before.

use std::collections::BTreeMap;
use std::fs;

use pinfold_auth::{ApiKeyInfo, ApiKeys};
use pinfold_engine::{Engine, Session};
use pinfold_model::{Digest, Error, Result, SessionState, code};
use pinfold_state::{FileLock, LockMode, new_id};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::PreviewOrigin;
use super::credentials::TOKEN_PARAMETER;
use super::hosts::PreviewTarget;
use crate::e2b::ENVD_PORT;
use crate::failure::invalid_request;
use crate::quota::Quota;

const FOLDER: &str = "server/previews";
const VERSION: u32 = 1;
/// The file is read for every request, so it must stay small.
const MAX_PORTS: usize = 64;
/// Stands in place of a key's id, in a grant that was made on the command line.
const COMMAND_LINE: &str = "command-line";

/// A port that has a token or is public.
#[derive(Serialize, ToSchema)]
pub struct Preview {
    pub port: u16,
    /// It holds no token.
    pub url: String,
    /// Whether `url` opens without a token.
    pub public: bool,
}

/// A preview, with what opens it.
#[derive(Serialize, ToSchema)]
pub struct PreviewLink {
    #[serde(flatten)]
    pub preview: Preview,
    /// A program sends this in the header `Pinfold-Preview-Token`.
    pub token: String,
    /// The URL with the token, for a browser.
    pub link: String,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct GrantsFile {
    version: u32,
    /// The session's owner. It is here so that a request can be admitted before the session is opened.
    agent: Option<String>,
    ports: BTreeMap<u16, StoredGrants>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct StoredGrants {
    /// Each token, by the id of the key that it was given to.
    tokens: BTreeMap<String, String>,
    /// The id of the key that made the port public.
    public_by: Option<String>,
}

/// The grants of one port that hold now.
pub(super) struct PortGrants {
    target: PreviewTarget,
    agent: Option<String>,
    tokens: Vec<(String, Option<ApiKeyInfo>)>,
    pub(super) is_public: bool,
}

/// Why a request was let in. Its connection is closed when that no longer holds.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Admission {
    pub(super) target: PreviewTarget,
    /// The session's owner, or `None` for the operator.
    pub(crate) agent: Option<String>,
    /// `None` if it was let in because the port is public.
    pub(super) token: Option<String>,
}

impl Admission {
    /// Strangers are counted apart, so that they cannot lock out those who have a token.
    pub(crate) fn quota(&self) -> Quota {
        if self.token.is_some() { Quota::PrivatePreview } else { Quota::PublicPreview }
    }
}

/// Reads and changes the grants of every session in a state folder. Its methods block.
pub struct Previews<'a> {
    engine: &'a Engine,
}

pub(crate) fn parse_port(text: &str) -> Result<u16> {
    text.parse().map_err(|source| not_a_port().with_source(source))
}

fn not_a_port() -> Error {
    invalid_request("that is not a port", "give a number from 1 to 65535")
}

impl<'a> Previews<'a> {
    pub fn new(engine: &'a Engine) -> Self {
        Self { engine }
    }

    /// Gives a port's link, and makes its token if there is none yet. `public` changes whether the port needs one.
    /// Without a `key`, it acts as the operator. The caller must have checked that the session is the key's own.
    #[tracing::instrument(name = "share_preview", level = "debug", skip_all)]
    pub fn share(
        &self,
        origin: &PreviewOrigin,
        session: &dyn Session,
        port: u16,
        public: Option<bool>,
        key: Option<&ApiKeyInfo>,
    ) -> Result<PreviewLink> {
        check_can_share(session, port)?;
        if public == Some(true) {
            // guard: public-preview-needs-the-publish-power
            self.check_may_publish(key)?;
        }
        let target = PreviewTarget { session: session.id().to_owned(), port };
        let url = origin.url(&target)?;
        let grantor = key.map_or(COMMAND_LINE, |key| &key.id);
        let token = self.update(session, |ports| {
            // guard: previews-per-session-are-limited
            if ports.len() >= MAX_PORTS && !ports.contains_key(&port) {
                let message = format!("the session has previews of {MAX_PORTS} ports already");
                return Err(invalid_request(message, "revoke one that is no longer needed"));
            }
            let grants = ports.entry(port).or_default();
            if let Some(public) = public {
                grants.public_by = public.then(|| grantor.to_owned());
            }
            let new_token = || format!("preview_{}{}", new_id(), new_id());
            Ok(grants.tokens.entry(grantor.to_owned()).or_insert_with(new_token).clone())
        })?;
        let link = format!("{url}?{TOKEN_PARAMETER}={token}");
        let public = self.grants(&target)?.is_public;
        Ok(PreviewLink { preview: Preview { port, url, public }, token, link })
    }

    /// Revokes every token of a port, and makes it private.
    #[tracing::instrument(name = "revoke_preview", level = "debug", skip_all)]
    pub fn revoke(&self, session: &dyn Session, port: u16) -> Result<()> {
        self.update(session, |ports| Ok(ports.remove(&port))).map(drop)
    }

    /// The ports that someone can open, in order.
    pub fn list(&self, origin: &PreviewOrigin, session: &dyn Session) -> Result<Vec<Preview>> {
        let mut previews = Vec::new();
        for port in self.read(session.id())?.ports.into_keys() {
            let grants = self.grants(&PreviewTarget { session: session.id().to_owned(), port })?;
            if grants.is_public || !grants.tokens.is_empty() {
                let url = origin.url(&grants.target)?;
                previews.push(Preview { port, url, public: grants.is_public });
            }
        }
        Ok(previews)
    }

    pub(super) fn grants(&self, target: &PreviewTarget) -> Result<PortGrants> {
        let GrantsFile { agent, mut ports, .. } = self.read(&target.session)?;
        let stored = ports.remove(&target.port).unwrap_or_default();
        let mut tokens = Vec::new();
        for (grantor, token) in stored.tokens {
            tokens.extend(self.live_grantor(&grantor)?.map(|key| (token, key)));
        }
        let publisher = stored.public_by.map(|grantor| self.live_grantor(&grantor)).transpose()?;
        let is_public = publisher.flatten().is_some_and(|key| {
            // guard: public-preview-ends-with-the-power
            self.check_may_publish(key.as_ref()).is_ok()
        });
        Ok(PortGrants { target: target.clone(), agent, tokens, is_public })
    }

    /// A file that cannot be read just now revokes nothing, although it admits no new request.
    pub(super) fn is_revoked(&self, admission: &Admission) -> bool {
        self.grants(&admission.target).is_ok_and(|grants| match &admission.token {
            Some(token) => grants.admit_token(token).is_none(),
            None => !grants.is_public,
        })
    }

    /// Deletes the grants of the sessions that have been removed.
    pub(crate) fn sweep(&self) -> Result<()> {
        let folder = self.engine.state().folder(FOLDER)?;
        let entries = fs::read_dir(&folder).map_err(|error| Error::io("list", &folder, error))?;
        for path in entries.flatten().map(|entry| entry.path()) {
            let id = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json"));
            let session = id.map(|id| self.engine.session(id, None));
            if matches!(session, Some(Err(error)) if error.code == code::SESSION_NOT_FOUND) {
                fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))?;
            }
        }
        Ok(())
    }

    /// `None` if the grantor's grants have ended, and `Some(None)` for the command line, which has no key.
    fn live_grantor(&self, grantor: &str) -> Result<Option<Option<ApiKeyInfo>>> {
        if grantor == COMMAND_LINE {
            return Ok(Some(None));
        }
        let key = ApiKeys::new(self.engine.state()).get(grantor)?;
        // A request to an application can change the session, which a read-only agent may not do.
        let may_write = |key: &ApiKeyInfo| {
            self.engine.caller(Some(&key.agent)).and_then(|caller| caller.check_writable()).is_ok()
        };
        // guard: preview-grants-end-with-their-key
        let live = key.filter(may_write).map(Some);
        Ok(live)
    }

    fn check_may_publish(&self, key: Option<&ApiKeyInfo>) -> Result<()> {
        self.engine.caller(key.map(|key| key.agent.as_str()))?.check_may_publish()
    }

    fn read(&self, session: &str) -> Result<GrantsFile> {
        Ok(self.engine.state().read(&file_name(session), VERSION)?.unwrap_or_default())
    }

    fn update<T>(
        &self,
        session: &dyn Session,
        change: impl FnOnce(&mut BTreeMap<u16, StoredGrants>) -> Result<T>,
    ) -> Result<T> {
        let state = self.engine.state();
        let folder = state.folder(FOLDER)?;
        let waits_for = "another change to a preview";
        let _lock =
            FileLock::acquire(&folder, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?;
        let before = self.read(session.id())?.ports;
        let mut ports = before.clone();
        let value = change(&mut ports)?;
        if ports != before {
            let agent = session.agent().map(str::to_owned);
            state.replace(
                &file_name(session.id()),
                &GrantsFile { version: VERSION, agent, ports },
            )?;
        }
        Ok(value)
    }
}

impl PortGrants {
    /// Gives the key that the token was given to as well, for the log.
    pub(super) fn admit_token(&self, sent: &str) -> Option<(Admission, Option<&ApiKeyInfo>)> {
        // Digests are compared, so that the time taken says nothing about the token.
        let sent = Digest::of(sent);
        let (token, key) = self.tokens.iter().find(|(token, _)| {
            // guard: preview-token-is-checked
            Digest::of(token) == sent
        })?;
        Some((self.admission(Some(token.clone())), key.as_ref()))
    }

    pub(super) fn admit_anyone(&self) -> Option<Admission> {
        // guard: preview-is-private-by-default
        let is_public = self.is_public;
        is_public.then(|| self.admission(None))
    }

    fn admission(&self, token: Option<String>) -> Admission {
        Admission { target: self.target.clone(), agent: self.agent.clone(), token }
    }
}

fn check_can_share(session: &dyn Session, port: u16) -> Result<()> {
    if port == 0 {
        return Err(not_a_port());
    }
    if port.to_string() == ENVD_PORT {
        let message = format!("port {ENVD_PORT} is reserved for E2B's SDKs");
        return Err(invalid_request(message, "have the application listen on another"));
    }
    let info = session.info()?;
    if info.state == SessionState::Ended && !info.keep {
        return Err(Error::new(code::SESSION_ENDED, "the session has ended", "start another"));
    }
    Ok(())
}

fn file_name(session: &str) -> String {
    format!("{FOLDER}/{session}.json")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_of_the_first_version_opens() {
        let sample = r#"{"version":1,"agent":"ada","ports":{"80":{"tokens":{"ab":"preview_1"},"public_by":"ab"}}}"#;
        let file: GrantsFile = serde_json::from_str(sample).unwrap();
        assert_eq!(file.agent.as_deref(), Some("ada"));
        assert_eq!(file.ports[&80].tokens["ab"], "preview_1");
        assert_eq!(file.ports[&80].public_by.as_deref(), Some("ab"));
    }
}

//! A sandbox's users and groups, as its own `/etc/passwd` and `/etc/group` list them now. Every call blocks.

use std::collections::BTreeMap;

use pinfold_engine::{Files, Session};
use pinfold_model::units::MIB;
use pinfold_model::{Error, Profile, Result, code};

use super::{SANDBOX_USER, SandboxAccess};
use crate::e2b::unsupported;

const PASSWD: &str = "/etc/passwd";
const GROUP: &str = "/etc/group";
const MAX_FILE_BYTES: u64 = MIB;
const MAX_NAME_BYTES: usize = 256;

/// A user that a request has named, in place of the sandbox's own.
pub(super) struct ChosenUser {
    pub(super) name: String,
    pub(super) home: String,
}

/// The names of the sandbox's users and groups, by their ids.
pub(super) struct AccountNames {
    users: BTreeMap<u32, String>,
    groups: BTreeMap<u32, String>,
}

/// A line of either file.
struct AccountLine {
    name: String,
    id: u32,
    /// Only a user has one.
    home: Option<String>,
}

impl ChosenUser {
    /// `None` if the request is for the sandbox's own user.
    pub(super) fn find(access: &SandboxAccess, session: &dyn Session) -> Result<Option<Self>> {
        let Some(name) = &access.user else { return Ok(None) };
        let is_usual_name = name == SANDBOX_USER;
        if session.info()?.profile == Profile::Strict {
            if is_usual_name {
                return Ok(None);
            }
            return Err(unsupported(
                "choosing a user in a strict sandbox, which has only one",
                "leave out `user`; or the operator can allow root, by `allow_root` in the policy and `profile` under [e2b]",
            ));
        }
        let users = read_lines(&mut *session.files()?, PASSWD);
        match users.into_iter().find(|user| user.name == *name) {
            Some(AccountLine { name, home, .. }) => {
                let home = home.filter(|home| home.starts_with('/')).unwrap_or_else(|| "/".into());
                Ok(Some(Self { name, home }))
            }
            None if is_usual_name => Ok(None),
            // E2B's daemon treats an unknown user as a failed login, and its SDKs raise that exception.
            None => {
                let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
                let message = format!("the sandbox has no user named {name:?}");
                Err(Error::new(code::UNAUTHORIZED, message, "add one with `useradd`, as root"))
            }
        }
    }
}

impl AccountNames {
    pub(super) fn read(files: &mut dyn Files) -> Self {
        // The lines are reversed so that the first name for an id counts.
        let mut names_in = |path| {
            read_lines(files, path).into_iter().rev().map(|line| (line.id, line.name)).collect()
        };
        Self { users: names_in(PASSWD), groups: names_in(GROUP) }
    }

    /// An id that has no name shows as its number.
    pub(super) fn user(&self, id: u32) -> String {
        self.users.get(&id).cloned().unwrap_or_else(|| id.to_string())
    }

    pub(super) fn group(&self, id: u32) -> String {
        self.groups.get(&id).cloned().unwrap_or_else(|| id.to_string())
    }
}

/// Reads the lines that start with `NAME:PASSWORD:ID`.
fn read_lines(files: &mut dyn Files, path: &str) -> Vec<AccountLine> {
    let mut bytes = Vec::new();
    // An image need not have the file.
    let _ = files.read(path.as_ref(), 0, Some(MAX_FILE_BYTES), &mut bytes);
    let parse = |line: &str| {
        let mut fields = line.split(':');
        let name = fields.next().filter(|name| name.len() <= MAX_NAME_BYTES)?.to_owned();
        let id = fields.nth(1)?.parse().ok()?;
        Some(AccountLine { name, id, home: fields.nth(2).map(String::from) })
    };
    String::from_utf8_lossy(&bytes).lines().filter_map(parse).collect()
}

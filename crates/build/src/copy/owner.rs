//! Finds the ids for `--chown` and `USER` in a stage's `/etc/passwd` and `/etc/group`.

use std::io::Read;

use pinfold_model::Result;
use pinfold_model::units::MIB;

use super::error::CopyError;
use crate::tree::{EntryKind, FileTree};

const MAX_FILE_BYTES: u64 = 10 * MIB;
/// The field of either file that holds the id. In `/etc/passwd`, the user's group follows it.
const ID_FIELD: usize = 2;

/// `text` is `USER[:GROUP]`. Without a group, a named user has its own group and a number stands for both.
pub(super) fn find(text: &str, stage: &dyn FileTree) -> Result<(u32, u32)> {
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let (uid, own_gid) = match as_number(if user.is_empty() { "root" } else { user }) {
        Some(number) => (number.to_owned(), number.to_owned()),
        None => {
            let [uid, gid] = look_up("user", user, "/etc/passwd", stage)?;
            (uid, gid)
        }
    };
    let gid = match as_number(group) {
        Some(number) => number.to_owned(),
        None if group.is_empty() => own_gid,
        None => {
            let [gid] = look_up("group", group, "/etc/group", stage)?;
            gid
        }
    };
    Ok((parse_id(uid)?, parse_id(gid)?))
}

/// `root` needs no file, so that it works in an image that has none.
fn as_number(name: &str) -> Option<&str> {
    if name == "root" { Some("0") } else { Some(name).filter(|name| is_number(name)) }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn parse_id(digits: String) -> Result<u32, CopyError> {
    digits.parse::<u16>().map(u32::from).map_err(|_| CopyError::IdTooLarge(digits))
}

/// The digits of the `COUNT` ids on the first well-formed line for `name`.
fn look_up<const COUNT: usize>(
    kind: &'static str,
    name: &str,
    file: &'static str,
    stage: &dyn FileTree,
) -> Result<[String; COUNT]> {
    let ids = String::from_utf8_lossy(&read(file, stage)?).lines().find_map(|line| {
        let fields: Vec<_> = line.trim().split(':').take(ID_FIELD + COUNT).collect();
        let ids: [&str; COUNT] = fields.get(ID_FIELD..)?.try_into().ok()?;
        (fields[0] == name && ids.into_iter().all(is_number)).then(|| ids.map(str::to_owned))
    });
    Ok(ids.ok_or_else(|| CopyError::UnknownName { kind, name: name.to_owned(), file })?)
}

/// Anything but a regular file reads as empty.
fn read(file: &'static str, stage: &dyn FileTree) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if let Some(entry) = stage.resolve(file.as_ref(), true)?
        && let EntryKind::File { size } = entry.kind
    {
        if size > MAX_FILE_BYTES {
            return Err(CopyError::AccountFileTooLarge(file).into());
        }
        let unreadable = |source| CopyError::Unreadable { path: file.into(), source };
        stage.open(&entry)?.read_to_end(&mut bytes).map_err(unreadable)?;
    }
    Ok(bytes)
}

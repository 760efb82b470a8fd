//! Decides who the job runs as, from the image's `/etc/passwd` and `/etc/group`.

use pinfold_model::{Error, Job, Result, code};
use pinfold_sandbox::{ID_COUNT, User};

const DEFAULT_ID: u32 = 1000;
const DEFAULT_NAME: &str = "sandbox";
/// System accounts have these as a home, and none should become writable.
const NOT_HOMES: [&str; 9] =
    ["", "/", "/bin", "/dev", "/proc", "/sbin", "/usr", "/usr/bin", "/usr/sbin"];

#[derive(Debug)]
pub(crate) struct Account {
    pub(crate) user: User,
    pub(crate) home: String,
    /// Lines to append, so that the job's ids have names.
    pub(crate) passwd_additions: String,
    pub(crate) group_additions: String,
}

/// A line of either file: the name, the id, and the fields after them.
struct Entry<'a> {
    name: &'a str,
    id: u32,
    rest: Vec<&'a str>,
}

fn entries(text: &str) -> Vec<Entry<'_>> {
    let parse = |line| {
        let mut fields = str::split(line, ':');
        Some(Entry {
            name: fields.next()?,
            id: fields.nth(1)?.parse().ok()?,
            rest: fields.collect(),
        })
    };
    text.lines().filter(|line| !line.starts_with('#')).filter_map(parse).collect()
}

pub(crate) fn resolve(
    job: &Job,
    image_user: Option<&str>,
    passwd: &str,
    group: &str,
) -> Result<Account> {
    let (users, groups) = (entries(passwd), entries(group));
    let named = job.user.as_deref().or(image_user).unwrap_or("0");
    let (user_name, mut group_name) =
        named.split_once(':').map_or((named, None), |(user, group)| (user, Some(group)));
    let (mut uid, mut entry) = find("user", user_name, &users)?;
    if uid == 0 && !job.allow_root {
        if job.user.is_some() {
            let hint = "add --allow-root, or choose another user";
            return Err(Error::new(code::ROOT_NOT_ALLOWED, "the job asks to run as root", hint));
        }
        (uid, entry, group_name) =
            (DEFAULT_ID, users.iter().find(|user| user.id == DEFAULT_ID), None);
    }
    let gid = match group_name {
        Some(name) => find("group", name, &groups)?.0,
        None => entry.and_then(|user| user.rest.first()?.parse().ok()).unwrap_or(uid),
    };
    if uid >= ID_COUNT || gid >= ID_COUNT {
        let hint = format!("use -u to choose ids below {ID_COUNT}");
        return Err(Error::new(
            code::UNKNOWN_USER,
            format!("the ids {uid}:{gid} are too large"),
            hint,
        ));
    }

    let name = entry.map_or_else(|| free_name(uid, &users), |user| user.name.to_owned());
    let is_member = |group: &&Entry| {
        group.rest.first().is_some_and(|list| list.split(',').any(|member| member == name))
    };
    // As in Docker, naming a group gives that group alone.
    let mut others: Vec<_> = groups.iter().filter(is_member).map(|group| group.id).collect();
    others.retain(|id| *id < ID_COUNT && group_name.is_none());
    let listed_home = entry.and_then(|user| user.rest.get(2).copied());
    let home = match listed_home.filter(|home| home.starts_with('/') && !NOT_HOMES.contains(home)) {
        Some(home) => home.to_owned(),
        None if uid == 0 => "/root".to_owned(),
        None => format!("/home/{name}"),
    };

    let (mut passwd_additions, mut group_additions) = (String::new(), String::new());
    if uid != 0 && !users.iter().any(|user| user.id == 0) {
        passwd_additions += "root:x:0:0:root:/root:/bin/sh\n";
    }
    if entry.is_none() {
        passwd_additions += &format!("{name}:x:{uid}:{gid}::{home}:/bin/sh\n");
    }
    for id in [0].into_iter().chain((gid != 0).then_some(gid)) {
        if !groups.iter().any(|group| group.id == id) {
            group_additions += &format!("{}:x:{id}:\n", free_name(id, &groups));
        }
    }
    Ok(Account { user: User { uid, gid, groups: others }, home, passwd_additions, group_additions })
}

fn find<'a>(
    kind: &str,
    name: &str,
    entries: &'a [Entry<'a>],
) -> Result<(u32, Option<&'a Entry<'a>>)> {
    if let Ok(id) = name.parse() {
        return Ok((id, entries.iter().find(|entry| entry.id == id)));
    }
    match entries.iter().find(|entry| entry.name == name) {
        Some(entry) => Ok((entry.id, Some(entry))),
        None if name == "root" => find(kind, "0", entries),
        None => Err(Error::new(
            code::UNKNOWN_USER,
            format!("the image has no {kind} named {name:?}"),
            "use -u with a name that the image has, or with a number",
        )),
    }
}

fn free_name(id: u32, taken: &[Entry]) -> String {
    let name = if id == 0 { "root" } else { DEFAULT_NAME };
    if taken.iter().any(|entry| entry.name == name) {
        format!("{name}{id}")
    } else {
        name.to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSWD: &str =
        "root:x:0:0::/root:/bin/sh\n#c:x:7:7\nbad\nbin:x:2:2::/bin:\napp:x:500:501::/srv:/bin/sh\n";
    const GROUP: &str = "root:x:0:\nextra:x:600:other,app\nhuge:x:70000:app\n";

    fn account(user: Option<&str>, allow_root: bool, image_user: Option<&str>) -> Result<Account> {
        let job = Job { user: user.map(Into::into), allow_root, ..Job::default() };
        resolve(&job, image_user, PASSWD, GROUP)
    }

    #[test]
    fn the_job_then_the_image_then_the_default_decide() {
        for (user, allow_root, image_user, ids, groups, home) in [
            (None, false, None, (1000, 1000), &[][..], "/home/sandbox"),
            (None, false, Some("root:root"), (1000, 1000), &[], "/home/sandbox"),
            (None, true, None, (0, 0), &[], "/root"),
            (None, true, Some("app"), (500, 501), &[600], "/srv"),
            (Some("500"), false, None, (500, 501), &[600], "/srv"),
            (Some("app:root"), false, None, (500, 0), &[], "/srv"),
            (Some("7"), false, Some("missing"), (7, 7), &[], "/home/sandbox"),
            (Some("bin"), false, None, (2, 2), &[], "/home/bin"),
        ] {
            let found = account(user, allow_root, image_user).unwrap();
            assert_eq!(found.user, User { uid: ids.0, gid: ids.1, groups: groups.to_vec() });
            assert_eq!(found.home, home);
        }
    }

    #[test]
    fn root_unknown_names_and_huge_ids_are_refused() {
        for (user, expected) in [
            ("root", code::ROOT_NOT_ALLOWED),
            ("00:5", code::ROOT_NOT_ALLOWED),
            ("nobody", code::UNKNOWN_USER),
            ("app:none", code::UNKNOWN_USER),
            ("65536", code::UNKNOWN_USER),
            ("-1", code::UNKNOWN_USER),
        ] {
            assert_eq!(account(Some(user), false, None).unwrap_err().code, expected, "{user}");
        }
    }
}

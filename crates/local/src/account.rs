//! Decides who the job runs as, from the image's `/etc/passwd` and `/etc/group`.

use pinfold_image::LayerStack;
use pinfold_model::units::MIB;
use pinfold_model::{Error, ImageRef, Job, Profile, Result, code};
use pinfold_sandbox::{ID_COUNT, User};

use crate::host_image;

const DEFAULT_ID: u32 = 1000;
const DEFAULT_NAME: &str = "sandbox";
/// System accounts have these as a home, and none should become writable.
const SYSTEM_HOMES: [&str; 9] =
    ["", "/", "/bin", "/dev", "/proc", "/sbin", "/usr", "/usr/bin", "/usr/sbin"];

/// The user that a job runs as.
#[derive(Debug)]
pub(crate) struct Account {
    pub(crate) user: User,
    pub(crate) home: String,
    /// Lines to append, so that the job's ids have names.
    pub(crate) passwd_additions: String,
    pub(crate) group_additions: String,
    /// Under `dev` too, the user owns its home and the workspace, whoever does in the image.
    pub(crate) owns_folders: bool,
}

/// A sandbox's `/etc/passwd` and `/etc/group`.
pub(crate) struct AccountFiles {
    pub(crate) passwd: Vec<u8>,
    pub(crate) group: Vec<u8>,
}

impl AccountFiles {
    pub(crate) fn read(job: &Job, image: &LayerStack) -> Result<Self> {
        if job.image == ImageRef::Host {
            return Ok(Self { passwd: host_image::PASSWD.into(), group: host_image::GROUP.into() });
        }
        Self::read_saved(image, false)
    }

    /// The files of `image`. If it lies over the host, one that it lacks is that of `host`.
    pub(crate) fn read_saved(image: &LayerStack, over_host: bool) -> Result<Self> {
        let read = |path: &str, hosts: &str| -> Result<Vec<u8>> {
            let saved = image.read(path.as_ref(), MIB)?;
            Ok(saved.or(over_host.then(|| hosts.into())).unwrap_or_default())
        };
        let passwd = read("/etc/passwd", host_image::PASSWD)?;
        Ok(Self { passwd, group: read("/etc/group", host_image::GROUP)? })
    }
}

/// A line of `/etc/passwd` or `/etc/group`.
struct AccountLine<'a> {
    name: &'a str,
    id: u32,
    /// The fields after the id.
    rest: Vec<&'a str>,
}

impl<'a> AccountLine<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let mut fields = line.split(':');
        let name = fields.next()?;
        let _password = fields.next()?;
        let id = fields.next()?.parse().ok()?;
        Some(Self { name, id, rest: fields.collect() })
    }

    /// For a user.
    fn primary_group(&self) -> Option<u32> {
        self.rest.first()?.parse().ok()
    }

    /// For a user. Under `strict` a home is made writable, so a system account's does not count.
    fn home(&self, profile: Profile) -> Option<&'a str> {
        let home = self.rest.get(2).copied().filter(|home| home.starts_with('/'));
        home.filter(|home| profile == Profile::Dev || !SYSTEM_HOMES.contains(home))
    }

    /// For a group.
    fn has_member(&self, user_name: &str) -> bool {
        self.rest
            .first()
            .is_some_and(|members| members.split(',').any(|member| member == user_name))
    }
}

fn parse_lines(text: &str) -> Vec<AccountLine<'_>> {
    text.lines().filter(|line| !line.starts_with('#')).filter_map(AccountLine::parse).collect()
}

/// The job's own `user` decides, then the image's, and root is replaced by an ordinary user unless it is allowed.
pub(crate) fn resolve(
    job: &Job,
    image_user: Option<&str>,
    files: &AccountFiles,
) -> Result<Account> {
    resolve_named(job, image_user, files, DEFAULT_NAME)
}

/// The user that the job would have under `strict`, which is never root. If the image has no name for it, it gets `name`.
pub(crate) fn resolve_ordinary(
    job: &Job,
    image_user: Option<&str>,
    files: &AccountFiles,
    name: &str,
) -> Result<Account> {
    let strict = Job { user: job.user.clone(), ..Job::default() };
    Ok(Account { owns_folders: true, ..resolve_named(&strict, image_user, files, name)? })
}

/// The user that Docker would choose for a build step. The image's files get no additions, so an id that has no line
/// there has root's group, and `/` as its home.
pub(crate) fn resolve_for_build(
    requested: Option<&str>,
    files: &AccountFiles,
) -> Result<(User, String)> {
    let passwd = String::from_utf8_lossy(&files.passwd);
    let group = String::from_utf8_lossy(&files.group);
    let (users, groups) = (parse_lines(&passwd), parse_lines(&group));
    let (user_name, group_name) = split_group(requested.unwrap_or("0"));
    let user_name = if user_name.is_empty() { "0" } else { user_name };
    let group_name = group_name.filter(|name| !name.is_empty());
    let (uid, user_line) = find("user", user_name, &users)?;
    let gid = match group_name {
        Some(name) => find("group", name, &groups)?.0,
        None => user_line.and_then(AccountLine::primary_group).unwrap_or(0),
    };
    check_ids(uid, gid)?;
    let member = user_line.filter(|_| group_name.is_none());
    let groups = member.map_or(Vec::new(), |line| memberships(line.name, &groups));
    let home = user_line.and_then(|line| line.home(Profile::Dev)).unwrap_or("/");
    Ok((User { uid, gid, groups }, home.to_owned()))
}

/// Splits `USER[:GROUP]`.
fn split_group(requested: &str) -> (&str, Option<&str>) {
    requested.split_once(':').map_or((requested, None), |(user, group)| (user, Some(group)))
}

fn check_ids(uid: u32, gid: u32) -> Result<()> {
    if uid < ID_COUNT && gid < ID_COUNT {
        return Ok(());
    }
    let message = format!("the ids {uid}:{gid} are too large");
    Err(Error::new(code::UNKNOWN_USER, message, format!("use -u to choose ids below {ID_COUNT}")))
}

/// The ids of the groups that list a user.
fn memberships(user_name: &str, groups: &[AccountLine]) -> Vec<u32> {
    let listing = groups.iter().filter(|group| group.id < ID_COUNT && group.has_member(user_name));
    listing.map(|group| group.id).collect()
}

fn resolve_named(
    job: &Job,
    image_user: Option<&str>,
    files: &AccountFiles,
    default_name: &str,
) -> Result<Account> {
    let passwd = String::from_utf8_lossy(&files.passwd);
    let group = String::from_utf8_lossy(&files.group);
    let users = parse_lines(&passwd);
    let groups = parse_lines(&group);
    let requested = job.user.as_deref().or(image_user).unwrap_or("0");
    let (user_name, mut group_name) = split_group(requested);
    let (mut uid, mut user_line) = find("user", user_name, &users)?;
    // guard: root-needs-allowing
    if uid == 0 && !job.may_be_root() {
        if job.user.is_some() {
            let hint = "add --profile dev or --allow-root, or choose another user";
            return Err(Error::new(code::ROOT_NOT_ALLOWED, "the job asks to run as root", hint));
        }
        uid = DEFAULT_ID;
        user_line = users.iter().find(|user| user.id == DEFAULT_ID);
        group_name = None;
    }
    let gid = match group_name {
        Some(name) => find("group", name, &groups)?.0,
        None => user_line.and_then(AccountLine::primary_group).unwrap_or(uid),
    };
    check_ids(uid, gid)?;

    let name = user_line
        .map_or_else(|| unused_name(uid, &users, default_name), |user| user.name.to_owned());
    // As in Docker, naming a group gives that group alone.
    let supplementary_groups =
        if group_name.is_none() { memberships(&name, &groups) } else { Vec::new() };
    let home = match user_line.and_then(|line| line.home(job.profile)) {
        Some(home) => home.to_owned(),
        None if uid == 0 => "/root".to_owned(),
        None => format!("/home/{name}"),
    };

    let mut passwd_additions = String::new();
    if uid != 0 && !users.iter().any(|user| user.id == 0) {
        passwd_additions += "root:x:0:0:root:/root:/bin/sh\n";
    }
    if user_line.is_none() {
        passwd_additions += &format!("{name}:x:{uid}:{gid}::{home}:/bin/sh\n");
    }
    let mut group_additions = String::new();
    let groups_to_name = if gid == 0 { vec![0] } else { vec![0, gid] };
    for id in groups_to_name {
        if !groups.iter().any(|group| group.id == id) {
            group_additions += &format!("{}:x:{id}:\n", unused_name(id, &groups, default_name));
        }
    }
    let user = User { uid, gid, groups: supplementary_groups };
    Ok(Account { user, home, passwd_additions, group_additions, owns_folders: false })
}

/// The id for a name or a number, and its line if it has one. `kind` is "user" or "group".
fn find<'a>(
    kind: &str,
    name: &str,
    lines: &'a [AccountLine<'a>],
) -> Result<(u32, Option<&'a AccountLine<'a>>)> {
    if let Ok(id) = name.parse() {
        return Ok((id, lines.iter().find(|line| line.id == id)));
    }
    match lines.iter().find(|line| line.name == name) {
        Some(line) => Ok((line.id, Some(line))),
        None if name == "root" => find(kind, "0", lines),
        None => Err(Error::new(
            code::UNKNOWN_USER,
            format!("the image has no {kind} named {name:?}"),
            "use -u with a name that the image has, or with a number",
        )),
    }
}

/// A name for an id that has none.
fn unused_name(id: u32, lines: &[AccountLine], default_name: &str) -> String {
    let name = if id == 0 { "root" } else { default_name };
    if lines.iter().any(|line| line.name == name) { format!("{name}{id}") } else { name.to_owned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSWD: &str =
        "root:x:0:0::/root:/bin/sh\n#c:x:7:7\nbad\nbin:x:2:2::/bin:\napp:x:500:501::/srv:/bin/sh\n";
    const GROUP: &str = "root:x:0:\nextra:x:600:other,app\nhuge:x:70000:app\n";

    fn account(user: Option<&str>, allow_root: bool, image_user: Option<&str>) -> Result<Account> {
        let job = Job { user: user.map(Into::into), allow_root, ..Job::default() };
        resolve(&job, image_user, &AccountFiles { passwd: PASSWD.into(), group: GROUP.into() })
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
    fn a_build_step_gets_the_user_that_docker_would_give_it() {
        let files = AccountFiles { passwd: PASSWD.into(), group: GROUP.into() };
        for (user, (uid, gid), groups, home) in [
            (None, (0, 0), &[][..], "/root"),
            (Some("app"), (500, 501), &[600], "/srv"),
            (Some("app:"), (500, 501), &[600], "/srv"),
            (Some("500:extra"), (500, 600), &[], "/srv"),
            (Some(":extra"), (0, 600), &[], "/root"),
            (Some("bin"), (2, 2), &[], "/bin"),
            (Some("7"), (7, 0), &[], "/"),
        ] {
            let expected = (User { uid, gid, groups: groups.to_vec() }, home.to_owned());
            assert_eq!(resolve_for_build(user, &files).unwrap(), expected, "{user:?}");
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

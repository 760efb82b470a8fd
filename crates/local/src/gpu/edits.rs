//! Turns CDI's edits into parts of a plan, or says which one cannot be honoured.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path};
use std::time::Duration;

use pinfold_model::{Error, RESERVED_ENV_PREFIX};
use pinfold_sandbox::{Device, Hook, ID_COUNT, Ids, Mount};
use rustix::fs::{Access, access, major, minor};

use super::cdi::{self, Edits};
use crate::layout::KERNEL_FOLDERS;

/// Every mount in a sandbox is all of these already.
const IMPLIED_OPTIONS: [&str; 6] = ["bind", "rbind", "nosuid", "nodev", "private", "rprivate"];

/// What granted devices add to a sandbox.
#[derive(Default)]
pub(crate) struct Fittings {
    pub(crate) variables: Vec<(String, String)>,
    pub(crate) groups: Vec<u32>,
    pub(crate) devices: Vec<Device>,
    /// Parents first, each with whether programs may run from it. Targets may cross the image's links.
    pub(crate) mounts: Vec<(Mount, bool)>,
    pub(crate) hooks: Vec<Hook>,
}

impl Fittings {
    /// `timeout` is for a hook with no timeout of its own.
    pub(super) fn new(edits: &Edits, ids: Ids, timeout: Duration) -> Result<Self, String> {
        if edits.intel_rdt.is_some() || !edits.net_devices.is_empty() {
            return Err("Pinfold cannot apply CDI's intelRdt or netDevices".into());
        }
        let groups: Vec<_> = edits.additional_gids.iter().copied().filter(|id| *id != 0).collect();
        if ids == Ids::Caller && !(edits.hooks.is_empty() && groups.is_empty()) {
            return Err("CDI's hooks and additionalGids need Pinfold to run as root".into());
        }
        let owners = edits.device_nodes.iter().flat_map(|node| [node.uid, node.gid]).flatten();
        if let Some(id) = owners.chain(groups.clone()).find(|id| *id >= ID_COUNT) {
            return Err(format!("a sandbox has no user or group {id}"));
        }
        let mut all = Self { variables: variables(&edits.env)?, groups, ..Self::default() };
        if all.variables.iter().any(|(name, _)| name.starts_with(RESERVED_ENV_PREFIX)) {
            return Err(format!("variables that start with {RESERVED_ENV_PREFIX} are reserved"));
        }
        // Of two edits for one path, the later holds.
        for node in &edits.device_nodes {
            all.devices.retain(|earlier| earlier.path != node.path);
            all.devices.push(device(node, ids)?);
        }
        for own in &edits.mounts {
            all.mounts.retain(|(earlier, _)| earlier.target != own.container_path);
            all.mounts.push(mount(own)?);
        }
        all.mounts.sort_by_key(|(mount, _)| mount.target.components().count());
        all.hooks = edits.hooks.iter().map(|own| hook(own, timeout)).collect::<Result<_, _>>()?;
        all.hooks.sort_by_key(|hook| hook.inside);
        Ok(all)
    }
}

fn variables(entries: &[String]) -> Result<Vec<(String, String)>, String> {
    let split = |entry: &String| match entry.split_once('=') {
        Some((name, value)) if !name.is_empty() && !entry.contains('\0') => {
            Ok((name.to_owned(), value.to_owned()))
        }
        _ => Err(format!("the CDI variable {entry:?} is not NAME=VALUE")),
    };
    entries.iter().map(split).collect()
}

/// Whether `path` is strictly below `top`, and in none of `closed`.
fn is_placeable(path: &Path, top: &str, closed: &[&str]) -> bool {
    let plain = |rest: &Path| {
        rest.file_name().is_some() && rest.components().all(|c| matches!(c, Component::Normal(_)))
    };
    path.strip_prefix(top).is_ok_and(plain) && !closed.iter().any(|own| path.starts_with(own))
}

fn device(node: &cdi::DeviceNode, ids: Ids) -> Result<Device, String> {
    if !is_placeable(&node.path, "/dev", &["/dev/pts", "/dev/shm"]) {
        return Err(format!("a device cannot be put at {}", node.path.display()));
    }
    let source = node.host_path.as_ref().unwrap_or(&node.path);
    let (name, unusable) = (source.display(), |error| Error::io("use", source, error).message);
    let about = fs::metadata(source).map_err(unusable)?;
    let kind = node.kind.as_deref().unwrap_or("c");
    if source.is_relative() || !about.file_type().is_char_device() || !matches!(kind, "c" | "u") {
        return Err(format!("{name} is not a character device"));
    }
    // Some drivers get new numbers at each boot, and the old ones may be another device's by now.
    let stated = node.major.map(|major| (major, node.minor.unwrap_or(0)));
    if stated.is_some_and(|stated| stated != (major(about.rdev()), minor(about.rdev()))) {
        return Err(format!("{name} has other numbers than its CDI specification says"));
    }
    let allowed = match node.permissions.as_deref().unwrap_or("") {
        "" => 0o666,
        "none" => 0,
        letters => letters.chars().try_fold(0, |mode, letter| match letter {
            'r' => Ok(mode | 0o444),
            'w' => Ok(mode | 0o222),
            // Leave to make nodes, which also takes a capability that no job has.
            'm' => Ok(mode),
            _ => Err(format!("{letters:?} are not a device's permissions")),
        })?,
    };
    let (mode, owner) = (node.file_mode.unwrap_or(0o666) & allowed, (node.uid, node.gid));
    if ids == Ids::Caller {
        let changed = node.file_mode.is_some() && mode != about.mode() & 0o666;
        if changed || allowed != 0o666 || owner != (None, None) {
            return Err(format!("giving {name} another owner or mode needs root"));
        }
        access(source, Access::READ_OK | Access::WRITE_OK).map_err(|e| unusable(e.into()))?;
    }
    Ok(Device {
        path: node.path.clone(),
        source: source.clone(),
        number: about.rdev(),
        mode,
        owner,
    })
}

fn mount(mount: &cdi::Mount) -> Result<(Mount, bool), String> {
    let cdi::Mount { host_path, container_path: target, options, kind } = mount;
    let refuse = |what: &str| Err(format!("the CDI mount at {} {what}", target.display()));
    if !is_placeable(target, "/", &KERNEL_FOLDERS) {
        return refuse("is not in a place that can take one");
    }
    if host_path.is_relative() || !matches!(kind.as_deref(), None | Some("" | "bind" | "none")) {
        return refuse("is not a bind of an absolute path");
    }
    let (mut writable, mut executable) = (true, true);
    for option in options {
        match &**option {
            "ro" | "rw" => writable = option == "rw",
            "noexec" | "exec" => executable = option == "exec",
            implied if IMPLIED_OPTIONS.contains(&implied) => {}
            other => return refuse(&format!("has the option {other}, which Pinfold cannot apply")),
        }
    }
    let source =
        fs::canonicalize(host_path).map_err(|e| Error::io("bind", host_path, e).message)?;
    let (is_folder, target) = (source.is_dir(), target.clone());
    Ok((Mount { source, target, is_folder, writable, acts_as: None }, executable))
}

fn hook(hook: &cdi::Hook, timeout: Duration) -> Result<Hook, String> {
    let inside = match &*hook.hook_name {
        "prestart" | "createRuntime" => false,
        "createContainer" => true,
        other => return Err(format!("Pinfold cannot run a CDI hook at {other}")),
    };
    if hook.path.is_relative() || access(&hook.path, Access::EXEC_OK).is_err() {
        return Err(format!("the CDI hook {} cannot be run", hook.path.display()));
    }
    Ok(Hook {
        program: hook.path.clone(),
        arguments: hook.args.clone(),
        variables: variables(&hook.env)?,
        timeout: hook.timeout.map_or(timeout, |seconds| Duration::from_secs(seconds.into())),
        inside,
    })
}

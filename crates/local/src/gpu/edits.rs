//! Turns CDI's edits into parts of a plan, or says which one cannot be honoured.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use pinfold_model::RESERVED_ENV_PREFIX;
use pinfold_sandbox::{Device, Hook, ID_COUNT, Ids, Mount};
use rustix::fs::{Access, access, major, minor};

use super::cdi::{self, Edits};
use crate::layout::KERNEL_FOLDERS;

/// Every mount in a sandbox is all of these already.
const IMPLIED_OPTIONS: [&str; 6] = ["bind", "rbind", "nosuid", "nodev", "private", "rprivate"];

/// Why a device's CDI edits cannot be applied.
#[derive(Debug, thiserror::Error)]
pub(super) enum EditError {
    #[error("Pinfold cannot apply CDI's intelRdt or netDevices")]
    UnsupportedEdit,
    #[error("CDI's hooks and additionalGids need Pinfold to run as root")]
    NeedsRoot,
    #[error("a sandbox has no user or group {0}")]
    IdTooLarge(u32),
    #[error("variables that start with {RESERVED_ENV_PREFIX} are reserved")]
    ReservedVariable,
    #[error("the CDI variable {0:?} is not NAME=VALUE")]
    MalformedVariable(String),
    #[error("a device cannot be put at {}", .0.display())]
    MisplacedDevice(PathBuf),
    #[error("cannot use {}: {source}", path.display())]
    UnusableDevice { path: PathBuf, source: io::Error },
    #[error("{} is not a character device", .0.display())]
    NotCharacterDevice(PathBuf),
    #[error("{} has other numbers than its CDI specification says", .0.display())]
    StaleDeviceNumbers(PathBuf),
    #[error("{0:?} are not a device's permissions")]
    MalformedPermissions(String),
    #[error("giving {} another owner or mode needs root", .0.display())]
    DeviceModeNeedsRoot(PathBuf),
    #[error("the CDI mount at {} is not in a place that can take one", .0.display())]
    MisplacedMount(PathBuf),
    #[error("the CDI mount at {} is not a bind of an absolute path", .0.display())]
    NotBindMount(PathBuf),
    #[error("the CDI mount at {} has the option {option}, which Pinfold cannot apply", target.display())]
    UnsupportedMountOption { target: PathBuf, option: String },
    #[error("cannot bind {}: {source}", path.display())]
    UnusableMountSource { path: PathBuf, source: io::Error },
    #[error("Pinfold cannot run a CDI hook at {0}")]
    UnsupportedHookStage(String),
    #[error("the CDI hook {} cannot be run", .0.display())]
    HookNotExecutable(PathBuf),
}

/// What granted devices add to a sandbox.
#[derive(Default)]
pub(crate) struct GpuEdits {
    pub(crate) variables: Vec<(String, String)>,
    pub(crate) groups: Vec<u32>,
    pub(super) devices: Vec<Device>,
    /// Parents first.
    pub(super) mounts: Vec<DriverMount>,
    pub(super) hooks: Vec<Hook>,
}

pub(super) struct DriverMount {
    /// Its target may still cross the image's links.
    pub(super) mount: Mount,
    pub(super) is_executable: bool,
}

impl GpuEdits {
    /// `default_timeout` is for a hook with no timeout of its own.
    pub(super) fn new(
        edits: &Edits,
        ids: Ids,
        default_timeout: Duration,
    ) -> Result<Self, EditError> {
        if edits.intel_rdt.is_some() || !edits.net_devices.is_empty() {
            return Err(EditError::UnsupportedEdit);
        }
        let groups: Vec<_> = edits.additional_gids.iter().copied().filter(|id| *id != 0).collect();
        if ids == Ids::Caller && !(edits.hooks.is_empty() && groups.is_empty()) {
            return Err(EditError::NeedsRoot);
        }
        let owners = edits.device_nodes.iter().flat_map(|node| [node.uid, node.gid]).flatten();
        if let Some(id) = owners.chain(groups.clone()).find(|id| *id >= ID_COUNT) {
            return Err(EditError::IdTooLarge(id));
        }
        let variables = parse_variables(&edits.env)?;
        if variables.iter().any(|(name, _)| name.starts_with(RESERVED_ENV_PREFIX)) {
            return Err(EditError::ReservedVariable);
        }

        let mut converted = Self { variables, groups, ..Self::default() };
        // Of two edits for one path, the later one applies.
        for node in &edits.device_nodes {
            converted.devices.retain(|earlier| earlier.path != node.path);
            converted.devices.push(convert_device(node, ids)?);
        }
        for mount in &edits.mounts {
            converted.mounts.retain(|earlier| earlier.mount.target != mount.container_path);
            converted.mounts.push(convert_mount(mount)?);
        }
        converted.mounts.sort_by_key(|driver_mount| driver_mount.mount.target.components().count());
        for hook in &edits.hooks {
            converted.hooks.push(convert_hook(hook, default_timeout)?);
        }
        // The OCI lifecycle runs the hooks on the host first.
        converted.hooks.sort_by_key(|hook| hook.inside);
        Ok(converted)
    }
}

fn parse_variables(entries: &[String]) -> Result<Vec<(String, String)>, EditError> {
    let parse = |entry: &String| match entry.split_once('=') {
        Some((name, value)) if !name.is_empty() && !entry.contains('\0') => {
            Ok((name.to_owned(), value.to_owned()))
        }
        _ => Err(EditError::MalformedVariable(entry.clone())),
    };
    entries.iter().map(parse).collect()
}

/// Whether `path` is strictly below `top`, has no `..`, and is in none of the `forbidden` folders.
fn is_placeable(path: &Path, top: &str, forbidden: &[&str]) -> bool {
    let Ok(below_top) = path.strip_prefix(top) else { return false };
    below_top.file_name().is_some()
        && below_top.components().all(|component| matches!(component, Component::Normal(_)))
        && !forbidden.iter().any(|folder| path.starts_with(folder))
}

fn convert_device(node: &cdi::DeviceNode, ids: Ids) -> Result<Device, EditError> {
    if !is_placeable(&node.path, "/dev", &["/dev/pts", "/dev/shm"]) {
        return Err(EditError::MisplacedDevice(node.path.clone()));
    }
    let host_path = node.host_path.as_ref().unwrap_or(&node.path).clone();
    let unusable = |source| EditError::UnusableDevice { path: host_path.clone(), source };
    let metadata = fs::metadata(&host_path).map_err(unusable)?;
    let is_declared_as_character = matches!(node.kind.as_deref(), None | Some("c" | "u"));
    if host_path.is_relative()
        || !metadata.file_type().is_char_device()
        || !is_declared_as_character
    {
        return Err(EditError::NotCharacterDevice(host_path));
    }
    // Some drivers get new numbers at each boot, and the old ones may be another device's by now.
    let number = metadata.rdev();
    if let Some(declared_major) = node.major
        && (declared_major, node.minor.unwrap_or(0)) != (major(number), minor(number))
    {
        return Err(EditError::StaleDeviceNumbers(host_path));
    }

    let allowed_mode = parse_permissions(node.permissions.as_deref().unwrap_or(""))?;
    let mode = node.file_mode.unwrap_or(0o666) & allowed_mode;
    let owner = (node.uid, node.gid);
    if ids == Ids::Caller {
        let changes_mode = node.file_mode.is_some() && mode != metadata.mode() & 0o666;
        if changes_mode || allowed_mode != 0o666 || owner != (None, None) {
            return Err(EditError::DeviceModeNeedsRoot(host_path));
        }
        access(&host_path, Access::READ_OK | Access::WRITE_OK)
            .map_err(|errno| unusable(errno.into()))?;
    }
    Ok(Device { path: node.path.clone(), source: host_path, number, mode, owner })
}

/// Turns the letters of a device cgroup's permissions into the mode bits that they allow.
fn parse_permissions(letters: &str) -> Result<u32, EditError> {
    match letters {
        "" => return Ok(0o666),
        "none" => return Ok(0),
        _ => {}
    }
    let mut mode = 0;
    for letter in letters.chars() {
        match letter {
            'r' => mode |= 0o444,
            'w' => mode |= 0o222,
            // This allows `mknod`, which also takes a capability that no job has.
            'm' => {}
            _ => return Err(EditError::MalformedPermissions(letters.to_owned())),
        }
    }
    Ok(mode)
}

fn convert_mount(mount: &cdi::Mount) -> Result<DriverMount, EditError> {
    let cdi::Mount { host_path, container_path, options, kind } = mount;
    let target = container_path.clone();
    if !is_placeable(&target, "/", &KERNEL_FOLDERS) {
        return Err(EditError::MisplacedMount(target));
    }
    if host_path.is_relative() || !matches!(kind.as_deref(), None | Some("" | "bind" | "none")) {
        return Err(EditError::NotBindMount(target));
    }
    let mut writable = true;
    let mut is_executable = true;
    for option in options {
        match option.as_str() {
            "ro" | "rw" => writable = option == "rw",
            "noexec" | "exec" => is_executable = option == "exec",
            implied if IMPLIED_OPTIONS.contains(&implied) => {}
            _ => return Err(EditError::UnsupportedMountOption { target, option: option.clone() }),
        }
    }
    let source = fs::canonicalize(host_path)
        .map_err(|source| EditError::UnusableMountSource { path: host_path.clone(), source })?;
    let mount = Mount { is_folder: source.is_dir(), source, target, writable, acts_as: None };
    Ok(DriverMount { mount, is_executable })
}

fn convert_hook(hook: &cdi::Hook, default_timeout: Duration) -> Result<Hook, EditError> {
    let inside = match hook.hook_name.as_str() {
        "prestart" | "createRuntime" => false,
        "createContainer" => true,
        _ => return Err(EditError::UnsupportedHookStage(hook.hook_name.clone())),
    };
    if hook.path.is_relative() || access(&hook.path, Access::EXEC_OK).is_err() {
        return Err(EditError::HookNotExecutable(hook.path.clone()));
    }
    Ok(Hook {
        program: hook.path.clone(),
        arguments: hook.args.clone(),
        variables: parse_variables(&hook.env)?,
        timeout: hook
            .timeout
            .map_or(default_timeout, |seconds| Duration::from_secs(seconds.into())),
        inside,
    })
}

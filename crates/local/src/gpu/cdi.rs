//! Reads Container Device Interface (CDI) specifications, which say what a container needs to use a device.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code, document};
use serde::Deserialize;
use serde::de::IgnoredAny;

const KIND: &str = "nvidia.com/gpu";

/// Each device's edits, with those that its specification has for all devices, or why it has none.
pub(super) type EditsByDevice = BTreeMap<String, Result<Edits, String>>;

#[derive(Deserialize)]
struct SpecHeader {
    kind: String,
}

/// An unknown field may be an edit that matters, so it is an error at every level.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Spec {
    #[serde(rename = "cdiVersion")]
    _version: IgnoredAny,
    #[serde(rename = "kind")]
    _kind: IgnoredAny,
    #[serde(rename = "annotations")]
    _annotations: Option<IgnoredAny>,
    devices: Vec<DeviceSpec>,
    #[serde(default)]
    container_edits: Edits,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct DeviceSpec {
    name: String,
    #[serde(rename = "annotations")]
    _annotations: Option<IgnoredAny>,
    container_edits: Edits,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Edits {
    pub(super) env: Vec<String>,
    pub(super) device_nodes: Vec<DeviceNode>,
    pub(super) mounts: Vec<Mount>,
    pub(super) hooks: Vec<Hook>,
    pub(super) additional_gids: Vec<u32>,
    pub(super) net_devices: Vec<IgnoredAny>,
    pub(super) intel_rdt: Option<IgnoredAny>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct DeviceNode {
    pub(super) path: PathBuf,
    pub(super) host_path: Option<PathBuf>,
    #[serde(rename = "type")]
    pub(super) kind: Option<String>,
    pub(super) major: Option<u32>,
    pub(super) minor: Option<u32>,
    pub(super) file_mode: Option<u32>,
    pub(super) permissions: Option<String>,
    pub(super) uid: Option<u32>,
    pub(super) gid: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Mount {
    pub(super) host_path: PathBuf,
    pub(super) container_path: PathBuf,
    #[serde(default)]
    pub(super) options: Vec<String>,
    #[serde(rename = "type")]
    pub(super) kind: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Hook {
    pub(super) hook_name: String,
    pub(super) path: PathBuf,
    #[serde(default)]
    pub(super) args: Vec<String>,
    #[serde(default)]
    pub(super) env: Vec<String>,
    pub(super) timeout: Option<u32>,
}

impl Edits {
    /// An edit that both have is applied once.
    pub(super) fn merged_with(mut self, other: &Self) -> Self {
        fn add<T: Clone + PartialEq>(all: &mut Vec<T>, more: &[T]) {
            for item in more {
                if !all.contains(item) {
                    all.push(item.clone());
                }
            }
        }
        add(&mut self.env, &other.env);
        add(&mut self.device_nodes, &other.device_nodes);
        add(&mut self.mounts, &other.mounts);
        add(&mut self.hooks, &other.hooks);
        add(&mut self.additional_gids, &other.additional_gids);
        add(&mut self.net_devices, &other.net_devices);
        Self { intel_rdt: self.intel_rdt.or(other.intel_rdt), ..self }
    }
}

/// Reads NVIDIA's devices from these folders. A file that cannot be read hides only its own devices.
pub(super) fn load(folders: &[PathBuf], problems: &mut Vec<String>) -> EditsByDevice {
    let mut all = EditsByDevice::new();
    for folder in folders {
        let mut paths: Vec<_> = match fs::read_dir(folder) {
            Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            Err(error) => {
                problems.push(Error::io("list", folder, error).message);
                continue;
            }
        };
        paths.retain(|path| {
            path.extension().is_some_and(|extension| extension == "json" || extension == "yaml")
        });
        paths.sort();
        let mut in_folder = EditsByDevice::new();
        for path in paths {
            let bytes = fs::read(&path).map_err(|error| Error::io("read", &path, error));
            let devices = match bytes.and_then(|bytes| parse(&path, &bytes)) {
                Ok(devices) => devices,
                Err(error) => {
                    problems.push(error.message);
                    continue;
                }
            };
            for (name, edits) in devices {
                let entry = if in_folder.contains_key(&name) {
                    Err(format!("{} defines {KIND}={name} twice", folder.display()))
                } else {
                    Ok(edits)
                };
                in_folder.insert(name, entry);
            }
        }
        // A later folder's device replaces an earlier one's.
        all.extend(in_folder);
    }
    all
}

fn parse(path: &Path, bytes: &[u8]) -> Result<Vec<(String, Edits)>> {
    if document::parse::<SpecHeader>(path, bytes, code::INVALID_CONFIG)?.kind != KIND {
        return Ok(Vec::new());
    }
    let Spec { devices, container_edits: common, .. } =
        document::parse(path, bytes, code::INVALID_CONFIG)?;
    let with_common_edits =
        |entry: DeviceSpec| (entry.name, common.clone().merged_with(&entry.container_edits));
    Ok(devices.into_iter().map(with_common_edits).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn json_and_yaml_give_each_device_the_common_edits_then_its_own(
            names in prop::collection::vec("[0-9](:[0-9])?|GPU-[a-f0-9]{4}", 1..5),
            value in "[a-z0-9=/]{0,8}",
        ) {
            let entry = |name| json!({"name": name, "containerEdits": {"env": [format!("OWN={name}")]}});
            let json = json!({
                "cdiVersion": "0.5.0", "kind": KIND, "devices": names.iter().map(entry).collect::<Vec<_>>(),
                "containerEdits": {"env": [format!("ALL={value}")]},
            });
            let entry = |name| format!("- name: \"{name}\"\n  containerEdits:\n    env:\n    - OWN={name}\n");
            let yaml = format!(
                "---\ncdiVersion: 0.5.0\nkind: {KIND}\ncontainerEdits:\n  env:\n  - ALL={value}\ndevices:\n{}",
                names.iter().map(entry).collect::<String>()
            );
            let edits = |name| Edits { env: vec![format!("ALL={value}"), format!("OWN={name}")], ..Edits::default() };
            let expected: Vec<_> = names.iter().map(|name| (name.clone(), edits(name))).collect();
            prop_assert_eq!(&parse("a.json".as_ref(), json.to_string().as_bytes()).unwrap(), &expected);
            prop_assert_eq!(&parse("a.yaml".as_ref(), yaml.as_bytes()).unwrap(), &expected);
        }

        #[test]
        fn an_unknown_edit_is_an_error_only_in_a_spec_for_gpus(field in "x[a-z]{1,8}") {
            let read = |kind| {
                let spec = json!({"cdiVersion": "9.0.0", "kind": kind, "devices": [], "containerEdits": {&field: 1}});
                parse("a.json".as_ref(), spec.to_string().as_bytes())
            };
            prop_assert!(read(KIND).unwrap_err().message.contains(&field));
            prop_assert!(read("example.com/nic").unwrap().is_empty());
        }
    }
}

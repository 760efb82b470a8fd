//! The fleet's registry of base images and resource classes, with the keys and RLP values that CIP-10 specifies.

use std::collections::BTreeMap;

use alloy_rlp::{Decodable, RlpDecodable, RlpEncodable};
use pinfold_model::{Digest, ResourceClass};
use serde::{Deserialize, Serialize};
use sha3::{Digest as _, Keccak256};

const ACTOR_ADDRESS: &[u8; 20] = b"\0\0\0cowboy.containers";

/// Maps keys to values, both in hex.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ContainerRegistry(BTreeMap<String, String>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, RlpEncodable, RlpDecodable)]
#[serde(deny_unknown_fields)]
pub struct BaseImage {
    /// The name includes its registry, so that runners know where to pull it.
    pub name: String,
    #[serde(with = "hex")]
    pub digest: [u8; 32],
    /// The block at which the image was last set. The dispatcher fills this in.
    pub updated_at: u64,
    pub size_bytes: u64,
    pub platforms: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, RlpEncodable, RlpDecodable)]
#[serde(deny_unknown_fields)]
pub struct ClassDefinition {
    pub name: String,
    pub cpu_millicores: u32,
    pub memory_mib: u32,
    pub scratch_disk_mib: u32,
    pub max_duration_sec: u32,
    pub gpu_count: u8,
    pub gpu_min_vram_mib: u32,
}

impl ContainerRegistry {
    pub fn class(&self, name: &str) -> Option<ClassDefinition> {
        self.0.get(&key("class", name)).and_then(|value| decode(value))
    }

    pub fn classes(&self) -> Vec<ClassDefinition> {
        self.all("class", |class: &ClassDefinition| &class.name)
    }

    pub fn images(&self) -> Vec<BaseImage> {
        self.all("image", |image: &BaseImage| &image.name)
    }

    pub(super) fn has_image(&self, digest: Digest) -> bool {
        self.images().iter().any(|image| image.digest == digest.bytes())
    }

    pub(super) fn set_class(&mut self, class: &ClassDefinition) {
        self.0.insert(key("class", &class.name), hex::encode(alloy_rlp::encode(class)));
    }

    pub(super) fn set_image(&mut self, image: &BaseImage) {
        self.0.insert(key("image", &image.name), hex::encode(alloy_rlp::encode(image)));
    }

    /// Returns whether there was such an image.
    pub(super) fn remove_image(&mut self, name: &str) -> bool {
        self.0.remove(&key("image", name)).is_some()
    }

    /// Lists the values of one kind. Keys are hashes, so each value is decoded and its key computed again.
    fn all<T: Decodable>(&self, kind: &str, name: fn(&T) -> &String) -> Vec<T> {
        let of_this_kind = |(stored_key, value): (&String, &String)| {
            decode(value).filter(|item| *stored_key == key(kind, name(item)))
        };
        self.0.iter().filter_map(of_this_kind).collect()
    }
}

impl BaseImage {
    pub fn reference(&self) -> String {
        format!("{}@sha256:{}", self.name, hex::encode(self.digest))
    }
}

impl ClassDefinition {
    /// Pinfold's built-in classes, with which a fleet starts.
    pub fn standard() -> Vec<Self> {
        let class = |name: &str| {
            let limits = name.parse::<ResourceClass>().ok()?.limits();
            Some(Self {
                name: name.to_owned(),
                cpu_millicores: limits.cpu_millicores as u32,
                memory_mib: limits.memory_mib as u32,
                scratch_disk_mib: limits.scratch_disk_mib as u32,
                max_duration_sec: (limits.max_duration_ms / 1000) as u32,
                gpu_count: limits.gpus as u8,
                gpu_min_vram_mib: 0,
            })
        };
        ["small", "medium", "large", "gpu-small", "gpu-large"]
            .into_iter()
            .filter_map(class)
            .collect()
    }
}

fn key(kind: &str, name: &str) -> String {
    let actor = Keccak256::digest(ACTOR_ADDRESS);
    let item = Keccak256::digest(format!("{kind}{name}"));
    format!("01{}00{}", hex::encode(actor), hex::encode(item))
}

fn decode<T: Decodable>(value: &str) -> Option<T> {
    alloy_rlp::decode_exact(hex::decode(value).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected bytes are from Python's `rlp` and `pycryptodome`.
    #[test]
    fn entries_have_the_specified_keys_and_values() {
        let mut registry = ContainerRegistry::default();
        let platforms = vec!["linux/amd64".into()];
        let image = BaseImage {
            name: "cowboy/runner-agent".into(),
            digest: [7; 32],
            updated_at: 9,
            size_bytes: 300,
            platforms,
        };
        registry.set_image(&image);
        registry.set_class(&ClassDefinition::standard()[0]);
        let expected = [
            (
                "6ee563a4710e6f12f13bbb9b6a9a60d80d3712b5be14ad0684a5eba84601725b",
                "f84693636f77626f792f72756e6e65722d6167656e74a007070707070707070707070707070707070707070707070707070707070707070982012ccc8b6c696e75782f616d643634",
            ),
            (
                "d7829e48ffb602ee112b7c601b903934b3dcaf44073e07e44399afef9248ccf0",
                "d485736d616c6c8203e882020082040082012c8080",
            ),
        ];
        assert_eq!(
            registry.0,
            expected
                .map(|(item, value)| (
                    format!(
                        "014eb4627f598e39a6fb846c357885b6d2c93e28aac3e7e3eb903a33035910897b00{item}"
                    ),
                    value.to_owned()
                ))
                .into()
        );
        assert_eq!(
            (registry.images(), registry.classes()),
            (vec![image], ClassDefinition::standard()[..1].to_vec())
        );
    }
}

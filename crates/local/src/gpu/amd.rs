//! Finds AMD's devices in the topology that the kfd driver keeps in sysfs.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use pinfold_config::GpuSettings;
use pinfold_model::units::MIB;
use pinfold_model::{Error, GpuDriver};

use super::cdi::DeviceNode;
use super::{Gpu, Inventory};

/// The heap types of a device's own memory, with and without access from the CPU.
const FRAME_BUFFER_HEAPS: [u64; 2] = [1, 2];

/// A `properties` file: a name and a number on each line.
struct Properties(BTreeMap<String, u64>);

impl Properties {
    fn parse(text: &str) -> Self {
        let pairs = text.lines().filter_map(|line| line.split_once(' '));
        Self(pairs.filter_map(|(name, n)| Some((name.into(), n.trim().parse().ok()?))).collect())
    }

    fn read(folder: &Path) -> Result<Self, Error> {
        let path = folder.join("properties");
        let text = fs::read_to_string(&path).map_err(|error| Error::io("read", &path, error))?;
        Ok(Self::parse(&text))
    }

    fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    fn pci_address(&self) -> String {
        let domain = self.get("domain");
        // The bus has 8 bits, the slot 5 and the function 3.
        let location = self.get("location_id");
        format!("{domain:04x}:{:02x}:{:02x}.{}", location >> 8, location >> 3 & 31, location & 7)
    }

    /// The partitions of one card differ only in their PCI function.
    fn card(&self) -> (u64, u64) {
        (self.get("domain"), self.get("location_id") >> 3)
    }

    fn architecture(&self) -> String {
        let version = self.get("gfx_target_version");
        format!("gfx{}{:x}{:x}", version / 10_000, version / 100 % 100, version % 100)
    }
}

pub(super) fn discover(settings: &GpuSettings, inventory: &mut Inventory) {
    let mut nodes = Vec::new();
    for folder in folders(&settings.kfd_topology.join("nodes")) {
        match Properties::read(&folder) {
            Ok(node) if node.get("simd_count") > 0 => nodes.push((folder, node)),
            // A node with no SIMD units is a CPU.
            Ok(_) => {}
            Err(error) => inventory.problems.push(error.message),
        }
    }
    for (folder, node) in &nodes {
        let banks = folders(&folder.join("mem_banks"));
        let banks = banks.iter().filter_map(|bank| Properties::read(bank).ok());
        let frame_buffers =
            banks.filter(|bank| FRAME_BUFFER_HEAPS.contains(&bank.get("heap_type")));
        let vram_mib = frame_buffers.map(|bank| bank.get("size_in_bytes") / MIB).sum();
        let address = node.pci_address();
        let model = format!("AMD {}", node.architecture());
        let mut gpu = Gpu::new(&format!("AMD-{address}"), GpuDriver::Rocm, &model, vram_mib);

        // A reset takes down a whole card, and every card that is linked to it in a hive.
        let hive = node.get("hive_id");
        let reset_together = nodes.iter().filter(|(_, other)| {
            other.card() == node.card() || hive != 0 && other.get("hive_id") == hive
        });
        // guard: amd-gpu-is-reset-alone
        if reset_together.count() == 1 {
            gpu.reset_name = Some(address);
        }
        let render = format!("dri/renderD{}", node.get("drm_render_minor"));
        gpu.edits.device_nodes.extend(["kfd", &render].map(|name| DeviceNode {
            path: Path::new("/dev").join(name),
            host_path: Some(settings.dev_dir.join(name)),
            ..DeviceNode::default()
        }));
        inventory.gpus.push(gpu);
    }
}

/// The folders in `parent`, whose names are numbers, in numerical order.
fn folders(parent: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(parent).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
    paths
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn architectures_have_their_usual_names() {
        for (version, name) in [(90010, "gfx90a"), (90402, "gfx942"), (110000, "gfx1100")] {
            let node = Properties::parse(&format!("gfx_target_version {version}\n"));
            assert_eq!(node.architecture(), name);
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn a_pci_address_is_read_among_any_other_lines(
            domain: u16, bus: u8, slot in 0u32..32, function in 0u32..8, noise in "[x-z0-9 \n-]{0,40}",
        ) {
            let location = u32::from(bus) * 256 + slot * 8 + function;
            let node = Properties::parse(&format!("{noise}\nlocation_id {location}\ndomain {domain}\n{noise}"));
            prop_assert_eq!(node.pci_address(), format!("{domain:04x}:{bus:02x}:{slot:02x}.{function}"));
        }
    }
}

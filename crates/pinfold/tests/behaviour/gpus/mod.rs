//! GPUs, on a machine that has none.
//!
//! Each "device" is a node for one of the kernel's harmless memory devices, made in the test's folder.
//! A script stands in for the vendors' tools, and plain files for sysfs.

mod amd;
mod clearing;
mod edits;
mod matching;
mod sharing;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::fs::{CWD, FileType, Mode, makedev, mknodat};
use serde_json::{Value, json};

use crate::rig::{Ran, Rig};

/// The minor numbers of `/dev/null`, `/dev/zero` and `/dev/full`.
const NULL: u32 = 3;
const ZERO: u32 = 5;
const FULL: u32 = 7;

/// An NVIDIA card. The one with index N gets the id `GPU-N`.
#[derive(Clone, Copy)]
struct Card {
    name: &'static str,
    memory_mib: u64,
    compute_cap: &'static str,
}

const T4: Card = Card { name: "Tesla T4", memory_mib: 15_360, compute_cap: "7.5" };
const A100: Card = Card { name: "NVIDIA A100-SXM4-40GB", memory_mib: 40_960, compute_cap: "8.0" };
const B200: Card = Card { name: "NVIDIA B200", memory_mib: 183_359, compute_cap: "10.0" };

impl Rig {
    fn with_cards(cards: &[Card]) -> Self {
        let rig = Self::new();
        rig.script("smi", include_str!("smi"));
        rig.configure_gpus("");
        rig.write("calls", "");
        rig.set_cards(cards);
        rig
    }

    /// Writes a CDI specification that lists each card by index, by UUID and under `all`, as `nvidia-ctk cdi generate` does.
    fn set_cards(&self, cards: &[Card]) {
        // These two are what the stand-in for `nvidia-smi` prints.
        let mut query = String::new();
        let mut listing = String::new();
        let mut devices = Vec::new();
        let mut all_nodes = Vec::new();
        for (index, Card { name, memory_mib, compute_cap }) in cards.iter().enumerate() {
            query += &format!("{index}, GPU-{index}, {name}, {memory_mib}, {compute_cap}\n");
            listing += &format!("GPU {index}: {name} (UUID: GPU-{index})\n");
            let node = self.node(&format!("nvidia{index}"), [ZERO, FULL, NULL][index]);
            let edits = json!({"deviceNodes": [node], "env": [format!("CARD{index}=yes")]});
            let names = [index.to_string(), format!("GPU-{index}")];
            devices.extend(names.map(|name| json!({"name": name, "containerEdits": edits})));
            all_nodes.push(node);
        }
        devices.push(json!({"name": "all", "containerEdits": {"deviceNodes": all_nodes}}));
        let common = json!({"deviceNodes": [self.node("nvidiactl", NULL)]});
        let spec = json!({
            "cdiVersion": "0.7.0", "kind": "nvidia.com/gpu", "devices": devices, "containerEdits": common,
        });
        self.write("cdi/nvidia.json", spec.to_string());
        self.write("query", query);
        self.write("listing", listing);
    }

    fn edit_spec(&self, change: impl FnOnce(&mut Value)) {
        let mut spec = serde_json::from_str(&self.read("cdi/nvidia.json")).unwrap();
        change(&mut spec);
        self.write("cdi/nvidia.json", spec.to_string());
    }

    /// Keeps Pinfold away from any real device or tool. `@` stands for the rig's folder.
    fn configure_gpus(&self, more: &str) {
        let text = format!(
            "[gpus]\ncdi_dirs = ['@cdi', '@run-cdi']\nnvidia_smi = '@smi'\namd_smi = '@smi'\n\
             kfd_topology = '@topology'\ndev_dir = '@dev'\n{more}"
        );
        self.write("home/config.toml", text.replace('@', self.path("").to_str().unwrap()));
    }

    /// Makes a node that only root can open, and gives its CDI entry.
    fn node(&self, name: &str, minor: u32) -> Value {
        let path = self.path(&format!("dev/{name}"));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        if !path.exists() {
            let mode = Mode::from_raw_mode(0o600);
            mknodat(CWD, &path, FileType::CharacterDevice, mode, makedev(1, minor)).unwrap();
        }
        json!({"path": format!("/dev/{name}"), "hostPath": path})
    }

    /// Writes an executable file.
    fn script(&self, name: &str, text: &str) {
        // Another process writes it. A descriptor of this one's could leak into a fork, and exec would give ETXTBSY.
        self.host("sh").args(["-c", r#"printf %s "$1" >"$0"; chmod 755 "$0""#, name, text]).ok();
    }

    fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    fn gpus(&self) -> Vec<Value> {
        serde_json::from_str(&self.pinfold("gpu ls --json").ok()).unwrap()
    }

    fn gpu_states(&self) -> Vec<String> {
        self.gpus().iter().map(|gpu| gpu["state"].as_str().unwrap().to_owned()).collect()
    }

    /// The arguments of each reset so far.
    fn resets(&self) -> Vec<String> {
        self.read("calls").lines().filter(|line| line.contains("reset")).map(Into::into).collect()
    }

    /// The numbered nodes that a job with these flags sees.
    fn cards_seen(&self, flags: &str) -> String {
        self.sh(flags, "cd /dev; echo nvidia[0-9]").ok().trim_end().to_owned()
    }
}

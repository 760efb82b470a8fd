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

/// A name, its memory and its compute capability. Card N has the id `GPU-N`.
type Card = (&'static str, u64, &'static str);
const T4: Card = ("Tesla T4", 15_360, "7.5");
const A100: Card = ("NVIDIA A100-SXM4-40GB", 40_960, "8.0");
const B200: Card = ("NVIDIA B200", 183_359, "10.0");

impl Rig {
    fn with_cards(cards: &[Card]) -> Self {
        let rig = Self::new();
        rig.script("smi", include_str!("smi"));
        rig.configure_gpus("");
        rig.write("calls", "");
        rig.set_cards(cards);
        rig
    }

    /// Lists each by index, by UUID and under `all`, as `nvidia-ctk cdi generate` does.
    fn set_cards(&self, cards: &[Card]) {
        let (mut query, mut listing) = (String::new(), String::new());
        let (mut devices, mut all) = (Vec::new(), Vec::new());
        for (index, (name, memory, version)) in cards.iter().enumerate() {
            query += &format!("{index}, GPU-{index}, {name}, {memory}, {version}\n");
            listing += &format!("GPU {index}: {name} (UUID: GPU-{index})\n");
            let node = self.node(&format!("nvidia{index}"), [ZERO, FULL, NULL][index]);
            let edits = json!({"deviceNodes": [node], "env": [format!("CARD{index}=yes")]});
            let names = [index.to_string(), format!("GPU-{index}")];
            devices.extend(names.map(|name| json!({"name": name, "containerEdits": edits})));
            all.push(node);
        }
        devices.push(json!({"name": "all", "containerEdits": {"deviceNodes": all}}));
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

    fn script(&self, name: &str, text: &str) {
        // Written by another process: a descriptor of ours could leak into a fork, and make it busy.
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

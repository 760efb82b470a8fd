//! AMD's devices, which are found in plain files laid out like kfd's topology.

use std::fs;

use super::{FULL, NULL, T4, ZERO};
use crate::rig::{Ran, Rig};

/// Adds a CPU, a card with 64 GiB and one with 192 GiB. Unless `hive` is 0, the cards are reset together.
fn add_amd(rig: &Rig, hive: u64) {
    rig.node("kfd", NULL);
    rig.write("topology/nodes/0/properties", "cpu_cores_count 64\nsimd_count 0\n");
    for (node, minor, version, gib) in [(1, ZERO, 90010, 64u64), (2, FULL, 90402, 192)] {
        let folder = format!("topology/nodes/{node}");
        let render = 127 + node;
        let properties = format!(
            "cpu_cores_count 0\nsimd_count 416\ngfx_target_version {version}\nvendor_id 4098\n\
             location_id {}\ndomain 0\ndrm_render_minor {render}\nhive_id {hive}\n",
            (0xc0 + node) << 8
        );
        rig.write(&format!("{folder}/properties"), properties);
        let bank = format!("heap_type 1\nsize_in_bytes {}\nflags 0\n", gib << 30);
        rig.write(&format!("{folder}/mem_banks/0/properties"), bank);
        rig.node(&format!("dri/renderD{render}"), minor);
    }
}

#[test]
fn a_job_gets_kfd_and_its_own_render_node() {
    let rig = Rig::with_cards(&[T4]);
    add_amd(&rig, 0);
    let script = "echo >/dev/kfd && head -c1 /dev/dri/* >/dev/null && echo /dev/dri/* /dev/nvidia*";
    assert_eq!(rig.sh("--gpu-driver rocm", script).ok(), "/dev/dri/renderD128 /dev/nvidia*\n");
    assert_eq!(rig.sh("--gpu-memory 65G", script).ok(), "/dev/dri/renderD129 /dev/nvidia*\n");
    assert_eq!(rig.resets(), [1, 2].map(|n| format!("reset --gpureset --gpu 0000:c{n}:00.0")));
    for flags in ["--gpus 3", "--gpu-compute-cap 8.0"] {
        let message = rig.sh(flags, "true").error("gpu-unavailable");
        assert!(message.contains("AMD-0000:c1:00.0 (AMD gfx90a, 65536 MiB, rocm)"), "{message}");
    }
    fs::remove_file(rig.path("dev/dri/renderD128")).unwrap();
    assert_eq!(rig.gpu_states(), ["free", "unusable", "free"]);
}

#[test]
fn cards_that_are_reset_together_need_the_operators_command() {
    let rig = Rig::with_cards(&[]);
    add_amd(&rig, 77);
    assert!(rig.sh("--gpus 1", "true").error("gpu-unavailable").contains("cannot be reset alone"));
    rig.configure_gpus("clear = ['sh', '-c', 'echo reset $PINFOLD_GPU_DRIVER >>@calls']");
    rig.sh("--gpus 2", "true").ok();
    assert_eq!(rig.resets(), ["reset rocm"; 2]);
}

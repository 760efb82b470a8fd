//! Which devices are found, and which a job gets.

use std::fs;

use serde_json::json;

use super::{A100, B200, T4};
use crate::rig::{Ran, Rig, outcome};

#[test]
fn a_job_opens_its_own_device_and_sees_no_other() {
    let rig = Rig::with_cards(&[T4, A100]);
    let script = "echo /dev/nvidia* $CARD0/$CARD1; head -c2 /dev/nvidia0 | od -An -tx1; echo >/dev/nvidiactl";
    assert_eq!(rig.sh("--gpus 1", script).ok(), "/dev/nvidia0 /dev/nvidiactl yes/\n 00 00\n");
    let second = rig.sh("--gpu-memory 20G", "echo /dev/nvidia* $CARD0/$CARD1; echo >/dev/nvidia1");
    assert_eq!(second.stdout, "/dev/nvidia1 /dev/nvidiactl /yes\n");
    // The second card's node is really `/dev/full`.
    assert!(second.stderr.contains("No space left"), "{}", second.stderr);
}

#[test]
fn a_job_with_no_gpu_sees_none_and_looks_for_none() {
    let rig = Rig::with_cards(&[T4]);
    for flags in ["", "--gpus 0"] {
        let ran = rig.sh(flags, "echo /dev/nvidia*");
        assert_eq!(ran.receipt.as_ref().unwrap().attestation.gpu_seconds, 0);
        assert_eq!(ran.ok(), "/dev/nvidia*\n");
    }
    assert_eq!(rig.read("calls"), "");
    assert!(!rig.path("home/gpus").exists());
}

#[test]
fn the_smallest_devices_that_meet_the_request_are_chosen() {
    let rig = Rig::with_cards(&[B200, T4, A100]);
    rig.write("job.toml", "[resources.gpu]\ncount = 1\ncompute_cap = '8.0'\ndriver = 'cuda'");
    for (flags, seen) in [
        ("--class gpu-small --memory 64M --disk 8M", "nvidia1"),
        ("--gpus 2", "nvidia1 nvidia2"),
        ("--gpu-memory 40960M", "nvidia2"),
        ("--gpu-memory 40961M", "nvidia0"),
        ("--gpu-compute-cap 9.0", "nvidia0"),
        ("-f job.toml", "nvidia2"),
        ("-f job.toml --gpus 2", "nvidia0 nvidia2"),
    ] {
        assert_eq!(rig.cards_seen(flags), seen, "{flags}");
    }
}

#[test]
fn with_no_match_the_refusal_says_what_was_found() {
    let rig = Rig::with_cards(&[T4, A100]);
    // The specification has five entries, for two devices.
    for flags in ["--gpus 3", "--gpu-memory 41G", "--gpu-compute-cap 8.6", "--gpu-driver rocm"] {
        let message = rig.sh(flags, "true").error("gpu-unavailable");
        assert!(
            message.contains("GPU-0 (Tesla T4, 15360 MiB, cuda 7.5), free; GPU-1"),
            "{message}"
        );
    }
    for flags in ["driver metal", "compute-cap 8.x", "driver rocm --gpu-compute-cap 8"] {
        rig.sh(&format!("--gpu-{flags}"), "true").error("invalid-job");
    }
    let under_runc = "run --json --gpus 1 --runtime runc -- true";
    assert!(outcome(&mut rig.pinfold(under_runc)).error("unsupported").contains("under runc"));
    rig.configure_gpus("exclude = ['GPU-0']");
    assert!(rig.sh("--gpus 2", "true").error("gpu-unavailable").contains("excludes it"));

    fs::remove_file(rig.path("smi")).unwrap();
    assert!(rig.sh("--gpus 1", "true").error("gpu-unavailable").contains("smi: No such file"));
    fs::remove_dir_all(rig.path("cdi")).unwrap();
    assert!(rig.sh("--gpus 1", "true").error("gpu-unavailable").contains("has no GPU\n"));
    rig.configure_gpus("clear = ['bin/wipe']");
    rig.pinfold("gpu ls").error("invalid-config");
}

#[test]
fn an_entry_that_opens_other_devices_is_never_granted() {
    let rig = Rig::with_cards(&[T4, T4]);
    // Only the entry `all` is left, which is then renamed to pass for the first card's.
    rig.edit_spec(|spec| spec["devices"] = json!([spec["devices"][4]]));
    assert!(rig.sh("--gpus 1", "true").error("gpu-unavailable").contains("no CDI specification"));
    rig.edit_spec(|spec| spec["devices"][0]["name"] = json!("0"));
    assert!(rig.sh("--gpus 1", "true").error("gpu-unavailable").contains("of its own"));
}

#[test]
fn a_later_folders_yaml_wins_and_a_broken_file_hides_nothing_else() {
    let rig = Rig::with_cards(&[T4]);
    let node = rig.path("dev/nvidia0");
    let yaml = format!(
        "---\ncdiVersion: 0.5.0\nkind: nvidia.com/gpu\ndevices:\n- name: GPU-0\n  containerEdits:\n    \
         env:\n    - CARD0=later\n    deviceNodes:\n    - path: /dev/nvidia0\n      hostPath: {node:?}\n"
    );
    rig.write("run-cdi/nvidia.yaml", &yaml);
    rig.write("run-cdi/broken.json", "{");
    assert_eq!(rig.sh("--gpus 1", "echo $CARD0").ok(), "later\n");
    rig.write("run-cdi/again.yaml", &yaml);
    let message = rig.sh("--gpus 1", "true").error("gpu-unavailable");
    assert!(message.contains("GPU-0 twice") && message.contains("broken.json"), "{message}");
}

#[test]
fn the_receipt_has_each_devices_seconds() {
    let rig = Rig::with_cards(&[T4, T4]);
    rig.write("job.toml", "commands = ['sleep 1.1', 'test -c /dev/nvidia1']\ngpu.count = 2");
    for ran in [rig.sh("--gpus 2", "sleep 1.1"), rig.exec("-f job.toml", &[])] {
        let billed = pinfold::verify(&json!(ran).to_string()).unwrap().attestation;
        assert!(billed.gpu_seconds >= 4);
        assert_eq!(billed.gpu_seconds, 2 * billed.actual_duration_sec.unwrap());
        ran.ok();
    }
}

#[test]
fn a_stale_index_an_odd_slice_and_a_misspelt_exclusion_are_each_reported() {
    let rig = Rig::with_cards(&[T4, T4, T4]);
    rig.write("query", rig.read("query").replace("GPU-0", "GPU-new"));
    rig.write("listing", rig.read("listing") + "  MIG 1g.5gb Device 0: (UUID: MIG-GPU-2/7/0)\n");
    assert_eq!(rig.gpu_states(), ["unusable", "free", "unusable"]);
    rig.configure_gpus("exclude = ['gpu-1']");
    let warnings = rig.pinfold("gpu ls").output().unwrap().stderr;
    assert!(String::from_utf8(warnings).unwrap().contains("\"gpu-1\", which is no device"));
    rig.sh("--gpus 0 --gpu-memory 1G", "true").error("invalid-job");
}

//! The state folder and its settings.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread;

use crate::rig::{Ran, Rig, outcome};

#[test]
fn many_first_runs_at_once_agree_on_one_private_key() {
    let rig = Rig::new();
    let commands: Vec<_> = (0..12).map(|_| rig.command("--json", &["echo", "ran"])).collect();
    let threads: Vec<_> = commands
        .into_iter()
        .map(|mut command| thread::spawn(move || outcome(&mut command)))
        .collect();
    let mut signers = Vec::new();
    for ran in threads.into_iter().map(|thread| thread.join().unwrap()) {
        signers.push(ran.receipt.clone().unwrap().attestation.runner_address);
        assert_eq!(ran.ok(), "ran\n");
    }
    signers.dedup();
    assert_eq!(signers.len(), 1);
    let mode = |name| fs::metadata(rig.path(name)).unwrap().mode() & 0o777;
    assert_eq!((mode("home"), mode("home/machine-key.json")), (0o700, 0o600));
}

#[test]
fn version_1_files_open() {
    let rig = Rig::new();
    // The first test vector of RFC 8032.
    let seed = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
    rig.write("home/format.json", r#"{"version":1}"#);
    rig.write("home/machine-key.json", format!(r#"{{"version":1,"ed25519_seed":"{seed}"}}"#));
    rig.write("home/config.toml", "version = 1\n[images]\ncache_size = '1G'\npull_timeout = 60\n[images.mirrors]\n'a.test' = ['127.0.0.1:1']");
    let signer = rig.sh("", "true").receipt.unwrap().attestation.runner_address;
    assert_eq!(signer, "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a");
}

#[test]
fn newer_or_damaged_files_are_refused_and_left_alone() {
    for (name, contents, code, words) in [
        ("format.json", r#"{"version":2}"#, "state-unreadable", "upgrade"),
        ("machine-key.json", r#"{"version":1,"ed25519_seed":"00"}"#, "state-unreadable", "backup"),
        ("config.toml", "version = 2", "invalid-config", "upgrade"),
        ("config.toml", "[images]\ncache_sise = 1", "invalid-config", "did you mean `cache_size`?"),
    ] {
        let rig = Rig::new();
        rig.write(&format!("home/{name}"), contents);
        assert!(rig.sh("", "true").error(code).contains(words));
        assert_eq!(rig.read(&format!("home/{name}")), contents);
    }
}

#[test]
fn image_settings_apply() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[images]\nmax_size = '100K'");
    rig.sh("", "true").error("image-too-large");
}

#[test]
fn someone_elses_folder_is_not_taken_over() {
    let rig = Rig::new();
    rig.write("home/jobs/build.toml", "");
    rig.pinfold("image ls").error("state-unreadable");
    assert!(rig.path("home/jobs/build.toml").exists());
}

#[test]
fn a_full_host_disk_is_never_reported_as_success() {
    let rig = Rig::new();
    let run = |script: &str| {
        let setup = "truncate -s 64M disk && mkfs.ext4 -qF disk && mkdir -p home && mount -o loop disk home";
        let mut command = rig.host("unshare");
        outcome(
            command
                .args(["--mount", "bash", "-c", &format!("{setup} && {script}")])
                .env("RUN", rig.run_line()),
        )
    };
    let alone = run("$RUN --json -- dd if=/dev/zero of=f bs=1M count=100");
    assert!(
        alone.stderr.contains("No space left")
            && alone.provenance.limits.unwrap().scratch_disk_mib < 64
    );

    // Something else takes the space after the job has started.
    let filler = "until [ -e disk.ready ]; do sleep 0.1; done; cat /dev/zero >home/filler; echo";
    let job = "touch /out/disk.ready; read; yes | head -c 30000000 >f; sync f; true";
    let raced = run(&format!("{{ {filler}; }} | $RUN --json -i --bind .:/out:rw -- sh -c '{job}'"));
    assert_eq!((raced.exit_code, raced.exit_status()), (Some(0), 125));
    raced.error("scratch-failed");
}

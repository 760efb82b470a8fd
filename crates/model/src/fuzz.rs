//! Fuzz tests for the parsers. Whatever one accepts must mean the same once it is written out and read again.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use pinfold_testing::fuzz;

use crate::*;

fn assert_round_trips<T: FromStr<Err = Error> + Display + PartialEq + Debug>(text: &str) {
    match text.parse::<T>() {
        Ok(value) => assert_eq!(value.to_string().parse().as_ref(), Ok(&value), "{text:?}"),
        Err(error) => assert!(!error.hint.is_empty(), "{text:?}"),
    }
}

#[test]
fn references() {
    let pinned = format!("a.test:5000/b/c:v1@{}", Digest::of("image"));
    let samples = [
        &pinned,
        &"a".repeat(255),
        "python:3.13",
        "oci:./folder:tag",
        "docker-archive:a.tar",
        "[::1]:53/udp",
        "*.a.test:443",
        "key@a.test",
        "notes:rw:a/b",
        "/a:/b:rw",
        "ssh://git@a.test:22/b.git",
        "1.5GiB",
        "1h30m",
    ];
    fuzz(&samples, |bytes| {
        let Ok(text) = str::from_utf8(bytes) else { return };
        assert_round_trips::<ImageRef>(text);
        assert_round_trips::<EgressRule>(text);
        assert_round_trips::<SecretRef>(text);
        assert_round_trips::<Prefix>(text);
        assert_round_trips::<Bind>(text);
        assert_round_trips::<RepoUrl>(text);
        let _ = (text.parse::<VolumeAttachment>(), parse_usd(text), units::parse_rate(text));
        let _ = (units::parse_size(text).map(units::format_size), units::parse_millicores(text));
        let _ = units::parse_millis(text).map(units::format_millis);
    });
}

#[test]
fn job_files() {
    let toml = "image = 'python:3.13'\ncommand = ['a', 'b']\nmax_cost_usd = 50\n[resources]\n\
                memory_mib = '1G'\nmax_duration_sec = 1.5\n[env]\nA = 'b'\n[secrets]\nK = 'key@a.test'\n";
    let yaml = "commands: [make]\nartifacts: ['out/*']\nrepo: {url: 'https://a.test/b.git'}\n\
                gpu: {count: 1, compute_cap: '8.0'}\nvolume_attachments:\n  - volume_name: notes\n";
    let json = r#"{"command": ["a"], "resource_class": "large", "num_runners": 2, "working_dir": "/a",
        "network": {"mode": "allowlist", "egress_rules": [{"host": "a.test", "port": 443}]}}"#;
    let utf16 = Vec::from_iter("\u{feff}command: [a]\n".encode_utf16().flat_map(u16::to_le_bytes));
    let samples = [toml.as_bytes(), yaml.as_bytes(), json.as_bytes(), &utf16];
    for sample in samples {
        Job::from_file("-".as_ref(), sample).unwrap();
    }
    fuzz(&samples, |bytes| {
        let Ok(job) = Job::from_file("-".as_ref(), bytes) else { return };
        let again = Job::from_file("a.json".as_ref(), &serde_json::to_vec(&job).unwrap()).unwrap();
        assert_eq!((again.digest(), again.admit()), (job.digest(), job.admit()));
    });
}

#[test]
fn signed_outcomes() {
    let mut outcome = Outcome::refused("1".into(), "local", Error::new("c", "m", "h"));
    outcome.usage.cpu_ms = Some(10);
    MachineKey::from_seed(&[7; 32]).sign(&mut outcome, Digest::of("job"), None, [].into());
    let signed = serde_json::to_value(&outcome).unwrap();
    fuzz(&[signed.to_string()], |bytes| {
        if let Ok(text) = str::from_utf8(bytes)
            && verify(text).is_ok()
        {
            assert_eq!(serde_json::from_str::<serde_json::Value>(text).unwrap(), signed);
        }
    });
}

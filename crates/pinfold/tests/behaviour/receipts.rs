//! Outcomes, evidence and `pinfold verify`.

use pinfold_model::Digest;
use serde_json::{Value, json};

use crate::rig::{Ran, Rig, with_input};

#[test]
fn an_outcome_has_its_documented_shape() {
    let rig = Rig::new();
    let digest = rig.pinfold(&format!("image load {}", rig.busybox())).ok();
    let outcome: Value =
        serde_json::from_str(&rig.command("--json", &["echo", "hello"]).ok()).unwrap();
    let hash =
        "stdoutSha256:sha256:5891b5b522d5df086d0ff0b110fbd9d21bb4fc7163af34d08286a2e846f6be03";
    let evidence = json!(["command:echo hello", "exitCode:0", hash]);
    for (pointer, expected) in [
        ("/version", json!(1)),
        ("/status", json!("completed")),
        ("/exit_code", json!(0)),
        ("/signal", json!(null)),
        ("/error", json!(null)),
        ("/stdout", json!("hello\n")),
        ("/truncated", json!({"stdout": false, "stderr": false})),
        ("/usage/egress_bytes", json!(0)),
        ("/provenance/provider", json!("local")),
        ("/provenance/handle", json!(format!("{}@{}", rig.busybox(), digest.trim()))),
        ("/provenance/unenforced", json!([])),
        ("/receipt/task_id", outcome["id"].clone()),
        ("/receipt/image_digest", json!(digest.trim())),
        ("/receipt/evidence_digest", json!(Digest::of(evidence.to_string()))),
        ("/receipt/cgroup_snapshot/memory_peak", outcome["usage"]["peak_memory_bytes"].clone()),
        ("/evidence", evidence),
    ] {
        assert_eq!(outcome.pointer(pointer), Some(&expected), "{pointer}");
    }
    for figure in ["duration_ms", "cpu_ms", "peak_memory_bytes"] {
        assert!(outcome["usage"][figure].as_u64().unwrap() > 0, "{figure}");
    }
}

#[test]
fn verify_prints_and_can_require_the_signer_and_the_job() {
    let (rig, elsewhere) = (Rig::new(), Rig::new());
    rig.write("job.toml", "command = ['echo', 'signed']");
    rig.write("other.toml", "command = ['echo', 'signed']\nallow_root = true");
    rig.pinfold("run -f job.toml --result r.json").ok();
    let doctor: Value = serde_json::from_str(&rig.pinfold("doctor --json").ok()).unwrap();
    let signer = doctor["signer"].as_str().unwrap();

    let verify = |flags: &str, text: &str| {
        with_input(&mut elsewhere.pinfold(&format!("verify - {flags}")), text.as_bytes())
    };
    let outcome = rig.read("r.json");
    assert_eq!(
        verify(&format!("--signer {signer}"), &outcome).ok(),
        format!("valid, signed by {signer}\n")
    );
    assert!(!elsewhere.path("home").exists(), "verify needs no state");
    verify(&format!("--signer {}", "0".repeat(64)), &outcome).error("wrong-signer");
    verify("", &outcome.replace("signed\\n", "forged\\n")).error("receipt-invalid");
    rig.pinfold("verify r.json --job job.toml").ok();
    rig.pinfold("verify r.json --job other.toml").error("receipt-invalid");

    rig.write("build.toml", "command = ['touch', 'made']\nartifacts = ['made']");
    rig.pinfold("run -f build.toml --out out --result r.json").ok();
    rig.pinfold("verify r.json --job build.toml").ok();
}

#[test]
fn a_session_does_not_pass_for_a_job() {
    let rig = Rig::new();
    rig.write("job.toml", "command = ['true']");
    rig.write("session.toml", "image = 'host'");
    let id = rig.pinfold("session new -f session.toml").ok();
    rig.pinfold(&format!("session exec --result r.json {id} -- true")).ok();
    let refusal = rig.pinfold("verify r.json --job job.toml").error("receipt-invalid");
    assert!(refusal.contains("a command in a session"), "{refusal}");

    rig.write("r.json", rig.pinfold(&format!("session stop --json {id}")).ok());
    let checked = rig.pinfold("verify r.json --job session.toml").output().unwrap();
    assert!(String::from_utf8_lossy(&checked.stderr).contains("a session's outcome"));
    checked.ok();
}

#[test]
fn a_refusal_is_signed_and_has_no_hash() {
    let rig = Rig::new();
    let refused = rig.sh("--memory 65G --result r.json", "true");
    assert_eq!(refused.evidence, ["refused:limit-out-of-range"]);
    assert_eq!((refused.exit_status(), refused.exit_code, refused.usage.cpu_ms), (125, None, None));
    rig.pinfold("verify r.json").ok();
}

/// Follows the recipe in docs/outcomes.md, with Python's JSON and OpenSSL's Ed25519.
#[test]
fn a_receipt_can_be_checked_without_pinfold() {
    let rig = Rig::new();
    rig.sh("--result r.json", r"printf 'é\t\1\177'").ok();
    let script = "
import hashlib, json
outcome = json.load(open('r.json'))
open('signature', 'wb').write(bytes.fromhex(outcome['receipt'].pop('signature')))
open('key', 'wb').write(bytes.fromhex('302a300506032b6570032100' + outcome['receipt']['runner_address']))
text = json.dumps(outcome, sort_keys=True, separators=(',', ':'), ensure_ascii=False)
open('message', 'w').write('pinfold-receipt-v1:sha256:' + hashlib.sha256(text.encode()).hexdigest())";
    rig.host("/usr/bin/python3").args(["-Xutf8", "-c", script]).ok();
    rig.host("openssl")
        .args(
            "pkeyutl -verify -rawin -pubin -keyform DER -inkey key -in message -sigfile signature"
                .split(' '),
        )
        .ok();
}

#[test]
fn a_job_cannot_redirect_or_replace_its_result_file() {
    let rig = Rig::new();
    rig.write("out/file", "");
    rig.write("victim", "untouched");
    let flags = "--bind out:/workspace:rw --result out/r.json";
    for script in ["ln -sf ../victim r.json", "seq 5000 >r.json"] {
        rig.shell("ln -sf ../victim out/r.json").ok();
        rig.sh(flags, script).ok();
        rig.pinfold("verify out/r.json").ok();
        assert_eq!(rig.read("victim"), "untouched");
    }
    assert!(rig.shell("run --result /dev/fd/3 -- true 3>&1").ok().contains("completed"));
}

#[test]
fn set_up_is_not_billed() {
    let usage = Rig::under("runc").exec("", &["true"]).usage;
    assert!(usage.cpu_ms.unwrap() <= 2 * usage.duration_ms.unwrap() + 2, "{usage:?}");
}

#[test]
fn the_outcome_and_the_receipt_name_the_profile_and_sign_it() {
    let rig = Rig::new();
    rig.write("job.toml", "profile = 'dev'\ncommand = ['true']");
    for (words, profile, other) in [
        ("run --json -- true", "strict", "dev"),
        ("run --json -f job.toml", "dev", "strict"),
        ("run --json -f job.toml --image oci:missing", "dev", "strict"),
    ] {
        let outcome: Value =
            serde_json::from_slice(&rig.pinfold(words).output().unwrap().stdout).unwrap();
        pinfold::verify(&outcome.to_string()).unwrap();
        for pointer in ["/profile", "/receipt/profile"] {
            let mut altered = outcome.clone();
            let named = altered.pointer_mut(pointer).unwrap();
            assert_eq!(std::mem::replace(named, json!(other)), profile, "{words}");
            assert_eq!(pinfold::verify(&altered.to_string()).unwrap_err().code, "receipt-invalid");
        }
    }
}

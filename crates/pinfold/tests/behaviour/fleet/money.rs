//! Bills, disputes, TEEs, governance and the audit.

use pinfold_fleet::Member;
use pinfold_fleet::dispatcher::Action;
use pinfold_model::Digest;
use pinfold_state::State;
use serde_json::{Value, json};

use crate::registry::Registry;
use crate::rig::{Ran, Rig, eventually};

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value}"))
}

#[test]
fn a_bill_follows_the_attestation_and_the_registry_follows_the_governors() {
    let (rig, source) = (Rig::new(), Rig::new());
    let registry = Registry::start(&source, false);
    let image = registry.push(&source, source.busybox(), "base");
    let _dev = rig.dev_fleet("--runners 1 --set dispute_window_blocks=40");
    let before = rig.fleet("status --json");
    let flags = format!("--image {image} --timeout 10s");
    let ran = rig.task(&flags, "true");
    let task = rig.settled(&ran.id);
    let result = &task["results"][0]["result"];
    let after = rig.fleet("status --json");
    let [cpu, memory, seconds] = ["cpu_used_millicores", "peak_memory_mib", "actual_duration_sec"]
        .map(|name| number(&result["attestation"][name]));
    let compute = cpu.min(1000) * seconds * 10_000 + memory * seconds * 1_000_000 / 1024;
    let pulled = number(&result["pulled_bytes"]);
    // The task locks the fee for 10 s at its limits, and that for pulling a 10 GiB image.
    let locked = 105_000_000 + (10 << 30);
    assert!(pulled > 100_000, "{task}");
    let burned = compute / 10;
    let paid = compute - burned + pulled;
    assert_eq!(
        task["settlement"],
        json!({"paid": paid, "burned": burned, "refunded": locked - compute - pulled})
    );
    let runner = ran.provenance.ran_by.unwrap();
    assert_eq!([number(&after["balances"][&runner]), number(&after["burned"])], [paid, burned]);
    assert_eq!(number(&before["balance"]) - number(&after["balance"]), paid + burned);
    assert!(
        rig.pinfold(&format!("fleet dispute {}", ran.id))
            .error("transaction-rejected")
            .contains("window")
    );

    rig.write("home/config.toml", "[providers.fleet.prices]\ncpu_per_core_sec = 1000");
    rig.task(&format!("--image {image} --timeout 200ms"), "sleep 9").error("timed-out");

    // A disputed task costs its maximum.
    let disputed = rig.task(&flags, "true").id;
    rig.pinfold(&format!("fleet dispute {disputed}")).ok();
    assert_eq!(
        rig.settled(&disputed)["settlement"],
        json!({"paid": 94_500_000, "burned": 10_500_000, "refunded": 10u64 << 30})
    );

    // With two governors, a change needs both votes.
    rig.write("second/fleet/member.json", rig.read("home/fleet/member.json"));
    rig.on("second", "fleet propose set burn_percent=0").error("transaction-rejected");
    rig.pinfold(&format!(
        "fleet propose governors --threshold 2 {} {}",
        rig.address("home"),
        rig.address("second")
    ))
    .ok();
    let ids = [format!("image {image}"), "class small memory_mib=64".into()]
        .map(|change| rig.pinfold(&format!("fleet propose {change}")).ok());
    rig.pinfold(&format!("fleet vote {}", ids[0])).ok();
    assert_eq!(rig.fleet("status --json")["base_images"], json!([]), "one governor counts once");
    for id in &ids {
        rig.on("second", &format!("fleet vote {id}")).ok();
    }
    let is_pinned = || {
        serde_json::from_str::<Value>(&rig.pinfold("image ls --json").ok()).unwrap()[0]["pinned"]
            == true
    };
    eventually("the runner has it", || {
        rig.fleet("status --json")["runners"][0]["profile"]["base_images_cached"][0].is_string()
    });
    assert!(is_pinned());
    let small = rig.task(&flags, "true");
    assert_eq!(
        (small.provenance.limits.unwrap().memory_mib, small.fleet.unwrap().locked),
        (64, 100_625_000)
    );
    let id = rig.pinfold(&format!("fleet propose remove-image {image}")).ok();
    rig.on("second", &format!("fleet vote {id}")).ok();
    eventually("the image is unpinned", || !is_pinned());

    // A heartbeat with a false digest fails the audit until its runner is expelled.
    assert_eq!(rig.fleet("audit --json")["faults"], json!([]));
    let liar = Member::open(&State::open(&rig.path("home/fleet/dev/runner-1")).unwrap()).unwrap();
    liar.transact(Action::Heartbeat { position: 2, digest: Digest::of("another state") }).unwrap();
    assert!(rig.pinfold("fleet audit").error("audit-failed").contains(&runner));
    let id = rig.pinfold(&format!("fleet propose expel {runner}")).ok();
    rig.on("second", &format!("fleet vote {id}")).ok();
    assert_eq!(rig.fleet("audit --json")["differences"][&runner], 2);
}

#[test]
fn a_tees_word_stands_while_governance_admits_its_key() {
    let rig = Rig::new();
    let key = "openssl genpkey -algorithm ed25519 -out tee.pem && openssl pkey -in tee.pem -pubout -outform der | tail -c 32";
    let hex = "od -An -v -tx1 | tr -d ' \\n'";
    let public = rig.shell(&format!("{key} | {hex}")).ok();
    rig.write(
        "sign",
        format!("cat >text && openssl pkeyutl -sign -rawin -inkey tee.pem -in text | {hex}"),
    );
    rig.write("home/config.toml", "fleet.tee_signer = ['sh', 'sign']");
    let flags = format!(
        "--tee-required --image {}",
        rig.pinfold(&format!("image pull {}", rig.busybox())).ok()
    );
    let _dev = rig.dev_fleet("--runners 2");
    rig.task(&flags, "true").error("no-capable-runners");
    let runner = rig.address("home/fleet/dev/runner-2");
    rig.pinfold(&format!("fleet propose tee-key {runner} {public}")).ok();
    let ran = rig.task(&flags, "true");
    assert_eq!(ran.provenance.ran_by.as_ref(), Some(&runner), "{ran:?}");
    assert!(
        rig.pinfold(&format!("fleet dispute {}", ran.id))
            .error("transaction-rejected")
            .contains("TEE")
    );

    rig.pinfold(&format!("fleet propose tee-key {runner} {}", rig.address("home"))).ok();
    assert!(rig.task(&flags, "true").error("delegation-failed").contains("TEE key"));
    rig.pinfold(&format!("fleet dispute {}", ran.id)).ok();
}

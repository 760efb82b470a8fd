//! What a fleet refuses by default, at the submitter and at the runner, and what its governors cap.

use crate::rig::{Ran, Rig, outcome};

fn image_flag(rig: &Rig) -> String {
    format!("--image {}", rig.pinfold(&format!("image pull {}", rig.busybox())).ok().trim())
}

#[test]
fn joining_a_fleet_opens_it_to_no_agent() {
    let rig = Rig::new();
    let image = image_flag(&rig);
    rig.configure("budget.per_day_usd = 0\n[prices]\ncpu_per_core_sec = 1");
    let _dev = rig.dev_fleet("--runners 1");
    outcome(&mut rig.pinfold(&format!("run --json --agent ada {image} -- true")))
        .error("budget-exceeded");
    let named = rig.task(&format!("--agent ada {image}"), "true");
    assert!(named.error("delegation-target-missing").contains("[providers.fleet]"));
    assert!(rig.task(&image, "true").cost.is_some());
}

#[test]
fn a_runner_refuses_root_and_a_writable_root_unless_its_policy_allows_them() {
    let rig = Rig::new();
    let image = image_flag(&rig);
    let dev = rig.dev_fleet("--runners 1");
    for (flags, rule) in
        [("--allow-root -u 0", "`allow_root`"), ("--writable-root", "`allow_writable_root`")]
    {
        let error = rig.task(&format!("{image} {flags}"), "true").error("policy-denied");
        assert!(error.contains(rule) && error.contains("[agents.fleet.policy]"), "{error}");
    }
    drop(dev);
    rig.write("home/config.toml", "[agents.fleet.policy]\nallow_root = true");
    let _dev = rig.dev_fleet("--runners 1");
    assert_eq!(
        rig.task(&format!("{image} --allow-root -u 0 --writable-root"), "id -u").ok(),
        "0\n"
    );
}

#[test]
fn a_runner_is_as_strict_about_the_network_as_its_specification_unless_its_policy_says() {
    let rig = Rig::new().online();
    let image = image_flag(&rig);
    let task = |flags: &str| rig.task(&format!("{image} {flags}"), "true");
    let dev = rig.dev_fleet("--runners 1");
    for (flags, cure) in [
        ("--internet", "\"internet\""),
        ("--allow *.wild.test", "\"internet\""),
        ("-p 0:80", "\"publish\""),
        ("--network app", "`allow_shared_networks`"),
    ] {
        let error = task(flags).error("policy-denied");
        assert!(error.contains(cure) && error.contains("[agents.fleet"), "{error}");
    }
    drop(dev);
    let table =
        "[agents.fleet]\npowers = ['internet', 'publish']\npolicy.allow_shared_networks = true";
    rig.write("home/config.toml", table);
    let _dev = rig.dev_fleet("--runners 1");
    task("--internet --allow *.wild.test -p 0:80 --network app").ok();
    let rules = |count| String::from_iter((1..=count).map(|n| format!("--allow {n}.many.test ")));
    task(&rules(32)).ok();
    assert!(task(&rules(33)).error("limit-out-of-range").contains("at most 32"));
}

#[test]
fn governors_cap_a_tasks_bandwidth() {
    let rig = Rig::new().online();
    let image = image_flag(&rig);
    let _dev = rig.dev_fleet("--runners 1");
    rig.task(&format!("{image} --bandwidth 2M"), "true").ok();
    rig.pinfold("fleet propose set max_egress_bytes_per_sec=524288").ok();
    let error = rig.task(&format!("{image} --bandwidth 2M"), "true").error("limit-out-of-range");
    assert!(error.contains("max_egress_bytes_per_sec"), "{error}");
    let send = "head -c 1048576 /dev/zero | nc ok.test 7000";
    let ran = rig.task(&format!("{image} --allow ok.test:7000"), send);
    assert!(ran.usage.duration_ms > Some(1500), "{ran:?}");
    assert_eq!(ran.ok(), "1048576");
    assert_eq!(rig.fleet("audit --json")["faults"], serde_json::json!([]));
}

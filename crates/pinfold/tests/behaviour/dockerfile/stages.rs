//! Stages that run side by side, and what they share: their caller's policy, the machine and the build's cost.

use std::fs::File;
use std::process::{Child, Stdio};

use serde_json::Value;

use super::{rig, rootless_rig};
use crate::rig::{Ran, Rig, eventually};

/// Stages that each say that they have started and then run `script`, and a last one that needs them all.
fn side_by_side(scripts: &[&str]) -> String {
    let mut dockerfile = String::new();
    let mut last = "FROM busybox\n".to_owned();
    for (number, script) in scripts.iter().enumerate() {
        dockerfile += &format!("FROM busybox\nRUN echo started; touch /{number}; {script}\n");
        last += &format!("COPY --from={number} /{number} /all/\n");
    }
    dockerfile + &last
}

/// A shell line that waits until the test has written `www/NAME`.
fn wait_for(name: &str) -> String {
    format!("until wget -qO- http://ok.test/{name} 2>/dev/null; do sleep 0.02; done")
}

/// Returns once `count` stages are running.
fn start(rig: &Rig, dockerfile: &str, count: usize) -> Child {
    let mut command = rig.build_command("--timeout 60s", dockerfile);
    command.stdout(Stdio::piped()).stderr(File::create(rig.path("progress")).unwrap());
    let build = command.spawn().unwrap();
    eventually("the stages run", || rig.read("progress").matches("| started").count() == count);
    build
}

#[test]
fn independent_stages_run_at_the_same_time() {
    for rig in [rig(), rootless_rig()] {
        let build = start(&rig, &side_by_side(&[&*wait_for("go"); 3]), 3);
        rig.write("www/go", "");
        let digest = build.wait_with_output().unwrap().ok();
        assert_eq!(rig.sh(&format!("--image {digest}"), "ls /all").ok(), "0\n1\n2\n");
    }
}

#[test]
fn a_stage_that_fails_stops_the_others_and_is_the_one_reported() {
    let rig = rig();
    let failing = format!("{}; exit 7", wait_for("go"));
    let mut build = start(&rig, &side_by_side(&["sleep 20; echo outlived", &failing]), 2);
    rig.write("www/go", "");
    assert_eq!(build.wait().unwrap().code(), Some(1));
    let progress = rig.read("progress");
    assert!(progress.contains("Dockerfile:4") && progress.contains("exited with 7"), "{progress}");
    assert!(!progress.contains("| outlived"), "{progress}");
}

#[test]
fn stages_take_turns_where_policy_or_the_machine_has_room_for_one() {
    for (settings, flags) in [
        ("[agents.ada.policy]\nmax_concurrent = 1", "--agent ada"),
        ("[capacity]\novercommit = false\nmemory = '300M'", "--memory 200M --cpus 0.1 --disk 64M"),
        (
            "[prices]\nper_start = 1\n[agents.ada.budget]\nper_day_usd = 150",
            "--agent ada --max-cost 100",
        ),
    ] {
        let rig = rig();
        rig.configure(settings);
        let built = rig.build(flags, &side_by_side(&["sleep 0.2"; 3]));
        assert_eq!(built.executed().len(), 6, "{settings}");
    }
}

#[test]
fn a_stated_cost_is_for_all_the_steps_together() {
    let rig = rig();
    rig.configure("[prices]\nper_start = 100");
    let stages = side_by_side(&["sleep 0.2"; 3]);
    let output = rig.try_build("--json --max-cost 250", &stages);
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(result["error"]["code"], "cost-limit", "{result}");
    let steps = result["steps"].as_array().unwrap().iter();
    let outcomes = steps.flat_map(|step| step["outcomes"].as_array().unwrap());
    let costs = outcomes.filter_map(|outcome| outcome["cost"]["cost_usd"].as_u64());
    assert_eq!(costs.sum::<u64>(), 200);
}

#[test]
fn a_step_can_do_without_the_builds_network() {
    let rig = rig();
    let fetch = "wget -qO- http://ok.test";
    rig.build("", &format!("FROM busybox\nRUN {fetch}\nRUN --network=none ! {fetch}\n"));
}

#[test]
fn a_build_whose_steps_are_all_cached_is_still_held_to_policy() {
    let rig = rig();
    let (flags, dockerfile) = ("--agent ada --allow ok.test:80", "FROM busybox\nRUN touch /a\n");
    rig.build(flags, dockerfile);
    rig.configure("[agents.ada.policy]\nallowed_hosts = []");
    assert!(rig.try_build(flags, dockerfile).error("policy-denied").contains("allowed_hosts"));
}

#[test]
fn a_stage_from_scratch_cannot_get_round_allowed_images() {
    let rig = rig();
    rig.configure("[agents.ada.policy]\nallowed_images = ['busybox:*']");
    let dockerfile = "FROM scratch\nCOPY --from=busybox /bin /bin\nRUN true\n";
    rig.build("", dockerfile);
    let refusal = rig.try_build("--agent ada", dockerfile).error("policy-denied");
    assert!(refusal.contains("Dockerfile:3") && refusal.contains("allowed_images"), "{refusal}");
}

#[test]
fn stages_that_wait_for_turns_and_for_each_others_copies_all_finish() {
    let rig = rig();
    rig.write_context(&[("file", "text")]);
    // Several stages have the same step, so some hold a turn while they wait for another's result.
    let stages = (0..40).map(|n| format!("FROM scratch AS s{n}\nCOPY file /{}\n", n % 5));
    let copies = (0..40).map(|n| format!("COPY --from=s{n} /{} /all/{n}\n", n % 5));
    let dockerfile: String = stages.chain(["FROM busybox\n".into()]).chain(copies).collect();
    assert_eq!(rig.build("", &dockerfile).sh("cat /all/*"), "text".repeat(40));
}

#[test]
fn allowed_images_does_not_cover_what_an_agent_builds_on_a_listed_image() {
    let rig = rig();
    rig.configure("policy.allowed_images = ['busybox:*']");
    let digest = rig.build("--agent ada", "FROM busybox\nRUN touch /made\n").digest;
    let printed = rig.sh(&format!("--agent ada --image {digest}"), "true").error("policy-denied");
    assert!(printed.contains("allowed_images"), "{printed}");
}

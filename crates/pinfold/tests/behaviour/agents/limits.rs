//! The rules that bound an agent's sandboxes, and how amounts are written in settings.

use serde_json::json;

use super::agents_rig;
use crate::rig::Ran;

#[test]
fn policy_bounds_each_limit_and_lowers_its_default() {
    let rig =
        agents_rig("policy = { max_cpus = 0.5, max_disk_mb = 100, max_pids = 40, max_gpus = 0 }");
    for (flags, rule) in [
        ("--cpus 1", "`max_cpus`"),
        ("--class small", "`max_cpus`"),
        ("--disk 20G", "`max_disk_mb`"),
        ("--pids 41", "`max_pids`"),
        ("--gpus 1", "`max_gpus`"),
    ] {
        assert!(rig.as_ada(flags, "true").error("policy-denied").contains(rule), "{flags}");
        rig.pinfold(&format!("session new --agent ada {flags}")).error("policy-denied");
    }
    let limits = rig.as_ada("", "true").provenance.limits.unwrap();
    assert_eq!((limits.cpu_millicores, limits.scratch_disk_mib, limits.pids), (500, 100, 40));
}

#[test]
fn policy_can_refuse_root_and_a_writable_root() {
    let rig = agents_rig("");
    assert_eq!(rig.as_ada("--allow-root -u 0 --writable-root", "id -u").ok(), "0\n");
    rig.configure("policy.allow_root = false");
    for (flags, rule) in
        [("--allow-root -u 0", "`allow_root`"), ("--writable-root", "`allow_writable_root`")]
    {
        assert!(rig.as_ada(flags, "true").error("policy-denied").contains(rule));
    }
    rig.configure("policy = { allow_root = false, allow_writable_root = true }");
    rig.as_ada("--writable-root", "true").ok();
}

#[test]
fn by_default_an_agent_cannot_ask_for_all_of_the_machines_processes() {
    let rig = agents_rig("");
    let kernel = ["pid_max", "threads-max"].map(|name| {
        std::fs::read_to_string(format!("/proc/sys/kernel/{name}"))
            .unwrap()
            .trim()
            .parse::<u64>()
            .unwrap()
    });
    let job = rig.start("--agent ada --image host", "ready; cat");
    let group = job
        .cgroups()
        .into_iter()
        .find_map(|cgroup| std::fs::read_to_string(cgroup.join("../pids.max")).ok());
    assert!(group.unwrap().trim().parse::<u64>().unwrap() <= kernel[0].min(kernel[1]) / 4);
}

#[test]
fn an_agents_sandboxes_share_its_processes_and_leave_the_others_theirs() {
    let rig = agents_rig("policy.max_total_pids = 30");
    assert!(rig.as_ada("--pids 31", "true").error("policy-denied").contains("`max_total_pids`"));
    let twenty = "for i in $(seq 20); do sleep 99 & done";
    let mut first = rig.start("--agent ada --image host", &format!("{twenty}; ready; cat"));
    let session = rig.session("--image host --agent ada");
    assert!(session.sh("", twenty).stderr.to_lowercase().contains("fork"));
    rig.sh("--image host --agent bob", twenty).ok();

    let groups = first.cgroups().into_iter().filter_map(|cgroup| Some(cgroup.parent()?.to_owned()));
    let group = groups
        .into_iter()
        .find(|group| group.to_string_lossy().contains("pinfold-group-"))
        .unwrap();
    session.stop("");
    first.outcome().ok();
    assert!(!group.exists());
}

#[test]
fn rules_take_units_and_quoted_numbers() {
    let rig = agents_rig(
        "[agents.ada.policy]
         max_memory_mb = '512m'
         max_disk_mb = '2G'
         max_execution_time_secs = '1h30m'
         max_concurrent = '4'
         max_file_size_bytes = '1M'
         default_max_cost_usd = '$0.25'
         [agents.ada.budget]
         per_day_usd = '5usd'
         per_tick_usd = '700'",
    );
    let rules = rig.ada_reads("policy");
    let names = [
        "max_memory_mb",
        "max_disk_mb",
        "max_execution_time_secs",
        "max_concurrent",
        "max_file_size_bytes",
        "default_max_cost_usd",
    ];
    assert_eq!(
        names.map(|name| &rules[name]),
        [512, 2048, 5400, 4, 1 << 20, 250_000].map(|value| json!(value)).each_ref()
    );
    assert_eq!(
        [&rules["budget"]["per_day_usd"], &rules["budget"]["per_tick_usd"]],
        [5_000_000, 700]
    );
}

#[test]
fn an_amount_that_could_mean_two_things_is_refused() {
    let rig = agents_rig("");
    for (text, cure) in [
        ("[capacity]\nmemory = 4096", "\"4096M\""),
        ("[images]\ncache_size = 20", "\"20G\""),
        ("[server]\nmax_body = '64'", "\"64M\""),
        ("budget.per_day_usd = 5.0", "0.50usd"),
    ] {
        rig.configure(text);
        let said = rig.as_ada("", "true").error("invalid-config");
        assert!(said.contains(cure), "{said}");
    }
}

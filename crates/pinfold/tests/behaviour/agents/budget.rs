//! Reserving, metering, settling and approving.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use pinfold::{Outcome, Status};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{PRICED, agents_rig, ended};
use crate::registry::Registry;
use crate::rig::{Ran, Rig, eventually};
use crate::server::client::{sh, with};
use crate::server::harness::text;

/// With one tick for the whole test, a day's end does not matter.
const ONE_TICK: &str = "[ledger]\ntick = '1000000h'\n";

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn cost(outcome: &Outcome) -> (u64, u64) {
    outcome.cost.map(|cost| (cost.reserved_usd, cost.cost_usd)).unwrap()
}

#[test]
fn a_job_pays_for_what_it_used_and_the_rest_comes_back() {
    let server_rig = agents_rig(&format!(
        "budget.per_tick_usd = 15000\npolicy.max_cost_usd_per_day = 90000\n{ONE_TICK}{PRICED}"
    ));
    let mut job = server_rig.start("--agent ada --image host --timeout 10s", "ready; cat; exit 3");
    let tick = &server_rig.ada_reads("usage")["tick"];
    assert_eq!(
        [&tick["reserved_usd"], &tick["spent_usd"], &tick["remaining_usd"]],
        [10_000, 0, 5000]
    );
    assert!(
        server_rig
            .as_ada("--timeout 10s", "true")
            .error("budget-exceeded")
            .contains("per_tick_usd")
    );
    assert!(
        server_rig
            .as_ada("--max-cost 0.10usd", "true")
            .error("budget-exceeded")
            .contains("per_day_usd")
    );

    let outcome = job.outcome();
    let paid = outcome.usage.cpu_ms.unwrap();
    assert_eq!(cost(&outcome), (10_000, paid));
    pinfold::verify(&server_rig.read("outcome.json")).unwrap();
    assert_eq!(cost(&server_rig.as_ada("--timeout 10s -u nosuch", "true")), (10_000, 0));
    assert_eq!(
        server_rig.serve().client("ada").get("/v1/usage").json(200)["tick"]["remaining_usd"],
        15_000 - paid
    );

    assert_eq!(
        server_rig.rows("usage"),
        [json!({"agent": "ada", "jobs": 2, "reserved_usd": 0, "cost_usd": paid})]
    );
    assert_eq!(
        server_rig.pinfold("usage --csv").ok(),
        format!("agent,jobs,reserved_usd,cost_usd\nada,2,0,{paid}\n")
    );
    let row = format!("{},ada,local,job,failed,10000,{paid},", outcome.id);
    assert!(
        server_rig.pinfold("usage --jobs --csv").ok().lines().nth(1).unwrap().starts_with(&row)
    );
    assert!(server_rig.pinfold("usage --jobs").ok().contains("$0.01 "));
    assert_eq!(server_rig.rows("usage --agent bob"), [] as [Value; 0]);
}

#[test]
fn a_sandbox_is_stopped_before_it_passes_its_reservation() {
    let server_rig = agents_rig(PRICED);
    let spin = "trap '' TERM; while :; do :; done";
    for flags in ["", "--artifact x"] {
        let outcome = server_rig.as_ada(&format!("--max-cost 400 --timeout 20s {flags}"), spin);
        let used = outcome.usage.cpu_ms.unwrap();
        assert_eq!((outcome.status, cost(&outcome)), (Status::Cancelled, (400, used)));
        assert!(used > 300, "{used}");
        outcome.error("cost-limit");
    }
    // Time alone costs nothing here.
    server_rig.as_ada("--max-cost 400", "sleep 1").ok();
    server_rig.as_ada("--max-cost 10", "true").error("cost-limit");

    let session = server_rig.session("--max-cost 400");
    session.sh("--timeout 20s", spin).error("cost-limit");
    let outcome = session.stop("");
    assert_eq!(cost(&outcome), (400, outcome.usage.cpu_ms.unwrap()));
    session.cli("rm @").ok();
    assert_eq!(server_rig.rows("usage --jobs").pop().unwrap()["cost_usd"], cost(&outcome).1);
}

#[test]
fn the_grace_period_lasts_only_while_it_is_paid_for() {
    let server_rig = agents_rig(PRICED);
    let spin = "trap '' TERM; while :; do :; done";
    let job = server_rig.as_ada("--timeout 300ms", spin);
    assert_eq!((job.status, cost(&job).0), (Status::TimedOut, 300));
    let stepped = server_rig.as_ada("--timeout 300ms --artifact x", spin);
    let session = server_rig.session("--timeout 2s");
    session.sh("", spin);
    for outcome in [job, stepped, session.stop("")] {
        assert!(outcome.usage.cpu_ms.unwrap() < cost(&outcome).0 + 500, "{outcome:?}");
    }
    let tidy = server_rig.as_ada("--timeout 1s", "trap 'sleep 1; echo tidy' TERM; sleep 9");
    assert_eq!((tidy.status, &*tidy.stdout), (Status::TimedOut, "tidy\n"));
}

#[test]
fn a_pull_is_paid_for_once_and_only_if_it_was_reserved() {
    let server_rig = agents_rig(
        "[prices]\npull_per_gib = 1073741824\n[images]\nprivate_registries = ['127.0.0.1:*']",
    );
    let registry = Registry::start(&server_rig, false);
    let image = registry.push(&server_rig, server_rig.busybox(), "box");
    let run = |flags: &str| server_rig.sh(&format!("--image {image} {flags}"), "true");
    run("--agent ada --max-cost 1000").error("cost-limit");
    assert_eq!(server_rig.rows("image ls"), [] as [Value; 0]);
    let (reserved, bytes) = cost(&run("--agent ada"));
    assert!(reserved == bytes && bytes > 500_000);
    assert_eq!(run("--agent ada").cost, None);
    server_rig.serve().client("bob").post("/v1/images", json!({"image": image})).json(200);
    assert_eq!(server_rig.rows("usage --agent bob")[0]["cost_usd"], bytes);
}

#[test]
fn traffic_is_paid_for_and_ends_with_the_reservation() {
    let rig = Rig::new().online();
    // One micro-USD for each thousand bytes.
    rig.configure("[prices]\nnetwork_per_gb = '1usd'");
    assert_eq!(rig.ada_reads("providers/local/info")["pricing"]["network_per_gb_usd"], 1_000_000);
    let flags = "--agent ada --image host --allow ok.test:7000";
    let sent = rig.sh(flags, "head -c 50000 /dev/zero | busybox nc ok.test 7000");
    assert_eq!(cost(&sent), (1_000_000, 50));
    let (flags, flood) = (
        format!("{flags} --max-cost 100 --bandwidth 1M --timeout 60s"),
        "busybox nc ok.test 7000 </dev/zero",
    );
    let stopped = rig.sh(&flags, flood);
    assert_eq!(cost(&stopped), (100, 100));
    stopped.error("cost-limit");
    rig.session(&flags).sh("", flood).error("cost-limit");
}

#[test]
fn a_large_request_waits_for_the_operator() {
    let server_rig = agents_rig("budget.approval_threshold_usd = 100");
    server_rig.as_ada("--max-cost 100", "true").ok();
    let waiting = || {
        eventually("a request waits", || server_rig.rows("approve").len() == 1);
        text(&server_rig.rows("approve")[0]["id"])
    };
    let script = format!("echo ran {}; echo last", "x".repeat(200));
    let job = server_rig.spawn_as_ada("--max-cost 101 --allow a.test -e WORD=hidden", &script);
    let id = waiting();
    let shown = server_rig.pinfold("approve").ok();
    assert!(
        shown.contains("hosts: a.test") && shown.contains(&script) && !shown.contains("hidden")
    );
    assert_eq!(server_rig.ada_reads("usage")["day"]["reserved_usd"], 101);
    server_rig.pinfold(&format!("deny {}", &id[..8])).ok();
    server_rig.pinfold(&format!("approve {id}")).error("approval-not-found");
    let denied = ended(job);
    assert_eq!((denied.status, &*denied.stdout), (Status::Refused, ""));
    denied.error("approval-denied");

    let server = server_rig.serve();
    let ada = server.client("ada");
    let submit = || ada.submit(with(sh("echo ran"), json!({"max_cost_usd": 101})));
    let job = submit();
    assert_eq!(ada.get(&job).json(200)["status"], "waiting");
    server_rig.pinfold(&format!("approve {}", waiting())).ok();
    assert_eq!(ada.get(&format!("{job}?wait=true")).outcome().ok(), "ran\n");
    let job = submit();
    ada.send("POST", &format!("{job}/cancel"), "").text(204);
    ada.get(&format!("{job}?wait=true")).outcome().error("cancelled");

    let body = json!({"max_cost_usd": 101}).to_string();
    let client = server.connect(
        &(ada.head("POST", "/v1/sessions", &format!("Content-Length: {}", body.len())) + &body),
    );
    waiting();
    drop(client);
    eventually("the session is withdrawn", || server_rig.rows("approve").is_empty());

    server_rig
        .configure("budget.approval_threshold_usd = 100\n[ledger]\napproval_timeout = '100ms'");
    server_rig.pinfold("session new --agent ada --max-cost 101").error("approval-timed-out");
    assert_eq!(server_rig.ada_reads("usage")["day"]["reserved_usd"], 0);
}

#[test]
fn two_hundred_submissions_from_many_processes_never_pass_the_limit() {
    const LIMIT: u64 = 1500;
    let server_rig = agents_rig(&format!(
        "budget.per_tick_usd = {LIMIT}\n[server]\nmax_jobs = 200\n{ONE_TICK}{PRICED}"
    ));
    let (server, done) = (server_rig.serve(), AtomicBool::new(false));
    let (ada, tree) = (server.client("ada"), server_rig.library().containers(Some("ada")).unwrap());
    let over_http = || ada.run(with(sh("sleep 0.5"), json!({"max_cost_usd": 100})));
    let outcomes: Vec<_> = thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut peak = 0;
            while !done.load(Relaxed) {
                let usage: Value = serde_json::from_slice(&tree.read("usage").unwrap()).unwrap();
                peak = peak.max(
                    number(&usage["tick"]["reserved_usd"]) + number(&usage["tick"]["spent_usd"]),
                );
                thread::sleep(std::time::Duration::from_millis(5));
            }
            peak
        });
        let threads: Vec<_> = (0..100).map(|_| scope.spawn(over_http)).collect();
        let processes: Vec<_> =
            (0..100).map(|_| server_rig.spawn_as_ada("--max-cost 100", "sleep 0.5")).collect();
        let ends: Vec<_> = threads.into_iter().map(|thread| thread.join()).collect();
        done.store(true, Relaxed);
        assert!((LIMIT - 99..=LIMIT).contains(&watcher.join().unwrap()));
        ends.into_iter().map(Result::unwrap).chain(processes.into_iter().map(ended)).collect()
    });
    let (ran, refused): (Vec<_>, Vec<_>) =
        outcomes.into_iter().partition(|outcome| outcome.cost.is_some());
    assert!(ran.len() >= 15 && !refused.is_empty());
    refused.into_iter().for_each(|outcome| drop(outcome.error("budget-exceeded")));
    let paid: u64 = ran.iter().map(|outcome| cost(outcome).1).sum();
    assert_eq!(
        server_rig.rows("usage"),
        [json!({"agent": "ada", "jobs": ran.len(), "reserved_usd": 0, "cost_usd": paid})]
    );
    assert_eq!(server_rig.ada_reads("usage")["tick"]["remaining_usd"], LIMIT - paid);
}

#[test]
fn what_a_killed_process_had_reserved_is_settled_once() {
    let server_rig = agents_rig(&format!(
        "budget = {{ per_tick_usd = 900000, approval_threshold_usd = 300000 }}\n{ONE_TICK}{PRICED}"
    ));
    let (flags, script) = ("--agent ada --image host --idempotency-key k", "ready; cat");
    let job = server_rig.start(flags, script);
    let session = server_rig.session("--max-cost 300000");
    let mut unapproved = server_rig.spawn_as_ada("--max-cost 300001", "true");
    eventually("all three have reserved", || server_rig.rows("usage --jobs").len() == 3);
    job.signal(Signal::KILL);
    session.signal_supervisor(Signal::KILL);
    unapproved.kill().and_then(|()| unapproved.wait()).unwrap();

    // Many processes come upon it at once.
    let settled = |rows: &[Value]| rows.iter().all(|row| row["cost_usd"].is_u64());
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                eventually("it is settled", || settled(&server_rig.rows("usage --jobs")))
            });
        }
    });
    let rows = server_rig.rows("usage --jobs");
    let costs: Vec<_> =
        rows.iter().map(|row| (text(&row["status"]), number(&row["cost_usd"]))).collect();
    assert!(
        costs[..2].iter().all(|(status, cost)| status == "failed" && (1..100_000).contains(cost)),
        "{costs:?}"
    );
    assert_eq!(costs[2], ("refused".into(), 0));
    assert_eq!(server_rig.ada_reads("usage")["tick"]["remaining_usd"], 900_000 - costs[0].1);

    // It may have run, so its key does not run it again.
    let repeat = server_rig.sh(flags, &format!("ready() {{ echo $COWBOY_TASK_ID; }}; {script}"));
    assert_eq!((&repeat.id, cost(&repeat).1), (&job.id, costs[0].1));
    repeat.error("job-lost");
    assert_eq!(server_rig.rows("usage --jobs"), rows);
}

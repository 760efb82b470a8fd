//! Reserving, metering, settling and approving.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use pinfold::{Outcome, Status};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{PRICED, ended, site};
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
    let site = site(&format!(
        "budget.per_tick_usd = 15000\npolicy.max_cost_usd_per_day = 90000\n{ONE_TICK}{PRICED}"
    ));
    let mut job = site.start("--agent ada --image host --timeout 10s", "ready; cat; exit 3");
    let tick = &site.ada_reads("usage")["tick"];
    assert_eq!(
        [&tick["reserved_usd"], &tick["spent_usd"], &tick["remaining_usd"]],
        [10_000, 0, 5000]
    );
    assert!(site.as_ada("--timeout 10s", "true").error("budget-exceeded").contains("per_tick_usd"));
    assert!(
        site.as_ada("--max-cost 0.10usd", "true").error("budget-exceeded").contains("per_day_usd")
    );

    let outcome = job.outcome();
    let paid = outcome.usage.cpu_ms.unwrap();
    assert_eq!(cost(&outcome), (10_000, paid));
    pinfold::verify(&site.read("outcome.json")).unwrap();
    assert_eq!(cost(&site.as_ada("--timeout 10s -u nosuch", "true")), (10_000, 0));
    assert_eq!(
        site.serve().client("ada").get("/v1/usage").json(200)["tick"]["remaining_usd"],
        15_000 - paid
    );

    assert_eq!(
        site.rows("usage"),
        [json!({"agent": "ada", "jobs": 2, "reserved_usd": 0, "cost_usd": paid})]
    );
    assert_eq!(
        site.pinfold("usage --csv").ok(),
        format!("agent,jobs,reserved_usd,cost_usd\nada,2,0,{paid}\n")
    );
    let row = format!("{},ada,local,job,failed,10000,{paid},", outcome.id);
    assert!(site.pinfold("usage --jobs --csv").ok().lines().nth(1).unwrap().starts_with(&row));
    assert!(site.pinfold("usage --jobs").ok().contains("$0.01 "));
    assert_eq!(site.rows("usage --agent bob"), [] as [Value; 0]);
}

#[test]
fn a_sandbox_is_stopped_before_it_passes_its_reservation() {
    let site = site(PRICED);
    let spin = "trap '' TERM; while :; do :; done";
    for flags in ["", "--artifact x"] {
        let outcome = site.as_ada(&format!("--max-cost 400 --timeout 20s {flags}"), spin);
        let used = outcome.usage.cpu_ms.unwrap();
        assert_eq!((outcome.status, cost(&outcome)), (Status::Cancelled, (400, used)));
        assert!(used > 300, "{used}");
        outcome.error("cost-limit");
    }
    // Time alone costs nothing here.
    site.as_ada("--max-cost 400", "sleep 1").ok();
    site.as_ada("--max-cost 10", "true").error("cost-limit");

    let session = site.session("--max-cost 400");
    session.sh("--timeout 20s", spin).error("cost-limit");
    let outcome = session.stop("");
    assert_eq!(cost(&outcome), (400, outcome.usage.cpu_ms.unwrap()));
    session.cli("rm @").ok();
    assert_eq!(site.rows("usage --jobs").pop().unwrap()["cost_usd"], cost(&outcome).1);
}

#[test]
fn the_grace_period_lasts_only_while_it_is_paid_for() {
    let site = site(PRICED);
    let spin = "trap '' TERM; while :; do :; done";
    let job = site.as_ada("--timeout 300ms", spin);
    assert_eq!((job.status, cost(&job).0), (Status::TimedOut, 300));
    let stepped = site.as_ada("--timeout 300ms --artifact x", spin);
    let session = site.session("--timeout 2s");
    session.sh("", spin);
    for outcome in [job, stepped, session.stop("")] {
        assert!(outcome.usage.cpu_ms.unwrap() < cost(&outcome).0 + 500, "{outcome:?}");
    }
    let tidy = site.as_ada("--timeout 1s", "trap 'sleep 1; echo tidy' TERM; sleep 9");
    assert_eq!((tidy.status, &*tidy.stdout), (Status::TimedOut, "tidy\n"));
}

#[test]
fn a_pull_is_paid_for_once_and_only_if_it_was_reserved() {
    let site =
        site("[prices]\npull_per_gib = 1073741824\n[images]\nprivate_registries = ['127.0.0.1:*']");
    let registry = Registry::start(&site, false);
    let image = registry.push(&site, site.busybox(), "box");
    let run = |flags: &str| site.sh(&format!("--image {image} {flags}"), "true");
    run("--agent ada --max-cost 1000").error("cost-limit");
    assert_eq!(site.rows("image ls"), [] as [Value; 0]);
    let (reserved, bytes) = cost(&run("--agent ada"));
    assert!(reserved == bytes && bytes > 500_000);
    assert_eq!(run("--agent ada").cost, None);
    site.serve().client("bob").post("/v1/images", json!({"image": image})).json(200);
    assert_eq!(site.rows("usage --agent bob")[0]["cost_usd"], bytes);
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
    let site = site("budget.approval_threshold_usd = 100");
    site.as_ada("--max-cost 100", "true").ok();
    let waiting = || {
        eventually("a request waits", || site.rows("approve").len() == 1);
        text(&site.rows("approve")[0]["id"])
    };
    let script = format!("echo ran {}; echo last", "x".repeat(200));
    let job = site.spawn_as_ada("--max-cost 101 --allow a.test -e WORD=hidden", &script);
    let id = waiting();
    let shown = site.pinfold("approve").ok();
    assert!(
        shown.contains("hosts: a.test") && shown.contains(&script) && !shown.contains("hidden")
    );
    assert_eq!(site.ada_reads("usage")["day"]["reserved_usd"], 101);
    site.pinfold(&format!("deny {}", &id[..8])).ok();
    site.pinfold(&format!("approve {id}")).error("approval-not-found");
    let denied = ended(job);
    assert_eq!((denied.status, &*denied.stdout), (Status::Refused, ""));
    denied.error("approval-denied");

    let server = site.serve();
    let ada = server.client("ada");
    let submit = || ada.submit(with(sh("echo ran"), json!({"max_cost_usd": 101})));
    let job = submit();
    assert_eq!(ada.get(&job).json(200)["status"], "waiting");
    site.pinfold(&format!("approve {}", waiting())).ok();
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
    eventually("the session is withdrawn", || site.rows("approve").is_empty());

    site.configure("budget.approval_threshold_usd = 100\n[ledger]\napproval_timeout = '100ms'");
    site.pinfold("session new --agent ada --max-cost 101").error("approval-timed-out");
    assert_eq!(site.ada_reads("usage")["day"]["reserved_usd"], 0);
}

#[test]
fn two_hundred_submissions_from_many_processes_never_pass_the_limit() {
    const LIMIT: u64 = 1500;
    let site = site(&format!(
        "budget.per_tick_usd = {LIMIT}\n[server]\nmax_jobs = 200\n{ONE_TICK}{PRICED}"
    ));
    let (server, done) = (site.serve(), AtomicBool::new(false));
    let (ada, tree) = (server.client("ada"), site.library().containers(Some("ada")).unwrap());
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
            (0..100).map(|_| site.spawn_as_ada("--max-cost 100", "sleep 0.5")).collect();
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
        site.rows("usage"),
        [json!({"agent": "ada", "jobs": ran.len(), "reserved_usd": 0, "cost_usd": paid})]
    );
    assert_eq!(site.ada_reads("usage")["tick"]["remaining_usd"], LIMIT - paid);
}

#[test]
fn what_a_killed_process_had_reserved_is_settled_once() {
    let site = site(&format!(
        "budget = {{ per_tick_usd = 900000, approval_threshold_usd = 300000 }}\n{ONE_TICK}{PRICED}"
    ));
    let (flags, script) = ("--agent ada --image host --idempotency-key k", "ready; cat");
    let job = site.start(flags, script);
    let session = site.session("--max-cost 300000");
    let mut unapproved = site.spawn_as_ada("--max-cost 300001", "true");
    eventually("all three have reserved", || site.rows("usage --jobs").len() == 3);
    job.signal(Signal::KILL);
    session.signal_supervisor(Signal::KILL);
    unapproved.kill().and_then(|()| unapproved.wait()).unwrap();

    // Many processes come upon it at once.
    let settled = |rows: &[Value]| rows.iter().all(|row| row["cost_usd"].is_u64());
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| eventually("it is settled", || settled(&site.rows("usage --jobs"))));
        }
    });
    let rows = site.rows("usage --jobs");
    let costs: Vec<_> =
        rows.iter().map(|row| (text(&row["status"]), number(&row["cost_usd"]))).collect();
    assert!(
        costs[..2].iter().all(|(status, cost)| status == "failed" && (1..100_000).contains(cost)),
        "{costs:?}"
    );
    assert_eq!(costs[2], ("refused".into(), 0));
    assert_eq!(site.ada_reads("usage")["tick"]["remaining_usd"], 900_000 - costs[0].1);

    // It may have run, so its key does not run it again.
    let repeat = site.sh(flags, &format!("ready() {{ echo $COWBOY_TASK_ID; }}; {script}"));
    assert_eq!((&repeat.id, cost(&repeat).1), (&job.id, costs[0].1));
    repeat.error("job-lost");
    assert_eq!(site.rows("usage --jobs"), rows);
}

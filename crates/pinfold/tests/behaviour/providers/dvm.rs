//! Buying and selling on Nostr.

use std::thread;

use pinfold::Status;
use serde_json::{Value, json};

use super::far::ProviderRig;
use super::refused;
use crate::rig::{Ran, eventually, outcome, with_input};

const FIXED_RATE: &str = "fx_source.fixed.sats_per_usd = 1000";

/// Starts a relay and two wallets, and gives the first wallet to the buyer.
fn market(encryption: &str) -> ProviderRig {
    let mut rig = ProviderRig::bare("dvm");
    rig.script("market", encryption);
    rig.set_secret("dvm", rig.greeted("wallets")[0].as_str().unwrap());
    rig
}

fn bids(rig: &ProviderRig) -> Vec<Value> {
    let events = rig.noted("events");
    let events = events.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let tags = events.flat_map(|event| event["tags"].as_array().unwrap().clone());
    tags.filter(|tag| tag[0] == "bid").map(|tag| tag[1].clone()).collect()
}

#[test]
fn a_job_is_paid_for_within_its_bid_and_shows_the_public_no_variable() {
    let mut rig = market("nip44");
    let seller = rig.sell(&format!(
        "max_memory_mb = 600\n[agents.shop.settlement]\n{FIXED_RATE}\n[prices]\ncpu_per_core_sec = 1000"
    ));
    let relays = format!("relays = [{}]", rig.greeted("relay"));
    let rate = format!("[operator.settlement]\n{FIXED_RATE}");
    rig.set_table(&format!("{relays}\nsellers = [{seller}]\n{rate}"));
    let ran = rig.run("--timeout 10s -e TOKEN=hidden-7c", "echo $TOKEN");
    assert_eq!(json!(ran.cost), json!({"reserved_usd": 100_000, "cost_usd": 10_000}));
    assert_eq!((ran.ok(), rig.noted("payments")), ("hidden-7c\n".into(), "10000\n".into()));
    for form in ["hidden-7c", "aGlkZGVuLTdj"] {
        assert!(!rig.noted("events").contains(form));
    }

    assert!(
        refused(rig.run("--timeout 10s --max-cost 9000", "true"), "runtime-unavailable")
            .contains("the bid was 9000")
    );
    assert!(
        refused(rig.run("--timeout 10s --memory 1G", "true"), "runtime-unavailable")
            .contains("max_memory_mb")
    );
    refused(rig.run("--timeout 10s --max-cost 9001", "true"), "runtime-unavailable");
    let absent = format!(
        "run --json --provider dvm --timeout 10s --image {} -- true",
        rig.image.replace("@sha256:", ":")
    );
    assert!(
        refused(outcome(&mut rig.pinfold(&absent)), "runtime-unavailable")
            .contains("image-not-found")
    );
    assert!(
        refused(rig.run("--timeout 10s --gpus 1", "true"), "runtime-unavailable").contains("GPU")
    );
    rig.far.write("broke", "");
    let unpaid = rig.run("--timeout 10s", "true");
    assert_eq!(unpaid.cost.map(|cost| cost.cost_usd), Some(0));
    assert!(refused(unpaid, "payment-failed").contains("INSUFFICIENT_BALANCE"));
    assert_eq!(rig.noted("payments"), "10000\n");

    let handlers = rig.library().containers(None).unwrap().read("providers/dvm/handlers").unwrap();
    assert_eq!(
        serde_json::from_slice::<Value>(&handlers).unwrap()[0]["images"],
        json!([rig.image])
    );
    rig.set_table(&format!("{relays}\n{rate}"));
    assert!(refused(rig.run("-e A=1", "true"), "unsupported").contains("`sellers`"));
    assert!(
        rig.far
            .pinfold(&format!("providers --image {}", rig.image))
            .ok()
            .contains("does not name it")
    );
    rig.far.pinfold("dvm serve --agent nobody").error("invalid-config");
    rig.assert_clean();
}

/// A job of 10 s costs 10 sats there, which is 10,000 micro-USD.
fn market_with_a_seller(settings: &str) -> ProviderRig {
    let mut rig = market("nip44");
    let seller = rig.sell(&format!(
        "[agents.shop.settlement]\n{FIXED_RATE}\n[prices]\ncpu_per_core_sec = 1000\n{settings}"
    ));
    let relay = rig.greeted("relay");
    rig.set_table(&format!(
        "relays = [{relay}]\nsellers = [{seller}]\n[operator.settlement]\n{FIXED_RATE}"
    ));
    rig
}

#[test]
fn a_wallets_error_is_booked_as_unpaid_only_if_the_payment_is_known_to_have_failed() {
    let rig = market_with_a_seller("");
    for (error, state, code, cost_usd) in [
        ("PAYMENT_FAILED", "settled", None, 10_700),
        ("PAYMENT_FAILED", "failed", Some("payment-failed"), 0),
        ("INTERNAL", "pending", Some("delegation-failed"), 10_000),
        ("OTHER", "unlisted", Some("delegation-failed"), 10_000),
    ] {
        rig.far.write("payment", json!({"error": error, "state": state, "fee": 700}).to_string());
        let ran = rig.run("--timeout 10s", "true");
        let got = (ran.error.as_ref().map(|error| &*error.code), ran.cost.unwrap().cost_usd);
        assert_eq!(got, (code, cost_usd), "{error} {state}");
    }
    assert_eq!(rig.noted("payments"), "10000\n");
}

#[test]
fn a_quote_must_leave_room_for_the_routing_fee() {
    let rig = market_with_a_seller("");
    rig.far.write("payment", r#"{"fee": 10000}"#);
    let refusal = refused(rig.run("--timeout 10s --max-cost 19999", "true"), "runtime-unavailable");
    assert!(refusal.contains("routing fees") && refusal.contains("max_cost_usd"), "{refusal}");
    assert_eq!(rig.noted("payments"), "");
    let ran = rig.run("--timeout 10s --max-cost 20000", "true");
    assert_eq!(json!(ran.cost), json!({"reserved_usd": 20_000, "cost_usd": 20_000}));
    ran.ok();
}

#[test]
fn a_sale_that_needs_approval_is_listed_with_its_input_before_it_is_paid_for() {
    let rig = market_with_a_seller("[agents.shop.budget]\napproval_threshold_usd = 0");
    thread::scope(|scope| {
        let job =
            scope.spawn(|| with_input(&mut rig.job("-i --timeout 10s", "sh"), b"echo scripted"));
        let waiting = || rig.far.pinfold("approve --json").ok();
        eventually("it is listed", || waiting().contains("echo scripted"));
        assert_eq!(rig.noted("payments"), "");
        let listed: Value = serde_json::from_str(&waiting()).unwrap();
        rig.far.pinfold("approve").arg(listed[0]["id"].as_str().unwrap()).ok();
        assert_eq!(job.join().unwrap().ok(), "scripted\n");
    });
}

#[test]
fn a_fee_that_is_paid_while_the_job_runs_is_booked() {
    let mut rig = market("nip44");
    let relay = rig.greeted("relay");
    rig.set_table(&format!(
        "relays = [{relay}]\nquote_wait_ms = 1500\n[operator.settlement]\n{FIXED_RATE}"
    ));
    rig.far.write("other", "3000 3000");
    rig.far.write("payment", r#"{"fee": 700}"#);
    let run = "run --json --provider dvm --repo https://git.test/a.git -- echo hello";
    let ran = outcome(&mut rig.pinfold(run));
    assert_eq!((ran.cost.unwrap().cost_usd, ran.ok().as_str()), (3700, "hello\n"));
}

#[test]
fn another_kind_of_seller_is_paid_once_and_no_more_than_it_quoted() {
    let mut rig = market("nip04");
    rig.set_table(&format!(
        "relays = [{}]\nquote_wait_ms = 1500\n[operator.settlement]\n{FIXED_RATE}",
        rig.greeted("relay")
    ));
    let run = |flags: &str| {
        outcome(&mut rig.pinfold(&format!(
            "run --json --provider dvm --repo https://git.test/a.git {flags} -- echo hello"
        )))
    };
    rig.far.write("other", "3000 3000");
    let ran = run("");
    assert_eq!(
        (ran.status, ran.cost.map(|cost| cost.cost_usd)),
        (Status::Completed, Some(3000)),
        "{ran:?}"
    );
    assert_eq!(json!(ran.provenance.unenforced), json!(["pids", "filesystem", "syscalls"]));
    assert_eq!(ran.evidence, rig.exec("--provider local", &["echo", "hello"]).evidence);
    assert!(rig.noted("events").contains(r#"["param", "cmd_0", "'echo' 'hello'"]"#));

    assert!(
        refused(run(&format!("--image {}", rig.image)), "runtime-unavailable")
            .contains("no Pinfold")
    );
    rig.far.write("other", "3000 3001");
    assert!(refused(run(""), "delegation-failed").contains("invoice"));
    assert_eq!(rig.noted("payments"), "3000\n");
    rig.assert_clean();
}

#[test]
fn a_rate_comes_from_a_wallet_or_an_oracle_and_is_cached() {
    let mut rig = market("nip44");
    let relays = rig.greeted("relay");
    let scripted = rig.greeted("scripted").as_str().unwrap().to_owned();
    let mut run = |relay: &Value, settlement: &str| {
        rig.set_table(&format!(
            "relays = [{relay}]\nquote_wait_ms = 300\n[operator.settlement]\n{settlement}"
        ));
        rig.run("--max-cost 1001", "true")
    };
    assert!(refused(run(&relays, ""), "payment-failed").contains("fx_source"));
    let oracle = format!("fx_source.oracle.url = 'http://{scripted}/rate'");
    for settlement in [
        "fx_source = 'wallet'",
        "fx_source = 'wallet'",
        &oracle,
        &oracle,
        &format!("{oracle}\nfx_cache_secs = 0"),
    ] {
        refused(run(&relays, settlement), "runtime-unavailable");
    }
    let lied_to = run(&json!(format!("ws://{scripted}")), FIXED_RATE);
    assert!(
        refused(lied_to, "runtime-unavailable").contains("none answered"),
        "a forged event is not heard"
    );
    assert_eq!(bids(&rig), ["3000", "3000", "5000", "5000", "5000"]);
    assert_eq!(
        (rig.noted("wallet-calls"), rig.noted("oracle-calls").lines().count()),
        ("get_info\n".into(), 2)
    );
}

#[test]
fn a_paid_job_runs_the_sellers_own_image_and_not_the_registrys_of_that_name() {
    let rig = market_with_a_seller("");
    let name = format!("{}:latest", rig.image.split_once('@').unwrap().0);
    let session = rig.far.session(&format!("--agent shop --timeout 60s --image {}", rig.image));
    session.cli("exec @ -- touch /workspace/own").ok();
    session.cli(&format!("snapshot @ {name}")).ok();
    drop(session);
    let words = format!("run --json --provider dvm --timeout 10s --image {name} -- ls /workspace");
    assert_eq!(outcome(&mut rig.pinfold(&words)).ok(), "own\n");
}

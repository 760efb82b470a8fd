//! What an agent needs before its jobs run on the operator's accounts elsewhere.

use pinfold::Outcome;

use super::{PRICED, agents_rig};
use crate::rig::{Ran, Rig};

fn on(rig: &Rig, provider: &str) -> Outcome {
    rig.sh(&format!("--agent ada --provider {provider} --image 127.0.0.1:9/box:1"), "true")
}

#[test]
fn every_provider_needs_a_table() {
    let server_rig = agents_rig("");
    for provider in
        ["docker", "podman", "apple", "remote", "ci", "daytona", "cloudflare", "dvm", "fleet"]
    {
        let said = on(&server_rig, provider).error("delegation-target-missing");
        assert!(said.contains(&format!("[providers.{provider}]")), "{said}");
    }
}

#[test]
fn a_provider_without_prices_has_this_machines() {
    let server_rig = agents_rig("");
    for (provider, table) in [
        ("remote", "url = 'http://127.0.0.1:9'"),
        ("ci", "url = 'http://127.0.0.1:9'"),
        ("docker", ""),
        ("fleet", ""),
    ] {
        let rules = "budget.per_day_usd = 0\npolicy.allowed_images = ['*']";
        server_rig.configure(&format!("{rules}\n{PRICED}[providers.{provider}]\n{table}"));
        on(&server_rig, provider).error("budget-exceeded");
    }
}

#[test]
fn a_paid_provider_needs_a_budget_and_a_login() {
    let server_rig = agents_rig("");
    let url = "url = 'http://127.0.0.1:9'";
    for (provider, table) in
        [("daytona", url), ("cloudflare", url), ("dvm", "relays = ['ws://127.0.0.1:9']")]
    {
        let table = format!("[providers.{provider}]\n{table}");
        server_rig.configure(&table);
        assert!(on(&server_rig, provider).error("policy-denied").contains("[agents.ada.budget]"));
        server_rig.configure(&format!("budget.per_day_usd = 1\n{table}"));
        assert!(
            on(&server_rig, provider).error("auth-required").contains("`require_login = false`")
        );
        server_rig.configure(&format!("budget.per_day_usd = 1\n{table}\nrequire_login = false"));
        on(&server_rig, provider).error("budget-exceeded");
    }
}

#[test]
fn a_paid_provider_draws_on_the_logins_credits() {
    let server_rig = agents_rig(
        "budget.per_day_usd = '100usd'\nauth.credits_usd = 1\n[providers.daytona]\nurl = 'http://127.0.0.1:9'",
    );
    let key = server_rig.key("ada");
    server_rig
        .library()
        .containers(Some("ada"))
        .unwrap()
        .write("auth/token", key.as_bytes())
        .unwrap();
    on(&server_rig, "daytona").error("insufficient-credits");
}

#[test]
fn an_engine_needs_the_agents_images_to_be_listed() {
    let server_rig = agents_rig("[providers.podman]");
    assert!(on(&server_rig, "podman").error("policy-denied").contains("`allowed_images`"));
}

#[test]
fn a_remote_server_needs_the_agents_images_to_be_listed() {
    let server_rig = agents_rig("[providers.remote]\nurl = 'http://127.0.0.1:9'");
    assert!(on(&server_rig, "remote").error("policy-denied").contains("`allowed_images`"));
}

#[test]
fn the_router_counts_the_traffic_that_a_job_would_reserve() {
    let server_rig = agents_rig("[prices]\nper_start = 5\nnetwork_per_gb = 1000");
    let cost = |flags: &str| {
        let candidates = server_rig.rows(&format!("providers --provider local {flags}"));
        candidates[0]["cost_usd"].as_u64().unwrap()
    };
    assert_eq!([cost("--image host"), cost("--image host --allow a.test")], [5, 1005]);
}

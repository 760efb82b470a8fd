//! What an agent needs before its jobs run on the operator's accounts elsewhere.

use pinfold::Outcome;

use super::{PRICED, site};
use crate::rig::{Ran, Rig};

fn on(rig: &Rig, provider: &str) -> Outcome {
    rig.sh(&format!("--agent ada --provider {provider} --image 127.0.0.1:9/box:1"), "true")
}

#[test]
fn every_provider_needs_a_table() {
    let site = site("");
    for provider in
        ["docker", "podman", "apple", "remote", "ci", "daytona", "cloudflare", "dvm", "fleet"]
    {
        let said = on(&site, provider).error("delegation-target-missing");
        assert!(said.contains(&format!("[providers.{provider}]")), "{said}");
    }
}

#[test]
fn a_provider_without_prices_has_this_machines() {
    let site = site("");
    for (provider, table) in [
        ("remote", "url = 'http://127.0.0.1:9'"),
        ("ci", "url = 'http://127.0.0.1:9'"),
        ("docker", ""),
        ("fleet", ""),
    ] {
        let rules = "budget.per_day_usd = 0\npolicy.allowed_images = ['*']";
        site.configure(&format!("{rules}\n{PRICED}[providers.{provider}]\n{table}"));
        on(&site, provider).error("budget-exceeded");
    }
}

#[test]
fn a_paid_provider_needs_a_budget_and_a_login() {
    let site = site("");
    let url = "url = 'http://127.0.0.1:9'";
    for (provider, table) in
        [("daytona", url), ("cloudflare", url), ("dvm", "relays = ['ws://127.0.0.1:9']")]
    {
        let table = format!("[providers.{provider}]\n{table}");
        site.configure(&table);
        assert!(on(&site, provider).error("policy-denied").contains("[agents.ada.budget]"));
        site.configure(&format!("budget.per_day_usd = 1\n{table}"));
        assert!(on(&site, provider).error("auth-required").contains("`require_login = false`"));
        site.configure(&format!("budget.per_day_usd = 1\n{table}\nrequire_login = false"));
        on(&site, provider).error("budget-exceeded");
    }
}

#[test]
fn a_paid_provider_draws_on_the_logins_credits() {
    let site = site(
        "budget.per_day_usd = '100usd'\nauth.credits_usd = 1\n[providers.daytona]\nurl = 'http://127.0.0.1:9'",
    );
    let key = site.key("ada");
    site.library().containers(Some("ada")).unwrap().write("auth/token", key.as_bytes()).unwrap();
    on(&site, "daytona").error("insufficient-credits");
}

#[test]
fn an_engine_needs_the_agents_images_to_be_listed() {
    let site = site("[providers.podman]");
    assert!(on(&site, "podman").error("policy-denied").contains("`allowed_images`"));
}

#[test]
fn a_remote_server_needs_the_agents_images_to_be_listed() {
    let site = site("[providers.remote]\nurl = 'http://127.0.0.1:9'");
    assert!(on(&site, "remote").error("policy-denied").contains("`allowed_images`"));
}

#[test]
fn the_router_counts_the_traffic_that_a_job_would_reserve() {
    let site = site("[prices]\nper_start = 5\nnetwork_per_gb = 1000");
    let cost = |flags: &str| {
        let candidates = site.rows(&format!("providers --provider local {flags}"));
        candidates[0]["cost_usd"].as_u64().unwrap()
    };
    assert_eq!([cost("--image host"), cost("--image host --allow a.test")], [5, 1005]);
}

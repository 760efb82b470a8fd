//! Which providers take the internet, wildcards, deny rules and shared networks. No job here reaches out.

use std::net::TcpListener;

use pinfold::OutboundRules;
use pinfold_model::NetworkAccess;
use serde_json::json;

use super::far::ProviderRig;
use super::refused;
use super::remote_sessions::{new_session, sessions_there, sh};
use crate::rig::{Ran, Rig, outcome};

#[test]
fn a_provider_with_no_gate_refuses_each_field_even_at_best_effort() {
    let rig = Rig::new();
    // The refusal comes before any service is asked, so this one never answers.
    let service = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = service.local_addr().unwrap();
    for provider in ["docker", "podman", "apple", "daytona", "cloudflare", "ci", "dvm"] {
        let table = match provider {
            "docker" | "podman" | "apple" => "program = ['false']".to_owned(),
            "dvm" => format!("relays = ['ws://{address}']"),
            _ => format!("url = 'http://{address}'"),
        };
        rig.write("home/config.toml", format!("[providers.{provider}]\n{table}"));
        let mut cases = vec![("--network app", "share a network"), ("-p 0:80", "publish a port")];
        if provider != "dvm" {
            cases.extend([
                ("--internet", "the internet"),
                ("--allow *.a.test", "wildcard"),
                ("--deny a.test", "deny hosts"),
            ]);
        }
        for (flags, words) in cases {
            let run = format!("run --json --provider {provider} --best-effort {flags} -- true");
            let error = refused(outcome(&mut rig.pinfold(&run)), "unsupported");
            assert!(error.contains(words), "{provider} {flags}: {error}");
        }
    }
}

#[test]
fn a_session_there_starts_and_changes_under_that_servers_policy() {
    let mut rig = ProviderRig::bare("remote");
    let url = rig.serve_under("policy.allowed_hosts = ['*.a.test']", "");
    rig.set_table(&format!("url = '{url}'"));
    rig.run("--internet", "true").error("policy-denied");

    let session = new_session(&rig, "--allow *.b.a.test --deny c.b.a.test");
    let change = |flags| rig.pinfold(&format!("session network {} {flags}", session.id()));
    change("--allow d.a.test").ok();
    change("--remove d.a.test --allow e.a.test").ok();
    change("--internet").error("policy-denied");
    let rules = |hosts: &[&str]| -> OutboundRules {
        serde_json::from_value(json!({"egress_rules": hosts, "deny": ["c.b.a.test"]})).unwrap()
    };
    let there = rig.far.library().session(&sessions_there(&rig)[0].id).unwrap();
    for each in [&there, &session] {
        assert_eq!(each.spec().unwrap().job.network.rules(), rules(&["e.a.test", "*.b.a.test"]));
    }
    let provenance = session.stop(true).unwrap().provenance;
    assert_eq!(provenance.network, Some(NetworkAccess::Allowlist));
    assert_eq!(*provenance.widened_rules.unwrap(), rules(&["d.a.test", "e.a.test", "*.b.a.test"]));
}

#[test]
fn a_session_there_is_not_widened_while_git_must_stay_local() {
    let rig = ProviderRig::new("remote");
    rig.add_settings("[policy]\nkeep_git_local = true");
    let session = new_session(&rig, "");
    let mut widen = rig.pinfold(&format!("session network {} --allow a.test", session.id()));
    assert!(widen.error("unsupported").contains("Git"));
}

#[test]
fn two_agents_do_not_meet_on_a_network_there() {
    let rig = ProviderRig::new("remote");
    rig.add_settings(
        "[agents]\nada.policy.allowed_images = ['*']\nbob.policy.allowed_images = ['*']",
    );
    let web = new_session(&rig, "--agent ada --network app --name web");
    sh(&*web, "echo hello >index.html && httpd -p 8000");
    let fetch = "wget -qO- http://web:8000/";
    assert_eq!(rig.run("--agent ada --network app", fetch).ok(), "hello\n");
    let strangers = rig.run("--agent bob --network app", fetch);
    assert!(strangers.stderr.contains("bad address"), "{strangers:?}");
}

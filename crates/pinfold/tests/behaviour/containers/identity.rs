//! `/identity`, with which an agent answers a Nostr challenge.

use serde_json::json;

use super::{Mount, Tree};
use crate::agents::{Identity, agents_rig};
use crate::rig::Rig;
use crate::server::harness::text;

fn pubkey(tree: &dyn Tree) -> String {
    String::from_utf8(tree.read("/identity/pubkey").unwrap()).unwrap().trim().to_owned()
}

/// The steps of the specification's example.
fn log_in(tree: &dyn Tree) -> Result<(), String> {
    let challenge = text(&tree.json("/containers/auth/challenge")["challenge"]);
    let signature = tree.call_raw("/identity/sign", challenge.as_bytes())?;
    let signature: String = signature.iter().map(|byte| format!("{byte:02x}")).collect();
    let answer = json!({"challenge": challenge, "signature": signature, "pubkey": pubkey(tree)});
    tree.write("/containers/auth/challenge", answer.to_string().as_bytes())
}

fn tree_of(rig: &Rig, agent: &str) -> pinfold::Containers {
    rig.library().containers(Some(agent)).unwrap()
}

#[test]
fn an_agent_logs_in_with_its_own_key_once_the_operator_has_named_it() {
    let server_rig = agents_rig("");
    let key = pubkey(&tree_of(&server_rig, "ada"));
    assert_ne!(key, pubkey(&tree_of(&server_rig, "bob")));
    assert_eq!(log_in(&tree_of(&server_rig, "ada")).unwrap_err(), "auth-failed");

    server_rig.configure(&format!("auth.pubkey = '{key}'"));
    assert_eq!(log_in(&tree_of(&server_rig, "bob")).unwrap_err(), "auth-failed");
    let mount = Mount::of(&server_rig, "--agent ada");
    log_in(&mount).unwrap();
    assert_eq!(mount.json("auth/status")["agent_pubkey"], key);
}

#[test]
fn the_operator_can_supply_the_key() {
    let server_rig = agents_rig(&format!("auth.pubkey = '{}'", Identity::new(1).pubkey()));
    let refusal = tree_of(&server_rig, "ada").call("/identity/sign", &[b'a'; 16]).unwrap_err();
    assert_eq!(refusal.code, "auth-failed");
    assert!(refusal.hint.contains("pinfold secret set ada.nostr_key"), "{refusal:?}");
    server_rig.set_secret("ada.nostr_key", &"01".repeat(32));
    log_in(&tree_of(&server_rig, "ada")).unwrap();
}

#[test]
fn nothing_but_a_challenge_is_signed() {
    let server_rig = agents_rig("");
    let event = r#"[0,"7e7e9c42",1700000000,1,[],"a note"]"#;
    for other in [event, "short", &"a".repeat(201)] {
        let refusal =
            tree_of(&server_rig, "ada").call("/identity/sign", other.as_bytes()).unwrap_err();
        assert_eq!(refusal.code, "auth-failed", "{other}");
    }
}

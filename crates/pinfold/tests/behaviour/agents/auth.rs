//! Logins, with a second Pinfold as the credit authority.

use pinfold::{Containers, Result};
use secp256k1::{Keypair, Message, Secp256k1};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{PRICED, agents_rig};
use crate::rig::Ran;
use crate::server::harness::text;

/// A Nostr key pair.
pub(crate) struct Identity(Keypair);

impl Identity {
    pub(crate) fn new(seed: u8) -> Self {
        Self(Keypair::from_seckey_slice(&Secp256k1::new(), &[seed; 32]).unwrap())
    }

    pub(crate) fn pubkey(&self) -> String {
        self.0.x_only_public_key().0.to_string()
    }

    pub(crate) fn answer(&self, challenge: &str) -> Value {
        let digest = Sha256::digest(challenge).into();
        let signature =
            Secp256k1::new().sign_schnorr_no_aux_rand(&Message::from_digest(digest), &self.0);
        json!({"challenge": challenge, "signature": signature.to_string(), "pubkey": self.pubkey()})
    }
}

fn challenge(tree: &Containers) -> String {
    text(
        &serde_json::from_slice::<Value>(&tree.read("auth/challenge").unwrap()).unwrap()["challenge"],
    )
}

fn answer(tree: &Containers, signed: &Value) -> Result<(), String> {
    tree.write("auth/challenge", signed.to_string().as_bytes()).map_err(|error| error.code)
}

#[test]
fn a_token_brings_credits_and_a_rate_limit_and_never_comes_back() {
    let authority = agents_rig("auth.credits_usd = 1000\n[auth]\nuser_limit_per_minute = 1000");
    let (server, token) = (authority.serve(), authority.key("ada"));
    let rig = agents_rig(&format!(
        "policy.require_api_auth = true\n[auth]\nurl = '{}'\n{PRICED}",
        server.url
    ));
    let tree = rig.library().containers(Some("ada")).unwrap();
    rig.as_ada("--max-cost 1000", "true").error("auth-required");
    assert_eq!(tree.write("auth/token", b"wrong").unwrap_err().code, "auth-failed");
    assert_eq!(rig.ada_reads("auth/status")["token_set"], false);

    tree.write("auth/token", format!("{token}\n").as_bytes()).unwrap();
    let status = rig.ada_reads("auth/status");
    assert_eq!(
        [&status["authenticated"], &status["token_set"], &status["method"]],
        [&json!(true), &json!(true), &json!("api_key")]
    );
    assert_eq!(tree.read("auth/token").unwrap_err().code, "file-denied");
    assert!(rig.holds("home/secrets/ada.openagents_api_token.json", &token));
    assert!(!rig.holds("home/ledger", &token) && !authority.holds("server.log", &token));

    rig.as_ada("--max-cost 1001", "true").error("insufficient-credits");
    let paid = rig.as_ada("--max-cost 1000", "true").cost.unwrap().cost_usd;
    tree.write("auth/token", token.as_bytes()).unwrap();
    assert_eq!(rig.ada_reads("auth/credits"), json!({"credits_usd": 1000 - paid}));
    server.stop();
    assert_eq!(
        tree.write("auth/token", token.as_bytes()).unwrap_err().code,
        "authority-unavailable"
    );
    rig.configure("[auth]\nurl = 'http://authority.test'");
    let tree = rig.library().containers(Some("ada")).unwrap();
    assert!(tree.write("auth/token", token.as_bytes()).unwrap_err().message.contains("HTTPS"));
}

#[test]
fn requests_and_guesses_are_limited_by_the_minute() {
    let rig = agents_rig(
        "policy.require_api_auth = true\n[auth]\nuser_limit_per_minute = 2\nip_limit_per_minute = 2",
    );
    let server = rig.serve();
    let (ada, stranger) = (server.client("ada"), server.client_with(""));
    ada.post("/v1/auth/token", json!({"token": rig.key("bob")})).error(401, "auth-failed");
    let log_in = || ada.post("/v1/auth/token", json!({"token": ada.key})).json(200);
    // Five tries fall in two minutes at most.
    let errors = (0..5).map(|_| log_in()).filter_map(|_| rig.as_ada("", "true").error);
    let codes: Vec<_> = errors.map(|error| error.code).collect();
    assert!(
        (1..=3).contains(&codes.len()) && codes.iter().all(|code| code == "rate-limited"),
        "{codes:?}"
    );
    let guesses: Vec<_> = (0..5)
        .map(|_| stranger.post("/containers/auth/token", json!({"token": "guess"})).status)
        .collect();
    assert!(guesses[0] == 401 && guesses.contains(&429), "{guesses:?}");
}

#[test]
fn an_expired_login_is_renewed_until_its_token_is_revoked() {
    let rig = agents_rig("policy.require_api_auth = true\n[auth]\nlogin_lifetime = '1s'");
    rig.set_secret("ada.openagents_api_token", &rig.key("ada"));
    rig.as_ada("", "sleep 1").ok();
    rig.as_ada("", "sleep 1").ok();
    rig.pinfold("key revoke ada").ok();
    rig.as_ada("", "true").error("auth-failed");
    assert_eq!(rig.ada_reads("auth/status")["authenticated"], false);
}

#[test]
fn a_challenge_takes_one_true_signature_in_time() {
    let known = Identity::new(1);
    let other = Identity::new(2);
    let authority =
        agents_rig(&format!("auth = {{ pubkey = '{}', credits_usd = 7 }}", known.pubkey()));
    let server = authority.serve();
    let rig = agents_rig(&format!("[auth]\nurl = '{}'", server.url));
    let [ada, bob] = ["ada", "bob"].map(|agent| rig.library().containers(Some(agent)).unwrap());
    let failed = Err("auth-failed".to_owned());

    let mut forged = other.answer(&challenge(&ada));
    forged["pubkey"] = known.pubkey().into();
    assert_eq!(answer(&ada, &forged), failed);
    assert_eq!(answer(&ada, &other.answer(&challenge(&ada))), failed);
    assert_eq!(answer(&ada, &known.answer(&challenge(&bob))), failed);
    assert_eq!(answer(&ada, &known.answer("a-challenge-of-my-own")), failed);
    assert_eq!(rig.ada_reads("auth/status")["authenticated"], false);
    let signed = known.answer(&challenge(&ada));
    assert_eq!(answer(&ada, &signed), Ok(()));
    assert_eq!(answer(&ada, &signed), failed);
    let status = rig.ada_reads("auth/status");
    assert!(
        status["method"] == "nostr"
            && status["credits_usd"] == 7
            && text(&status["agent_pubkey"]).starts_with("npub1")
    );

    // The authority judges for itself.
    let call = |signed: Value| server.client_with("").post("/containers/auth/nostr", signed).status;
    let foreign = known.answer("0b9f4d0e-5b0a-4c57-9d3e-2f0c8d1a7e66");
    let event = known.answer(r#"[0,"pubkey",1,1,[],"a note"]"#);
    let calls =
        [signed, forged, known.answer("pinfold-1000-0123456789"), event, foreign.clone(), foreign];
    assert_eq!(calls.map(call), [401, 401, 401, 401, 200, 401]);

    rig.configure(&format!(
        "auth.pubkey = '{}'\n[auth]\nchallenge_lifetime = '1ms'",
        known.pubkey()
    ));
    let ada = rig.library().containers(Some("ada")).unwrap();
    let late = known.answer(&challenge(&ada));
    std::thread::sleep(std::time::Duration::from_millis(5));
    assert!(
        ada.write("auth/challenge", late.to_string().as_bytes())
            .unwrap_err()
            .message
            .contains("not this agent's")
    );
}

//! Tokens, passwords and Docker's saved logins, and where none of them may go.

use std::fs;
use std::sync::Mutex;

use pinfold_model::{Result, code};
use serde_json::{Value, json};

use crate::kit::child::{self, ChildReport, ChildTask};
use crate::kit::mock::Request;
use crate::kit::overlay::listing;
use crate::kit::{MockServer, Reply, TestImage, TestStore, assert_refused, shell};

/// The login `me:secret`, encoded for a header.
const ENCODED: &str = "bWU6c2VjcmV0";
const SIGNED: &str = "?X-Signature=a%2Fb%2B%3D&Expires=1&empty=";

fn has_password(request: &Request) -> bool {
    request.header("authorization") == Some(&format!("Basic {ENCODED}"))
}

fn ask_for_password() -> Reply {
    Reply::status(401).header("WWW-Authenticate", r#"Basic realm="test""#)
}

fn with_password() -> MockServer {
    MockServer::registry(&TestImage::words(&["f"]), |request, reply| {
        if has_password(request) { reply } else { ask_for_password() }
    })
}

/// Each token is good for two requests.
fn with_tokens(test_image: &TestImage, admits: fn(&Request) -> bool) -> MockServer {
    let uses = Mutex::new(Vec::new());
    MockServer::registry(test_image, move |request, reply| {
        let mut uses = uses.lock().unwrap();
        if request.target_contains("/token") {
            let fields = format!("{}{}", request.target, request.body);
            if !admits(request) || !fields.contains("service=mock&scope=repository%3Aapp%3Apull") {
                return Reply::status(401);
            }
            uses.push(0);
            let key = if request.method == "POST" { "access_token" } else { "token" };
            return Reply::ok(json!({key: (uses.len() - 1).to_string()}).to_string());
        }
        let token = request.header("authorization").and_then(|value| value.strip_prefix("Bearer "));
        match token.and_then(|token| uses.get_mut(token.parse::<usize>().ok()?)) {
            Some(count @ ..2) => {
                *count += 1;
                reply
            }
            _ => {
                let host = request.header("host").unwrap();
                let challenge = format!(r#"Bearer realm="http://{host}/token",service="mock""#);
                Reply::status(401).header("WWW-Authenticate", &challenge)
            }
        }
    })
}

/// Pulls in a process that has this `config.json`, and this script as the helper `test`.
fn pull_with(
    mock: &MockServer,
    config: &Value,
    helper: &str,
    timeout_ms: u64,
) -> Result<ChildReport> {
    let fixture = TestStore::new();
    fs::write(fixture.path("config.json"), config.to_string()).unwrap();
    fs::write(fixture.path("script"), format!("#!/bin/sh\n{helper}\n")).unwrap();
    // Copied by another process: a file that one of our forks still has open cannot be run.
    shell(fixture.dir.path(), "install script docker-credential-test");
    let task =
        ChildTask { timeout_ms: Some(timeout_ms), ..ChildTask::new(&fixture, &mock.image()) };
    let path = format!("{}:/usr/bin:/bin", fixture.dir.path().display());
    child::run(task.command().env("PATH", path))
}

#[test]
fn anonymous_tokens_are_renewed_as_they_expire() {
    let mock = with_tokens(&TestImage::words(&["a", "b", "c", "d", "e"]), |_| true);
    assert_eq!(listing(&TestStore::new().get(&mock.image()).unwrap()), "a b c d e");
    assert_eq!(mock.requests("/token").len(), 4, "seven requests, two to a token");
}

#[test]
fn a_wrong_password_fails_at_once_and_a_right_one_is_not_kept() {
    for mock in [with_password(), with_tokens(&TestImage::words(&["f"]), has_password)] {
        let fixture = TestStore::new();
        let error = assert_refused(
            fixture.get_as(&mock.image(), "me", "guess"),
            code::REGISTRY_AUTH,
            "refused",
        );
        assert!(!format!("{error:?}").contains("guess"));
        assert_eq!(mock.requests("").len(), 2);
        fixture.get_as(&mock.image(), "me", "secret").unwrap();
        shell(fixture.dir.path(), &format!("! grep -r -e secret -e {ENCODED} ."));
    }
}

#[test]
fn an_agent_never_gets_a_saved_login() {
    let fixture = TestStore::new();
    let mock = with_password();
    let config = json!({"auths": {&mock.host: {"auth": ENCODED}}});
    fs::write(fixture.path("config.json"), config.to_string()).unwrap();
    let pull = |agent| {
        child::run(&mut ChildTask { agent, ..ChildTask::new(&fixture, &mock.image()) }.command())
    };
    assert_refused(pull(Some("ann".into())), code::REGISTRY_AUTH, "needs a login");
    assert!(!mock.requests("").iter().any(has_password));
    pull(None).unwrap();
}

#[test]
fn a_pull_with_a_saved_login_is_shared_only_if_the_image_is_public() {
    let test_image = TestImage::words(&["f"]);
    let public = with_tokens(&test_image, |_| true);
    let private = with_tokens(&test_image, has_password);
    for (mock, is_shared) in [(public, true), (private, false)] {
        let fixture = TestStore::new();
        let config = json!({"auths": {&mock.host: {"auth": ENCODED}}});
        fs::write(fixture.path("config.json"), config.to_string()).unwrap();
        child::run(&mut ChildTask::new(&fixture, &mock.image()).command()).unwrap();
        assert!(mock.requests("/token").iter().any(has_password));
        assert_eq!(
            fixture.store.usable_by("ann", &|_| false).unwrap().len(),
            usize::from(is_shared)
        );
    }
}

#[test]
fn a_token_that_the_registry_refuses_is_not_fetched_forever() {
    let service = MockServer::new(|_| Reply::ok(r#"{"token":"useless"}"#));
    let challenge = format!(r#"Bearer realm="http://{}/""#, service.host);
    let mock = MockServer::new(move |_| Reply::status(401).header("WWW-Authenticate", &challenge));
    assert_refused(
        TestStore::new().get_as(&mock.image(), "me", "secret"),
        code::REGISTRY_AUTH,
        "refused",
    );
    assert_eq!(service.requests("").len(), 1);
}

#[test]
fn a_token_service_must_be_at_a_safe_address() {
    let challenge = r#"Bearer realm="ftp://127.0.0.1/""#;
    let mock = MockServer::new(move |_| Reply::status(401).header("WWW-Authenticate", challenge));
    let result = TestStore::new().get_as(&mock.image(), "me", "secret");
    assert_refused(result, code::REGISTRY_UNAVAILABLE, "token service");
}

fn redirecting(test_image: &TestImage, storage: &MockServer) -> MockServer {
    let storage = storage.host.clone();
    MockServer::registry(test_image, move |request, reply| {
        let location = format!("http://{storage}{}{SIGNED}", request.target);
        match request {
            _ if !has_password(request) => ask_for_password(),
            _ if request.target_contains("blobs") => {
                Reply::status(307).header("Location", &location)
            }
            _ => reply,
        }
    })
}

#[test]
fn a_redirect_keeps_its_query_and_drops_the_login() {
    let test_image = TestImage::words(&["f"]);
    let storage = MockServer::registry(&test_image, |request, reply| {
        if request.header("authorization").is_some() { Reply::status(400) } else { reply }
    });
    let fixture = TestStore::new();
    let image =
        fixture.get_as(&redirecting(&test_image, &storage).image(), "me", "secret").unwrap();
    assert_eq!(listing(&image), "f");
    assert_eq!(storage.requests("").iter().filter(|r| r.target.ends_with(SIGNED)).count(), 2);
}

#[test]
fn a_redirect_target_cannot_ask_for_the_login_and_its_query_stays_out_of_errors() {
    let storage = MockServer::new(|request| {
        let realm = format!(r#"Bearer realm="http://{}/token""#, request.header("host").unwrap());
        let mut reply = Reply::status(401).header("WWW-Authenticate", &realm);
        reply.body = request.target.clone().into();
        reply
    });
    let registry = redirecting(&TestImage::words(&["f"]), &storage);
    let result = TestStore::new().get_as(&registry.image(), "me", "secret");
    let error = assert_refused(result, code::REGISTRY_UNAVAILABLE, &storage.host);
    assert!(!format!("{error:?}").contains("Signature"), "{error:?}");
    assert!(storage.requests("/token").is_empty());
}

#[test]
fn dockers_saved_logins_are_used() {
    let mock = with_password();
    let host = &mock.host;
    let answer = r#"echo '{"Username":"me","Secret":"secret"}'"#;
    let helper = format!(r#"[ "$1 $(cat)" = "get {host}" ] && {answer}"#);
    let has_none = "echo credentials not found in native keychain; exit 1";
    for (config, helper) in [
        (json!({"auths": {host: {"auth": ENCODED}}}), ""),
        (
            json!({"auths": {format!("http://{host}/v2/"): {"username": "me", "password": "secret"}}}),
            "",
        ),
        (json!({"auths": {host: {}}, "credsStore": "test"}), &helper),
        (json!({"credsStore": "absent", "credHelpers": {host: "test"}}), &helper),
        (json!({"auths": {host: {"auth": ENCODED}}, "credsStore": "test"}), has_none),
    ] {
        assert!(pull_with(&mock, &config, helper, 60_000).is_ok(), "{config}");
    }
    let other = json!({"auths": {"127.0.0.1:1": {"auth": ENCODED}}});
    assert_refused(pull_with(&mock, &other, "", 60_000), code::REGISTRY_AUTH, "needs a login");
}

#[test]
fn an_identity_token_is_traded_for_access_tokens() {
    let mock = with_tokens(&TestImage::words(&["f"]), |request| {
        request.method == "POST" && request.body.contains("=refresh_token&refresh_token=id%2B")
    });
    let helper = r#"echo '{"Username":"<token>","Secret":"id+"}'"#;
    let saved = json!({"auths": {&mock.host: {"auth": "bWU6", "identitytoken": "id+"}}});
    for config in [saved, json!({"credsStore": "test"})] {
        assert!(pull_with(&mock, &config, helper, 60_000).is_ok(), "{config}");
    }
}

#[test]
fn a_broken_saved_login_matters_only_when_a_login_is_needed() {
    let private = with_password();
    let public = with_tokens(&TestImage::words(&["f"]), |_| true);
    for (config, helper, words) in [
        (json!({"credsStore": "absent"}), "", "docker-credential-absent"),
        (json!({"credsStore": "test"}), "echo secret; exit 3", "exit status: 3"),
        (json!({"credsStore": "test"}), "echo secret", "not a login"),
        (json!({"credsStore": "x/../test"}), "", "is a path"),
        (json!({"auths": "secret"}), "", "config.json cannot be read"),
    ] {
        let error = assert_refused(
            pull_with(&private, &config, helper, 60_000),
            code::REGISTRY_AUTH,
            words,
        );
        assert!(!error.message.contains("secret"));
        pull_with(&public, &config, helper, 60_000).unwrap();
    }
    let hung = pull_with(&private, &json!({"credsStore": "test"}), "exec sleep 600", 2000);
    assert_refused(hung, code::PULL_TIMED_OUT, "2 s");
}

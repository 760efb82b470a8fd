//! The two calls to a credit authority on another machine. No error quotes what it answered.

use std::io::Read;
use std::time::Duration;

use pinfold_model::{Error, Result, code};
use pinfold_net::{is_loopback, root_cause};
use reqwest::blocking::Client;
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect;
use url::Url;

use super::{AuthState, Proof, auth_failed};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 64 << 10;

pub(super) fn ask(base: &str, proof: &Proof) -> Result<AuthState> {
    let call = if matches!(proof, Proof::Token { .. }) { "token" } else { "nostr" };
    let url = Url::parse(&format!("{}/containers/auth/{call}", base.trim_end_matches('/')));
    let url = url
        .ok()
        .filter(|url| url.scheme() == "https" || url.scheme() == "http" && is_loopback(url));
    let url = url.ok_or_else(|| {
        let hint = "correct `url` under [auth] in config.toml, or OPENAGENTS_API_URL";
        Error::new(code::INVALID_CONFIG, "the credit authority must be HTTPS, or on loopback", hint)
    })?;
    let builder = Client::builder()
        .tls_backend_preconfigured(pinfold_net::tls_client(pinfold_net::machine_roots()))
        .redirect(redirect::Policy::none());
    let builder = if is_loopback(&url) { builder.no_proxy() } else { builder };
    let body = serde_json::json!(proof).to_string();
    let answer = builder.build().and_then(|client| {
        client.post(url).header(CONTENT_TYPE, "application/json").timeout(TIMEOUT).body(body).send()
    });
    let answer = answer.map_err(|error| unavailable(root_cause(&error.without_url())))?;
    match answer.status().as_u16() {
        200..300 => match serde_json::from_reader(answer.take(MAX_ANSWER_BYTES)) {
            Ok(state @ AuthState { authenticated: true, .. }) => Ok(state),
            Ok(_) => Err(auth_failed("the credit authority does not accept it")),
            Err(_) => Err(unavailable("its answer is not a login's state".into())),
        },
        400 | 401 | 403 => Err(auth_failed("the credit authority does not accept it")),
        429 => Err(Error::new(
            code::RATE_LIMITED,
            "the credit authority has had too many calls",
            "wait a minute",
        )),
        other => Err(unavailable(format!("it answered {other}"))),
    }
}

fn unavailable(cause: String) -> Error {
    let hint = "try again; the operator can check `url` under [auth] in config.toml";
    Error::new(
        code::AUTHORITY_UNAVAILABLE,
        format!("cannot ask the credit authority: {cause}"),
        hint,
    )
}

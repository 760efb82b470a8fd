//! An agent's policy, spending and login, and the two calls that make this server a credit authority.

use axum::{Extension, Json};
use pinfold_engine::{AuthState, Challenge, Proof, SignedChallenge, Spending};
use pinfold_model::ProviderInfo;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Fields, Small};
use crate::agent::Agent;
use crate::failure::{Answer, internal};
use crate::net::Link;
use crate::service::Service;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_policy))
        .routes(routes!(list_providers))
        .routes(routes!(get_usage))
        .routes(routes!(get_login))
        .routes(routes!(log_in_with_token))
        .routes(routes!(get_challenge, answer_challenge))
}

/// The body is the proof, so these need no key.
pub(super) fn authority_routes() -> Routes {
    Routes::new().routes(routes!(vouch_for_token)).routes(routes!(vouch_for_signature))
}

#[derive(Deserialize, ToSchema)]
struct Token {
    token: String,
}

/// Get this agent's policy, budget and powers
#[utoipa::path(get, path = "/v1/policy", responses((status = 200, body = Object)))]
async fn get_policy(agent: Agent) -> Answer<Json<Value>> {
    Ok(Json(json!(agent.caller()?.rules())))
}

/// List the providers that are set up, with their limits, prices and health
#[utoipa::path(get, path = "/v1/providers", responses((status = 200, body = [Object])))]
async fn list_providers(agent: Agent) -> Answer<Json<Vec<ProviderInfo>>> {
    let list = |agent: &Agent| {
        let engine = agent.service.engine;
        let describe = |provider| engine.provider_info(provider, Some(&agent.name));
        engine.configured_providers().map(|provider| describe(&**provider)).collect()
    };
    Ok(Json(agent.call(list).await?))
}

/// Get what this agent has reserved and spent in the present tick and day
#[utoipa::path(get, path = "/v1/usage", responses((status = 200, body = Spending)))]
async fn get_usage(agent: Agent) -> Answer<Json<Spending>> {
    Ok(Json(agent.call(|agent| agent.service.engine.spending(agent.caller()?)).await?))
}

/// Get this agent's login with the credit authority
#[utoipa::path(get, path = "/v1/auth", responses((status = 200, body = AuthState)))]
async fn get_login(agent: Agent) -> Answer<Json<AuthState>> {
    Ok(Json(agent.call(|agent| agent.service.engine.auth_state(agent.caller()?)).await?))
}

/// Log in with a token, which is stored and never shown
#[utoipa::path(post, path = "/v1/auth/token", request_body = Token, responses((status = 200, body = AuthState)))]
async fn log_in_with_token(
    agent: Agent,
    Fields(Token { token }): Fields<Token>,
) -> Answer<Json<AuthState>> {
    log_in(&agent, Proof::Token { token }).await
}

/// Get a challenge to sign with a Nostr key
#[utoipa::path(get, path = "/v1/auth/challenge", responses((status = 200, body = Challenge)))]
async fn get_challenge(agent: Agent) -> Answer<Json<Challenge>> {
    Ok(Json(agent.call(|agent| agent.service.engine.challenge(agent.caller()?)).await?))
}

/// Log in with the signed challenge
#[utoipa::path(post, path = "/v1/auth/challenge", request_body = SignedChallenge, responses((status = 200, body = AuthState)))]
async fn answer_challenge(
    agent: Agent,
    Fields(signed): Fields<SignedChallenge>,
) -> Answer<Json<AuthState>> {
    log_in(&agent, Proof::Nostr(signed)).await
}

/// As a credit authority, say what the holder of one of this server's keys has
#[utoipa::path(post, path = "/containers/auth/token", request_body = Token, responses((status = 200, body = AuthState)))]
async fn vouch_for_token(
    Extension(service): Extension<&'static Service>,
    Extension(link): Extension<Link>,
    Small(Token { token }): Small<Token>,
) -> Answer<Json<AuthState>> {
    vouch(service, link, Proof::Token { token }).await
}

/// As a credit authority, say what the signer of a challenge has
#[utoipa::path(post, path = "/containers/auth/nostr", request_body = SignedChallenge, responses((status = 200, body = AuthState)))]
async fn vouch_for_signature(
    Extension(service): Extension<&'static Service>,
    Extension(link): Extension<Link>,
    Small(signed): Small<SignedChallenge>,
) -> Answer<Json<AuthState>> {
    vouch(service, link, Proof::Nostr(signed)).await
}

async fn log_in(agent: &Agent, proof: Proof) -> Answer<Json<AuthState>> {
    Ok(Json(agent.call(move |agent| agent.service.engine.log_in(agent.caller()?, &proof)).await?))
}

async fn vouch(service: &'static Service, link: Link, proof: Proof) -> Answer<Json<AuthState>> {
    let answer = spawn_blocking(move || service.engine.vouch(&proof, link.peer().ip()));
    Ok(Json(answer.await.map_err(internal)??))
}

//! An agent's policy, spending and login, and the two routes through which this server acts as a credit authority.

use axum::{Extension, Json};
use pinfold_auth::{AuthState, Challenge, LoginProof, SignedChallenge};
use pinfold_engine::Spending;
use pinfold_model::ProviderInfo;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{AnonymousJsonBody, JsonBody};
use crate::agent::Agent;
use crate::failure::ApiResult;
use crate::net::ClientConnection;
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

/// These routes need no key, because the request's body is the proof of who is asking.
pub(super) fn credit_authority_routes() -> Routes {
    Routes::new().routes(routes!(verify_token)).routes(routes!(verify_signature))
}

#[derive(Deserialize, ToSchema)]
#[schema(as = Token)]
struct TokenRequest {
    token: String,
}

/// Get this agent's policy, budget and powers
#[utoipa::path(get, path = "/v1/policy", responses((status = 200, body = Object)))]
async fn get_policy(agent: Agent) -> ApiResult<Json<Value>> {
    Ok(Json(json!(agent.caller()?.rules())))
}

/// List the providers that are set up, with their limits, prices and health
#[utoipa::path(get, path = "/v1/providers", responses((status = 200, body = [Object])))]
async fn list_providers(agent: Agent) -> ApiResult<Json<Vec<ProviderInfo>>> {
    let list = |agent: &Agent| {
        let engine = agent.service.engine;
        let describe = |provider| engine.provider_info(provider, Some(&agent.name));
        engine.configured_providers().map(|provider| describe(&**provider)).collect()
    };
    Ok(Json(agent.call_slow(list).await?))
}

/// Get what this agent has reserved and spent in the present tick and day
#[utoipa::path(get, path = "/v1/usage", responses((status = 200, body = Spending)))]
async fn get_usage(agent: Agent) -> ApiResult<Json<Spending>> {
    Ok(Json(agent.call_quick(|agent| agent.service.engine.spending(agent.caller()?)).await?))
}

/// Get this agent's login with the credit authority
#[utoipa::path(get, path = "/v1/auth", responses((status = 200, body = AuthState)))]
async fn get_login(agent: Agent) -> ApiResult<Json<AuthState>> {
    Ok(Json(
        agent
            .call_slow(|agent| agent.service.engine.logins()?.status(agent.caller()?.name()))
            .await?,
    ))
}

/// Log in with a token, which is stored and never shown
#[utoipa::path(post, path = "/v1/auth/token", request_body = TokenRequest, responses((status = 200, body = AuthState)))]
async fn log_in_with_token(
    agent: Agent,
    JsonBody(TokenRequest { token }): JsonBody<TokenRequest>,
) -> ApiResult<Json<AuthState>> {
    log_in(&agent, LoginProof::Token { token }).await
}

/// Get a challenge to sign with a Nostr key
#[utoipa::path(get, path = "/v1/auth/challenge", responses((status = 200, body = Challenge)))]
async fn get_challenge(agent: Agent) -> ApiResult<Json<Challenge>> {
    Ok(Json(
        agent
            .call_slow(|agent| agent.service.engine.logins()?.challenge(agent.caller()?.name()))
            .await?,
    ))
}

/// Log in with the signed challenge
#[utoipa::path(post, path = "/v1/auth/challenge", request_body = SignedChallenge, responses((status = 200, body = AuthState)))]
async fn answer_challenge(
    agent: Agent,
    JsonBody(signed): JsonBody<SignedChallenge>,
) -> ApiResult<Json<AuthState>> {
    log_in(&agent, LoginProof::Nostr(signed)).await
}

/// As a credit authority, give the credits of the holder of one of this server's keys
#[utoipa::path(post, path = "/containers/auth/token", operation_id = "vouch_for_token", request_body = TokenRequest, responses((status = 200, body = AuthState)))]
async fn verify_token(
    Extension(service): Extension<&'static Service>,
    Extension(connection): Extension<ClientConnection>,
    AnonymousJsonBody(TokenRequest { token }): AnonymousJsonBody<TokenRequest>,
) -> ApiResult<Json<AuthState>> {
    verify_proof(service, connection, LoginProof::Token { token }).await
}

/// As a credit authority, give the credits of the signer of a challenge
#[utoipa::path(post, path = "/containers/auth/nostr", operation_id = "vouch_for_signature", request_body = SignedChallenge, responses((status = 200, body = AuthState)))]
async fn verify_signature(
    Extension(service): Extension<&'static Service>,
    Extension(connection): Extension<ClientConnection>,
    AnonymousJsonBody(signed): AnonymousJsonBody<SignedChallenge>,
) -> ApiResult<Json<AuthState>> {
    verify_proof(service, connection, LoginProof::Nostr(signed)).await
}

async fn log_in(agent: &Agent, proof: LoginProof) -> ApiResult<Json<AuthState>> {
    Ok(Json(
        agent
            .call_slow(move |agent| {
                agent.service.engine.logins()?.log_in(agent.caller()?.name(), &proof)
            })
            .await?,
    ))
}

async fn verify_proof(
    service: &'static Service,
    connection: ClientConnection,
    proof: LoginProof,
) -> ApiResult<Json<AuthState>> {
    // All clients without a key share the threads of one agent, whose empty name no real agent can have.
    let anonymous = "".into();
    let verify = move || {
        service.engine.credit_authority().authenticate_remote(&proof, connection.peer().ip())
    };
    Ok(Json(service.call_quick(&anonymous, verify).await?))
}

//! `/v1/images/build`: builds an image from a Dockerfile, and streams its progress.

mod events;
mod request;

use axum::body::Body;
use futures_util::{StreamExt, stream};
use pinfold_engine::BuildContext;
use serde_json::json;
use tokio::time::timeout;
use utoipa_axum::routes;

use self::events::{BuildProgress, describe};
use self::request::{BuildHeaders, BuildOptions, BuildQuery};
use super::Routes;
use super::openapi::Binary;
use super::sse::{self, EventBytes, KEEPALIVE_INTERVAL};
use crate::agent::Agent;
use crate::builds::FollowedBuild;
use crate::failure::ApiResult;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(build_image))
}

/// Build an image from a Dockerfile
///
/// The body is a tar of the context, which may be compressed. A client that leaves cancels the build.
#[utoipa::path(post, path = "/v1/images/build", params(BuildQuery, BuildHeaders), request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 200, body = BuildProgress, content_type = "text/event-stream")))]
async fn build_image(agent: Agent, options: BuildOptions, body: Body) -> ApiResult {
    let (context, permit) = agent.receive_context(body).await?;
    let request = options.into_request(BuildContext::Archive(Box::new(context)));
    let signer = agent.service.engine.signer();
    let mut build = agent.start_build(permit, request, move |event| describe(event, signer))?;

    // The status waits for the first event, so that a build that is refused gets an ordinary error.
    let events = match build.next_event().await {
        Some(first) => first.into_bytes().chain(later_events(build)).boxed(),
        None => BuildProgress::new("end", json!(build.result().await?)).into_bytes(),
    };
    Ok(sse::respond_with(events))
}

fn later_events(build: FollowedBuild<BuildProgress>) -> EventBytes {
    // The state becomes `None` with the last event.
    let events = stream::unfold(Some(build), |build| async move {
        let mut build = build?;
        let last = match timeout(KEEPALIVE_INTERVAL, build.next_event()).await {
            Err(_) => return Some((sse::keepalive(), Some(build))),
            Ok(Some(event)) => return Some((event.into_bytes(), Some(build))),
            Ok(None) => match build.result().await {
                Ok(image) => BuildProgress::new("end", json!(image)),
                Err(error) => BuildProgress::new("error", json!(error)),
            },
        };
        Some((last.into_bytes(), None))
    });
    events.flatten().boxed()
}

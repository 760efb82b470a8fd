//! Listings for someone who watches. With an operator's key, each covers every agent.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::Json;
use pinfold_engine::Spending;
use pinfold_model::{FleetRunner, ImageInfo, Result, VolumeInfo};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::failure::Answer;
use crate::now_unix;
use crate::runs::Run;
use crate::viewer::Viewer;

const DAY: Duration = Duration::from_secs(24 * 3600);

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(get_activity))
        .routes(routes!(list_spending))
        .routes(routes!(get_inventory))
        .routes(routes!(list_runners))
}

#[derive(Serialize, ToSchema)]
struct Activity {
    /// The key's.
    agent: String,
    /// Whether it is an operator's key.
    operator: bool,
    /// By the server's clock.
    now_unix: u64,
    /// All that are live and then the latest 50 that have ended, each newest first.
    runs: Vec<Run>,
}

#[derive(Serialize, ToSchema)]
struct AgentSpending {
    /// `null` for the operator on the command line.
    agent: Option<String>,
    #[serde(flatten)]
    spending: Spending,
}

#[derive(Serialize, ToSchema)]
struct Inventory {
    images: Vec<ImageInfo>,
    volumes: Vec<VolumeInfo>,
}

/// Get whose key this is, and the jobs and sessions that it may watch
#[utoipa::path(get, path = "/v1/activity", responses((status = 200, body = Activity)))]
async fn get_activity(viewer: Viewer) -> Answer<Json<Activity>> {
    let runs = viewer.call(Viewer::runs).await?;
    let (agent, operator) = (viewer.agent.name.to_string(), viewer.is_operator);
    Ok(Json(Activity { agent, operator, now_unix: now_unix(), runs }))
}

/// List spending against budget, by agent
///
/// An operator's key gets each agent that has settings, or has reserved anything within a day.
#[utoipa::path(get, path = "/v1/spending", responses((status = 200, body = [AgentSpending])))]
async fn list_spending(viewer: Viewer) -> Answer<Json<Vec<AgentSpending>>> {
    let list = |viewer: &Viewer| {
        let engine = viewer.agent.service.engine;
        let agents: BTreeSet<_> = match viewer.scope() {
            Some(own) => [Some(own.to_owned())].into(),
            None => {
                let active = engine.ledger()?.costs(None, Some(DAY))?.into_iter();
                let named = engine.settings().agent_names().map(|name| Some(name.to_owned()));
                active.map(|cost| cost.agent).chain(named).collect()
            }
        };
        let of = |agent: Option<String>| {
            Ok(AgentSpending {
                spending: engine.spending(engine.caller(agent.as_deref())?)?,
                agent,
            })
        };
        agents.into_iter().map(of).collect()
    };
    Ok(Json(viewer.call(list).await?))
}

/// List the images and volumes that this key may know of
#[utoipa::path(get, path = "/v1/inventory", responses((status = 200, body = Inventory)))]
async fn get_inventory(viewer: Viewer) -> Answer<Json<Inventory>> {
    Ok(Json(viewer.call(inventory).await?))
}

fn inventory(viewer: &Viewer) -> Result<Inventory> {
    let engine = viewer.agent.service.engine;
    let (images, store) = (engine.images()?.list(viewer.scope())?, engine.volumes()?);
    let mut volumes = store.list(viewer.scope())?;
    if viewer.is_operator {
        for agent in store.agents() {
            volumes.extend(store.list(Some(&agent))?);
        }
    }
    Ok(Inventory { images, volumes })
}

/// List the runners of the fleet that this machine has joined
///
/// It is empty if there is none, or if policy keeps the agent from it.
#[utoipa::path(get, path = "/v1/runners", responses((status = 200, body = [FleetRunner])))]
async fn list_runners(viewer: Viewer) -> Answer<Json<Vec<FleetRunner>>> {
    let list = |viewer: &Viewer| {
        let engine = viewer.agent.service.engine;
        engine.runners(engine.caller(viewer.scope())?)
    };
    Ok(Json(viewer.call(list).await?))
}

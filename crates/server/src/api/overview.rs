//! The listings that the dashboard shows. With an operator's key, each covers every agent.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::Json;
use pinfold_engine::Spending;
use pinfold_model::{FleetRunner, ImageInfo, Result, VolumeInfo};
use pinfold_state::now_unix;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{FilterQuery, FilteredQuery, NoParams};
use crate::activity::RunSummary;
use crate::failure::ApiResult;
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
    /// The key's agent.
    agent: String,
    /// Whether it is an operator's key.
    operator: bool,
    /// The time by the server's clock.
    now_unix: u64,
    /// All live jobs and sessions, and then the latest 50 that have ended. Each group is newest first.
    runs: Vec<RunSummary>,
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
#[utoipa::path(get, path = "/v1/activity", params(FilterQuery), responses((status = 200, body = Activity)))]
async fn get_activity(
    viewer: Viewer,
    FilteredQuery(_, filter): FilteredQuery<NoParams>,
) -> ApiResult<Json<Activity>> {
    let runs = viewer.call_slow(move |viewer| viewer.list_runs(&filter)).await?;
    Ok(Json(Activity {
        agent: viewer.agent.name.to_string(),
        operator: viewer.is_operator,
        now_unix: now_unix(),
        runs,
    }))
}

/// List spending against budget, by agent
///
/// An operator's key gets each agent that has settings, or has reserved anything within a day.
#[utoipa::path(get, path = "/v1/spending", responses((status = 200, body = [AgentSpending])))]
async fn list_spending(viewer: Viewer) -> ApiResult<Json<Vec<AgentSpending>>> {
    Ok(Json(viewer.call_quick(spending_by_agent).await?))
}

fn spending_by_agent(viewer: &Viewer) -> Result<Vec<AgentSpending>> {
    let engine = viewer.agent.service.engine;
    let mut agents = BTreeSet::new();
    if viewer.is_operator {
        let recent_costs = engine.ledger()?.costs_by_agent(&pinfold_engine::UsageQuery {
            within: Some(DAY),
            ..Default::default()
        })?;
        agents.extend(recent_costs.into_iter().map(|cost| cost.agent));
        agents.extend(engine.settings().agent_names().map(|name| Some(name.to_owned())));
    } else {
        agents.insert(Some(viewer.agent.name.to_string()));
    }

    let mut all = Vec::new();
    for agent in agents {
        let spending = engine.spending(engine.caller(agent.as_deref())?)?;
        all.push(AgentSpending { agent, spending });
    }
    Ok(all)
}

/// List the images and volumes that this key may know of
#[utoipa::path(get, path = "/v1/inventory", responses((status = 200, body = Inventory)))]
async fn get_inventory(viewer: Viewer) -> ApiResult<Json<Inventory>> {
    Ok(Json(viewer.call_slow(inventory).await?))
}

fn inventory(viewer: &Viewer) -> Result<Inventory> {
    let engine = viewer.agent.service.engine;
    let images = engine.images()?.list(viewer.scope())?;
    let catalog = engine.volumes()?;
    // Without an agent, this lists only the operator's own volumes.
    let mut volumes = catalog.list(viewer.scope())?;
    if viewer.is_operator {
        for agent in catalog.agents() {
            volumes.extend(catalog.list(Some(&agent))?);
        }
    }
    Ok(Inventory { images, volumes })
}

/// List the runners of the fleet that this machine has joined
///
/// The list is empty if there is no fleet, or if the agent's policy does not allow it.
#[utoipa::path(get, path = "/v1/runners", responses((status = 200, body = [FleetRunner])))]
async fn list_runners(viewer: Viewer) -> ApiResult<Json<Vec<FleetRunner>>> {
    let list = |viewer: &Viewer| {
        let engine = viewer.agent.service.engine;
        engine.runners(engine.caller(viewer.scope())?)
    };
    Ok(Json(viewer.call_slow(list).await?))
}

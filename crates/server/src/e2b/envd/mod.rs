//! Stands in for envd, the daemon that E2B runs inside each sandbox to serve its processes and files.
//!
//! Here the server answers, through the session's supervisor. So any image will do, and nothing in the sandbox
//! can forge an answer.

mod access;
mod accounts;
pub(super) mod connect;
mod filesystem;
mod input;
mod multipart;
mod process;
mod sandbox_files;
mod transfer;
mod watch;

use axum::http::{HeaderMap, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};

use self::access::SandboxAccess;
pub(super) use self::watch::PolledWatches;
use super::E2bRouter;
use super::sandboxes::SandboxTable;
use crate::failure::ApiResult;

/// The SDKs' name for a sandbox's own user, whatever its image calls that user.
pub(super) const SANDBOX_USER: &str = "user";

pub(super) fn routes(sandboxes: &'static SandboxTable) -> E2bRouter {
    E2bRouter::new()
        .route("/health", get(health))
        .route("/files", get(transfer::download_file).post(transfer::upload_files))
        .route("/process.Process/Start", post(process::start))
        .route("/process.Process/Connect", post(process::connect))
        .route("/process.Process/List", post(process::list))
        .route("/process.Process/Update", post(process::resize))
        .route("/process.Process/SendSignal", post(process::signal))
        .route("/process.Process/SendInput", post(input::send))
        .route("/process.Process/StreamInput", post(input::stream))
        .route("/process.Process/CloseStdin", post(input::close))
        .route("/filesystem.Filesystem/Stat", post(filesystem::stat))
        .route("/filesystem.Filesystem/ListDir", post(filesystem::list))
        .route("/filesystem.Filesystem/MakeDir", post(filesystem::make_folder))
        .route("/filesystem.Filesystem/Move", post(filesystem::rename))
        .route("/filesystem.Filesystem/Remove", post(filesystem::remove))
        .route("/filesystem.Filesystem/WatchDir", post(watch::stream))
        .route("/filesystem.Filesystem/CreateWatcher", post(watch::create))
        .route("/filesystem.Filesystem/GetWatcherEvents", post(watch::poll))
        .route("/filesystem.Filesystem/RemoveWatcher", post(watch::remove))
        .route_layer(from_fn_with_state(sandboxes, access::authenticate))
}

async fn health(access: SandboxAccess) -> ApiResult<StatusCode> {
    access.call_quick(|_, _| Ok(())).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

//! What E2B's daemon does inside a sandbox: processes and files. Here a session's supervisor does it.

mod access;
pub(super) mod connect;
mod entries;
mod filesystem;
mod input;
mod multipart;
mod process;
mod transfer;
mod watch;

use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};

use self::access::Visit;
pub(super) use self::watch::Watchers;
use super::Routes;
use super::sandboxes::Sandboxes;
use crate::failure::Answer;

/// What the SDKs call a sandbox's one user, whatever its image does.
pub(super) const USER: &str = "user";

pub(super) fn routes(sandboxes: &'static Sandboxes) -> Routes {
    Routes::new()
        .route("/health", get(health))
        .route("/files", get(transfer::read).post(transfer::write))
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

async fn health(visit: Visit) -> Answer<StatusCode> {
    Ok(visit.call(|_, _| Ok(StatusCode::NO_CONTENT)).await?)
}

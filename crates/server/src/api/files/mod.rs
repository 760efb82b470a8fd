//! The routes for the files of sessions and of volumes, and the query parameters that they share.

mod read;
mod session;
mod volume;

use axum::http::HeaderMap;
use axum::http::header::CONTENT_RANGE;
use pinfold_engine::Writing;
use pinfold_model::Result;
use serde::Deserialize;
use utoipa::IntoParams;

use super::Routes;
use crate::failure::invalid_request;

pub(super) fn routes() -> Routes {
    session::routes().merge(volume::routes())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct PathQuery {
    /// The path is absolute, or relative to a session's working folder or a volume's root.
    path: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ReadQuery {
    path: String,
    offset: Option<u64>,
    length: Option<u64>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct WriteQuery {
    path: String,
    /// Write at this offset and keep the rest of the file, rather than replace it.
    offset: Option<u64>,
    /// Permission bits in octal, such as `755`.
    #[param(pattern = "^0?[0-7]{1,3}$")]
    mode: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct StatQuery {
    path: String,
    /// If the path ends in a symbolic link, describe its target.
    #[serde(default)]
    follow: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RemoveQuery {
    path: String,
    /// Remove a folder with all that it holds.
    #[serde(default)]
    recursive: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct MoveQuery {
    from: String,
    to: String,
}

impl WriteQuery {
    /// Checks the request, and says how to write.
    fn options(&self, headers: &HeaderMap) -> Result<Writing> {
        if headers.contains_key(CONTENT_RANGE) {
            let hint = "give `offset` in the query to write part of a file";
            return Err(invalid_request("`Content-Range` is not supported", hint));
        }
        let mode = self.mode.as_deref().map(parse_mode).transpose()?;
        Ok(Writing { offset: self.offset, mode })
    }
}

fn parse_mode(octal: &str) -> Result<u32> {
    match u32::from_str_radix(octal, 8) {
        Ok(mode) if mode <= 0o777 => Ok(mode),
        _ => Err(invalid_request(
            "`mode` is not a set of permission bits",
            "write it like 644 or 755",
        )),
    }
}

//! The files of sessions and of volumes, and the queries that their routes share.

mod read;
mod session;
mod volume;

use axum::extract::FromRequestParts;
use axum::http::header::CONTENT_RANGE;
use axum::http::request::Parts;
use pinfold_engine::Writing;
use serde::Deserialize;
use utoipa::IntoParams;

use super::Routes;
use super::extract::Query;
use crate::failure::{Answer, Failure, invalid};

pub(super) fn routes() -> Routes {
    session::routes().merge(volume::routes())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct At {
    /// Absolute, or relative to a session's working folder or a volume's root.
    path: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ReadAt {
    path: String,
    offset: Option<u64>,
    length: Option<u64>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct WriteAt {
    path: String,
    /// Write here and keep the rest of the file, rather than replace it.
    offset: Option<u64>,
    /// Permission bits in octal, such as `755`.
    #[param(pattern = "^0?[0-7]{1,3}$")]
    mode: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct StatAt {
    path: String,
    /// Look at where a final link leads, rather than at the link.
    #[serde(default)]
    follow: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RemoveAt {
    path: String,
    /// Remove a folder with all that it holds.
    #[serde(default)]
    recursive: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Move {
    from: String,
    to: String,
}

/// A [`WriteAt`] that has been checked.
struct Put {
    path: String,
    how: Writing,
}

impl<S: Sync> FromRequestParts<S> for Put {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let Query(WriteAt { path, offset, mode }) = Query::from_request_parts(parts, state).await?;
        if parts.headers.contains_key(CONTENT_RANGE) {
            let hint = "give `offset` in the query to write part of a file";
            return Err(invalid("`Content-Range` is not supported", hint).into());
        }
        let mode = mode.map(|text| {
            let mode = u32::from_str_radix(&text, 8).ok().filter(|mode| *mode <= 0o777);
            mode.ok_or_else(|| {
                invalid("`mode` is not a set of permission bits", "write it like 644 or 755")
            })
        });
        Ok(Self { path, how: Writing { offset, mode: mode.transpose()? } })
    }
}

//! Reads a request's parts, and fails with Pinfold's own errors.

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use pinfold_model::{code, document};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use utoipa::IntoParams;

use crate::agent::Agent;
use crate::body::Incoming;
use crate::failure::{Answer, Failure, invalid};

/// The ids in the path.
pub(super) struct Ids<T>(pub(super) T);

pub(super) struct Query<T>(pub(super) T);

/// A JSON object, whatever its `Content-Type`. No body is an empty object.
pub(super) struct Object(pub(super) Map<String, Value>);

/// An [`Object`] with the fields of `T`.
pub(super) struct Fields<T>(pub(super) T);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Id {
    pub(super) id: String,
}

#[derive(Clone, Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct CommandId {
    /// The session's.
    pub(super) id: String,
    pub(super) command: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Wait {
    /// Answer only once it has ended. Leaving early does not end it.
    #[serde(default)]
    pub(super) wait: bool,
}

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Ids<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        match Path::from_request_parts(parts, state).await {
            Ok(Path(ids)) => Ok(Self(ids)),
            Err(_) => {
                Err(invalid("an id in the path is not text", "use it as it was given").into())
            }
        }
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Answer<Self> {
        serde_urlencoded::from_str(parts.uri.query().unwrap_or_default()).map(Self).map_err(
            |error| {
                let hint = "/v1/openapi.json lists this route's parameters";
                invalid(format!("cannot read the query: {error}"), hint).into()
            },
        )
    }
}

impl<S: Sync> FromRequest<S> for Object {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Answer<Self> {
        let (mut parts, body) = request.into_parts();
        let bytes =
            Incoming::whole(&Agent::from_request_parts(&mut parts, state).await?, body).await?;
        let json = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
        serde_json::from_slice(if json.is_empty() { b"{}" } else { json }).map(Self).map_err(
            |error| {
                invalid(format!("the body is not a JSON object: {error}"), "send one, in UTF-8")
                    .into()
            },
        )
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Fields<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Answer<Self> {
        let Object(fields) = Object::from_request(request, state).await?;
        Ok(Self(document::from_value(fields.into(), &[], code::INVALID_REQUEST)?))
    }
}

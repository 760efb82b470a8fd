//! Reads a request's parts, and fails with Pinfold's own errors.

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use percent_encoding::percent_decode_str;
use pinfold_model::{Error, Result, code, document};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use utoipa::IntoParams;

use crate::agent::Agent;
use crate::body::Incoming;
use crate::failure::{Answer, Failure, internal, invalid};
use crate::service::Service;

/// In a tree, a value can take a hundred times the bytes that it was sent in.
const MAX_JSON_VALUES: usize = 50_000;

/// The ids in the path.
pub(crate) struct Ids<T>(pub(crate) T);

pub(crate) struct Query<T>(pub(crate) T);

/// A [`Query`], and the `commit` of a [`Past`] beside it.
pub(super) struct AtCommit<T>(pub(super) T, pub(super) Option<String>);

/// A JSON object, whatever its `Content-Type`. No body is an empty object.
pub(crate) struct Object(pub(crate) Map<String, Value>);

/// An [`Object`] with the fields of `T`.
pub(crate) struct Fields<T>(pub(crate) T);

/// As [`Fields`], from a caller that has shown no key.
pub(super) struct Small<T>(pub(super) T);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Id {
    pub(super) id: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct Name {
    pub(super) name: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Past {
    /// A number from the volume's log, or the start of a root. The latest by default.
    commit: Option<String>,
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
        Ok(Self(read_query(parts.uri.query().unwrap_or_default())?))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for AtCommit<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Answer<Self> {
        // serde's `flatten` would let unknown keys through, and cannot read numbers from a query.
        let pairs = parts.uri.query().unwrap_or_default().split('&');
        let (past, rest): (Vec<_>, Vec<_>) = pairs.partition(|pair| pair.starts_with("commit="));
        let Past { commit } = read_query(&past.join("&"))?;
        Ok(Self(read_query(&rest.join("&"))?, commit))
    }
}

impl<S: Sync> FromRequest<S> for Object {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Answer<Self> {
        let (mut parts, body) = request.into_parts();
        let service = Agent::from_request_parts(&mut parts, state).await?.service;
        let bytes = Incoming::whole(service, body, service.settings.max_body).await?;
        let json = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
        check_values(json)?;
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

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Small<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Answer<Self> {
        let service: &Service = request.extensions().get().copied().ok_or_else(|| internal(()))?;
        let bytes =
            Incoming::whole(service, request.into_body(), service.settings.max_body.min(32 << 10))
                .await?;
        // The parser's own words could quote a token.
        let fields = serde_json::from_slice(&bytes);
        Ok(Self(fields.map_err(|_| {
            invalid("the body does not have this route's fields", "see /v1/openapi.json")
        })?))
    }
}

pub(crate) fn read_query<T: DeserializeOwned>(query: &str) -> Result<T> {
    // The parser would replace the bad bytes, and so make two paths one.
    if percent_decode_str(query).decode_utf8().is_err() {
        return Err(invalid("the query is not UTF-8", "percent-encode the UTF-8 of each value"));
    }
    serde_urlencoded::from_str(query).map_err(|error| {
        let hint = "/v1/openapi.json lists this route's parameters";
        invalid(format!("cannot read the query: {error}"), hint)
    })
}

/// Counts without parsing: every value but the outermost follows a comma or an opening bracket.
pub(crate) fn check_values(json: &[u8]) -> Result<()> {
    let (mut bytes, mut quoted, mut count) = (json.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => quoted = !quoted,
            b'\\' => _ = bytes.next(),
            b',' | b'[' | b'{' if !quoted => count += 1,
            _ => {}
        }
        if count > MAX_JSON_VALUES {
            let message = format!("the body has more than {MAX_JSON_VALUES} JSON values");
            let hint = "send long lists as a file or as `stdin`";
            return Err(Error::new(code::BODY_TOO_LARGE, message, hint));
        }
    }
    Ok(())
}

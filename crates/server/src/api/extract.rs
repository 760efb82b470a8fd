//! Extractors for a request's path, query and body. Unlike axum's own, they fail with Pinfold's errors.

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use percent_encoding::percent_decode_str;
use pinfold_model::{Error, ListFilter, Result, code, document};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use utoipa::IntoParams;

use crate::agent::Agent;
use crate::body::RequestBody;
use crate::failure::{ApiError, ApiResult, internal_error, internal_error_from, invalid_request};
use crate::service::Service;

/// Once it is parsed, a JSON value can take a hundred times the bytes that it was sent in.
const MAX_JSON_VALUES: usize = 50_000;
const MAX_ANONYMOUS_BODY_BYTES: u64 = 32 << 10;
/// Each becomes a clause in SQL. No job has more labels than this.
const MAX_LABEL_FILTERS: usize = 64;

pub(crate) struct PathParams<T>(pub(crate) T);

pub(crate) struct Query<T>(pub(crate) T);

/// A [`Query`], and the `commit` of a [`CommitQuery`] beside it.
pub(super) struct QueryAtCommit<T>(pub(super) T, pub(super) Option<String>);

/// A [`Query`], and the parameter of a [`UserQuery`] beside it.
pub(super) struct QueryAsUser<T>(pub(super) T, pub(super) Option<String>);

/// A [`Query`], and the parameters of a [`FilterQuery`] beside it.
pub(super) struct FilteredQuery<T>(pub(super) T, pub(super) ListFilter);

/// A body that is a JSON object, whatever its `Content-Type`. An empty body counts as `{}`.
pub(crate) struct JsonObject(pub(crate) Map<String, Value>);

/// A [`JsonObject`] with the fields of `T`.
pub(crate) struct JsonBody<T>(pub(crate) T);

/// A small JSON body, from a client that has shown no key.
pub(super) struct AnonymousJsonBody<T>(pub(super) T);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct IdPath {
    pub(super) id: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct SessionPath {
    /// The session's id or name.
    pub(super) id: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct CommandPath {
    /// The session's id or name.
    pub(super) id: String,
    pub(super) command: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct VolumePath {
    pub(super) name: String,
}

/// A query that must be empty.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoParams {}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct CommitQuery {
    /// A number from the volume's log, or the start of a root hash. By default it is the latest commit.
    commit: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct UserQuery {
    /// Act as this `USER[:GROUP]` of a `dev` session, who then owns what is made. By default it is the session's own.
    user: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct FilterQuery {
    /// Lists only what has exactly this name.
    name: Option<String>,
    /// Lists only what has this label, given as `KEY` or `KEY=VALUE`. If it is repeated, every one must match.
    #[serde(default)]
    #[param(max_items = 64)]
    label: Vec<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct WaitQuery {
    /// Respond only once it has ended. A client that leaves earlier does not end it.
    #[serde(default)]
    pub(super) wait: bool,
}

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for PathParams<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let Path(params) = Path::from_request_parts(parts, state).await.map_err(|source| {
            invalid_request("an id in the path is not text", "use it as it was given")
                .with_source(source)
        })?;
        Ok(Self(params))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        Ok(Self(parse_query(parts.uri.query().unwrap_or_default())?))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for QueryAsUser<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let mut pairs = QueryPairs::parse(parts)?;
        let UserQuery { user } = pairs.take("user").deserialize()?;
        Ok(Self(pairs.deserialize()?, user))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for QueryAtCommit<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let mut pairs = QueryPairs::parse(parts)?;
        let CommitQuery { commit } = pairs.take("commit").deserialize()?;
        Ok(Self(pairs.deserialize()?, commit))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for FilteredQuery<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let mut pairs = QueryPairs::parse(parts)?;
        let mut query: FilterQuery = pairs.take("name").deserialize()?;
        query.label = pairs.take_values("label");
        if query.label.len() > MAX_LABEL_FILTERS {
            let message = format!("the query has more than {MAX_LABEL_FILTERS} labels");
            return Err(invalid_request(message, "filter by fewer").into());
        }
        let filter = ListFilter::parse(query.name.as_deref(), &query.label)?;
        Ok(Self(pairs.deserialize()?, filter))
    }
}

/// A query that is read as several structs. serde's `flatten` cannot do that: it lets unknown keys through, and reads
/// neither numbers nor repeated keys from a query.
pub(super) struct QueryPairs(Vec<(String, String)>);

impl QueryPairs {
    pub(super) fn parse(parts: &Parts) -> Result<Self> {
        parse_query(parts.uri.query().unwrap_or_default()).map(Self)
    }

    /// Removes the pairs that have this key, and gives them.
    fn take(&mut self, key: &str) -> Self {
        Self(self.0.extract_if(.., |(name, _)| name == key).collect())
    }

    /// As [`Self::take`], for a key that may be repeated.
    pub(super) fn take_values(&mut self, key: &str) -> Vec<String> {
        self.take(key).0.into_iter().map(|(_, value)| value).collect()
    }

    pub(super) fn deserialize<T: DeserializeOwned>(self) -> Result<T> {
        parse_query(&serde_urlencoded::to_string(self.0).map_err(internal_error_from)?)
    }
}

impl<S: Sync> FromRequest<S> for JsonObject {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> ApiResult<Self> {
        let (mut parts, body) = request.into_parts();
        let service = Agent::from_request_parts(&mut parts, state).await?.service;
        let bytes = RequestBody::read_all(service, body, service.settings.max_body).await?;
        // Some Windows tools start a file with a byte-order mark.
        let json = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
        if json.is_empty() {
            return Ok(Self(Map::new()));
        }
        check_json_value_count(json)?;
        let object = serde_json::from_slice(json).map_err(|source| {
            let message = format!("the body is not a JSON object: {source}");
            invalid_request(message, "send one, in UTF-8").with_source(source)
        })?;
        Ok(Self(object))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> ApiResult<Self> {
        let JsonObject(fields) = JsonObject::from_request(request, state).await?;
        Ok(Self(document::from_value(fields.into(), &[], code::INVALID_REQUEST)?))
    }
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for AnonymousJsonBody<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> ApiResult<Self> {
        let service: &Service = request.extensions().get().copied().ok_or_else(internal_error)?;
        let max_bytes = service.settings.max_body.min(MAX_ANONYMOUS_BODY_BYTES);
        let bytes = RequestBody::read_all(service, request.into_body(), max_bytes).await?;
        // The parser's error is left out, since it could quote a token.
        let fields = serde_json::from_slice(&bytes).map_err(|_| {
            invalid_request("the body does not have this route's fields", "see /v1/openapi.json")
        })?;
        Ok(Self(fields))
    }
}

pub(crate) fn parse_query<T: DeserializeOwned>(query: &str) -> Result<T> {
    // The parser would replace bytes that are not UTF-8, so that two different paths could name one file.
    if percent_decode_str(query).decode_utf8().is_err() {
        let hint = "percent-encode the UTF-8 of each value";
        return Err(invalid_request("the query is not UTF-8", hint));
    }
    serde_urlencoded::from_str(query).map_err(|source| {
        let hint = "/v1/openapi.json lists this route's parameters";
        invalid_request(format!("cannot read the query: {source}"), hint).with_source(source)
    })
}

/// Refuses JSON with too many values, before it is parsed. Every value but the outermost follows a comma or an opening
/// bracket, so it is enough to count those.
pub(crate) fn check_json_value_count(json: &[u8]) -> Result<()> {
    let mut bytes = json.iter();
    let mut in_string = false;
    let mut count = 0;
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => {
                // The escaped byte may be a quote.
                bytes.next();
            }
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
        // guard: json-values-are-limited
        if count > MAX_JSON_VALUES {
            let message = format!("the body has more than {MAX_JSON_VALUES} JSON values");
            let hint = "send long lists as a file or as `stdin`";
            return Err(Error::new(code::BODY_TOO_LARGE, message, hint));
        }
    }
    Ok(())
}

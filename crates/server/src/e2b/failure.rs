//! Restates Pinfold's errors in the forms, and the words, that E2B's SDKs act on.

use axum::Json;
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use pinfold_model::{Error, code};
use serde_json::{Value, json};

use super::SANDBOX_ID;
use super::envd::connect;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Api,
    /// Plain HTTP to a sandbox.
    Envd,
    Call,
    Stream,
}

pub(super) async fn translate(request: Request, next: Next) -> Response {
    let form = Form::of(&request);
    form.restate(next.run(request).await)
}

impl Form {
    pub(super) fn of(request: &Request) -> Self {
        let (path, headers) = (request.uri().path(), request.headers());
        if headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind == connect::STREAM_TYPE) {
            Self::Stream
        } else if path.starts_with("/process.") || path.starts_with("/filesystem.") {
            Self::Call
        } else if path == "/files" || headers.contains_key(SANDBOX_ID) {
            Self::Envd
        } else {
            Self::Api
        }
    }

    pub(super) fn restate(self, response: Response) -> Response {
        let Some(error) = response.extensions().get::<Error>().cloned() else { return response };
        let (original, _) = response.into_parts();
        let plain = |status: StatusCode| {
            let body = json!({"code": status.as_u16(), "message": words(&error)});
            (status, Json(body)).into_response()
        };
        let mut response = match self {
            Self::Api if error.code == code::SESSION_ENDED => plain(StatusCode::NOT_FOUND),
            Self::Envd if is_gone(&error) => plain(StatusCode::BAD_GATEWAY),
            Self::Envd if error.code == code::DISK_FULL => plain(StatusCode::INSUFFICIENT_STORAGE),
            Self::Api | Self::Envd => plain(original.status),
            Self::Call => (connect_code(&error).1, Json(connect_error(&error))).into_response(),
            Self::Stream => connect::whole(None, Err(error.clone())),
        };
        for name in [header::CONNECTION, header::RETRY_AFTER] {
            let value = original.headers.get(&name).cloned();
            response.headers_mut().extend(value.map(|value| (name, value)));
        }
        if !original.headers.contains_key(header::RETRY_AFTER) {
            response.headers_mut().insert("should-retry", HeaderValue::from_static("false"));
        }
        *response.extensions_mut() = original.extensions;
        response
    }
}

pub(super) fn connect_error(error: &Error) -> Value {
    json!({"code": connect_code(error).0, "message": words(error)})
}

pub(super) fn words(error: &Error) -> String {
    match error.code.as_str() {
        // The SDKs tell a dead sandbox from an unreachable one by these words.
        code::SESSION_ENDED | code::SESSION_NOT_FOUND => format!(
            "the sandbox was not found; the sandbox was killed or reached its end of life ({})",
            error.message
        ),
        code::SESSION_PAUSED => "the sandbox was not found running; connect to resume it".into(),
        _ if error.hint.is_empty() => error.message.clone(),
        _ => format!("{}; {}", error.message, error.hint),
    }
}

fn is_gone(error: &Error) -> bool {
    [code::SESSION_ENDED, code::SESSION_NOT_FOUND, code::SESSION_PAUSED].contains(&&*error.code)
}

/// With the status that the Connect protocol gives it.
fn connect_code(error: &Error) -> (&'static str, StatusCode) {
    match error.code.as_str() {
        _ if is_gone(error) => ("unavailable", StatusCode::SERVICE_UNAVAILABLE),
        code::COMMAND_ENDED => ("not_found", StatusCode::NOT_FOUND),
        code::FILE_EXISTS => ("already_exists", StatusCode::CONFLICT),
        code::OUTPUT_LOST => ("data_loss", StatusCode::INTERNAL_SERVER_ERROR),
        code::TIMED_OUT => ("deadline_exceeded", StatusCode::GATEWAY_TIMEOUT),
        code::UNSUPPORTED => ("unimplemented", StatusCode::NOT_IMPLEMENTED),
        other => match crate::failure::status(other) {
            status @ StatusCode::UNAUTHORIZED => ("unauthenticated", status),
            status @ StatusCode::FORBIDDEN => ("permission_denied", status),
            status @ StatusCode::NOT_FOUND => ("not_found", status),
            StatusCode::CONFLICT => ("failed_precondition", StatusCode::BAD_REQUEST),
            status @ StatusCode::TOO_MANY_REQUESTS => ("resource_exhausted", status),
            status @ StatusCode::INTERNAL_SERVER_ERROR => ("internal", status),
            status @ StatusCode::SERVICE_UNAVAILABLE => ("unavailable", status),
            _ => ("invalid_argument", StatusCode::BAD_REQUEST),
        },
    }
}

//! Translates Pinfold's errors into the formats, and the words, that E2B's SDKs act on.

use axum::Json;
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use pinfold_model::{Error, code};
use serde_json::{Value, json};

use super::SANDBOX_ID_HEADER;
use super::envd::connect;
use crate::failure::http_status;

/// The format in which a request's client expects an error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ErrorFormat {
    ControlApi,
    /// Plain HTTP to a sandbox, as for `/files`.
    EnvdHttp,
    /// A Connect call with one request and one response.
    ConnectUnary,
    ConnectStream,
}

/// An error code of the Connect protocol, with the HTTP status that the protocol gives it.
struct ConnectCode {
    name: &'static str,
    status: StatusCode,
}

pub(super) async fn translate_errors(request: Request, next: Next) -> Response {
    let format = ErrorFormat::of(&request);
    format.translate(next.run(request).await)
}

impl ErrorFormat {
    pub(super) fn of(request: &Request) -> Self {
        let path = request.uri().path();
        let headers = request.headers();
        if headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind == connect::STREAM_TYPE) {
            Self::ConnectStream
        } else if path.starts_with("/process.") || path.starts_with("/filesystem.") {
            Self::ConnectUnary
        } else if path == "/files" || headers.contains_key(SANDBOX_ID_HEADER) {
            Self::EnvdHttp
        } else {
            Self::ControlApi
        }
    }

    /// Rewrites a response that was made from an [`Error`], and leaves any other alone.
    pub(super) fn translate(self, response: Response) -> Response {
        let Some(error) = response.extensions().get::<Error>().cloned() else { return response };
        let (original, _) = response.into_parts();
        let json_error =
            |status: StatusCode| (status, Json(api_error(status, &error))).into_response();
        let mut response = match self {
            Self::ControlApi if error.code == code::SESSION_ENDED => {
                json_error(StatusCode::NOT_FOUND)
            }
            Self::EnvdHttp if is_sandbox_away(&error) => json_error(StatusCode::BAD_GATEWAY),
            Self::EnvdHttp if error.code == code::DISK_FULL => {
                json_error(StatusCode::INSUFFICIENT_STORAGE)
            }
            Self::ControlApi | Self::EnvdHttp => json_error(original.status),
            Self::ConnectUnary => {
                (connect_code(&error).status, Json(connect_error(&error))).into_response()
            }
            Self::ConnectStream => connect::failed_stream(error.clone()),
        };
        for name in [header::CONNECTION, header::RETRY_AFTER] {
            if let Some(value) = original.headers.get(&name) {
                response.headers_mut().insert(name, value.clone());
            }
        }
        if !original.headers.contains_key(header::RETRY_AFTER) {
            response.headers_mut().insert("should-retry", HeaderValue::from_static("false"));
        }
        // The server's log reads the error's code from the extensions.
        *response.extensions_mut() = original.extensions;
        response
    }
}

pub(super) fn api_error(status: StatusCode, error: &Error) -> Value {
    json!({"code": status.as_u16(), "message": sdk_message(error)})
}

pub(super) fn connect_error(error: &Error) -> Value {
    json!({"code": connect_code(error).name, "message": sdk_message(error)})
}

fn sdk_message(error: &Error) -> String {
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

/// In E2B, the daemon of a sandbox that has ended or is paused cannot be reached.
fn is_sandbox_away(error: &Error) -> bool {
    matches!(
        error.code.as_str(),
        code::SESSION_ENDED | code::SESSION_NOT_FOUND | code::SESSION_PAUSED
    )
}

fn connect_code(error: &Error) -> ConnectCode {
    let (name, status) = match error.code.as_str() {
        _ if is_sandbox_away(error) => ("unavailable", StatusCode::SERVICE_UNAVAILABLE),
        code::COMMAND_ENDED => ("not_found", StatusCode::NOT_FOUND),
        code::FILE_EXISTS => ("already_exists", StatusCode::CONFLICT),
        code::OUTPUT_LOST => ("data_loss", StatusCode::INTERNAL_SERVER_ERROR),
        code::TIMED_OUT => ("deadline_exceeded", StatusCode::GATEWAY_TIMEOUT),
        code::UNSUPPORTED => ("unimplemented", StatusCode::NOT_IMPLEMENTED),
        other => match http_status(other) {
            status @ StatusCode::UNAUTHORIZED => ("unauthenticated", status),
            status @ StatusCode::FORBIDDEN => ("permission_denied", status),
            status @ StatusCode::NOT_FOUND => ("not_found", status),
            StatusCode::CONFLICT => ("failed_precondition", StatusCode::BAD_REQUEST),
            status @ StatusCode::TOO_MANY_REQUESTS => ("resource_exhausted", status),
            status @ StatusCode::INTERNAL_SERVER_ERROR => ("internal", status),
            status @ StatusCode::SERVICE_UNAVAILABLE => ("unavailable", status),
            _ => ("invalid_argument", StatusCode::BAD_REQUEST),
        },
    };
    ConnectCode { name, status }
}

//! Parses what a client sends into `rmcp`'s types, for both transports.
//!
//! `rmcp` quotes a bad value whole in its errors, and the server holds an answer until its client reads it.
//! So whatever could make an error as large as its request is refused here, in a few fixed words.

use rmcp::ErrorData;
use rmcp::model::{
    ClientJsonRpcMessage, ClientRequest, GetMeta, JsonObject, JsonRpcError, RequestId,
};
use serde::Deserialize;
use serde_json::{Value, json};

/// The longest request id or protocol version. An answer must repeat these whole.
const MAX_ECHO_BYTES: usize = 1024;

pub(super) const CALL_TOOL_METHOD: &str = "tools/call";

pub(super) fn parse_message(bytes: &[u8]) -> Result<ClientJsonRpcMessage, JsonRpcError> {
    let mut fields = match serde_json::from_slice(bytes) {
        Ok(Value::Object(fields)) => fields,
        Ok(_) => {
            let message = "a message is one JSON object; batches are not supported";
            return Err(invalid_request(None, message));
        }
        Err(error) => {
            let message = format!("the message is not JSON: {error}");
            return Err(JsonRpcError::new(None, ErrorData::parse_error(message, None)));
        }
    };
    if fields.get("id").and_then(Value::as_str).is_some_and(|id| id.len() > MAX_ECHO_BYTES) {
        return Err(invalid_request(None, "the `id` is longer than 1 KiB"));
    }
    let id = fields.get("id").and_then(|id| RequestId::deserialize(id).ok());
    fill_in_defaults(&mut fields);
    let Ok(message) = serde_json::from_value(Value::Object(fields)) else {
        let message = "a request needs `jsonrpc` \"2.0\", a string or an integer as its `id`, a `method`, \
                       and any `params` as an object";
        return Err(invalid_request(id, message));
    };
    if let ClientJsonRpcMessage::Request(request) = &message {
        check_request(&request.request).map_err(|error| JsonRpcError::new(id, error))?;
    }
    Ok(message)
}

pub(super) fn invalid_request(id: Option<RequestId>, message: impl Into<String>) -> JsonRpcError {
    JsonRpcError::new(id, ErrorData::invalid_request(message.into(), None))
}

/// Simple clients, such as a script around curl, leave out parameters that this server never reads, or send
/// `null` for them. `rmcp` requires every one that the specification does.
fn fill_in_defaults(message: &mut JsonObject) {
    let defaults = match message.get("method").and_then(Value::as_str) {
        Some("initialize") => vec![
            ("protocolVersion", json!("")),
            ("capabilities", json!({})),
            ("clientInfo", json!({"name": "", "version": ""})),
        ],
        Some(CALL_TOOL_METHOD) => vec![("name", json!("")), ("arguments", json!({}))],
        _ => Vec::new(),
    };
    if message.get("params").is_some_and(Value::is_null) {
        message.remove("params");
    }
    for (name, default) in defaults {
        if let Value::Object(params) = message.entry("params").or_insert_with(|| json!({}))
            && params.get(name).is_none_or(Value::is_null)
        {
            params.insert(name.to_owned(), default);
        }
    }
}

fn check_request(request: &ClientRequest) -> Result<(), ErrorData> {
    let version = request.get_meta().protocol_version();
    if version.is_some_and(|version| version.as_str().len() > MAX_ECHO_BYTES) {
        return Err(ErrorData::invalid_params("the protocol version is longer than 1 KiB", None));
    }
    // `rmcp` parses a known method with unusable parameters as a custom request.
    if matches!(request, ClientRequest::CustomRequest(custom) if custom.method == CALL_TOOL_METHOD)
    {
        let message = "a tool call needs a string as its `name`, and an object as its `arguments`";
        return Err(ErrorData::invalid_params(message, None));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rmcp::model::ErrorCode;

    use super::*;

    fn parse_request(method: &str, params: Value) -> Result<ClientRequest, JsonRpcError> {
        let message = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
        match parse_message(message.to_string().as_bytes())? {
            ClientJsonRpcMessage::Request(request) => Ok(request.request),
            other => panic!("{other:?} is not a request"),
        }
    }

    #[test]
    fn parameters_that_the_server_does_not_need_may_be_missing_or_null() {
        let handshake = parse_request("initialize", Value::Null).unwrap();
        assert!(matches!(handshake, ClientRequest::InitializeRequest(_)));
        let call = parse_request("tools/call", json!({"name": "reset", "arguments": null}));
        assert!(matches!(call.unwrap(), ClientRequest::CallToolRequest(_)));
        let ping = parse_request("ping", Value::Null).unwrap();
        assert!(matches!(ping, ClientRequest::PingRequest(_)));
    }

    #[test]
    fn a_refusal_does_not_quote_the_bad_parameter() {
        let long = "k".repeat(100_000);
        for params in [
            json!({"name": "run", "arguments": long}),
            json!({"name": "run", "inputResponses": long}),
            json!({"name": "run", "_meta": {"io.modelcontextprotocol/protocolVersion": long}}),
        ] {
            let refusal = parse_request("tools/call", params).unwrap_err();
            assert_eq!(refusal.error.code, ErrorCode::INVALID_PARAMS);
            assert!(json!(refusal).to_string().len() < 300);
        }
    }
}

//! The OpenAPI document: what the routes say of themselves, and what holds for them all.

use axum::body::Bytes;
use axum::http::StatusCode;
use pinfold_model::Job;
use serde_json::{Value, json};
use utoipa::OpenApi as _;
use utoipa::openapi::{OpenApi, RefOr, Schema};

use super::events::Until;
use super::submission::Choices;

#[derive(Clone)]
pub(super) struct Document(pub(super) Bytes);

/// With the schemas that no route names directly.
#[derive(utoipa::OpenApi)]
#[openapi(components(schemas(Job, Choices, Until)))]
struct Root;

/// Raw bytes, in a schema.
pub(super) enum Binary {}

impl utoipa::ToSchema for Binary {}

impl utoipa::PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        schema(json!({"type": "string", "format": "binary"}))
    }
}

pub(super) fn schema(value: Value) -> RefOr<Schema> {
    serde_json::from_value(value).expect("the tests render every schema")
}

pub(super) fn render(for_agents: OpenApi, for_anyone: OpenApi) -> Document {
    let open: Vec<_> = for_anyone.paths.paths.keys().cloned().collect();
    let mut document = json!(Root::openapi().merge_from(for_agents).merge_from(for_anyone));
    document["info"] = json!({
        "title": "Pinfold",
        "version": env!("CARGO_PKG_VERSION"),
        "description": "Runs untrusted code in a sandbox made from any OCI image.",
    });
    document["security"] = json!([{"key": []}]);
    let components = &mut document["components"];
    components["securitySchemes"] = json!({"key": {"type": "http", "scheme": "bearer"}});
    components["responses"] = json!({"Error": {
        "description": "An error. 429 and 503 come with `Retry-After`.",
        "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}},
    }});
    if let Some(schemas) = components["schemas"].as_object_mut() {
        // Their fields are part of the requests.
        schemas.retain(|name, _| !["Job", "Choices"].contains(&name.as_str()));
    }
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        for operation in item.as_object_mut().into_iter().flat_map(|item| item.values_mut()) {
            for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
                // OpenAPI 3.1 requires one.
                if response.get("description").is_none() {
                    response["description"] = json!(
                        status
                            .parse::<StatusCode>()
                            .ok()
                            .and_then(|status| status.canonical_reason())
                    );
                }
            }
            operation["responses"]["default"] = json!({"$ref": "#/components/responses/Error"});
            operation["tags"] = json!([tag(path)]);
            if open.contains(path) {
                operation["security"] = json!([]);
            }
        }
    }
    Document(format!("{document:#}\n").into())
}

/// The innermost kind of thing that a path names.
fn tag(path: &str) -> &str {
    let kinds = [
        "jobs",
        "outcomes",
        "sessions",
        "commands",
        "files",
        "images",
        "volumes",
        "approvals",
        "auth",
    ];
    path.rsplit('/').find(|part| kinds.contains(part)).unwrap_or("server")
}

//! Builds the OpenAPI document from the routes' own descriptions, and adds what is common to all routes.

use axum::body::Bytes;
use axum::http::StatusCode;
use pinfold_model::Job;
use serde_json::{Value, json};
use utoipa::OpenApi as _;
use utoipa::openapi::{OpenApi, RefOr, Schema};

use super::sse::ReadUntil;
use super::submission::RunChoices;

/// The document, as the JSON text that is served.
#[derive(Clone)]
pub(super) struct OpenApiJson(pub(super) Bytes);

/// Brings in the schemas that no route names directly.
#[derive(utoipa::OpenApi)]
#[openapi(components(schemas(Job, RunChoices, ReadUntil)))]
struct ExtraSchemas;

/// The schema of a body of raw bytes.
pub(super) enum Binary {}

impl utoipa::ToSchema for Binary {}

impl utoipa::PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        schema(json!({"type": "string", "format": "binary"}))
    }
}

/// Reads a schema that is written out as JSON.
pub(super) fn schema(value: Value) -> RefOr<Schema> {
    serde_json::from_value(value).expect("the tests render every schema")
}

pub(super) fn render(authenticated: OpenApi, public: OpenApi) -> OpenApiJson {
    let public_paths: Vec<_> = public.paths.paths.keys().cloned().collect();
    let mut document = json!(ExtraSchemas::openapi().merge_from(authenticated).merge_from(public));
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
        // These two were needed only for the schemas of their fields, which the requests include one by one.
        schemas.retain(|name, _| !["Job", "RunChoices"].contains(&name.as_str()));
    }

    for (path, operations) in members(&mut document["paths"]) {
        for (_, operation) in members(operations) {
            complete_operation(operation, path, public_paths.contains(path));
        }
    }
    OpenApiJson(format!("{document:#}\n").into())
}

fn complete_operation(operation: &mut Value, path: &str, is_public: bool) {
    for (status, response) in members(&mut operation["responses"]) {
        // OpenAPI 3.1 requires every response to have a description.
        if response.get("description").is_none() {
            let status = status.parse::<StatusCode>().ok();
            response["description"] = json!(status.and_then(|status| status.canonical_reason()));
        }
    }
    operation["responses"]["default"] = json!({"$ref": "#/components/responses/Error"});
    operation["tags"] = json!([tag(path)]);
    if is_public {
        operation["security"] = json!([]);
    }
}

fn members(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

/// A route's tag is the innermost kind of resource that its path names.
fn tag(path: &str) -> &str {
    let kinds = [
        "jobs",
        "outcomes",
        "sessions",
        "commands",
        "files",
        "previews",
        "images",
        "volumes",
        "approvals",
        "auth",
    ];
    path.rsplit('/').find(|segment| kinds.contains(segment)).unwrap_or("server")
}

//! Tells `rmcp` what this server offers, which is tools and nothing else.
//!
//! Protocol revisions up to 2025 open with `initialize`. Later ones are stateless: they have no handshake,
//! and each request names its revision in `_meta`. Either kind of request is answered at any time.

use std::borrow::Cow;

use pinfold_model::Profile;
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, CustomRequest,
    CustomResult, ErrorCode, Implementation, InitializeRequestParams, InitializeResult, JsonObject,
    ListToolsResult, MetaObject, PaginatedRequestParams, ProtocolVersion, RequestId,
    ServerCapabilities, ServerConfig,
};
use rmcp::service::RequestContext;
use rmcp::{ErrorData, RoleServer, ServerHandler};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::tools::{self, Addressing, Reply, Tool};

pub(super) const STATELESS_REVISION: ProtocolVersion = ProtocolVersion::V_2026_07_28;

/// The revisions that docs/mcp.md lists, newest first. A newer `rmcp` does not add to them by itself.
pub(super) const REVISIONS: &[ProtocolVersion] = &[
    STATELESS_REVISION,
    ProtocolVersion::V_2025_11_25,
    ProtocolVersion::V_2025_06_18,
    ProtocolVersion::V_2025_03_26,
    ProtocolVersion::V_2024_11_05,
];

/// A client's request to run a tool.
pub(super) struct ToolCall {
    pub(super) request_id: RequestId,
    pub(super) tool: &'static Tool,
    pub(super) arguments: JsonObject,
    /// `rmcp` cancels this when the client no longer wants the reply.
    pub(super) cancellation: CancellationToken,
}

/// A transport's part in a tool call: it finds the call's sandbox, and runs the tool there.
pub(super) trait ToolRunner: Send + Sync + 'static {
    fn run(&self, call: ToolCall) -> impl Future<Output = Reply> + Send;
}

pub(super) struct ToolServer<R> {
    /// From [`tools::instructions`].
    pub(super) instructions: String,
    pub(super) addressing: Addressing,
    pub(super) profile: Profile,
    pub(super) runner: R,
}

impl<R: ToolRunner> ServerHandler for ToolServer<R> {
    fn get_info(&self) -> ServerConfig {
        ServerConfig::new(ServerCapabilities::builder().enable_tools().build())
            .with_server_info(server_info())
            .with_instructions(&self.instructions)
    }

    fn supported_protocol_versions(&self) -> Cow<'static, [ProtocolVersion]> {
        Cow::Borrowed(REVISIONS)
    }

    /// Unlike `rmcp`'s default, this does not remember the revision that the client asked for. Later answers
    /// would take that revision's form, even if the handshake settled on another.
    async fn initialize(
        &self,
        request: InitializeRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<InitializeResult, ErrorData> {
        self.negotiate_initialize(&request)
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        context: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let mut result =
            ListToolsResult::with_all_items(tools::definitions(self.addressing, self.profile));
        result.meta = result_meta(&context);
        Ok(result)
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let meta = result_meta(&context);
        let call = ToolCall {
            request_id: context.id,
            tool: tools::find(&request.name, self.addressing)?,
            arguments: request.arguments.unwrap_or_default(),
            cancellation: context.ct,
        };
        let reply = self.runner.run(call).await;
        let mut result = CallToolResult::success(vec![ContentBlock::text(reply.text)]);
        result.is_error = Some(reply.is_error);
        result.structured_content = reply.structured_content;
        Ok(result.with_meta(meta).into())
    }

    /// Unlike `rmcp`'s default, this does not repeat the method's name, which can have any length.
    async fn on_custom_request(
        &self,
        _: CustomRequest,
        _: RequestContext<RoleServer>,
    ) -> Result<CustomResult, ErrorData> {
        let message = "this server has only tools, and no such method";
        Err(ErrorData::new(ErrorCode::METHOD_NOT_FOUND, message, None))
    }
}

fn server_info() -> Implementation {
    Implementation::new("pinfold", env!("CARGO_PKG_VERSION"))
}

/// A stateless client has had no handshake, so every result names the server.
fn result_meta(context: &RequestContext<RoleServer>) -> Option<MetaObject> {
    context.meta.protocol_version()?;
    let entry = ("io.modelcontextprotocol/serverInfo".to_owned(), json!(server_info()));
    Some(MetaObject(JsonObject::from_iter([entry])))
}

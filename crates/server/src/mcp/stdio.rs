//! The stdio transport: one message a line, for one client, whose sandbox ends with this process.
//!
//! The lines are read here because `rmcp`'s own stdio transport says nothing about a line that is too long or
//! is not JSON, and drops a last line that has no line feed.

use std::convert::Infallible;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_engine::{
    Attachment, Control, Engine, Files, Notice, OwnerBoundSession, Session, SessionSpec,
};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Outcome, Result, code};
use rmcp::RoleServer;
use rmcp::model::{ClientJsonRpcMessage, JsonRpcError, ServerJsonRpcMessage};
use rmcp::service::serve_directly;
use rmcp::transport::Transport;
use serde_json::json;
use tokio::runtime;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::handler::{ToolCall, ToolRunner, ToolServer};
use super::message::{invalid_request, parse_message};
use super::sandbox::{Sandbox, SessionHost};
use super::tools::{self, Addressing, Reply};

const MAX_LINE_BYTES: u64 = 32 * MIB;
/// How long calls may still take after the input has ended. Some clients close it right after their last request.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
const EXPIRY_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// An MCP server for one client, whose sandboxes are all made from one [`SessionSpec`].
#[derive(Clone)]
pub struct McpStdio {
    host: Arc<ProcessHost>,
    sandbox: Arc<Sandbox>,
}

/// Starts sessions that are bound to this process: nobody else can open them, and they end when it does.
struct ProcessHost {
    engine: &'static Engine,
    spec: SessionSpec,
    notify: Box<dyn Fn(Notice) + Send + Sync>,
    current: Mutex<Option<OwnerBoundSession<'static>>>,
    last_used: Mutex<Instant>,
}

/// Connects `rmcp` to the threads that read the input and write the output.
struct LineTransport {
    input: mpsc::Receiver<ParsedLine>,
    output: mpsc::UnboundedSender<ServerJsonRpcMessage>,
    input_ended: CancellationToken,
}

type ParsedLine = Result<ClientJsonRpcMessage, JsonRpcError>;

#[derive(Debug, thiserror::Error)]
#[error("cannot start the MCP server: {0}")]
struct StartError(#[source] io::Error);

impl From<StartError> for Error {
    fn from(error: StartError) -> Self {
        Self::from_source(code::INTERNAL, error, "raise `ulimit -n` and `ulimit -u`")
    }
}

impl McpStdio {
    /// Starts the first sandbox, so that the operator hears of a mistake before any model does.
    pub fn start(
        engine: &'static Engine,
        spec: SessionSpec,
        notify: impl Fn(Notice) + Send + Sync + 'static,
    ) -> Result<Self> {
        let host = ProcessHost {
            engine,
            spec,
            notify: Box::new(notify),
            current: Mutex::default(),
            last_used: Mutex::new(Instant::now()),
        };
        let sandbox = Sandbox::with_session(host.start(Control::default())?);
        Ok(Self { host: Arc::new(host), sandbox: Arc::new(sandbox) })
    }

    /// Serves until the input ends or `stop` is cancelled, and gives the last sandbox's outcome.
    pub fn serve(
        self,
        input: impl Read + Send + 'static,
        output: impl Write + Send,
        stop: &Control,
    ) -> Result<Option<Outcome>> {
        let (line_sender, lines) = mpsc::channel(1);
        let (answer_sender, answers) = mpsc::unbounded_channel();
        // The reader is never joined, since the input may stay open.
        thread::Builder::new()
            .spawn(move || read_lines(input, &line_sender))
            .map_err(StartError)?;
        thread::scope(|scope| {
            let transport = LineTransport {
                input: lines,
                output: answer_sender,
                input_ended: CancellationToken::new(),
            };
            let write = move || write_lines(output, answers);
            thread::Builder::new().spawn_scoped(scope, write).map_err(StartError)?;
            // Dropping the runtime drops the transport, which lets the writer finish.
            let runtime =
                runtime::Builder::new_current_thread().enable_all().build().map_err(StartError)?;
            runtime.block_on(self.serve_transport(transport, stop))
        })
    }

    async fn serve_transport(
        self,
        transport: LineTransport,
        stop: &Control,
    ) -> Result<Option<Outcome>> {
        let stop_signal = Arc::new(Notify::new());
        let stop_notifier = stop_signal.clone();
        stop.on_order(move || stop_notifier.notify_one());

        let input_ended = transport.input_ended.clone();
        let server = ToolServer {
            instructions: tools::instructions(&self.host.spec.job, Addressing::Implicit),
            addressing: Addressing::Implicit,
            profile: self.host.spec.job.profile,
            runner: self.clone(),
        };
        let service = serve_directly(server, transport, None);
        while stop.check_uncancelled().is_ok() && !input_ended.is_cancelled() {
            tokio::select! {
                () = stop_signal.notified() => {}
                () = input_ended.cancelled() => {}
                () = sleep(EXPIRY_CHECK_INTERVAL) => self.end_expired_session().await,
            }
        }
        if input_ended.is_cancelled() && timeout(DRAIN_TIMEOUT, service.waiting()).await.is_err() {
            tracing::debug!("cancelling the calls that outlasted the input");
        }
        self.sandbox.close(&self.session_host()).await
    }

    /// The supervisor cannot tell that a session bound to this process is idle, so that is checked here.
    async fn end_expired_session(&self) {
        let host = self.host.clone();
        let find_cause = move || {
            let unused_for = host.last_used.lock().elapsed();
            host.current.lock().as_ref()?.reason_to_end(unused_for)
        };
        self.sandbox.end_session_if(&self.session_host(), find_cause).await;
    }

    fn session_host(&self) -> Arc<dyn SessionHost> {
        self.host.clone()
    }
}

impl ToolRunner for McpStdio {
    async fn run(&self, call: ToolCall) -> Reply {
        self.end_expired_session().await;
        let key = call.request_id.to_string();
        let context = self.sandbox.begin_call(self.session_host(), key, call.cancellation);
        let reply = call.tool.call(&context, call.arguments).await;
        *self.host.last_used.lock() = Instant::now();
        reply
    }
}

impl SessionHost for ProcessHost {
    fn start(&self, control: Control) -> Result<Arc<dyn Session>> {
        let attachment = Attachment { control, notify: &*self.notify, ..Attachment::default() };
        let owned = self.engine.start_owner_bound_session(&self.spec, attachment)?;
        *self.last_used.lock() = Instant::now();
        Ok(self.current.lock().insert(owned).session())
    }

    fn end(&self, session: &dyn Session) -> Result<Outcome> {
        let owned = self.current.lock().take();
        match owned {
            Some(owned) => owned.end(),
            None => session.stop(true),
        }
    }

    fn files(&self, session: &dyn Session, user: Option<&str>) -> Result<Box<dyn Files>> {
        let caller = self.engine.caller(self.spec.options.agent.as_deref())?;
        Ok(caller.limit_file_size(session.files_as(user)?))
    }

    /// The operator started this process, so its errors need hide nothing.
    fn redact(&self, error: Error) -> Error {
        error
    }
}

impl LineTransport {
    fn write(&self, message: ServerJsonRpcMessage) {
        if self.output.send(message).is_err() {
            tracing::debug!("dropping an answer, since the output is closed");
        }
    }
}

impl Transport<RoleServer> for LineTransport {
    type Error = Infallible;

    fn send(
        &mut self,
        message: ServerJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Infallible>> + Send + 'static {
        self.write(message);
        std::future::ready(Ok(()))
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        while let Some(line) = self.input.recv().await {
            match line {
                Ok(message) => return Some(message),
                Err(error) => self.write(ServerJsonRpcMessage::Error(error)),
            }
        }
        self.input_ended.cancel();
        None
    }

    async fn close(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

fn read_lines(input: impl Read, lines: &mpsc::Sender<ParsedLine>) {
    let mut input = BufReader::new(input);
    loop {
        match next_line(&mut input) {
            Ok(Some(line)) => {
                if lines.blocking_send(line).is_err() {
                    return;
                }
            }
            Ok(None) => return,
            Err(error) => return tracing::debug!(%error, "cannot read the input"),
        }
    }
}

/// Parses the next line that is not blank. Gives `None` at the end of the input.
fn next_line(input: &mut impl BufRead) -> io::Result<Option<ParsedLine>> {
    loop {
        let mut line = Vec::new();
        if input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        if line.len() as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
            input.skip_until(b'\n')?;
            let message = format!("the message is larger than {}", format_size(MAX_LINE_BYTES));
            return Ok(Some(Err(invalid_request(None, message))));
        }
        if !line.trim_ascii().is_empty() {
            return Ok(Some(parse_message(&line)));
        }
    }
}

fn write_lines(mut output: impl Write, mut answers: mpsc::UnboundedReceiver<ServerJsonRpcMessage>) {
    while let Some(answer) = answers.blocking_recv() {
        let line = format!("{}\n", json!(answer));
        // A client that has gone closes the input too, which ends the server.
        if let Err(error) = output.write_all(line.as_bytes()).and_then(|()| output.flush()) {
            return tracing::debug!(%error, "cannot write to the output");
        }
    }
}

//! The stdio transport: a message a line, for one client, in a sandbox that ends with this process.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use pinfold_engine::{
    Attachment, Control, Engine, Files, Notice, OwnSession, Session, SessionSpec,
};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Outcome, Result};
use serde_json::Value;

use super::protocol::{Fault, INVALID_REQUEST, Message, Step};
use super::sandbox::{Bench, Keeper, Sandbox};
use super::tools::Addressing;
use crate::failure::internal;
use crate::lock;

const MAX_LINE_BYTES: u64 = 32 * MIB;
/// For a client that closes its output as soon as it has sent its last request.
const LAST_ANSWERS: Duration = Duration::from_secs(1);
/// How often an unused sandbox is looked at.
const REVIEW: Duration = Duration::from_secs(1);

/// An MCP server for one client, whose sandboxes are all made from one [`SessionSpec`].
pub struct McpStdio<'a> {
    sessions: OwnSessions<'a>,
    sandbox: Sandbox,
    last_used: Mutex<Instant>,
}

struct OwnSessions<'a> {
    engine: &'a Engine,
    spec: SessionSpec,
    notify: &'a (dyn Fn(Notice) + Sync),
    present: Mutex<Option<OwnSession<'a>>>,
}

enum Event {
    Message(Result<Message, Fault>),
    InputEnded,
    Order,
}

impl<'a> McpStdio<'a> {
    /// Starts the first sandbox, so that the operator hears of a mistake before any model does.
    pub fn start(
        engine: &'a Engine,
        spec: SessionSpec,
        notify: &'a (dyn Fn(Notice) + Sync),
    ) -> Result<Self> {
        let sessions = OwnSessions { engine, spec, notify, present: Mutex::default() };
        let sandbox = Sandbox::holding(sessions.start(Control::default())?);
        Ok(Self { sessions, sandbox, last_used: Instant::now().into() })
    }

    /// Serves until the input ends or `stop` is cancelled, and gives the last sandbox's outcome.
    pub fn serve(
        self,
        input: impl Read + Send + 'static,
        output: impl Write + Send,
        stop: &Control,
    ) -> Result<Option<Outcome>> {
        let (sender, events) = mpsc::channel();
        let orders = sender.clone();
        stop.on_order(move || drop(orders.send(Event::Order)));
        // Never joined, since the input may stay open.
        thread::Builder::new().spawn(move || listen(input, &sender)).map_err(internal)?;
        let output = Mutex::new(output);
        let send = |answer: &Value| {
            let (line, mut output) = (format!("{answer}\n"), lock(&output));
            // A client that has gone closes the input too.
            let _ = output.write_all(line.as_bytes()).and_then(|()| output.flush());
        };
        thread::scope(|scope| {
            self.take_events(scope, &events, stop, &send);
            self.sandbox.close(&self.sessions)
        })
    }

    fn take_events<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        events: &Receiver<Event>,
        stop: &Control,
        send: &'s (dyn Fn(&Value) + Sync),
    ) {
        while stop.check_uncancelled().is_ok() {
            let event = events.recv_timeout(REVIEW);
            self.review();
            match event {
                Ok(Event::Message(message)) => {
                    if let Err(fault) = message.and_then(|message| self.take(scope, message, send))
                    {
                        send(&fault.answer);
                    }
                }
                Ok(Event::Order) | Err(RecvTimeoutError::Timeout) => {}
                Ok(Event::InputEnded) | Err(_) => {
                    let start = Instant::now();
                    while self.sandbox.is_busy() && start.elapsed() < LAST_ANSWERS {
                        thread::sleep(Duration::from_millis(5));
                    }
                    return;
                }
            }
        }
    }

    /// Only the thread that starts calls may do this, or one could start meanwhile.
    fn review(&self) {
        if self.sandbox.is_busy() {
            return;
        }
        let unused = lock(&self.last_used).elapsed();
        let lapse = lock(&self.sessions.present).as_ref().and_then(|own| own.lapse(unused));
        if let Some(cause) = lapse {
            self.sandbox.retire(&self.sessions, cause);
        }
    }

    fn take<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        message: Message,
        send: &'s (dyn Fn(&Value) + Sync),
    ) -> Result<(), Fault> {
        match message {
            Message::Request(mut request) => {
                match request.step(&self.sessions.spec.job, Addressing::Implicit)? {
                    Step::Answer(answer) => send(&answer),
                    Step::Call(tool, arguments) => {
                        let (id, ticket) =
                            (request.id.clone(), self.sandbox.ticket(request.id.to_string()));
                        let call = move || {
                            let bench = Bench {
                                sandbox: &self.sandbox,
                                keeper: &self.sessions,
                                ticket: &ticket,
                            };
                            let reply = tool.call(&bench, arguments, |error| error);
                            *lock(&self.last_used) = Instant::now();
                            if !ticket.is_cancelled() {
                                send(&request.reply(reply));
                            }
                        };
                        thread::Builder::new().spawn_scoped(scope, call).map_err(|_| {
                            Fault::new(&id, INVALID_REQUEST, "too many calls are under way")
                        })?;
                    }
                }
            }
            Message::Cancel(id) => self.sandbox.cancel(&id.to_string()),
            Message::Other => {}
        }
        Ok(())
    }
}

fn listen(input: impl Read, events: &Sender<Event>) {
    let mut input = BufReader::new(input);
    while let Ok(Some(message)) = next_message(&mut input) {
        let _ = events.send(Event::Message(message));
    }
    let _ = events.send(Event::InputEnded);
}

fn next_message(input: &mut impl BufRead) -> io::Result<Option<Result<Message, Fault>>> {
    let mut line = Vec::new();
    if input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? == 0 {
        return Ok(None);
    }
    if line.len() as u64 == MAX_LINE_BYTES && !line.ends_with(b"\n") {
        input.skip_until(b'\n')?;
        let message = format!("the message is larger than {}", format_size(MAX_LINE_BYTES));
        return Ok(Some(Err(Fault::new(&Value::Null, INVALID_REQUEST, &message))));
    }
    Ok(Some(if line.trim_ascii().is_empty() { Ok(Message::Other) } else { Message::parse(&line) }))
}

impl Keeper for OwnSessions<'_> {
    fn start(&self, control: Control) -> Result<Arc<dyn Session>> {
        let attachment = Attachment { control, notify: self.notify, ..Attachment::default() };
        let own = self.engine.start_own_session(&self.spec, attachment)?;
        Ok(lock(&self.present).insert(own).session())
    }

    fn end(&self, session: &dyn Session) -> Result<Outcome> {
        lock(&self.present).take().map_or_else(|| session.stop(true), OwnSession::end)
    }

    fn files(&self, session: &dyn Session) -> Result<Box<dyn Files>> {
        Ok(self.engine.caller(self.spec.options.agent.as_deref())?.bound(session.files()?))
    }
}

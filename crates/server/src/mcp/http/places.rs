//! Which sandbox each agent has under each name, MCP session and handle.
//!
//! A place that has a session also has a note in `server/mcp/`, from which the next server takes it
//! over. Sessions are ordinary ones, so an abandoned one ends by its own idle timeout.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use pinfold_engine::{Control, Files, Session, SessionSpec};
use pinfold_model::{Digest, Error, Outcome, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::agent::Agent;
use crate::mcp::sandbox::{Keeper, Sandbox};
use crate::service::Service;
use crate::{lock, logs};

const VERSION: u32 = 1;
/// How many of an agent's places are remembered beyond those that can have a live session.
const SPARE_PLACES: usize = 1000;

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Place {
    /// From the URL.
    Named(String),
    /// From the `Mcp-Session-Id` that a handshake gave out.
    Handshake(String),
    /// From a tool's arguments, as `create_sandbox` gave it out.
    Handle(String),
}

/// With when each was last asked for.
type Held = HashMap<Place, (Arc<Sandbox>, Instant)>;

pub(super) struct Places {
    folder: PathBuf,
    agents: Mutex<HashMap<Arc<str>, Held>>,
}

#[derive(Serialize, Deserialize)]
struct Note {
    version: u32,
    agent: String,
    place: Place,
    session: String,
}

/// Starts and ends the sessions of one place, as its agent.
pub(super) struct Tenant<'a> {
    agent: &'a Agent,
    place: &'a Place,
    note: PathBuf,
}

impl Places {
    pub(super) fn open(service: &Service) -> Result<Self> {
        let folder = service.engine.state().folder("server/mcp")?;
        let mut agents = HashMap::<_, Held>::new();
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let recall = || {
                let note: Note = serde_json::from_slice(&fs::read(entry.path()).ok()?).ok()?;
                (note.version <= VERSION).then_some(())?;
                Some((service.engine.session(&note.session, Some(&note.agent)).ok()?, note))
            };
            match recall() {
                Some((session, Note { agent, place, .. })) => {
                    let held = (Sandbox::holding(session.into()).into(), Instant::now());
                    agents.entry(agent.into()).or_default().insert(place, held);
                }
                None => drop(fs::remove_file(entry.path())),
            }
        }
        Ok(Self { folder, agents: agents.into() })
    }

    pub(super) fn find(&self, agent: &Agent, place: &Place) -> Option<Arc<Sandbox>> {
        self.of(agent, |held| {
            let (sandbox, asked_for) = held.get_mut(place)?;
            *asked_for = Instant::now();
            Some(sandbox.clone())
        })
    }

    /// Finds it, or makes an empty one. Blocks.
    pub(super) fn make(&self, agent: &Agent, place: &Place) -> Arc<Sandbox> {
        self.make_room(agent);
        let empty = || (Arc::default(), Instant::now());
        self.of(agent, |held| held.entry(place.clone()).or_insert_with(empty).0.clone())
    }

    /// Forgets the place, and ends its session. Blocks.
    pub(super) fn close(&self, agent: &Agent, place: &Place) -> Result<()> {
        let Some((sandbox, _)) = self.of(agent, |held| held.remove(place)) else { return Ok(()) };
        sandbox.close(&self.tenant(agent, place)).map(drop)
    }

    pub(super) fn tenant<'a>(&self, agent: &'a Agent, place: &'a Place) -> Tenant<'a> {
        let name = Digest::of(json!([&*agent.name, place]).to_string()).hex();
        Tenant { agent, place, note: self.folder.join(name) }
    }

    /// Handshakes cost nothing, so the oldest places without a live session give way.
    fn make_room(&self, agent: &Agent) {
        let most = agent.service.settings.max_sessions.saturating_add(SPARE_PLACES);
        let mut all: Vec<_> = self.of(agent, |held| {
            if held.len() < most { Vec::new() } else { held.clone().into_iter().collect() }
        });
        all.sort_by_key(|(_, (_, asked_for))| *asked_for);
        let vacant = all.iter().filter(|(_, (sandbox, _))| sandbox.is_vacant());
        for (place, _) in vacant.take(SPARE_PLACES / 10) {
            // Its session's record may have been removed already.
            let _ = self.close(agent, place);
        }
    }

    fn of<T>(&self, agent: &Agent, work: impl FnOnce(&mut Held) -> T) -> T {
        work(lock(&self.agents).entry(agent.name.clone()).or_default())
    }
}

impl Keeper for Tenant<'_> {
    fn start(&self, control: Control) -> Result<Arc<dyn Session>> {
        let (agent, engine) = (self.agent, self.agent.service.engine);
        let settings = &engine.settings().mcp;
        let spec = SessionSpec {
            job: settings.sandbox.clone(),
            options: agent.options(),
            idle_timeout: Some(settings.idle_timeout()),
        };
        let started = agent.create_session(&spec, control)?;
        let note = Note {
            version: VERSION,
            agent: agent.name.to_string(),
            place: self.place.clone(),
            session: started.id,
        };
        let written = fs::write(&self.note, json!(note).to_string());
        logs::trouble(written.map_err(|error| Error::io("write", &self.note, error)));
        agent.session(&note.session).map(Arc::from)
    }

    fn end(&self, session: &dyn Session) -> Result<Outcome> {
        let _ = fs::remove_file(&self.note);
        let outcome = self.agent.stop_session(session, true)?;
        session.remove().map(|()| outcome)
    }

    fn files(&self, session: &dyn Session) -> Result<Box<dyn Files>> {
        self.agent.files(session.id())
    }
}

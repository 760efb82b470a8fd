//! Passes a session's handle from the request that starts a command to the request that reads its output.
//!
//! A command waits for a slow reader only if that reader uses the handle that started it. Over HTTP, starting and
//! reading are two requests, so the handle is kept for the first reader of the same agent, which then misses nothing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pinfold_engine::{STARTER_GRACE, Session};

use crate::agent::Agent;

/// Every handle holds a descriptor open.
const MAX_HANDLES_PER_AGENT: usize = 64;

/// The handles that no reader has taken yet, oldest first.
#[derive(Default)]
pub(crate) struct StartHandles(Mutex<VecDeque<StartHandle>>);

struct StartHandle {
    agent: Arc<str>,
    session: Box<dyn Session>,
    command: String,
    started: Instant,
}

impl StartHandle {
    fn has_expired(&self) -> bool {
        self.started.elapsed() >= STARTER_GRACE
    }
}

impl Agent {
    /// Keeps the handle on which this agent has just started `command`.
    pub(crate) fn keep_start_handle(&self, session: Box<dyn Session>, command: &str) {
        let mut handles = self.service.start_handles.0.lock();
        handles.retain(|handle| !handle.has_expired());

        let is_this_agents = |handle: &StartHandle| handle.agent == self.name;
        let count = handles.iter().filter(|handle| is_this_agents(handle)).count();
        if count >= MAX_HANDLES_PER_AGENT
            && let Some(oldest) = handles.iter().position(is_this_agents)
        {
            handles.remove(oldest);
        }
        handles.push_back(StartHandle {
            agent: self.name.clone(),
            session,
            command: command.to_owned(),
            started: Instant::now(),
        });
    }

    /// Takes the handle on which this agent started `command`, if it is still kept.
    pub(crate) fn take_start_handle(
        &self,
        session_id: &str,
        command: &str,
    ) -> Option<Box<dyn Session>> {
        let mut handles = self.service.start_handles.0.lock();
        let index = handles.iter().position(|handle| {
            handle.agent == self.name
                && handle.session.id() == session_id
                && handle.command == command
        })?;
        let handle = handles.remove(index)?;
        (!handle.has_expired()).then_some(handle.session)
    }
}

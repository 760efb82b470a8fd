//! Carries a session's handle from the request that starts a command to the one that follows it.
//!
//! A command waits only for a reader on the handle that started it. So the first reader with the
//! starting agent's key gets that handle, and misses nothing.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use pinfold_engine::{STARTER_GRACE, Session};

use crate::agent::Agent;
use crate::lock;

/// For each agent. Every handle holds a descriptor.
const MAX_KEPT: usize = 64;

/// Oldest first.
#[derive(Default)]
pub(crate) struct Starters(Mutex<VecDeque<Starter>>);

struct Starter {
    agent: Arc<str>,
    session: Box<dyn Session>,
    command: String,
    since: Instant,
}

impl Agent {
    pub(crate) fn keep_starter(&self, session: Box<dyn Session>, command: &str) {
        let mut all = lock(&self.service.starters.0);
        all.retain(|starter| starter.since.elapsed() < STARTER_GRACE);
        let is_own = |starter: &Starter| starter.agent == self.name;
        if all.iter().filter(|starter| is_own(starter)).count() == MAX_KEPT {
            all.iter().position(is_own).and_then(|oldest| all.remove(oldest));
        }
        let (agent, command) = (self.name.clone(), command.to_owned());
        all.push_back(Starter { agent, session, command, since: Instant::now() });
    }

    /// The handle with which this agent has just started the command, if nobody has taken it yet.
    pub(crate) fn take_starter(&self, session: &str, command: &str) -> Option<Box<dyn Session>> {
        let mut all = lock(&self.service.starters.0);
        let index = all.iter().position(|starter| {
            (&starter.agent, starter.session.id(), &*starter.command)
                == (&self.name, session, command)
        })?;
        let starter =
            all.remove(index).filter(|starter| starter.since.elapsed() < STARTER_GRACE)?;
        Some(starter.session)
    }
}

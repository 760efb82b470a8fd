//! Lets the client that started a command slow it down, as the reader of a pipe does.
//!
//! A command waits for the first reader that is opened on the handle that started it, for as long as that
//! reader's connection to the supervisor stays open. Until there is such a reader, the connection that
//! started the command stands in for it, so that no output is lost in between.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Mutex;
use std::time::Duration;

use crate::lock;

/// How long after its start a command waits for a reader that has not been opened yet. Its starter may
/// never mean to read.
pub const STARTER_GRACE: Duration = Duration::from_secs(10);

/// A handle that starts commands and never reads them must not run out of descriptors.
const MAX_CONNECTIONS: usize = 64;

/// The commands that one handle has started, and has not opened a reader for.
pub struct Starts<C>(Mutex<Unread<C>>);

struct Unread<C> {
    commands: BTreeSet<String>,
    /// Those that started the latest of them, oldest first.
    connections: VecDeque<(String, C)>,
}

impl<C> Default for Starts<C> {
    fn default() -> Self {
        Self(Mutex::new(Unread { commands: BTreeSet::new(), connections: VecDeque::new() }))
    }
}

impl<C> Starts<C> {
    pub fn add(&self, command: &str, connection: C) {
        let mut unread = lock(&self.0);
        unread.commands.insert(command.to_owned());
        if unread.connections.len() == MAX_CONNECTIONS {
            unread.connections.pop_front();
        }
        unread.connections.push_back((command.to_owned(), connection));
    }

    /// Takes the connection that started `command`, if it is still open. Dropping it lets the command run on.
    pub fn take_connection(&self, command: &str) -> Option<C> {
        let connections = &mut lock(&self.0).connections;
        let index = connections.iter().position(|(started, _)| started == command)?;
        connections.remove(index).map(|(_, connection)| connection)
    }

    /// Whether a reader that is opened now is the one that `command` waits for. It is true only once.
    pub fn claim(&self, command: &str) -> bool {
        lock(&self.0).commands.remove(command)
    }

    /// For a command that has ended.
    pub fn forget(&self, command: &str) {
        lock(&self.0).commands.remove(command);
    }
}

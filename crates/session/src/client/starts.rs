//! Lets the client that started a command slow it down, as the reader of a pipe does.
//!
//! A command waits for the first reader that is opened on the handle that started it, for as long as that
//! reader's connection stays open. Until there is such a reader, the connection that started the command
//! stands in for it, so that no output is lost in between.

use std::collections::{BTreeSet, VecDeque};

use parking_lot::Mutex;

use crate::protocol::Connection;

/// A handle that starts commands and never reads them must not run out of descriptors.
const MAX_CONNECTIONS: usize = 64;

/// The commands that one handle has started, and has not opened a reader for.
#[derive(Default)]
pub(super) struct UnreadStarts {
    commands: Mutex<BTreeSet<String>>,
    /// The connections that started the latest of them, oldest first.
    connections: Mutex<VecDeque<(String, Connection)>>,
}

impl UnreadStarts {
    pub(super) fn add(&self, command: &str, connection: Connection) {
        self.commands.lock().insert(command.to_owned());
        let mut connections = self.connections.lock();
        if connections.len() == MAX_CONNECTIONS {
            connections.pop_front();
        }
        connections.push_back((command.to_owned(), connection));
    }

    /// Takes the connection that started `command`, if it is still open. Dropping it lets the command run on.
    pub(super) fn take_connection(&self, command: &str) -> Option<Connection> {
        let mut connections = self.connections.lock();
        let index = connections.iter().position(|(started, _)| started == command)?;
        connections.remove(index).map(|(_, connection)| connection)
    }

    /// Whether a reader that is opened now is the one that `command` waits for. It is true only once.
    pub(super) fn claim(&self, command: &str) -> bool {
        self.commands.lock().remove(command)
    }
}

//! What is in each folder of the tree, and whether a path is there.

use pinfold_model::{Error, Result, code};

use crate::Containers;
use crate::path::{Access, Node, Part, Report, View, encode};

/// Chunks past this can be read, but are not listed.
const MAX_CHUNKS: u64 = 1 << 18;

impl Containers {
    /// The names in a folder, in order.
    pub fn list(&self, path: &str) -> Result<Vec<String>> {
        let fixed = |names: &[&str]| names.iter().map(|name| (*name).to_owned()).collect();
        let node = Node::parse(path)?;
        self.inspect(&node)?;
        let mut names: Vec<String> = match node {
            Node::Root => {
                fixed(&["auth", "identity", "new", "policy", "providers", "sessions", "usage"])
            }
            Node::Providers => {
                self.engine.configured_providers().map(|own| own.id().to_owned()).collect()
            }
            Node::Provider(id, None) if self.engine.route(&id)?.standing().takes_steps => {
                fixed(&["handlers", "health", "images", "info"])
            }
            Node::Provider(_, None) => fixed(&["health", "images", "info"]),
            Node::Auth(None) => fixed(&["challenge", "credits", "status", "token"]),
            Node::Identity(None) => fixed(&["pubkey", "sign"]),
            Node::Sessions => {
                self.record_ids().into_iter().filter(|id| self.record(id).is_ok()).collect()
            }
            Node::Session(_, Part::Top) => {
                fixed(&[&Report::NAMES[..], &["ctl", "exec", "files", "patch", "usage"]].concat())
            }
            Node::Session(id, Part::Execs) => {
                let commands = self.session(&id)?.sandbox().and_then(|sandbox| sandbox.commands());
                commands
                    .into_iter()
                    .flatten()
                    .map(|command| command.id)
                    .chain(["new".to_owned()])
                    .collect()
            }
            Node::Session(_, Part::Exec(_)) => fixed(&Report::NAMES),
            Node::Session(id, Part::Files) => {
                self.session(&id)?.file_paths()?.iter().map(|path| encode(path)).collect()
            }
            Node::Session(_, Part::File(_, View::Whole | View::Parts)) => {
                fixed(&["chunks", "meta"])
            }
            Node::Session(id, Part::File(path, View::Chunks)) => {
                let count = self.session(&id)?.file_size(&path)?.div_ceil(self.chunk_bytes()?);
                return Ok((0..count.min(MAX_CHUNKS)).map(|number| number.to_string()).collect());
            }
            _ => return Err(Error::new(code::FILE_CONFLICT, "that is not a folder", "read it")),
        };
        names.sort();
        Ok(names)
    }

    /// What may be done with a node that exists, and its size if that is known without reading it. A file
    /// that is too large to read whole shows as the folder of its parts.
    pub(crate) fn inspect(&self, node: &Node) -> Result<(Access, u64)> {
        match node {
            Node::Provider(id, _) => drop(self.engine.route(id)?),
            Node::Session(id, Part::Exec(exec) | Part::Report(Some(exec), _)) => {
                drop(self.session(id)?.sandbox()?.command(exec)?)
            }
            Node::Session(id, Part::File(path, view)) => {
                match (self.session(id)?.file_size(path)?, view) {
                    (size, View::Whole) if size > self.file_limit()? => {
                        return Ok((Access::FOLDER, 0));
                    }
                    (size, View::Whole) => return Ok((node.access(), size)),
                    (size, View::Range { offset, length }) => {
                        let rest = size.saturating_sub(*offset);
                        return Ok((node.access(), rest.min(length.unwrap_or(rest))));
                    }
                    (size, View::Chunk(number)) => {
                        let chunk = self.chunk_bytes()?;
                        let rest = size.saturating_sub(number.saturating_mul(chunk));
                        return Ok((node.access(), rest.min(chunk)));
                    }
                    _ => {}
                }
            }
            Node::Session(id, _) => drop(self.session(id)?),
            _ => {}
        }
        Ok((node.access(), 0))
    }
}

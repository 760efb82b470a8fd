//! What a server decides for itself when it [serves](super::serve) a session to a client that it does not trust.

use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{Files, Session};
use pinfold_model::{Error, OutboundRules, Result};
use tokio::sync::Semaphore;

use crate::protocol::frame::MAX_REQUEST_BYTES;
use crate::protocol::{FileRequest, SessionRequest};

/// A share of the server, which is given back when this is dropped.
pub type ServePermit = Option<Box<dyn Send>>;

/// The rules for one stream. Every error is sent to the client as its reply. A closure that takes a request
/// is a set of rules that only authorizes.
pub trait ServeRules: Send + Sync + 'static {
    /// Sees each request first. The permit is held until the reply has been sent, or the conversation that
    /// the request opens has ended.
    fn authorize(&self, request: &SessionRequest) -> Result<ServePermit>;

    /// Sees each request of a `Files` conversation first.
    fn authorize_file_request(&self, _request: &FileRequest) -> Result<()> {
        Ok(())
    }

    /// Is asked before each call that takes a thread. The thread holds the permit.
    fn reserve_thread(&self) -> Result<ServePermit> {
        Ok(None)
    }

    /// Bounds how many large outcomes are sent from memory at once. Only one that is in no file takes a permit.
    fn outcome_permits(&self) -> Option<Arc<Semaphore>> {
        None
    }

    /// Wraps the session's files, to bound what may be read and written. It may block.
    fn restrict_files(&self, files: Box<dyn Files>) -> Result<Box<dyn Files>> {
        Ok(files)
    }

    /// Carries out the request of that name, for a server that holds it to a policy. It may block.
    fn set_network_rules(&self, session: &dyn Session, rules: OutboundRules) -> Result<()> {
        session.set_network_rules(&rules)
    }

    /// Takes out of an error what the client must not see.
    fn redact(&self, error: Error) -> Error {
        error
    }

    fn limits(&self) -> ServeLimits {
        ServeLimits {
            max_message_bytes: MAX_REQUEST_BYTES,
            max_upload_bytes: u64::MAX,
            read_timeout: Duration::MAX,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct ServeLimits {
    pub max_message_bytes: usize,
    /// For the contents of one file.
    pub max_upload_bytes: u64,
    /// How long the client may take over a request, over the rest of a frame that it has begun, and between
    /// the frames of an upload. An open conversation may be silent for any time.
    pub read_timeout: Duration,
}

impl<F> ServeRules for F
where
    F: Fn(&SessionRequest) -> Result<()> + Send + Sync + 'static,
{
    fn authorize(&self, request: &SessionRequest) -> Result<ServePermit> {
        self(request).map(|()| None)
    }
}

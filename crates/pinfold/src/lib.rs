//! Runs untrusted code in a sandbox made from any OCI image.
//!
//! ```no_run
//! use pinfold::{Job, Pinfold};
//!
//! let job = Job { command: Some(vec!["echo".into(), "hello".into()]), ..Job::default() };
//! let outcome = Pinfold::open_default()?.run(&job);
//! assert_eq!(outcome.stdout, "hello\n");
//! # Ok::<(), pinfold::Error>(())
//! ```

use std::path::Path;
use std::sync::Arc;

pub use pinfold_engine::{
    Attachment, Control, Engine, Leniency, Notice, Order, RunOptions, TerminalSize,
};
use pinfold_engine::{Settings, State};
pub use pinfold_local::{Check, Local, Verdict};
pub use pinfold_model::{Error, Job, Outcome, Result, Status, verify};

/// An engine, wired to its providers and a state folder.
pub struct Pinfold {
    engine: Engine,
    local: Arc<Local>,
}

impl Pinfold {
    /// Uses the same state folder as the command line.
    pub fn open_default() -> Result<Self> {
        Self::open(&State::default_home()?)
    }

    pub fn open(home: &Path) -> Result<Self> {
        let state = State::open(home)?;
        let settings = Settings::load(&state)?;
        let local = Arc::new(Local::open(&state, &settings.images)?);
        Ok(Self { engine: Engine::new(&state, settings, vec![local.clone()])?, local })
    }

    /// Runs a job with no input, and refuses it unless every limit can be enforced.
    /// [`Engine::run`] takes streams and options.
    pub fn run(&self, job: &Job) -> Outcome {
        self.engine.run(job, &RunOptions::default(), Attachment::default())
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn local(&self) -> &Local {
        &self.local
    }
}

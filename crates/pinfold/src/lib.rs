//! Runs untrusted code in a sandbox made from any OCI image.
//!
//! A [`Job`] runs once, and gives a signed [`Outcome`]:
//!
//! ```no_run
//! use pinfold::{Job, Pinfold};
//!
//! let job = Job { command: Some(vec!["echo".into(), "hello".into()]), ..Job::default() };
//! let outcome = Pinfold::open_default()?.run(&job);
//! assert_eq!(outcome.stdout, "hello\n");
//! # Ok::<(), pinfold::Error>(())
//! ```
//!
//! A [`Session`] keeps its files and processes between commands, and outlives the program that
//! started it. This is `examples/session.rs`:
//!
//! ```no_run
#![doc = include_str!("../examples/session.rs")]
//! ```
//!
//! Every call blocks. From async code, use a blocking thread.

mod manifests;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::manifests::{Tool, ToolCall};
pub use pinfold_containers::{Containers, Watch, WatchEvent};
pub use pinfold_engine::{
    ArtifactSink, Attachment, Control, Engine, Files, Images, Input, Leniency, Notice, Order,
    Output, OutputReader, RunOptions, Session, SessionSpec, Until, Volume, Volumes, Writing,
};
use pinfold_engine::{Settings, State};
pub use pinfold_local::{
    Builder, CatalogueEntry, Check, Local, Profile, Requirement, Verdict, init,
    set_supervisor_program,
};
pub use pinfold_manifest::{
    Manifest, RunnerDefinition, RunnerEngine, RunnerHandle, Templates, define_runner,
};
pub use pinfold_model::{
    AccessMode, Artifact, Collected, CommandInfo, CommandResult, CommitInfo, Cost, Error, Exec,
    FileInfo, FileKind, ImageInfo, ImageRef, Job, Limits, Outcome, Recipe, RegistryRef, Repo,
    RepoAuth, RepoReport, Resources, Result, SessionInfo, SessionState, Status, Stream,
    TerminalSize, VolumeAttachment, VolumeHealth, VolumeInfo, VolumeReport, code, verify,
};

/// An engine, wired to its providers and a state folder.
pub struct Pinfold {
    engine: Arc<Engine>,
    local: Arc<Local>,
    functions: manifests::Functions,
}

impl Pinfold {
    /// The state folder that the command line uses.
    pub fn default_home() -> Result<PathBuf> {
        State::default_home()
    }

    pub fn open_default() -> Result<Self> {
        Self::open(&Self::default_home()?)
    }

    /// Also removes whatever killed processes have left in the state folder.
    pub fn open(home: &Path) -> Result<Self> {
        Self::open_unswept(home).inspect(|pinfold| pinfold.sweep())
    }

    /// Leaves that to [`Pinfold::sweep`], which takes time in proportion to the live sandboxes.
    pub fn open_unswept(home: &Path) -> Result<Self> {
        let state = State::open(home)?;
        Self::wire(&state, Settings::load(&state)?)
    }

    /// Ignores `config.toml`, so that a mistake there cannot keep a session from being stopped. It grants
    /// nothing to any agent, but has none of the operator's limits either.
    pub fn open_unconfigured(home: &Path) -> Result<Self> {
        Self::wire(&State::open(home)?, Settings::default())
    }

    fn wire(state: &State, settings: Settings) -> Result<Self> {
        let local = Arc::new(Local::open(state, &settings)?);
        Ok(Self {
            engine: Engine::new(state, settings, vec![local.clone()])?.into(),
            local,
            functions: Default::default(),
        })
    }

    /// Runs a job with no input, and refuses it unless every limit can be enforced.
    /// [`Engine::run`] takes streams and options.
    pub fn run(&self, job: &Job) -> Outcome {
        self.engine.run(job, &RunOptions::default(), Attachment::default())
    }

    /// Starts a session, whose lifetime is the job's time limit, or an hour. Its supervisor is this
    /// program if it has called [`init`], and otherwise the `pinfold` command.
    /// [`Engine::start_session`] takes options and an idle timeout.
    pub fn start_session(&self, job: &Job) -> Result<Box<dyn Session>> {
        self.engine
            .start_session(&SessionSpec { job: job.clone(), ..SessionSpec::default() }, &|_| {})
    }

    /// A session that this or any other process started.
    pub fn session(&self, id: &str) -> Result<Box<dyn Session>> {
        self.engine.session(id, None)
    }

    /// Starts an independent session from the present files of `parent`.
    pub fn fork(&self, parent: &dyn Session) -> Result<Box<dyn Session>> {
        self.engine.fork_session(parent, &|_| {})
    }

    /// The `/containers` file tree, as this agent sees it. `None` is the operator.
    pub fn containers(&self, agent: Option<&str>) -> Result<Containers> {
        Containers::new(self.engine.clone(), agent)
    }

    /// Removes what killed processes have left, and settles what they had reserved.
    pub fn sweep(&self) {
        self.local.sweep();
        self.engine.sweep();
    }

    /// Makes images from recipes. `log` gets the output of every step.
    pub fn builder<'a>(&'a self, log: &'a mut dyn Write) -> Builder<'a> {
        Builder::new(&self.local, &self.engine, log)
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn local(&self) -> &Local {
        &self.local
    }
}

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
//!
//! The public API is what this documentation shows. Hidden items, and the `pinfold-*` crates, may change
//! in any release. Structs gain fields, so build them as above, with `..Job::default()` or [`Exec::new`].

#[cfg(local)]
mod manifests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

#[cfg(local)]
pub use self::manifests::{Tool, ToolCall};
#[cfg(local)]
use pinfold_build::{DockerfileBuilder, RecipeBuilder};
pub use pinfold_config::Prefer;
use pinfold_config::Settings;
pub use pinfold_containers::{Containers, Watch, WatchEvent};
pub use pinfold_engine::{
    ArtifactSink, Attachment, Control, Files, Input, Leniency, Notice, Order, Output, OutputReader,
    PortConnection, RunOptions, Session, SessionSpec, Until, Writing, set_supervisor_program,
};
pub use pinfold_manifest::{Manifest, RunnerDefinition, RunnerEngine, RunnerHandle, define_runner};
pub use pinfold_model::{
    AccessMode, Artifact, CommandInfo, CommandResult, Cost, Error, Exec, FileInfo, FileKind,
    ImageInfo, ImageRef, Job, Limits, OutboundRules, Outcome, Profile, PublishedPort, RegistryRef,
    Repo, RepoAuth, RepoReport, Resources, Result, SessionInfo, SessionState, Status, Stream,
    TerminalSize, VolumeAttachment, VolumeReport, code, verify,
};
use pinfold_state::State;

// The command line and the tests use these. They are not part of the public API.
#[doc(hidden)]
pub use pinfold_engine::{Candidate, Engine, Images, Volume, Volumes};
#[cfg(local)]
#[doc(hidden)]
pub use pinfold_local::{CheckStatus, DoctorCheck, Local};
#[doc(hidden)]
pub use pinfold_manifest::Templates;
#[doc(hidden)]
pub use pinfold_model::{Collected, CommitInfo, Recipe, VolumeHealth, VolumeInfo};

/// Lets this program look after its own sessions, and its sandboxes at other providers. Call it first in
/// `main`, before any thread or async runtime starts: in a process that Pinfold has started, it never returns.
pub fn init() {
    #[cfg(local)]
    pinfold_local::init();
    pinfold_providers::init();
    // On Linux, even if the file has been replaced, this is the program that is running.
    let this_program = if cfg!(target_os = "linux") {
        Ok("/proc/self/exe".into())
    } else {
        std::env::current_exe()
    };
    if let Ok(program) = &this_program {
        set_supervisor_program(program);
    }
}

/// An engine, wired to its providers and a state folder.
pub struct Pinfold {
    engine: Arc<Engine>,
    #[cfg(local)]
    local: Arc<Local>,
    #[cfg(local)]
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
    #[doc(hidden)]
    pub fn open_unswept(home: &Path) -> Result<Self> {
        let state = State::open(home)?;
        Self::wire(&state, Settings::load(&state)?)
    }

    /// Ignores `config.toml`, so that a mistake there cannot keep a session from being stopped. It grants
    /// nothing to any agent, but has none of the operator's limits either.
    #[doc(hidden)]
    pub fn open_unconfigured(home: &Path) -> Result<Self> {
        Self::wire(&State::open(home)?, Settings::default())
    }

    /// A second machine within this one, for a fleet to be tried on. It has a key of its own, and shares the
    /// settings, the images, the GPUs and any store.
    #[cfg(local)]
    #[doc(hidden)]
    pub fn sibling(&self, home: &Path) -> Result<Self> {
        let parent_state = self.engine.state();
        let state = State::open(home)?;
        for name in ["images", "gpus"] {
            let link = home.join(name);
            let _ = std::fs::remove_file(&link);
            std::os::unix::fs::symlink(parent_state.folder(name)?, &link)
                .map_err(|error| Error::io("link", link, error))?;
        }
        let mut settings = Settings::load(parent_state)?;
        settings.fleet.stores = vec!["*".into()];
        Self::wire(&state, settings).inspect(Self::sweep)
    }

    fn wire(state: &State, settings: Settings) -> Result<Self> {
        let providers = pinfold_providers::open(state, &settings);
        #[cfg(local)]
        let local = Arc::new(Local::open(state, &settings)?);
        #[cfg(local)]
        let providers = [vec![local.clone() as _], providers].concat();
        let engine = Engine::new(state, settings, providers)?.with_repositories(pinfold_git::Git);
        #[cfg(local)]
        let engine = engine.with_builder(DockerfileBuilder(local.clone()));
        Ok(Self {
            engine: engine.into(),
            #[cfg(local)]
            local,
            #[cfg(local)]
            functions: Default::default(),
        })
    }

    /// Runs a job with no input, and refuses it unless every limit can be enforced.
    pub fn run(&self, job: &Job) -> Outcome {
        self.run_with(job, &RunOptions::default(), Attachment::default())
    }

    /// As [`Pinfold::run`], with options such as the agent and the provider, and with streams.
    pub fn run_with(&self, job: &Job, options: &RunOptions, attachment: Attachment) -> Outcome {
        self.engine.run(job, options, attachment)
    }

    /// Starts a session, whose lifetime is the job's time limit, or else an hour, or a day under
    /// [`Profile::Dev`]. Its supervisor is this program if it has called [`init`], and otherwise the
    /// `pinfold` command.
    pub fn start_session(&self, job: &Job) -> Result<Box<dyn Session>> {
        self.start_session_with(&SessionSpec { job: job.clone(), ..SessionSpec::default() })
    }

    /// As [`Pinfold::start_session`], with options and an idle timeout.
    pub fn start_session_with(&self, spec: &SessionSpec) -> Result<Box<dyn Session>> {
        self.engine.start_session(spec, &|_| {})
    }

    /// A session that this or any other process started.
    pub fn session(&self, id: &str) -> Result<Box<dyn Session>> {
        self.engine.session(id, None)
    }

    /// Starts an independent session from the present files of `parent`.
    pub fn fork(&self, parent: &dyn Session) -> Result<Box<dyn Session>> {
        self.engine.fork_session(parent, &|_| {})
    }

    /// Has `change` edit where a live session may connect, and gives the new rules. Wider ones must be within the
    /// policy of the session's owner.
    pub fn change_network_rules(
        &self,
        session: &dyn Session,
        change: impl FnOnce(&mut OutboundRules) -> Result<()>,
    ) -> Result<OutboundRules> {
        self.engine.change_network_rules(session, None, change)
    }

    /// The `/containers` file tree, as this agent sees it. `None` is the operator.
    pub fn containers(&self, agent: Option<&str>) -> Result<Containers> {
        Containers::new(self.engine.clone(), agent)
    }

    /// Removes what killed processes have left, and settles what they had reserved.
    pub fn sweep(&self) {
        #[cfg(local)]
        self.local.sweep();
        pinfold_providers::sweep(self.engine.state(), self.engine.settings());
        self.engine.sweep();
    }

    #[cfg(local)]
    #[doc(hidden)]
    pub fn recipe_builder<'a>(
        &'a self,
        observer: pinfold_engine::BuildObserver<'a>,
    ) -> RecipeBuilder<'a> {
        RecipeBuilder::new(&self.local, &self.engine, observer)
    }

    #[doc(hidden)]
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    #[cfg(local)]
    #[doc(hidden)]
    pub fn local(&self) -> &Local {
        &self.local
    }
}

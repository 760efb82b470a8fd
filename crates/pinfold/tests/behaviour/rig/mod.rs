//! The test rig: a temporary folder for each test, with its own state folder, and ways to run `pinfold` there.
//! Other modules add methods to [`Rig`], for sessions, volumes, a closed network and so on.

pub(crate) mod image;
mod internet;
pub(crate) mod live;
pub(crate) mod packages;
pub(crate) mod peers;
pub(crate) mod ports;
pub(crate) mod remote;
pub(crate) mod rootless;
pub(crate) mod session;
pub(crate) mod tmux;
pub(crate) mod volume;
mod watchdog;

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use pinfold::{Outcome, Status};
use tempfile::TempDir;

use self::image::Image;
use self::internet::Internet;
use self::remote::{REMOTE, RemoteServer};
use self::rootless::ROOTLESS;
use self::watchdog::Watchdog;

pub(crate) struct Rig {
    /// The closed network that every command runs in, after [`Rig::online`].
    internet: Option<Internet>,
    /// Where its jobs and sessions run, if that is not here.
    remote: Option<Box<RemoteServer>>,
    folder: TempDir,
    runtime: &'static str,
    /// The reference of the busybox image, which is built on first use.
    busybox: OnceLock<String>,
    /// Fields are dropped in order, so as the last it also covers a clean-up that hangs.
    watchdog: Option<Watchdog>,
}

/// The `pinfold` under test. `scripts/guest` and `scripts/guards` name a copy in `PINFOLD_TEST_BINARY`.
pub(crate) fn binary() -> PathBuf {
    env::var_os("PINFOLD_TEST_BINARY").map_or(env!("CARGO_BIN_EXE_pinfold").into(), Into::into)
}

pub(crate) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::under("builtin")
    }

    /// A rig whose jobs and sessions run under this `--runtime`, through the provider [`REMOTE`], or as the user of
    /// [`ROOTLESS`].
    pub(crate) fn under(runtime: &'static str) -> Self {
        // `/tmp` is often in memory, where scratch cannot be a disk.
        let folder = TempDir::new_in(env::var_os("TMPDIR").unwrap_or("/var/tmp".into())).unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let watchdog = Some(Watchdog::start());
        let mut rig = Self {
            internet: None,
            remote: None,
            folder,
            runtime,
            busybox: OnceLock::new(),
            watchdog,
        };
        if runtime == REMOTE {
            rig.remote = Some(Box::new(RemoteServer::start(&rig)));
        }
        if runtime == ROOTLESS {
            rig.set_up_rootless_user();
        }
        rig
    }

    /// Adds to `flags` where to run, and the busybox image unless they name another.
    fn complete_flags(&self, flags: &str) -> String {
        let mut flags = flags.to_owned();
        if !flags.contains("--image") {
            flags = format!("--image {} {flags}", self.busybox());
        }
        match &self.remote {
            Some(remote) => remote.flags(&flags),
            None => format!("--runtime {} {flags}", self.runtime_flag()),
        }
    }

    fn runtime_flag(&self) -> &str {
        if self.runtime == ROOTLESS { "builtin" } else { self.runtime }
    }

    /// The `pinfold` that this rig's commands run.
    pub(crate) fn program(&self) -> PathBuf {
        if self.runtime == ROOTLESS { self.path(rootless::WRAPPER) } else { binary() }
    }

    /// For a test that has been asked to run for as long as it takes.
    pub(crate) fn lift_time_limit(&mut self) {
        self.watchdog = None;
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in the rig, which is every command's working folder.
    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// A host program that uses the rig's state folder.
    pub(crate) fn host(&self, program: impl AsRef<Path>) -> Command {
        let mut command = match &self.internet {
            Some(internet) => internet.enter(self.folder.path(), program.as_ref()),
            None => Command::new(program.as_ref()),
        };
        command.current_dir(&self.folder).stdin(Stdio::null());
        command.env("PINFOLD_HOME", self.path("home")).env("DOCKER_CONFIG", self.path("docker"));
        for name in ["http_proxy", "https_proxy", "all_proxy", "no_proxy"] {
            command.env_remove(name).env_remove(name.to_uppercase());
        }
        command
    }

    /// `pinfold`, with `words` split at spaces.
    pub(crate) fn pinfold(&self, words: &str) -> Command {
        let mut command = self.host(self.program());
        command.args(words.split_whitespace());
        command
    }

    /// Runs a shell line on the host, in which `run` is `pinfold run` with the busybox image.
    pub(crate) fn shell(&self, line: &str) -> Output {
        let line = format!("run() {{ $RUN \"$@\"; }}; {line}");
        self.host("bash").args(["-c", &line]).env("RUN", self.run_line()).output().unwrap()
    }

    /// The start of a shell line that runs a job in the busybox image.
    pub(crate) fn run_line(&self) -> String {
        let (program, runtime) = (self.program(), self.runtime_flag());
        format!("{} run --runtime {runtime} --image {}", program.display(), self.busybox())
    }

    pub(crate) fn busybox(&self) -> &str {
        self.busybox.get_or_init(|| Image::busybox().save(&self.path("busybox")))
    }

    /// `pinfold run` of a program, in the busybox image unless `flags` name another.
    pub(crate) fn command(&self, flags: &str, arguments: &[&str]) -> Command {
        let mut command = self.pinfold(&format!("run {}", self.complete_flags(flags)));
        command.arg("--").args(arguments);
        command
    }

    /// Runs a program as a job, and gives its outcome.
    pub(crate) fn exec(&self, flags: &str, arguments: &[&str]) -> Outcome {
        outcome(&mut self.command(&format!("--json {flags}"), arguments))
    }

    /// Runs a shell script as a job.
    pub(crate) fn sh(&self, flags: &str, script: &str) -> Outcome {
        self.exec(flags, &["sh", "-c", script])
    }

    /// Runs a script as a job, with this machine's Python in the `host` image.
    pub(crate) fn python(&self, flags: &str, script: &str) -> Outcome {
        self.exec(&format!("--image host {flags}"), &["python3", "-c", script])
    }
}

/// Runs a `pinfold run --json`, whose exit status must agree with its outcome.
pub(crate) fn outcome(command: &mut Command) -> Outcome {
    let output = command.output().unwrap();
    let outcome: Outcome =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.status.code(), Some(outcome.exit_status().into()));
    outcome
}

/// Assertions on anything that has run, or can be run: an outcome, a finished process or a command.
pub(crate) trait Ran {
    /// Asserts success, and gives the output.
    fn ok(self) -> String;
    /// Asserts that Pinfold gave an error with this code, and gives its message and hint.
    fn error(self, code: &str) -> String;
}

impl Ran for Outcome {
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!(
            self.status,
            Status::Completed,
            "{:?}\n{}\n{}",
            self.error,
            self.stdout,
            self.stderr
        );
        self.stdout
    }

    #[track_caller]
    fn error(self, code: &str) -> String {
        let error = self.error.unwrap_or_else(|| panic!("{:?}: {}", self.status, self.stderr));
        assert_eq!(error.code, code, "{error}");
        format!("{error}\n{}", error.hint)
    }
}

impl Ran for Output {
    #[track_caller]
    fn ok(self) -> String {
        assert!(self.status.success(), "{self:?}");
        String::from_utf8(self.stdout).unwrap()
    }

    #[track_caller]
    fn error(self, code: &str) -> String {
        let text = String::from_utf8_lossy(&self.stderr).into_owned();
        assert!(!self.status.success() && text.contains(&format!("error[{code}]")), "{self:?}");
        text
    }
}

impl Ran for &mut Command {
    #[track_caller]
    fn ok(self) -> String {
        self.output().unwrap().ok()
    }

    #[track_caller]
    fn error(self, code: &str) -> String {
        self.output().unwrap().error(code)
    }
}

/// Runs a command with `input` on its standard input.
pub(crate) fn with_input(command: &mut Command, input: &[u8]) -> Output {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || drop(stdin.write_all(input)));
        child.wait_with_output().unwrap()
    })
}

/// Waits for a condition, and fails the test if it does not hold within 30 seconds.
#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

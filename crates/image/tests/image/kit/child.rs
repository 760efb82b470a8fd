//! Acquires an image in another process, for tests about its user, its environment or its death.
//!
//! The child is this test program again. It enters through the test below.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use pinfold_image::{FetchOptions, ImageStore, LayerStack, Ownership};
use pinfold_model::{Digest, Result};
use serde::{Deserialize, Serialize};

use super::{TestImage, TestStore, settings};

const TASK_VARIABLE: &str = "PINFOLD_TEST_CHILD";
const MARK: &str = "report: ";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ChildTask {
    pub(crate) store: String,
    pub(crate) reference: String,
    pub(crate) agent: Option<String>,
    pub(crate) timeout_ms: Option<u64>,
    /// A file of the image to report.
    pub(crate) read: Option<String>,
    /// Whether to prune the store afterwards.
    pub(crate) prune: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ChildReport {
    pub(crate) digest: Digest,
    pub(crate) content: Option<Vec<u8>>,
    pub(crate) peak_kib: u64,
}

/// A child process, which is killed and reaped when this is dropped.
pub(crate) struct ChildProcess(pub(crate) Child);

impl ChildTask {
    pub(crate) fn new(fixture: &TestStore, reference: &str) -> Self {
        let store = fixture.path("store").display().to_string();
        Self { store, reference: reference.into(), ..Self::default() }
    }

    /// The store's parent folder is also the child's home and its Docker folder.
    pub(crate) fn command(&self) -> Command {
        // This path works for a user who cannot enter the build folder.
        self.prepare(Command::new("/proc/self/exe"))
    }

    /// `command` must end with this program's path.
    pub(crate) fn prepare(&self, mut command: Command) -> Command {
        let home = Path::new(&self.store).parent().unwrap();
        command.args(["--exact", "kit::child::another_process_shares_the_store", "--nocapture"]);
        command.env(TASK_VARIABLE, serde_json::to_string(self).unwrap()).stdout(Stdio::piped());
        command.env("HOME", home).env("DOCKER_CONFIG", home);
        command
    }

    fn execute(self) -> Result<ChildReport> {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        let mut settings = settings();
        if !rustix::process::geteuid().is_root() {
            settings.ownership = Ownership::Caller;
        }
        settings.pull_timeout = Duration::from_millis(self.timeout_ms.unwrap_or(120_000));
        let store = ImageStore::open(Path::new(&self.store), settings)?;
        store.sweep();
        let fetch = FetchOptions { agent: self.agent.as_deref(), ..FetchOptions::default() };
        let image = store.acquire(&self.reference.parse()?, &fetch)?;
        let stack = LayerStack::new(&image.layers);
        let content = self.read.map_or(Ok(None), |path| stack.read(Path::new(&path), 1 << 20))?;
        let digest = image.digest;
        drop(image);
        if self.prune {
            store.prune()?;
        }
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        Ok(ChildReport { digest, content, peak_kib: peak.parse().unwrap() })
    }
}

impl ChildProcess {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub(crate) fn finish(mut self) -> Result<ChildReport> {
        let output = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        assert!(self.0.wait().unwrap().success(), "{output}");
        serde_json::from_str(output.split(MARK).nth(1).unwrap().lines().next().unwrap()).unwrap()
    }
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

pub(crate) fn run(command: &mut Command) -> Result<ChildReport> {
    ChildProcess::start(command).finish()
}

#[test]
fn another_process_shares_the_store() {
    if let Ok(task) = env::var(TASK_VARIABLE) {
        let report = serde_json::from_str::<ChildTask>(&task).unwrap().execute();
        return println!("{MARK}{}", serde_json::to_string(&report).unwrap());
    }
    let fixture = TestStore::new();
    let digest = fixture.load(&TestImage::words(&["f=shared"])).unwrap().digest;
    let task =
        ChildTask { read: Some("/f".into()), ..ChildTask::new(&fixture, &digest.to_string()) };
    assert_eq!(run(&mut task.command()).unwrap().content.unwrap(), b"shared");
}

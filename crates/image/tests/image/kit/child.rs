//! Acquires an image in another process, for tests about its user, its environment or its death.
//!
//! The child is this test program again. It enters through the test below.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use pinfold_image::{Fetch, LayerStack, Ownership, Store};
use pinfold_model::{Digest, Result};
use serde::{Deserialize, Serialize};

use super::{Bench, Recipe, settings};

const ORDERS: &str = "PINFOLD_TEST_CHILD";
const MARK: &str = "report: ";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Orders {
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
pub(crate) struct Report {
    pub(crate) digest: Digest,
    pub(crate) content: Option<Vec<u8>>,
    pub(crate) peak_kib: u64,
}

/// Killed and reaped when dropped.
pub(crate) struct Process(pub(crate) Child);

impl Orders {
    pub(crate) fn new(bench: &Bench, reference: &str) -> Self {
        let store = bench.path("store").display().to_string();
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
        command.env(ORDERS, serde_json::to_string(self).unwrap()).stdout(Stdio::piped());
        command.env("HOME", home).env("DOCKER_CONFIG", home);
        command
    }

    fn obey(self) -> Result<Report> {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        let mut settings = settings();
        if !rustix::process::geteuid().is_root() {
            settings.ownership = Ownership::Caller;
        }
        settings.pull_timeout = Duration::from_millis(self.timeout_ms.unwrap_or(120_000));
        let store = Store::open(Path::new(&self.store), settings)?;
        store.sweep();
        let fetch = Fetch { agent: self.agent.as_deref(), ..Fetch::default() };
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
        Ok(Report { digest, content, peak_kib: peak.parse().unwrap() })
    }
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub(crate) fn finish(mut self) -> Result<Report> {
        let output = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        assert!(self.0.wait().unwrap().success(), "{output}");
        serde_json::from_str(output.split(MARK).nth(1).unwrap().lines().next().unwrap()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

pub(crate) fn run(command: &mut Command) -> Result<Report> {
    Process::start(command).finish()
}

#[test]
fn another_process_shares_the_store() {
    if let Ok(orders) = env::var(ORDERS) {
        let report = serde_json::from_str::<Orders>(&orders).unwrap().obey();
        return println!("{MARK}{}", serde_json::to_string(&report).unwrap());
    }
    let bench = Bench::new();
    let digest = bench.load(&Recipe::words(&["f=shared"])).unwrap().digest;
    let orders = Orders { read: Some("/f".into()), ..Orders::new(&bench, &digest.to_string()) };
    assert_eq!(run(&mut orders.command()).unwrap().content.unwrap(), b"shared");
}

//! Runs each guard's test twice: with every switch off, and with only that guard's switch on.

use std::collections::BTreeMap;
use std::fs::Permissions;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use crate::cargo::BuiltSuite;
use crate::catalog::{Guard, Suite};
use crate::error::{Result, ToolError};
use crate::mutation::{SWITCH_OFF_SUFFIX, SWITCH_PREFIX};

/// Without its guards a sandbox could rename the host, signal its processes or reach its network.
const NAMESPACES: [&str; 7] =
    ["--net", "--uts", "--ipc", "--pid", "--fork", "--mount-proc", "--kill-child"];
/// The final `exit` keeps the shell there as PID 1, to reap orphans.
const START_TESTS: &str = r#"ip link set lo up && "$@"; exit"#;
/// The test harness's exit code when a test has failed.
const TESTS_FAILED: i32 = 101;

/// How one run of a test ended.
#[derive(Clone, Copy, PartialEq)]
enum TestResult {
    Passed,
    Failed,
    NoSuchTest,
    TimedOut,
    /// The harness did not start, or was killed.
    Crashed,
}

/// An executable, and where its switches' digits are.
struct Executable {
    path: PathBuf,
    switches: BTreeMap<String, Vec<u64>>,
}

impl Executable {
    fn scan(path: PathBuf) -> io::Result<Self> {
        let bytes = fs_err::read(&path)?;
        let mut switches = BTreeMap::<_, Vec<_>>::new();
        for start in memchr::memmem::find_iter(&bytes, SWITCH_PREFIX) {
            let name_start = start + SWITCH_PREFIX.len();
            let name = bytes[name_start..].split(|byte| *byte == b':').next().unwrap_or_default();
            let name_end = name_start + name.len();
            if bytes[name_end..].starts_with(SWITCH_OFF_SUFFIX.as_bytes()) {
                let digit = name_end + ":".len();
                switches
                    .entry(String::from_utf8_lossy(name).into())
                    .or_default()
                    .push(digit as u64);
            }
        }
        Ok(Self { path, switches })
    }

    fn copy_to(&self, destination: &Path, switched_on: Option<&str>) -> io::Result<()> {
        fs_err::copy(&self.path, destination)?;
        let file = fs_err::OpenOptions::new().write(true).open(destination)?;
        for digit in switched_on.and_then(|name| self.switches.get(name)).into_iter().flatten() {
            file.file().write_all_at(b"1", *digit)?;
        }
        Ok(())
    }
}

struct ScannedSuite {
    tests: Executable,
    product: Option<Executable>,
    package_folder: PathBuf,
}

impl ScannedSuite {
    fn has_switch(&self, name: &str) -> bool {
        let mut executables = self.product.iter().chain([&self.tests]);
        executables.any(|executable| executable.switches.contains_key(name))
    }
}

pub(crate) struct Runner {
    suites: BTreeMap<Suite, ScannedSuite>,
    log_folder: PathBuf,
    time_limit: Duration,
}

impl Runner {
    pub(crate) fn new(
        built: BTreeMap<Suite, BuiltSuite>,
        log_folder: PathBuf,
        time_limit: Duration,
    ) -> Result<Self> {
        fs_err::create_dir_all(&log_folder)?;
        let mut suites = BTreeMap::new();
        for (suite, BuiltSuite { tests, product, package_folder }) in built {
            let tests = Executable::scan(tests)?;
            let product = product.map(Executable::scan).transpose()?;
            suites.insert(suite, ScannedSuite { tests, product, package_folder });
        }
        Ok(Self { suites, log_folder, time_limit })
    }

    /// Prints a line for each guard, and gives the names of those that were not caught.
    pub(crate) fn run_all(&self, guards: &[&Guard], jobs: usize) -> Result<Vec<String>> {
        // Guards that share a test share its unmutated run.
        let mut by_test = BTreeMap::<_, Vec<&Guard>>::new();
        for guard in guards {
            by_test.entry((&guard.suite, &guard.test)).or_default().push(guard);
        }
        let groups: Vec<_> = by_test.into_values().collect();
        let next_group = AtomicUsize::new(0);
        let work = || -> Result<Vec<String>> {
            let mut unproven = Vec::new();
            while let Some(group) = groups.get(next_group.fetch_add(1, Ordering::Relaxed)) {
                unproven.extend(self.run_group(group)?);
            }
            Ok(unproven)
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            let mut unproven = Vec::new();
            for worker in workers {
                unproven.extend(worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))?);
            }
            unproven.sort();
            Ok(unproven)
        })
    }

    /// Runs guards that have the same test, and gives the names of those that were not caught.
    fn run_group(&self, guards: &[&Guard]) -> Result<Vec<String>> {
        let first = guards[0];
        let unmutated_log = self.log_folder.join(format!("{}.unmutated.log", first.name));
        let unmutated = self.run_test(first, None, &unmutated_log)?;

        let mut unproven = Vec::new();
        for guard in guards {
            let started = Instant::now();
            let mut log = unmutated_log.clone();
            let problem = match unmutated {
                TestResult::NoSuchTest => Some("NO SUCH TEST"),
                TestResult::TimedOut => Some("TIMED OUT UNMUTATED"),
                TestResult::Failed | TestResult::Crashed => Some("FAILS UNMUTATED"),
                TestResult::Passed if !self.suites[&guard.suite].has_switch(&guard.name) => {
                    Some("NOT IN THE SUITE")
                }
                TestResult::Passed => {
                    log = self.log_folder.join(format!("{}.log", guard.name));
                    match self.run_test(guard, Some(&guard.name), &log)? {
                        TestResult::Failed => None,
                        TestResult::Passed | TestResult::NoSuchTest => Some("SURVIVED"),
                        TestResult::TimedOut => Some("TIMED OUT"),
                        TestResult::Crashed => Some("CRASHED"),
                    }
                }
            };
            let Guard { name, test, .. } = guard;
            match problem {
                None => println!("caught  {name}  ({test}, {:.0?})", started.elapsed()),
                Some(problem) => {
                    println!("{problem}  {name}  ({test}): see {}", log.display());
                    unproven.push(name.clone());
                }
            }
        }
        Ok(unproven)
    }

    fn run_test(&self, guard: &Guard, switched_on: Option<&str>, log: &Path) -> Result<TestResult> {
        let suite = &self.suites[&guard.suite];
        // The tests' own files go here too, so that those of a killed test are removed. They need a
        // real disk, a path short enough for sockets, and access for other users.
        let folder = tempfile::Builder::new().prefix("g").tempdir_in("/var/tmp")?;
        fs_err::set_permissions(folder.path(), Permissions::from_mode(0o1777))?;

        let tests = folder.path().join("tests");
        suite.tests.copy_to(&tests, switched_on)?;
        let mut command = Command::new("unshare");
        command.args(NAMESPACES).args(["sh", "-c", START_TESTS, "-"]).arg(tests).arg(&guard.test);
        command.current_dir(&suite.package_folder).env("TMPDIR", folder.path());
        if let Some(product) = &suite.product {
            let copy = folder.path().join("pinfold");
            product.copy_to(&copy, switched_on)?;
            command.env("PINFOLD_TEST_BINARY", copy);
        }
        let log_file = fs_err::File::create(log)?.into_file();
        command.stdin(Stdio::null()).stdout(log_file.try_clone()?).stderr(log_file);
        let mut child = command
            .spawn()
            .map_err(|source| ToolError::Spawn { program: "unshare".into(), source })?;

        let Some(status) = wait_or_kill(&mut child, self.time_limit)? else {
            return Ok(TestResult::TimedOut);
        };
        let output = fs_err::read(log)?;
        let output = String::from_utf8_lossy(&output);
        let summary = output.lines().rev().find_map(|line| line.strip_prefix("test result: "));
        Ok(match (status.code(), summary) {
            (Some(0), Some(summary)) if summary.starts_with("ok. 0 passed") => {
                TestResult::NoSuchTest
            }
            (Some(0), Some(_)) => TestResult::Passed,
            (Some(TESTS_FAILED), Some(_)) => TestResult::Failed,
            _ => TestResult::Crashed,
        })
    }
}

/// Gives `None` if the time ran out. Killing `unshare` ends every process in its namespace.
fn wait_or_kill(child: &mut Child, time_limit: Duration) -> io::Result<Option<ExitStatus>> {
    let deadline = Instant::now() + time_limit;
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        thread::sleep(Duration::from_millis(50));
    }
    child.kill()?;
    child.wait()?;
    Ok(None)
}

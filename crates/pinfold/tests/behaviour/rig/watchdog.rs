//! Fails the run when a test hangs. The harness has no time limit of its own, so a test that waits for a
//! connection or a line that never comes would otherwise keep CI waiting too.

use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;
use std::{env, fs, process, thread};

use rustix::process::{Pid, Signal, kill_process};

const DEFAULT_LIMIT_SECONDS: u64 = 600;
/// As `timeout` has it. The harness's own code for a failed test is 101.
const TIMED_OUT: i32 = 124;

/// Ends the whole process unless it is dropped within `PINFOLD_TEST_TIMEOUT` seconds. One blocked thread
/// cannot be ended by itself.
pub(super) struct Watchdog {
    _alive: Sender<()>,
}

impl Watchdog {
    pub(super) fn start() -> Self {
        let seconds = match env::var("PINFOLD_TEST_TIMEOUT") {
            Ok(text) => text.parse().expect("PINFOLD_TEST_TIMEOUT is a number of seconds"),
            Err(_) => DEFAULT_LIMIT_SECONDS,
        };
        // The harness names each thread for its test.
        let test = thread::current().name().unwrap_or("(unnamed)").to_owned();
        let (alive, dropped) = mpsc::channel();
        thread::spawn(move || {
            if dropped.recv_timeout(Duration::from_secs(seconds)) == Err(RecvTimeoutError::Timeout)
            {
                // The harness would capture `eprintln!`, and never get to show it.
                let _ =
                    writeln!(io::stderr(), "\ntest {test} FAILED: still running after {seconds} s");
                for pid in descendants(process::id() as i32).into_iter().filter_map(Pid::from_raw) {
                    let _ = kill_process(pid, Signal::KILL);
                }
                process::exit(TIMED_OUT);
            }
        });
        Self { _alive: alive }
    }
}

/// The tests' servers and jobs, which would outlive an exit and keep its output open.
fn descendants(pid: i32) -> Vec<i32> {
    let mut found = Vec::new();
    for task in fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten() {
        let children = fs::read_to_string(task.path().join("children")).unwrap_or_default();
        for child in children.split_whitespace().filter_map(|child| child.parse().ok()) {
            found.push(child);
            found.extend(descendants(child));
        }
    }
    found
}

#[test]
fn a_test_that_waits_for_ever_fails_by_name() {
    const NAME: &str = "rig::watchdog::a_test_that_waits_for_ever_fails_by_name";
    if env::var_os("PINFOLD_TEST_HANG").is_some() {
        let _watchdog = Watchdog::start();
        // `sleep` shares this process's output, so the outer test returns only if it is killed too.
        let _ = process::Command::new("sleep").arg("infinity").status();
        loop {
            thread::park();
        }
    }
    let mut again = process::Command::new(env::current_exe().unwrap());
    again.args(["--exact", NAME]).env("PINFOLD_TEST_HANG", "").env("PINFOLD_TEST_TIMEOUT", "1");
    let _watchdog = Watchdog::start();
    let output = again.output().unwrap();
    assert_eq!(output.status.code(), Some(TIMED_OUT));
    assert!(String::from_utf8_lossy(&output.stderr).contains(&format!("test {NAME} FAILED")));
}

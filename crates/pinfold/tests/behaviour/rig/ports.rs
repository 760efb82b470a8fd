//! Callers of a sandbox's ports, and the commands that open them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use pinfold::Outcome;
use rustix::process::{Pid, Signal, kill_process};

use super::session::Session;
use super::{Ran, Rig};

/// Defines `listening PORT...` for a script in a sandbox, which returns once something listens on each.
pub(crate) const LISTENING: &str =
    r#"listening() { for p; do until netstat -ltn | grep -q ":$p "; do sleep 0.02; done; done; }"#;

/// A `pinfold` that holds ports open. Dropping it kills it.
pub(crate) struct Opener {
    pub(crate) child: Child,
    /// In the order of its flags.
    pub(crate) addresses: Vec<SocketAddr>,
}

impl Rig {
    /// Starts a script as a job with `--json`, and reads where its ports are from standard error.
    pub(crate) fn publish(&self, flags: &str, script: &str) -> Opener {
        let mut command = self.command(&format!("--json {flags}"), &["sh", "-c", script]);
        let mut child = spawn_piped(&mut command);
        let lines = BufReader::new(child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
        let addresses = lines.filter_map(|line| line.split_once(" is open at ")?.1.parse().ok());
        let count = flags.split(' ').filter(|word| *word == "-p").count();
        Opener { addresses: addresses.take(count).collect(), child }.checked(count)
    }
}

impl Session<'_> {
    /// Leaves `servers` running in the background, and returns once they listen on `ports`.
    pub(crate) fn serve(&self, servers: &str, ports: &str) {
        let script = format!("{LISTENING}; {{ {servers} & }} >/dev/null 2>&1; listening {ports}");
        self.sh("--timeout 30s", &script).ok();
    }

    /// Where its published ports are.
    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        self.info().ports.iter().map(|port| port.host).collect()
    }

    pub(crate) fn forward(&self, words: &str) -> Opener {
        let mut child = spawn_piped(&mut self.cli(&format!("forward @ {words}")));
        let lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let count = words.split(' ').filter(|word| word.contains(':')).count();
        let addresses = lines.take(count).map(|line| line.unwrap().parse().unwrap()).collect();
        Opener { child, addresses }.checked(count)
    }
}

impl Opener {
    #[track_caller]
    fn checked(mut self, count: usize) -> Self {
        if self.addresses.len() != count {
            panic!("no port was opened: {:?}", self.wait());
        }
        self
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Gives what it has printed since its addresses.
    pub(crate) fn wait(&mut self) -> std::process::Output {
        let (mut stdout, mut stderr) = (Vec::new(), Vec::new());
        self.child.stdout.take().unwrap().read_to_end(&mut stdout).unwrap();
        self.child.stderr.take().unwrap().read_to_end(&mut stderr).unwrap();
        std::process::Output { status: self.child.wait().unwrap(), stdout, stderr }
    }

    /// For a job.
    pub(crate) fn outcome(&mut self) -> Outcome {
        serde_json::from_slice(&self.wait().stdout).unwrap()
    }
}

impl Drop for Opener {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn spawn_piped(command: &mut Command) -> Child {
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

pub(crate) fn dial(address: SocketAddr) -> std::io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(30)))?;
    Ok(stream)
}

/// Sends `request`, half-closes, and reads to the end.
pub(crate) fn ask(address: SocketAddr, request: &[u8]) -> std::io::Result<String> {
    let mut stream = dial(address)?;
    stream.write_all(request)?;
    stream.shutdown(Shutdown::Write)?;
    std::io::read_to_string(stream)
}

/// Sends a line to an echo server, and says whether it came back.
pub(crate) fn echoes(stream: &mut (impl Read + Write)) -> bool {
    let mut reply = [0; 5];
    let exchanged = stream.write_all(b"ping\n").and_then(|()| stream.read_exact(&mut reply));
    exchanged.is_ok() && reply == *b"ping\n"
}

/// Whether a server could listen there now.
pub(crate) fn is_free(address: SocketAddr) -> bool {
    TcpListener::bind(address).is_ok()
}

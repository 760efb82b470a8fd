//! A command in a container, on the streams of the engine's own command.
//!
//! That command's exit status could be the engine's or the job's, so it is never believed alone.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::thread;

use pinfold_engine::{Execution, ProviderKind, new_id};
use pinfold_model::{Error, Exec, Result, Status, Stream, code};
use tempfile::NamedTempFile;

use super::Container;
use super::command::QUICK;
use crate::backend::{Process, Sandbox, Sink, Source, exited};
use crate::link::in_doubt;
use crate::lock;
use crate::shell::{MARK, SIGNAL};

/// Its first line on standard error shows that the command started, and gives its process id.
/// It takes the working folder, and the name of a pipe to make for the input, or nothing.
const WRAPPER: &str = r#"mkdir -p "$1" 2>/dev/null; cd "$1" && { [ -z "$2" ] || mkfifo "$2"; } || exit
echo "$0 $$" >&2
[ -z "$2" ] || { exec <"$2"; rm "$2"; }
shift 2; exec "$@""#;

pub(super) struct Attached {
    engine: Container,
    name: String,
    child: Mutex<Option<(Child, Option<NamedTempFile>)>>,
    /// `None` for the container's own command.
    mark: Option<String>,
    /// Input that goes to the named pipe, through a command of its own.
    apart: Mutex<Option<(String, Box<dyn Read + Send>)>>,
    pid: OnceLock<u32>,
    has_ended: AtomicBool,
}

impl Attached {
    pub(super) fn main(
        engine: &Container,
        sandbox: &Sandbox,
        input: Source,
    ) -> Result<Arc<dyn Process>> {
        let words = ["start", if input.is_some() { "-ai" } else { "--attach" }, &sandbox.handle];
        Ok(Arc::new(Self::spawn(engine, sandbox, &words, input, None)?))
    }

    pub(super) fn exec(
        engine: &Container,
        sandbox: &Sandbox,
        exec: &Exec,
        mut input: Source,
    ) -> Result<Arc<dyn Process>> {
        if exec.terminal.is_some() {
            return Err(engine.link.unsupported("give a command a terminal"));
        }
        let (mark, mut variables) = (new_id(), exec.env.clone());
        variables.insert(MARK.into(), mark.clone());
        let file = engine.variables_file(&variables)?;
        let (listed, folder) =
            (format!("--env-file={}", file.path().display()), exec.working_dir.as_ref());
        // Podman drops the output of a command that leaves its input unread.
        let apart = input.take_if(|_| engine.link.kind() == ProviderKind::Podman);
        let pipe = apart.as_ref().map(|_| format!("/tmp/.pinfold-{mark}")).unwrap_or_default();
        let mut words = vec!["exec", &listed];
        words.extend(input.as_ref().map(|_| "--interactive"));
        words.extend([
            &*sandbox.handle,
            "/bin/sh",
            "-c",
            WRAPPER,
            "pinfold",
            folder.unwrap_or(&sandbox.folder),
            &pipe,
        ]);
        words.extend(exec.command.iter().map(String::as_str));
        let process = Self::spawn(engine, sandbox, &words, input, Some((mark, file)))?;
        Ok(Arc::new(Self { apart: apart.map(|input| (pipe, input)).into(), ..process }))
    }

    fn spawn(
        engine: &Container,
        sandbox: &Sandbox,
        words: &[&str],
        input: Source,
        exec: Option<(String, NamedTempFile)>,
    ) -> Result<Self> {
        let mut command = engine.command(words);
        command.stdin(if input.is_some() { Stdio::piped() } else { Stdio::null() });
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = child.map_err(|error| engine.unstarted(&command, &error))?;
        if let Some((mut input, mut pipe)) = input.zip(child.stdin.take()) {
            thread::spawn(move || io::copy(&mut input, &mut pipe));
        }
        let ((mark, file), engine, name) = (exec.unzip(), engine.clone(), sandbox.handle.clone());
        let (child, pid, has_ended) = (Some((child, file)).into(), OnceLock::new(), false.into());
        Ok(Self { engine, name, child, mark, apart: None.into(), pid, has_ended })
    }

    fn feed_apart(&self) -> Option<Child> {
        let (pipe, mut input) = self.pid.get().and(lock(&self.apart).take())?;
        let words = ["exec", "-i", &self.name, "/bin/sh", "-c", r#"exec cat >"$0""#, &pipe];
        let mut command = self.engine.command(&words);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut feeder = command.spawn().ok()?;
        let mut to = feeder.stdin.take()?;
        thread::spawn(move || io::copy(&mut input, &mut to));
        Some(feeder)
    }

    /// Gives what came before the wrapper's line, which is the engine's or the shell's.
    fn await_start(&self, errors: &mut dyn BufRead) -> String {
        let mut said = String::new();
        for line in errors.take(1 << 16).lines().map_while(io::Result::ok) {
            if line
                .strip_prefix("pinfold ")
                .and_then(|pid| pid.parse().ok())
                .is_some_and(|pid| self.pid.set(pid).is_ok())
            {
                break;
            }
            said += &(line + " ");
        }
        said
    }

    fn judge_main(&self, status: Option<i32>, said: &str) -> Result<Execution> {
        let (link, state) = (&self.engine.link, self.engine.state(&self.name).map_err(in_doubt)?);
        match state["Status"].as_str().unwrap_or_default() {
            "created" | "configured" | "initialized" => {
                Err(link.unavailable(&format!("the container did not start: {said}")))
            }
            "exited" | "stopped" if state["ExitCode"].as_i64() == status.map(i64::from) => {
                let ran = exited(as_a_shell_would(status.unwrap_or(-1), said));
                let hint = "raise --memory; files in /workspace and /tmp count too";
                let error =
                    Some(Error::new(code::OUT_OF_MEMORY, "the job ran out of memory", hint));
                Ok(if state["OOMKilled"] == true {
                    Execution { status: Status::FailedOom, error, ..ran }
                } else {
                    ran
                })
            }
            _ => Err(link.lost("it let go of the container before its end")),
        }
    }

    fn judge_exec(&self, status: Option<i32>, said: &str) -> Result<Execution> {
        let link = &self.engine.link;
        match (self.pid.get(), said.trim()) {
            (None, "") => return Err(link.lost("it gave none of the command's output")),
            (None, _) => {
                return Err(link.unavailable(&format!("the command did not start: {said}")));
            }
            _ => {}
        }
        let status = status.ok_or_else(|| link.lost("its command was killed"))?;
        // If the container is still there, the failure was the command's own.
        if status != 0 {
            self.engine
                .ask(&["exec", &self.name, "/bin/sh", "-c", ":"], QUICK)
                .map_err(in_doubt)?;
        }
        Ok(exited(status))
    }
}

impl Process for Attached {
    fn follow(&self, sink: Sink) -> Result<Execution> {
        let lost = || self.engine.link.lost("its command cannot be followed");
        let (mut child, _file) = lock(&self.child).take().ok_or_else(lost)?;
        let (mut out, errors) = child.stdout.take().zip(child.stderr.take()).ok_or_else(lost)?;
        let (sender, pieces) = mpsc::sync_channel(4);
        let pump = |stream, from: &mut dyn Read, sender: mpsc::SyncSender<_>| {
            let mut buffer = vec![0; 64 << 10];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                let _ = sender.send((stream, buffer[..count].to_vec()));
            }
        };
        let said = thread::scope(|scope| {
            let (second, mut errors) = (sender.clone(), BufReader::new(errors));
            scope.spawn(|| pump(Stream::Stdout, &mut out, sender));
            let said = scope.spawn(move || {
                let said = match self.mark {
                    Some(_) => self.await_start(&mut errors),
                    // It is the job's own, unless the container turns out not to have started.
                    None => String::from_utf8_lossy(errors.fill_buf().unwrap_or_default()).into(),
                };
                let feeder = self.feed_apart();
                pump(Stream::Stderr, &mut errors, second);
                let _ = feeder.map(|mut feeder| feeder.kill().and(feeder.wait()));
                said
            });
            pieces.iter().for_each(|(stream, bytes): (_, Vec<u8>)| sink(stream, &bytes));
            said.join().unwrap_or_default()
        });
        let status = child.wait().ok().and_then(|status| status.code());
        self.has_ended.store(true, Relaxed);
        match self.mark {
            Some(_) => self.judge_exec(status, &said),
            None => self.judge_main(status, &said),
        }
    }

    fn signal(&self, signal: i32, is_for_all: bool) -> Result<()> {
        let (engine, signal) = (&self.engine, signal.to_string());
        let Some(mark) = &self.mark else {
            return engine.ask(&["kill", "--signal", &signal, &self.name], QUICK).map(drop);
        };
        let pid =
            self.pid.get().ok_or_else(|| engine.link.unavailable("the command has not started"))?;
        let pid = if self.has_ended.load(Relaxed) { String::new() } else { pid.to_string() };
        let mark = if is_for_all { mark } else { "" };
        engine
            .ask(&["exec", &self.name, "/bin/sh", "-c", SIGNAL, "sh", &signal, &pid, mark], QUICK)
            .map(drop)
    }
}

/// Podman's init exits with 1 if it cannot start the command.
fn as_a_shell_would(status: i32, said: &str) -> i32 {
    let own = said.strip_prefix("ERROR (catatonit:").filter(|_| status == 1);
    match own.and_then(|words| words.split_once("failed to exec pid1: ")) {
        Some((_, cause)) if cause.starts_with("No such file") => 127,
        Some(_) => 126,
        None => status,
    }
}

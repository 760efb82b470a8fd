//! A command in a container, followed through the streams of the engine's client.
//!
//! The client's exit status could be the engine's or the job's, so it is always checked against something else.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, OnceLock};
use std::thread;

use parking_lot::Mutex;
use pinfold_config::ProviderKind;
use pinfold_engine::Execution;
use pinfold_model::{Error, Exec, Profile, Result, Status, Stream, code};
use pinfold_state::new_id;
use tempfile::NamedTempFile;

use super::Container;
use super::command::{CALL_TIMEOUT, EngineError};
use crate::backend::{
    DelegatedProcess, DelegatedSandbox, InputSource, OutputSink, SIGKILL, exited,
};
use crate::context::in_doubt;
use crate::shell::{MARK, SIGNAL};

/// Wraps a command that is started with `exec`. It writes `pinfold PID` to standard error, which shows that
/// the command started. `$1` is the working folder, and `$2` is a named pipe to create for the input, or empty.
const WRAPPER_SCRIPT: &str = r#"mkdir -p "$1" 2>/dev/null; cd "$1" && { [ -z "$2" ] || mkfifo "$2"; } || exit
echo "$0 $$" >&2
[ -z "$2" ] || { exec <"$2"; rm "$2"; }
shift 2; exec "$@""#;
/// How much of standard error is searched for the wrapper's line.
const MAX_PREAMBLE_BYTES: u64 = 64 << 10;

type OutputSender = SyncSender<(Stream, Vec<u8>)>;

pub(super) struct AttachedProcess {
    engine: Container,
    container_name: String,
    /// The engine's client, until `follow` takes it.
    client: Mutex<Option<Child>>,
    /// The value of the `MARK` variable, by which a signal finds the command's processes. The container's
    /// main command has none.
    exec_mark: Option<String>,
    /// The flag that names the command's user, if that is not the container's own.
    user_flag: Option<String>,
    profile: Profile,
    /// Keeps the client's `--env-file` on disk until the command has ended.
    env_file: Mutex<Option<NamedTempFile>>,
    piped_input: Mutex<Option<PipedInput>>,
    /// The command's process id in the container, once the wrapper has reported it.
    pid: OnceLock<u32>,
    has_ended: AtomicBool,
}

/// Input that a second client writes to a named pipe in the container.
struct PipedInput {
    pipe_path: String,
    reader: Box<dyn Read + Send>,
}

impl AttachedProcess {
    /// Starts a container that was created with the job's command.
    pub(super) fn start_main(
        engine: &Container,
        sandbox: &DelegatedSandbox,
        input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        let attach_flag = if input.is_some() { "-ai" } else { "--attach" };
        let arguments = ["start", attach_flag, &sandbox.handle];
        Ok(Arc::new(Self::spawn(engine, sandbox, &arguments, input)?))
    }

    /// Starts a command in a running container.
    pub(super) fn start_exec(
        engine: &Container,
        sandbox: &DelegatedSandbox,
        exec: &Exec,
        mut input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        if exec.terminal.is_some() {
            return Err(engine.context.unsupported("give a command a terminal"));
        }
        let mark = new_id();
        let mut variables = exec.env.clone();
        variables.insert(MARK.into(), mark.clone());
        let env_file = engine.write_env_file(&variables)?;
        let env_file_flag = format!("--env-file={}", env_file.path().display());

        // Podman drops the output of a command that leaves its input unread, so its input takes another way.
        let piped_input = input
            .take_if(|_| engine.context.kind() == ProviderKind::Podman)
            .map(|reader| PipedInput { pipe_path: format!("/tmp/.pinfold-{mark}"), reader });
        let pipe_path = piped_input.as_ref().map_or("", |piped| &piped.pipe_path);
        let working_dir = exec.working_dir.as_ref().unwrap_or(&sandbox.folder);

        let user_flag = exec.user.as_ref().map(|user| format!("--user={user}"));
        let mut arguments = vec!["exec", &env_file_flag];
        arguments.extend(user_flag.as_deref());
        if input.is_some() {
            arguments.push("--interactive");
        }
        arguments.push(&sandbox.handle);
        arguments.extend(["/bin/sh", "-c", WRAPPER_SCRIPT, "pinfold", working_dir, pipe_path]);
        arguments.extend(exec.command.iter().map(String::as_str));
        let process = Self::spawn(engine, sandbox, &arguments, input)?;
        Ok(Arc::new(Self {
            exec_mark: Some(mark),
            user_flag,
            env_file: Mutex::new(Some(env_file)),
            piped_input: Mutex::new(piped_input),
            ..process
        }))
    }

    fn spawn(
        engine: &Container,
        sandbox: &DelegatedSandbox,
        arguments: &[&str],
        input: InputSource,
    ) -> Result<Self> {
        let mut command = engine.command(arguments);
        command.stdin(if input.is_some() { Stdio::piped() } else { Stdio::null() });
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut client = command
            .spawn()
            .map_err(|error| engine.error(EngineError::cannot_run(&command, error)))?;
        if let Some((mut input, mut stdin)) = input.zip(client.stdin.take()) {
            thread::spawn(move || io::copy(&mut input, &mut stdin));
        }
        Ok(Self {
            engine: engine.clone(),
            container_name: sandbox.handle.clone(),
            client: Mutex::new(Some(client)),
            exec_mark: None,
            user_flag: None,
            profile: sandbox.profile,
            env_file: Mutex::default(),
            piped_input: Mutex::default(),
            pid: OnceLock::new(),
            has_ended: AtomicBool::new(false),
        })
    }

    /// Forwards standard error, and returns its start, which holds the reason if the command did not start.
    fn forward_stderr(&self, stderr: ChildStderr, sender: &OutputSender) -> String {
        let mut stderr = BufReader::new(stderr);
        let preamble = match self.exec_mark {
            Some(_) => self.read_until_started(&mut stderr),
            // A main command has no wrapper, so this text is only peeked at: it is most likely the job's.
            None => String::from_utf8_lossy(stderr.fill_buf().unwrap_or_default()).into_owned(),
        };
        let input_writer = self.spawn_input_writer();
        forward(Stream::Stderr, stderr, sender);
        if let Some(mut writer) = input_writer
            && let Err(error) = writer.kill().and_then(|()| writer.wait())
        {
            tracing::debug!(%error, "cannot stop the client that writes a command's input");
        }
        preamble
    }

    /// Reads up to the wrapper's line, and returns what the engine or the shell wrote before it.
    fn read_until_started(&self, stderr: &mut dyn BufRead) -> String {
        let mut preamble = String::new();
        for line in stderr.take(MAX_PREAMBLE_BYTES).lines().map_while(io::Result::ok) {
            if let Some(Ok(pid)) = line.strip_prefix("pinfold ").map(str::parse) {
                self.pid.get_or_init(|| pid);
                break;
            }
            preamble.push_str(&line);
            preamble.push(' ');
        }
        preamble
    }

    /// Starts the client that copies piped input, if there is any and the command has started.
    fn spawn_input_writer(&self) -> Option<Child> {
        self.pid.get()?;
        let PipedInput { pipe_path, mut reader } = self.piped_input.lock().take()?;
        let script = r#"exec cat >"$0""#;
        let mut arguments = vec!["exec", "-i"];
        arguments.extend(self.user_flag.as_deref());
        arguments.extend([&self.container_name, "/bin/sh", "-c", script, &pipe_path]);
        let mut command = self.engine.command(&arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut writer = command
            .spawn()
            .inspect_err(|error| tracing::debug!(%error, "cannot pass input to a command"))
            .ok()?;
        let mut stdin = writer.stdin.take()?;
        thread::spawn(move || io::copy(&mut reader, &mut stdin));
        Some(writer)
    }

    /// The result of a main command. The container's recorded state must confirm the client's exit code.
    fn main_result(&self, exit_code: Option<i32>, preamble: &str) -> Result<Execution> {
        let context = &self.engine.context;
        let state = self.engine.container_state(&self.container_name).map_err(in_doubt)?;
        match state["Status"].as_str().unwrap_or_default() {
            "created" | "configured" | "initialized" => {
                Err(context.unavailable(&format!("the container did not start: {preamble}")))
            }
            "exited" | "stopped" if state["ExitCode"].as_i64() == exit_code.map(i64::from) => {
                let mut execution = exited(shell_exit_code(exit_code.unwrap_or(-1), preamble));
                if state["OOMKilled"] == true {
                    execution.status = Status::FailedOom;
                    execution.error = Some(Error::new(
                        code::OUT_OF_MEMORY,
                        "the job ran out of memory",
                        "raise --memory; files in /workspace and /tmp count too",
                    ));
                }
                Ok(execution)
            }
            _ => Err(context.lost("it let go of the container before its end")),
        }
    }

    /// The result of a command that was started with `exec`.
    fn exec_result(&self, exit_code: Option<i32>, preamble: &str) -> Result<Execution> {
        let context = &self.engine.context;
        if self.pid.get().is_none() {
            return Err(if preamble.trim().is_empty() {
                context.lost("it gave none of the command's output")
            } else {
                context.unavailable(&format!("the command did not start: {preamble}"))
            });
        }
        let exit_code = exit_code.ok_or_else(|| context.lost("its command was killed"))?;
        // A failure is the command's own only if the container is still running.
        // guard: engine-failure-is-not-the-commands
        if exit_code != 0 {
            let no_op = ["exec", &self.container_name, "/bin/sh", "-c", ":"];
            self.engine.call(&no_op, CALL_TIMEOUT).map_err(in_doubt)?;
        }
        Ok(exited(exit_code))
    }
}

impl DelegatedProcess for AttachedProcess {
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        let lost = || self.engine.context.lost("its command cannot be followed");
        let mut client = self.client.lock().take().ok_or_else(lost)?;
        let _env_file = self.env_file.lock().take();
        let stdout = client.stdout.take().ok_or_else(lost)?;
        let stderr = client.stderr.take().ok_or_else(lost)?;

        let (stdout_sender, chunks) = mpsc::sync_channel(4);
        let stderr_sender = stdout_sender.clone();
        let preamble = thread::scope(|scope| {
            scope.spawn(move || forward(Stream::Stdout, stdout, &stdout_sender));
            let stderr_thread = scope.spawn(move || self.forward_stderr(stderr, &stderr_sender));
            for (stream, bytes) in &chunks {
                sink(stream, &bytes);
            }
            stderr_thread.join().unwrap_or_default()
        });
        let exit_code = client.wait().ok().and_then(|status| status.code());
        self.has_ended.store(true, Relaxed);
        match self.exec_mark {
            Some(_) => self.exec_result(exit_code, &preamble),
            None => self.main_result(exit_code, &preamble),
        }
    }

    fn signal(&self, signal: i32, whole_tree: bool) -> Result<()> {
        let name = &self.container_name;
        let is_kill = signal == SIGKILL;
        let signal = signal.to_string();
        let Some(mark) = &self.exec_mark else {
            return self.engine.call(&["kill", "--signal", &signal, name], CALL_TIMEOUT).map(drop);
        };
        let Some(pid) = self.pid.get() else {
            return Err(self.engine.context.unavailable("the command has not started"));
        };
        // Once the command has ended, another process may have its id.
        let pid = if self.has_ended.load(Relaxed) { String::new() } else { pid.to_string() };
        let mark = if whole_tree { mark } else { "" };
        let send = |user_flag: Option<&str>| {
            let mut arguments = Vec::from_iter(["exec"].into_iter().chain(user_flag));
            arguments.extend([name, "/bin/sh", "-c", SIGNAL, "sh", &signal, &pid, mark]);
            self.engine.call(&arguments, CALL_TIMEOUT).map(drop)
        };
        // Only a process's own user can read its mark, and only root can kill one that has become another user.
        let sent = send(self.user_flag.as_deref());
        if is_kill && self.profile == Profile::Dev { send(Some("--user=0")) } else { sent }
    }
}

fn forward(stream: Stream, mut reader: impl Read, sender: &OutputSender) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = reader.read(&mut buffer) {
        // The receiver outlives this thread, so sending cannot fail.
        let _ = sender.send((stream, buffer[..count].to_vec()));
    }
}

/// Podman's init exits with 1 if it cannot start the command. This gives a shell's 127 or 126 instead.
fn shell_exit_code(exit_code: i32, stderr: &str) -> i32 {
    let init_error = stderr.strip_prefix("ERROR (catatonit:").filter(|_| exit_code == 1);
    match init_error.and_then(|text| text.split_once("failed to exec pid1: ")) {
        Some((_, cause)) if cause.starts_with("No such file") => 127,
        Some(_) => 126,
        None => exit_code,
    }
}

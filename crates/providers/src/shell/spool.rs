//! Runs a command through a service whose own commands are short, take no input and give only text.
//!
//! The command is started in the background with its streams in files, which are then read in base64. So its
//! bytes are exact, a poll can be repeated, and the folder that holds them keeps it from starting twice.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use parking_lot::Mutex;
use pinfold_engine::{Execution, cancelled};
use pinfold_model::{Error, Exec, Result, Stream, WORKSPACE, code};
use pinfold_state::new_id;
use rustix::process::Signal;

use super::{MARK, SIGNAL, quote};
use crate::backend::{
    DelegatedProcess, DelegatedSandbox, InputSource, OutputSink, SIGTERM, exited,
};
use crate::context::{ProviderContext, in_doubt};
use crate::enforcement::check_variable_names;
use crate::http::Retry;

const PIECE_BYTES: usize = 2 << 20;
const UPLOAD_BYTES: u64 = 8 << 20;
/// It must fit in one argument, once it is in base64.
const MAX_SCRIPT_BYTES: usize = 90_000;

/// A service's own way of running a short script.
pub(crate) trait Console: Send + Sync {
    /// Gives what a script printed, on either stream.
    fn run(&self, script: &str, retry: Retry) -> Result<String>;

    /// `path` is below the workspace.
    fn upload(&self, path: &str, bytes: &[u8]) -> Result<()>;
}

pub(crate) struct SpooledProcess {
    context: ProviderContext,
    console: Box<dyn Console>,
    mark: String,
    script: String,
    input: Mutex<InputSource>,
    /// Whether it was launched, or was cancelled first.
    is_launched: OnceLock<bool>,
    running_since: Mutex<Option<Instant>>,
    has_ended: AtomicBool,
}

#[derive(Debug, PartialEq)]
struct PollReply {
    has_started: bool,
    status: Option<i32>,
    pieces: [Vec<u8>; 2],
}

impl SpooledProcess {
    pub(crate) fn start(
        context: &ProviderContext,
        console: Box<dyn Console>,
        sandbox: &DelegatedSandbox,
        exec: &Exec,
        input: InputSource,
    ) -> Result<Arc<dyn DelegatedProcess>> {
        check_variable_names(context, &exec.env)?;
        let mark = new_id();
        let folder = quote(exec.working_dir.as_ref().unwrap_or(&sandbox.folder));
        let variables = sandbox.variables.iter().chain(&exec.env);
        let exports =
            String::from_iter(variables.map(|(name, value)| format!(" {name}={}", quote(value))));
        let words = Vec::from_iter(exec.command.iter().map(|word| quote(word))).join(" ");
        let script = quote(&format!(
            "mkdir -p {folder} 2>/dev/null; cd {folder} && echo $$ >/tmp/.pinfold-{mark}/pid || exit\n\
             export {MARK}={mark}{exports}; exec {words}"
        ));
        match (exec.terminal, script.len()) {
            (Some(_), _) => return Err(context.unsupported("give a command a terminal")),
            (_, MAX_SCRIPT_BYTES..) => {
                return Err(context.unsupported("take so many arguments and variables"));
            }
            _ => {}
        }
        Ok(Arc::new(Self {
            context: context.clone(),
            console,
            mark,
            script,
            input: Mutex::new(input),
            is_launched: OnceLock::new(),
            running_since: None.into(),
            has_ended: AtomicBool::new(false),
        }))
    }

    fn run(&self, script: &str, retry: Retry) -> Result<String> {
        self.console.run(&format!("d=/tmp/.pinfold-{}\n{script}", self.mark), retry)
    }

    /// Uploads the command's input in pieces, and gives their paths.
    fn upload_input(&self) -> Result<String> {
        let (Some(mut input), mut paths) = (self.input.lock().take(), String::new()) else {
            return Ok(String::new());
        };
        for index in 0.. {
            let (mut piece, path) =
                (Vec::new(), format!("{WORKSPACE}/.pinfold-{}-{index}", self.mark));
            let read = input.by_ref().take(UPLOAD_BYTES).read_to_end(&mut piece);
            if read.map_err(|error| Error::io("read", "the input", error))? == 0
                || self.is_launched.get().is_some()
            {
                break;
            }
            self.console.upload(&path, &piece)?;
            paths += &format!(" {path}");
        }
        Ok(paths)
    }

    /// Waits up to a second for something new.
    fn poll(&self, [out, err]: [usize; 2]) -> Result<PollReply> {
        let script = format!(
            r#"cd $d || exit
            for _ in 1 2 3 4 5 6 7 8 9 10; do
                [ ! -e status -a $(wc -c <1) -le {out} -a $(wc -c <2) -le {err} ] || break
                sleep 0.1 2>/dev/null || sleep 1
            done
            status=$(cat status 2>/dev/null)
            echo "pinfold:$(cat pid 2>/dev/null):$status:"
            tail -c +$(({out} + 1)) 1 2>/dev/null | head -c {PIECE_BYTES} | base64 && echo :
            tail -c +$(({err} + 1)) 2 2>/dev/null | head -c {PIECE_BYTES} | base64 && echo :"#
        );
        let text = self.run(&script, Retry::Always).map_err(in_doubt)?;
        parse(&text).ok_or_else(|| {
            self.context.lost(&format!("the command's output cannot be read: {text}"))
        })
    }

    fn launch_and_poll(&self, sink: OutputSink) -> Result<Execution> {
        let inputs = self.upload_input()?;
        if !self.is_launched.get_or_init(|| true) {
            return Err(cancelled());
        }
        let launch = format!(
            r#"mkdir $d || exit
            cd $d; cat /dev/null{inputs} >0 && rm -f /tmp/.pinfold-none{inputs} && : >1 >2 || exit
            s=$(command -v setsid)
            $s sh -c "($s"' sh -c "$0" <0 >1 2>2); echo $? >s; mv s status' {} </dev/null >/dev/null 2>&1 &"#,
            self.script
        );
        let launched = match self.run(&launch, Retry::IfUnheard) {
            Err(lost) if lost.code == code::SANDBOX_FAILED => return Err(lost),
            // Whether it got through shows in the poll.
            other => other,
        };
        *self.running_since.lock() = Some(Instant::now());
        let (mut offsets, mut launch_errors) = ([0; 2], Vec::new());
        let (has_started, status) = loop {
            let poll = self
                .poll(offsets)
                .map_err(|error| launched.clone().map_or_else(in_doubt, |_| error))?;
            self.running_since.lock().take_if(|_| poll.status.is_some());
            for (stream, piece) in [Stream::Stdout, Stream::Stderr].into_iter().zip(&poll.pieces) {
                offsets[stream as usize] += piece.len();
                if poll.has_started || poll.status.is_none() {
                    sink(stream, piece)
                } else {
                    launch_errors.extend(piece)
                }
            }
            if let Some(status) =
                poll.status.filter(|_| poll.pieces.iter().all(|piece| piece.len() < PIECE_BYTES))
            {
                break (poll.has_started, status);
            }
        };
        self.has_ended.store(true, Relaxed);
        let _ = self.run("rm -rf $d", Retry::Never);
        match has_started {
            true => Ok(exited(status)),
            false => Err(self.context.unavailable(&format!(
                "the command did not start: {}",
                String::from_utf8_lossy(&launch_errors)
            ))),
        }
    }
}

impl DelegatedProcess for SpooledProcess {
    /// Slow input, or a slow reader of the output, can keep the polls from using the sandbox for any time.
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        thread::scope(|scope| {
            let (_following, ended) = mpsc::channel::<()>();
            if let Some(interval) = self.context.settings.keep_awake() {
                scope.spawn(move || {
                    while ended.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                        let _ = self.run("true", Retry::Never);
                    }
                });
            }
            self.launch_and_poll(sink)
        })
    }

    /// Carrying its input and output is not its own time.
    fn run_time(&self, _: Duration) -> Duration {
        self.running_since.lock().map(|since| since.elapsed()).unwrap_or_default()
    }

    fn signal(&self, signal: i32, whole_tree: bool) -> Result<()> {
        if !self.is_launched.get_or_init(|| false) {
            return Ok(());
        }
        // A shell starts its background commands with these two ignored.
        let is_ignored =
            [Signal::INT, Signal::QUIT].iter().any(|ignored| ignored.as_raw() == signal);
        let signal = if is_ignored { SIGTERM } else { signal };
        let mark = if whole_tree { &*self.mark } else { "''" };
        let root = if self.has_ended.load(Relaxed) { "pid=" } else { "pid=$(cat $d/pid) || exit" };
        let reply = self.run(
            &format!("{root}\nset -- {signal} \"$pid\" {mark}\n{SIGNAL}\necho sent"),
            Retry::IfUnheard,
        )?;
        if reply.contains("sent") {
            Ok(())
        } else {
            Err(self.context.unavailable("the command has not started"))
        }
    }
}

fn parse(text: &str) -> Option<PollReply> {
    let [pid, status, out, err, _] =
        text.split_once("pinfold:")?.1.splitn(5, ':').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let decode =
        |text: &str| BASE64_STANDARD.decode(text.split_whitespace().collect::<String>()).ok();
    let status = if status.is_empty() { None } else { Some(status.parse().ok()?) };
    Some(PollReply { has_started: !pid.is_empty(), status, pieces: [decode(out)?, decode(err)?] })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_poll_reads_back_whole_or_not_at_all(pieces: [Vec<u8>; 2], status: Option<i32>, cut in 2usize..99) {
            let [out, err] = pieces.clone().map(|piece| BASE64_STANDARD.encode(piece));
            let code = status.map(|code| code.to_string()).unwrap_or_default();
            let text = format!("a greeting: hi\npinfold:7:{code}:\n{out}\n:\n{err}\n:\n");
            prop_assert_eq!(parse(&text), Some(PollReply { has_started: true, status, pieces }));
            prop_assert_eq!(parse(&text[..text.len().saturating_sub(cut)]), None);
        }
    }
}

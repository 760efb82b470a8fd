//! Shows a build's steps on standard error, and keeps what `--json` says of them.
//!
//! Stages run side by side, so only whole lines are written, and each starts with its step's label.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::mem;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold::{Control, Notice, Order, Outcome};
use pinfold_engine::{BuildEvent, BuildStep};
use pinfold_log::escape_control_characters;
use rustix::stdio;
use serde::Serialize;
use signal_hook::consts::SIGTERM;

use crate::cli::output::FetchBar;
use crate::cli::stream::{StdioStream, Streams};
use crate::cli::{denials, signals};

/// A longer line of output is broken, so that a step cannot fill this process's memory.
const MAX_LINE_BYTES: usize = 16 * 1024;

#[derive(Serialize)]
pub(super) struct StepReport {
    number: usize,
    stage: Option<String>,
    line: Option<u32>,
    instruction: String,
    cached: bool,
    /// Absent if the step failed or was cancelled.
    duration_ms: Option<u64>,
    /// Of a `RUN`, or of each download of an `ADD`.
    outcomes: Vec<Outcome>,
}

pub(super) struct Progress<'a> {
    control: &'a Control,
    is_quiet: bool,
    keeps_steps: bool,
    state: Mutex<State>,
}

struct State {
    stderr: Box<StdioStream>,
    has_lost_reader: bool,
    bar: FetchBar,
    /// Those that have been shown. Every step has the same ones about its sandbox.
    warnings: BTreeSet<String>,
    /// The steps that have started and not finished, by number.
    running: BTreeMap<usize, RunningStep>,
    finished: Vec<StepReport>,
}

struct RunningStep {
    step: BuildStep,
    output: LineBuffer,
    outcomes: Vec<Outcome>,
}

impl<'a> Progress<'a> {
    /// The build is cancelled through `control` if standard error can no longer be written.
    pub(super) fn new(control: &'a Control, is_quiet: bool, keeps_steps: bool) -> Self {
        let state = State {
            stderr: Streams::default().open(stdio::stderr(), "write to", "standard error"),
            has_lost_reader: false,
            bar: FetchBar::default(),
            warnings: BTreeSet::new(),
            running: BTreeMap::new(),
            finished: Vec::new(),
        };
        Self { control, is_quiet, keeps_steps, state: Mutex::new(state) }
    }

    pub(super) fn show(&self, event: BuildEvent) {
        if !matches!(event, BuildEvent::Notice(Notice::Warning(_))) {
            signals::note_build_has_work();
        }
        let state = &mut *self.state.lock();
        match event {
            BuildEvent::Started(step) => {
                state.running(step);
                self.print(state, step, [step.text.clone()]);
            }
            BuildEvent::Output(step, bytes) => {
                let lines = state.running(step).output.push(bytes);
                self.print_output(state, step, lines);
            }
            BuildEvent::Ran(step, outcome) => {
                let running = state.running(step);
                running.outcomes.extend(self.keeps_steps.then(|| outcome.clone()));
                let last_line = running.output.take_rest();
                self.print_output(state, step, last_line);
                if !state.has_lost_reader {
                    denials::explain(outcome, None);
                }
            }
            BuildEvent::Finished { step, is_cached, duration } => {
                self.finish_step(state, step, is_cached, duration);
            }
            BuildEvent::Notice(Notice::Fetching { .. }) if self.is_quiet => {}
            BuildEvent::Notice(Notice::Warning(text)) if !state.warnings.insert(text.clone()) => {}
            BuildEvent::Notice(notice) => state.bar.show(&notice),
        }
    }

    /// Gives the steps in the order of the file, and whether standard error was lost.
    pub(super) fn finish(self) -> (Vec<StepReport>, bool) {
        let state = &mut *self.state.lock();
        for RunningStep { step, mut output, outcomes } in
            mem::take(&mut state.running).into_values()
        {
            self.print_output(state, &step, output.take_rest());
            self.print(state, &step, ["did not finish".to_owned()]);
            state.finished.push(StepReport::new(&step, outcomes));
        }
        state.bar.clear();
        state.finished.sort_by_key(|step| step.number);
        (mem::take(&mut state.finished), state.has_lost_reader)
    }

    fn finish_step(&self, state: &mut State, step: &BuildStep, cached: bool, duration: Duration) {
        let verdict = format!("{} in {}", if cached { "cached" } else { "done" }, time(duration));
        let (line, outcomes) = match state.running.remove(&step.number) {
            Some(mut running) => {
                self.print_output(state, step, running.output.take_rest());
                (verdict, running.outcomes)
            }
            None => (format!("{} ({verdict})", step.text), Vec::new()),
        };
        self.print(state, step, [line]);
        let duration_ms = Some(duration.as_millis() as u64);
        state.finished.push(StepReport { cached, duration_ms, ..StepReport::new(step, outcomes) });
    }

    fn print_output(
        &self,
        state: &mut State,
        step: &BuildStep,
        lines: impl IntoIterator<Item = String>,
    ) {
        self.print(state, step, lines.into_iter().map(|line| format!("| {line}")));
    }

    fn print(&self, state: &mut State, step: &BuildStep, lines: impl IntoIterator<Item = String>) {
        if self.is_quiet || state.has_lost_reader {
            return;
        }
        let label = label(step);
        let text: String =
            lines.into_iter().map(|line| harmless(&format!("{label} {line}")) + "\n").collect();
        // Dropping the bar clears it. A cleared one would not be drawn again for the next pull.
        state.bar = FetchBar::default();
        if state.stderr.write_all(text.as_bytes()).is_err() {
            state.has_lost_reader = true;
            // guard: build-ends-with-its-reader
            self.control.send(Order::Cancel(SIGTERM));
        }
    }
}

impl State {
    fn running(&mut self, step: &BuildStep) -> &mut RunningStep {
        self.running.entry(step.number).or_insert_with(|| RunningStep {
            step: step.clone(),
            output: LineBuffer::default(),
            outcomes: Vec::new(),
        })
    }
}

impl StepReport {
    fn new(step: &BuildStep, outcomes: Vec<Outcome>) -> Self {
        Self {
            number: step.number,
            stage: step.stage.clone(),
            line: step.line,
            instruction: step.text.clone(),
            cached: false,
            duration_ms: None,
            outcomes,
        }
    }
}

fn label(BuildStep { number, count, stage, .. }: &BuildStep) -> String {
    match stage {
        Some(stage) => format!("[{number}/{count} {stage}]"),
        None => format!("[{number}/{count}]"),
    }
}

fn time(duration: Duration) -> String {
    match duration.as_millis() {
        millis @ 0..1000 => format!("{millis} ms"),
        _ => format!("{:.1} s", duration.as_secs_f64()),
    }
}

/// A Dockerfile and its commands must not be able to drive the terminal. Tabs cannot, so they stay.
fn harmless(line: &str) -> String {
    // guard: build-output-cannot-drive-the-terminal
    let pieces: Vec<_> = line.split('\t').map(escape_control_characters).collect();
    pieces.join("\t")
}

/// Gathers one step's output into lines. Of a line that is redrawn after `\r`, as a progress bar is, only the
/// last state is kept.
#[derive(Default)]
struct LineBuffer {
    line: Vec<u8>,
    is_after_return: bool,
}

impl LineBuffer {
    /// Gives the lines that `bytes` complete.
    fn push(&mut self, bytes: &[u8]) -> Vec<String> {
        let mut lines = Vec::new();
        for &byte in bytes {
            let was_after_return = mem::replace(&mut self.is_after_return, byte == b'\r');
            match byte {
                b'\r' => {}
                b'\n' => lines.push(self.take()),
                _ => {
                    if was_after_return {
                        self.line.clear();
                    }
                    if self.must_break_before(byte) {
                        lines.push(self.take());
                    }
                    self.line.push(byte);
                }
            }
        }
        lines
    }

    /// A full line waits for the end of a character, which takes at most three more bytes.
    fn must_break_before(&self, byte: u8) -> bool {
        let continues_character = byte & 0b1100_0000 == 0b1000_0000;
        self.line.len() >= MAX_LINE_BYTES + if continues_character { 3 } else { 0 }
    }

    fn take_rest(&mut self) -> Option<String> {
        (!self.line.is_empty()).then(|| self.take())
    }

    fn take(&mut self) -> String {
        String::from_utf8_lossy(&mem::take(&mut self.line)).into_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(text: &[u8], piece_bytes: usize) -> Vec<String> {
        let mut buffer = LineBuffer::default();
        let mut lines: Vec<_> =
            text.chunks(piece_bytes).flat_map(|piece| buffer.push(piece)).collect();
        lines.extend(buffer.take_rest());
        lines
    }

    #[test]
    fn lines_do_not_depend_on_how_the_output_arrives() {
        let text = "één\r\n\n10%\r50%\r100%\r\r\nlast".as_bytes();
        for piece_bytes in 1..=text.len() {
            assert_eq!(lines(text, piece_bytes), ["één", "", "100%", "last"]);
        }
    }

    #[test]
    fn an_endless_line_is_broken_between_characters() {
        let text = "€".repeat(MAX_LINE_BYTES);
        let broken = lines(text.as_bytes(), 1000);
        assert!(broken.iter().all(|line| line.len() <= MAX_LINE_BYTES + 3));
        assert_eq!(broken.concat(), text);
        assert_eq!(lines(&[0x80; 3 * MAX_LINE_BYTES], 1000).len(), 3);
    }
}

//! Everything that Pinfold itself prints: data on standard output, and all else on standard error.

use std::env;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::sync::OnceLock;

use indicatif::{ProgressBar, ProgressStyle};
use pinfold::{Error, Notice, Result};
use pinfold_log::escape_control_characters;
use pinfold_model::dollars;
use pinfold_state::now_unix;
use rustix::termios::{OutputModes, tcgetattr};
use serde::Serialize;

/// The terminal's codes for the colours of labels.
const RED: u8 = 31;
const YELLOW: u8 = 33;
const CYAN: u8 = 36;

/// Prints a line on standard output.
pub(super) fn data(text: &str) -> Result<()> {
    check_stdout_write(writeln!(io::stdout(), "{text}"))
}

/// Prints text on standard output, and adds no newline.
pub(super) fn text(text: &str) -> Result<()> {
    check_stdout_write(io::stdout().write_all(text.as_bytes()))
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    check_stdout_write(write_json(io::stdout().lock(), value))
}

pub(super) fn write_json(writer: impl Write, value: &impl Serialize) -> io::Result<()> {
    let mut writer = BufWriter::new(writer);
    serde_json::to_writer_pretty(&mut writer, value)?;
    writeln!(writer)?;
    writer.flush()
}

/// A closed pipe is no error: a reader such as `head` has seen enough.
fn check_stdout_write(result: io::Result<()>) -> Result<()> {
    match result {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::io("write to", "standard output", error))
        }
        _ => Ok(()),
    }
}

/// Prints rows in aligned columns.
pub(super) fn table<const N: usize>(rows: &[[String; N]]) -> Result<()> {
    let widths: [_; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    for row in rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(widths) {
            line += &format!("{cell:width$}  ");
        }
        data(&escape_control_characters(line.trim_end()))?;
    }
    Ok(())
}

/// Prints `items` as JSON, or as a table with a `row` for each.
pub(super) fn listing<T: Serialize, const N: usize>(
    as_json: bool,
    heading: [&str; N],
    items: &[T],
    row: fn(&T) -> [String; N],
) -> Result<()> {
    if as_json {
        return json(&items);
    }
    let mut rows = vec![heading.map(String::from)];
    rows.extend(items.iter().map(row));
    table(&rows)
}

/// How long ago a time was, in minutes up to two hours, then in hours up to two days.
pub(super) fn ago(unix_time: u64) -> String {
    match now_unix().saturating_sub(unix_time) / 60 {
        minutes @ 0..120 => format!("{minutes} min ago"),
        minutes @ 120..2880 => format!("{} h ago", minutes / 60),
        minutes => format!("{} days ago", minutes / 1440),
    }
}

/// Prints text on standard error, and adds no newline. A failure is ignored, since there is nowhere left
/// to report it.
pub(super) fn prompt(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Prints a line on standard error, in one write so that it is not mixed with a job's output.
pub(super) fn stderr_line(line: &str) {
    // A terminal in raw mode, as it is while a job has it, does not return to the left edge by itself.
    let is_raw =
        tcgetattr(io::stderr()).is_ok_and(|modes| !modes.output_modes.contains(OutputModes::OPOST));
    let ending = if is_raw { "\r\n" } else { "\n" };
    prompt(&format!("{line}{ending}"));
}

pub(super) fn error(error: &Error) {
    labelled(RED, &format!("error[{}]", error.code), &error.message);
    labelled(CYAN, "hint", &error.hint);
}

/// As [`error`], for a message whose later lines quote a command's output.
#[cfg(local)]
pub(super) fn error_with_lines(error: &Error) {
    let mut lines = error.message.lines();
    labelled(RED, &format!("error[{}]", error.code), lines.next().unwrap_or_default());
    for line in lines {
        // Each is indented, so that none can pass for a line of Pinfold's own.
        stderr_line(&format!("  {}", escape_control_characters(&line.replace('\t', "    "))));
    }
    labelled(CYAN, "hint", &error.hint);
}

pub(super) fn warning(text: &str) {
    labelled(YELLOW, "warning", text);
}

fn labelled(colour: u8, label: &str, text: &str) {
    let is_coloured =
        io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let label =
        if is_coloured { format!("\x1b[1;{colour}m{label}\x1b[0m") } else { label.to_owned() };
    // Messages quote images and registries, which must not be able to drive the terminal.
    stderr_line(&format!("pinfold: {label}: {}", escape_control_characters(text)));
}

/// The progress bar of an image's download. It appears on first use, and only on a terminal.
#[derive(Default)]
pub(super) struct FetchBar(OnceLock<ProgressBar>);

impl FetchBar {
    /// Shows a notice from the engine: progress on the bar, and anything else as a line in its place.
    pub(super) fn show(&self, notice: &Notice) {
        match notice {
            Notice::Fetching { done_bytes, total_bytes } => self.update(*done_bytes, *total_bytes),
            _ => self.clear(),
        }
        match notice {
            Notice::Warning(text) => warning(text),
            Notice::NoArtifactMatches { pattern } => {
                warning(&format!("no file matches the artifact pattern {pattern:?}"))
            }
            Notice::AwaitingApproval { id, reserved_usd } => {
                let amount = dollars(*reserved_usd);
                labelled(
                    CYAN,
                    "waiting",
                    &format!("{amount} needs `pinfold approve {id}`, or `deny`"),
                );
            }
            Notice::Published(port) => {
                labelled(CYAN, "note", &format!("port {} is open at {}", port.port, port.host));
            }
            Notice::Repeat { id } => {
                labelled(CYAN, "note", &format!("this repeats {id}, and runs nothing"));
            }
            _ => {}
        }
    }

    pub(super) fn update(&self, done_bytes: u64, total_bytes: u64) {
        let bar = self.0.get_or_init(|| {
            let style = ProgressStyle::with_template(
                "fetching [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec}",
            );
            ProgressBar::new(total_bytes)
                .with_style(style.expect("a valid template").progress_chars("=> "))
        });
        bar.set_length(total_bytes);
        bar.set_position(done_bytes);
    }

    pub(super) fn clear(&self) {
        if let Some(bar) = self.0.get().filter(|bar| !bar.is_finished()) {
            bar.finish_and_clear();
        }
    }
}

impl Drop for FetchBar {
    fn drop(&mut self) {
        self.clear();
    }
}

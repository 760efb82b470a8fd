//! The one owner of what Pinfold itself prints: data on stdout, and all else on stderr.

use std::env;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::sync::OnceLock;

use indicatif::{ProgressBar, ProgressStyle};
use pinfold::{Error, Notice, Result};
use pinfold_engine::now_unix;
use pinfold_model::dollars;
use serde::Serialize;

pub(super) fn data(text: &str) -> Result<()> {
    written(writeln!(io::stdout(), "{text}"))
}

/// Adds no newline.
pub(super) fn text(text: &str) -> Result<()> {
    written(io::stdout().write_all(text.as_bytes()))
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    written(write_json(io::stdout().lock(), value))
}

pub(super) fn write_json(to: impl Write, value: &impl Serialize) -> io::Result<()> {
    let mut to = BufWriter::new(to);
    serde_json::to_writer_pretty(&mut to, value)?;
    writeln!(to)?;
    to.flush()
}

/// A reader that has seen enough is no error.
fn written(result: io::Result<()>) -> Result<()> {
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
    rows.iter().try_for_each(|row| {
        let line: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        data(&printable(line.trim_end()))
    })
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
    table(&[heading.map(String::from)].into_iter().chain(items.iter().map(row)).collect::<Vec<_>>())
}

pub(super) fn ago(unix_time: u64) -> String {
    match now_unix().saturating_sub(unix_time) / 60 {
        minutes @ 0..120 => format!("{minutes} min ago"),
        minutes @ 120..2880 => format!("{} h ago", minutes / 60),
        minutes => format!("{} days ago", minutes / 1440),
    }
}

pub(super) fn prompt(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

pub(super) fn error(error: &Error) {
    remark("31", &format!("error[{}]", error.code), &error.message);
    remark("36", "hint", &error.hint);
}

pub(super) fn warning(text: &str) {
    remark("33", "warning", text);
}

fn remark(colour: &str, label: &str, text: &str) {
    let coloured =
        io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let label = if coloured { format!("\x1b[1;{colour}m{label}\x1b[0m") } else { label.to_owned() };
    let _ = io::stderr().write_all(format!("pinfold: {label}: {}\n", printable(text)).as_bytes());
}

/// Messages quote images and registries, which must not be able to drive the terminal.
fn printable(text: &str) -> String {
    let escape =
        |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// A progress bar that appears on first use, and only on a terminal.
#[derive(Default)]
pub(super) struct FetchBar(OnceLock<ProgressBar>);

impl FetchBar {
    pub(super) fn show(&self, notice: &Notice) {
        match notice {
            Notice::Fetching { done_bytes, total_bytes } => self.update(*done_bytes, *total_bytes),
            _ => self.clear(),
        }
        match notice {
            Notice::Warning(text) => warning(text),
            Notice::AwaitingApproval { id, reserved_usd } => {
                let amount = dollars(*reserved_usd);
                remark(
                    "36",
                    "waiting",
                    &format!("{amount} needs `pinfold approve {id}`, or `deny`"),
                );
            }
            Notice::Repeat { id } => {
                remark("36", "note", &format!("this repeats {id}, and runs nothing"))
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

//! A supervisor's own log, which `pinfold session logs ID --supervisor` shows.
//!
//! By default it has every step of the session's start and end, and in between only changes of state and
//! failures, so that running a command writes nothing. Its creator's `--verbose` or `PINFOLD_LOG` overrides
//! that. Other libraries' events
//! are always left out, since they can quote URLs and headers.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use pinfold_log::{LogFilter, SystemTime, text_subscriber};
use pinfold_model::{Error, Result};
use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::layer::SubscriberExt;

const CURRENT_FILE: &str = "supervisor.log";
const PREVIOUS_FILE: &str = "supervisor.log.1";
/// For each of the two files.
const MAX_FILE_BYTES: u64 = 128 << 10;
const MAX_LINE_BYTES: usize = 8 << 10;

/// Whether the supervisor is between its start and its end.
static IS_SERVING: AtomicBool = AtomicBool::new(false);

/// Sends this process's tracing to the session's folder.
pub(super) fn start(folder: &Path) {
    let chosen = LogFilter::current();
    let is_default = *chosen == LogFilter::default();
    let filter = if is_default { chosen.clone().verbose() } else { chosen.clone() };
    let file = Mutex::new(RotatingFile::new(folder));
    // Diagnostics that the disk will not take must not harm the session.
    let write_line = move |line: &str| drop(file.lock().append_line(line));
    let quiet_while_serving = dynamic_filter_fn(move |metadata, _| {
        !is_default || !IS_SERVING.load(Relaxed) || *metadata.level() <= Level::INFO
    });
    let subscriber = text_subscriber(filter, SystemTime, write_line).with(quiet_while_serving);
    // This fails only if the embedding program has set a subscriber before `pinfold::init`.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

pub(super) fn set_serving(is_serving: bool) {
    IS_SERVING.store(is_serving, Relaxed);
}

/// All that is kept of the diagnostics in a session's folder, oldest first.
pub(crate) fn read_diagnostics(folder: &Path) -> Result<String> {
    let mut text = String::new();
    for path in [PREVIOUS_FILE, CURRENT_FILE].map(|name| folder.join(name)) {
        match fs::read(&path) {
            Ok(bytes) => text += &String::from_utf8_lossy(&bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(Error::io("read", &path, error)),
        }
    }
    Ok(text)
}

/// Appends to a file, which takes the place of the previous one when it is full.
struct RotatingFile {
    folder: PathBuf,
    file: Option<File>,
    size: u64,
}

impl RotatingFile {
    fn new(folder: &Path) -> Self {
        let size = fs::metadata(folder.join(CURRENT_FILE)).map_or(0, |metadata| metadata.len());
        Self { folder: folder.to_owned(), file: None, size }
    }

    fn append_line(&mut self, line: &str) -> io::Result<()> {
        let line = format!("{}\n", &line[..line.floor_char_boundary(MAX_LINE_BYTES)]);
        let path = self.folder.join(CURRENT_FILE);
        if self.size + line.len() as u64 > MAX_FILE_BYTES {
            fs::rename(&path, self.folder.join(PREVIOUS_FILE))?;
            self.file = None;
            self.size = 0;
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(File::options().append(true).create(true).open(&path)?),
        };
        self.size += line.len() as u64;
        file.write_all(line.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn diagnostics_keep_their_latest_lines_within_a_bound_across_runs() {
        let folder = tempfile::tempdir().unwrap();
        for run in 0..3 {
            let mut file = RotatingFile::new(folder.path());
            for line in 0..10_000 {
                file.append_line(&format!("run {run}, line {line}")).unwrap();
            }
        }
        let text = read_diagnostics(folder.path()).unwrap();
        assert!((MAX_FILE_BYTES..=2 * MAX_FILE_BYTES).contains(&(text.len() as u64)));
        assert!(text.starts_with("run ") && text.ends_with("run 2, line 9999\n"));
    }
}

//! Reads and writes the small text files of `/proc`, `/sys` and cgroups.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

/// `fs::read_to_string` first asks for the file's size, which these files do not know, and then starts with tiny
/// reads. A job's start and end read about ten of them.
pub(crate) fn read(path: impl AsRef<Path>) -> io::Result<String> {
    let mut text = String::with_capacity(4096);
    // Through `take`, the standard library does not ask for the size.
    File::open(path)?.take(u64::MAX).read_to_string(&mut text)?;
    Ok(text)
}

/// Unlike `fs::write`, this never tries to create the file, so a missing one is reported as missing.
pub(crate) fn write(path: impl AsRef<Path>, text: &str) -> io::Result<()> {
    File::options().write(true).open(path)?.write_all(text.as_bytes())
}

//! Reads the files of a `multipart/form-data` body as they arrive, in bounded memory.
//!
//! The crates for this are asynchronous, and hold all that precedes a boundary that never comes.

use std::io::{self, ErrorKind, Read};

use memchr::memmem;
use pinfold_model::{Error, Result};

use crate::failure::invalid;

const CHUNK_BYTES: usize = 64 << 10;
const MAX_HEAD_BYTES: usize = 16 << 10;
/// Other fields before a file, and the size of each.
const MAX_SKIPPED: usize = 8;
const MAX_SKIPPED_BYTES: u64 = 16 << 10;

/// Reading it gives the present part's bytes.
pub(super) struct Parts<R> {
    from: R,
    /// With the line break and the dashes before it.
    delimiter: Vec<u8>,
    unread: Vec<u8>,
}

impl<R: Read> Parts<R> {
    pub(super) fn new(content_type: &str, from: R) -> Result<Self> {
        let boundary =
            parameter(content_type, "boundary").filter(|own| (1..=70).contains(&own.len()));
        let delimiter = format!("\r\n--{}", boundary.ok_or_else(malformed)?).into_bytes();
        // The first boundary need not follow a line break.
        Ok(Self { from, delimiter, unread: b"\r\n".to_vec() })
    }

    /// Moves on to the next field named `file`, and gives its file name.
    pub(super) fn next_file(&mut self) -> Result<Option<String>> {
        for _ in 0..=MAX_SKIPPED {
            let Some(disposition) = self.next_part().map_err(|_| malformed())? else {
                return Ok(None);
            };
            if parameter(&disposition, "name").as_deref() == Some("file") {
                return Ok(Some(parameter(&disposition, "filename").unwrap_or_default()));
            }
        }
        Err(malformed())
    }

    /// Gives its `Content-Disposition`.
    fn next_part(&mut self) -> io::Result<Option<String>> {
        // A compressed body could make gigabytes of what is only thrown away.
        if io::copy(&mut self.take(MAX_SKIPPED_BYTES), &mut io::sink())? == MAX_SKIPPED_BYTES {
            return Err(ErrorKind::InvalidData.into());
        }
        let start = self.delimiter.len() + 2;
        loop {
            let mut headers = [httparse::EMPTY_HEADER; 16];
            let head = match self.unread.get(self.delimiter.len()..start) {
                Some(b"--") => return Ok(None),
                Some(b"\r\n") => httparse::parse_headers(&self.unread[start..], &mut headers)
                    .map_err(io::Error::other)?,
                Some(_) => return Err(ErrorKind::InvalidData.into()),
                None => httparse::Status::Partial,
            };
            if let httparse::Status::Complete((length, headers)) = head {
                let found = headers
                    .iter()
                    .find(|header| header.name.eq_ignore_ascii_case("content-disposition"));
                let disposition =
                    String::from_utf8(found.map_or(&[][..], |header| header.value).into());
                self.unread.drain(..start + length);
                return disposition.map(Some).map_err(io::Error::other);
            }
            if self.unread.len() > MAX_HEAD_BYTES {
                return Err(ErrorKind::InvalidData.into());
            }
            self.fill()?;
        }
    }

    /// A form ends with a boundary, so the body's end is always too early.
    fn fill(&mut self) -> io::Result<()> {
        match (&mut self.from).take(CHUNK_BYTES as u64).read_to_end(&mut self.unread)? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

impl<R: Read> Read for Parts<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let ready = loop {
            let window = &self.unread[..self.unread.len().min(buffer.len() + self.delimiter.len())];
            match memmem::find(window, &self.delimiter) {
                Some(end) => break end,
                // The last bytes may be the start of a delimiter.
                None if window.len() >= self.delimiter.len() => {
                    break window.len() + 1 - self.delimiter.len();
                }
                None => self.fill()?,
            }
        };
        let count = ready.min(buffer.len());
        buffer[..count].copy_from_slice(&self.unread[..count]);
        self.unread.drain(..count);
        Ok(count)
    }
}

/// Of a header such as `form-data; name="file"`.
fn parameter(header: &str, wanted: &str) -> Option<String> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (name, after) = rest.split_once('=')?;
        let (value, after) = match after.strip_prefix('"') {
            Some(quoted) => unquote(quoted)?,
            None => after
                .split_once(';')
                .map_or((after.trim().into(), ""), |(own, after)| (own.trim().into(), after)),
        };
        if name.trim_matches([' ', '\t', ';']).eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        rest = after;
    }
}

/// Also gives what follows the closing quote. Browsers leave a backslash as it is, so it escapes little.
fn unquote(quoted: &str) -> Option<(String, &str)> {
    let (mut value, mut letters) = (String::new(), quoted.chars());
    loop {
        match letters.next()? {
            '"' => return Some((value, letters.as_str())),
            '\\' if letters.as_str().starts_with(['"', '\\']) => value.extend(letters.next()),
            letter => value.push(letter),
        }
    }
}

fn malformed() -> Error {
    invalid("the body is not a whole multipart form", "send each file in a field named `file`")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn files(body: &[u8]) -> Option<Vec<(String, Vec<u8>)>> {
        let (mut parts, mut files) =
            (Parts::new("multipart/form-data; boundary=b-b", body).ok()?, Vec::new());
        while let Some(name) = parts.next_file().ok()? {
            let mut bytes = Vec::new();
            parts.read_to_end(&mut bytes).ok()?;
            files.push((name, bytes));
        }
        Some(files)
    }

    #[test]
    fn little_is_skipped() {
        let form = |count, size| {
            format!("{}--b-b--", format!("--b-b\r\n\r\n{:size$}\r\n", "").repeat(count))
        };
        let read = [form(8, 100), form(9, 100), form(1, 20_000)].map(|form| files(form.as_bytes()));
        assert_eq!(read, [Some(Vec::new()), None, None]);
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_form_gives_its_files_and_one_that_is_cut_fails(
            sent in prop::collection::vec(("[a-zé/;= \"\\\\]{1,12}", "(\r\n|\r\n--b-|-|x){0,9}", 0..3usize), 0..4),
            cut: prop::sample::Index,
        ) {
            // Some end about where a chunk does.
            let fill = |text: &String, size: usize| [vec![b'.'; [0, CHUNK_BYTES - 150, 70_000][size]], text.clone().into()].concat();
            let sent: Vec<_> = sent.iter().map(|(name, text, size)| (name.clone(), fill(text, *size))).collect();
            let mut body = b"--b-b\r\nContent-Disposition: form-data; name=other\r\n\r\nskipped\r\n".to_vec();
            for (name, bytes) in &sent {
                let name = name.replace('\\', "\\\\").replace('"', "\\\"");
                let head = format!("--b-b\r\ncontent-disposition: form-data; name=\"file\"; filename=\"{name}\"\r\n\r\n");
                body.extend([head.as_bytes(), bytes, b"\r\n"].concat());
            }
            body.extend(b"--b-b--");
            prop_assert_eq!(files(&body), Some(sent));
            prop_assert_eq!(files(&body[..cut.index(body.len())]), None);
        }
    }
}

//! Reads the files of a `multipart/form-data` body as they arrive, in bounded memory.
//!
//! The crates for this are asynchronous, and buffer everything that precedes a boundary, even if it never comes.

use std::io::{self, Read};
use std::string::FromUtf8Error;

use memchr::memmem;
use pinfold_model::{Error, code};

const CHUNK_BYTES: usize = 64 << 10;
/// RFC 2046's limit.
const MAX_BOUNDARY_BYTES: usize = 70;
const MAX_PART_HEADERS: usize = 16;
const MAX_PART_HEADER_BYTES: usize = 16 << 10;
/// Limits on the other fields before a file. A compressed body could otherwise make gigabytes that are only skipped.
const MAX_SKIPPED_FIELDS: usize = 8;
const MAX_SKIPPED_FIELD_BYTES: u64 = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub(super) enum MultipartError {
    #[error("its Content-Type has no valid boundary")]
    NoBoundary,
    #[error("it has too much that is not a file")]
    TooMuchSkipped,
    #[error("a boundary is followed by neither a line break nor `--`")]
    BadBoundary,
    #[error("a part's headers are too long")]
    HeadersTooLong,
    #[error("a part's headers cannot be read: {0}")]
    BadHeaders(#[from] httparse::Error),
    #[error("a part's Content-Disposition is not UTF-8")]
    DispositionNotText(#[from] FromUtf8Error),
    #[error("it is cut short or corrupt")]
    Unreadable(#[from] io::Error),
}

impl From<MultipartError> for Error {
    fn from(error: MultipartError) -> Self {
        Self::from_source(code::INVALID_REQUEST, error, "send each file in a field named `file`")
            .context("the body is not a whole multipart form")
    }
}

/// Reading from it gives the bytes of the current part.
pub(super) struct MultipartReader<R> {
    body: R,
    /// The boundary, with the line break and the two dashes before it.
    delimiter: Vec<u8>,
    buffer: Vec<u8>,
}

impl<R: Read> MultipartReader<R> {
    pub(super) fn new(content_type: &str, body: R) -> Result<Self, MultipartError> {
        let boundary = header_parameter(content_type, "boundary")
            .filter(|boundary| (1..=MAX_BOUNDARY_BYTES).contains(&boundary.len()))
            .ok_or(MultipartError::NoBoundary)?;
        let delimiter = format!("\r\n--{boundary}").into_bytes();
        // The first boundary need not follow a line break, so one is supplied.
        Ok(Self { body, delimiter, buffer: b"\r\n".to_vec() })
    }

    /// Moves on to the next field named `file`, and gives its file name. Gives `None` at the end of the form.
    pub(super) fn next_file(&mut self) -> Result<Option<String>, MultipartError> {
        for _ in 0..=MAX_SKIPPED_FIELDS {
            let Some(disposition) = self.next_part()? else { return Ok(None) };
            if header_parameter(&disposition, "name").as_deref() == Some("file") {
                return Ok(Some(header_parameter(&disposition, "filename").unwrap_or_default()));
            }
        }
        Err(MultipartError::TooMuchSkipped)
    }

    /// Skips the rest of the current part, and gives the next one's `Content-Disposition`.
    fn next_part(&mut self) -> Result<Option<String>, MultipartError> {
        let skipped = io::copy(&mut self.take(MAX_SKIPPED_FIELD_BYTES), &mut io::sink())?;
        if skipped == MAX_SKIPPED_FIELD_BYTES {
            return Err(MultipartError::TooMuchSkipped);
        }
        // The buffer now starts with a delimiter. The two bytes after that say whether another part follows.
        let headers_start = self.delimiter.len() + 2;
        loop {
            let mut headers = [httparse::EMPTY_HEADER; MAX_PART_HEADERS];
            let parsed = match self.buffer.get(self.delimiter.len()..headers_start) {
                Some(b"--") => return Ok(None),
                Some(b"\r\n") => {
                    httparse::parse_headers(&self.buffer[headers_start..], &mut headers)?
                }
                Some(_) => return Err(MultipartError::BadBoundary),
                None => httparse::Status::Partial,
            };
            if let httparse::Status::Complete((headers_length, headers)) = parsed {
                let disposition = headers
                    .iter()
                    .find(|header| header.name.eq_ignore_ascii_case("content-disposition"))
                    .map(|header| header.value.to_vec());
                self.buffer.drain(..headers_start + headers_length);
                return Ok(Some(String::from_utf8(disposition.unwrap_or_default())?));
            }
            if self.buffer.len() > MAX_PART_HEADER_BYTES {
                return Err(MultipartError::HeadersTooLong);
            }
            self.fill_buffer()?;
        }
    }

    /// A form ends with a boundary, so whenever more is needed, the end of the body is an error.
    fn fill_buffer(&mut self) -> io::Result<()> {
        match (&mut self.body).take(CHUNK_BYTES as u64).read_to_end(&mut self.buffer)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

impl<R: Read> Read for MultipartReader<R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let part_bytes = loop {
            let window_length = self.buffer.len().min(output.len() + self.delimiter.len());
            match memmem::find(&self.buffer[..window_length], &self.delimiter) {
                Some(part_end) => break part_end,
                // The window's last bytes are held back, since they may be the start of a delimiter.
                None if window_length >= self.delimiter.len() => {
                    break window_length + 1 - self.delimiter.len();
                }
                None => self.fill_buffer()?,
            }
        };
        let count = part_bytes.min(output.len());
        output[..count].copy_from_slice(&self.buffer[..count]);
        self.buffer.drain(..count);
        Ok(count)
    }
}

/// Finds a parameter in a header's value, such as `name` in `form-data; name="file"`.
fn header_parameter(header: &str, wanted: &str) -> Option<String> {
    let (_, mut rest) = header.split_once(';')?;
    loop {
        let (name, after_name) = rest.split_once('=')?;
        let (value, after_value) = match after_name.strip_prefix('"') {
            Some(quoted) => unquote(quoted)?,
            None => {
                let (value, after_value) = after_name.split_once(';').unwrap_or((after_name, ""));
                (value.trim().to_owned(), after_value)
            }
        };
        if name.trim_matches([' ', '\t', ';']).eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        rest = after_value;
    }
}

/// Gives the text up to the closing quote, and what follows that. Browsers send a backslash as it is, so here it
/// escapes only a quote or another backslash.
fn unquote(quoted: &str) -> Option<(String, &str)> {
    let mut value = String::new();
    let mut characters = quoted.chars();
    loop {
        match characters.next()? {
            '"' => return Some((value, characters.as_str())),
            '\\' if characters.as_str().starts_with(['"', '\\']) => value.extend(characters.next()),
            character => value.push(character),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Each file's name and contents.
    fn read_files(body: &[u8]) -> Result<Vec<(String, Vec<u8>)>, MultipartError> {
        let mut form = MultipartReader::new("multipart/form-data; boundary=b-b", body)?;
        let mut files = Vec::new();
        while let Some(name) = form.next_file()? {
            let mut contents = Vec::new();
            form.read_to_end(&mut contents)?;
            files.push((name, contents));
        }
        Ok(files)
    }

    #[test]
    fn only_a_few_small_fields_are_skipped() {
        let read_fields = |count, size| {
            let field = format!("--b-b\r\n\r\n{:size$}\r\n", "");
            read_files(format!("{}--b-b--", field.repeat(count)).as_bytes())
        };
        assert_eq!(read_fields(8, 100).unwrap(), []);
        assert!(matches!(read_fields(9, 100), Err(MultipartError::TooMuchSkipped)));
        assert!(matches!(read_fields(1, 20_000), Err(MultipartError::TooMuchSkipped)));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_form_gives_its_files_and_one_that_is_cut_fails(
            files in prop::collection::vec(
                (
                    "[a-zé/;= \"\\\\]{1,12}",
                    // Some files end about where a chunk does, and with text that resembles a boundary.
                    prop::sample::select(vec![0, CHUNK_BYTES - 150, 70_000]),
                    "(\r\n|\r\n--b-|-|x){0,9}",
                ),
                0..4,
            ),
            cut: prop::sample::Index,
        ) {
            let mut body = b"--b-b\r\nContent-Disposition: form-data; name=other\r\n\r\nskipped\r\n".to_vec();
            let mut sent = Vec::new();
            for (name, padding, ending) in files {
                let contents = ".".repeat(padding) + &ending;
                let quoted = name.replace('\\', "\\\\").replace('"', "\\\"");
                let disposition = format!("content-disposition: form-data; name=\"file\"; filename=\"{quoted}\"");
                body.extend(format!("--b-b\r\n{disposition}\r\n\r\n{contents}\r\n").as_bytes());
                sent.push((name, contents.into_bytes()));
            }
            body.extend(b"--b-b--");
            prop_assert_eq!(read_files(&body).unwrap(), sent);
            let cut_short = read_files(&body[..cut.index(body.len())]);
            prop_assert!(matches!(cut_short, Err(MultipartError::Unreadable(_))));
        }
    }
}

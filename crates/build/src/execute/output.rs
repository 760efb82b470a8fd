//! What a `RUN` prints: masked, reported, and kept in part for the error if the step fails.

use std::collections::VecDeque;
use std::io::{self, Write};

use parking_lot::Mutex;
use pinfold_egress::Redactor;

const TAIL_BYTES: usize = 2048;
const TAIL_LINES: usize = 10;
/// A shorter line of a secret that has several, such as a brace, gives nothing away.
const MIN_MASKED_LINE_BYTES: usize = 4;

/// The end of a step's two streams together.
#[derive(Default)]
pub(super) struct OutputTail(Mutex<VecDeque<u8>>);

impl OutputTail {
    pub(super) fn push(&self, bytes: &[u8]) {
        let mut tail = self.0.lock();
        tail.extend(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
        let excess = tail.len().saturating_sub(TAIL_BYTES);
        tail.drain(..excess);
    }

    pub(super) fn last_lines(&self) -> Vec<String> {
        let mut tail = self.0.lock();
        let text = String::from_utf8_lossy(tail.make_contiguous());
        let lines = text.split(['\n', '\r']).filter(|line| !line.trim().is_empty());
        let mut lines: Vec<_> = lines.rev().take(TAIL_LINES).map(str::to_owned).collect();
        lines.reverse();
        lines
    }
}

/// One stream of a step. It masks secrets before anything else sees them, and gives up what it has held back when it
/// is dropped.
pub(super) struct MaskedStream<'a> {
    redactor: Redactor,
    /// Where the engine captures the stream for the outcome.
    capture: Box<dyn Write + Send + 'a>,
    show: &'a (dyn Fn(&[u8]) + Sync),
}

impl<'a> MaskedStream<'a> {
    pub(super) fn new(
        secrets: &[(&str, &[u8])],
        capture: Box<dyn Write + Send + 'a>,
        show: &'a (dyn Fn(&[u8]) + Sync),
    ) -> Self {
        // guard: build-secret-is-masked
        let values: Vec<_> = secrets.iter().flat_map(|(_, value)| lines_to_mask(value)).collect();
        Self { redactor: Redactor::for_values(values), capture, show }
    }

    fn pass_on(&mut self, masked: &[u8]) -> io::Result<()> {
        if !masked.is_empty() {
            (self.show)(masked);
        }
        self.capture.write_all(masked)
    }
}

impl Write for MaskedStream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let masked = self.redactor.push(bytes);
        self.pass_on(&masked).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.capture.flush()
    }
}

impl Drop for MaskedStream<'_> {
    fn drop(&mut self) {
        let rest = self.redactor.finish();
        if let Err(error) = self.pass_on(&rest) {
            tracing::debug!(%error, "cannot capture the end of a step's output");
        }
    }
}

fn lines_to_mask(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let value = value.trim_ascii();
    let lines = value.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
    let min_bytes = value.len().clamp(1, MIN_MASKED_LINE_BYTES);
    lines.filter(move |line| line.len() >= min_bytes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn a_secret_is_masked_however_the_output_is_split(
            lines in prop::collection::vec("[A-Z]{4,12}", 1..4),
            around in "[a-z \n]{0,9}",
            piece_bytes in 1..20usize,
        ) {
            let secret = lines.join("\n") + "\n";
            let printed = format!("{around}{secret}{around}");
            let (shown, mut captured) = (Mutex::new(Vec::new()), Vec::new());
            let show = |bytes: &[u8]| shown.lock().extend_from_slice(bytes);
            let mut stream = MaskedStream::new(&[("id", secret.as_bytes())], Box::new(&mut captured), &show);
            printed.as_bytes().chunks(piece_bytes).try_for_each(|piece| stream.write_all(piece))?;
            drop(stream);
            let expected = printed.replace(|c: char| c.is_ascii_uppercase(), "*");
            prop_assert_eq!(&*shown.lock(), expected.as_bytes());
            prop_assert_eq!(captured, expected.as_bytes());
        }
    }
}

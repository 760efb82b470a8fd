//! An open file's contents, with the changes that are not saved yet.

use std::ops::Range;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) bytes: Vec<u8>,
    /// The file was emptied, so `bytes` is to replace all of it.
    is_replacement: bool,
    /// Only these are saved otherwise, so that other writers' changes to the rest are kept.
    written: Vec<Range<usize>>,
}

/// A write that brings the stored file up to date.
pub(super) enum Save<'a> {
    Whole(&'a [u8]),
    At(u64, &'a [u8]),
}

impl Draft {
    pub(super) fn of(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    pub(super) fn emptied() -> Self {
        Self { is_replacement: true, ..Self::default() }
    }

    pub(super) fn is_changed(&self) -> bool {
        self.is_replacement || !self.written.is_empty()
    }

    pub(super) fn write(&mut self, offset: usize, data: &[u8]) {
        let mut range = offset..offset + data.len();
        self.bytes.resize(range.end.max(self.bytes.len()), 0);
        self.bytes[range.clone()].copy_from_slice(data);
        // The ranges are in order and apart. Those that this one touches are merged into it.
        let first = self.written.partition_point(|own| own.end < range.start);
        let after = self.written.partition_point(|own| own.start <= range.end);
        for touched in &self.written[first..after] {
            range = range.start.min(touched.start)..range.end.max(touched.end);
        }
        self.written.splice(first..after, [range]);
    }

    pub(super) fn discard_changes(&mut self) {
        (self.is_replacement, self.written) = (false, Vec::new());
    }

    /// From now on the draft counts as saved.
    pub(super) fn take_changes(&mut self) -> Vec<Save<'_>> {
        let written = std::mem::take(&mut self.written).into_iter();
        match std::mem::take(&mut self.is_replacement) {
            true => vec![Save::Whole(&self.bytes)],
            false => written.map(|own| Save::At(own.start as u64, &self.bytes[own])).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn what_was_written_is_saved_and_nothing_else(writes in prop::collection::vec((0usize..40, "[a-z]{1,8}"), 0..10)) {
            // Another writer has changed the whole file since it was opened.
            let (mut draft, mut stored, mut expected) = (Draft::of(vec![b'0'; 48]), [b'1'; 48], [b'1'; 48]);
            for (offset, text) in &writes {
                draft.write(*offset, text.as_bytes());
                expected[*offset..][..text.len()].copy_from_slice(text.as_bytes());
            }
            for save in draft.take_changes() {
                let Save::At(offset, bytes) = save else { panic!("it replaced the file") };
                stored[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            }
            prop_assert_eq!(stored, expected);
            prop_assert!(!draft.is_changed());
        }
    }
}

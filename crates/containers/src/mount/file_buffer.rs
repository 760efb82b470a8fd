//! The contents of an open file, with the changes that have not been saved yet.

use std::mem;
use std::ops::Range;

#[derive(Default)]
pub(super) struct FileBuffer {
    pub(super) bytes: Vec<u8>,
    /// The file was truncated, so `bytes` is to replace all of it.
    replaces_file: bool,
    /// Otherwise only these ranges are saved, so that other writers' changes to the rest are kept. They are in order,
    /// and none touches another.
    dirty_ranges: Vec<Range<usize>>,
}

/// A write that brings the file in the sandbox up to date.
pub(super) enum UnsavedChange<'a> {
    Replace(&'a [u8]),
    WriteAt { offset: u64, bytes: &'a [u8] },
}

impl FileBuffer {
    pub(super) fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// For a file that was opened with `O_TRUNC`.
    pub(super) fn truncated() -> Self {
        Self { replaces_file: true, ..Self::default() }
    }

    pub(super) fn has_changes(&self) -> bool {
        self.replaces_file || !self.dirty_ranges.is_empty()
    }

    pub(super) fn write(&mut self, offset: usize, data: &[u8]) {
        let mut range = offset..offset + data.len();
        self.bytes.resize(range.end.max(self.bytes.len()), 0);
        self.bytes[range.clone()].copy_from_slice(data);
        // The dirty ranges that the new one touches are merged into it.
        let first_touched = self.dirty_ranges.partition_point(|dirty| dirty.end < range.start);
        let past_touched = self.dirty_ranges.partition_point(|dirty| dirty.start <= range.end);
        for touched in &self.dirty_ranges[first_touched..past_touched] {
            range = range.start.min(touched.start)..range.end.max(touched.end);
        }
        self.dirty_ranges.splice(first_touched..past_touched, [range]);
    }

    pub(super) fn discard_changes(&mut self) {
        self.replaces_file = false;
        self.dirty_ranges.clear();
    }

    /// Gives the writes that would save the buffer. From then on it counts as saved.
    pub(super) fn take_changes(&mut self) -> Vec<UnsavedChange<'_>> {
        let dirty_ranges = mem::take(&mut self.dirty_ranges);
        if mem::take(&mut self.replaces_file) {
            return vec![UnsavedChange::Replace(&self.bytes)];
        }
        let change = |range: Range<usize>| UnsavedChange::WriteAt {
            offset: range.start as u64,
            bytes: &self.bytes[range],
        };
        dirty_ranges.into_iter().map(change).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn what_was_written_is_saved_and_nothing_else(
            writes in prop::collection::vec((0usize..40, "[a-z]{1,8}"), 0..10),
        ) {
            let mut buffer = FileBuffer::new(vec![b'0'; 48]);
            // Another writer has changed the whole file since it was opened.
            let mut stored = [b'1'; 48];
            let mut expected = stored;
            for (offset, text) in &writes {
                buffer.write(*offset, text.as_bytes());
                expected[*offset..][..text.len()].copy_from_slice(text.as_bytes());
            }
            for change in buffer.take_changes() {
                let UnsavedChange::WriteAt { offset, bytes } = change else { panic!("it replaced the file") };
                stored[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            }
            prop_assert_eq!(stored, expected);
            prop_assert!(!buffer.has_changes());
        }
    }
}

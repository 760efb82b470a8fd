//! File capabilities: the privileges that a program gains when it is executed.

use std::os::fd::BorrowedFd;

use pinfold_model::Profile;
use rustix::fs::{XattrFlags, fsetxattr};
use serde::{Deserialize, Serialize};

/// The extended attribute that the kernel reads.
pub(crate) const CAPABILITY: &str = "security.capability";
/// Holds the true value of a file whose [`CAPABILITY`] was weakened so that it can be executed.
pub(super) const TRUE_CAPABILITY: &str = "user.pinfold.capability";
const EFFECTIVE_FLAG: u32 = 1;
const VERSION_SHIFT: u32 = 24;

/// Capability N is bit N of each set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileCapabilities {
    effective: bool,
    permitted: u64,
    inheritable: u64,
}

impl FileCapabilities {
    /// Reads any of the kernel's three versions. The root id in version 3 is dropped, since it names a user of the
    /// machine that wrote it.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let word = |index: usize| {
            bytes.as_chunks().0.get(index).map_or(0, |word| u32::from_le_bytes(*word))
        };
        let set = |low: usize| u64::from(word(low)) | u64::from(word(low + 2)) << 32;
        matches!((word(0) >> VERSION_SHIFT, bytes.len()), (1, 12) | (2, 20) | (3, 24)).then(|| {
            Self {
                effective: word(0) & EFFECTIVE_FLAG != 0,
                permitted: set(1),
                inheritable: set(2),
            }
        })
    }

    /// Version 2, which is how an image holds capabilities.
    pub fn to_bytes(self) -> Vec<u8> {
        self.encode(2)
    }

    /// Gives the capabilities to a file, but only within user namespaces whose root is `root_id`. This must follow
    /// any write or change of owner, since those remove them.
    pub(crate) fn store(self, file: BorrowedFd, root_id: u32) -> rustix::io::Result<()> {
        // guard: image-capabilities-hold-only-in-sandboxes
        let owner: [u8; 4] = root_id.to_le_bytes();
        let value = [self.executable().encode(3), owner.into()].concat();
        fsetxattr(file, CAPABILITY, &value, XattrFlags::empty())?;
        if self.executable() != self {
            fsetxattr(file, TRUE_CAPABILITY, &self.to_bytes(), XattrFlags::empty())?;
        }
        Ok(())
    }

    /// Undoes what [`Self::store`] changed. A `noted` value that no longer agrees with the file's is out of date.
    pub(super) fn restore(self, noted: Option<Self>) -> Self {
        noted.filter(|noted| noted.executable() == self).unwrap_or(self)
    }

    /// The kernel refuses to execute a program that has the effective flag and cannot get all of its capabilities.
    /// Without the flag it runs with those that it can get.
    fn executable(self) -> Self {
        let is_available = self.permitted & !u64::from(Profile::Dev.capability_mask()) == 0;
        Self { effective: self.effective && is_available, ..self }
    }

    fn encode(self, version: u32) -> Vec<u8> {
        let header = version << VERSION_SHIFT | u32::from(self.effective);
        let halves =
            |shift: u32| [self.permitted, self.inheritable].map(|set| (set >> shift) as u32);
        [header].into_iter().chain(halves(0)).chain(halves(32)).flat_map(u32::to_le_bytes).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn what_is_stored_comes_back(effective: bool, permitted: u64, inheritable: u64) {
            let true_value = FileCapabilities { effective, permitted, inheritable };
            let stored = [true_value.executable().encode(3), vec![7; 4]].concat();
            let noted = FileCapabilities::parse(&true_value.to_bytes());
            let stored = FileCapabilities::parse(&stored).unwrap();
            prop_assert_eq!(stored.restore(noted), true_value);

            let changed = FileCapabilities { permitted: !permitted, ..stored };
            prop_assert_eq!(changed.restore(noted), changed);
        }

        #[test]
        fn a_value_of_the_wrong_length_is_ignored(length in 0..32usize) {
            let bytes: Vec<u8> = [0, 0, 0, 2].into_iter().cycle().take(length).collect();
            prop_assert_eq!(FileCapabilities::parse(&bytes).is_some(), length == 20);
        }
    }
}

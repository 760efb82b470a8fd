//! A Dockerfile is untrusted, and is read outside any sandbox. These limits bound the time and memory that it can take.

use std::cell::Cell;
use std::fmt;

use pinfold_model::document::MAX_DOCUMENT_BYTES;
use pinfold_model::units::{MIB, format_size};

use super::error::{Problem, Result};

/// Roughly what it takes to keep one variable, label or port, besides its text.
pub(super) const ENTRY_BYTES: usize = 64;

#[derive(Debug, Clone, Copy)]
pub(super) enum Limit {
    FileBytes,
    /// With the `ONBUILD` triggers that run.
    Instructions,
    Stages,
    /// Of one `RUN`.
    Mounts,
    /// Of `${...}` within `${...}`.
    Nesting,
    /// Of one word or heredoc, once expanded.
    ValueBytes,
    /// Of the result's configuration. With the steps' history it must fit in the 4 MiB that a pull accepts.
    ConfigBytes,
    /// See [`Budget`].
    PlanBytes,
}

impl Limit {
    fn maximum(self) -> usize {
        match self {
            // Whoever reads the file stops one byte past this.
            Self::FileBytes => MAX_DOCUMENT_BYTES as usize,
            Self::ValueBytes => MIB as usize,
            Self::Instructions => 4096,
            Self::Stages => 256,
            Self::Mounts => 64,
            Self::Nesting => 32,
            Self::ConfigBytes => 3 * MIB as usize,
            Self::PlanBytes => 32 * MIB as usize,
        }
    }

    pub(super) fn check(self, amount: usize) -> Result<()> {
        // guard: dockerfile-is-bounded
        if amount > self.maximum() {
            return Err(Problem::OverLimit(self));
        }
        Ok(())
    }

    pub(super) fn cure(self) -> &'static str {
        match self {
            Self::FileBytes => "check the file's name, or move bulk data into the context",
            Self::Instructions | Self::Stages => "split the build into several images",
            Self::Mounts => "mount one folder that holds them, or split the RUN",
            Self::Nesting => "give an inner part an ARG of its own",
            Self::ConfigBytes => "give it fewer or smaller variables, labels and ports",
            Self::ValueBytes | Self::PlanBytes => "keep large values in files, not in variables",
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.maximum();
        let size = format_size(count as u64);
        match self {
            Self::FileBytes => write!(f, "the file is larger than {size}"),
            Self::Instructions => write!(f, "there are more than {count} instructions"),
            Self::Stages => write!(f, "there are more than {count} stages"),
            Self::Mounts => write!(f, "RUN has more than {count} mounts"),
            Self::Nesting => write!(f, "variables are nested more than {count} deep"),
            Self::ValueBytes => write!(f, "a value expands to more than {size}"),
            Self::ConfigBytes => write!(f, "the image's configuration is larger than {size}"),
            Self::PlanBytes => write!(f, "expanding the file takes more than {size} in all"),
        }
    }
}

/// Counts the bytes that planning makes, copies or compares. A short file can otherwise ask for a great deal, as when
/// each of many `RUN` instructions gets a copy of one large variable.
#[derive(Default)]
pub(super) struct Budget {
    spent_bytes: Cell<usize>,
}

impl Budget {
    pub(super) fn spend(&self, bytes: usize) -> Result<()> {
        self.spent_bytes.set(self.spent_bytes.get().saturating_add(bytes));
        Limit::PlanBytes.check(self.spent_bytes.get())
    }
}

//! Marks the errors that concern where a volume is stored, which a server must not show to agents.

use std::error::Error;
use std::fmt;

/// The source of every `invalid-volume` error about a store's URL, its login or a volume's list of stores.
/// Test for it with [`crate::Error::find_source`].
#[derive(Debug)]
pub struct StoreConfigError(pub Box<dyn Error + Send + Sync>);

impl fmt::Display for StoreConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for StoreConfigError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}

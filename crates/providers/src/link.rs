// TRANSITION: delete this file once its callers use the names in context.rs.
#![allow(dead_code, unused_imports)]

use pinfold_model::{Error, Limits};

pub(crate) use crate::context::{ProviderContext as Link, in_doubt, one_line as brief};

impl Link {
    pub(crate) fn most(&self, defaults: Limits) -> Limits {
        self.max_limits(defaults)
    }

    pub(crate) fn relay(&self, error: &Error) -> Error {
        self.forward_error(error)
    }
}

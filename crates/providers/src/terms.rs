// TRANSITION: delete this file once its callers use the names in enforcement.rs.
#![allow(dead_code, unused_imports)]

use pinfold_engine::Request;
use pinfold_model::{RegistryRef, Result};

pub(crate) use crate::enforcement::{Enforcement as Terms, check_variable_names as check_names};

impl Terms {
    pub(crate) fn refuse(&self, features: &[(bool, &str)]) -> Result<()> {
        features.iter().try_for_each(|(is_asked, action)| self.refuse_if(*is_asked, action))
    }

    pub(crate) fn refuse_unseen(&self, request: &Request) -> Result<()> {
        self.refuse_local_features(request)
    }

    pub(crate) fn image<'a>(&self, request: &Request<'a>) -> Result<Option<&'a RegistryRef>> {
        self.registry_image(request)
    }
}

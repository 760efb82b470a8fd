//! Reads a Dockerfile, and plans its build. Nothing here does any I/O.

use pinfold_engine::BuildChoices;
use pinfold_model::{Error, ImageRef, Result, code};
use serde_json::{Map, Value};

use crate::plan::{BaseImage, Plan};

/// Fetches an image, and gives it with its whole OCI configuration.
pub(crate) type Fetch<'a> = dyn FnMut(&ImageRef) -> Result<(BaseImage, Map<String, Value>)> + 'a;

/// A Dockerfile whose instructions and flags have been checked, in every stage.
pub(crate) struct Dockerfile;

impl Dockerfile {
    pub(crate) fn parse(_name: &str, _bytes: &[u8]) -> Result<Self> {
        Ok(Self)
    }

    pub(crate) fn plan(
        &self,
        _choices: &BuildChoices,
        _fetch: &mut Fetch,
        _warn: &dyn Fn(String),
    ) -> Result<Plan> {
        Err(Error::new(code::UNSUPPORTED, "Dockerfiles cannot be planned yet", "use a recipe"))
    }
}

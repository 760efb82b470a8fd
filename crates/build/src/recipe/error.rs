//! Why a recipe cannot be built, apart from a step's failure.

use pinfold_model::{Error, code};

#[derive(Debug, thiserror::Error)]
pub(super) enum RecipeError {
    #[error("there is no source for {0} packages")]
    NoSource(&'static str),
    #[error("a bootstrap takes this machine's apt")]
    NoHostApt,
    #[error("the image was evicted as soon as it was built")]
    Evicted,
}

impl From<RecipeError> for Error {
    fn from(error: RecipeError) -> Self {
        let (code, hint) = match &error {
            RecipeError::NoSource(manager) => (
                code::BUILD_FAILED,
                format!(
                    "set `{manager}` under [packages] in config.toml, as docs/building.md shows"
                ),
            ),
            RecipeError::NoHostApt => {
                (code::UNSUPPORTED, "build on Debian or Ubuntu, or give the recipe a `base`".into())
            }
            RecipeError::Evicted => (
                code::BUILD_FAILED,
                "try again, or raise `cache_size` under [images] in config.toml".into(),
            ),
        };
        Error::from_source(code, error, hint)
    }
}

//! The failures that several modules share, and their conversion to the error that users see.

use std::io;
use std::sync::Arc;

use pinfold_model::{Error, StoreConfigError, code};
use pinfold_net::root_cause;

const URL_FORMS: &str =
    "give a folder, or s3://BUCKET/PREFIX?endpoint=URL&region=REGION&secret=NAME";

#[derive(Debug, thiserror::Error)]
pub(crate) enum VolumeError {
    #[error("the volume cannot be read: {0}")]
    Damaged(String),
    #[error("the volume cannot be read: a page of its manifest is malformed")]
    MalformedPage(#[source] Option<postcard::Error>),
    #[error("too few of the volume's stores can be used: {0}")]
    StoresFailed(#[source] StoreRequestError),
    #[error(
        "too few of the volume's stores can be used: they do not answer, or their bucket is missing"
    )]
    StoresSilent,
    #[error("too few of the volume's stores can be used: one of them cannot be written")]
    StoreNotWritable,
    #[error("cannot serve the volume {name}: {source}")]
    Serve { name: String, source: io::Error },
    #[error("cannot start a thread: {0}")]
    ThreadSpawn(#[source] io::Error),
}

/// One store's failure to serve a request.
///
/// It names the store by its position, because the text can reach an agent, and only the operator may know URLs.
#[derive(Debug, Clone, thiserror::Error)]
#[error("store {}: {}", index + 1, root_cause(source))]
pub(crate) struct StoreRequestError {
    pub(crate) index: usize,
    pub(crate) source: Arc<object_store::Error>,
}

/// A fault in where a volume is stored. No variant quotes a URL that failed to parse, which may hold a password.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreSetupError {
    #[error("a store's URL {0}")]
    InvalidUrl(&'static str),
    #[error("a store's URL is malformed")]
    MalformedUrl(#[source] url::ParseError),
    #[error("a store's URL has a `..` that leads nowhere")]
    UnresolvedParent(#[source] io::Error),
    #[error("a store's URL holds a login")]
    LoginInUrl,
    #[error("there is no login for the store {0}")]
    NoLogin(String),
    #[error("cannot use the store {store}: {source}")]
    Unusable { store: String, source: object_store::Error },
    #[error("a volume has at most {0} stores")]
    TooMany(usize),
    #[error("the volume has {0} stores")]
    WrongCount(usize),
    #[error("the store {0} is given twice")]
    GivenTwice(String),
    #[error("the store {0} is also another of the volume's stores")]
    SameAsAnother(String),
}

impl From<VolumeError> for Error {
    fn from(error: VolumeError) -> Self {
        let (code, hint) = match error {
            VolumeError::Damaged(_) | VolumeError::MalformedPage(_) => (
                code::VOLUME_DAMAGED,
                "bring back any stores that are missing; `pinfold volume verify` says what is lost",
            ),
            VolumeError::StoresFailed(_)
            | VolumeError::StoresSilent
            | VolumeError::StoreNotWritable => (
                code::STORE_UNAVAILABLE,
                "check that the stores are running, mounted and have room, and then run `pinfold volume verify`",
            ),
            VolumeError::Serve { .. } => {
                (code::MOUNT_FAILED, "raise `ulimit -u`, and see the system log")
            }
            VolumeError::ThreadSpawn(_) => (code::MOUNT_FAILED, "raise `ulimit -u`"),
        };
        Self::from_source(code, error, hint)
    }
}

impl From<StoreSetupError> for Error {
    fn from(error: StoreSetupError) -> Self {
        let hint = match error {
            StoreSetupError::LoginInUrl => {
                "store KEY_ID:SECRET_KEY with `pinfold secret set NAME`, and add ?secret=NAME"
            }
            StoreSetupError::NoLogin(_) => {
                "store KEY_ID:SECRET_KEY as the secret that ?secret= names, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            }
            StoreSetupError::TooMany(_) => "give fewer",
            StoreSetupError::WrongCount(_) => {
                "give every store, in the order that the key has them"
            }
            StoreSetupError::GivenTwice(_) | StoreSetupError::SameAsAnother(_) => {
                "give stores that can fail apart from each other"
            }
            _ => URL_FORMS,
        };
        Self::from_source(code::INVALID_VOLUME, StoreConfigError(error.into()), hint)
    }
}

pub(crate) fn damaged(reason: &str) -> Error {
    VolumeError::Damaged(reason.to_owned()).into()
}

/// The error for a request that too few stores served. `cause` is the last failure, if any store reported one.
pub(crate) fn too_few_stores(cause: Option<StoreRequestError>) -> Error {
    cause.map_or(VolumeError::StoresSilent, VolumeError::StoresFailed).into()
}

/// Traces the failure of a step that the caller can do without.
pub(crate) fn log_ignored<T>(step: &str, result: Result<T, impl std::fmt::Display>) {
    if let Err(error) = result {
        tracing::debug!(%error, "cannot {step}");
    }
}

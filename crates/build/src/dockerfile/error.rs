//! What is wrong with a Dockerfile, and where.

use pinfold_model::{Error, code};

use super::limits::Limit;
use super::words::hide_logins;

/// How much of an unknown word is quoted, and compared with the known ones.
const MAX_QUOTED_CHARACTERS: usize = 80;

pub(super) type Result<T, E = Problem> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("{cause}")]
    Invalid { cause: String, cure: String },
    #[error("{} is not supported", .0.feature)]
    Unsupported(Unsupported),
    #[error("{0}")]
    OverLimit(Limit),
    /// From fetching an image, or from another part of the builder.
    #[error(transparent)]
    Other(Box<Error>),
    #[error("in the base's trigger `ONBUILD {text}`: {problem}")]
    InTrigger { text: String, problem: Box<Problem> },
}

/// Something that Docker would accept.
#[derive(Debug, Clone)]
pub(super) struct Unsupported {
    feature: String,
    cure: &'static str,
}

impl Problem {
    pub(super) fn invalid(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self::Invalid { cause: cause.into(), cure: cure.into() }
    }

    pub(super) fn unsupported(feature: impl Into<String>, cure: &'static str) -> Self {
        Self::Unsupported(Unsupported { feature: feature.into(), cure })
    }

    /// A word that is none of the `known` ones. The cure offers the nearest, or else all of them.
    pub(super) fn unknown(kind: &str, typed: &str, known: &[&str]) -> Self {
        // A login is hidden before the word is cut, since that could remove the `@` that marks it.
        let typed: String = hide_logins(typed).chars().take(MAX_QUOTED_CHARACTERS).collect();
        let distance =
            |name: &&&str| strsim::osa_distance(&typed.to_lowercase(), &name.to_lowercase());
        let is_near = |name: &&&str| distance(name) <= (name.len() / 3).clamp(1, 2);
        let comparable = known.iter().filter(|name| name.len() <= MAX_QUOTED_CHARACTERS);
        let cure = match comparable.filter(is_near).min_by_key(distance) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None if known.is_empty() => "remove it".to_owned(),
            None => format!("use one of: {}", known.join(", ")),
        };
        Self::invalid(format!("unknown {kind} `{typed}`"), cure)
    }

    pub(super) fn in_trigger(self, text: &str) -> Self {
        Self::InTrigger { text: text.to_owned(), problem: Box::new(self) }
    }

    /// `place` is the file's name, and the line if there is one.
    pub(super) fn in_file(self, place: &str) -> Error {
        if let Self::Other(error) = self {
            return error.context(place);
        }
        let (code, cure) = self.code_and_cure();
        // The cause quotes the file, whose control characters must not reach a terminal.
        let cause = hide_logins(&self.to_string()).replace(char::is_control, " ");
        Error::new(code, format!("{place}: {cause}"), cure.replace(char::is_control, " "))
    }

    fn code_and_cure(&self) -> (&str, &str) {
        match self {
            Self::Invalid { cure, .. } => (code::INVALID_DOCKERFILE, cure),
            Self::Unsupported(Unsupported { cure, .. }) => (code::UNSUPPORTED, cure),
            Self::OverLimit(limit) => (code::INVALID_DOCKERFILE, limit.cure()),
            Self::Other(error) => (&error.code, &error.hint),
            Self::InTrigger { problem, .. } => problem.code_and_cure(),
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self::Other(Box::new(error))
    }
}

#[derive(Debug)]
pub(super) struct LineError {
    pub(super) line: u32,
    pub(super) problem: Problem,
}

impl LineError {
    pub(super) fn in_file(self, name: &str) -> Error {
        self.problem.in_file(&format!("{name}:{}", self.line))
    }
}

pub(super) trait AtLine<T> {
    fn at(self, line: u32) -> Result<T, LineError>;
}

impl<T> AtLine<T> for Result<T> {
    fn at(self, line: u32) -> Result<T, LineError> {
        self.map_err(|problem| LineError { line, problem })
    }
}

//! The filter in `PINFOLD_LOG`, such as `debug` or `info,pinfold_image=trace`.

use std::str::FromStr;
use std::sync::OnceLock;
use std::{env, fmt};

use pinfold_model::{Error, code};
use tracing::level_filters::{LevelFilter, ParseLevelFilterError};
use tracing::{Level, Metadata};
use tracing_subscriber::filter::Targets;

pub const LOG_VARIABLE: &str = "PINFOLD_LOG";

/// The level of the crates that a filter does not mention.
const DEFAULT_LEVEL: LevelFilter = LevelFilter::WARN;

static CURRENT: OnceLock<LogFilter> = OnceLock::new();

/// Decides which spans and events are shown. It never shows a library's, whatever it was parsed from,
/// because libraries log what they were sent: headers, bodies and URLs with logins.
///
/// Its `Display` form parses back to the same filter, which is how it reaches another process.
#[derive(Debug, Clone, PartialEq)]
pub struct LogFilter(Targets);

#[derive(Debug, thiserror::Error)]
pub enum LogFilterError {
    #[error("{LOG_VARIABLE}: {0:?} is neither a level nor one of Pinfold's own crates or modules")]
    UnknownTarget(String),
    #[error("{LOG_VARIABLE}: {text:?} is not a level")]
    UnknownLevel { text: String, source: Option<ParseLevelFilterError> },
}

impl From<LogFilterError> for Error {
    fn from(error: LogFilterError) -> Self {
        let hint = "give a level (off, error, warn, info, debug or trace), or a list such as \
                    info,pinfold_image=debug";
        Error::from_source(code::INVALID_CONFIG, error, hint)
    }
}

impl Default for LogFilter {
    /// Shows warnings and errors.
    fn default() -> Self {
        Self(Targets::new().with_default(DEFAULT_LEVEL))
    }
}

impl LogFilter {
    /// The filter in `PINFOLD_LOG`, or the default if that is unset or empty.
    pub fn from_environment() -> Result<Self, LogFilterError> {
        env::var_os(LOG_VARIABLE).unwrap_or_default().to_string_lossy().parse()
    }

    /// This process's filter: the one that the command line chose, or else a valid `PINFOLD_LOG`.
    pub fn current() -> &'static Self {
        CURRENT.get_or_init(|| Self::from_environment().unwrap_or_default())
    }

    /// Makes this the answer of [`Self::current`], unless that has already been asked.
    pub fn make_current(self) -> &'static Self {
        CURRENT.get_or_init(|| self)
    }

    /// Adds `--verbose`: the crates that the filter does not mention show at least their steps.
    pub fn verbose(self) -> Self {
        let level = self.0.default_level().unwrap_or(DEFAULT_LEVEL).max(LevelFilter::DEBUG);
        Self(self.0.with_default(level))
    }

    pub fn enables(&self, metadata: &Metadata) -> bool {
        self.enables_target(metadata.target(), *metadata.level())
    }

    fn enables_target(&self, target: &str, level: Level) -> bool {
        // guard: libraries-never-log
        let is_ours = is_pinfold_target(target);
        is_ours && self.0.would_enable(target, &level)
    }

    /// The most detailed level that any crate has.
    pub fn max_level(&self) -> LevelFilter {
        let levels = self.0.iter().map(|(_, level)| level);
        levels.chain(self.0.default_level()).max().unwrap_or(DEFAULT_LEVEL)
    }
}

/// Whether a target, which is a module's path, lies in one of Pinfold's crates.
pub(crate) fn is_pinfold_target(target: &str) -> bool {
    let rest = target.strip_prefix("pinfold");
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['_', ':']))
}

impl FromStr for LogFilter {
    type Err = LogFilterError;

    /// `Targets` has a parser too, but it takes a misspelt level for a crate's name and shows nothing.
    fn from_str(text: &str) -> Result<Self, LogFilterError> {
        let mut targets = Self::default().0;
        for directive in text.split(',').map(str::trim).filter(|directive| !directive.is_empty()) {
            targets = match (directive.split_once('='), parse_level(directive)) {
                (Some((target, level)), _) => {
                    targets.with_target(parse_target(target)?, parse_level(level)?)
                }
                (None, Ok(level)) => targets.with_default(level),
                (None, Err(_)) => targets.with_target(parse_target(directive)?, Level::TRACE),
            };
        }
        Ok(Self(targets))
    }
}

fn parse_level(text: &str) -> Result<LevelFilter, LogFilterError> {
    match text.parse() {
        // `LevelFilter` reads an empty string as `error`.
        Ok(level) if !text.is_empty() => Ok(level),
        parsed => Err(LogFilterError::UnknownLevel { text: text.into(), source: parsed.err() }),
    }
}

/// A crate may be spelt as Cargo has it, with a hyphen.
fn parse_target(text: &str) -> Result<String, LogFilterError> {
    let target = text.replace('-', "_");
    let is_path = target.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:".contains(&byte));
    if is_path && is_pinfold_target(&target) {
        Ok(target)
    } else {
        Err(LogFilterError::UnknownTarget(text.into()))
    }
}

impl fmt::Display for LogFilter {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> LogFilter {
        text.parse().unwrap()
    }

    #[test]
    fn no_filter_lets_a_library_log() {
        let filter = parse("trace");
        assert!(filter.enables_target("pinfold::cli", Level::TRACE));
        assert!(filter.enables_target("pinfold_image::pull", Level::TRACE));
        for library in ["hyper::proto", "rmcp", "pinfolder", ""] {
            assert!(!filter.enables_target(library, Level::ERROR), "{library}");
        }
    }

    #[test]
    fn crates_that_are_not_mentioned_keep_their_warnings() {
        let filter = parse("pinfold-image=debug, pinfold_volume=off,");
        assert!(filter.enables_target("pinfold_image::pull", Level::DEBUG));
        assert!(!filter.enables_target("pinfold_volume", Level::ERROR));
        assert!(filter.enables_target("pinfold_state", Level::WARN));
        assert!(!filter.enables_target("pinfold_state", Level::INFO));
        assert_eq!(filter.max_level(), LevelFilter::DEBUG);
        assert_eq!(parse(""), LogFilter::default());
    }

    #[test]
    fn verbose_raises_the_default_level_and_keeps_the_rest() {
        assert_eq!(parse("off,pinfold_image=warn").verbose(), parse("debug,pinfold_image=warn"));
        assert_eq!(parse("trace").verbose(), parse("trace"));
    }

    #[test]
    fn a_filter_survives_the_trip_to_another_process() {
        for text in ["", "off", "info,pinfold_image::pull=trace,pinfold_local"] {
            assert_eq!(parse(&parse(text).to_string()), parse(text));
        }
    }

    #[test]
    fn a_mistake_is_refused_with_the_cure() {
        for text in ["debgu", "hyper=trace", "pinfold=loud", "pinfold=", "pinfold_x[{id}]=info"] {
            let error = Error::from(text.parse::<LogFilter>().unwrap_err());
            assert_eq!(error.code, code::INVALID_CONFIG, "{text}");
            assert!(error.message.starts_with("PINFOLD_LOG: ") && error.hint.contains("debug"));
        }
    }
}

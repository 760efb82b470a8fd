//! The one error type that users see, at every frontend.

use std::fmt;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Messages quote their input, and must not grow with it.
const MAX_TEXT_BYTES: usize = 4096;

/// What went wrong and what to do about it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Error {
    /// A stable name from [`code`], for programs.
    pub code: String,
    /// The cause, for people.
    pub message: String,
    /// The cure.
    pub hint: String,
    /// The typed error that this one was made from. It is never sent to another process.
    #[serde(skip)]
    pub source: ErrorSource,
}

/// The failure beneath an [`Error`], if it has one. It plays no part in comparing errors.
#[derive(Debug, Clone, Default)]
pub struct ErrorSource(Option<Arc<dyn std::error::Error + Send + Sync>>);

impl PartialEq for ErrorSource {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for ErrorSource {}

impl Error {
    pub fn new(code: &str, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self {
            code: code.to_owned(),
            message: shorten(message.into(), MAX_TEXT_BYTES),
            hint: shorten(hint.into(), MAX_TEXT_BYTES),
            source: ErrorSource::default(),
        }
    }

    /// Turns a crate's typed error into what users see. Its text becomes the message, and it stays as the source.
    pub fn from_source(
        code: &str,
        source: impl std::error::Error + Send + Sync + 'static,
        hint: impl Into<String>,
    ) -> Self {
        Self::new(code, source.to_string(), hint).with_source(source)
    }

    pub fn with_source(self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self { source: ErrorSource(Some(Arc::new(source))), ..self }
    }

    pub fn with_code(self, code: &str) -> Self {
        Self { code: code.to_owned(), ..self }
    }

    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        Self { hint: shorten(hint.into(), MAX_TEXT_BYTES), ..self }
    }

    /// Puts `context` and a colon in front of the message.
    pub fn context(self, context: impl fmt::Display) -> Self {
        Self { message: shorten(format!("{context}: {}", self.message), MAX_TEXT_BYTES), ..self }
    }

    /// The first error of type `T` in the chain of sources, for a caller that must tell causes with one code apart.
    pub fn find_source<T: std::error::Error + 'static>(&self) -> Option<&T> {
        let first = std::error::Error::source(self);
        std::iter::successors(first, |error| error.source()).find_map(|error| error.downcast_ref())
    }

    /// The error for anything that a later release of Pinfold wrote, in a format that this one cannot read.
    pub fn newer_version(
        what: impl fmt::Display,
        version: impl fmt::Display,
        newest_known: impl fmt::Display,
    ) -> Self {
        let message =
            format!("{what} has version {version}, and this Pinfold reads up to {newest_known}");
        Self::new(code::STATE_UNREADABLE, message, "upgrade Pinfold")
    }

    /// A failed file operation. `action` completes "cannot … PATH".
    pub fn io(action: &str, path: impl AsRef<Path>, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        let hint = match cause.kind() {
            ErrorKind::NotFound => "check that the path exists and is spelled correctly",
            ErrorKind::PermissionDenied => "check the path's owner and permissions",
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
                "free some disk space, for example with `pinfold image prune`"
            }
            ErrorKind::ReadOnlyFilesystem => "use a path on a writable filesystem",
            _ => "check the path and the filesystem that holds it",
        };
        let path = path.as_ref().display();
        Self::new(code::IO, format!("cannot {action} {path}: {cause}"), hint).with_source(cause)
    }
}

/// Cuts the middle out of text that is longer than `max_bytes`.
pub(crate) fn shorten(text: String, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text;
    }
    let end = text.ceil_char_boundary(text.len() - max_bytes / 2);
    format!("{}…{}", &text[..text.floor_char_boundary(max_bytes / 2)], &text[end..])
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.0.as_deref().map(|source| source as _)
    }
}

/// The values of [`Error::code`]. `docs/outcomes.md` describes each.
pub mod code {
    pub const APPROVAL_DENIED: &str = "approval-denied";
    pub const APPROVAL_NOT_FOUND: &str = "approval-not-found";
    pub const APPROVAL_TIMED_OUT: &str = "approval-timed-out";
    pub const ARTIFACTS_FAILED: &str = "artifacts-failed";
    pub const AUDIT_FAILED: &str = "audit-failed";
    pub const AUTHORITY_UNAVAILABLE: &str = "authority-unavailable";
    pub const AUTH_FAILED: &str = "auth-failed";
    pub const AUTH_REQUIRED: &str = "auth-required";
    pub const BODY_TOO_LARGE: &str = "body-too-large";
    pub const BUDGET_EXCEEDED: &str = "budget-exceeded";
    pub const BUILD_FAILED: &str = "build-failed";
    pub const CANCELLED: &str = "cancelled";
    pub const CAPABILITY_INVALID: &str = "capability-invalid";
    pub const CAPACITY_EXCEEDED: &str = "capacity-exceeded";
    pub const CLONE_FAILED: &str = "clone-failed";
    pub const COMMAND_ENDED: &str = "command-ended";
    pub const COMMAND_FAILED: &str = "command-failed";
    pub const COMMAND_NOT_EXECUTABLE: &str = "command-not-executable";
    pub const COMMAND_NOT_FOUND: &str = "command-not-found";
    pub const COMMIT_NOT_FOUND: &str = "commit-not-found";
    pub const CONCURRENCY_EXCEEDED: &str = "concurrency-exceeded";
    pub const CONTEXT_TOO_LARGE: &str = "context-too-large";
    pub const COST_LIMIT: &str = "cost-limit";
    pub const CPU_TIME_EXCEEDED: &str = "cpu-time-exceeded";
    pub const DELEGATION_FAILED: &str = "delegation-failed";
    pub const DELEGATION_TARGET_MISSING: &str = "delegation-target-missing";
    pub const DIGEST_MISMATCH: &str = "digest-mismatch";
    pub const DISK_FULL: &str = "disk-full";
    pub const DOWNLOAD_FAILED: &str = "download-failed";
    pub const EGRESS_REFUSED: &str = "egress-refused";
    pub const EVIDENCE_DISAGREES: &str = "evidence-disagrees";
    pub const FILE_CONFLICT: &str = "file-conflict";
    pub const FILE_DENIED: &str = "file-denied";
    pub const FILE_EXISTS: &str = "file-exists";
    pub const FILE_NOT_FOUND: &str = "file-not-found";
    pub const GATE_FAILED: &str = "gate-failed";
    pub const GPU_BUSY: &str = "gpu-busy";
    pub const GPU_FAILED: &str = "gpu-failed";
    pub const GPU_UNAVAILABLE: &str = "gpu-unavailable";
    pub const IDEMPOTENCY_CONFLICT: &str = "idempotency-conflict";
    pub const IMAGE_INVALID: &str = "image-invalid";
    pub const IMAGE_IN_USE: &str = "image-in-use";
    pub const IMAGE_NOT_FOUND: &str = "image-not-found";
    pub const IMAGE_PINNED: &str = "image-pinned";
    pub const IMAGE_TOO_LARGE: &str = "image-too-large";
    pub const INPUT_CLOSED: &str = "input-closed";
    pub const INSUFFICIENT_CREDITS: &str = "insufficient-credits";
    pub const INSUFFICIENT_FUNDS: &str = "insufficient-funds";
    pub const INTERNAL: &str = "internal";
    pub const INVALID_AGENT: &str = "invalid-agent";
    pub const INVALID_CONFIG: &str = "invalid-config";
    pub const INVALID_DOCKERFILE: &str = "invalid-dockerfile";
    pub const INVALID_JOB: &str = "invalid-job";
    pub const INVALID_MANIFEST: &str = "invalid-manifest";
    pub const INVALID_PATH: &str = "invalid-path";
    pub const INVALID_RANGE: &str = "invalid-range";
    pub const INVALID_RECIPE: &str = "invalid-recipe";
    pub const INVALID_REFERENCE: &str = "invalid-reference";
    pub const INVALID_REQUEST: &str = "invalid-request";
    pub const INVALID_SECRET: &str = "invalid-secret";
    pub const INVALID_SIGNAL: &str = "invalid-signal";
    pub const INVALID_VOLUME: &str = "invalid-volume";
    pub const IO: &str = "io";
    pub const JOB_LOST: &str = "job-lost";
    pub const JOB_NOT_FOUND: &str = "job-not-found";
    pub const KEY_NOT_FOUND: &str = "key-not-found";
    pub const LIMIT_OUT_OF_RANGE: &str = "limit-out-of-range";
    pub const LIMIT_UNENFORCEABLE: &str = "limit-unenforceable";
    pub const LISTEN_FAILED: &str = "listen-failed";
    pub const LOCK_TIMED_OUT: &str = "lock-timed-out";
    pub const METHOD_NOT_ALLOWED: &str = "method-not-allowed";
    pub const MOUNT_FAILED: &str = "mount-failed";
    pub const NAME_IN_USE: &str = "name-in-use";
    pub const NOT_READY: &str = "not-ready";
    pub const NO_CAPABLE_RUNNERS: &str = "no-capable-runners";
    pub const NO_COMMAND: &str = "no-command";
    pub const NO_PROVIDER: &str = "no-provider";
    pub const NO_SUCH_COMMAND: &str = "no-such-command";
    pub const NO_TERMINAL: &str = "no-terminal";
    pub const OUTCOME_NOT_FOUND: &str = "outcome-not-found";
    pub const OUTPUT_LOST: &str = "output-lost";
    pub const OUT_OF_MEMORY: &str = "out-of-memory";
    pub const PATCH_FAILED: &str = "patch-failed";
    pub const PAYMENT_FAILED: &str = "payment-failed";
    pub const PLATFORM_UNAVAILABLE: &str = "platform-unavailable";
    pub const POLICY_DENIED: &str = "policy-denied";
    pub const PORT_CLOSED: &str = "port-closed";
    pub const PORT_TAKEN: &str = "port-taken";
    pub const PROVIDER_NOT_FOUND: &str = "provider-not-found";
    pub const PULL_TIMED_OUT: &str = "pull-timed-out";
    pub const RATE_LIMITED: &str = "rate-limited";
    pub const RECEIPT_INVALID: &str = "receipt-invalid";
    pub const REGISTRY_AUTH: &str = "registry-auth";
    pub const REGISTRY_UNAVAILABLE: &str = "registry-unavailable";
    pub const REQUEST_TIMED_OUT: &str = "request-timed-out";
    pub const RESULT_INVALID: &str = "result-invalid";
    pub const ROOT_NOT_ALLOWED: &str = "root-not-allowed";
    pub const ROUTE_NOT_FOUND: &str = "route-not-found";
    pub const RUNTIME_UNAVAILABLE: &str = "runtime-unavailable";
    pub const SANDBOX_FAILED: &str = "sandbox-failed";
    pub const SCRATCH_FAILED: &str = "scratch-failed";
    pub const SECRET_IN_LAYER: &str = "secret-in-layer";
    pub const SECRET_NOT_FOUND: &str = "secret-not-found";
    pub const SERVER_RUNNING: &str = "server-running";
    pub const SERVER_STOPPING: &str = "server-stopping";
    pub const SESSION_ENDED: &str = "session-ended";
    pub const SESSION_LOST: &str = "session-lost";
    pub const SESSION_NOT_FOUND: &str = "session-not-found";
    pub const SESSION_PAUSED: &str = "session-paused";
    pub const SESSION_RUNNING: &str = "session-running";
    pub const STATE_UNREADABLE: &str = "state-unreadable";
    pub const STORE_UNAVAILABLE: &str = "store-unavailable";
    pub const SYNC_FAILED: &str = "sync-failed";
    pub const SYSCALL_REFUSED: &str = "syscall-refused";
    pub const TASK_NOT_FOUND: &str = "task-not-found";
    pub const TEMPLATE_NOT_FOUND: &str = "template-not-found";
    pub const TIMED_OUT: &str = "timed-out";
    pub const TOO_MANY_COMMANDS: &str = "too-many-commands";
    pub const TOO_MANY_REQUESTS: &str = "too-many-requests";
    pub const TRANSACTION_REJECTED: &str = "transaction-rejected";
    pub const UNAUTHORIZED: &str = "unauthorized";
    pub const UNKNOWN_USER: &str = "unknown-user";
    pub const UNSUPPORTED: &str = "unsupported";
    pub const VOLUME_BUSY: &str = "volume-busy";
    pub const VOLUME_DAMAGED: &str = "volume-damaged";
    pub const VOLUME_EXISTS: &str = "volume-exists";
    pub const VOLUME_NOT_FOUND: &str = "volume-not-found";
    pub const WRONG_SIGNER: &str = "wrong-signer";
}

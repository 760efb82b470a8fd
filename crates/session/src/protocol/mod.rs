//! What a client asks of a session, over any byte stream.
//!
//! A stream carries [frames](frame). The client sends a [`SessionRequest`] with the protocol's version, and
//! gets one `Result` in reply. It may then send another. Some requests instead turn the rest of the stream
//! into a conversation of their own, which ends when either side closes it:
//!
//! | After `Ok` to | The client sends | The other side sends |
//! |---|---|---|
//! | `Output` | Nothing | A `Result<OutputEvent>` for each piece, with a data frame after `Data` |
//! | `Input` | Data frames, one at a time | A `Result<()>` once the command has taken each |
//! | `Files`, `FilesAs` | [`FileRequest`]s, one at a time | What each describes |
//! | `Watch`, `WatchAs` | Nothing | A `Result<Vec<WireChange>>` for each batch |
//! | `Connect` | Data frames; an empty one half-closes | The same. See [`port`]. |
//!
//! A request that the other side does not know is refused as `unsupported`, so adding one needs no new version.
//!
//! [`serve`] answers every request for any `Session`. A supervisor answers only those that need the state
//! machine, and the [`ShortCut`]s with which a client on the same machine does the rest for itself.

mod connection;
mod files;
pub(crate) mod frame;
pub(crate) mod port;
mod serve;

use std::time::Duration;

use pinfold_engine::{AtDeadline, Until};
use pinfold_model::{
    Error, Exec, OutboundRules, Outcome, RegistryRef, Result, Stream, TerminalSize,
};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

pub(crate) use self::connection::Connection;
pub use self::files::{FileRequest, WirePath};
pub(crate) use self::files::{UploadEnd, WireChange, WireFileInfo};
use self::frame::Frame;
pub use self::serve::{ServeLimits, ServePermit, ServeRules, bridge, serve};
use crate::driver::{AccessKind, CommandNumber};
use crate::error::SessionError;

/// Version 1 was two protocols, one for local sessions and one for delegated ones.
pub const PROTOCOL_VERSION: u32 = 2;

/// The protocol's name in an HTTP `Upgrade` header.
pub const UPGRADE_PROTOCOL: &str = "pinfold-session";

/// Each asks for the `Session` method of the same name, and gives what that gives.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SessionRequest {
    Info,
    Spec,
    Vitals,
    /// For a short while, the command then waits for an `Output` on the same stream.
    Start(Exec),
    Processes,
    Commands,
    Command {
        command: String,
    },
    Outcome {
        command: String,
    },
    Output {
        command: String,
        cursor: u64,
        until: Until,
    },
    Input {
        command: String,
    },
    CloseInput {
        command: String,
    },
    Signal {
        command: String,
        signal: i32,
    },
    Cancel {
        command: String,
        signal: i32,
    },
    Resize {
        command: String,
        size: TerminalSize,
    },
    Files,
    Watch {
        folder: WirePath,
        recursive: bool,
    },
    /// This and `WatchAs` are requests of their own, since an earlier release would ignore a new field in the others.
    FilesAs {
        user: String,
    },
    WatchAs {
        user: String,
        folder: WirePath,
        recursive: bool,
    },
    SetDeadline {
        after: Duration,
        action: AtDeadline,
    },
    SetNetworkRules(OutboundRules),
    Connect {
        port: u16,
    },
    DetachFromOwner,
    Pause,
    Resume,
    Snapshot {
        name: Option<String>,
    },
    Stop {
        now: bool,
    },
    Remove,
    ShortCut(ShortCut),
}

/// What only a supervisor answers, for a client that can read its record and take its descriptors.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ShortCut {
    /// Waits until the log passes a cursor or `until` is reached. Gives a `Progress`, or nothing if the record
    /// says all that there is to say. With `is_starter`, the command waits for this reader until it leaves.
    Progress { command: CommandNumber, past: u64, until: Until, is_starter: bool },
    /// Gives the descriptor of the command's input.
    InputDescriptor { command: CommandNumber },
    /// Gives the driver's details, and maybe a descriptor. The access lasts until the client leaves.
    Access(AccessKind),
    /// Comes with the two descriptors of a `PortConnection`, which the driver joins to this port inside.
    Connect { port: u16 },
    /// Comes with a listening socket, whose connections go to this port inside until the client leaves.
    Forward { port: u16 },
    /// Is answered at once. The stream closes when the session has ended.
    BeginStop { now: bool },
}

/// How far a command has got.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// The cursor after the last byte of its log.
    pub(crate) head: u64,
    /// Once the command has ended, the cursor after the output that its outcome covers.
    pub(crate) end: Option<u64>,
    /// No more output can come.
    pub(crate) closed: bool,
    /// An outcome that the disk would not take.
    pub(crate) unsaved: Option<Box<Outcome>>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OutputEvent {
    /// The bytes follow in a data frame.
    Data {
        stream: Stream,
        cursor: u64,
    },
    Gap {
        lost_bytes: u64,
        cursor: u64,
    },
    End(Option<Box<Outcome>>),
}

/// A message with the version that it was written for.
#[derive(Serialize, Deserialize)]
pub(crate) struct Versioned<T> {
    pub(crate) version: u32,
    pub(crate) request: T,
}

impl<T> Versioned<T> {
    pub(crate) fn new(request: T) -> Self {
        Self { version: PROTOCOL_VERSION, request }
    }
}

/// The error is the reply to send.
pub(crate) fn parse_request(frame: &Frame) -> Result<SessionRequest> {
    let Versioned::<IgnoredAny> { version, .. } =
        frame.parse().map_err(SessionError::UnknownRequest)?;
    if version > PROTOCOL_VERSION {
        return Err(Error::newer_version("the client's request", version, PROTOCOL_VERSION));
    }
    let Versioned { request, .. } = frame.parse().map_err(SessionError::UnknownRequest)?;
    Ok(request)
}

pub(crate) fn parse_snapshot_name(name: Option<&str>) -> Result<Option<RegistryRef>> {
    name.map(str::parse).transpose()
}

#[cfg(test)]
mod tests {
    use pinfold_model::code;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_later_version_and_an_unknown_request_are_refused_with_their_own_codes() {
        let parse = |message: serde_json::Value| {
            parse_request(&Frame::Message(message.to_string().into_bytes()))
        };
        let sample = parse(json!({"version": 2, "request": {"stop": {"now": true}}}));
        assert!(matches!(sample, Ok(SessionRequest::Stop { now: true })));
        let later = parse(json!({"version": 3, "request": "info"}));
        assert_eq!(later.unwrap_err().code, code::STATE_UNREADABLE);
        let unknown = parse(json!({"version": 2, "request": {"teleport": {"port": 80}}}));
        assert_eq!(unknown.unwrap_err().code, code::UNSUPPORTED);
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    fn encode(request: &SessionRequest) -> Vec<u8> {
        frame::encode_message(&Versioned::new(request)).unwrap()
    }

    fn decode(bytes: &[u8]) -> Option<SessionRequest> {
        let frame = frame::take(&mut bytes.to_vec(), frame::MAX_REQUEST_BYTES).ok()??;
        parse_request(&frame).ok()
    }

    #[test]
    fn requests() {
        let size = TerminalSize { rows: 24, columns: 80 };
        let after = Duration::from_secs(9);
        let samples = [
            SessionRequest::Start(Exec { timeout_ms: Some(1500), ..Exec::shell("true") }),
            SessionRequest::Resize { command: "1".into(), size },
            SessionRequest::FilesAs { user: "app:app".into() },
            SessionRequest::SetDeadline { after, action: AtDeadline::Pause },
            SessionRequest::SetNetworkRules(OutboundRules {
                egress_rules: vec!["*.a.test:53/udp".parse().unwrap()],
                internet: true,
                deny: vec!["203.0.113.0/24".parse().unwrap()],
            }),
        ];
        let samples = samples.each_ref().map(encode);
        assert!(samples.iter().all(|sample| decode(sample).is_some()));
        pinfold_testing::fuzz(&samples, |bytes| {
            let Some(request) = decode(bytes) else { return };
            if let SessionRequest::Start(exec) = &request {
                let _ = exec.within(&Default::default()).admit_session();
            }
            let again = decode(&encode(&request));
            assert_eq!(again.as_ref().map(encode), Some(encode(&request)));
        });
    }
}

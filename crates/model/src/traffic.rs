//! The report of a job's traffic: which rules it used, and what the gate denied.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Host, Protocol};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct NetworkReport {
    /// The rules that the job used.
    pub allowed: Vec<Allowed>,
    pub denied: Vec<Denied>,
    /// Whether there were more kinds of denial than are listed.
    pub truncated: bool,
    /// The ports inside that callers on the host connected to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inbound: Vec<Inbound>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Inbound {
    pub port: u16,
    pub connections: u64,
    /// By the sandbox. They count as egress.
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// The last failure, such as a caller that found nothing listening.
    pub error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Allowed {
    pub host: Host,
    pub port: u16,
    pub protocol: Protocol,
    pub connections: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// The last failure to reach the host. Such a failure is not a denial.
    pub error: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Denied {
    pub host: Host,
    /// A DNS query has no port.
    pub port: Option<u16>,
    pub protocol: Protocol,
    pub reason: DenialReason,
    pub count: u64,
    /// The flag that would permit it, if any would.
    pub flag: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum DenialReason {
    NotListed,
    DenyRule,
    PrivateAddress,
    WrongServerName,
    WrongHostHeader,
    Malformed,
    TooManyConnections,
    GitRemote,
    SecretInDownload,
    SecretEchoed,
    NoSuchPeer,
}

impl fmt::Display for DenialReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotListed => "it is not on the job's list",
            Self::DenyRule => "one of the job's deny rules covers it",
            Self::PrivateAddress => "its address is private, reserved or this machine's own",
            Self::WrongServerName => "the TLS server name was not this host's",
            Self::WrongHostHeader => "the Host header was not this host's",
            Self::Malformed => "what was sent is not the TLS or HTTP that this port needs",
            Self::TooManyConnections => "the job was at its limit of open connections",
            Self::GitRemote => "policy keeps Git local",
            Self::SecretInDownload => "a download held a secret's value, and was cut off before it",
            Self::SecretEchoed => "a reply repeated a secret, and the job got asterisks for it",
            Self::NoSuchPeer => "no running sandbox on the job's network had that name or address",
        })
    }
}

//! Profiles: how much of an ordinary Linux machine a sandbox offers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Error, MAX_LIMITS, ResourceClass, Result, code};

const HOUR_MS: u64 = 3_600_000;

/// The longest life of any sandbox, which only [`Profile::Dev`] can have. Ten years stands for "no limit", and keeps
/// every sum of times far from overflowing.
pub const MAX_LIFETIME_MS: u64 = 3650 * 24 * HOUR_MS;

/// `strict` has a read-only root and no capabilities. `dev` has a writable root, and a root user who can install
/// packages, change owners and become other users.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Profile {
    #[default]
    Strict,
    Dev,
}

/// The capabilities that root has under [`Profile::Dev`], within its user namespace, with the kernel's number for each.
pub const DEV_CAPABILITIES: [(&str, u32); 11] = [
    ("CHOWN", 0),
    ("DAC_OVERRIDE", 1),
    ("FOWNER", 3),
    ("FSETID", 4),
    ("KILL", 5),
    ("SETGID", 6),
    ("SETUID", 7),
    ("NET_BIND_SERVICE", 10),
    ("SYS_CHROOT", 18),
    ("AUDIT_WRITE", 29),
    ("SETFCAP", 31),
];

impl Profile {
    pub const ALL: [Self; 2] = [Self::Strict, Self::Dev];

    pub fn name(self) -> &'static str {
        match self {
            Self::Strict => "strict",
            Self::Dev => "dev",
        }
    }

    /// The class of a job that names none.
    pub fn default_class(self) -> ResourceClass {
        match self {
            Self::Strict => ResourceClass::Small,
            Self::Dev => ResourceClass::Medium,
        }
    }

    /// The lifetime of a session that states none.
    pub fn default_session_ms(self) -> u64 {
        match self {
            Self::Strict => HOUR_MS,
            Self::Dev => 24 * HOUR_MS,
        }
    }

    pub fn longest_job_ms(self) -> u64 {
        match self {
            Self::Strict => 2 * HOUR_MS,
            Self::Dev => MAX_LIFETIME_MS,
        }
    }

    pub fn longest_session_ms(self) -> u64 {
        match self {
            Self::Strict => MAX_LIMITS.max_duration_ms,
            Self::Dev => MAX_LIFETIME_MS,
        }
    }

    /// The capabilities of the sandbox's root user. Capability N is bit N.
    pub fn capability_mask(self) -> u32 {
        match self {
            Self::Strict => 0,
            Self::Dev => DEV_CAPABILITIES.iter().map(|(_, number)| 1 << number).sum(),
        }
    }
}

impl FromStr for Profile {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|profile| profile.name() == name).ok_or_else(|| {
            Error::new(code::INVALID_JOB, format!("{name:?} is not a profile"), "use strict or dev")
        })
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

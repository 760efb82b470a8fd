//! Resource limits: what a job asks for, the classes, and what it finally gets.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

use crate::amounts::optional_mebibytes;
use crate::{Error, GpuRequest, Quantity, Result, amount, code, units};

const DEFAULT_PIDS: u64 = 512;

/// The highest limits that any sandbox may have. The time is a strict session's: see [`Profile`](crate::Profile).
pub const MAX_LIMITS: Limits = Limits {
    cpu_millicores: 16_000,
    memory_mib: 65_536,
    scratch_disk_mib: 204_800,
    max_duration_ms: 24 * 3_600_000,
    pids: 32_768,
    gpus: 8,
};

/// A named set of limits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ResourceClass {
    #[default]
    Small,
    Medium,
    Large,
    GpuSmall,
    GpuLarge,
}

impl ResourceClass {
    pub fn limits(self) -> Limits {
        let (cores, memory_mib, disk_gib, seconds, gpus) = match self {
            Self::Small => (1, 512, 1, 300, 0),
            Self::Medium => (2, 2048, 5, 600, 0),
            Self::Large => (4, 8192, 20, 1800, 0),
            Self::GpuSmall => (4, 16_384, 50, 1800, 1),
            Self::GpuLarge => (8, 32_768, 100, 3600, 2),
        };
        Limits {
            cpu_millicores: cores * 1000,
            memory_mib,
            scratch_disk_mib: disk_gib * 1024,
            max_duration_ms: seconds * 1000,
            pids: DEFAULT_PIDS,
            gpus,
        }
    }
}

/// Limits that a job sets itself. Each overrides its class.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Resources {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_millicores: Option<u64>,
    #[serde(deserialize_with = "optional_mebibytes", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Quantity>)]
    pub memory_mib: Option<u64>,
    #[serde(deserialize_with = "optional_mebibytes", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Quantity>)]
    pub scratch_disk_mib: Option<u64>,
    /// The time limit. It is written in seconds, as `max_duration_sec`.
    #[serde(
        rename = "max_duration_sec",
        deserialize_with = "read_seconds",
        serialize_with = "write_seconds",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<Quantity>)]
    pub max_duration_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pids: Option<u64>,
    /// The limit on CPU time, for all of the job's processes together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_cpu_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gpu: Option<GpuRequest>,
}

/// The limits that a job runs under.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Limits {
    pub cpu_millicores: u64,
    pub memory_mib: u64,
    pub scratch_disk_mib: u64,
    pub max_duration_ms: u64,
    /// Processes and threads alive at once.
    pub pids: u64,
    pub gpus: u64,
}

/// Something that a provider enforces on a job, or says that it does not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Guard {
    Cpu,
    Memory,
    Disk,
    Pids,
    Timeout,
    Network,
    Filesystem,
    Syscalls,
}

impl Guard {
    pub const ALL: [Self; 8] = [
        Self::Cpu,
        Self::Memory,
        Self::Disk,
        Self::Pids,
        Self::Timeout,
        Self::Network,
        Self::Filesystem,
        Self::Syscalls,
    ];
}

impl fmt::Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Reads a time that is written in seconds or with a unit, and returns milliseconds.
pub(crate) fn read_seconds<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<u64>, D::Error> {
    amount(deserializer, units::parse_millis)
}

/// Writes whole seconds as a number, and any other time as text such as `1500ms`. A job's digest must not
/// depend on how floats are printed.
pub(crate) fn write_seconds<S: Serializer>(
    millis: &Option<u64>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match millis {
        Some(millis) if millis % 1000 == 0 => serializer.serialize_u64(millis / 1000),
        Some(millis) => serializer.collect_str(&format_args!("{millis}ms")),
        None => serializer.serialize_none(),
    }
}

impl FromStr for ResourceClass {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        Self::deserialize(de::value::StrDeserializer::<de::value::Error>::new(name)).map_err(|_| {
            let hint = "use small, medium, large, gpu-small or gpu-large";
            Error::new(code::INVALID_JOB, format!("{name:?} is not a resource class"), hint)
        })
    }
}

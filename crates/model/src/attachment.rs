//! A job's request to mount a volume: its name, access mode, folder and size limit.

use std::fmt;
use std::str::FromStr;

use serde::de::{self, MapAccess, value::MapAccessDeserializer};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::amounts::{optional_bytes, to_serde_error};
use crate::units::{self, GIB};
use crate::{Error, Result, amount, code};

pub const MAX_VOLUME_BYTES: u64 = 100 * GIB;
const MAX_PREFIX_BYTES: usize = 256;
const DEFAULT_SYNC_MS: u64 = 5000;

/// `NAME[:rw|ro|wo[:PREFIX[:SIZE]]]`, or CIP-9's fields.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct VolumeAttachment {
    pub volume_name: String,
    pub access_mode: AccessMode,
    pub path_prefix: Prefix,
    /// The size limit of the mount.
    pub max_bytes: u64,
    /// The time between commits. It is written in seconds, as `sync_interval`.
    #[serde(rename = "sync_interval", serialize_with = "whole_seconds")]
    pub sync_interval_ms: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AccessMode {
    ReadOnly,
    WriteOnly,
    #[default]
    ReadWrite,
}

/// The folder of a volume that a job sees as its root: empty, or relative with a final slash.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
pub struct Prefix(String);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AttachmentFields {
    volume_name: String,
    access_mode: Option<AccessMode>,
    path_prefix: Option<Prefix>,
    #[serde(default, deserialize_with = "optional_bytes")]
    max_bytes: Option<u64>,
    #[serde(default, deserialize_with = "crate::limits::read_seconds")]
    sync_interval: Option<u64>,
    mount: Option<bool>,
}

impl VolumeAttachment {
    /// Attaches the whole volume, for reading and writing.
    pub fn new(volume_name: &str) -> Self {
        Self {
            volume_name: volume_name.to_owned(),
            access_mode: AccessMode::default(),
            path_prefix: Prefix::default(),
            max_bytes: MAX_VOLUME_BYTES,
            sync_interval_ms: DEFAULT_SYNC_MS,
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_volume_name(&self.volume_name)?;
        let out_of_range = |field: &str, hint: String| {
            let message = format!("the {field} of the volume {} is out of range", self.volume_name);
            Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint))
        };
        if self.max_bytes > MAX_VOLUME_BYTES {
            return out_of_range(
                "max_bytes",
                format!("ask for at most {}", units::format_size(MAX_VOLUME_BYTES)),
            );
        }
        if !(1000..=3_600_000).contains(&self.sync_interval_ms)
            || !self.sync_interval_ms.is_multiple_of(1000)
        {
            return out_of_range(
                "sync_interval",
                "ask for between 1 and 3600 whole seconds".into(),
            );
        }
        Ok(())
    }

    fn from_fields(fields: AttachmentFields) -> Result<Self> {
        if fields.mount == Some(false) {
            let hint = "leave out `mount`; from outside a job, use `pinfold volume get` and `put`";
            return Err(Error::new(
                code::UNSUPPORTED,
                "a job can reach a volume only as a mount",
                hint,
            ));
        }
        let default = Self::new(&fields.volume_name);
        Ok(Self {
            access_mode: fields.access_mode.unwrap_or_default(),
            path_prefix: fields.path_prefix.unwrap_or_default(),
            max_bytes: fields.max_bytes.unwrap_or(default.max_bytes),
            sync_interval_ms: fields.sync_interval.unwrap_or(default.sync_interval_ms),
            ..default
        })
    }
}

impl FromStr for VolumeAttachment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.splitn(4, ':');
        let name = parts.next().unwrap_or_default();
        check_volume_name(name)?;
        let mut next = || parts.next().filter(|part| !part.is_empty());
        Self::from_fields(AttachmentFields {
            volume_name: name.to_owned(),
            access_mode: next().map(str::parse).transpose()?,
            path_prefix: next().map(str::parse).transpose()?,
            max_bytes: next().map(units::parse_size).transpose()?,
            sync_interval: None,
            mount: None,
        })
    }
}

impl FromStr for AccessMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.to_ascii_lowercase().replace('-', "_").as_str() {
            // guard: read-only-volume-is-parsed-as-such
            "ro" | "read_only" | "0" => Ok(Self::ReadOnly),
            "wo" | "write_only" | "1" => Ok(Self::WriteOnly),
            "rw" | "read_write" | "2" => Ok(Self::ReadWrite),
            _ => Err(Error::new(
                code::INVALID_VOLUME,
                format!("{text:?} is not an access mode"),
                "use rw, ro or wo; a volume is always mounted at /mnt/volumes/NAME",
            )),
        }
    }
}

impl Prefix {
    /// The components of the path.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.split_terminator('/')
    }
}

impl FromStr for Prefix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut path = text.strip_prefix('/').unwrap_or(text).to_owned();
        if !path.is_empty() && !path.ends_with('/') {
            path.push('/');
        }
        let prefix = Self(path);
        let is_printable =
            prefix.0.chars().all(|c| (c.is_ascii_graphic() || c == ' ') && c != '\\');
        let is_normalized = prefix.names().all(|name| !matches!(name, "" | "." | ".."));
        if is_printable && is_normalized && prefix.0.len() <= MAX_PREFIX_BYTES {
            return Ok(prefix);
        }
        let hint = format!(
            "write folders such as reports/march, in under {MAX_PREFIX_BYTES} ASCII characters, without `.`, `..` or a backslash"
        );
        Err(Error::new(code::INVALID_VOLUME, "that is not a path prefix", hint))
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

crate::as_text!(Prefix);

/// Checks that a volume's name is safe to use as a file name and as a command's argument.
pub fn check_volume_name(name: &str) -> Result<()> {
    let has_safe_characters = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    if has_safe_characters && (1..=64).contains(&name.len()) && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    let hint = "use up to 64 letters, digits and . _ -, not starting with . or -; for a host folder, use --bind";
    Err(Error::new(code::INVALID_VOLUME, "that is not a volume's name", hint))
}

impl<'de> Deserialize<'de> for VolumeAttachment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct AttachmentVisitor;

        impl<'de> de::Visitor<'de> for AttachmentVisitor {
            type Value = VolumeAttachment;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("NAME[:rw|ro|wo[:PREFIX]], or a table with volume_name")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
                text.parse().map_err(to_serde_error)
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                let fields = AttachmentFields::deserialize(MapAccessDeserializer::new(map))?;
                VolumeAttachment::from_fields(fields).map_err(to_serde_error)
            }
        }

        deserializer.deserialize_any(AttachmentVisitor)
    }
}

impl<'de> Deserialize<'de> for AccessMode {
    /// Accepts a mode's name, or its number in CIP-9.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(amount(deserializer, str::parse)?.unwrap_or_default())
    }
}

fn whole_seconds<S: serde::Serializer>(millis: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u64(millis / 1000)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn the_short_form_and_cip_9s_fields_mean_the_same() {
        let short: VolumeAttachment = "reports:wo:analyst-1:50000000".parse().unwrap();
        for mode in [json!("WRITE_ONLY"), json!("write-only"), json!(1)] {
            let fields = json!({"volume_name": "reports", "access_mode": mode, "mount": true, "path_prefix": "analyst-1/", "max_bytes": 50_000_000});
            assert_eq!(serde_json::from_value::<VolumeAttachment>(fields).unwrap(), short);
        }
    }

    #[test]
    fn a_malformed_short_form_is_refused() {
        let too_long = "a".repeat(65);
        for text in ["", "./src:/src", "a:/data", "a:rw:..", "a:rw:x//y", "a:rw:é", ".a", &too_long]
        {
            let error = text.parse::<VolumeAttachment>().unwrap_err();
            assert_eq!(error.code, code::INVALID_VOLUME, "{text}");
        }
        let bad_size = "a:rw::lots".parse::<VolumeAttachment>().unwrap_err();
        assert_eq!(bad_size.code, code::INVALID_JOB);
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn what_parses_survives_json_and_stays_below_its_root(text in "[ab]{1,2}(:(rw|ro|wo|)(:[a./]{0,6}(:[0-9]K)?)?)?") {
            if let Ok(attachment) = text.parse::<VolumeAttachment>() {
                prop_assert!(attachment.path_prefix.names().all(|name| !["", ".", ".."].contains(&name)));
                prop_assert_eq!(serde_json::from_value::<VolumeAttachment>(json!(attachment)).unwrap(), attachment);
            }
        }
    }
}

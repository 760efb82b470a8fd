//! Parses an image's JSON documents. OCI's and Docker's formats share every field that is read here.
//!
//! The types are more lenient than those of the `oci-spec` crate, which refuse images that Docker runs: a
//! platform or a configuration with no architecture, a descriptor with no media type, or `"layers": null`.

use std::collections::BTreeMap;

use pinfold_model::{Digest, Error, Result, code};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer};

use crate::ImageConfig;
use crate::error::{ImageError, malformed, quoted};

/// This machine's architecture, by the name that Go and OCI images use.
pub const ARCHITECTURE: &str = match std::env::consts::ARCH.as_bytes() {
    b"x86_64" => "amd64",
    b"aarch64" => "arm64",
    b"x86" => "386",
    b"loongarch64" => "loong64",
    b"powerpc64" => "ppc64le",
    _ => std::env::consts::ARCH,
};

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Descriptor {
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) media_type: String,
    /// Parsed only on use, so that an entry for another platform may use another algorithm.
    digest: String,
    pub(crate) size: u64,
    pub(crate) platform: Option<Platform>,
    #[serde(default, deserialize_with = "or_default")]
    pub(crate) annotations: BTreeMap<String, String>,
}

#[derive(Debug, Clone, Deserialize)]
pub(crate) struct Platform {
    #[serde(default, deserialize_with = "or_default")]
    os: String,
    #[serde(default, deserialize_with = "or_default")]
    architecture: String,
    #[serde(default, deserialize_with = "or_default")]
    variant: String,
}

pub(crate) enum Manifest {
    Index(Vec<Descriptor>),
    Image { config: Box<Descriptor>, layers: Vec<Descriptor> },
}

/// The parts of an image's configuration that Pinfold reads.
pub(crate) struct ParsedConfig {
    pub(crate) run: ImageConfig,
    pub(crate) diff_ids: Vec<Digest>,
}

impl Descriptor {
    pub(crate) fn digest(&self) -> Result<Digest> {
        let text = &self.digest;
        text.parse().map_err(|_| malformed(format!("{} is not a SHA-256 digest", quoted(text))))
    }
}

impl Platform {
    /// Whether the platform is this machine's. A missing field matches, since hand-made images often omit
    /// them.
    fn runs_here(&self) -> bool {
        ["", "linux"].contains(&self.os.as_str())
            && ["", ARCHITECTURE, std::env::consts::ARCH].contains(&self.architecture.as_str())
    }
}

impl Manifest {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Fields {
            schema_version: u32,
            manifests: Option<Vec<Descriptor>>,
            config: Option<Box<Descriptor>>,
            layers: Option<Vec<Descriptor>>,
        }
        match parse("a manifest", bytes)? {
            fields if fields.schema_version != 2 => Err(Error::new(
                code::UNSUPPORTED,
                "the image's manifest is not of schema version 2",
                "push it again with a current tool, such as `skopeo copy --format oci`",
            )),
            Fields { manifests: Some(entries), config: None, layers: None, .. } => {
                Ok(Self::Index(entries))
            }
            Fields { manifests: None, config: Some(config), layers, .. } => {
                Ok(Self::Image { config, layers: layers.unwrap_or_default() })
            }
            _ => Err(malformed("a manifest must be either an index or an image")),
        }
    }
}

/// Picks an index's entry for this machine. One that names its platform is preferred, and among those the
/// lowest variant, because every processor runs it.
pub(crate) fn choose_platform(entries: &[Descriptor]) -> Result<&Descriptor> {
    entries
        .iter()
        .filter(|entry| entry.platform.as_ref().is_none_or(Platform::runs_here))
        .min_by_key(|entry| {
            (entry.platform.is_none(), entry.platform.as_ref().map(|platform| &platform.variant))
        })
        .ok_or_else(|| wrong_platform(entries.iter().filter_map(|entry| entry.platform.as_ref())))
}

fn wrong_platform<'a>(offered: impl Iterator<Item = &'a Platform>) -> Error {
    let offered: Vec<_> = offered
        .filter(|platform| platform.os != "unknown")
        .map(|platform| format!("{}/{}", platform.os, platform.architecture))
        .collect();
    Error::new(
        code::PLATFORM_UNAVAILABLE,
        format!("the image is for {}, not for linux/{ARCHITECTURE}", quoted(offered.join(", "))),
        format!("use an image that was built for linux/{ARCHITECTURE}"),
    )
}

impl ParsedConfig {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Fields {
            #[serde(rename = "schemaVersion")]
            schema_version: Option<IgnoredAny>,
            os: Option<String>,
            architecture: Option<String>,
            config: Option<RunConfig>,
            rootfs: Option<RootFs>,
        }
        #[derive(Deserialize)]
        struct RootFs {
            diff_ids: Option<Vec<Digest>>,
        }
        #[derive(Default, Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct RunConfig {
            user: Option<String>,
            env: Option<Vec<String>>,
            entrypoint: Option<Vec<String>>,
            cmd: Option<Vec<String>>,
            working_dir: Option<String>,
            labels: Option<BTreeMap<String, String>>,
        }

        let fields: Fields = parse("its configuration", bytes)?;
        // A Docker archive is known by its configuration's digest. If a manifest could pass for a
        // configuration, an archive could answer for that manifest's digest with other content.
        // guard: manifest-cannot-pose-as-config
        if fields.schema_version.is_some() {
            return Err(malformed("its configuration is a manifest"));
        }
        let rootfs = fields.rootfs.ok_or_else(|| {
            malformed("it has no root filesystem, so it is not a container image")
        })?;
        let platform = Platform {
            os: fields.os.unwrap_or_default(),
            architecture: fields.architecture.unwrap_or_default(),
            variant: String::new(),
        };
        if !platform.runs_here() {
            return Err(wrong_platform([&platform].into_iter()));
        }
        let run = fields.config.unwrap_or_default();
        let run = ImageConfig {
            user: run.user.filter(|user| !user.is_empty()),
            env: run.env.unwrap_or_default(),
            entrypoint: command(run.entrypoint),
            cmd: command(run.cmd),
            working_dir: run.working_dir.filter(|dir| !dir.is_empty()),
            labels: run.labels.unwrap_or_default(),
        };
        Ok(Self { run, diff_ids: rootfs.diff_ids.unwrap_or_default() })
    }
}

/// Reads `Entrypoint` or `Cmd`. A Dockerfile clears an inherited one by setting it to `[""]`.
fn command(words: Option<Vec<String>>) -> Vec<String> {
    words.filter(|words| words != &[""]).unwrap_or_default()
}

pub(crate) fn parse<T: DeserializeOwned>(document: &'static str, bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes)
        .map_err(|source| ImageError::InvalidJson { document, source }.into())
}

/// Deserializes `null` as the default, because Go writes `null` for an empty list or map.
pub(crate) fn or_default<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Default + Deserialize<'de>,
{
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

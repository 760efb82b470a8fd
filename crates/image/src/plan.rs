//! Follows a manifest down to the layers for this machine, verifying each document on the way.

use std::io::Read;

use pinfold_model::units::format_size;
use pinfold_model::{Digest, Error, Result, code};

use crate::error::{ImageError, from_reader, malformed, quoted, too_large, verify_digest};
use crate::manifest::{Descriptor, Manifest, ParsedConfig, choose_platform};
use crate::{ImageConfig, StoreSettings};

/// overlayfs stacks at most 500 layers, and the sandbox adds two of its own.
pub(crate) const MAX_LAYERS: usize = 498;
pub(crate) const MAX_DOCUMENT_BYTES: u64 = 4 << 20;
const MAX_INDEX_DEPTH: usize = 4;

pub(crate) type BlobReader<'a> = Box<dyn Read + Send + 'a>;

/// A registry, a layout or an archive that supplies an image's bytes. Nothing that it returns is trusted.
pub(crate) trait BlobSource: Sync {
    fn blob(&self, blob: &BlobRef) -> Result<BlobReader<'_>>;

    fn manifest(&self, blob: &BlobRef) -> Result<BlobReader<'_>> {
        self.blob(blob)
    }

    /// Whether anything so far was fetched with a login.
    fn used_login(&self) -> bool {
        false
    }
}

/// Where a blob is, and the size that it is said to have.
pub(crate) struct BlobRef {
    pub(crate) address: BlobAddress,
    pub(crate) size: u64,
}

pub(crate) enum BlobAddress {
    Digest(Digest),
    /// The path of a file in a Docker archive. Such a layer has no stated digest except its `diff_id`.
    Member(String),
}

/// A verified description of an image, from which its layers can be fetched and unpacked.
pub(crate) struct ImagePlan {
    pub(crate) digest: Digest,
    /// The manifests between `digest` and the configuration, which name this image too.
    pub(crate) aliases: Vec<Digest>,
    pub(crate) config: ImageConfig,
    /// The whole document that `config` was read from.
    pub(crate) config_text: String,
    pub(crate) layers: Vec<PlannedLayer>,
}

pub(crate) struct PlannedLayer {
    pub(crate) blob: BlobRef,
    /// The digest of the layer's uncompressed tar stream.
    pub(crate) diff_id: Digest,
    /// Identifies this layer together with all those below it.
    pub(crate) chain_id: Digest,
}

impl BlobRef {
    pub(crate) fn described_by(descriptor: &Descriptor) -> Result<Self> {
        Ok(Self { address: BlobAddress::Digest(descriptor.digest()?), size: descriptor.size })
    }

    pub(crate) fn verify(&self, size: u64, digest: Digest) -> Result<()> {
        // guard: blob-size-is-verified
        if size != self.size {
            return Err(
                ImageError::SizeMismatch { blob: self.name(), stated_bytes: self.size }.into()
            );
        }
        match self.address {
            BlobAddress::Digest(expected) => verify_digest("a blob", expected, digest),
            BlobAddress::Member(_) => Ok(()),
        }
    }

    fn name(&self) -> String {
        match &self.address {
            BlobAddress::Digest(digest) => digest.to_string(),
            BlobAddress::Member(path) => quoted(path),
        }
    }

    /// Reads this blob, which is a manifest or a configuration, and verifies it.
    pub(crate) fn read_document(&self, reader: BlobReader) -> Result<Vec<u8>> {
        let bytes = read_document(reader)?;
        // guard: document-digest-is-verified
        self.verify(bytes.len() as u64, Digest::of(&bytes))?;
        Ok(bytes)
    }
}

pub(crate) fn read_document(reader: impl Read) -> Result<Vec<u8>> {
    // guard: document-size-limit
    let limit = MAX_DOCUMENT_BYTES;
    let mut bytes = Vec::new();
    reader.take(limit + 1).read_to_end(&mut bytes).map_err(from_reader)?;
    if bytes.len() as u64 > limit {
        return Err(too_large(
            "the image has a manifest or configuration of more than 4 MiB",
            "rebuild it with fewer labels, annotations or history entries",
        ));
    }
    Ok(bytes)
}

impl ImagePlan {
    /// Plans the image that `top` describes, which is a manifest or an index.
    #[tracing::instrument(name = "plan_image", level = "debug", skip_all)]
    pub(crate) fn from_manifest(
        top: &[u8],
        source: &dyn BlobSource,
        limits: &StoreSettings,
    ) -> Result<Self> {
        let mut manifest = Manifest::parse(top)?;
        let mut aliases = Vec::new();
        let (config, layers) = loop {
            match manifest {
                Manifest::Image { config, layers } => break (config, layers),
                Manifest::Index(_) if aliases.len() == MAX_INDEX_DEPTH => {
                    return Err(malformed("its indexes are nested too deeply"));
                }
                Manifest::Index(entries) => {
                    let entry = choose_platform(&entries)?;
                    let blob = BlobRef::described_by(entry)?;
                    manifest = Manifest::parse(&blob.read_document(source.manifest(&blob)?)?)?;
                    aliases.push(entry.digest()?);
                }
            }
        };
        if layers.iter().any(|layer| layer.media_type.ends_with("+encrypted")) {
            let hint = "decrypt it first, for example with `skopeo copy --decryption-key`";
            return Err(Error::new(code::UNSUPPORTED, "the image's layers are encrypted", hint));
        }
        let blobs = layers.iter().map(BlobRef::described_by).collect::<Result<_>>()?;
        let config = BlobRef::described_by(&config)?;
        let config = config.read_document(source.blob(&config)?)?;
        Ok(Self { aliases, ..Self::new(Digest::of(top), &config, blobs, limits)? })
    }

    /// Checks an image against the limits, and pairs its layers' blobs with the `diff_ids` of its
    /// configuration.
    pub(crate) fn new(
        digest: Digest,
        config: &[u8],
        blobs: Vec<BlobRef>,
        limits: &StoreSettings,
    ) -> Result<Self> {
        // guard: image-layer-limit
        if blobs.len() > MAX_LAYERS {
            return Err(too_large(
                format!("the image has {} layers, and the most is {MAX_LAYERS}", blobs.len()),
                "rebuild it with fewer layers",
            ));
        }
        let size =
            blobs.iter().map(|blob| blob.size).fold(config.len() as u64, u64::saturating_add);
        // guard: image-size-limit
        if size > limits.max_image_bytes {
            let size = format_size(size);
            let limit = format_size(limits.max_image_bytes);
            return Err(too_large(
                format!("the image is {size}, and the most is {limit}"),
                "use a smaller image, or raise `max_size` under [images] in config.toml",
            ));
        }
        let ParsedConfig { run, diff_ids } = ParsedConfig::parse(config)?;
        if diff_ids.len() != blobs.len() {
            let reason = format!("it has {} layers but {} diff_ids", blobs.len(), diff_ids.len());
            return Err(malformed(reason));
        }
        let mut layers: Vec<PlannedLayer> = Vec::new();
        for (blob, diff_id) in blobs.into_iter().zip(diff_ids) {
            // Unlike in OCI's ChainID, the lowest layer's id is hashed too. Otherwise an image could state
            // another's ChainID as its diff_id, and get that upper layer without those below it.
            let below = layers.last().map(|layer| layer.chain_id.to_string()).unwrap_or_default();
            // guard: lowest-chain-id-is-hashed
            let chain_id = Digest::of(format!("{below} {diff_id}"));
            layers.push(PlannedLayer { blob, diff_id, chain_id });
        }
        let config_text = String::from_utf8_lossy(config).into_owned();
        Ok(Self { digest, aliases: Vec::new(), config: run, config_text, layers })
    }
}

//! Follows a manifest down to the layers for this machine, verifying each document on the way.

use std::io::Read;

use pinfold_model::units::format_size;
use pinfold_model::{Digest, Error, Result, code};

use crate::fault::{from_reader, invalid, mismatch, quoted, too_large, verify};
use crate::manifest::{Config, Descriptor, Manifest, choose_platform};
use crate::{ImageConfig, Settings};

/// overlayfs stacks 500, and the sandbox adds two of its own.
pub(crate) const MAX_LAYERS: usize = 498;
pub(crate) const MAX_DOCUMENT_BYTES: u64 = 4 << 20;
const MAX_INDEX_DEPTH: usize = 4;

pub(crate) type Reader<'a> = Box<dyn Read + Send + 'a>;

/// Where an image's bytes come from. Nothing it returns is trusted.
pub(crate) trait Source: Sync {
    fn blob(&self, blob: &Blob) -> Result<Reader<'_>>;

    fn manifest(&self, blob: &Blob) -> Result<Reader<'_>> {
        self.blob(blob)
    }

    /// Whether anything so far was fetched with a login.
    fn used_login(&self) -> bool {
        false
    }
}

pub(crate) struct Blob {
    pub(crate) address: Address,
    pub(crate) size: u64,
}

pub(crate) enum Address {
    Digest(Digest),
    /// A file of a Docker archive, which states no digest for a layer but its diff_id.
    Member(String),
}

pub(crate) struct Plan {
    pub(crate) digest: Digest,
    /// The manifests between `digest` and the configuration, which name this image too.
    pub(crate) aliases: Vec<Digest>,
    pub(crate) config: ImageConfig,
    pub(crate) layers: Vec<PlannedLayer>,
}

pub(crate) struct PlannedLayer {
    pub(crate) blob: Blob,
    pub(crate) diff_id: Digest,
    /// Identifies this layer together with all those below it.
    pub(crate) chain_id: Digest,
}

impl Blob {
    pub(crate) fn described_by(descriptor: &Descriptor) -> Result<Self> {
        Ok(Self { address: Address::Digest(descriptor.digest()?), size: descriptor.size })
    }

    pub(crate) fn verify(&self, size: u64, digest: Digest) -> Result<()> {
        if size != self.size {
            let (name, stated) = (self.name(), self.size);
            return Err(mismatch(format!("the blob {name} is not {stated} bytes long as stated")));
        }
        match self.address {
            Address::Digest(expected) => verify("a blob", expected, digest),
            Address::Member(_) => Ok(()),
        }
    }

    fn name(&self) -> String {
        match &self.address {
            Address::Digest(digest) => digest.to_string(),
            Address::Member(path) => quoted(path),
        }
    }

    pub(crate) fn read_document(&self, reader: Reader) -> Result<Vec<u8>> {
        let bytes = read_document(reader)?;
        self.verify(bytes.len() as u64, Digest::of(&bytes))?;
        Ok(bytes)
    }
}

pub(crate) fn read_document(reader: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(MAX_DOCUMENT_BYTES + 1).read_to_end(&mut bytes).map_err(from_reader)?;
    if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
        return Err(too_large(
            "the image has a manifest or configuration of more than 4 MiB",
            "rebuild it with fewer labels, annotations or history entries",
        ));
    }
    Ok(bytes)
}

impl Plan {
    pub(crate) fn from_manifest(
        top: &[u8],
        source: &dyn Source,
        limits: &Settings,
    ) -> Result<Self> {
        let mut manifest = Manifest::parse(top)?;
        let mut aliases = Vec::new();
        let (config, layers) = loop {
            match manifest {
                Manifest::Image { config, layers } => break (config, layers),
                Manifest::Index(_) if aliases.len() == MAX_INDEX_DEPTH => {
                    return Err(invalid("its indexes are nested too deeply"));
                }
                Manifest::Index(entries) => {
                    let entry = choose_platform(&entries)?;
                    let blob = Blob::described_by(entry)?;
                    manifest = Manifest::parse(&blob.read_document(source.manifest(&blob)?)?)?;
                    aliases.push(entry.digest()?);
                }
            }
        };
        if layers.iter().any(|layer| layer.media_type.ends_with("+encrypted")) {
            let hint = "decrypt it first, for example with `skopeo copy --decryption-key`";
            return Err(Error::new(code::UNSUPPORTED, "the image's layers are encrypted", hint));
        }
        let blobs = layers.iter().map(Blob::described_by).collect::<Result<_>>()?;
        let config = Blob::described_by(&config)?;
        let config = config.read_document(source.blob(&config)?)?;
        Ok(Self { aliases, ..Self::new(Digest::of(top), &config, blobs, limits)? })
    }

    pub(crate) fn new(
        digest: Digest,
        config: &[u8],
        blobs: Vec<Blob>,
        limits: &Settings,
    ) -> Result<Self> {
        if blobs.len() > MAX_LAYERS {
            return Err(too_large(
                format!("the image has {} layers, and the most is {MAX_LAYERS}", blobs.len()),
                "rebuild it with fewer layers",
            ));
        }
        let size =
            blobs.iter().map(|blob| blob.size).fold(config.len() as u64, u64::saturating_add);
        if size > limits.max_image_bytes {
            let (size, limit) = (format_size(size), format_size(limits.max_image_bytes));
            return Err(too_large(
                format!("the image is {size}, and the most is {limit}"),
                "use a smaller image, or raise `max_size` under [images] in config.toml",
            ));
        }
        let Config { run, diff_ids } = Config::parse(config)?;
        if diff_ids.len() != blobs.len() {
            let (layers, ids) = (blobs.len(), diff_ids.len());
            return Err(invalid(format!("it has {layers} layers but {ids} diff_ids")));
        }
        let mut layers: Vec<PlannedLayer> = Vec::new();
        for (blob, diff_id) in blobs.into_iter().zip(diff_ids) {
            // Unlike OCI's ChainID, the lowest is hashed too. Otherwise an image could state
            // another's ChainID as its diff_id, and get that upper layer without those below it.
            let below = layers.last().map(|layer| layer.chain_id.to_string()).unwrap_or_default();
            let chain_id = Digest::of(format!("{below} {diff_id}"));
            layers.push(PlannedLayer { blob, diff_id, chain_id });
        }
        Ok(Self { digest, aliases: Vec::new(), config: run, layers })
    }
}

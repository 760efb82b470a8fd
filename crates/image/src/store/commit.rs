//! Makes a new image from a cached one and the folders that a session has written.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::BorrowedFd;
use std::path::{Component, Path, PathBuf};
use std::time::Instant;

use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use serde::{Deserialize, Serialize};

use super::document::{self, ImageKind, ImageRecord, LayerRef};
use super::install::write_durably;
use super::{ImageStore, LAYERS, NewName, Registration, SUMMARY};
use crate::attributes::{OverlayMarks, Owners};
use crate::budget::PullBudget;
use crate::config_document::ConfigDocument;
use crate::error::{IoContext, too_large};
use crate::pack::{self, BaseImage, LayerPacker, PackSource};
use crate::plan::MAX_LAYERS;
use crate::{Image, ImageConfig, OwnerSwap, layer};

/// What [`ImageStore::commit`] is to make an image from.
pub struct CommitRequest<'a> {
    /// `None` if the session ran on the built-in `host` image.
    pub base: Option<&'a Image>,
    pub changes: &'a [ChangedFolder<'a>],
    /// Replaces the user in the base's configuration.
    pub user: Option<&'a str>,
    /// The marks in those folders.
    pub marks: OverlayMarks,
    /// Whether the files belong to an ordinary user's subordinate ids, as those of a `dev` sandbox do.
    pub has_subordinate_ids: bool,
    /// In an ordinary user's other sandboxes, the owner of every entry that is not the base's.
    pub owner: (u32, u32),
    pub name: Option<&'a RegistryRef>,
    pub agent: Option<&'a str>,
    /// Whether the image is a snapshot, which is kept until it is removed. Otherwise it holds a fork's files, and
    /// lasts only while some [`Image`] of it lives.
    pub keep: bool,
    pub rewrite: Option<Rewriter>,
}

/// Is given each regular file and its absolute path in the image. `None` takes the file as it is.
pub type Rewriter = fn(&Path, &File) -> Option<Rewrite>;

pub enum Rewrite {
    Contents(Vec<u8>),
    /// Leaves the file out of the layer, which does not hide the base's.
    Omit,
}

/// A folder whose contents go into the new layer.
pub struct ChangedFolder<'a> {
    /// An overlay's upper folder or a plain one. Its contents are merged with the base's, unless
    /// it is itself marked opaque.
    pub folder: BorrowedFd<'a>,
    /// Where the folder goes in the image: an absolute path with no links in it.
    pub at: &'a Path,
    pub view: FolderView,
}

/// How the sandbox's view of a folder differed from the base, before it changed anything.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FolderView {
    /// The mode and owner that the folder itself started with. If it still has them, it gets the base's.
    pub initial: Option<(u32, (u32, u32))>,
    pub swaps: Vec<OwnerSwap>,
}

impl<'a> CommitRequest<'a> {
    fn is_fork(&self) -> bool {
        !self.keep
    }

    fn kind(&self) -> ImageKind {
        if self.keep { ImageKind::Snapshot } else { ImageKind::Temporary }
    }

    fn registration(&self) -> Registration<'a> {
        let unnamed = if self.keep { "snapshot" } else { "fork" };
        let origin = self.name.map_or(unnamed.to_owned(), RegistryRef::name);
        let names = Vec::from_iter(self.name.map(|name| NewName::new(name.to_string())));
        Registration { names, ..Registration::new(origin, self.agent) }
    }
}

impl ImageStore {
    /// Makes an image that has one new layer on top of the base's layers, which are shared.
    #[tracing::instrument(name = "commit_image", level = "debug", skip_all, fields(keep = request.keep))]
    pub fn commit(&self, request: &CommitRequest) -> Result<Image> {
        // An image that was refused may have left its layer behind.
        self.on_behalf_of(request.agent, || self.commit_layer(request))
            .inspect_err(|_| self.collect_garbage())
    }

    fn commit_layer(&self, request: &CommitRequest) -> Result<Image> {
        if let Some(name) = request.name {
            check_has_no_digest(name)?;
        }
        let lower_roots = request.base.map_or(&[][..], |base| &base.layers);
        // guard: commit-layer-limit
        if lower_roots.len() >= MAX_LAYERS {
            return Err(too_large(
                format!("the session's image has {MAX_LAYERS} layers already, which is the most"),
                "copy the files into a session that starts from an image with fewer layers",
            ));
        }
        let mut layers = request.base.map_or(Vec::new(), |base| base.layer_refs.clone());
        // A fork's layer is only copied to its scratch, so it holds the files just as the sandbox had them.
        let settings = if request.has_subordinate_ids && request.is_fork() {
            self.settings.in_user_namespace()
        } else {
            self.settings.clone()
        };
        let budget = PullBudget::new(&settings, &self.dir, Instant::now());
        budget.count_unpacked(0, layers.iter().map(|layer| layer.bytes).sum())?;

        // The id is random, so that no pulled image can name this layer and no other commit shares it.
        let chain_id = Digest::of(pinfold_state::random::<32>());
        let workspace = self.claim_layers(vec![chain_id])?;
        let dir = workspace.path.join(chain_id.hex());
        let write_layer = || {
            let pack = |tar: &mut dyn Write| self.pack_changes(request, tar);
            let unpack =
                || layer::unpack_generated(lower_roots, &dir, &budget, Default::default(), pack);
            let summary =
                if request.has_subordinate_ids { self.as_root(unpack)? } else { unpack()? };
            document::write(&dir.join(SUMMARY), &summary)?;
            Ok(summary)
        };
        // A temporary image is of no use after a power cut, so it need not wait for the disk.
        let summary = if request.keep {
            write_durably(&workspace.path, write_layer)?
        } else {
            write_layer()?
        };
        let path = self.path(LAYERS, chain_id);
        let store_lock = self.lock()?;
        fs::rename(&dir, &path).io_context("create", &path)?;
        drop(store_lock);
        layers.push(LayerRef::new(chain_id, summary.bytes));

        let mut config = request.base.map(|base| base.config.clone()).unwrap_or_default();
        if let Some(user) = request.user {
            config.user = Some(user.to_owned());
        }
        let config_text =
            (!request.is_fork()).then(|| self.commit_config(request, &config)).transpose()?;
        let registration = request.registration();
        let record = ImageRecord {
            // The hashed text is not JSON, so no manifest or configuration can have this digest.
            digest: Digest::of(format!("commit {chain_id}")),
            aliases: Vec::new(),
            origin: registration.origin.clone(),
            config,
            config_bytes: config_text.as_ref().map_or(0, |text| text.len() as u64),
            layers,
            hidden: 0,
            kind: request.kind(),
            creator: request.agent.map(str::to_owned),
            over_host: request.base.is_none_or(|base| base.over_host),
        };
        self.register(record, config_text, &registration, &workspace)
    }

    /// The base's whole configuration, with the changes in `config` and one more entry in its history.
    fn commit_config(&self, request: &CommitRequest, config: &ImageConfig) -> Result<String> {
        let mut document = ConfigDocument::of(config);
        if let Some(base) = request.base {
            document = self.config_document(base)?;
            document.change(&base.config, config);
        }
        let base_layers = request.base.map_or(0, |base| base.layers.len());
        document.add_layer(base_layers, "pinfold session snapshot", pinfold_state::now_unix());
        Ok(document.into_text())
    }

    fn pack_changes(&self, request: &CommitRequest, tar: &mut dyn Write) -> Result<()> {
        let mut folders = Vec::new();
        for change in request.changes {
            folders.push((path_in_layer(change.at)?, change));
        }
        // A folder inside another was mounted over it, so it must come later and replace what is there.
        folders.sort_by(|(a, _), (b, _)| a.cmp(b));
        let ownership = self.sandbox_ownership(request.has_subordinate_ids);
        let (roots, layers) =
            request.base.map_or((&[][..], &[][..]), |base| (&base.layers, &base.layer_refs));
        let base = BaseImage::new(roots, layers, self.settings.ownership);
        let source = PackSource::Changes { base: &base, marks: request.marks };
        let mut packer =
            LayerPacker::new(tar, source, Owners { ownership, default: request.owner });
        packer.rewrite = request.rewrite;
        for (path, change) in folders {
            packer.view = change.view.clone();
            packer.add(change.folder, &path)?;
        }
        packer.finish()
    }
}

/// Validates an absolute path in the image, and makes it relative to the layer's root.
fn path_in_layer(at: &Path) -> Result<PathBuf> {
    if !at.is_absolute() || at.components().any(|part| part == Component::ParentDir) {
        let message = format!("{} is not a plain absolute path", at.display());
        return Err(Error::new(code::INVALID_PATH, message, "start it with `/`, and use no `..`"));
    }
    let path: PathBuf = at.iter().skip(1).collect();
    for name in &path {
        pack::check_name(&path, name)?;
    }
    Ok(path)
}

pub(super) fn check_has_no_digest(name: &RegistryRef) -> Result<()> {
    if name.digest.is_some() {
        let message = format!("{name} cannot name a new image, because it holds a digest");
        return Err(Error::new(code::INVALID_REFERENCE, message, "write NAME or NAME:TAG"));
    }
    Ok(())
}

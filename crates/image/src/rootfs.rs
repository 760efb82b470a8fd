//! A root filesystem during a build: an image, with the results of steps on top.

use std::path::PathBuf;
use std::sync::Arc;

use pinfold_model::{Digest, Result};
use pinfold_state::FileLock;

use crate::Image;
use crate::error::too_large;
use crate::plan::MAX_LAYERS;
use crate::store::LayerRef;

/// A stack of layers. None of them is removed while this value lives.
#[derive(Debug, Clone)]
pub struct Rootfs {
    /// Stands for exactly these files, whatever the image's name and configuration are.
    pub id: Digest,
    /// The root folder of each layer, lowest first.
    pub layers: Vec<PathBuf>,
    /// See [`Image::over_host`].
    pub over_host: bool,
    /// The store's record of each of `layers`.
    pub(crate) layer_refs: Vec<LayerRef>,
    pub(crate) steps: Vec<StepResult>,
    image: Option<Arc<Image>>,
}

/// What one step of a build made. Its layer is never removed while this value lives.
#[derive(Debug, Clone)]
pub struct StepResult {
    /// Random, so that the steps after one that has run again are run again too.
    pub id: Digest,
    pub created_unix: u64,
    pub(crate) layer: Option<Arc<StepLayer>>,
}

#[derive(Debug)]
pub(crate) struct StepLayer {
    pub(crate) root: PathBuf,
    pub(crate) bytes: u64,
    /// A shared lock on the layer's summary, which garbage collection respects.
    pub(crate) _lease: FileLock,
}

impl StepResult {
    /// A step that changed nothing has no layer.
    pub fn has_layer(&self) -> bool {
        self.layer.is_some()
    }
}

impl Rootfs {
    /// No files at all, as after `FROM scratch`.
    pub fn empty() -> Self {
        Self::stack(None, false)
    }

    /// This machine's own programs, as in the `host` image.
    pub fn host() -> Self {
        Self::stack(None, true)
    }

    pub fn of(image: Arc<Image>) -> Self {
        let over_host = image.over_host;
        Self::stack(Some(image), over_host)
    }

    fn stack(image: Option<Arc<Image>>, over_host: bool) -> Self {
        let layer_refs = image.as_ref().map_or(Vec::new(), |image| image.layer_refs.clone());
        let chain_ids: String = layer_refs.iter().map(|layer| layer.chain_id.hex()).collect();
        Self {
            id: Digest::of(format!("rootfs {over_host} {chain_ids}")),
            layers: image.as_ref().map_or(Vec::new(), |image| image.layers.clone()),
            over_host,
            layer_refs,
            steps: Vec::new(),
            image,
        }
    }

    /// These files with `step` on top. The id is a new one even if the step has no layer.
    pub fn with(&self, step: &StepResult) -> Result<Self> {
        let mut files = self.clone();
        files.id = Digest::of(format!("step {} {}", self.id, step.id));
        files.steps.push(step.clone());
        let Some(layer) = &step.layer else { return Ok(files) };
        // overlayfs refuses a folder that is stacked twice. The lower copy can go, since the upper one hides it all.
        if let Some(index) = files.layers.iter().position(|root| *root == layer.root) {
            files.layers.remove(index);
            files.layer_refs.remove(index);
        }
        if files.layers.len() >= MAX_LAYERS {
            return Err(too_large(
                format!("the image would have more than {MAX_LAYERS} layers, which is the most"),
                "join some RUN or COPY instructions, or copy the result into a new stage",
            ));
        }
        files.layers.push(layer.root.clone());
        files.layer_refs.push(LayerRef::new(step.id, layer.bytes));
        Ok(files)
    }

    /// Whether `step` is in the stack already, on top of the image or as one of its layers.
    pub fn contains(&self, step: &StepResult) -> bool {
        self.steps.iter().any(|own| own.id == step.id)
            || self.layer_refs.iter().any(|layer| layer.chain_id == step.id)
    }

    /// The image at the bottom.
    pub fn image(&self) -> Option<&Image> {
        self.image.as_deref()
    }
}

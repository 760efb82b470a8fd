//! The steps that write files without a sandbox: `COPY`, `ADD` and `WORKDIR`.

use std::path::Path;

use pinfold_engine::{Attachment, BuildStep, ProviderRequest};
use pinfold_image::{Rootfs, StepResult};
use pinfold_model::{Digest, Job, Result, code};

use super::failure;
use super::stages::Executor;
use super::step::{Below, Done, Progress, ids_of, key};
use super::turns::parallel_steps;
use crate::copy::{self, Selection};
use crate::download::{Download, download};
use crate::plan::{Copy, CopySource};
use crate::tree::{FileTree, LayerTree};

impl Executor<'_> {
    pub(super) fn copy(&self, step: &BuildStep, copy: &Copy, below: Below) -> Result<Done> {
        let mut progress = Progress::new(self, step);
        let from = copy.from.as_ref().map(|files| self.rootfs(files)).transpose()?;
        let mut place = |depends_on: Option<Digest>| {
            self.place_files(&mut progress, copy, from.as_ref(), below, depends_on)
        };
        let names_owner = copy
            .owner
            .iter()
            .flat_map(|owner| owner.bytes())
            .any(|byte| !matches!(byte, b'0'..=b'9' | b':'));
        let is_independent = is_linked(copy, below) && !names_owner;
        let mut result = place((!is_independent).then_some(below.files.id))?;
        // An overlay cannot have one layer twice.
        if below.files.contains(&result) {
            result = place(Some(below.files.id))?;
        }
        Ok(progress.done(result))
    }

    pub(super) fn make_folder(
        &self,
        step: &BuildStep,
        path: &Path,
        user: Option<&str>,
        below: &Rootfs,
    ) -> Result<Option<Done>> {
        let onto = self.tree(below);
        if !copy::folder_is_missing(path, &onto)? {
            return Ok(None);
        }
        let mut progress = Progress::new(self, step);
        let result = self.find_or_make(key("folder", (below.id, path, user)), || {
            progress.start();
            self.build
                .cache
                .write_layer(below, &[], |tar| copy::make_folder(path, user, &onto, tar))
        })?;
        Ok(Some(progress.done(result)))
    }

    /// Copies one file or folder to `destination` in an empty root. `from` is `None` for the context.
    pub(super) fn extract(
        &self,
        from: Option<&Rootfs>,
        source: &Path,
        destination: &str,
    ) -> Result<Rootfs> {
        let _turn = self.copies.take(parallel_steps());
        let copy = Copy::verbatim(source, destination);
        let layers = from.map(|files| self.tree(files));
        let selection = self.select(&copy, layers.as_ref(), Vec::new())?;
        let empty = Rootfs::empty();
        let write = |forbidden| self.write_selection(&selection, &empty, &empty, forbidden);
        let secrets = self.all_secrets();
        let key = key("extract", (&copy, selection.digest(), ids_of(&secrets)));
        let result = match self.find_or_make(key, || write(&secrets)) {
            // A mount is in no image, so it may show a secret's own file. It then lasts only as long as the build.
            Err(error) if error.code == code::SECRET_IN_LAYER => write(&[]),
            cached => cached,
        };
        empty.with(&result?)
    }

    /// `depends_on` is the state of the files below, unless the layer would be the same on any.
    fn place_files(
        &self,
        progress: &mut Progress,
        copy: &Copy,
        from: Option<&Rootfs>,
        below: Below,
        depends_on: Option<Digest>,
    ) -> Result<StepResult> {
        // guard: copied-secret-is-refused
        let forbidden = self.all_secrets();
        // A layer that was made without these secrets has not been searched for them.
        // guard: copy-is-keyed-by-the-secrets-it-was-searched-for
        let secret_ids = ids_of(&forbidden);
        let is_known_unread = |source: &CopySource| match source {
            CopySource::Pattern(_) | CopySource::Path(_) => from.is_some(),
            CopySource::Inline { .. } | CopySource::Placed { .. } => true,
            CopySource::Url { checksum, .. } => checksum.is_some(),
        };
        // This key spares reading the sources. The one by content still finds a stage's output that has not changed.
        let quick_key = (copy.sources.iter().all(is_known_unread))
            .then(|| key("copy from", (depends_on, copy, from.map(|files| files.id), &secret_ids)));
        if let Some(cached) = quick_key.map(|key| self.find(key)).transpose()?.flatten() {
            return Ok(cached);
        }

        let mut downloads: Vec<Download> = Vec::new();
        for source in &copy.sources {
            if let CopySource::Url { url, checksum, .. } = source {
                progress.start();
                let held_bytes = downloads.iter().map(|download| download.size).sum();
                downloads.push(self.download(progress.step, url, *checksum, held_bytes, below)?);
            }
        }
        let _turn = self.copies.take(parallel_steps());
        let layers = from.map(|files| self.tree(files));
        let selection = self.select(copy, layers.as_ref(), downloads)?;
        // guard: copy-is-keyed-by-its-files
        let contents = selection.digest();
        let result =
            self.find_or_make(key("copy", (depends_on, copy, contents, &secret_ids)), || {
                progress.start();
                let onto = if is_linked(copy, below) { &Rootfs::empty() } else { below.files };
                self.write_selection(&selection, onto, below.files, &forbidden)
            })?;
        quick_key.map(|key| self.remember(key, &result)).transpose()?;
        Ok(result)
    }

    /// `from` is `None` for the context.
    fn select<'a>(
        &'a self,
        copy: &'a Copy,
        from: Option<&'a LayerTree>,
        downloads: Vec<Download>,
    ) -> Result<Selection<'a>> {
        let tree: &dyn FileTree = match from {
            Some(layers) => layers,
            None => self.build.context,
        };
        Selection::gather(copy, tree, from.is_some(), downloads, self.cancellation.control())
    }

    pub(super) fn all_secrets(&self) -> Vec<(&str, &[u8])> {
        self.build.secrets.iter().map(|(id, secret)| (&**id, &*secret.0)).collect()
    }

    fn write_selection(
        &self,
        selection: &Selection,
        onto: &Rootfs,
        stage: &Rootfs,
        forbidden: &[(&str, &[u8])],
    ) -> Result<StepResult> {
        let (onto_tree, stage_tree) = (self.tree(onto), self.tree(stage));
        let write = |tar: &mut dyn std::io::Write| selection.write(&onto_tree, &stage_tree, tar);
        self.build.cache.write_layer(onto, forbidden, write)
    }

    /// A download is a job with no sandbox, so that it has the caller's network rules, limits and bill.
    fn download(
        &self,
        step: &BuildStep,
        url: &str,
        checksum: Option<Digest>,
        held_bytes: u64,
        below: Below,
    ) -> Result<Download> {
        let workspace = self.build.cache.workspace()?;
        let job = Job { command: Some(vec![step.text.clone()]), ..self.job_on(below) };
        let mut fetched = None;
        let mut fetch = |request: &ProviderRequest, attachment: Attachment| {
            let (file, execution) =
                download(url, checksum, workspace.path(), held_bytes, request, &attachment.control);
            fetched = file.ok();
            Ok(execution)
        };
        let outcome = self.run_job(step, job, &mut fetch)?;
        fetched.ok_or_else(|| outcome.error.unwrap_or_else(failure::cancelled))
    }

    fn tree(&self, files: &Rootfs) -> LayerTree {
        LayerTree::new(self.build.local.images(), files)
    }
}

/// Over the host, even `--link` must look below, to keep clear of what the host's files would hide.
fn is_linked(copy: &Copy, below: Below) -> bool {
    copy.is_linked && !below.files.over_host
}

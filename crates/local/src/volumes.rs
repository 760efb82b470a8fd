//! This machine's volumes, from outside any job.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pinfold_config::check_agent_name;
use pinfold_engine::{Files, Volume, VolumeKey, Volumes, Writing};
use pinfold_model::{Collected, CommitInfo, FileInfo, Result, VolumeHealth, VolumeInfo};
use pinfold_state::Secrets;
use pinfold_volume::{LoginLookup, VolumeCatalog, VolumeEditor, VolumeLimits};

use crate::Local;

struct OpenVolume {
    volume: pinfold_volume::Volume,
    cache_bytes: u64,
}

struct VolumeFiles(VolumeEditor);

impl Local {
    /// The agent's name is checked here because it becomes the name of a folder.
    pub(crate) fn catalog(&self, agent: Option<&str>) -> Result<VolumeCatalog> {
        if let Some(agent) = agent {
            check_agent_name(agent)?;
        }
        let secrets = Secrets::new(&self.state);
        Ok(self.catalog_with(Arc::new(move |name| secrets.store_login(name))))
    }

    pub(crate) fn catalog_with(&self, logins: Arc<LoginLookup>) -> VolumeCatalog {
        let settings = &self.volume_settings;
        let limits = VolumeLimits {
            keep_history: settings.keep_history(),
            agent_bytes: settings.agent_bytes,
        };
        VolumeCatalog::new(&self.state.home().join("volumes"), logins, limits)
    }
}

impl Volumes for Local {
    fn create(&self, agent: Option<&str>, name: &str, stores: &[String]) -> Result<VolumeInfo> {
        let stores = if stores.is_empty() { &self.volume_settings.stores } else { stores };
        Ok(self.catalog(agent)?.create(agent, name, stores)?.info().clone())
    }

    fn import(
        &self,
        agent: Option<&str>,
        key: &str,
        name: Option<&str>,
        stores: &[String],
    ) -> Result<VolumeInfo> {
        Ok(self.catalog(agent)?.import(agent, key, name, stores)?.info().clone())
    }

    fn list(&self, agent: Option<&str>) -> Result<Vec<VolumeInfo>> {
        self.catalog(agent)?.list(agent)
    }

    fn agents(&self) -> Vec<String> {
        self.catalog(None).map(|catalog| catalog.agents()).unwrap_or_default()
    }

    fn info(&self, agent: Option<&str>, name: &str) -> Result<VolumeInfo> {
        self.catalog(agent)?.info(agent, name)
    }

    fn open(&self, agent: Option<&str>, name: &str) -> Result<Box<dyn Volume>> {
        let volume = self.catalog(agent)?.open(agent, name)?;
        Ok(Box::new(OpenVolume { volume, cache_bytes: self.volume_settings.cache_bytes() }))
    }

    fn lend(&self, agent: Option<&str>, name: &str) -> Result<VolumeKey> {
        let volume = self.catalog(agent)?.open(agent, name)?;
        let secrets = Secrets::new(&self.state);
        // A fleet's runner sees only the stores and never prunes history, so both are brought up to date here.
        volume.recover()?;
        volume.collect_if_due(None);
        let login = |name: String| secrets.store_login(&name).map(|value| (name, value));
        let logins = volume.login_names().into_iter().map(login).collect::<Result<_>>()?;
        Ok(VolumeKey { id: volume.info().id.clone(), key: volume.export(), logins })
    }
}

impl Volume for OpenVolume {
    fn store_urls(&self) -> Vec<String> {
        self.volume.store_urls().to_vec()
    }

    fn export(&self) -> String {
        // The key is given even if the stores cannot take what this machine still holds.
        if let Err(error) = self.volume.recover() {
            tracing::debug!(code = error.code, "cannot recover the volume before its export");
        }
        self.volume.export()
    }

    fn log(&self, limit: usize) -> Result<Vec<CommitInfo>> {
        self.volume.log(limit)
    }

    fn read(&self, commit: Option<&str>) -> Result<Box<dyn Files>> {
        Ok(Box::new(VolumeFiles(self.volume.reader(commit)?)))
    }

    fn edit(
        &self,
        scope: &Path,
        work: &mut dyn FnMut(&mut dyn Files) -> Result<()>,
    ) -> Result<CommitInfo> {
        let mut files = VolumeFiles(self.volume.writer(scope, self.cache_bytes)?);
        work(&mut files)?;
        files.0.commit()
    }

    fn restore(&self, commit: &str) -> Result<CommitInfo> {
        self.volume.restore(commit)
    }

    fn verify(&self) -> Result<VolumeHealth> {
        self.volume.verify()
    }

    fn repair(&self) -> Result<VolumeHealth> {
        self.volume.repair()
    }

    fn collect(&self, keep: Option<Duration>) -> Result<Collected> {
        self.volume.collect(keep)
    }

    fn unlock(&self) -> Result<()> {
        self.volume.unlock()
    }

    fn remove(&self, forget: bool) -> Result<()> {
        self.volume.remove(forget)
    }
}

impl Files for VolumeFiles {
    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo> {
        self.0.stat(path, follow)
    }

    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>> {
        self.0.list(path)
    }

    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        self.0.read(path, offset, length, to)
    }

    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        self.0.write(path, how.offset, how.mode, from)
    }

    fn make_folder(&mut self, path: &Path) -> Result<()> {
        self.0.make_folder(path)
    }

    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        self.0.make_link(path, target)
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()> {
        self.0.set_mode(path, mode)
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()> {
        self.0.remove(path, recursive)
    }
}

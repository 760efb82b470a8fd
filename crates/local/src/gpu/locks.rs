//! Who has each device, and whether it is clean, in the state folder's `gpus/`.
//!
//! | File | Meaning |
//! |---|---|
//! | `ID.lock` | Locked by the device's holder. A slice's holder also shares its parent's. Never removed. |
//! | `ID.reserved` | Locked while a session's creator hands the device to its supervisor. Never removed. |
//! | `ID.json` | A [`DirtyMarker`]: written before a sandbox sees the device, and removed once it is cleared |
//! | `smi` | Shared by queries of `nvidia-smi`, and held alone by a reset |
//!
//! So a crash frees the device but leaves its marker. Locks are tried only while the folder itself is
//! locked, so that a listing never makes a device seem busy, and a job takes all of its devices or none.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result};
use pinfold_state::{FileLock, LockMode};
use serde::{Deserialize, Serialize};

use super::{Gpu, Gpus};

/// How many runs of a tool may be ahead of a wait for `nvidia-smi`: a reset of each device of a large machine.
const MAX_QUEUED_TOOL_RUNS: u32 = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum GpuState {
    Free,
    Busy,
    /// Its last holder died. It is cleared before a job gets it.
    Uncleared,
    /// It could not be cleared, and waits for the operator.
    HeldBack,
    Unusable,
}

/// Says that a device's memory may hold a sandbox's data. A marker that cannot be read still says so.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct DirtyMarker {
    /// The device's id, which is the file's name.
    #[serde(skip)]
    device: String,
    pub(super) sandbox: Option<String>,
    pub(super) parent: Option<String>,
    /// Why the device could not be cleared, which holds it back.
    pub(super) failure: Option<String>,
}

/// The sole use of one device.
pub(super) struct DeviceLock {
    pub(super) device: FileLock,
    _parent: Option<FileLock>,
}

/// The lock on the whole folder, without which no device's lock may be tried.
pub(super) struct LockTable {
    folder: PathBuf,
    _lock: FileLock,
}

impl LockTable {
    /// Gives `None` if the device is busy or reserved.
    pub(super) fn try_lock(&self, gpu: &Gpu) -> Result<Option<DeviceLock>> {
        if gpu.id_and_parent().any(|id| FileLock::is_held(&self.reservation_path(id))) {
            return Ok(None);
        }
        self.try_lock_reserved(gpu)
    }

    /// As [`Self::try_lock`], for the process that the device has been reserved for.
    pub(super) fn try_lock_reserved(&self, gpu: &Gpu) -> Result<Option<DeviceLock>> {
        let lock_path = |id: &str| self.folder.join(format!("{id}.lock"));
        // guard: gpu-has-one-holder
        let mode = LockMode::Exclusive;
        let Some(device) = try_lock_file(&lock_path(&gpu.id), mode)? else { return Ok(None) };
        // guard: gpu-slice-locks-its-parent
        let parent_id = gpu.parent.as_deref();
        let Some(parent_id) = parent_id else {
            return Ok(Some(DeviceLock { device, _parent: None }));
        };
        let parent = try_lock_file(&lock_path(parent_id), LockMode::Shared)?;
        Ok(parent.map(|parent| DeviceLock { device, _parent: Some(parent) }))
    }

    /// Keeps others from choosing a device that the caller holds and is about to unlock.
    pub(super) fn reserve(&self, gpu: &Gpu) -> Result<Option<FileLock>> {
        try_lock_file(&self.reservation_path(&gpu.id), LockMode::Exclusive)
    }

    fn reservation_path(&self, id: &str) -> PathBuf {
        self.folder.join(format!("{id}.reserved"))
    }
}

fn open_lock_file(path: &Path) -> Result<File> {
    let file = File::options().read(true).append(true).create(true).open(path);
    file.map_err(|error| Error::io("open", path, error))
}

fn try_lock_file(path: &Path, mode: LockMode) -> Result<Option<FileLock>> {
    Ok(FileLock::try_acquire_open(open_lock_file(path)?, path, mode)?)
}

impl Gpus {
    pub(super) fn lock_table(&self) -> Result<LockTable> {
        let folder = self.state.folder("gpus")?;
        let waits_for = "another process that is choosing GPUs";
        let lock =
            FileLock::acquire(&folder, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?;
        Ok(LockTable { folder, _lock: lock })
    }

    /// A reset fails while any other `nvidia-smi` runs, so queries share this lock and a reset has it alone.
    /// Without the lock the tool runs all the same, and the worst result is a reset that fails.
    pub(super) fn lock_nvidia_smi(&self, mode: LockMode) -> Option<FileLock> {
        let acquire = || -> Result<FileLock> {
            let path = self.state.folder("gpus")?.join("smi");
            let file = open_lock_file(&path)?;
            let timeout = self.settings.tool_timeout.saturating_mul(MAX_QUEUED_TOOL_RUNS);
            Ok(FileLock::acquire_open(file, &path, mode, "another run of nvidia-smi", timeout)?)
        };
        acquire().inspect_err(|error| tracing::debug!(%error, "running nvidia-smi unlocked")).ok()
    }

    fn marker_path(&self, id: &str) -> PathBuf {
        self.state.home().join(format!("gpus/{id}.json"))
    }

    pub(super) fn marker(&self, id: &str) -> Option<DirtyMarker> {
        let marker = match fs::read(self.marker_path(id)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            Err(_) => DirtyMarker::default(),
            Ok(bytes) => serde_json::from_slice(&bytes).unwrap_or_default(),
        };
        Some(DirtyMarker { device: id.to_owned(), ..marker })
    }

    /// The device's own marker, and those of any slices that it has had.
    pub(super) fn markers(&self, gpu: &Gpu) -> Vec<DirtyMarker> {
        let mut markers = Vec::from_iter(self.marker(&gpu.id));
        let Ok(entries) = fs::read_dir(self.state.home().join("gpus")) else { return markers };
        for entry in entries.flatten() {
            if let Some(id) = entry.file_name().to_string_lossy().strip_suffix(".json")
                && let Some(marker) = self.marker(id)
                && marker.parent.as_ref() == Some(&gpu.id)
            {
                markers.push(marker);
            }
        }
        markers
    }

    pub(super) fn is_dirty(&self, gpu: &Gpu) -> bool {
        !self.markers(gpu).is_empty()
    }

    pub(super) fn write_marker(
        &self,
        gpu: &Gpu,
        sandbox: Option<&str>,
        failure: Option<String>,
    ) -> Result<()> {
        let marker = DirtyMarker {
            device: gpu.id.clone(),
            sandbox: sandbox.map(Into::into),
            parent: gpu.parent.clone(),
            failure,
        };
        let path = self.marker_path(&gpu.id);
        let write = || fs::write(&path, serde_json::to_vec(&marker)?);
        write().map_err(|error| Error::io("write", &path, error))
    }

    pub(super) fn remove_markers(&self, gpu: &Gpu) -> Result<()> {
        for marker in self.markers(gpu) {
            let path = self.marker_path(&marker.device);
            fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))?;
        }
        Ok(())
    }
}

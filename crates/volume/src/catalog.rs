//! The volumes that this machine has keys to.
//!
//! ```text
//! OWNER/NAME/volume.json   the key and the stores; its version covers this folder
//! OWNER/NAME/progress      the latest commit that was made here
//! OWNER/NAME/leases/       a locked file for each user of the volume
//! OWNER/NAME/journals/     what jobs have synced and the stores still lack
//! OWNER/NAME/usage         what an agent's volume takes of this machine's disks
//! _borrowed/HASH/          the same for a fleet's volume, without `volume.json`
//! _store/                  the store of volumes that name none
//! ```
//!
//! `OWNER` is an agent's name, or `_operator`. A volume's folder appears by rename, whole.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pinfold_model::{Digest, Error, Result, StoreConfigError, VolumeInfo, check_volume_name, code};
use pinfold_state::{now_unix, random};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::coding::{Coding, MAX_STORES};
use crate::error::{StoreSetupError, VolumeError, log_ignored};
use crate::keys::Keys;
use crate::lease::LEASES;
use crate::stores::{FolderStore, StoreLocation, Stores};
use crate::volume::VolumeState;
use crate::{CommitFence, Volume, VolumeLimits};

const VERSION: u32 = 1;
pub(crate) const RECORD: &str = "volume.json";
const OPERATOR: &str = "_operator";
const MAX_VOLUMES: usize = 256;

/// Returns the value of a stored secret, by its name.
pub type LoginLookup = dyn Fn(&str) -> Result<String> + Send + Sync;

#[derive(Clone)]
pub struct VolumeCatalog {
    folder: PathBuf,
    logins: Arc<LoginLookup>,
    limits: VolumeLimits,
}

/// The content of `volume.json`. Without `machine`, it is also an exported key.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct VolumeRecord {
    version: u32,
    name: String,
    #[serde(with = "hex")]
    id: [u8; 16],
    #[serde(with = "hex")]
    key: [u8; 32],
    created_unix: u64,
    /// The stores' URLs, in order. If there are none, the store is in the state folder.
    pub(crate) stores: Vec<String>,
    /// Tells this copy's commits and leases from those of other copies of the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) machine: Option<u64>,
}

impl VolumeRecord {
    /// Errors neither quote the text nor keep the parser's error, since the text holds a key.
    fn parse(bytes: &[u8], what: &str, code: &str) -> Result<Self> {
        let damaged = |_| {
            Error::new(
                code,
                format!("{what} is damaged"),
                "use what `pinfold volume export` wrote, unchanged",
            )
        };
        let record: Value = serde_json::from_slice(bytes).map_err(damaged)?;
        if let Some(version) = record["version"].as_u64()
            && version > VERSION.into()
        {
            return Err(Error::newer_version(what, version, VERSION).with_code(code));
        }
        serde_json::from_value(record).map_err(damaged)
    }

    fn info(&self, owner: Option<&str>) -> VolumeInfo {
        let Coding { data, parity } = Coding::for_stores(self.stores.len().max(1));
        VolumeInfo {
            name: self.name.clone(),
            id: hex::encode(self.id),
            agent: owner.map(str::to_owned),
            created_unix: self.created_unix,
            data_shards: data,
            parity_shards: parity,
        }
    }
}

/// `owner` is an agent's name that has been checked, or `None` for the operator.
impl VolumeCatalog {
    /// Nothing is made until it is needed.
    pub fn new(folder: &Path, logins: Arc<LoginLookup>, limits: VolumeLimits) -> Self {
        Self { folder: folder.to_owned(), logins, limits }
    }

    pub fn create(&self, owner: Option<&str>, name: &str, stores: &[String]) -> Result<Volume> {
        let id = random();
        let key = random();
        let record = VolumeRecord {
            version: VERSION,
            name: name.into(),
            id,
            key,
            created_unix: now_unix(),
            stores: Vec::new(),
            machine: None,
        };
        self.add(owner, record, stores, |volume| {
            volume.check_quota()?;
            let initialise = || {
                volume.stores.mark(volume.stores.all.len())?;
                // A new volume must not start with less redundancy than was asked for.
                let reached_every_store = volume.commit_first()?;
                if reached_every_store { Ok(()) } else { Err(VolumeError::StoreNotWritable.into()) }
            };
            initialise().inspect_err(|_| volume.stores.folders().for_each(FolderStore::remove))
        })
    }

    /// Adds a volume from its exported key. `stores`, if any, replace those in the key, in the same order.
    pub fn import(
        &self,
        owner: Option<&str>,
        key: &str,
        name: Option<&str>,
        stores: &[String],
    ) -> Result<Volume> {
        let mut record =
            VolumeRecord::parse(key.as_bytes(), "the volume's key", code::INVALID_VOLUME)?;
        record.name = name.map_or(record.name, str::to_owned);
        let stores_in_key = std::mem::take(&mut record.stores);
        if !stores.is_empty() && stores.len() != stores_in_key.len() {
            return Err(StoreSetupError::WrongCount(stores_in_key.len()).into());
        }
        let stores = if stores.is_empty() { &stores_in_key } else { stores };
        self.add(owner, record, stores, Volume::check_readable)
    }

    pub fn open(&self, owner: Option<&str>, name: &str) -> Result<Volume> {
        self.connect(owner, self.record(owner, name)?).map_err(|error| {
            // An agent chose no store. Unlike its source, the code survives a trip through a session's
            // supervisor, so the server still knows to hide the store's URL.
            let is_about_a_store = error.find_source::<StoreConfigError>().is_some();
            if owner.is_some() && is_about_a_store {
                error.with_code(code::STORE_UNAVAILABLE)
            } else {
                error
            }
        })
    }

    /// Opens a volume from a key that is never written down here. `machine` names this machine.
    pub fn borrow(
        &self,
        key: &str,
        stores: &[String],
        machine: &str,
        fence: CommitFence,
    ) -> Result<Volume> {
        let mut record =
            VolumeRecord::parse(key.as_bytes(), "the volume's key", code::INVALID_VOLUME)?;
        let is_listed = |url: &String| {
            stores.iter().any(|listed| {
                listed == "*"
                    || StoreLocation::parse(listed)
                        .is_ok_and(|location| location.to_string() == *url)
            })
        };
        // guard: runner-uses-only-listed-stores
        if record.stores.is_empty() || !record.stores.iter().all(is_listed) {
            let hint = "keep it in stores that the runners list under [fleet] in their config.toml";
            return Err(Error::new(
                code::POLICY_DENIED,
                "a volume is in a store that this runner does not use",
                hint,
            ));
        }
        // The folder depends on the key too, so that knowing a volume's id is not enough to disturb its state.
        let name = Digest::of([&record.id[..], &record.key].concat()).hex();
        let folder = self.folder.join("_borrowed").join(&name[..32]);
        fs::create_dir_all(folder.join(LEASES))
            .map_err(|error| Error::io("create", &folder, error))?;
        let [a, b, c, d, e, f, ..] = Digest::of(format!("{machine} {name}")).bytes();
        record.machine = Some(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]));
        Ok(Volume::new(VolumeState {
            folder,
            fence: Some(fence),
            ..self.open_stores(None, record)?
        }))
    }

    /// Describes a volume without contacting its stores.
    pub fn info(&self, owner: Option<&str>, name: &str) -> Result<VolumeInfo> {
        Ok(self.record(owner, name)?.info(owner))
    }

    /// Lists an owner's volumes, in order of name.
    pub fn list(&self, owner: Option<&str>) -> Result<Vec<VolumeInfo>> {
        let names = names_in(&self.owned_by(owner));
        let infos = names
            .iter()
            .filter(|name| check_volume_name(name).is_ok())
            .map(|name| self.info(owner, name));
        infos
            .filter(|info| !info.as_ref().is_err_and(|error| error.code == code::VOLUME_NOT_FOUND))
            .collect()
    }

    /// The agents that have, or have had, a volume.
    pub fn agents(&self) -> Vec<String> {
        names_in(&self.folder).into_iter().filter(|name| !name.starts_with(['_', '.'])).collect()
    }

    fn owned_by(&self, owner: Option<&str>) -> PathBuf {
        // guard: volumes-belong-to-their-owner
        self.folder.join(owner.unwrap_or(OPERATOR))
    }

    fn record(&self, owner: Option<&str>, name: &str) -> Result<VolumeRecord> {
        let path =
            check_volume_name(name).map(|()| self.owned_by(owner).join(name).join(RECORD))?;
        match fs::read(&path) {
            Ok(bytes) => Ok(VolumeRecord {
                name: name.into(),
                ..VolumeRecord::parse(&bytes, &path.to_string_lossy(), code::STATE_UNREADABLE)?
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(not_found(name)),
            Err(error) => Err(Error::io("read", &path, error)),
        }
    }

    fn connect(&self, owner: Option<&str>, record: VolumeRecord) -> Result<Volume> {
        self.open_stores(owner, record).map(Volume::new)
    }

    fn open_stores(&self, owner: Option<&str>, record: VolumeRecord) -> Result<VolumeState> {
        let mut locations = record
            .stores
            .iter()
            .map(|text| StoreLocation::parse(text))
            .collect::<Result<Vec<_>>>()?;
        if locations.is_empty() {
            locations.push(StoreLocation::Folder(self.folder.join("_store")));
        }
        let info = record.info(owner);
        Ok(VolumeState {
            fence: None,
            limits: self.limits,
            stores: Stores::connect(&locations, &info.id, &*self.logins)?,
            keys: Arc::new(Keys::new(&record.key)),
            folder: self.owned_by(owner).join(&record.name),
            machine: record.machine.unwrap_or(0),
            record: VolumeRecord {
                stores: locations.iter().map(StoreLocation::to_string).collect(),
                ..record
            },
            info,
        })
    }

    /// Validates a new volume, runs `check` on it, and only then writes its key down.
    fn add(
        &self,
        owner: Option<&str>,
        mut record: VolumeRecord,
        stores: &[String],
        check: fn(&Volume) -> Result<()>,
    ) -> Result<Volume> {
        check_volume_name(&record.name)?;
        let locations =
            stores.iter().map(|text| StoreLocation::parse(text)).collect::<Result<Vec<_>>>()?;
        if locations.len() > MAX_STORES {
            return Err(StoreSetupError::TooMany(MAX_STORES).into());
        }
        for (index, location) in locations.iter().enumerate() {
            if locations[..index].contains(location) {
                return Err(StoreSetupError::GivenTwice(location.to_string()).into());
            }
        }
        let others = self.list(owner)?;
        if others.len() >= MAX_VOLUMES {
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                format!("an owner has at most {MAX_VOLUMES} volumes"),
                "remove some",
            ));
        }
        let exists = |name: &str| {
            Error::new(
                code::VOLUME_EXISTS,
                format!("the volume {name} exists already"),
                "use it, or choose another name",
            )
        };
        if let Some(same) = others
            .iter()
            .find(|other| other.name == record.name || other.id == hex::encode(record.id))
        {
            return Err(exists(&same.name));
        }
        record.stores = locations.iter().map(StoreLocation::to_string).collect();
        record.machine = Some(u64::from_le_bytes(random()) >> 12);
        let volume = self.connect(owner, record.clone())?;
        check(&volume)?;
        publish(&volume.folder, &record).map_err(|error| match error.kind() {
            ErrorKind::DirectoryNotEmpty => exists(&record.name),
            _ => Error::io("create", &volume.folder, error),
        })?;
        volume.stores.take_ballast();
        volume.recount();
        // These files are made now, because a full disk would have no room for them later.
        log_ignored("create the lease lock", volume.lock_leases());
        log_ignored("create the progress file", volume.update_progress(|_| ()));
        Ok(volume)
    }
}

/// Creates a volume's folder. Its parents are synced too, since the data is worthless without the key.
fn publish(folder: &Path, record: &VolumeRecord) -> io::Result<()> {
    let owner = folder.parent().unwrap_or(folder);
    fs::create_dir_all(owner)?;
    let temporary = tempfile::tempdir_in(owner)?;
    fs::create_dir(temporary.path().join(LEASES))?;
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(temporary.path().join(RECORD))?;
    file.write_all(&serde_json::to_vec_pretty(record)?)?;
    file.sync_all()?;
    fs::rename(temporary.path(), folder)?;
    folder.ancestors().take(4).try_for_each(|folder| File::open(folder)?.sync_all())
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> =
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}

pub(crate) fn not_found(name: &str) -> Error {
    let hint = "see `pinfold volume ls`, or make it with `pinfold volume create`";
    Error::new(code::VOLUME_NOT_FOUND, format!("there is no volume {name}"), hint)
}

//! Makes a job's programs trust the certificate authority of its gate, as well as all that they trusted before.
//!
//! Programs find authorities in three ways: in the system's bundle, in a file that a variable names, or in a store of
//! their runtime's own, as Java does.

mod files;
mod java;
mod pem;
mod removal;
mod stores;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use pinfold_model::{ImageRef, Job, Result, WORKSPACE};
use pinfold_sandbox::{Cover, NodeKind};

use self::files::Location;
pub(crate) use self::files::SandboxFiles;
pub(crate) use self::removal::without_authorities;
pub(crate) use self::stores::TrustStores;
use crate::command::Environment;
use crate::skeleton::ROOT_OWNER;

const FOLDER: &str = "/etc/pinfold";
const AUTHORITY_NAME: &str = "ca.crt";
/// The image's authorities, and the gate's.
const BUNDLE_NAME: &str = "ca-bundle.crt";
/// Where Debian, Red Hat, SUSE and Alpine keep theirs.
pub(crate) const USUAL_BUNDLES: [&str; 5] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The folders of local authorities, from which a distribution's tools rebuild its bundle. Debian and Alpine use the
/// first, and Red Hat and SUSE the others.
const DEBIAN_ANCHORS: &str = "/usr/local/share/ca-certificates";
const OTHER_ANCHORS: [&str; 2] = ["/etc/pki/ca-trust/source/anchors", "/etc/pki/trust/anchors"];

/// What a variable that names a file of authorities is set to, if neither the image nor the job sets it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unset {
    Bundle,
    /// The gate's authority alone, for a program that adds the file to its own list.
    Authority,
    /// Its program also obeys one of the other variables.
    Nothing,
}

const VARIABLES: [(&str, Unset); 23] = [
    ("SSL_CERT_FILE", Unset::Bundle),
    ("CURL_CA_BUNDLE", Unset::Bundle),
    ("REQUESTS_CA_BUNDLE", Unset::Bundle),
    ("PIP_CERT", Unset::Bundle),
    ("GIT_SSL_CAINFO", Unset::Bundle),
    ("AWS_CA_BUNDLE", Unset::Bundle),
    ("CARGO_HTTP_CAINFO", Unset::Bundle),
    ("NIX_SSL_CERT_FILE", Unset::Bundle),
    ("HTTPLIB2_CA_CERTS", Unset::Bundle),
    ("PERL_LWP_SSL_CA_FILE", Unset::Bundle),
    ("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", Unset::Bundle),
    ("HEX_CACERTS_PATH", Unset::Bundle),
    ("NODE_EXTRA_CA_CERTS", Unset::Authority),
    ("DENO_CERT", Unset::Authority),
    ("NPM_CONFIG_CAFILE", Unset::Nothing),
    ("npm_config_cafile", Unset::Nothing),
    ("YARN_CAFILE", Unset::Nothing),
    ("YARN_HTTPS_CA_FILE_PATH", Unset::Nothing),
    ("CONDA_SSL_VERIFY", Unset::Nothing),
    ("BUNDLE_SSL_CA_CERT", Unset::Nothing),
    ("COMPOSER_CAFILE", Unset::Nothing),
    ("CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE", Unset::Nothing),
    ("HTTPS_CA_FILE", Unset::Nothing),
];
/// Programs fall back on these if their own variable is unset. Pinfold sets their own, so its bundle includes these files.
const FALLBACK_VARIABLES: [&str; 3] = ["SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE"];

#[derive(Default)]
pub(crate) struct InstalledTrust {
    /// The `host` image has its stores in mounts, where the skeleton cannot replace them.
    pub(crate) covers: Vec<Cover>,
    pub(crate) stores: TrustStores,
    /// The skeleton's files and links that are only there for the gate's authority.
    pub(crate) own_files: Vec<PathBuf>,
}

/// Adds `authority`, a certificate in PEM, to the sandbox's stores, and sets the variables that name them.
pub(crate) fn install(
    job: &Job,
    authority: &str,
    files: SandboxFiles,
    environment: &mut Environment,
) -> Result<InstalledTrust> {
    let mut installer = Installer {
        job,
        authority,
        files,
        covers: Vec::new(),
        image_stores: BTreeSet::new(),
        own_files: Vec::new(),
    };
    let bundle = installer.add_to_system_bundles()?;
    installer.add_to_java_stores(environment)?;
    let anchors = if installer.can_rebuild_bundle() { installer.add_anchors() } else { Vec::new() };
    installer.set_variables(environment, bundle)?;

    let mut paths = installer.image_stores;
    paths.extend(USUAL_BUNDLES.into_iter().chain(java::SYSTEM_STORES).map(PathBuf::from));
    let own_files = [installer.own_files, anchors.clone()].concat();
    let stores = TrustStores { authority: authority.to_owned(), paths, anchors };
    Ok(InstalledTrust { covers: installer.covers, stores, own_files })
}

struct Installer<'a, 'b> {
    job: &'a Job,
    authority: &'a str,
    files: SandboxFiles<'a, 'b>,
    covers: Vec<Cover>,
    /// The files of the image that have been given the authority.
    image_stores: BTreeSet<PathBuf>,
    own_files: Vec<PathBuf>,
}

struct SystemBundle {
    /// Without the gate's authority.
    contents: Vec<u8>,
    /// Set if the sandbox may rewrite the bundle, so that variables should name it rather than a copy.
    writable_path: Option<&'static str>,
}

impl Installer<'_, '_> {
    fn can_rebuild_bundle(&self) -> bool {
        self.job.has_writable_root() && self.job.image != ImageRef::Host
    }

    fn add_to_system_bundles(&mut self) -> Result<SystemBundle> {
        let mut first = None;
        // Several of the usual paths are often links to one file.
        let mut seen = Vec::new();
        for path in USUAL_BUNDLES {
            let location = self.files.locate(path.as_ref());
            let Some(location) = location.filter(|location| !seen.contains(location)) else {
                continue;
            };
            let Some(contents) = self.files.read(&location) else { continue };
            self.replace_store(&location, pem::with_certificate(&contents, self.authority))?;
            let is_writable = self.can_rebuild_bundle() && matches!(location, Location::Image(_));
            first.get_or_insert(SystemBundle {
                contents,
                writable_path: is_writable.then_some(path),
            });
            seen.push(location);
        }
        if let Some(bundle) = first {
            return Ok(bundle);
        }
        let mut writable_path = None;
        if let Some(location @ Location::Image(_)) = self.files.locate(USUAL_BUNDLES[0].as_ref()) {
            self.replace_store(&location, self.authority.into())?;
            writable_path = self.can_rebuild_bundle().then_some(USUAL_BUNDLES[0]);
        }
        Ok(SystemBundle { contents: Vec::new(), writable_path })
    }

    fn add_to_java_stores(&mut self, environment: &Environment) -> Result<()> {
        let paths = java::store_paths(self.job, environment, &self.files);
        let locations: BTreeSet<_> =
            paths.iter().filter_map(|path| self.files.locate(path)).collect();
        for location in locations {
            let store = self.files.read(&location).unwrap_or_default();
            if let Some(store) = java::with_certificate(&store, self.authority) {
                self.replace_store(&location, store)?;
            }
        }
        Ok(())
    }

    /// Keeps the authority trusted when `update-ca-certificates`, or its like, rebuilds the system's stores. Gives
    /// the paths of the files that it adds.
    fn add_anchors(&mut self) -> Vec<PathBuf> {
        let mut added = Vec::new();
        let skeleton = &mut *self.files.skeleton;
        for folder in OTHER_ANCHORS.map(Path::new) {
            if skeleton.image_folder(folder).is_some() {
                let anchor = folder.join("pinfold.crt");
                skeleton.file(&anchor, self.authority);
                added.push(anchor);
            }
        }
        let [anchors, links] = [DEBIAN_ANCHORS, "/etc/ssl/certs"].map(Path::new);
        if !skeleton.has_room_for_folder(anchors) {
            return added;
        }
        let anchor = anchors.join("pinfold.crt");
        skeleton.file(&anchor, self.authority);
        added.push(anchor.clone());
        // Debian builds Java's store from these links, when a JDK is installed.
        if skeleton.has_room_for_folder(links) {
            let link = links.join("pinfold.pem");
            skeleton.put(&link, NodeKind::Link(anchor), ROOT_OWNER);
            self.own_files.push(link);
        }
        added
    }

    fn set_variables(&mut self, environment: &mut Environment, system: SystemBundle) -> Result<()> {
        let working_dir = self.job.start_folder().unwrap_or(WORKSPACE.to_owned());
        let mut fallback_authorities = Vec::new();
        let mut unset = Vec::new();
        for (name, when_unset) in VARIABLES {
            let given = environment.value(self.job, name).unwrap_or_default().to_owned();
            let path = Path::new(&working_dir).join(&given);
            let location = if given.is_empty() { None } else { self.files.locate(&path) };
            if matches!(&location, Some(Location::Image(path)) if self.image_stores.contains(path))
            {
                continue;
            }
            let contents = location.and_then(|location| self.files.read(&location));
            let own = pem::certificates_only(&contents.unwrap_or_default());
            if own.is_empty() {
                // A value of the job's own still overrides this.
                unset.push((name, when_unset));
                continue;
            }
            if FALLBACK_VARIABLES.contains(&name) {
                fallback_authorities.extend(&own);
            }
            let merged = pem::with_certificate(&own, self.authority);
            environment.substitute(name, given, self.add_file(&format!("{name}.crt"), merged)?);
        }

        let live_bundle = system.writable_path.filter(|_| fallback_authorities.is_empty());
        let all = [fallback_authorities, system.contents].concat();
        let bundle = self.add_file(BUNDLE_NAME, pem::with_certificate(&all, self.authority))?;
        let authority = self.add_file(AUTHORITY_NAME, self.authority.into())?;
        for (name, when_unset) in unset {
            match when_unset {
                Unset::Bundle => environment.set(name, live_bundle.unwrap_or(&bundle)),
                Unset::Authority => environment.set(name, &authority),
                Unset::Nothing => {}
            }
        }
        Ok(())
    }

    fn replace_store(&mut self, location: &Location, contents: Vec<u8>) -> Result<()> {
        match location {
            Location::Image(path) => {
                self.files.skeleton.replace_file(path, contents);
                self.image_stores.insert(path.clone());
            }
            Location::Host(path) => {
                let copy = self.add_file(&format!("store-{}", self.covers.len()), contents)?;
                self.covers.push(Cover { target: path.clone(), with: Some(copy.into()) });
            }
            // The operator's own bind is shown as it is.
            Location::Bind { .. } => {}
        }
        Ok(())
    }

    /// Writes a file in Pinfold's own folder, and gives its path.
    fn add_file(&mut self, name: &str, contents: Vec<u8>) -> Result<String> {
        let path = format!("{FOLDER}/{name}");
        let skeleton = &mut *self.files.skeleton;
        let resolved = skeleton.resolve(path.as_ref())?;
        skeleton.file(&resolved, contents);
        self.own_files.push(resolved);
        Ok(path)
    }
}

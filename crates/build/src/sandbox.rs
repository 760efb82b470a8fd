//! The build sandbox, which can reach only the operator's package sources.
//!
//! It has the `dev` profile, so files get their true owners. Where that is not possible or not allowed, its root has no
//! capabilities and gets fakeroot instead: calls that change an owner or a user appear to succeed, which is enough for
//! package managers.

use std::io::Write;
use std::time::Duration;
use std::{env, fs};

use pinfold_config::PackageSettings;
use pinfold_engine::{Caller, Control, Leniency, Output, RunOptions, Session, Until, Writing};
use pinfold_image::Image;
use pinfold_local::{BuildOutput, Local};
use pinfold_model::{Exec, ImageRef, Job, Limits, Profile, Recipe, Result, Status};

use crate::Builder;
use crate::error::BuildError;

const CANCEL_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The package managers' downloads and caches. It is on scratch, and is removed before the image is saved.
pub(crate) const CACHE_FOLDER: &str = "/var/cache/pinfold-build";
const CA_BUNDLE: &str = "/tmp/authorities.crt";
const APT_CONFIG: &str = r#"
Dir::Etc::SourceList "/tmp/sources.list";
Dir::Etc::SourceParts "/tmp/none";
Dir::Etc::PreferencesParts "/tmp/none";
Dir::State::lists "/var/cache/pinfold-build/lists";
Dir::Cache "/var/cache/pinfold-build";
Dir::Log "/var/cache/pinfold-build";
APT::Sandbox::User "root";
APT::Install-Recommends "false";
APT::Cmd::Pattern-Only "true";
APT::Get::Assume-Yes "true";
APT::Update::Error-Mode "any";
Acquire::Languages "none";
Acquire::Retries "3";
Acquire::https::CaInfo "/tmp/authorities.crt";
Dpkg::Use-Pty "false";
Dpkg::Options { "--force-unsafe-io"; "--force-confold"; };
"#;

/// Dropping it removes the session.
pub(crate) struct BuildSandbox<'a> {
    local: &'a Local,
    session: Box<dyn Session>,
    log: &'a mut dyn Write,
    control: &'a Control,
}

impl Builder<'_> {
    #[tracing::instrument(name = "start_build_sandbox", level = "debug", skip_all)]
    pub(crate) fn start_sandbox(&mut self, image: ImageRef) -> Result<BuildSandbox<'_>> {
        let sources = &self.sources;
        // A caller's packages run their own scripts, which must get no more than the caller's own job could.
        // guard: build-is-dev-only-if-policy-allows
        let may_be_dev = self.caller.is_none_or(Caller::allows_dev);
        let mut job = Job {
            image,
            profile: if may_be_dev { self.local.build_profile() } else { Profile::Strict },
            allow_root: true,
            user: Some("0:0".into()),
            writable_root: true,
            ..Job::default()
        };
        job.network.egress_rules = sources.destinations()?;
        let variables = [
            ("APT_CONFIG", "/tmp/apt.conf"),
            ("DEBIAN_FRONTEND", "noninteractive"),
            ("HOME", "/tmp"),
            ("PYTHONUSERBASE", Recipe::PIP),
            ("PIP_BREAK_SYSTEM_PACKAGES", "1"),
            ("PIP_CERT", CA_BUNDLE),
            ("PIP_CONFIG_FILE", "/dev/null"),
            ("PIP_INDEX_URL", sources.pip.as_deref().unwrap_or_default()),
            ("NODE_EXTRA_CA_CERTS", CA_BUNDLE),
            ("NPM_CONFIG_CACHE", "/var/cache/pinfold-build/npm"),
            ("NPM_CONFIG_REGISTRY", sources.npm.as_deref().unwrap_or_default()),
            ("NPM_CONFIG_UPDATE_NOTIFIER", "false"),
            ("TMPDIR", CACHE_FOLDER),
        ];
        job.env.extend(variables.map(|(name, value)| (name.into(), value.into())));
        let mut limits = self.local.within_capacity(Limits {
            cpu_millicores: 8000,
            memory_mib: 4096,
            scratch_disk_mib: 32 << 10,
            max_duration_ms: sources.timeout().as_millis() as u64,
            pids: 4096,
            gpus: 0,
        });
        if let Some(caller) = self.caller {
            limits = caller.fit(&job, limits)?;
        }
        let options = RunOptions {
            process_share: self.caller.and_then(Caller::process_share),
            leniency: Leniency::Defaults,
            builds_image: true,
            // The operator chose the sources, so they may be at private addresses.
            allow_private: ["0.0.0.0/0", "::/0"].into_iter().flat_map(str::parse).collect(),
            ..RunOptions::default()
        };
        let session = self.engine.start_internal_session(&job, limits, &options)?;
        let sandbox =
            BuildSandbox { local: self.local, session, log: self.log, control: &self.control };
        sandbox.configure_package_managers(sources)?;
        Ok(sandbox)
    }
}

impl BuildSandbox<'_> {
    pub(crate) fn write_file(&self, path: &str, mut bytes: &[u8], mode: u32) -> Result<()> {
        let how = Writing { offset: None, mode: Some(mode) };
        self.session.files()?.write(path.as_ref(), how, &mut bytes)?;
        Ok(())
    }

    pub(crate) fn remove_cache(&self) -> Result<()> {
        self.session.files()?.remove(CACHE_FOLDER.as_ref(), true)
    }

    /// Runs one step, and copies its output to the log. `action` completes "cannot" if the step fails.
    #[tracing::instrument(name = "build_step", level = "debug", skip_all)]
    pub(crate) fn run(&mut self, action: &str, exec: Exec) -> Result<()> {
        self.write_log(format!("==> {action}\n").as_bytes());
        let command = self.session.start(&exec)?;
        let mut reader = self.session.output(&command.id, 0, Until::Ended)?;
        loop {
            self.control.check_uncancelled()?;
            match reader.next(CANCEL_POLL_INTERVAL)? {
                Some(Output::Data { bytes, .. }) => self.write_log(&bytes),
                Some(Output::End(Some(outcome))) if outcome.status == Status::Completed => {
                    return Ok(());
                }
                Some(Output::End(Some(outcome))) => {
                    return Err(BuildError::step_failed(action, *outcome).into());
                }
                _ => {}
            }
        }
    }

    /// Saves the sandbox's files as an image, and ends the sandbox.
    pub(crate) fn commit(self, output: BuildOutput) -> Result<Image> {
        self.local.commit_build(&*self.session, output)
    }

    /// A build goes on even if nobody reads its log.
    fn write_log(&mut self, bytes: &[u8]) {
        let _ = self.log.write_all(bytes);
    }

    fn configure_package_managers(&self, sources: &PackageSettings) -> Result<()> {
        let mut files = self.session.files()?;
        files.make_folder("/tmp/none".as_ref())?;
        for folder in ["lists", "archives"] {
            files.make_folder(format!("{CACHE_FOLDER}/{folder}/partial").as_ref())?;
        }
        self.write_file(CA_BUNDLE, &host_ca_bundle(), 0o644)?;
        self.write_file("/tmp/apt.conf", APT_CONFIG.as_bytes(), 0o644)?;
        self.write_file("/tmp/sources.list", sources.apt.join("\n").as_bytes(), 0o644)
    }
}

impl Drop for BuildSandbox<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.session.remove() {
            tracing::debug!(code = error.code, "cannot remove the build sandbox");
        }
    }
}

/// The certificates that this machine trusts, so that a build trusts its sources as the machine does.
fn host_ca_bundle() -> Vec<u8> {
    let named = env::var("SSL_CERT_FILE").ok();
    let mut paths = named.as_deref().into_iter().chain(Local::ca_bundle_paths().iter().copied());
    paths.find_map(|path| fs::read(path).ok()).unwrap_or_default()
}

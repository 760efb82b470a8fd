//! The sandbox in which an image is made. It reaches only the operator's package sources.
//!
//! Its root has no capabilities, as in any sandbox. Calls that change an owner or a user are made to
//! seem to succeed, which is enough for package managers and needs no privilege on the host.

use std::io::Write;
use std::time::Duration;
use std::{env, fs};

use pinfold_engine::{
    Caller, Control, Leniency, Output, PackageSettings, RunOptions, Session, Until, Writing,
};
use pinfold_model::{Error, Exec, ImageRef, Job, Limits, Recipe, Result, Status, code};

use super::Builder;

/// On scratch, and removed before the image is made.
pub(super) const WORK: &str = "/var/cache/pinfold-build";
const AUTHORITIES: &str = "/tmp/authorities.crt";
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

pub(super) struct Bench<'a> {
    pub(super) session: Box<dyn Session>,
    log: &'a mut dyn Write,
    control: &'a Control,
}

impl Builder<'_> {
    pub(super) fn bench(&mut self, image: ImageRef) -> Result<Bench<'_>> {
        let sources = &self.sources;
        let mut job = Job {
            image,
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
            ("PIP_CERT", AUTHORITIES),
            ("PIP_CONFIG_FILE", "/dev/null"),
            ("PIP_INDEX_URL", sources.pip.as_deref().unwrap_or_default()),
            ("NODE_EXTRA_CA_CERTS", AUTHORITIES),
            ("NPM_CONFIG_CACHE", "/var/cache/pinfold-build/npm"),
            ("NPM_CONFIG_REGISTRY", sources.npm.as_deref().unwrap_or_default()),
            ("NPM_CONFIG_UPDATE_NOTIFIER", "false"),
            ("TMPDIR", WORK),
        ];
        job.env.extend(variables.map(|(name, value)| (name.into(), value.into())));
        let offered = self.local.capacity.total();
        let limits = Limits {
            cpu_millicores: offered.cpu_millicores.min(8000),
            memory_mib: offered.memory_mib.min(4096),
            scratch_disk_mib: offered.disk_mib.min(32 << 10),
            max_duration_ms: sources.timeout().as_millis() as u64,
            pids: 4096,
            gpus: 0,
        };
        let limits = self.caller.map_or(Ok(limits), |caller| caller.fit(&job, limits))?;
        let options = RunOptions {
            process_share: self.caller.and_then(Caller::process_share),
            leniency: Leniency::Defaults,
            builds_image: true,
            // The operator named these hosts, wherever they are.
            allow_private: ["0.0.0.0/0", "::/0"].into_iter().flat_map(str::parse).collect(),
            ..RunOptions::default()
        };
        let session = self.engine.start_own(&job, limits, &options)?;
        let bench = Bench { session, log: self.log, control: &self.control };
        bench.prepare(sources).map(|()| bench)
    }
}

impl Bench<'_> {
    pub(super) fn put(&self, path: &str, mut bytes: &[u8], mode: u32) -> Result<()> {
        self.session
            .files()?
            .write(path.as_ref(), Writing { offset: None, mode: Some(mode) }, &mut bytes)
            .map(drop)
    }

    /// `what` completes "cannot". The log gets the command's output.
    pub(super) fn run(&mut self, what: &str, exec: Exec) -> Result<()> {
        let _ = writeln!(self.log, "==> {what}");
        let mut reader = self.session.output(&self.session.start(&exec)?.id, 0, Until::Ended)?;
        let outcome = loop {
            self.control.check_uncancelled()?;
            match reader.next(Duration::from_millis(100))? {
                Some(Output::Data { bytes, .. }) => drop(self.log.write_all(&bytes)),
                Some(Output::End(Some(outcome))) => break outcome,
                _ => {}
            }
        };
        let denied = outcome.network.denied.first().map(|denied| denied.host.to_string());
        let hint = match (outcome.status, denied) {
            (Status::Completed, _) => return Ok(()),
            (Status::TimedOut | Status::FailedOom, _) => {
                "raise `timeout` under [packages] in config.toml, or the policy's time or memory"
                    .to_owned()
            }
            (_, Some(host)) => format!(
                "{host} was denied; if a source needs it, add it to `hosts` under [packages] in config.toml"
            ),
            _ => "see the build's output; check the names, and that the base suits the sources"
                .to_owned(),
        };
        // npm ends with the place of a log that is gone.
        let lines = outcome
            .stderr
            .lines()
            .filter(|line| !line.trim().is_empty() && !line.contains("_logs"));
        let lines: Vec<_> = lines.collect();
        let said = lines[lines.len().saturating_sub(6)..].iter().map(|line| format!("; {line}"));
        let exited = format!("it exited with {}{}", outcome.exit_status(), String::from_iter(said));
        let cause = outcome.error.map_or(exited, |error| error.message);
        Err(Error::new(
            code::BUILD_FAILED,
            format!("cannot {what}: {}", &cause[..cause.floor_char_boundary(600)]),
            hint,
        ))
    }

    fn prepare(&self, sources: &PackageSettings) -> Result<()> {
        let mut files = self.session.files()?;
        for folder in
            ["/tmp/none", &format!("{WORK}/lists/partial"), &format!("{WORK}/archives/partial")]
        {
            files.make_folder(folder.as_ref())?;
        }
        // The sources are trusted as this machine trusts them.
        let bundles = env::var("SSL_CERT_FILE")
            .into_iter()
            .chain(crate::trust::USUAL_BUNDLES.map(String::from));
        self.put(AUTHORITIES, &bundles.flat_map(fs::read).next().unwrap_or_default(), 0o644)?;
        self.put("/tmp/apt.conf", APT_CONFIG.as_bytes(), 0o644)?;
        self.put("/tmp/sources.list", sources.apt.join("\n").as_bytes(), 0o644)
    }
}

impl Drop for Bench<'_> {
    fn drop(&mut self) {
        let _ = self.session.remove();
    }
}

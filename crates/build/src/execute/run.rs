//! `RUN`: a job in a `dev` sandbox, whose changes become a layer.

use std::collections::BTreeMap;
use std::path::PathBuf;

use pinfold_engine::{Attachment, BuildEvent, BuildStep, ImageFacts, ProviderRequest};
use pinfold_image::{Rootfs, StepResult};
use pinfold_local::{StepChanges, StepMount, StepMountKind, StepSandbox};
use pinfold_model::{Digest, Error, Job, Network, Profile, Result, Status, code};

use super::cache_mounts::CACHE_FOLDER;
use super::failure;
use super::output::{MaskedStream, OutputTail};
use super::stages::Executor;
use super::step::{Below, Done, Progress, ids_of, key};
use crate::plan::{Mount, MountKind, Run, SecretUse};

/// Where the part of the context that a step mounts is put, in a root of its own.
const MOUNTED_CONTEXT: &str = "/context";

/// A build secret's id and value.
type Secret<'a> = (&'a str, &'a [u8]);
/// A cache mount's key, and its files before the step.
type OpenCache<'a> = (Digest, &'a Rootfs);

/// The files that a bind shows, or that a new cache starts with.
struct MountSource {
    files: Rootfs,
    path: PathBuf,
    /// Set once these are the files of an open cache.
    cache_key: Option<Digest>,
}

impl Executor<'_> {
    pub(super) fn run(&self, step: &BuildStep, run: &Run, below: Below) -> Result<Done> {
        let job = self.job_for(run, below);
        let secrets = self.secrets_of(run)?;
        let sources: Vec<_> =
            run.mounts.iter().map(|mount| self.mount_source(mount)).collect::<Result<_>>()?;

        let options = self.build.options;
        // guard: run-is-keyed-by-its-network
        let network =
            Some((&job.network, &job.secrets, &options.allow_private, &options.inference));
        // guard: run-is-keyed-by-its-mounts
        let mounted: Vec<_> = sources.iter().flatten().map(|source| source.files.id).collect();
        // This machine's own programs can change at any time, so a step that runs on them is never found again.
        // guard: run-on-the-host-is-not-cached
        let host = below.files.over_host.then(pinfold_state::new_id);
        let key = key("run", (below.files.id, host, run, network, mounted, ids_of(&secrets)));

        let mut progress = Progress::new(self, step);
        let result = self.find_or_make(key, || {
            progress.start();
            let _locks = self.lock_caches(&run.mounts)?;
            let sources = self.open_caches(&run.mounts, sources)?;
            self.run_in_sandbox(step, run, &job, below, &sources, &secrets)
        })?;
        Ok(progress.done(result))
    }

    fn job_for(&self, run: &Run, below: Below) -> Job {
        let mut job = Job {
            profile: Profile::Dev,
            command: Some(run.arguments.clone()),
            user: run.user.clone(),
            working_dir: Some(run.working_dir.clone()),
            ..self.job_on(below)
        };
        // guard: offline-step-has-no-network
        if run.is_offline {
            job.network = Network::default();
            job.secrets.clear();
        }
        job
    }

    /// The build secrets that the step can read: those that it asks for and was given, or all of them if it mounts the
    /// context, where their own files may be.
    fn secrets_of(&self, run: &Run) -> Result<Vec<Secret<'_>>> {
        let in_files = run.mounts.iter().filter_map(|mount| match &mount.kind {
            MountKind::Secret { secret, .. } => Some(secret),
            _ => None,
        });
        let mut secrets = Vec::new();
        for SecretUse { id, is_required } in in_files.chain(run.secret_env.iter().map(|env| &env.1))
        {
            match self.build.secrets.get_key_value(id) {
                Some((id, value)) => secrets.push((&**id, &*value.0)),
                None if *is_required => {
                    let message = format!("the step needs the secret {id:?}, which was not given");
                    let hint = format!("give it to the build, as with --secret id={id},src=FILE");
                    return Err(Error::new(code::SECRET_NOT_FOUND, message, hint));
                }
                None => {}
            }
        }
        let is_context = |mount: &Mount| matches!(mount.kind, MountKind::Bind { from: None, .. });
        // guard: mounted-context-may-hold-any-secret
        let mounts_context = run.mounts.iter().any(is_context);
        Ok(if mounts_context { self.all_secrets() } else { secrets })
    }

    fn mount_source(&self, mount: &Mount) -> Result<Option<MountSource>> {
        let (files, path) = match &mount.kind {
            MountKind::Bind { from: None, source, .. } => {
                (self.extract(None, source, MOUNTED_CONTEXT)?, MOUNTED_CONTEXT.into())
            }
            MountKind::Bind { from: Some(from), source: path, .. }
            | MountKind::Cache { seed: Some((from, path)), .. } => {
                (self.rootfs(from)?, path.clone())
            }
            _ => return Ok(None),
        };
        Ok(Some(MountSource { files, path, cache_key: None }))
    }

    /// Replaces each cache's seed with the cache itself.
    fn open_caches(
        &self,
        mounts: &[Mount],
        sources: Vec<Option<MountSource>>,
    ) -> Result<Vec<Option<MountSource>>> {
        let open = |(mount, source): (&Mount, Option<MountSource>)| {
            let seed = source.as_ref().map(|seed| (&seed.files, &*seed.path));
            let Some(key) = self.cache_key(mount, seed) else { return Ok(source) };
            let files = self.open_cache(key, seed)?;
            Ok(Some(MountSource { files, path: CACHE_FOLDER.into(), cache_key: Some(key) }))
        };
        mounts.iter().zip(sources).map(open).collect()
    }

    fn run_in_sandbox(
        &self,
        step: &BuildStep,
        run: &Run,
        job: &Job,
        below: Below,
        sources: &[Option<MountSource>],
        secrets: &[Secret],
    ) -> Result<StepResult> {
        let tail = OutputTail::default();
        let show = |bytes: &[u8]| {
            tail.push(bytes);
            self.report(BuildEvent::Output(step, bytes));
        };
        let mut layer = None;
        let mut runner = |request: &ProviderRequest, attachment: Attachment| {
            if below.base.is_none() {
                check_may_run_own_image(request)?;
            }
            let (mounts, caches) = step_mounts(run, sources, secrets);
            let sandbox = StepSandbox { files: below.files, env: step_env(run, secrets)?, mounts };
            let masked = Attachment {
                stdout: Box::new(MaskedStream::new(secrets, attachment.stdout, &show)),
                stderr: Box::new(MaskedStream::new(secrets, attachment.stderr, &show)),
                ..attachment
            };
            self.build.local.run_build_step(request, masked, sandbox, &mut |changes| {
                layer = self.save(&changes, below.files, &caches, secrets)?;
                Ok(())
            })
        };
        let outcome = self.run_job(step, job.clone(), &mut runner)?;
        match layer {
            Some(layer) if outcome.status == Status::Completed => Ok(layer),
            _ => Err(failure::of_run(outcome, &tail.last_lines(), self.build.authority)),
        }
    }

    /// A step that fails keeps what it has put in its caches, so that the next attempt need not fetch it again.
    fn save(
        &self,
        changes: &StepChanges,
        below: &Rootfs,
        caches: &[Option<OpenCache>],
        secrets: &[Secret],
    ) -> Result<Option<StepResult>> {
        for (cache, changes) in caches.iter().zip(&changes.mounts) {
            if let (Some((key, before)), Some(changes)) = (cache, changes) {
                self.save_cache(*key, before, changes, secrets)?;
            }
        }
        let write = || self.build.cache.write_changes(below, &changes.root, secrets);
        changes.succeeded.then(write).transpose()
    }
}

/// A stage that starts from `scratch` is like an image that the caller has uploaded.
fn check_may_run_own_image(request: &ProviderRequest) -> Result<()> {
    let facts = ImageFacts { lineage: Vec::new(), labels: &BTreeMap::new(), over_host: false };
    // guard: scratch-stage-is-held-to-allowed-images
    request.vetting.check(&request.job.image, &facts)?;
    Ok(())
}

/// Gives the sandbox's mounts, and beside them those that are caches.
fn step_mounts<'a>(
    run: &Run,
    sources: &'a [Option<MountSource>],
    secrets: &[Secret],
) -> (Vec<StepMount<'a>>, Vec<Option<OpenCache<'a>>>) {
    let convert = |(mount, source): (&Mount, &'a Option<MountSource>)| {
        let layers = |is_writable, permissions| {
            let MountSource { files, path, .. } = source.as_ref()?;
            Some(StepMountKind::Layers { files, source: path.clone(), is_writable, permissions })
        };
        let kind = match &mount.kind {
            MountKind::Bind { is_writable, .. } => layers(*is_writable, None)?,
            MountKind::Cache { is_writable, permissions, .. } => {
                layers(*is_writable, Some((permissions.mode, permissions.owner)))?
            }
            MountKind::Tmpfs { size_bytes } => StepMountKind::Tmpfs { size_bytes: *size_bytes },
            MountKind::Scratch => StepMountKind::Scratch,
            MountKind::Secret { secret, permissions } => StepMountKind::File {
                contents: value_of(secret, secrets)?.to_vec(),
                mode: permissions.mode,
                owner: permissions.owner,
            },
            MountKind::File { contents, mode } => {
                StepMountKind::File { contents: contents.clone(), mode: *mode, owner: (0, 0) }
            }
        };
        let cache = source.as_ref().and_then(|source| Some((source.cache_key?, &source.files)));
        Some((StepMount { target: mount.target.clone(), kind }, cache))
    };
    run.mounts.iter().zip(sources).filter_map(convert).unzip()
}

fn step_env(run: &Run, secrets: &[Secret]) -> Result<Vec<String>> {
    let mut env = [&run.proxy_env[..], &run.env].concat();
    for (name, secret) in &run.secret_env {
        let Some(value) = value_of(secret, secrets) else { continue };
        let text =
            str::from_utf8(value).ok().filter(|text| !text.contains('\0')).ok_or_else(|| {
                let message =
                    format!("the secret {:?} is not text, so no variable can hold it", secret.id);
                Error::new(code::INVALID_SECRET, message, "mount it as a file, without `env=`")
            })?;
        env.push(format!("{name}={text}"));
    }
    Ok(env)
}

fn value_of<'a>(secret: &SecretUse, secrets: &[Secret<'a>]) -> Option<&'a [u8]> {
    secrets.iter().find(|(id, _)| *id == secret.id).map(|(_, value)| *value)
}

//! The flags that describe a job.
//!
//! Values stay text until [`JobFlags::job`], so that a bad one is a refusal like any other.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};

use clap::Args;
use pinfold::{Error, Job, Result};
use pinfold_model::{
    GpuRequest, NetworkMode, Repo, RepoAuth, RepoPlace, SecretRef, VolumeAttachment, code,
};

use super::sandbox_flags::{LimitFlags, OutboundFlags, count, mebibytes};
use super::{docker_habits, files};

#[derive(Args)]
pub(super) struct JobFlags {
    /// Read the job from a TOML, JSON or YAML file; flags override it
    #[arg(short, long, value_name = "JOB")]
    file: Option<PathBuf>,
    /// host (the default), [REGISTRY/]NAME[:TAG][@DIGEST], oci:DIR, oci-archive:FILE or docker-archive:FILE
    #[arg(long, value_name = "REF")]
    image: Option<String>,
    /// strict (the default), or dev: a writable machine whose root can install packages and start services
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// Use the smallest cached image with this purpose, such as go-tools
    #[cfg(local)]
    #[arg(long, value_name = "PURPOSE", conflicts_with = "image")]
    purpose: Option<String>,
    /// Set a variable; with no value, copy it from this shell
    #[arg(short, long, value_name = "NAME[=VALUE]")]
    env: Vec<String>,
    /// Set variables from NAME=VALUE lines
    #[arg(long, value_name = "FILE")]
    env_file: Vec<PathBuf>,
    /// The working folder [default: /workspace]
    #[arg(short, long, value_name = "DIR")]
    workdir: Option<String>,
    /// Run as this user [default: the image's, or under strict 1000 in place of root]
    #[arg(short, long, value_name = "USER[:GROUP]")]
    user: Option<String>,
    /// Let the job be the sandbox's root, which has no capabilities and is not the host's
    #[arg(long)]
    allow_root: bool,
    /// Let the job change the image's files, within its disk limit
    #[arg(long)]
    writable_root: bool,
    /// Show a host file or folder in the sandbox, read-only unless :rw
    #[arg(long, value_name = "HOSTPATH:PATH[:rw]")]
    bind: Vec<String>,
    /// Mount a volume, or one folder of it, at /mnt/volumes/NAME; SIZE caps what that may hold
    #[arg(long, value_name = "NAME[:rw|ro|wo[:PREFIX[:SIZE]]]")]
    volume: Vec<String>,
    /// Give it a name; a session's works wherever its id does
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Attach a label, by which listings can be filtered
    #[arg(long, value_name = "KEY=VALUE")]
    label: Vec<String>,
    /// Name the task that this is a part of; it is $CYNODE_TASK_ID inside
    #[arg(long, value_name = "ID")]
    task_id: Option<String>,
    /// The program and its arguments [default: the image's]
    #[arg(trailing_var_arg = true)]
    command: Vec<String>,

    #[command(flatten)]
    limits: LimitFlags,
    /// GPUs or MIG slices, which the job has to itself
    #[arg(long, value_name = "COUNT", help_heading = "Limits")]
    gpus: Option<String>,
    /// The least memory of each GPU, such as 24G
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    gpu_memory: Option<String>,
    /// The least CUDA compute capability, such as 8.0
    #[arg(long, value_name = "VERSION", help_heading = "Limits")]
    gpu_compute_cap: Option<String>,
    /// cuda or rocm [default: either]
    #[arg(long, value_name = "NAME", help_heading = "Limits")]
    gpu_driver: Option<String>,

    #[command(flatten)]
    outbound: OutboundFlags,
    /// Open a port of the sandbox on 127.0.0.1, or on ADDRESS; a HOSTPORT of 0 picks a free one
    #[arg(short, long, value_name = "[ADDRESS:]HOSTPORT:PORT", help_heading = "Network")]
    publish: Vec<String>,
    /// Share a network with your other sandboxes that give this name
    #[arg(long, value_name = "NAME", help_heading = "Network")]
    network: Option<String>,
    /// Another name by which the sandboxes on that network reach this one
    #[arg(long, value_name = "NAME", help_heading = "Network")]
    network_alias: Vec<String>,
    /// Put a placeholder in VAR, which becomes the stored secret NAME in HTTPS headers to HOST
    #[arg(long, value_name = "VAR=NAME@HOST", help_heading = "Network")]
    secret: Vec<String>,

    /// Clone this Git repository into /workspace
    #[arg(long, value_name = "URL[#REF]", help_heading = "Repository")]
    repo: Option<String>,
    /// Start in this folder of it
    #[arg(long, value_name = "DIR", help_heading = "Repository")]
    subdir: Option<String>,
    /// Log in with this stored secret: a token for HTTPS, or a private key for SSH
    #[arg(long, value_name = "NAME", help_heading = "Repository")]
    repo_secret: Option<String>,

    /// If this key was used before, give that result and run nothing
    #[arg(long, value_name = "KEY", help_heading = "Limits")]
    idempotency_key: Option<String>,

    /// Run it on this many runners, and fail unless their evidence agrees
    #[arg(long, value_name = "COUNT", help_heading = "Fleet")]
    runners: Option<String>,
    /// Give up after this many blocks, waits and reassignments included
    #[arg(long, value_name = "COUNT", help_heading = "Fleet")]
    timeout_blocks: Option<String>,
    /// Use only runners with an admitted TEE key
    #[arg(long, help_heading = "Fleet")]
    tee_required: bool,
}

impl JobFlags {
    /// `parse` reads the job file, if there is one.
    pub(super) fn job(&self, parse: fn(&Path, &[u8]) -> Result<Job>) -> Result<Job> {
        let mut job = match &self.file {
            Some(path) => parse(path, &files::job(path)?)?,
            None => Job::default(),
        };
        self.apply_image(&mut job)?;
        self.apply_limits(&mut job)?;
        self.apply_network(&mut job)?;
        self.apply_process(&mut job)?;
        self.apply_accounting(&mut job)?;
        self.apply_fleet(&mut job)?;
        self.apply_repo(&mut job)?;
        Ok(job)
    }

    fn apply_image(&self, job: &mut Job) -> Result<()> {
        if let Some(image) = flag("--image", &self.image, str::parse)? {
            job.image = image;
        }
        #[cfg(local)]
        if let Some(purpose) = &self.purpose {
            let home = pinfold::Pinfold::default_home()?;
            job.image = pinfold::Pinfold::open_unswept(&home)?.local().image_for(purpose)?;
        }
        Ok(())
    }

    fn apply_limits(&self, job: &mut Job) -> Result<()> {
        self.limits.apply(job)?;
        let gpu = self.gpu(job)?;
        set(&mut job.gpu, gpu);
        Ok(())
    }

    fn apply_network(&self, job: &mut Job) -> Result<()> {
        let network = &mut job.network;
        self.outbound.apply(network)?;
        network.publish.append(&mut each("--publish", &self.publish, str::parse)?);
        network.aliases.extend_from_slice(&self.network_alias);
        // A flag that asks for some network overrides `mode = "none"` in the job file.
        let has_other_flag =
            self.network.is_some() || !self.secret.is_empty() || !self.publish.is_empty();
        if self.outbound.allows_something() || has_other_flag {
            network.mode = None;
        }
        match self.network.as_deref() {
            // As in Docker. Admission then refuses whatever else asks for a network.
            Some("none") => network.mode = Some(NetworkMode::None),
            _ => set(&mut network.name, self.network.clone()),
        }
        job.secrets.extend(each("--secret", &self.secret, secret)?);
        Ok(())
    }

    fn apply_process(&self, job: &mut Job) -> Result<()> {
        job.env.extend(variables(&self.env_file, &self.env)?);
        job.binds.extend(each("--bind", &self.bind, str::parse)?);
        job.volume_attachments.extend(each("--volume", &self.volume, volume)?);
        set(&mut job.working_dir, self.workdir.clone());
        set(&mut job.user, self.user.clone());
        job.profile = flag("--profile", &self.profile, str::parse)?.unwrap_or(job.profile);
        job.allow_root |= self.allow_root;
        job.writable_root |= self.writable_root;
        if !self.command.is_empty() {
            job.command = Some(self.command.clone());
            job.commands.clear();
        }
        Ok(())
    }

    fn apply_accounting(&self, job: &mut Job) -> Result<()> {
        set(&mut job.idempotency_key, self.idempotency_key.clone());
        set(&mut job.name, self.name.clone());
        job.labels.extend(each("--label", &self.label, label)?);
        set(&mut job.task_id, self.task_id.clone());
        Ok(())
    }

    fn apply_fleet(&self, job: &mut Job) -> Result<()> {
        set(&mut job.num_runners, flag("--runners", &self.runners, count)?);
        set(&mut job.timeout_blocks, flag("--timeout-blocks", &self.timeout_blocks, count)?);
        job.tee_required |= self.tee_required;
        Ok(())
    }

    fn apply_repo(&self, job: &mut Job) -> Result<()> {
        set(&mut job.repo, flag("--repo", &self.repo, repo)?);
        if let Some(subdir) = &self.subdir {
            repo_for("--subdir", job)?.subdir = Some(subdir.clone());
        }
        if let Some(secret_path) = self.repo_secret.clone() {
            let repo = repo_for("--repo-secret", job)?;
            repo.auth = Some(match repo.url.place() {
                RepoPlace::Ssh(_) => RepoAuth::Ssh { secret_path },
                _ => RepoAuth::Token { secret_path },
            });
        }
        Ok(())
    }

    /// The job's GPU request with the flags applied, or `None` if no flag is about GPUs.
    fn gpu(&self, job: &Job) -> Result<Option<GpuRequest>> {
        let flags = [&self.gpus, &self.gpu_memory, &self.gpu_compute_cap, &self.gpu_driver];
        if flags.iter().all(|flag| flag.is_none()) {
            return Ok(None);
        }
        let from_file = job.gpu_request().cloned().unwrap_or_else(|| GpuRequest {
            count: job.resource_class.unwrap_or_default().limits().gpus.max(1),
            ..GpuRequest::default()
        });
        let memory = flag("--gpu-memory", &self.gpu_memory, mebibytes)?;
        let count = flag("--gpus", &self.gpus, count)?.unwrap_or(from_file.count);
        if count == 0
            && (memory.is_some() || self.gpu_compute_cap.is_some() || self.gpu_driver.is_some())
        {
            let message = "--gpus 0 is beside a flag that describes a GPU";
            return Err(Error::new(code::INVALID_JOB, message, "leave one of them out"));
        }
        Ok(Some(GpuRequest {
            count,
            min_vram_mib: memory.unwrap_or(from_file.min_vram_mib),
            compute_cap: self.gpu_compute_cap.clone().or(from_file.compute_cap),
            driver: self.gpu_driver.clone().or(from_file.driver),
        }))
    }
}

/// Overrides a field of the job file if its flag was given.
pub(super) fn set<T>(field: &mut Option<T>, flag_value: Option<T>) {
    if flag_value.is_some() {
        *field = flag_value;
    }
}

/// The variables from `--env-file` and from `-e`. Where both set one, `-e` wins.
pub(super) fn variables(paths: &[PathBuf], flags: &[String]) -> Result<BTreeMap<String, String>> {
    let mut all = BTreeMap::new();
    for path in paths {
        all.extend(files::variables(path)?);
    }
    all.extend(each("-e", flags, variable)?);
    Ok(all)
}

/// Parses a flag's value, and names the flag in an error.
pub(super) fn flag<T>(
    name: &str,
    text: &Option<String>,
    parse: fn(&str) -> Result<T>,
) -> Result<Option<T>> {
    each(name, text.as_slice(), parse).map(|mut values| values.pop())
}

/// As [`flag`], for one that may be repeated.
pub(super) fn each<T>(
    name: &str,
    texts: &[String],
    parse: fn(&str) -> Result<T>,
) -> Result<Vec<T>> {
    texts.iter().map(|text| parse(text).map_err(|error| error.context(name))).collect()
}

/// The job's repository, which `flag` is about to change.
pub(super) fn repo_for<'a>(flag: &str, job: &'a mut Job) -> Result<&'a mut Repo> {
    let missing =
        || Error::new(code::INVALID_JOB, format!("{flag} needs a repository"), "add --repo URL");
    job.repo.as_mut().ok_or_else(missing)
}

fn repo(text: &str) -> Result<Repo> {
    let (url, git_ref) = match text.split_once('#') {
        Some((url, git_ref)) => (url, Some(git_ref.to_owned())),
        None => (text, None),
    };
    Ok(Repo { git_ref, ..Repo::new(url.parse()?) })
}

fn volume(text: &str) -> Result<VolumeAttachment> {
    docker_habits::check_volume(text)?;
    text.parse()
}

pub(super) fn secret(text: &str) -> Result<(String, SecretRef)> {
    let (variable, reference) = text.split_once('=').unwrap_or_default();
    Ok((variable.to_owned(), reference.parse()?))
}

fn label(text: &str) -> Result<(String, String)> {
    let Some((key, value)) = text.split_once('=') else {
        let message = format!("{text:?} is not KEY=VALUE");
        return Err(Error::new(code::INVALID_JOB, message, "write KEY= for an empty value"));
    };
    Ok((key.to_owned(), value.to_owned()))
}

fn variable(text: &str) -> Result<(String, String)> {
    if let Some((name, value)) = text.split_once('=') {
        return Ok((name.to_owned(), value.to_owned()));
    }
    let value = env::var(text).map_err(|_| {
        Error::new(
            code::INVALID_JOB,
            format!("{text} is not set here, or is not UTF-8"),
            "export it, or write NAME=VALUE",
        )
    })?;
    Ok((text.to_owned(), value))
}

//! Checks everything about a job that can be checked without its image, and works out its limits.

mod network;

use std::ops::RangeInclusive;

use crate::units::{KIB, MIB, format_millis, format_size};
use crate::{
    ArtifactPattern, Error, Job, Limits, MAX_COST_USD, MAX_LIMITS, RESERVED_ENV_PREFIX, WORKSPACE,
    check_labels, check_name, code,
};

/// Linux refuses an argument or variable of this length.
const MAX_STRING_BYTES: u64 = 128 * KIB;
const MAX_COMMAND_BYTES: u64 = MIB;
const MAX_BINDS: usize = 64;
const MAX_SECRETS: usize = 64;
const MAX_STEPS: usize = 256;
const MAX_VOLUMES: usize = 64;

/// An error, and the field of a job file that it is about.
pub(crate) struct FieldError {
    pub(crate) field: String,
    pub(crate) error: Error,
}

/// A session may live longer than a job, and has no artifacts or patch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SandboxKind {
    Job,
    Session,
}

type Checked<T = ()> = Result<T, FieldError>;

pub(crate) fn admit(job: &Job, kind: SandboxKind) -> Checked<Limits> {
    check_process(job)?;
    check_sizes(job)?;
    network::check(job)?;
    check_secrets(job)?;
    check_volumes(job)?;
    check_steps(job, kind)?;
    check_cost(job)?;
    check_identifiers(job)?;
    let gpu = job.gpu_request();
    if let Some(gpu) = gpu {
        gpu.terms().map_err(in_field("gpu"))?;
    }
    let profile = job.profile;
    let class = job.class().limits();
    let (default_ms, max_ms) = match kind {
        SandboxKind::Job => (class.max_duration_ms, profile.longest_job_ms()),
        SandboxKind::Session => (profile.default_session_ms(), profile.longest_session_ms()),
    };
    let asked = &job.resources;
    let limits = Limits {
        cpu_millicores: asked.cpu_millicores.unwrap_or(class.cpu_millicores),
        memory_mib: asked.memory_mib.unwrap_or(class.memory_mib),
        scratch_disk_mib: asked.scratch_disk_mib.unwrap_or(class.scratch_disk_mib),
        max_duration_ms: asked.max_duration_ms.unwrap_or(default_ms),
        pids: asked.pids.unwrap_or(class.pids),
        gpus: gpu.map_or(class.gpus, |gpu| gpu.count),
    };
    check_ranges(&limits, &Limits { max_duration_ms: max_ms, ..MAX_LIMITS })?;
    Ok(limits)
}

/// Refuses a limit that no sandbox can work under, or that is above its maximum.
fn check_ranges(limits: &Limits, max: &Limits) -> Checked {
    let size = |mib: u64| format_size(mib.saturating_mul(MIB));
    let cores = |millicores: u64| format!("{} CPUs", millicores as f64 / 1000.0);
    let count = |count: u64| count.to_string();
    check_range("CPU", limits.cpu_millicores, 10..=max.cpu_millicores, cores)
        .map_err(in_field("resources.cpu_millicores"))?;
    check_range("memory", limits.memory_mib, 4..=max.memory_mib, size)
        .map_err(in_field("resources.memory_mib"))?;
    check_range("disk", limits.scratch_disk_mib, 1..=max.scratch_disk_mib, size)
        .map_err(in_field("resources.scratch_disk_mib"))?;
    check_range("time", limits.max_duration_ms, 1..=max.max_duration_ms, format_millis)
        .map_err(in_field("resources.max_duration_sec"))?;
    check_range("process", limits.pids, 1..=max.pids, count).map_err(in_field("resources.pids"))?;
    check_range("GPU", limits.gpus, 0..=max.gpus, count).map_err(in_field("gpu.count"))
}

fn check_range(
    name: &str,
    value: u64,
    range: RangeInclusive<u64>,
    show: fn(u64) -> String,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    let message = format!("a {name} limit of {} is out of range", show(value));
    let hint = format!("ask for between {} and {}", show(*range.start()), show(*range.end()));
    Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint))
}

/// Checks the command, the variables' names and the working folder.
fn check_process(job: &Job) -> Checked {
    if job.command.as_ref().is_some_and(|argv| argv.first().is_none_or(String::is_empty)) {
        let hint = "name a program, or leave `command` out to run the image's own";
        return Err(in_field("command")(Error::new(
            code::NO_COMMAND,
            "the command is empty",
            hint,
        )));
    }
    for name in job.env.keys().chain(job.secrets.keys()) {
        if name.is_empty() || name.contains(['=', '\0']) {
            let message = "a variable's name is empty, or holds `=` or a NUL";
            return invalid("env", message, "write NAME=VALUE");
        }
        // guard: job-cannot-set-reserved-variables
        if name.starts_with(RESERVED_ENV_PREFIX) {
            let hint = format!("choose a name that does not start with {RESERVED_ENV_PREFIX}");
            return invalid(
                &format!("env.{name}"),
                format!("the variable {name} is reserved"),
                hint,
            );
        }
    }
    if let Some(dir) = job.working_dir.as_ref().filter(|dir| !dir.starts_with('/')) {
        let message = format!("the working folder {dir:?} is not an absolute path");
        return invalid("working_dir", message, "start it with /, as in /workspace/src");
    }
    Ok(())
}

/// Checks that `execve` will accept every string.
fn check_sizes(job: &Job) -> Checked {
    let variables = job.env.iter().map(|(name, value)| ("env", format!("{name}={value}")));
    let arguments = job.command.iter().flatten().map(|word| ("command", word.clone()));
    let lines = job.commands.iter().map(|line| ("commands", line.clone()));
    let others = [("working_dir", &job.working_dir), ("user", &job.user)]
        .map(|(field, text)| (field, text.clone().unwrap_or_default()));
    let mut total = 0;
    for (field, text) in variables.chain(arguments).chain(lines).chain(others) {
        total += text.len() as u64 + 1;
        if text.contains('\0') {
            let message = format!("the job's {field} holds a NUL");
            return invalid(field, message, "pass binary data on standard input");
        }
        if text.len() as u64 >= MAX_STRING_BYTES || total > MAX_COMMAND_BYTES {
            let message = format!(
                "arguments and variables must be under {} each and {} in all",
                format_size(MAX_STRING_BYTES),
                format_size(MAX_COMMAND_BYTES)
            );
            return invalid(field, message, "pass long text on standard input or in a file");
        }
    }
    if job.binds.len() > MAX_BINDS {
        let message = format!("a job has at most {MAX_BINDS} binds");
        return invalid("binds", message, "bind a common parent folder");
    }
    Ok(())
}

fn check_secrets(job: &Job) -> Checked {
    if job.secrets.len() > MAX_SECRETS {
        let message = format!("a job has at most {MAX_SECRETS} secrets");
        return out_of_range("secrets", message, "give it fewer");
    }
    if let Some(name) = job.secrets.keys().find(|name| job.env.contains_key(*name)) {
        let message = format!("{name} is both a variable and a secret");
        return invalid("secrets", message, "remove the variable");
    }
    if let Some(secret) = job.secrets.values().find(|secret| secret.destination.port == 80) {
        let message = format!("a secret cannot go to {}, which is plain HTTP", secret.destination);
        return invalid("secrets", message, "use the host's HTTPS port");
    }
    Ok(())
}

fn check_volumes(job: &Job) -> Checked {
    const FIELD: &str = "volume_attachments";
    let attachments = &job.volume_attachments;
    if attachments.len() > MAX_VOLUMES {
        let message = format!("a job has at most {MAX_VOLUMES} volumes");
        return out_of_range(FIELD, message, "give it fewer");
    }
    for (index, attachment) in attachments.iter().enumerate() {
        attachment.check().map_err(in_field(FIELD))?;
        let name = &attachment.volume_name;
        if attachments[..index].iter().any(|earlier| earlier.volume_name == *name) {
            let message = format!("the volume {name} is attached twice");
            let hint = "attach it once, at a prefix that holds all that the job needs";
            return Err(in_field(FIELD)(Error::new(code::INVALID_VOLUME, message, hint)));
        }
    }
    Ok(())
}

fn check_steps(job: &Job, kind: SandboxKind) -> Checked {
    for (field, count) in [("commands", job.commands.len()), ("artifacts", job.artifacts.len())] {
        if count > MAX_STEPS {
            let message = format!("a job has at most {MAX_STEPS} entries in `{field}`");
            return out_of_range(field, message, "give it fewer");
        }
    }
    for pattern in &job.artifacts {
        ArtifactPattern::new(pattern).map_err(in_field("artifacts"))?;
    }
    if let Some(repo) = &job.repo {
        repo.check().map_err(in_field("repo"))?;
        if job.binds.iter().any(|bind| bind.target.starts_with(WORKSPACE)) {
            let message = "a bind is in the repository's place";
            return invalid("binds", message, "bind it outside /workspace");
        }
    }
    if job.command.is_some() && !job.commands.is_empty() {
        return invalid("commands", "the job has both `command` and `commands`", "keep one");
    }
    if kind == SandboxKind::Session && !job.artifacts.is_empty() {
        return invalid("artifacts", "a session has no artifacts", "copy files out while it runs");
    }
    if kind == SandboxKind::Session && job.repo.as_ref().is_some_and(|repo| repo.patch) {
        return invalid("repo", "a session's outcome has no patch", "ask for one while it runs");
    }
    Ok(())
}

fn check_cost(job: &Job) -> Checked {
    if job.max_cost_usd > Some(MAX_COST_USD) {
        let hint = format!("it is in micro-USD, and at most {MAX_COST_USD}");
        return out_of_range("max_cost_usd", "max_cost_usd is too large", hint);
    }
    Ok(())
}

fn check_identifiers(job: &Job) -> Checked {
    let is_malformed =
        |text: &String| !(1..=255).contains(&text.len()) || text.contains(char::is_control);
    let hint = "use 1 to 255 bytes, with no control characters";
    if job.idempotency_key.as_ref().is_some_and(is_malformed) {
        return invalid("idempotency_key", "that is not an idempotency key", hint);
    }
    if job.task_id.as_ref().is_some_and(is_malformed) {
        return invalid("task_id", "that is not a task id", hint);
    }
    if let Some(name) = &job.name {
        check_name(name).map_err(in_field("name"))?;
    }
    check_labels(&job.labels).map_err(in_field("labels"))
}

fn in_field(field: &str) -> impl FnOnce(Error) -> FieldError {
    move |error| FieldError { field: field.to_owned(), error }
}

fn invalid(field: &str, message: impl Into<String>, hint: impl Into<String>) -> Checked {
    Err(in_field(field)(Error::new(code::INVALID_JOB, message, hint)))
}

fn out_of_range(field: &str, message: impl Into<String>, hint: impl Into<String>) -> Checked {
    Err(in_field(field)(Error::new(code::LIMIT_OUT_OF_RANGE, message, hint)))
}

//! Checks everything about a job that can be checked without its image.

use crate::units::{KIB, MIB, format_millis, format_size};
use crate::{
    ArtifactPattern, Bind, Error, Job, Limits, MAX_COST_USD, MAX_EGRESS_RULES, MAX_LIMITS,
    NetworkMode, RESERVED_ENV_PREFIX, Repo, WORKSPACE, code,
};

/// Linux refuses an argument or variable of this length.
const MAX_STRING_BYTES: u64 = 128 * KIB;
const MAX_COMMAND_BYTES: u64 = MIB;
const MAX_BINDS: usize = 64;
const MAX_SECRETS: usize = 64;
const MAX_STEPS: usize = 256;
const MAX_VOLUMES: usize = 64;

/// An error, and the field of a job file that it is about.
pub(crate) struct Fault {
    pub(crate) field: String,
    pub(crate) error: Error,
}

fn fault<T>(
    field: &str,
    code: &str,
    message: impl Into<String>,
    hint: impl Into<String>,
) -> Result<T, Fault> {
    Err(Fault { field: field.to_owned(), error: Error::new(code, message, hint) })
}

/// How long a sandbox may live.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    /// In place of the class's.
    default_ms: Option<u64>,
    max_ms: u64,
    is_session: bool,
}

const HOUR_MS: u64 = 3_600_000;
pub(crate) const JOB: Span = Span { default_ms: None, max_ms: 2 * HOUR_MS, is_session: false };
pub(crate) const SESSION: Span =
    Span { default_ms: Some(HOUR_MS), max_ms: MAX_LIMITS.max_duration_ms, is_session: true };

pub(crate) fn admit(job: &Job, span: Span) -> Result<Limits, Fault> {
    check_names(job)?;
    check_sizes(job)?;
    check_network(job)?;
    check_volumes(job)?;
    check_steps(job, span)?;
    check_payment(job)?;
    check_ids(job)?;
    if let Some(name) = &job.name {
        crate::check_name(name).map_err(|error| Fault { field: "name".into(), error })?;
    }
    crate::check_labels(&job.labels).map_err(|error| Fault { field: "labels".into(), error })?;
    let (class, own) = (job.resource_class.unwrap_or_default().limits(), &job.resources);
    let gpu = job.gpu_request();
    gpu.map(|gpu| gpu.terms()).transpose().map_err(|error| Fault { field: "gpu".into(), error })?;
    let limits = Limits {
        cpu_millicores: own.cpu_millicores.unwrap_or(class.cpu_millicores),
        memory_mib: own.memory_mib.unwrap_or(class.memory_mib),
        scratch_disk_mib: own.scratch_disk_mib.unwrap_or(class.scratch_disk_mib),
        max_duration_ms: own.max_duration_ms.or(span.default_ms).unwrap_or(class.max_duration_ms),
        pids: own.pids.unwrap_or(class.pids),
        gpus: gpu.map_or(class.gpus, |gpu| gpu.count),
    };
    check_ranges(&limits, span).map(|()| limits)
}

/// Refuses a limit that no sandbox can work under, or that passes the maximum.
fn check_ranges(limits: &Limits, span: Span) -> Result<(), Fault> {
    type Show = fn(u64) -> String;
    let size: Show = |mib| format_size(mib.saturating_mul(MIB));
    let cores: Show = |millicores| format!("{} CPUs", millicores as f64 / 1000.0);
    let count: Show = |count| count.to_string();
    let top = MAX_LIMITS;
    for (field, name, value, least, most, show) in [
        ("resources.cpu_millicores", "CPU", limits.cpu_millicores, 10, top.cpu_millicores, cores),
        ("resources.memory_mib", "memory", limits.memory_mib, 4, top.memory_mib, size),
        (
            "resources.scratch_disk_mib",
            "disk",
            limits.scratch_disk_mib,
            1,
            top.scratch_disk_mib,
            size,
        ),
        (
            "resources.max_duration_sec",
            "time",
            limits.max_duration_ms,
            1,
            span.max_ms,
            format_millis,
        ),
        ("resources.pids", "process", limits.pids, 1, top.pids, count),
        ("gpu.count", "GPU", limits.gpus, 0, top.gpus, count),
    ] {
        if !(least..=most).contains(&value) {
            let message = format!("a {name} limit of {} is out of range", show(value));
            return fault(
                field,
                code::LIMIT_OUT_OF_RANGE,
                message,
                format!("ask for between {} and {}", show(least), show(most)),
            );
        }
    }
    Ok(())
}

fn check_names(job: &Job) -> Result<(), Fault> {
    if job.command.as_ref().is_some_and(|argv| argv.first().is_none_or(String::is_empty)) {
        let hint = "name a program, or leave `command` out to run the image's own";
        return fault("command", code::NO_COMMAND, "the command is empty", hint);
    }
    for name in job.env.keys().chain(job.secrets.keys()) {
        if name.is_empty() || name.contains(['=', '\0']) {
            return fault(
                "env",
                code::INVALID_JOB,
                "a variable's name is empty, or holds `=` or a NUL",
                "write NAME=VALUE",
            );
        }
        if name.starts_with(RESERVED_ENV_PREFIX) {
            let hint = format!("choose a name that does not start with {RESERVED_ENV_PREFIX}");
            return fault(
                &format!("env.{name}"),
                code::INVALID_JOB,
                format!("the variable {name} is reserved"),
                hint,
            );
        }
    }
    if let Some(dir) = job.working_dir.as_ref().filter(|dir| !dir.starts_with('/')) {
        let message = format!("the working folder {dir:?} is not an absolute path");
        return fault(
            "working_dir",
            code::INVALID_JOB,
            message,
            "start it with /, as in /workspace/src",
        );
    }
    Ok(())
}

fn check_sizes(job: &Job) -> Result<(), Fault> {
    let variables = job.env.iter().map(|(name, value)| ("env", format!("{name}={value}")));
    let arguments = job.command.iter().flatten().map(|word| ("command", word.clone()));
    let lines = job.commands.iter().map(|line| ("commands", line.clone()));
    let others = [("working_dir", &job.working_dir), ("user", &job.user)]
        .map(|(field, text)| (field, text.clone().unwrap_or_default()));
    let mut total = 0;
    for (field, text) in variables.chain(arguments).chain(lines).chain(others) {
        total += text.len() as u64 + 1;
        if text.contains('\0') {
            return fault(
                field,
                code::INVALID_JOB,
                format!("the job's {field} holds a NUL"),
                "pass binary data on standard input",
            );
        }
        if text.len() as u64 >= MAX_STRING_BYTES || total > MAX_COMMAND_BYTES {
            let (each, all) = (format_size(MAX_STRING_BYTES), format_size(MAX_COMMAND_BYTES));
            let message =
                format!("arguments and variables must be under {each} each and {all} in all");
            return fault(
                field,
                code::INVALID_JOB,
                message,
                "pass long text on standard input or in a file",
            );
        }
    }
    if job.binds.len() > MAX_BINDS {
        return fault(
            "binds",
            code::INVALID_JOB,
            format!("a job has at most {MAX_BINDS} binds"),
            "bind a common parent folder",
        );
    }
    Ok(())
}

fn check_network(job: &Job) -> Result<(), Fault> {
    let count = job.egress_rules().len();
    if count > MAX_EGRESS_RULES {
        let message = format!(
            "a job has at most {MAX_EGRESS_RULES} egress rules, its secrets' hosts included, and this has {count}"
        );
        return fault(
            "network.egress_rules",
            code::LIMIT_OUT_OF_RANGE,
            message,
            "list fewer hosts and ports",
        );
    }
    if count > 0 && job.network.mode == Some(NetworkMode::None) {
        let message = "the network's mode is none, but the job has egress rules or secrets";
        return fault(
            "network.mode",
            code::INVALID_JOB,
            message,
            "set the mode to allowlist, or leave it out",
        );
    }
    if job.secrets.len() > MAX_SECRETS {
        return fault(
            "secrets",
            code::LIMIT_OUT_OF_RANGE,
            format!("a job has at most {MAX_SECRETS} secrets"),
            "give it fewer",
        );
    }
    if let Some(name) = job.secrets.keys().find(|name| job.env.contains_key(*name)) {
        return fault(
            "secrets",
            code::INVALID_JOB,
            format!("{name} is both a variable and a secret"),
            "remove the variable",
        );
    }
    if let Some(secret) = job.secrets.values().find(|secret| secret.destination.port == 80) {
        let message = format!("a secret cannot go to {}, which is plain HTTP", secret.destination);
        return fault("secrets", code::INVALID_JOB, message, "use the host's HTTPS port");
    }
    Ok(())
}

fn check_volumes(job: &Job) -> Result<(), Fault> {
    let (field, all) = ("volume_attachments", &job.volume_attachments);
    if all.len() > MAX_VOLUMES {
        return fault(
            field,
            code::LIMIT_OUT_OF_RANGE,
            format!("a job has at most {MAX_VOLUMES} volumes"),
            "give it fewer",
        );
    }
    for (index, attachment) in all.iter().enumerate() {
        attachment.check().map_err(|error| Fault { field: field.to_owned(), error })?;
        let name = &attachment.volume_name;
        if all[..index].iter().any(|earlier| earlier.volume_name == *name) {
            let hint = "attach it once, at a prefix that holds all that the job needs";
            return fault(
                field,
                code::INVALID_VOLUME,
                format!("the volume {name} is attached twice"),
                hint,
            );
        }
    }
    Ok(())
}

fn check_steps(job: &Job, span: Span) -> Result<(), Fault> {
    let invalid = |field, message: &str, hint: &str| fault(field, code::INVALID_JOB, message, hint);
    let at = |field: &'static str| move |error| Fault { field: field.to_owned(), error };
    for (field, count) in [("commands", job.commands.len()), ("artifacts", job.artifacts.len())] {
        if count > MAX_STEPS {
            let message = format!("a job has at most {MAX_STEPS} entries in `{field}`");
            return fault(field, code::LIMIT_OUT_OF_RANGE, message, "give it fewer");
        }
    }
    for pattern in &job.artifacts {
        ArtifactPattern::new(pattern).map_err(at("artifacts"))?;
    }
    job.repo.as_ref().map_or(Ok(()), Repo::check).map_err(at("repo"))?;
    let covers = |bind: &Bind| bind.target.starts_with(WORKSPACE);
    if job.repo.is_some() && job.binds.iter().any(covers) {
        return invalid(
            "binds",
            "a bind is in the repository's place",
            "bind it outside /workspace",
        );
    }
    if job.command.is_some() && !job.commands.is_empty() {
        return invalid("commands", "the job has both `command` and `commands`", "keep one");
    }
    if span.is_session && !job.artifacts.is_empty() {
        return invalid("artifacts", "a session has no artifacts", "copy files out while it runs");
    }
    if span.is_session && job.repo.as_ref().is_some_and(|repo| repo.patch) {
        return invalid("repo", "a session's outcome has no patch", "ask for one while it runs");
    }
    Ok(())
}

fn check_payment(job: &Job) -> Result<(), Fault> {
    if job.max_cost_usd > Some(MAX_COST_USD) {
        let hint = format!("it is in micro-USD, and at most {MAX_COST_USD}");
        return fault("max_cost_usd", code::LIMIT_OUT_OF_RANGE, "max_cost_usd is too large", hint);
    }
    Ok(())
}

fn check_ids(job: &Job) -> Result<(), Fault> {
    let odd = |key: &String| !(1..=255).contains(&key.len()) || key.contains(char::is_control);
    for (field, value, message) in [
        ("idempotency_key", &job.idempotency_key, "that is not an idempotency key"),
        ("task_id", &job.task_id, "that is not a task id"),
    ] {
        if value.as_ref().is_some_and(odd) {
            let hint = "use 1 to 255 bytes, with no control characters";
            return fault(field, code::INVALID_JOB, message, hint);
        }
    }
    Ok(())
}

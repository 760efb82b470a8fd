//! How the ledger describes a request.

use pinfold_model::units::format_millis;
use pinfold_model::{Job, Limits};

const BRIEF_BYTES: usize = 120;

/// Enough to recognise it in a report.
pub(crate) fn brief(job: &Job) -> String {
    let whole = job.command_line();
    let start = &whole[..whole.floor_char_boundary(BRIEF_BYTES)];
    let mark = if start.len() < whole.len() { "…" } else { "" };
    format!("{} {start}{mark}", job.image).trim_end().to_owned()
}

/// All that an approver needs. Variables are only named, since their values may be secret.
pub(crate) fn full(job: &Job, limits: &Limits) -> String {
    let volumes = job.volume_attachments.iter().map(|own| own.volume_name.clone());
    let lists: [(&str, Vec<String>); 6] = [
        ("hosts", job.egress_rules().iter().map(ToString::to_string).collect()),
        ("secrets", job.secrets.values().map(|secret| secret.name.to_string()).collect()),
        ("repo", job.repo.iter().map(|repo| repo.url.to_string()).collect()),
        ("volumes", volumes.collect()),
        ("binds", job.binds.iter().map(|bind| bind.source.display().to_string()).collect()),
        ("env", job.env.keys().cloned().collect()),
    ];
    let Limits { cpu_millicores, memory_mib, gpus, max_duration_ms, .. } = limits;
    let time = format_millis(*max_duration_ms);
    let mut reach = format!("{cpu_millicores} millicores, {memory_mib} MiB, {gpus} GPUs, {time}");
    for (name, items) in lists.iter().filter(|(_, items)| !items.is_empty()) {
        reach += &format!("; {name}: {}", items.join(", "));
    }
    // The command is last, so that its text cannot pass for the list.
    format!("[{reach}] {} {}", job.image, job.command_line()).trim_end().to_owned()
}

//! `pinfold fleet status` and `audit`

use clap::Args;
use pinfold::{Error, Result, code};
use pinfold_engine::State;
use pinfold_fleet::dispatcher::{Runner, Task, task_not_found};
use pinfold_fleet::{Dispatcher, Member};
use pinfold_model::units::{MIB, format_size};
use serde_json::{Value, json};

use crate::cli::output;

#[derive(Args)]
pub(in crate::cli) struct Status {
    /// Show this task, as JSON
    task: Option<String>,
    /// Print JSON, with the parameters, classes, balances and volumes' roots too
    #[arg(long)]
    json: bool,
}

impl Status {
    pub(super) fn execute(self, member: &Member) -> Result<()> {
        let state = member.read(Dispatcher::clone);
        match (self.task, self.json) {
            (Some(id), _) => output::json(&describe(&task(member, &id)?)),
            (None, true) => output::json(&everything(member, &state)),
            (None, false) => summarise(member, &state),
        }
    }
}

pub(super) fn task(member: &Member, id: &str) -> Result<Task> {
    member.read(|state| state.tasks.get(id).cloned()).ok_or_else(task_not_found)
}

pub(super) fn audit(home: &State, as_json: bool) -> Result<()> {
    let audit = pinfold_fleet::audit(home)?;
    let row = |name: &str, text: String| [name.to_owned(), text];
    let rejected =
        Vec::from_iter(audit.rejected.iter().map(|(code, count)| format!("{count} {code}")));
    let rows = [
        row("entries", format!("{}, to block {}", audit.entries, audit.height)),
        row("rejected", if rejected.is_empty() { "none".to_owned() } else { rejected.join(", ") }),
        row(
            "tasks",
            format!(
                "{} accepted, {} settled, {} selections",
                audit.tasks_accepted, audit.tasks_settled, audit.selections
            ),
        ),
        row("money", format!("{} made, {} burned", audit.minted, audit.burned)),
        row(
            "replicas",
            format!(
                "{} agreed, at {} heartbeats",
                audit.agreements.len(),
                audit.agreements.values().sum::<u64>()
            ),
        ),
    ];
    if as_json { output::json(&audit) } else { output::table(&rows) }?;
    audit.faults.first().map_or(Ok(()), |fault| {
        Err(Error::new(
            code::AUDIT_FAILED,
            fault,
            "--json lists every fault; a runner that has differed must be expelled",
        ))
    })
}

fn everything(member: &Member, state: &Dispatcher) -> Value {
    let governance = &state.governance;
    let runner = |own: &Runner| {
        let mut fields = json!(own);
        fields["state"] = state.standing(own).into();
        fields
    };
    json!({
        "fleet": governance.fleet, "height": state.height, "position": state.position, "digest": state.digest,
        "replayed_from": member.first_position(),
        "address": member.address(), "balance": state.bank.balance(member.address()),
        "runners": Value::from_iter(state.runners.all().iter().map(runner)),
        "tasks": Value::from_iter(state.tasks.values().map(describe)),
        "balances": state.bank.balances, "burned": state.bank.burned, "minted": governance.minted, "roots": state.roots,
        "params": governance.params, "classes": governance.registry.classes(), "base_images": governance.registry.images(),
        "registry": governance.registry, "admitted": governance.admitted, "tee_keys": governance.tee_keys,
        "governors": governance.governors, "threshold": governance.threshold, "proposals": governance.pending,
    })
}

fn describe(task: &Task) -> Value {
    let results = task.results().map(|(attempt, done)| json!({"runner": attempt.runner, "result": done.result, "bond": done.bond}));
    let mut fields = json!({
        "id": task.spec.id, "state": progress(task), "submitter": task.submitter, "image": task.spec.image, "limits": task.size,
        "timeout_block": task.timeout_block, "error": task.stop.as_ref().map(|own| &own.error),
        "results": Value::from_iter(results), "settlement": task.settlement,
    });
    json!(task.report())
        .as_object()
        .into_iter()
        .flatten()
        .for_each(|(name, value)| fields[name] = value.clone());
    fields
}

fn progress(task: &Task) -> &'static str {
    match (task.settlement, task.settles_at, task.running().count()) {
        (Some(_), ..) => "settled",
        (_, Some(_), _) => "closed",
        (.., 0) => "waiting",
        _ => "running",
    }
}

fn summarise(member: &Member, state: &Dispatcher) -> Result<()> {
    let count = |kind: &str| state.tasks.values().filter(|task| progress(task) == kind).count();
    let (governance, row) = (&state.governance, |name: &str, text: String| [name.to_owned(), text]);
    let mut rows = vec![
        row("fleet", format!("{}, at block {}", governance.fleet, state.height)),
        row(
            "this machine",
            format!("{}, with {}", member.address(), state.bank.balance(member.address())),
        ),
        row(
            "tasks",
            format!(
                "{} waiting, {} running, {} yet to settle",
                count("waiting"),
                count("running"),
                count("closed")
            ),
        ),
    ];
    rows.extend(
        governance.registry.images().iter().map(|image| row("base image", image.reference())),
    );
    rows.extend(governance.pending.iter().map(|own| {
        let votes = format!("{} of {} votes", own.votes.len(), governance.threshold);
        row(
            "proposal",
            format!("{}, with {votes}: {}", own.proposal.id, json!(own.proposal.change)),
        )
    }));
    output::table(&rows).and(output::data(""))?;
    let runners = state.runner_summaries().into_iter().map(|own| {
        [
            own.address,
            own.state,
            own.tasks.to_string(),
            (own.cpu_millicores as f64 / 1000.0).to_string(),
            format_size(own.memory_mib.saturating_mul(MIB)),
            own.gpus.to_string(),
            own.reputation.to_string(),
        ]
    });
    let heading =
        ["RUNNER", "STATE", "TASKS", "CPUS", "MEMORY", "GPUS", "REPUTATION"].map(String::from);
    output::table(&Vec::from_iter([heading].into_iter().chain(runners)))
}

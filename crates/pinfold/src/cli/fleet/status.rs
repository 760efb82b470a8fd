//! `pinfold fleet status` and `audit`, which show and check a fleet's state.

use clap::Args;
use pinfold::{Error, Result, code};
use pinfold_fleet::dispatcher::{RunnerRecord, Task, task_not_found};
use pinfold_fleet::{Dispatcher, Member};
use pinfold_model::units::{MIB, format_size};
use pinfold_state::State;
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
            (Some(id), _) => output::json(&task_json(&task(member, &id)?)),
            (None, true) => output::json(&fleet_json(member, &state)),
            (None, false) => print_summary(member, &state),
        }
    }
}

pub(super) fn task(member: &Member, id: &str) -> Result<Task> {
    member.read(|state| state.tasks.get(id).cloned()).ok_or_else(task_not_found)
}

pub(super) fn audit(home: &State, as_json: bool) -> Result<()> {
    let audit = pinfold_fleet::audit(home)?;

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
    if let Some(fault) = audit.faults.first() {
        let hint = "--json lists every fault; a runner that has differed must be expelled";
        return Err(Error::new(code::AUDIT_FAILED, fault, hint));
    }
    Ok(())
}

fn fleet_json(member: &Member, state: &Dispatcher) -> Value {
    let governance = &state.governance;
    let runner = |runner: &RunnerRecord| {
        let mut fields = json!(runner);
        fields["state"] = state.runner_state(runner).into();
        fields
    };
    json!({
        "fleet": governance.fleet,
        "height": state.height,
        "position": state.position,
        "digest": state.digest,
        "replayed_from": member.first_position(),
        "address": member.address(),
        "balance": state.accounts.balance(member.address()),
        "runners": Value::from_iter(state.runners.all().iter().map(runner)),
        "tasks": Value::from_iter(state.tasks.values().map(task_json)),
        "balances": state.accounts.balances,
        "burned": state.accounts.burned,
        "minted": governance.minted,
        "roots": state.roots,
        "params": governance.params,
        "classes": governance.registry.classes(),
        "base_images": governance.registry.images(),
        "registry": governance.registry,
        "admitted": governance.admitted,
        "tee_keys": governance.tee_keys,
        "governors": governance.governors,
        "threshold": governance.threshold,
        "proposals": governance.pending,
    })
}

fn task_json(task: &Task) -> Value {
    let results = task.results().map(|(attempt, accepted)| json!({"runner": attempt.runner, "result": accepted.result, "bond": accepted.bond}));
    let mut fields = json!({
        "id": task.spec.id,
        "state": task_state(task),
        "submitter": task.submitter,
        "image": task.spec.image,
        "limits": task.size,
        "timeout_block": task.timeout_block,
        "error": task.stop.as_ref().map(|stop| &stop.error),
        "results": Value::from_iter(results),
        "settlement": task.settlement,
    });
    if let Value::Object(report) = json!(task.report()) {
        for (name, value) in report {
            fields[name] = value;
        }
    }
    fields
}

fn task_state(task: &Task) -> &'static str {
    if task.settlement.is_some() {
        "settled"
    } else if task.settles_at.is_some() {
        "closed"
    } else if task.running().count() == 0 {
        "waiting"
    } else {
        "running"
    }
}

fn print_summary(member: &Member, state: &Dispatcher) -> Result<()> {
    let count = |kind: &str| state.tasks.values().filter(|task| task_state(task) == kind).count();
    let governance = &state.governance;
    let mut rows = vec![
        row("fleet", format!("{}, at block {}", governance.fleet, state.height)),
        row(
            "this machine",
            format!("{}, with {}", member.address(), state.accounts.balance(member.address())),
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
    rows.extend(governance.pending.iter().map(|pending| {
        let votes = format!("{} of {} votes", pending.votes.len(), governance.threshold);
        row(
            "proposal",
            format!("{}, with {votes}: {}", pending.proposal.id, json!(pending.proposal.change)),
        )
    }));
    output::table(&rows)?;
    output::data("")?;
    let runners = state.runner_summaries().into_iter().map(|runner| {
        [
            runner.address,
            runner.state,
            runner.tasks.to_string(),
            (runner.cpu_millicores as f64 / 1000.0).to_string(),
            format_size(runner.memory_mib.saturating_mul(MIB)),
            runner.gpus.to_string(),
            runner.reputation.to_string(),
        ]
    });
    let heading =
        ["RUNNER", "STATE", "TASKS", "CPUS", "MEMORY", "GPUS", "REPUTATION"].map(String::from);
    output::table(&Vec::from_iter([heading].into_iter().chain(runners)))
}

fn row(name: &str, text: String) -> [String; 2] {
    [name.to_owned(), text]
}

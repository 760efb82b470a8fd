//! `pinfold fleet`: its subcommands, and the small ones among them.

mod govern;
mod joining;
#[cfg(local)]
mod running;
mod status;

use std::time::Duration;

use clap::Subcommand;
use pinfold::{Error, Pinfold, Result, code};
use pinfold_engine::Signer;
use pinfold_fleet::dispatcher::Action;
use pinfold_fleet::{Address, Dispatcher, Member, Membership};
use pinfold_state::State;

use super::output;

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Fleet {
    /// Run a whole fleet on this machine, for other commands with this state folder to use
    #[cfg(local)]
    Dev(running::Dev),
    /// Found a fleet on NATS servers, and print its id
    Init(joining::Init),
    /// Join a fleet, and run its tasks until drained
    Join(joining::Join),
    /// Forget the fleet; this machine's key, and so its money, stays
    Leave,
    /// Print this machine's address
    Address,
    /// Show the runners, tasks, money and proposals, or one task
    Status(status::Status),
    /// Give a runner no more tasks, and wait until it has none
    Drain {
        /// Another's, for a governor [default: this machine's]
        address: Option<Address>,
    },
    /// Replay the whole log, and recheck every signature, selection and balance
    Audit {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// As a governor, propose a change and vote for it
    #[command(subcommand)]
    Propose(govern::Propose),
    /// As a governor, vote for a proposal that `status` lists
    Vote { id: String },
    /// Give some of this machine's money to another
    Pay { address: Address, amount: u64 },
    /// Dispute a task's bill: it then costs the most that it could, and counts against the runner
    Dispute {
        task: String,
        /// Only this one's, if it had several
        #[arg(long, value_name = "ADDRESS")]
        runner: Option<Address>,
    },
}

impl Fleet {
    pub(super) fn execute(self) -> Result<u8> {
        let home = State::open(&Pinfold::default_home()?)?;
        match self {
            #[cfg(local)]
            Self::Dev(dev) => dev.execute(),
            Self::Init(init) => init.execute(&home),
            Self::Join(join) => join.execute(&home),
            Self::Leave => Membership::load(&home).and_then(|_| Membership::remove(&home)),
            Self::Address => output::data(&Signer::open(&home)?.address()),
            Self::Status(status) => status.execute(&*Member::open(&home)?),
            Self::Drain { address } => drain(&*Member::open(&home)?, address),
            Self::Audit { json } => status::audit(&home, json),
            Self::Propose(propose) => propose.execute(&*Member::open(&home)?),
            Self::Vote { id } => govern::vote(&*Member::open(&home)?, &id),
            Self::Pay { address, amount } => {
                Member::open(&home)?.transact(Action::Transfer { to: address, amount })
            }
            Self::Dispute { task, runner } => dispute(&*Member::open(&home)?, &task, runner),
        }
        .map(|()| 0)
    }
}

fn drain(member: &Member, address: Option<Address>) -> Result<()> {
    let runner = address.unwrap_or(member.address());
    member.transact(Action::Drain { runner })?;
    let is_idle =
        |state: &Dispatcher| state.runners.get(runner).is_none_or(|record| record.tasks.is_empty());
    while !member.wait(Duration::from_secs(1), is_idle)? {
        member.check_log_is_live(Duration::from_secs(120))?;
    }
    Ok(())
}

fn dispute(member: &Member, id: &str, runner: Option<Address>) -> Result<()> {
    let task = status::task(member, id)?;
    let tee_keys = member.read(|state| state.governance.tee_keys.clone());
    let results: Vec<_> = task
        .results()
        .filter(|(attempt, _)| runner.is_none_or(|runner| runner == attempt.runner))
        .collect();
    let refuse =
        |message: &str, hint: &str| Err(Error::new(code::TRANSACTION_REJECTED, message, hint));
    if results.is_empty() {
        return refuse("the task has no such result", "see `pinfold fleet status TASK`");
    }
    // The dispatcher would burn the bond of a dispute against a TEE, so none is sent.
    for (attempt, accepted) in &results {
        if accepted.tee_key.is_some_and(|key| tee_keys.get(&attempt.runner) == Some(&key)) {
            return refuse(
                "a TEE signed that bill, so it cannot be disputed",
                "if it is compromised, have governance withdraw its key",
            );
        }
    }
    for (attempt, _) in results {
        member.transact(Action::Dispute { task: id.to_owned(), attempt: attempt.number })?;
    }
    Ok(())
}

//! The providers that delegate. Each is a [`Backend`](backend::Backend), which only speaks its service's
//! protocol. What they share is done once: refusing what cannot be enforced, cleaning up, and a
//! [driver](driver) for the state machine that every job and session runs on.

mod backend;
mod ci;
mod cleanup;
mod cloudflare;
mod container;
mod context;
mod daytona;
mod delegate;
mod driver;
mod dvm;
mod enforcement;
mod fleet;
mod http;
mod plan;
mod remote;
mod session;
mod shell;
mod sse;
mod verify;

use std::sync::Arc;
use std::{env, process};

use pinfold_config::{ProviderKind, ProviderSettings, Settings};
use pinfold_engine::Provider;
use pinfold_fleet::Membership;
use pinfold_state::State;

use self::context::ProviderContext;
use self::delegate::Delegate;
pub use self::dvm::{Sale, Seller};

/// The providers' folder in the state folder.
const FOLDER: &str = "delegated";
/// The version of every file there, apart from sessions' records.
const VERSION: u32 = 1;

/// The providers in the settings, and one of each other kind for the operator to name. Nothing is contacted.
pub fn open(state: &State, settings: &Settings) -> Vec<Arc<dyn Provider>> {
    let configured = settings.providers.iter().map(|(id, table)| (id.clone(), table.clone(), true));
    let others = ProviderKind::ALL.map(|kind| {
        // To join a fleet is to configure it.
        let is_joined = kind == ProviderKind::Fleet && Membership::exists(state);
        (kind.to_string(), ProviderSettings { kind: Some(kind), ..Default::default() }, is_joined)
    });
    let others = others.into_iter().filter(|(id, ..)| !settings.providers.contains_key(id));
    let provider = |(id, table, is_configured)| {
        let context = ProviderContext { id, settings: table, state: state.clone() };
        Arc::new(Delegate::new(context, is_configured, settings)) as _
    };
    configured.chain(others).map(provider).collect()
}

/// Deletes the sandboxes of processes that have died, and the records of sessions that ended long ago.
pub fn sweep(state: &State, settings: &Settings) {
    if state.home().join(FOLDER).exists() {
        // guard: orphaned-sandboxes-are-swept
        cleanup::sweep(state);
        session::expire(state, settings.sessions.keep_ended());
    }
}

/// In a process that Pinfold has started to supervise or reap a delegated sandbox, it never returns.
pub fn init() {
    let arguments: Vec<_> = env::args_os().skip(1).take(3).collect();
    // A session of its own puts the process out of reach of the terminal, and of signals to its creator's group.
    let detach = || _ = rustix::process::setsid();
    let has_failed = match &arguments[..] {
        [flag, _id] if flag == session::SUPERVISOR_FLAG => {
            detach();
            session::supervise().is_err()
        }
        [flag, home, id] if flag == cleanup::REAPER_FLAG => {
            detach();
            let reap = |state| cleanup::reap(&state, &id.to_string_lossy());
            State::open(home.as_ref()).and_then(reap).is_err()
        }
        _ => return,
    };
    process::exit(has_failed.into());
}

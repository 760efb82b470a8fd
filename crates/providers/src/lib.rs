//! The providers that delegate. Each is a [`Backend`](backend::Backend), which only speaks its service's
//! protocol. What they share is done once: refusing what cannot be held, timing, cleaning up, and sessions.

mod backend;
mod ci;
mod cloudflare;
mod container;
mod context;
mod daytona;
mod delegate;
mod drive;
mod dvm;
mod enforcement;
mod fleet;
mod http;
mod link;
mod notes;
mod plan;
mod remote;
mod session;
mod shell;
mod sse;
mod terms;
mod vouch;

use std::sync::Arc;
use std::{env, process};

use pinfold_engine::{Provider, ProviderKind, ProviderSettings, Settings, State, lock, now_unix};
use pinfold_fleet::Membership;

use self::delegate::Delegate;
pub use self::dvm::{Sale, Seller};
use self::link::Link;

/// In the state folder.
const FOLDER: &str = "delegated";
/// Of every file there.
const VERSION: u32 = 1;

/// Those in the settings, and one of each other kind for the operator to name. Nothing is contacted.
pub fn open(state: &State, settings: &Settings) -> Vec<Arc<dyn Provider>> {
    let configured = settings.providers.iter().map(|(id, own)| (id.clone(), own.clone(), true));
    let others = ProviderKind::ALL.map(|kind| {
        // To join a fleet is to configure it.
        let is_joined = kind == ProviderKind::Fleet && Membership::exists(state);
        (kind.to_string(), ProviderSettings { kind: Some(kind), ..Default::default() }, is_joined)
    });
    let others = others.into_iter().filter(|(id, ..)| !settings.providers.contains_key(id));
    let provider = |(id, own, is_configured)| {
        let link = Link { id, settings: own, state: state.clone() };
        Arc::new(Delegate::new(link, is_configured, settings)) as _
    };
    configured.chain(others).map(provider).collect()
}

/// Deletes the sandboxes of processes that have died, and the records of sessions that ended long ago.
pub fn sweep(state: &State, settings: &Settings) {
    if state.home().join(FOLDER).exists() {
        notes::sweep(state);
        session::expire(state, settings.sessions.keep_ended());
    }
}

/// In a process that Pinfold has started to look after a sandbox, it never returns.
pub fn init() {
    let arguments: Vec<_> = env::args_os().skip(1).take(3).collect();
    let [flag, home, id] = &arguments[..] else { return };
    let work = match flag.to_str() {
        Some(notes::FLAG) => notes::reap,
        Some(session::FLAG) => session::keep,
        _ => return,
    };
    // Out of reach of the terminal, and of a signal to its creator's group.
    let _ = rustix::process::setsid();
    let done = State::open(home.as_ref()).and_then(|state| work(&state, &id.to_string_lossy()));
    process::exit(done.is_err().into());
}

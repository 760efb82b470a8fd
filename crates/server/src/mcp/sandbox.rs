//! One model's sandbox: a session that is started when it is needed, and replaced when it has ended.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use pinfold_engine::{Control, Files, Session};
use pinfold_model::{Error, Outcome, Result, SessionState, code};

use crate::jobs::CANCEL;
use crate::lock;

/// How a transport comes by sessions, under its caller's policy. Every call blocks.
pub(super) trait Keeper {
    fn start(&self, control: Control) -> Result<Arc<dyn Session>>;

    /// Stops and removes the one that it started last.
    fn end(&self, session: &dyn Session) -> Result<Outcome>;

    fn files(&self, session: &dyn Session) -> Result<Box<dyn Files>>;
}

#[derive(Default)]
pub(super) struct Sandbox {
    /// Held while a session starts or ends.
    live: Mutex<Option<Arc<Live>>>,
    is_closed: AtomicBool,
    /// Why the last session ended, until the model has been told.
    loss: Mutex<Option<Error>>,
    tickets: Mutex<Vec<Weak<Ticket>>>,
    /// Taken in turn, so that two edits of a file both count, and a sandbox has one search at a time.
    file_work: Mutex<()>,
}

pub(super) struct Live {
    pub(super) session: Arc<dyn Session>,
    pub(super) has_bash: OnceLock<bool>,
}

/// A call that is under way, by which it can be cancelled.
pub(super) struct Ticket {
    name: String,
    is_cancelled: AtomicBool,
    /// Reaches a session that is still being set up.
    control: Control,
}

/// All that a tool has to work with.
pub(super) struct Bench<'a> {
    pub(super) sandbox: &'a Sandbox,
    pub(super) keeper: &'a dyn Keeper,
    pub(super) ticket: &'a Ticket,
}

impl Live {
    fn new(session: Arc<dyn Session>) -> Arc<Self> {
        Arc::new(Self { session, has_bash: OnceLock::new() })
    }

    fn has_ended(&self) -> bool {
        match self.session.info() {
            Ok(info) => info.state == SessionState::Ended,
            Err(error) => error.code == code::SESSION_NOT_FOUND,
        }
    }
}

impl Sandbox {
    pub(super) fn holding(session: Arc<dyn Session>) -> Self {
        Self { live: Some(Live::new(session)).into(), ..Self::default() }
    }

    pub(super) fn ticket(&self, name: String) -> Arc<Ticket> {
        let is_cancelled = self.is_closed.load(Relaxed).into();
        let ticket = Arc::new(Ticket { name, is_cancelled, control: Control::default() });
        let mut tickets = lock(&self.tickets);
        tickets.retain(|ticket| ticket.strong_count() > 0);
        tickets.push(Arc::downgrade(&ticket));
        ticket
    }

    pub(super) fn cancel(&self, name: &str) {
        self.calls().iter().filter(|ticket| ticket.name == name).for_each(|ticket| ticket.cancel());
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.calls().is_empty()
    }

    /// Whether forgetting it would strand nothing. Blocks, but not for a session that is starting.
    pub(super) fn is_vacant(&self) -> bool {
        let live = self.live.try_lock();
        !self.is_busy() && live.is_ok_and(|live| live.as_ref().is_none_or(|live| live.has_ended()))
    }

    /// Cancels every call and ends the session, for good.
    pub(super) fn close(&self, keeper: &dyn Keeper) -> Result<Option<Outcome>> {
        self.is_closed.store(true, Relaxed);
        self.calls().iter().for_each(|ticket| ticket.cancel());
        lock(&self.live).take().map(|live| keeper.end(&*live.session)).transpose()
    }

    /// Ends the session, and leaves it to the next call to start another and to say why.
    pub(super) fn retire(&self, keeper: &dyn Keeper, cause: Error) {
        if let Some(live) = lock(&self.live).take() {
            self.lose(keeper, &live, cause);
        }
    }

    pub(super) fn take_loss(&self) -> Option<Error> {
        lock(&self.loss).take()
    }

    fn lose(&self, keeper: &dyn Keeper, live: &Live, cause: Error) {
        let ended = keeper.end(&*live.session).ok().and_then(|outcome| outcome.error);
        *lock(&self.loss) = Some(ended.unwrap_or(cause));
    }

    fn calls(&self) -> Vec<Arc<Ticket>> {
        lock(&self.tickets).iter().filter_map(Weak::upgrade).collect()
    }
}

impl Ticket {
    pub(super) fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
        self.control.send(CANCEL);
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }
}

impl Bench<'_> {
    /// Takes a tool's first step, in a new session if the old one proves to have ended.
    pub(super) fn begin<T>(&self, step: impl Fn(&Live) -> Result<T>) -> Result<(Arc<Live>, T)> {
        let live = self.fill(&mut lock(&self.sandbox.live))?;
        let cause = match step(&live) {
            Err(error) if error.code == code::SESSION_ENDED || live.has_ended() => error,
            result => return result.map(|begun| (live, begun)),
        };
        let mut place = lock(&self.sandbox.live);
        // Another call may have replaced it already.
        if place.take_if(|present| Arc::ptr_eq(present, &live)).is_some() {
            self.sandbox.lose(self.keeper, &live, cause);
        }
        let live = self.fill(&mut place)?;
        drop(place);
        step(&live).map(|begun| (live, begun))
    }

    pub(super) fn in_files<T>(&self, work: impl FnOnce(&mut dyn Files) -> Result<T>) -> Result<T> {
        let _turn = lock(&self.sandbox.file_work);
        work(&mut *self.begin(|live| self.keeper.files(&*live.session))?.1)
    }

    /// Gives the old session's outcome, if there is one.
    pub(super) fn reset(&self) -> Result<Option<Outcome>> {
        let mut place = lock(&self.sandbox.live);
        self.ticket.check()?;
        let ended = place.take().and_then(|live| self.keeper.end(&*live.session).ok());
        self.fill(&mut place).map(|_| ended)
    }

    fn fill(&self, place: &mut Option<Arc<Live>>) -> Result<Arc<Live>> {
        if self.sandbox.is_closed.load(Relaxed) {
            return Err(cancelled());
        }
        self.ticket.check()?;
        let live = match place {
            Some(live) => live,
            None => place.insert(Live::new(self.keeper.start(self.ticket.control.clone())?)),
        };
        self.ticket.check().map(|()| live.clone())
    }
}

fn cancelled() -> Error {
    Error::new(code::CANCELLED, "the call was cancelled", "make it again if it is still wanted")
}

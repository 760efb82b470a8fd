//! Carries events from a driver's threads to the state machine's.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_model::Result;

use crate::{DriverEvent, SessionError, Wakeup};

pub struct EventQueue {
    events: Mutex<VecDeque<DriverEvent>>,
    wakeup: Wakeup,
}

impl EventQueue {
    pub fn new() -> Result<Arc<Self>> {
        let wakeup = Wakeup::new().map_err(SessionError::Streams)?;
        Ok(Arc::new(Self { events: Mutex::default(), wakeup }))
    }

    /// The state machine sees all of `events` before it answers any client.
    pub fn push(&self, events: impl IntoIterator<Item = DriverEvent>) {
        self.events.lock().extend(events);
        self.wakeup.wake();
    }

    pub fn pop(&self, timeout: Duration) -> Option<DriverEvent> {
        self.wakeup.clear();
        let waiting = self.events.lock().pop_front();
        if waiting.is_some() || timeout.is_zero() || !self.wakeup.wait(timeout) {
            return waiting;
        }
        self.events.lock().pop_front()
    }
}

impl AsFd for EventQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}

//! How a caller is connected to a running job.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_model::{
    CommandResult, Error, Outcome, PublishedPort, Result, TerminalSize, Vitals, code,
};

use crate::{ArtifactSink, Files};

const VITALS_TIMEOUT: Duration = Duration::from_secs(1);

type Stage<'a> = &'a (dyn Fn(&mut dyn Files) -> Result<()> + Sync);

/// A job's streams, and its caller's means of following and steering it. The default gives it no input, and leaves its output to the outcome.
pub struct Attachment<'a> {
    pub stdin: Option<Box<dyn Read + Send>>,
    /// If a write fails, the job's own writes fail from then on, as with a closed pipe.
    pub stdout: Box<dyn Write + Send + 'a>,
    pub stderr: Box<dyn Write + Send + 'a>,
    /// Runs the command on a terminal, whose output all goes to `stdout`.
    pub terminal: Option<TerminalSize>,
    /// Makes the job's image, once the job has its reservation and any approval.
    pub prepare: Option<&'a (dyn Fn() -> Result<()> + Sync)>,
    /// Puts files in the sandbox before its command starts.
    pub stage: Option<Stage<'a>>,
    /// Without one, artifacts are only measured and hashed.
    pub artifacts: Option<&'a dyn ArtifactSink>,
    pub control: Control,
    pub notify: &'a (dyn Fn(Notice) + Sync),
}

impl Default for Attachment<'_> {
    fn default() -> Self {
        Self {
            stdin: None,
            stdout: Box::new(io::sink()),
            stderr: Box::new(io::sink()),
            terminal: None,
            prepare: None,
            stage: None,
            artifacts: None,
            control: Control::default(),
            notify: &|_| {},
        }
    }
}

/// News of a request's progress, for its caller to show.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    Fetching {
        done_bytes: u64,
        total_bytes: u64,
    },
    Warning(String),
    /// One of the job's artifact patterns brought nothing back.
    NoArtifactMatches {
        pattern: String,
    },
    /// What went to `stdout` is not what the job printed, though its outcome is right.
    OutputLost(Error),
    /// One of the job's ports is open on the host, at this address.
    Published(PublishedPort),
    /// The image and any repository are ready, and the first command is about to start.
    Starting,
    /// Nothing happens until the operator approves or denies this id.
    AwaitingApproval {
        id: String,
        reserved_usd: u64,
    },
    Approved,
    /// The request repeats the one with this id, and will get its result.
    Repeat {
        id: String,
    },
    Cloning,
    /// A manifest's needs are about to be installed.
    Building,
    /// One of the job's `commands`.
    CommandEnded(CommandResult),
    /// There will be no session to ask for this outcome.
    SetUpFailed(Box<Outcome>),
}

/// What a caller can tell a running job, through its [`Control`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// Sends this signal to every process of the job, and kills them after the grace period, or at
    /// the next `Cancel`.
    Cancel(i32),
    Resize(TerminalSize),
}

/// Carries orders to a job from any thread.
#[derive(Clone, Default)]
pub struct Control(Arc<Mutex<Inbox>>);

#[derive(Default)]
struct Inbox {
    orders: VecDeque<Order>,
    wake: Option<Box<dyn Fn() + Send>>,
    /// Where to send live figures. `None` while no provider answers.
    vitals_requests: Option<Vec<mpsc::Sender<Vitals>>>,
}

impl Inbox {
    fn wake(&self) {
        if let Some(wake) = &self.wake {
            wake();
        }
    }
}

impl Control {
    pub fn send(&self, order: Order) {
        let mut inbox = self.0.lock();
        inbox.orders.push_back(order);
        inbox.wake();
    }

    /// For the provider: `wake` is called after each later order.
    pub fn on_order(&self, wake: impl Fn() + Send + 'static) {
        self.0.lock().wake = Some(Box::new(wake));
    }

    /// For the provider.
    pub fn next_order(&self) -> Option<Order> {
        self.0.lock().orders.pop_front()
    }

    /// What the job is using now. `None` unless a command runs, at a provider that measures it.
    pub fn ask_vitals(&self) -> Option<Vitals> {
        let (request, answer) = mpsc::channel();
        let mut inbox = self.0.lock();
        inbox.vitals_requests.as_mut()?.push(request);
        inbox.wake();
        drop(inbox);
        let answer = answer.recv_timeout(VITALS_TIMEOUT);
        if answer == Err(RecvTimeoutError::Timeout) {
            self.0.lock().vitals_requests = None;
        }
        answer.ok()
    }

    /// For the provider, whenever it looks for orders. `read` is called only if someone has asked.
    pub fn answer_vitals(&self, read: impl FnOnce() -> Option<Vitals>) {
        let vitals_requests = self
            .0
            .lock()
            .vitals_requests
            .replace(Vec::new())
            .filter(|vitals_requests| !vitals_requests.is_empty());
        if let Some(vitals_requests) = vitals_requests
            && let Some(vitals) = read()
        {
            for request in vitals_requests {
                let _ = request.send(vitals.clone());
            }
        }
    }

    /// For a wait that comes before a command starts. It takes no order away.
    pub fn check_uncancelled(&self) -> Result<()> {
        let is_cancelled =
            self.0.lock().orders.iter().any(|order| matches!(order, Order::Cancel(_)));
        if is_cancelled { Err(cancelled()) } else { Ok(()) }
    }
}

pub fn cancelled() -> Error {
    Error::new(
        code::CANCELLED,
        "the request was cancelled before its command started",
        "submit it again",
    )
}

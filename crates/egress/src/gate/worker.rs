//! The gate's one thread.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::sync::watch::{self, Sender};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;
use crate::state::slots::POLL_INTERVAL;

/// Once the job has ended, how long its data may stand still before it is given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping it ends the thread.
pub(crate) struct Worker {
    runtime: Handle,
    /// The tasks that serve sockets. Each ends once it has taken what the job left queued there.
    servers: Arc<Mutex<JoinSet<()>>>,
    /// Tells the thread that the job has ended, and how long its last data may take.
    shutdown: Sender<Option<Duration>>,
    thread: JoinHandle<()>,
}

impl Worker {
    pub(crate) fn start(gate: Arc<GateState>) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (shutdown, receiver) = watch::channel(None);
        let servers = Arc::<Mutex<JoinSet<()>>>::default();
        let mut signal = ShutdownSignal(receiver);
        let running_servers = servers.clone();
        let serve = async move {
            signal.wait().await;
            let servers = std::mem::take(&mut *running_servers.lock());
            if timeout(signal.drain_timeout(), drain(&gate, servers)).await.is_err() {
                tracing::debug!("gave up on the last data of the job");
            }
        };
        let handle = runtime.handle().clone();
        let thread =
            thread::Builder::new().name("gate".into()).spawn(move || runtime.block_on(serve))?;
        Ok(Self { runtime: handle, servers, shutdown, thread })
    }

    /// Runs the server that `make` gives. `make` may register sockets with the thread's runtime.
    pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(
        &self,
        make: impl FnOnce(ShutdownSignal) -> io::Result<F>,
    ) -> io::Result<AbortHandle> {
        let _entered = self.runtime.enter();
        let server = make(ShutdownSignal(self.shutdown.subscribe()))?;
        let mut servers = self.servers.lock();
        while servers.try_join_next().is_some() {}
        Ok(servers.spawn(server))
    }

    pub(crate) fn stop(self, drain_timeout: Duration) {
        self.shutdown.send_replace(Some(drain_timeout));
        if self.thread.join().is_err() {
            tracing::debug!("the gate's thread panicked");
        }
    }
}

/// Waits for what the job wrote before it ended, for as long as that keeps moving.
async fn drain(gate: &GateState, mut servers: JoinSet<()>) {
    let delivered = async {
        while servers.join_next().await.is_some() {}
        for slots in [&gate.slots, &gate.inbound.slots] {
            while !slots.is_empty() {
                sleep(POLL_INTERVAL).await;
                if !slots.any_sending() {
                    break;
                }
            }
        }
    };
    let stalled = async {
        loop {
            let progress = gate.record.progress();
            sleep(STALL_TIMEOUT).await;
            if gate.record.progress() == progress {
                break;
            }
        }
    };
    tokio::select! {
        biased;
        () = delivered => {}
        () = stalled => {}
    }
}

//! Tells the gate's tasks that the job has ended.

use std::time::Duration;

use tokio::sync::watch::Receiver;

/// The value that is sent is how long the job's last data may take to get out.
#[derive(Clone)]
pub(crate) struct ShutdownSignal(pub(crate) Receiver<Option<Duration>>);

impl ShutdownSignal {
    /// Resolves once the job has ended, or the gate has been dropped. A task then takes what is still queued on its
    /// socket, and returns.
    pub(crate) async fn wait(&mut self) {
        // An error means that the gate has been dropped.
        let _ = self.0.wait_for(Option::is_some).await;
    }

    pub(crate) fn drain_timeout(&self) -> Duration {
        self.0.borrow().unwrap_or_default()
    }
}

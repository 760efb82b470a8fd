//! Runs an agent's Dockerfile build for as long as its client follows it.
//!
//! Unlike a job, a build has no id to come back for, so it is cancelled when its client leaves. Its finished steps stay
//! in the cache.

use std::fs::File;
use std::io::{Read, Seek};
use std::pin::pin;

use axum::body::Body;
use pinfold_engine::{BuildEvent, BuildObserver, BuildRequest, Control, Notice};
use pinfold_model::{Error, ImageInfo, Result, code};
use pinfold_state::copy_leaving_room;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use crate::agent::Agent;
use crate::body::upload;
use crate::failure::internal_error_from;
use crate::jobs::CANCEL;
use crate::quota::{Quota, QuotaPermit};
use crate::service::server_stopping;

/// How many events may wait for a client. Past that, the build waits, as a command does for a full pipe.
const QUEUED_EVENTS: usize = 16;

/// Holds whether the server is stopping. Each running build has a receiver of it.
#[derive(Default)]
pub(crate) struct RunningBuilds(watch::Sender<bool>);

impl RunningBuilds {
    /// Cancels every build, and refuses new ones.
    pub(crate) fn cancel_all_and_close(&self) {
        self.0.send_replace(true);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.receiver_count() == 0
    }
}

/// What a build takes of its agent's quotas, from its upload to its end.
pub(crate) struct BuildPermit {
    _image_task: QuotaPermit,
    _job: QuotaPermit,
}

/// A build, as its client sees it. Dropping this cancels the build.
pub(crate) struct FollowedBuild<Event> {
    events: mpsc::Receiver<Event>,
    result: JoinHandle<Result<ImageInfo>>,
    _stream: QuotaPermit,
}

impl<Event> FollowedBuild<Event> {
    /// Gives `None` once the build has ended.
    pub(crate) async fn next_event(&mut self) -> Option<Event> {
        self.events.recv().await
    }

    pub(crate) async fn result(self) -> Result<ImageInfo> {
        self.result.await.map_err(internal_error_from)?
    }
}

impl Agent {
    /// Stores a build's context in a file that has no name. Nothing is built from an upload that is cut short.
    pub(crate) async fn receive_context(&self, body: Body) -> Result<(File, BuildPermit)> {
        let permit = BuildPermit {
            // guard: build-is-an-image-task
            _image_task: self.acquire(Quota::ImageTask)?,
            // guard: build-is-a-job
            _job: self.acquire(Quota::Job)?,
        };
        let store = |agent: &Agent, from: &mut dyn Read| {
            let folder = &agent.service.uploads_folder;
            let cannot_write = |error| Error::io("write in", folder, error);
            let mut file = tempfile::tempfile_in(folder).map_err(cannot_write)?;
            copy_leaving_room(from, &file).and_then(|_| file.rewind()).map_err(cannot_write)?;
            Ok((file, permit))
        };
        upload(self, body, store).await
    }

    /// `describe` turns an event into what the client is sent, if anything.
    pub(crate) fn start_build<Event: Send + 'static>(
        &self,
        permit: BuildPermit,
        request: BuildRequest,
        describe: impl Fn(BuildEvent) -> Option<Event> + Send + Sync + 'static,
    ) -> Result<FollowedBuild<Event>> {
        let stream_permit = self.acquire(Quota::Stream)?;
        let is_stopping = self.service.builds.0.subscribe();
        if *is_stopping.borrow() {
            return Err(server_stopping());
        }
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let client = Client { sender, is_stopping, runtime: Handle::current() };
        let control = Control::default();

        let (reporter, build_control) = (client.clone(), control.clone());
        let build = self.spawn_slow(move |agent| {
            let _permit = permit;
            let report = |event: BuildEvent| {
                if let BuildEvent::Ran(_, outcome) = event {
                    agent.service.record_build_step(&agent.name, outcome);
                }
                // Other agents may be waiting for the same download, so a pull never waits for this client.
                let may_wait = !matches!(event, BuildEvent::Notice(Notice::Fetching { .. }));
                match describe(event) {
                    Some(event) if may_wait => reporter.send(event),
                    Some(event) => drop(reporter.sender.try_send(event)),
                    None => {}
                }
            };
            let observer = BuildObserver { report: &report, control: &build_control };
            agent.service.engine.build(request, observer)
        })?;
        let result = tokio::spawn(supervise(build, control, client));
        Ok(FollowedBuild { events, result, _stream: stream_permit })
    }
}

/// Waits for a build, and cancels it when its client leaves or the server stops.
async fn supervise<Event>(
    build: impl Future<Output = Result<ImageInfo>>,
    control: Control,
    client: Client<Event>,
) -> Result<ImageInfo> {
    let mut build = pin!(build);
    tokio::select! {
        result = &mut build => return result,
        () = client.sender.closed() => {}
        () = client.server_stops() => {}
    }
    // guard: build-ends-with-its-client-or-server
    control.send(CANCEL);
    // A client that has left reads nothing, so only a stopping server's error can be seen.
    build
        .await
        .map_err(|error| if error.code == code::CANCELLED { server_stopping() } else { error })
}

/// The build's end of its connection to its client.
struct Client<Event> {
    sender: mpsc::Sender<Event>,
    is_stopping: watch::Receiver<bool>,
    runtime: Handle,
}

impl<Event> Client<Event> {
    /// Blocks until the event is queued, the client has left or the server stops.
    fn send(&self, event: Event) {
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                _ = self.sender.send(event) => {}
                () = self.server_stops() => {}
            }
        });
    }

    async fn server_stops(&self) {
        // The sender lives as long as the process, so this cannot fail.
        let _ = self.is_stopping.clone().wait_for(|is_stopping| *is_stopping).await;
    }
}

// The derived one would ask for events that can be cloned.
impl<Event> Clone for Client<Event> {
    fn clone(&self) -> Self {
        Self {
            sender: self.sender.clone(),
            is_stopping: self.is_stopping.clone(),
            runtime: self.runtime.clone(),
        }
    }
}

//! Starts a session. Its creator makes every decision, and its supervisor launches the finished plan.

use std::ffi::OsStr;
use std::{env, io, process};

use pinfold_config::ImageSettings;
use pinfold_engine::{Notice, ProviderRequest, Session, SessionStart};
use pinfold_image::{FetchOptions, Image};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Digest, Error, ImageRef, Result, WORKSPACE, code};
use pinfold_session::{LaunchContext, LaunchedSandbox, SessionPlan};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Local;
use crate::attached::VolumePlan;
use crate::command::Environment;
use crate::driver::LocalDriver;
use crate::gpu::{GpuChoice, GpuGrant, GpuReservation};
use crate::prepare::{Decision, LaunchPlan, PlannedSandbox, SandboxUse};
use crate::provider::open_image_store;

const SUPERVISOR_FLAG: &str = "--supervise-local-session";

/// The local driver's part of what a supervisor is sent.
#[derive(Serialize, Deserialize)]
struct LocalSessionPlan {
    launch: LaunchPlan,
    environment: Environment,
    volumes: VolumePlan,
    gpus: Option<GpuChoice>,
    /// `None` is `host`.
    image: Option<Digest>,
}

/// In a process that was started to supervise a local session, it never returns.
pub fn init() {
    if env::args_os().nth(1).as_deref() == Some(OsStr::new(SUPERVISOR_FLAG)) {
        process::exit(supervise().is_err().into());
    }
}

impl Local {
    pub(super) fn start_session(
        &self,
        request: &ProviderRequest,
        start: SessionStart,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        let sessions = self.session_store();
        let session = SessionPlan::new(request, start, self.session_settings.log_bytes())?;
        let kept_scratch = start.keep.then(|| sessions.kept_scratch(&session.id));
        let purpose =
            SandboxUse::Session { id: &session.id, kept_scratch: kept_scratch.as_deref() };
        let decision = self.decide(request, purpose)?;
        check_disk_is_still_allowed(request, &decision)?;

        // A fork and a later run have their image already, which must still pass the caller's policy.
        let origin = start.parent.or(start.restarts).map(|id| sessions.expect(id)).transpose()?;
        let image = match &origin {
            Some(origin) => {
                let image = self.session_image(origin)?;
                self.vet(&request.job.image, image.as_ref(), request.options, request.vetting)?;
                image
            }
            None => self.fetch(request, notify)?,
        };
        let parent = origin.filter(|_| start.parent.is_some());
        let parent_files =
            parent.map(|parent| self.commit_session(&parent, None, false)).transpose()?;

        // The leases and the reservation last until the supervisor has its own, or has copied the files.
        let started = self.plan(request, decision, image.as_ref()).and_then(|planned| {
            let PlannedSandbox { mut plan, environment, gpus } = planned;
            plan.sandbox.lend_scratch = true;
            plan.sandbox.seed =
                parent_files.as_ref().and_then(|files| files.layers.last().cloned());
            let ports = request.ports.take(notify);
            plan.announce(request.job, notify);
            let reservation = gpus.map(GpuGrant::reserve).transpose()?;
            let plan = LocalSessionPlan {
                launch: plan,
                environment,
                volumes: self.plan_volumes(request),
                gpus: reservation.as_ref().map(GpuReservation::choice),
                image: image.as_ref().map(|image| image.digest),
            };
            sessions.start(SUPERVISOR_FLAG, &session, ports, &plan)
        });
        if let Some(digest) = parent_files.map(|files| files.digest) {
            self.store.remove_if_temporary(digest);
        }
        started
    }
}

/// A kept session's disk stays the size that it was made, which policy may no longer allow.
fn check_disk_is_still_allowed(request: &ProviderRequest, decision: &Decision) -> Result<()> {
    let size_mib = decision.enforcement.limits.scratch_disk_mib;
    if size_mib <= request.limits.scratch_disk_mib {
        return Ok(());
    }
    let [size, allowed] =
        [size_mib, request.limits.scratch_disk_mib].map(|mib| format_size(mib * MIB));
    let message = format!("the session has a disk of {size}, and policy now allows {allowed}");
    Err(Error::new(code::POLICY_DENIED, message, "the operator can raise the limit"))
}

fn supervise() -> io::Result<()> {
    pinfold_sandbox::detach_process()?;
    let _ = rustix::thread::set_name(c"pinfold-session");
    pinfold_session::supervise(launch)
}

fn launch(context: &LaunchContext, plan: LocalSessionPlan) -> Result<LaunchedSandbox<LocalDriver>> {
    let LocalSessionPlan { launch, environment, volumes, gpus, image: image_digest } = plan;
    let job = &context.plan.spec.job;
    let image = match image_digest {
        // The first run retained the image for as long as the session exists.
        Some(_) if context.plan.is_restart() => None,
        Some(digest) => Some(hold_image(context, &launch, digest)?),
        None => None,
    };
    let claim = |choice: GpuChoice| {
        choice.claim(context.state, launch.sandbox.ids, launch.jobs_folder.clone())
    };
    let gpus = gpus.map(claim).transpose()?;
    let attached = volumes.attach(context.state)?;
    let limits = launch.enforcement.limits;
    let provenance = launch.provenance.clone();
    Ok(LaunchedSandbox {
        driver: LocalDriver::launch_session(launch, attached, gpus, job, environment, image)?,
        limits,
        image: provenance.handle.clone().unwrap_or_default(),
        image_digest,
        working_dir: job.start_folder().unwrap_or(WORKSPACE.to_owned()),
        provenance,
        client_details: Value::Null,
        // A volume's final sync is an upload, and a kept disk must be written out.
        has_slow_teardown: !volumes.is_empty() || context.plan.spec.keep,
    })
}

/// Takes the supervisor's own lease on an image that its creator has leased.
fn hold_image(context: &LaunchContext, launch: &LaunchPlan, digest: Digest) -> Result<Image> {
    // The store's settings govern pulls and eviction, and neither happens here.
    let store = open_image_store(context.state, &ImageSettings::default(), launch.sandbox.ids)?;
    let image = store.acquire(&ImageRef::Cached(digest), &FetchOptions::default())?;
    // guard: kept-session-retains-its-image
    if context.plan.spec.keep {
        store.retain(&image, &context.plan.id)?;
    }
    Ok(image)
}

//! A supervisor's first work: it launches the sandbox, and publishes the session's record.

use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use pinfold_engine::{Ledger, Request, Reservation, Signer, Vetting, now_unix};
use pinfold_image::{Fetch, Image};
use pinfold_model::{Error, Exec, ImageRef, Job, Result, SessionInfo, SessionState, WORKSPACE};
use pinfold_sandbox::{Command, Hierarchies, Plan, Runtime, Sandbox, ScratchKind, Tree};
use rustix::process::getpid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::clock::Clock;
use super::commands::Commands;
use super::launch::Order;
use super::protocol::Scratch;
use super::record::{Folder, Record, VERSION};
use super::supervisor::Supervisor;
use crate::command::Environment;
use crate::ending::{GRACE, not_started, out_of_memory_error};
use crate::{Local, streams};

/// A working folder that takes longer to enter, on a slow volume, is left for the first command to try.
const WORKING_DIR_TIMEOUT: Duration = Duration::from_secs(10);

impl Supervisor {
    pub(super) fn start(local: Local, order: Order) -> Result<Self> {
        let Order {
            id,
            spec,
            limits,
            network,
            volumes,
            runner_address,
            origin,
            image,
            tethered,
            bill,
            ..
        } = order;
        let (job, options, runner_address) = (&spec.job, &spec.options, &runner_address);
        let request = Request {
            id: &id,
            job,
            limits,
            network,
            volumes,
            options,
            runner_address,
            // Its creator has seen to both.
            vetting: Vetting::default(),
            reservation: &Reservation::default(),
        };
        let lease = |(name, digest)| {
            let mut image = local.store.acquire(&ImageRef::Cached(digest), &Fetch::default())?;
            image.name = name;
            Result::<Image>::Ok(image)
        };
        let image = image.map(lease).transpose()?;
        let mut decision = local.decide(&request, Hierarchies::discover_with_freezer(), false)?;
        let (plan, environment) = local.plan(&request, &mut decision, image.as_ref())?;
        let seed = origin.as_ref().and_then(|origin| origin.layer.clone());
        let (plan, signer) =
            (Plan { lend_scratch: true, seed, ..plan }, Signer::open(&local.state)?);

        let volumes = local.attach(&request)?;
        let (site, limits) = (local.site(&id, &mut decision)?, decision.held.limits);
        let mut sandbox =
            volumes.launch(&plan, &site.cgroup).map_err(|error| match site.cgroup.oom_kills() {
                Some(1..) => out_of_memory_error(&limits, &site.cgroup),
                _ => error,
            })?;
        let gate =
            decision.gate.take().map(|gate| gate.open(sandbox.take_sockets())).transpose()?;
        // Under gVisor, the job's processes are not the host's.
        let subgroups = Some(decision.held.cgroup).filter(|_| plan.runtime != Runtime::Runsc);
        subgroups.map_or(Ok(()), |_| site.cgroup.subdivide())?;
        check_working_dir(&mut sandbox, &environment, job)?;
        sandbox.start_clock(Duration::from_millis(limits.max_duration_ms), GRACE);

        let (provenance, created_unix) = (decision.provenance(image.as_ref()), now_unix());
        let info = SessionInfo {
            id: id.clone(),
            name: job.name.clone(),
            labels: job.labels.clone(),
            provider: provenance.provider.clone(),
            agent: options.agent.clone(),
            state: SessionState::Running,
            image: provenance.handle.clone().unwrap_or_default(),
            limits,
            task_id: job.task_id.clone(),
            working_dir: job.start_folder().unwrap_or(WORKSPACE.to_owned()),
            created_unix,
            expires_unix: created_unix + limits.max_duration_ms.div_ceil(1000),
            idle_timeout_ms: spec.idle_timeout.map(|time| time.as_millis() as u64),
            forked_from: origin.map(|origin| origin.parent),
            outcome: None,
        };
        let record = Record {
            version: VERSION,
            info,
            supervisor: getpid().as_raw_pid(),
            job_digest: job.digest(),
            image_digest: image.as_ref().map(|image| image.digest),
            provenance,
        };
        let (folder, lock) = Folder::create(&local, &id)?;
        let ((listener, signals), outcome_file) = listen(&folder)
            .map_err(|error| Error::io("listen in", folder.path(), error))
            .and_then(|sockets| folder.set_tethered(tethered).map(|()| sockets))
            .and_then(|sockets| Ok((sockets, folder.reserve_outcome()?)))
            .and_then(|opened| folder.write_record(&record).map(|()| opened))
            .inspect_err(|_| drop(folder.remove()))?;
        Ok(Self {
            commands: Commands::new(folder.clone(), local.session_settings.log_bytes()),
            scratch: Scratch {
                places: plan.scratch_places(),
                owner: (plan.user.uid, plan.user.gid),
                user: job.user.clone(),
            },
            scratch_on_disk: plan.scratch != ScratchKind::Memory,
            runtime: plan.runtime,
            peers: Vec::new(),
            clock: Clock::start(),
            paused: false,
            deadline: None,
            last_active: Instant::now(),
            closing: None,
            ledger: Ledger::new(&local.state, &local.ledger_settings),
            tethered,
            bill,
            sandbox,
            volumes,
            gate,
            site,
            image,
            signer,
            spec,
            environment,
            subgroups,
            record,
            folder,
            outcome_file,
            listener,
            signals,
            lock,
        })
    }
}

/// A command with no program to try goes as far as making and entering the folder.
fn check_working_dir(sandbox: &mut Sandbox, environment: &Environment, job: &Job) -> Result<()> {
    if job.working_dir.is_none() {
        return Ok(());
    }
    let invocation = environment.invocation(&Exec::new(["true"]).within(job), false)?;
    let command = Command { paths: &[], ..invocation.command() };
    let (_streams, exec) = streams::spawn(sandbox, &command, None, Tree::default())?;
    let failure = exec.wait(WORKING_DIR_TIMEOUT).and_then(Result::err);
    failure.map_or(Ok(()), |reason| not_started(reason, &invocation).map(drop))
}

fn listen(folder: &Folder) -> std::io::Result<(UnixListener, UnixStream)> {
    let listener = folder.with_socket(|path| UnixListener::bind(path))?;
    listener.set_nonblocking(true)?;
    let (signals, ringer) = UnixStream::pair()?;
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::low_level::pipe::register(signal, ringer.try_clone()?)?;
    }
    Ok((listener, signals))
}

//! Takes a job to a signed outcome, or to a session.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use pinfold_model::units::MIB;
use pinfold_model::{
    Error, Exec, ImageInfo, ImageRef, Job, Limits, Outcome, Result, SessionInfo, Terms,
    VolumeAttachment, code,
};

use crate::policy::{AgentPolicy, Caller};
use crate::{
    Attachment, Capture, GrantedVolume, Images, NetworkGrant, Notary, Notice, Power, Provider,
    Request, RunOptions, Secrets, Session, SessionSpec, Settings, State, Volumes, check_agent_name,
    random,
};

/// How much of each stream an outcome keeps.
const KEPT_OUTPUT_BYTES: usize = 10 * MIB as usize;
/// Beyond a job's time limit: for the pull, the grace period and the final sync.
const CAPABILITY_SLACK_MS: u64 = 420_000;
const DEFAULT_PROVIDER: &str = "local";

pub struct Engine {
    notary: Notary,
    address: String,
    settings: Settings,
    secrets: Secrets,
    providers: Vec<Arc<dyn Provider>>,
}

/// 128 random bits, in hex.
pub fn new_job_id() -> String {
    hex::encode(random::<16>())
}

impl Engine {
    pub fn new(
        state: &State,
        settings: Settings,
        providers: Vec<Arc<dyn Provider>>,
    ) -> Result<Self> {
        let notary = Notary::open(state)?;
        let secrets = Secrets::new(state);
        Ok(Self { address: notary.address(), notary, settings, secrets, providers })
    }

    /// The public key that signs this machine's receipts.
    pub fn address(&self) -> String {
        self.address.clone()
    }

    pub fn notary(&self) -> &Notary {
        &self.notary
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    /// Blocks until the job has ended. Every failure is an outcome too.
    pub fn run(&self, job: &Job, options: &RunOptions, attachment: Attachment) -> Outcome {
        self.run_as(&new_job_id(), job, options, attachment)
    }

    /// As [`Engine::run`], for a front door that has already handed out an id from [`new_job_id`].
    pub fn run_as(
        &self,
        id: &str,
        job: &Job,
        options: &RunOptions,
        attachment: Attachment,
    ) -> Outcome {
        self.try_run(id, job, options, attachment).unwrap_or_else(|error| {
            self.notary.refuse(id.to_owned(), job.digest(), options.provider_id(), error)
        })
    }

    /// Why the job would be refused, as far as can be told without its provider.
    pub fn check(&self, job: &Job, options: &RunOptions) -> Result<()> {
        self.admit("", job, job.admit()?, options).map(drop)
    }

    /// The signed outcome of a job that a front door could not even put together.
    pub fn refuse(&self, job: &Job, options: &RunOptions, error: Error) -> Outcome {
        self.notary.refuse(new_job_id(), job.digest(), options.provider_id(), error)
    }

    /// Returns once commands can run. The session lives on until it is stopped or its time is up.
    pub fn start_session(
        &self,
        spec: &SessionSpec,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        let session = self.launch_session(spec, None, notify)?;
        if let Some(command) = &spec.job.command {
            session.start(&Exec::new(command)).inspect_err(|_| drop(session.remove()))?;
        }
        Ok(session)
    }

    /// Starts an independent session from the present files of `parent`, with a new lifetime.
    pub fn fork_session(
        &self,
        parent: &dyn Session,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        self.launch_session(&parent.spec()?, Some(parent.id()), notify)
    }

    /// To an agent, anyone else's session does not exist. The operator, `None`, sees all.
    pub fn session(&self, id: &str, agent: Option<&str>) -> Result<Box<dyn Session>> {
        for provider in self.providers.iter().filter_map(|provider| provider.sessions()) {
            if let Some(session) = provider.open(id)?.filter(|found| sees(agent, found.agent())) {
                return Ok(session);
            }
        }
        let message = format!("there is no session {:?}", &id[..id.floor_char_boundary(64)]);
        Err(Error::new(code::SESSION_NOT_FOUND, message, "list the sessions, and use one's id"))
    }

    /// Oldest first, with those that have ended lately.
    pub fn sessions(&self, agent: Option<&str>) -> Result<Vec<SessionInfo>> {
        let mut all = Vec::new();
        for provider in self.providers.iter().filter_map(|provider| provider.sessions()) {
            all.extend(provider.list()?);
        }
        all.retain(|session| sees(agent, session.agent.as_deref()));
        all.sort_by(|a, b| (a.created_unix, &a.id).cmp(&(b.created_unix, &b.id)));
        Ok(all)
    }

    /// This machine's images. To pull one, use [`Engine::pull`], which applies policy.
    pub fn images(&self) -> Result<&dyn Images> {
        self.route(DEFAULT_PROVIDER)?.images().ok_or_else(|| lacks(DEFAULT_PROVIDER, "images"))
    }

    /// This machine's volumes.
    pub fn volumes(&self) -> Result<&dyn Volumes> {
        self.route(DEFAULT_PROVIDER)?.volumes().ok_or_else(|| lacks(DEFAULT_PROVIDER, "volumes"))
    }

    pub fn pull(&self, image: &ImageRef, options: &RunOptions) -> Result<ImageInfo> {
        self.caller(options)?.check_image(image)?;
        self.images()?.pull(image, options.credentials.as_ref(), options.agent.as_deref())
    }

    fn try_run(
        &self,
        id: &str,
        job: &Job,
        options: &RunOptions,
        attachment: Attachment,
    ) -> Result<Outcome> {
        let (provider, request) = self.admit(id, job, job.admit()?, options)?;
        let mut stdout = Capture::new(attachment.stdout, KEPT_OUTPUT_BYTES);
        let mut stderr = Capture::new(attachment.stderr, KEPT_OUTPUT_BYTES);
        let captured = Attachment {
            stdout: Box::new(&mut stdout),
            stderr: Box::new(&mut stderr),
            ..attachment
        };
        let ran = provider.run(&request, captured)?;
        Ok(self.notary.settle(id.to_owned(), job.digest(), ran, [stdout.finish(), stderr.finish()]))
    }

    fn launch_session(
        &self,
        spec: &SessionSpec,
        parent: Option<&str>,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        let id = new_job_id();
        let (provider, request) =
            self.admit(&id, &spec.job, spec.job.admit_session()?, &spec.options)?;
        let idle_timeout = self.settings.sessions.idle_timeout(spec.idle_timeout)?;
        let sessions = provider.sessions().ok_or_else(|| lacks(provider.id(), "sessions"))?;
        sessions.start(&request, idle_timeout, parent, notify)
    }

    /// The one place where policy is checked.
    fn admit<'a>(
        &'a self,
        id: &'a str,
        job: &'a Job,
        limits: Limits,
        options: &'a RunOptions,
    ) -> Result<(&'a dyn Provider, Request<'a>)> {
        let caller = self.caller(options)?;
        caller.check(job, options)?;
        let provider = self.route(options.provider_id())?;
        let request = Request {
            id,
            job,
            limits,
            network: NetworkGrant::decide(job, &self.settings, &self.secrets)?,
            volumes: self.grant_volumes(provider, id, job, limits, options)?,
            options,
            runner_address: &self.address,
            host_denied: caller.require(Power::HostImage).err(),
        };
        Ok((provider, request))
    }

    /// Only the caller's own volumes can be found.
    fn grant_volumes(
        &self,
        provider: &dyn Provider,
        id: &str,
        job: &Job,
        limits: Limits,
        options: &RunOptions,
    ) -> Result<Vec<GrantedVolume>> {
        let slack_ms =
            self.settings.images.pull_timeout_ms.unwrap_or(0).saturating_add(CAPABILITY_SLACK_MS);
        let grant = |attachment: &VolumeAttachment| {
            let volumes = provider.volumes().ok_or_else(|| lacks(provider.id(), "volumes"))?;
            let now = UNIX_EPOCH.elapsed().map_or(0, |now| now.as_secs());
            let capability = self.notary.grant(Terms {
                volume_id: volumes.info(options.agent.as_deref(), &attachment.volume_name)?.id,
                access_mode: attachment.access_mode,
                path_prefix: attachment.path_prefix.clone(),
                max_bytes: attachment.max_bytes,
                valid_until_unix: now + limits.max_duration_ms.saturating_add(slack_ms) / 1000,
                runner_address: self.address(),
                task_id: id.to_owned(),
            });
            Ok(GrantedVolume { attachment: attachment.clone(), capability })
        };
        job.volume_attachments.iter().map(grant).collect()
    }

    fn caller<'a>(&'a self, options: &'a RunOptions) -> Result<Caller<'a>> {
        let Some(agent) = options.agent.as_deref() else { return Ok(Caller(None)) };
        check_agent_name(agent)?;
        Ok(Caller(Some((agent, self.settings.agents.get(agent).unwrap_or(AgentPolicy::NOTHING)))))
    }

    fn route(&self, id: &str) -> Result<&dyn Provider> {
        self.providers.iter().map(Arc::as_ref).find(|provider| provider.id() == id).ok_or_else(
            || {
                let known: Vec<_> = self.providers.iter().map(|provider| provider.id()).collect();
                let hint = format!("use one of: {}", known.join(", "));
                Error::new(code::PROVIDER_NOT_FOUND, format!("there is no provider {id:?}"), hint)
            },
        )
    }
}

impl RunOptions {
    pub fn provider_id(&self) -> &str {
        self.provider.as_deref().unwrap_or(DEFAULT_PROVIDER)
    }
}

fn sees(viewer: Option<&str>, owner: Option<&str>) -> bool {
    viewer.is_none() || viewer == owner
}

fn lacks(provider: &str, what: &str) -> Error {
    let message = format!("the provider {provider} does not keep {what}");
    Error::new(code::UNSUPPORTED, message, "use another provider")
}

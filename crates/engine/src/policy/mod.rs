//! Applies a caller's policy to what it asks for. `pinfold-config` defines the rules themselves.
//!
//! The operator has every power, and no policy unless it writes one.

mod files;
mod images;
mod limits;
mod network;
mod providers;

use pinfold_config::{
    AgentSettings, Budget, Policy, Power, Settings, Settlement, check_agent_name,
};
use pinfold_model::{Error, Job, Limits, Profile, RepoPlace, Result, SecretRef, code};
use serde::Serialize;

pub use self::images::{ImageFacts, ImageVetting};
pub use self::limits::ProcessShare;
use crate::RunOptions;

/// An agent or the operator, with the rules that apply to it.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// `None` is the operator.
    pub(crate) name: Option<&'a str>,
    /// The name of its table under `[agents]`. It differs from `name` only for a [guest](Self::is_guest).
    table: Option<&'a str>,
    settings: &'a AgentSettings,
    pub(crate) policy: &'a Policy,
}

/// All of a caller's rules, as it is shown them.
#[derive(Serialize)]
pub struct CallerRules<'a> {
    #[serde(flatten)]
    pub policy: &'a Policy,
    /// This field and the next two are the policy's, with their defaults filled in.
    pub allow_shared_networks: bool,
    pub allow_root: bool,
    pub allow_writable_root: bool,
    pub budget: Budget,
    pub read_only: bool,
    /// This field and the next are `None` for the operator, who has them all.
    pub powers: Option<&'a [Power]>,
    pub secrets: Option<&'a [SecretRef]>,
}

impl<'a> Caller<'a> {
    pub(crate) fn new(settings: &'a Settings, agent: Option<&'a str>) -> Result<Self> {
        if let Some(agent) = agent {
            check_agent_name(agent)?;
        }
        let settings = settings.agent(agent);
        let table = agent.map(Settings::agent_table);
        Ok(Self { name: agent, table, settings, policy: settings.policy() })
    }

    /// The agent's name, or `None` for the operator.
    pub fn name(self) -> Option<&'a str> {
        self.name
    }

    pub fn rules(self) -> CallerRules<'a> {
        CallerRules {
            policy: self.policy,
            allow_shared_networks: self.allows_shared_networks(),
            allow_root: self.allows_root(),
            allow_writable_root: self.allows_writable_root(),
            budget: self.budget(),
            read_only: self.settings.is_read_only,
            powers: self.name.map(|_| &*self.settings.powers),
            secrets: self.name.map(|_| &*self.settings.secrets),
        }
    }

    pub fn settlement(self) -> Settlement {
        self.settings.settlement()
    }

    /// Where the policy and the budget both set a limit, the lower applies.
    pub(crate) fn budget(self) -> Budget {
        let lower = |one: Option<u64>, other: Option<u64>| one.into_iter().chain(other).min();
        let written = self.settings.budget.unwrap_or_default();
        Budget {
            per_tick_usd: lower(written.per_tick_usd, self.policy.max_cost_usd_per_tick),
            per_day_usd: lower(written.per_day_usd, self.policy.max_cost_usd_per_day),
            ..written
        }
    }

    /// Checks a job against every rule that does not depend on its provider. Gives the job's limits,
    /// with those that it did not ask for lowered to the policy's.
    pub(crate) fn check(self, job: &Job, limits: Limits, options: &RunOptions) -> Result<Limits> {
        self.check_writable()?;
        self.check_image(&job.image)?;
        self.check_apart_from_image(job, limits, options)
    }

    /// As [`Self::check`], for a build, which learns its images later.
    pub(crate) fn check_apart_from_image(
        self,
        job: &Job,
        limits: Limits,
        options: &RunOptions,
    ) -> Result<Limits> {
        self.check_writable()?;
        self.check_powers(job, options)?;
        // A task's secrets come from its submitter, so it needs no grant of this machine's.
        if options.task_credentials().is_none() {
            self.check_secrets(job)?;
        }
        self.check_root(job)?;
        // guard: policy-applies-to-hosts
        self.check_network(job, options)?;
        for attachment in &job.volume_attachments {
            self.check_volume(&attachment.volume_name)?;
        }
        self.fit(job, limits)
    }

    /// A frontend calls this before anything that is not a read.
    pub fn check_writable(self) -> Result<()> {
        if self.settings.is_read_only {
            return Err(self.denied("access", "start or change anything", "only read"));
        }
        Ok(())
    }

    /// For a port of a running session that is to be opened on the host.
    pub fn check_can_forward(self) -> Result<()> {
        self.check_writable()?;
        self.check_may_publish()
    }

    pub fn check_volume(self, name: &str) -> Result<()> {
        match &self.policy.allowed_volumes {
            Some(allowed) if !allowed.iter().any(|pattern| pattern.matches(name)) => {
                Err(self.denied("allowed_volumes", "use that volume", "use one that is listed"))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn check_provider(self, provider: &str) -> Result<()> {
        let providers = &self.policy.allowed_providers;
        if !providers.is_empty() && !providers.iter().any(|id| id == provider) {
            let hint = format!("use one of: {}", providers.join(", "));
            return Err(self.denied("allowed_providers", "use that provider", &hint));
        }
        Ok(())
    }

    pub(crate) fn check_idempotency_key(self, job: &Job) -> Result<()> {
        if self.policy.require_idempotency && job.idempotency_key.is_none() {
            let action = "leave out the idempotency key";
            return Err(self.denied("require_idempotency", action, "set idempotency_key"));
        }
        Ok(())
    }

    /// The amount to reserve, if the job or the policy states one.
    pub(crate) fn stated_cost(self, job: &Job) -> Result<Option<u64>> {
        if self.policy.require_max_cost && job.max_cost_usd.is_none() {
            let action = "leave out what a job may cost";
            return Err(self.denied("require_max_cost", action, "set max_cost_usd, in micro-USD"));
        }
        Ok(job.max_cost_usd.or(self.policy.default_max_cost_usd))
    }

    fn require(self, power: Power) -> Result<()> {
        match self.table {
            Some(table) if !self.settings.powers.contains(&power) => Err(power.denied(table)),
            _ => Ok(()),
        }
    }

    fn check_powers(self, job: &Job, options: &RunOptions) -> Result<()> {
        let repo = job.repo.as_ref().map(|repo| repo.url.place());
        for (power, is_needed) in [
            (Power::Bind, !job.binds.is_empty()),
            (Power::LocalRepos, matches!(repo, Some(RepoPlace::Local(_)))),
            (Power::AllowPrivate, !options.allow_private.is_empty()),
            (Power::Inference, options.inference.is_some()),
            (Power::Runtime, options.other_runtime().is_some()),
        ] {
            if is_needed {
                self.require(power)?;
            }
        }
        Ok(())
    }

    fn check_secrets(self, job: &Job) -> Result<()> {
        for (variable, secret) in &job.secrets {
            self.check_secret(secret, variable)?;
        }
        match job.repo.as_ref().and_then(|repo| repo.secret()) {
            Some(login) => self.check_secret(&login, "the repository"),
            None => Ok(()),
        }
    }

    /// The error names the secret by its `purpose`, in case a value was typed in place of a name.
    fn check_secret(self, secret: &SecretRef, purpose: &str) -> Result<()> {
        let Some(agent) = self.name else { return Ok(()) };
        // guard: agent-uses-only-granted-secrets
        if self.settings.secrets.contains(secret) {
            return Ok(());
        }
        let message = format!(
            "the agent {agent} may not send the secret for {purpose} to that host (`secrets`)"
        );
        let hint = format!(
            "the operator can add NAME@{} to `secrets` under [agents.{agent}] in config.toml",
            secret.destination
        );
        Err(Error::new(code::POLICY_DENIED, message, hint))
    }

    pub(crate) fn check_root(self, job: &Job) -> Result<()> {
        self.check_root_or(job, "use the strict profile")
    }

    /// `instead_of_dev` is what the hint offers in place of the `dev` profile.
    pub(crate) fn check_root_or(self, job: &Job, instead_of_dev: &str) -> Result<()> {
        let is_dev = job.profile == Profile::Dev;
        let cure = |flag| if is_dev { instead_of_dev } else { flag };
        // guard: policy-can-refuse-root
        if job.may_be_root() && !self.allows_root() {
            return Err(self.denied("allow_root", "run as root", cure("leave out allow_root")));
        }
        // guard: policy-can-refuse-a-writable-root
        if job.has_writable_root() && !self.allows_writable_root() {
            let action = "have a writable root filesystem";
            return Err(self.denied(
                "allow_writable_root",
                action,
                cure("leave out writable_root"),
            ));
        }
        Ok(())
    }

    /// Whether the caller may have the `dev` profile.
    pub fn allows_dev(self) -> bool {
        self.allows_root() && self.allows_writable_root()
    }

    fn allows_root(self) -> bool {
        // guard: guest-has-no-root-by-default
        let by_default = !self.is_guest();
        self.policy.allow_root.unwrap_or(by_default)
    }

    fn allows_writable_root(self) -> bool {
        self.policy.allow_writable_root.unwrap_or(self.allows_root())
    }

    /// A guest stands for someone who submits tasks from another machine. Guests share one table.
    fn is_guest(self) -> bool {
        self.table != self.name
    }

    /// The refusal under one `rule`. `action` completes "may not", and `alternative` starts the hint.
    fn denied(self, rule: &str, action: &str, alternative: &str) -> Error {
        let has_mount_file = self.settings.mount.is_some();
        let who = match self.name {
            None => "the operator".to_owned(),
            Some(_) if self.is_guest() && !has_mount_file => "a task".to_owned(),
            Some(agent) => format!("the agent {agent}"),
        };
        let location = match self.table {
            _ if has_mount_file => "its mount file".to_owned(),
            None => "[operator.policy] in config.toml".to_owned(),
            Some(table) if self.is_guest() => {
                format!("[agents.{table}.policy] in the runner's config.toml")
            }
            Some(table) => format!("[agents.{table}.policy] in config.toml"),
        };
        let hint = format!("{alternative}; or the operator can change the rule under {location}");
        Error::new(code::POLICY_DENIED, format!("{who} may not {action} (`{rule}`)"), hint)
    }
}

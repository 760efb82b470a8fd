//! What a caller may ask for. The operator has every power, and no policy unless it writes one.

mod files;
mod images;
mod limits;
mod powers;
mod providers;
mod rules;

use pinfold_model::units::format_size;
use pinfold_model::{EgressRule, Error, Job, Limits, RepoPlace, Result, SecretRef, code};
use serde::Serialize;

use self::files::BoundedFiles;
pub use self::images::{ImageFacts, ImagePattern, Vetting};
pub use self::limits::ProcessShare;
pub use self::powers::Power;
pub use self::rules::{Budget, Glob, HostPattern, Policy, Prefer};
use crate::{AgentSettings, Files, RunOptions};

/// An agent or the operator, with the rules that hold for it.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// `None` is the operator.
    pub(crate) name: Option<&'a str>,
    /// Its table under `[agents]`. Only a fleet's task has one that is not its name.
    pub(crate) table: Option<&'a str>,
    pub(crate) settings: &'a AgentSettings,
    pub(crate) policy: &'a Policy,
}

/// All of a caller's rules, as it may read them.
#[derive(Serialize)]
pub struct Rules<'a> {
    #[serde(flatten)]
    pub policy: &'a Policy,
    /// These two are the policy's, with their defaults filled in.
    pub allow_root: bool,
    pub allow_writable_root: bool,
    pub budget: Budget,
    pub read_only: bool,
    /// `None` for the operator, who has all.
    pub powers: Option<&'a [Power]>,
    pub secrets: Option<&'a [SecretRef]>,
}

impl<'a> Caller<'a> {
    pub fn rules(self) -> Rules<'a> {
        let (allow_root, allow_writable_root) = self.root_rules();
        Rules {
            policy: self.policy,
            allow_root,
            allow_writable_root,
            budget: self.budget(),
            read_only: self.settings.is_read_only,
            powers: self.name.map(|_| &*self.settings.powers),
            secrets: self.name.map(|_| &*self.settings.secrets),
        }
    }

    pub fn settlement(self) -> crate::Settlement {
        self.settings.settlement()
    }

    /// Where the policy and the budget both set a limit, the lower holds.
    pub(crate) fn budget(self) -> Budget {
        let lower = |one: Option<u64>, other: Option<u64>| one.into_iter().chain(other).min();
        let written = self.settings.budget.unwrap_or_default();
        Budget {
            per_tick_usd: lower(written.per_tick_usd, self.policy.max_cost_usd_per_tick),
            per_day_usd: lower(written.per_day_usd, self.policy.max_cost_usd_per_day),
            ..written
        }
    }

    /// `files`, within `max_file_size_bytes`.
    pub fn bound(self, files: Box<dyn Files>) -> Box<dyn Files> {
        let most_bytes = self.policy.max_file_size_bytes;
        Box::new(BoundedFiles { files, most_bytes, refusal: self.file_too_large() })
    }

    pub fn file_too_large(self) -> Error {
        let most = format_size(self.policy.max_file_size_bytes);
        let what = format!("read or write more than {most} of a file at once");
        self.denied("max_file_size_bytes", &what, "use ranges or chunks")
    }

    pub fn check_volume(self, name: &str) -> Result<()> {
        match &self.policy.allowed_volumes {
            Some(allowed) if !allowed.iter().any(|pattern| pattern.matches(name)) => {
                Err(self.denied("allowed_volumes", "use that volume", "use one that is listed"))
            }
            _ => Ok(()),
        }
    }

    /// For a frontend whose requests can ask for the network without naming hosts.
    pub fn listed_hosts(self) -> Result<Vec<EgressRule>> {
        self.check_network().map(|()| self.policy.hosts())
    }

    /// Whether `allowed_hosts` lets a job list this.
    pub fn may_name(self, rule: &EgressRule) -> bool {
        let listed = self.policy.allowed_hosts.as_ref();
        listed.is_none_or(|listed| listed.iter().any(|host| host.matches(rule)))
    }

    pub(crate) fn require(self, power: Power) -> Result<()> {
        match self.table {
            Some(table) if !self.settings.powers.contains(&power) => Err(power.denied(table)),
            _ => Ok(()),
        }
    }

    /// Gives the job's limits, with those that it did not ask for lowered to the policy's.
    pub(crate) fn check(self, job: &Job, limits: Limits, options: &RunOptions) -> Result<Limits> {
        self.check_writable()?;
        self.check_image(&job.image)?;
        let repo = job.repo.as_ref().map(|repo| repo.url.place());
        for (power, asked) in [
            (Power::Bind, !job.binds.is_empty()),
            (Power::LocalRepos, matches!(repo, Some(RepoPlace::Local(_)))),
            (Power::AllowPrivate, !options.allow_private.is_empty()),
            (Power::Inference, options.inference.is_some()),
            (Power::Runtime, options.other_runtime().is_some()),
        ] {
            if asked {
                self.require(power)?;
            }
        }
        if options.task_credentials().is_none() {
            self.check_secrets(job)?;
        }
        self.check_root(job)?;
        self.check_hosts(job, options)?;
        job.volume_attachments.iter().try_for_each(|own| self.check_volume(&own.volume_name))?;
        self.fit(job, limits)
    }

    /// For a frontend, before anything that is not a read.
    pub fn check_writable(self) -> Result<()> {
        match self.settings.is_read_only {
            true => Err(self.denied("access", "start or change anything", "only read")),
            false => Ok(()),
        }
    }

    pub(crate) fn check_provider(self, provider: &str) -> Result<()> {
        let providers = &self.policy.allowed_providers;
        if !providers.is_empty() && !providers.iter().any(|id| id == provider) {
            let cure = format!("use one of: {}", providers.join(", "));
            return Err(self.denied("allowed_providers", "use that provider", &cure));
        }
        Ok(())
    }

    pub(crate) fn check_key(self, job: &Job) -> Result<()> {
        if self.policy.require_idempotency && job.idempotency_key.is_none() {
            let what = "leave out the idempotency key";
            return Err(self.denied("require_idempotency", what, "set idempotency_key"));
        }
        Ok(())
    }

    /// What the job is to reserve, if it or the policy says.
    pub(crate) fn stated_cost(self, job: &Job) -> Result<Option<u64>> {
        if self.policy.require_max_cost && job.max_cost_usd.is_none() {
            let what = "leave out what a job may cost";
            return Err(self.denied("require_max_cost", what, "set max_cost_usd, in micro-USD"));
        }
        Ok(job.max_cost_usd.or(self.policy.default_max_cost_usd))
    }

    /// A secret is named by its use, in case a value was typed in place of a name.
    fn check_secrets(self, job: &Job) -> Result<()> {
        let Some(agent) = self.name else { return Ok(()) };
        let login = job.repo.as_ref().and_then(|repo| repo.secret());
        let variables = job.secrets.iter().map(|(variable, secret)| (variable.as_str(), secret));
        let mut all = variables.chain(login.iter().map(|secret| ("the repository", secret)));
        match all.find(|(_, secret)| !self.settings.secrets.contains(secret)) {
            Some((purpose, SecretRef { destination, .. })) => Err(Error::new(
                code::POLICY_DENIED,
                format!(
                    "the agent {agent} may not send the secret for {purpose} to that host (`secrets`)"
                ),
                format!(
                    "the operator can add NAME@{destination} to `secrets` under [agents.{agent}] in config.toml"
                ),
            )),
            None => Ok(()),
        }
    }

    /// A listed repository can be cloned even for a job that may have no network of its own.
    fn check_hosts(self, job: &Job, options: &RunOptions) -> Result<()> {
        let (own, listed) = (job.egress_rules(), self.policy.allowed_hosts.as_ref());
        let repo = job.repo.as_ref().and_then(|repo| repo.url.host());
        if !own.is_empty() || options.inference.is_some() || repo.is_some() && listed.is_none() {
            self.check_network()?;
        }
        match own.iter().chain(repo).find(|rule| !self.may_name(rule)) {
            Some(rule) => {
                Err(self.denied("allowed_hosts", &format!("reach {rule}"), "leave it out"))
            }
            None => Ok(()),
        }
    }

    fn check_network(self) -> Result<()> {
        match self.policy.allow_network {
            true => Ok(()),
            false => Err(self.denied("allow_network", "use the network", "ask for none")),
        }
    }

    fn check_root(self, job: &Job) -> Result<()> {
        let (root, writable_root) = self.root_rules();
        if job.allow_root && !root {
            return Err(self.denied("allow_root", "run as root", "leave out allow_root"));
        }
        if job.writable_root && !writable_root {
            let (what, cure) = ("have a writable root filesystem", "leave out writable_root");
            return Err(self.denied("allow_writable_root", what, cure));
        }
        Ok(())
    }

    /// `allow_root` and `allow_writable_root`, with their defaults filled in.
    fn root_rules(self) -> (bool, bool) {
        let root = self.policy.allow_root.unwrap_or(!self.is_fleet_task());
        (root, self.policy.allow_writable_root.unwrap_or(root))
    }

    fn is_fleet_task(self) -> bool {
        self.table != self.name
    }

    /// `what` completes "may not".
    pub(crate) fn denied(self, rule: &str, what: &str, cure: &str) -> Error {
        let (who, place) = match (self.name, &self.settings.mount) {
            (Some(agent), Some(_)) => (format!("the agent {agent}"), "its mount file".to_owned()),
            (Some(_), None) if self.is_fleet_task() => (
                "a task".to_owned(),
                "[agents.fleet.policy] in the runner's config.toml".to_owned(),
            ),
            (Some(agent), None) => {
                (format!("the agent {agent}"), format!("[agents.{agent}.policy] in config.toml"))
            }
            (None, Some(_)) => ("the operator".to_owned(), "its mount file".to_owned()),
            (None, None) => {
                ("the operator".to_owned(), "[operator.policy] in config.toml".to_owned())
            }
        };
        let hint = format!("{cure}; or the operator can change the rule under {place}");
        Error::new(code::POLICY_DENIED, format!("{who} may not {what} (`{rule}`)"), hint)
    }
}

/// Names are safe as file names, TOML keys and metric labels.
pub fn check_agent_name(name: &str) -> Result<()> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if plain && name.len() <= 64 && name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        return Ok(());
    }
    let hint = "use up to 64 letters, digits, _ and -, starting with a letter or a digit";
    Err(Error::new(code::INVALID_AGENT, "that is not an agent's name", hint))
}

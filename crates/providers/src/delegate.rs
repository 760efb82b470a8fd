//! Presents a [`Backend`] to the engine as a provider.

use std::fs;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use pinfold_config::{SessionSettings, Settings};
use pinfold_engine::{
    Attachment, Execution, Notice, Provider, ProviderRequest, RoutingInfo, SessionProvider,
};
use pinfold_model::{
    FleetRunner, Latency, Limits, MAX_LIFETIME_MS, Prices, ProviderInfo, ProviderLimits,
    ProviderStatus, Result,
};
use pinfold_session::{RunLimits, run_job};
use serde_json::{Value, json};

use crate::backend::{Backend, Offer, merge_provenance};
use crate::cleanup::CleanupFile;
use crate::context::{ProviderContext, in_doubt};
use crate::driver::DelegatedDriver;
use crate::enforcement::Enforcement;
use crate::plan::DelegationPlan;
use crate::{FOLDER, VERSION};

pub(crate) struct Delegate {
    pub(crate) context: ProviderContext,
    pub(crate) session_settings: SessionSettings,
    is_configured: bool,
    /// `[prices]`, which hold for a provider that has none of its own.
    machine_prices: Prices,
    backend: OnceLock<Arc<dyn Backend>>,
}

impl Delegate {
    pub(crate) fn new(context: ProviderContext, is_configured: bool, settings: &Settings) -> Self {
        Self {
            context,
            is_configured,
            session_settings: settings.sessions.clone(),
            machine_prices: settings.prices,
            backend: OnceLock::new(),
        }
    }

    pub(crate) fn backend(&self) -> &dyn Backend {
        &**self.backend.get_or_init(|| self.context.backend())
    }

    /// Decides what the provider will enforce for the request, and warns of the rest.
    pub(crate) fn enforcement(
        &self,
        request: &ProviderRequest,
        notify: &dyn Fn(Notice),
    ) -> Result<Enforcement> {
        self.check_set_up(request.options.agent.as_deref())?;
        let enforcement = Enforcement::decide(self.backend(), &self.offer(), request)?;
        for warning in &enforcement.warnings {
            notify(Notice::Warning(warning.clone()));
        }
        Ok(enforcement)
    }

    /// Folds the time that a start took into a running mean, which other processes read too.
    pub(crate) fn record_start_time(&self, since: Instant) {
        let Some(unseen) = self.offer().unseen_start_ms else { return };
        let taken = since.elapsed().as_millis() as u64 + unseen;
        let old = self.latency();
        let startup_ms = if old.measured { (old.startup_ms * 3 + taken) / 4 } else { taken };
        let text = json!({"version": VERSION, "startup_ms": startup_ms}).to_string();
        if let Ok(folder) = self.context.state.folder(FOLDER)
            && let Err(error) = fs::write(folder.join(self.latency_file()), text)
        {
            tracing::debug!(%error, "cannot record a start's time");
        }
    }

    /// Admission also refuses an agent a provider that has no table, but `info` is called without admission.
    fn check_set_up(&self, agent: Option<&str>) -> Result<()> {
        let Offer { is_on_this_machine, dispatches_to_runners, .. } = self.offer();
        // A fleet may have been joined since this process started, and says itself if it has not.
        if self.is_configured || dispatches_to_runners || is_on_this_machine && agent.is_none() {
            return Ok(());
        }
        Err(self.context.missing("what docs/providers.md lists"))
    }

    fn offer(&self) -> Offer {
        let mut offer = self.backend().offer();
        // A fleet's dispatcher has a time limit of its own, whatever the profile.
        if self.context.kind().has_dev_profile() && !offer.dispatches_to_runners {
            offer.max_limits.max_duration_ms = MAX_LIFETIME_MS;
        }
        Offer {
            prices: self.context.settings.prices.unwrap_or_else(|| self.default_prices(&offer)),
            max_limits: self.context.max_limits(offer.max_limits),
            ..offer
        }
    }

    /// Without prices, a provider would be a way round every budget.
    fn default_prices(&self, offer: &Offer) -> Prices {
        // guard: provider-without-prices-has-the-machines
        if !offer.prices.is_free() || offer.bid_usd.is_some() {
            return offer.prices;
        }
        if self.context.kind().measures_traffic() {
            return self.machine_prices;
        }
        Prices { network_per_gb: 0, ..self.machine_prices }
    }

    fn latency_file(&self) -> String {
        format!("{}.latency.json", self.context.id)
    }

    fn latency(&self) -> Latency {
        let stored =
            self.context.state.read::<Value>(&format!("{FOLDER}/{}", self.latency_file()), VERSION);
        let measured = stored.ok().flatten().and_then(|stored| stored["startup_ms"].as_u64());
        Latency {
            startup_ms: measured.unwrap_or(self.offer().startup_ms),
            measured: measured.is_some(),
        }
    }
}

impl Provider for Delegate {
    fn id(&self) -> &str {
        &self.context.id
    }

    fn info(&self, agent: Option<&str>) -> Result<ProviderInfo> {
        let Offer { name, capabilities, prices, max_limits, has_network, .. } = self.offer();
        let answered = self
            .check_set_up(agent)
            .and_then(|()| self.backend().probe(&mut Enforcement::new(&self.context, max_limits)));
        // The images there are the operator's, and may be meant for other agents.
        let images = answered
            .and_then(|()| if agent.is_some() { Ok(Vec::new()) } else { self.backend().images() });
        Ok(ProviderInfo {
            id: self.context.id.clone(),
            name: name.to_owned(),
            capabilities,
            pricing: prices.summary(),
            latency: self.latency(),
            limits: ProviderLimits {
                max_memory_mb: max_limits.memory_mib,
                max_cpu_cores: max_limits.cpu_millicores as f64 / 1000.0,
                max_disk_mb: max_limits.scratch_disk_mib,
                max_time_secs: max_limits.max_duration_ms / 1000,
                network_allowed: has_network,
            },
            status: match &images {
                Ok(_) => ProviderStatus::Available,
                Err(error) => ProviderStatus::Unavailable { reason: error.message.clone() },
            },
            available_images: images.unwrap_or_default(),
        })
    }

    fn prices(&self) -> Prices {
        self.offer().prices
    }

    fn routing_info(&self) -> RoutingInfo {
        let Offer { max_limits, takes_steps, dispatches_to_runners, .. } = self.offer();
        let is_configured = self.is_configured;
        // Every job asks this of every provider, so one that is not in use reads no file.
        let latency = if is_configured { self.latency() } else { Latency::default() };
        let max_memory_mb = if is_configured { max_limits.memory_mib } else { 0 };
        RoutingInfo { is_configured, latency, max_memory_mb, takes_steps, dispatches_to_runners }
    }

    fn max_limits(&self) -> Limits {
        self.offer().max_limits
    }

    fn max_cost(&self, limits: &Limits) -> u64 {
        let Offer { bid_usd, prices, .. } = self.offer();
        bid_usd.unwrap_or(prices.most(limits, limits.max_duration_ms))
    }

    fn check(&self, request: &ProviderRequest) -> Result<()> {
        self.enforcement(request, &|_| {}).map(drop)
    }

    fn handlers(&self) -> Option<Result<Value>> {
        self.backend().handlers()
    }

    fn runners(&self) -> Result<Vec<FleetRunner>> {
        self.backend().runners()
    }

    fn run(&self, request: &ProviderRequest, mut attachment: Attachment) -> Result<Execution> {
        if attachment.terminal.is_some() {
            return Err(self.context.unsupported("give a job a terminal"));
        }
        let began = Instant::now();
        let notify = attachment.notify;
        let enforcement = self.enforcement(request, notify)?;
        let cleanup = CleanupFile::new(&self.context, request.id);
        let plan = DelegationPlan {
            request,
            enforcement: &enforcement,
            control: &attachment.control,
            is_session: false,
            cleanup: &cleanup,
            notify,
        };
        let input = attachment.stdin.take();
        let submitted =
            tracing::debug_span!("submit_job").in_scope(|| self.backend().submit(&plan, input));
        let execution = submitted.and_then(|(sandbox, process)| {
            self.record_start_time(began);
            let limits =
                RunLimits::new(request.job, &enforcement.limits, request.reservation.bill());
            let execution =
                DelegatedDriver::for_job(&self.context, process.clone(), limits.lifetime)
                    .map_err(in_doubt)
                    .and_then(|driver| run_job(driver, limits, attachment).command);
            if let Some(usd) = process.paid_usd() {
                request.reservation.set_paid(usd).map_err(in_doubt)?;
            }
            let execution = execution?;
            Ok(Execution {
                // Only another Pinfold can have run a command that is not known here.
                command: if sandbox.command.is_empty() {
                    execution.command
                } else {
                    sandbox.command
                },
                provenance: merge_provenance(execution.provenance, sandbox.provenance),
                image_digest: execution.image_digest.or(sandbox.image_digest),
                ..execution
            })
        });
        if let Err(error) = cleanup.delete_sandbox(self.backend()) {
            notify(Notice::Warning(format!(
                "the sandbox is not deleted yet, and will be tried again: {error}"
            )));
        }
        execution
    }

    fn sessions(&self) -> Option<&dyn SessionProvider> {
        self.offer().capabilities.interactive.then_some(self)
    }
}

//! A backend, as a provider.

use std::fs;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use pinfold_engine::{
    Attachment, Execution, Notice, Provider, Request, SessionProvider, SessionSettings, Settings,
    Standing,
};
use pinfold_model::{
    FleetRunner, Latency, Limits, Prices, Provenance, ProviderInfo, ProviderLimits, ProviderStatus,
    Result, Stream,
};
use serde_json::{Value, json};

use crate::backend::{Backend, Offer};
use crate::drive::{Bounds, drive};
use crate::link::{Link, in_doubt};
use crate::notes::Note;
use crate::plan::Plan;
use crate::terms::Terms;
use crate::{FOLDER, VERSION};

pub(crate) struct Delegate {
    pub(crate) link: Link,
    pub(crate) session_settings: SessionSettings,
    is_configured: bool,
    /// `[prices]`, which hold for a provider that has none of its own.
    machine_prices: Prices,
    backend: OnceLock<Arc<dyn Backend>>,
}

impl Delegate {
    pub(crate) fn new(link: Link, is_configured: bool, settings: &Settings) -> Self {
        let (session_settings, machine_prices) = (settings.sessions.clone(), settings.prices);
        Self { link, is_configured, session_settings, machine_prices, backend: OnceLock::new() }
    }

    pub(crate) fn backend(&self) -> &dyn Backend {
        &**self.backend.get_or_init(|| self.link.backend())
    }

    /// With the warnings given.
    pub(crate) fn terms(&self, request: &Request, notify: &dyn Fn(Notice)) -> Result<Terms> {
        self.check_set_up(request.options.agent.as_deref())?;
        let terms = Terms::decide(self.backend(), &self.offer(), request)?;
        terms.warnings.iter().for_each(|text| notify(Notice::Warning(text.clone())));
        Ok(terms)
    }

    /// Folds a start into a running mean, which other processes read too.
    pub(crate) fn measure(&self, since: Instant) {
        let Some(unseen) = self.offer().unseen_start_ms else { return };
        let (taken, old) = (since.elapsed().as_millis() as u64 + unseen, self.latency());
        let startup_ms = if old.measured { (old.startup_ms * 3 + taken) / 4 } else { taken };
        let text = json!({"version": VERSION, "startup_ms": startup_ms}).to_string();
        let _ = self
            .link
            .state
            .folder(FOLDER)
            .map(|folder| fs::write(folder.join(self.latency_file()), text));
    }

    fn check_set_up(&self, agent: Option<&str>) -> Result<()> {
        let Offer { is_here, is_fleet, .. } = self.offer();
        // A fleet may have been joined since this process started, and says itself if it has not.
        match self.is_configured || is_fleet || is_here && agent.is_none() {
            true => Ok(()),
            false => Err(self.link.missing("what docs/providers.md lists")),
        }
    }

    fn offer(&self) -> Offer {
        let (offer, own) = (self.backend().offer(), &self.link.settings);
        Offer {
            prices: own.prices.unwrap_or_else(|| self.default_prices(&offer)),
            most: self.link.most(offer.most),
            ..offer
        }
    }

    /// Without prices, a provider would be a way round every budget.
    fn default_prices(&self, offer: &Offer) -> Prices {
        if !offer.prices.is_free() || offer.bid_usd.is_some() {
            return offer.prices;
        }
        match self.link.kind().measures_traffic() {
            true => self.machine_prices,
            false => Prices { network_per_gb: 0, ..self.machine_prices },
        }
    }

    fn latency_file(&self) -> String {
        format!("{}.latency.json", self.link.id)
    }

    fn latency(&self) -> Latency {
        let noted =
            self.link.state.read::<Value>(&format!("{FOLDER}/{}", self.latency_file()), VERSION);
        let measured = noted.ok().flatten().and_then(|noted| noted["startup_ms"].as_u64());
        Latency {
            startup_ms: measured.unwrap_or(self.offer().startup_ms),
            measured: measured.is_some(),
        }
    }
}

impl Provider for Delegate {
    fn id(&self) -> &str {
        &self.link.id
    }

    fn info(&self, agent: Option<&str>) -> Result<ProviderInfo> {
        let Offer { name, capabilities, prices, most, has_network, .. } = self.offer();
        let answered = self
            .check_set_up(agent)
            .and_then(|()| self.backend().probe(&mut Terms::new(&self.link, most)));
        // What is at hand there was put there by the operator, for who knows whom.
        let images = answered
            .and_then(|()| if agent.is_some() { Ok(Vec::new()) } else { self.backend().images() });
        Ok(ProviderInfo {
            id: self.link.id.clone(),
            name: name.to_owned(),
            capabilities,
            pricing: prices.summary(),
            latency: self.latency(),
            limits: ProviderLimits {
                max_memory_mb: most.memory_mib,
                max_cpu_cores: most.cpu_millicores as f64 / 1000.0,
                max_disk_mb: most.scratch_disk_mib,
                max_time_secs: most.max_duration_ms / 1000,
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

    fn standing(&self) -> Standing {
        let Offer { most, takes_steps, is_fleet, .. } = self.offer();
        let is_configured = self.is_configured;
        // Every job asks this of every provider, so one that is not in use reads no file.
        let latency = if is_configured { self.latency() } else { Latency::default() };
        let max_memory_mb = if is_configured { most.memory_mib } else { 0 };
        Standing { is_configured, latency, max_memory_mb, takes_steps, is_fleet }
    }

    fn most_cost(&self, limits: &Limits) -> u64 {
        let Offer { bid_usd, prices, .. } = self.offer();
        bid_usd.unwrap_or(prices.most(limits, limits.max_duration_ms))
    }

    fn check(&self, request: &Request) -> Result<()> {
        self.terms(request, &|_| {}).map(drop)
    }

    fn handlers(&self) -> Option<Result<Value>> {
        self.backend().handlers()
    }

    fn runners(&self) -> Result<Vec<FleetRunner>> {
        self.backend().runners()
    }

    fn run(&self, request: &Request, attachment: Attachment) -> Result<Execution> {
        let Attachment { stdin, mut stdout, mut stderr, terminal, control, notify, .. } =
            attachment;
        if terminal.is_some() {
            return Err(self.link.unsupported("give a job a terminal"));
        }
        let began = Instant::now();
        let (terms, note) = (self.terms(request, notify)?, Note::new(&self.link, request.id));
        let plan = Plan {
            request,
            terms: &terms,
            control: &control,
            is_session: false,
            note: &note,
            notify,
        };
        let ran = self.backend().submit(&plan, stdin).and_then(|(sandbox, process)| {
            self.measure(began);
            let bounds = Bounds {
                what: "job",
                limit_ms: terms.limits.max_duration_ms,
                bill: request.reservation.bill(),
            };
            let ran = drive(&self.link, process.clone(), bounds, &control, &mut |stream, bytes| {
                match stream {
                    Stream::Stdout => stdout.write_all(bytes),
                    Stream::Stderr => stderr.write_all(bytes),
                }
            });
            if let Some(usd) = process.paid_usd() {
                request.reservation.set_paid(usd).map_err(in_doubt)?;
            }
            let ran = ran?;
            let provenance = merge(ran.provenance, sandbox.provenance);
            let image_digest = ran.image_digest.or(sandbox.image_digest);
            // Only another Pinfold can have run a command that is not known here.
            let command = if sandbox.command.is_empty() { ran.command } else { sandbox.command };
            Ok(Execution { command, provenance, image_digest, ..ran })
        });
        if let Err(error) = note.discharge(self.backend()) {
            notify(Notice::Warning(format!(
                "the sandbox is not deleted yet, and will be tried again: {error}"
            )));
        }
        ran
    }

    fn sessions(&self) -> Option<&dyn SessionProvider> {
        self.offer().capabilities.interactive.then_some(self)
    }
}

/// Another Pinfold says for itself what it did, but not where it was reached.
pub(crate) fn merge(seen: Provenance, mut planned: Provenance) -> Provenance {
    if seen.ran_by.is_some() {
        let (handle, image) = match planned.image {
            Some(_) => (planned.handle, seen.handle),
            None => (seen.handle, None),
        };
        return Provenance { provider: planned.provider, handle, image, ..seen };
    }
    // A `ci` runner names its job only after the job has been handed over.
    planned.handle = seen.handle.or(planned.handle);
    planned.unattested.extend(seen.unattested);
    planned
}

//! Runners in the foreground: this machine's, or those of `pinfold fleet dev`.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use clap::Args;
use pinfold::{Control, Error, Pinfold, Result, code};
use pinfold_fleet::dispatcher::{FleetParams, GovernanceChange, GpuDevice};
use pinfold_fleet::{
    Address, DevServers, Hardware, Identity, Member, Membership, Runner, RunnerEvent,
};
use pinfold_local::{GpuInfo, GpuState};
use serde_json::json;

use super::govern::setting;
use super::joining::{genesis, joined_already};
use crate::cli::{output, prepare_process, signals};

#[derive(Args)]
pub(in crate::cli) struct Dev {
    /// How many runners
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=32))]
    runners: u8,
    /// Use a cluster of three NATS servers, in place of one
    #[arg(long)]
    cluster: bool,
    /// Change a parameter, such as block_ms=200
    #[arg(long, value_name = "NAME=NUMBER", value_parser = setting)]
    set: Vec<(String, u64)>,
}

pub(super) fn serve() -> Result<()> {
    prepare_process();
    let (pinfold, stop) = (Pinfold::open_default()?, Control::default());
    let runner = Runner::open(pinfold.engine(), hardware(&pinfold)?, &report)?;
    signals::forward(stop.clone());
    runner.serve(&stop)
}

impl Dev {
    /// Its log stays in the state folder, so the same fleet comes back at the next start.
    pub(super) fn execute(self) -> Result<()> {
        prepare_process();
        let pinfold = Pinfold::open_default()?;
        let (home, founder) =
            (pinfold.engine().state(), Identity::new(pinfold.engine().signer().key()));
        if Membership::load(home).is_ok_and(|own| !own.is_dev) {
            return Err(joined_already());
        }
        let params =
            FleetParams { block_ms: 1000, dead_after_blocks: 10, ..FleetParams::default() }
                .with(&self.set)?;
        let (folder, count) =
            if self.cluster { ("fleet/dev-cluster", 3) } else { ("fleet/dev", 1) };
        let folder = home.folder(folder)?;
        let servers = DevServers::start(&folder, count)?;
        let mut membership =
            Membership::find(servers.connection.clone()).or_else(|error| match &*error.code {
                code::DELEGATION_TARGET_MISSING => Membership::found(
                    servers.connection.clone(),
                    &founder,
                    genesis(founder.address(), params),
                    count,
                ),
                _ => Err(error),
            })?;
        membership.is_dev = true;
        let machines = (1..=self.runners)
            .map(|number| pinfold.sibling(&folder.join(format!("runner-{number}"))));
        let machines = machines.collect::<Result<Vec<_>>>()?;
        machines
            .iter()
            .chain([&pinfold])
            .try_for_each(|own| membership.save(own.engine().state()))?;
        let served = Member::open(home).and_then(|member| self.serve(&member, &machines));
        // `fleet leave` may have done that already.
        let _ = Membership::forget(home);
        served
    }

    fn serve(&self, member: &Member, machines: &[Pinfold]) -> Result<()> {
        let governance = member.read(|state| state.governance.clone());
        let addresses = machines
            .iter()
            .map(|own| own.engine().address().parse())
            .collect::<Result<Vec<Address>>>()?;
        let admissions = addresses
            .iter()
            .filter(|own| !governance.admitted.contains(own))
            .map(|own| GovernanceChange::Admit(*own));
        let settings = (governance.params.with(&self.set)? != governance.params)
            .then(|| GovernanceChange::Set(self.set.clone()));
        admissions.chain(settings).try_for_each(|change| member.propose(change).map(drop))?;

        let ready = AtomicU8::new(0);
        let report = |runner, news: RunnerEvent| {
            let is_last = matches!(news, RunnerEvent::Ready)
                && ready.fetch_add(1, Relaxed) + 1 == self.runners;
            report(runner, news);
            if is_last {
                let _ = output::data(
                    &json!({"event": "fleet_ready", "fleet": governance.fleet}).to_string(),
                );
            }
        };
        let runners =
            machines.iter().map(|own| Runner::open(own.engine(), hardware(own)?, &report));
        let (runners, stop) = (runners.collect::<Result<Vec<_>>>()?, Control::default());
        let stops = Vec::from_iter(runners.iter().map(|_| Control::default()));
        signals::forward(stop.clone());
        thread::scope(|scope| {
            let threads = Vec::from_iter(
                runners.iter().zip(&stops).map(|(own, stop)| scope.spawn(|| own.serve(stop))),
            );
            while threads.iter().any(|own| !own.is_finished()) {
                thread::sleep(Duration::from_millis(50));
                stop.next_order().inspect(|order| stops.iter().for_each(|own| own.send(*order)));
            }
            let failed = |_| Error::new(code::INTERNAL, "a runner failed", "report this");
            threads.into_iter().try_for_each(|own| own.join().map_err(failed)?)
        })
    }
}

fn hardware(pinfold: &Pinfold) -> Result<Hardware> {
    let (all, _) = pinfold.local().gpus().list()?;
    let usable = all
        .into_iter()
        .filter(|own| ![GpuState::HeldBack, GpuState::Unusable].contains(&own.state));
    let describe = |GpuInfo { gpu, .. }| GpuDevice {
        vendor: GpuDevice::vendor_of(gpu.driver).to_owned(),
        model: gpu.model,
        vram_mib: gpu.vram_mib,
        compute_cap: gpu.compute_cap.map(String::from),
    };
    Ok(Hardware { size: pinfold.local().size(), gpus: usable.map(describe).collect() })
}

fn report(runner: Address, news: RunnerEvent) {
    let mut line = json!(news);
    line["runner"] = json!(runner);
    let _ = output::data(&line.to_string());
}

//! Runners in the foreground: this machine's, or those of `pinfold fleet dev`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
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

use super::govern::parse_setting;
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
    #[arg(long, value_name = "NAME=NUMBER", value_parser = parse_setting)]
    set: Vec<(String, u64)>,
}

/// Runs this machine as a runner of the fleet that it has joined.
pub(super) fn serve() -> Result<()> {
    prepare_process();
    let pinfold = Pinfold::open_default()?;
    let runner = Runner::open(pinfold.engine(), hardware(&pinfold)?, &print_event)?;
    let stop = Control::default();
    signals::forward(stop.clone());
    runner.serve(&stop)
}

impl Dev {
    /// The fleet's log stays in the state folder, so the same fleet comes back at the next start.
    pub(super) fn execute(self) -> Result<()> {
        prepare_process();
        let pinfold = Pinfold::open_default()?;
        let home = pinfold.engine().state();
        if Membership::load(home).is_ok_and(|membership| !membership.is_dev) {
            return Err(joined_already());
        }
        let params =
            FleetParams { block_ms: 1000, dead_after_blocks: 10, ..FleetParams::default() }
                .with(&self.set)?;
        let (folder, server_count) =
            if self.cluster { ("fleet/dev-cluster", 3) } else { ("fleet/dev", 1) };
        let folder = home.folder(folder)?;
        let servers = DevServers::start(&folder, server_count)?;
        let mut membership = match Membership::discover(servers.connection.clone()) {
            Err(error) if error.code == code::DELEGATION_TARGET_MISSING => {
                let founder = Identity::new(pinfold.engine().signer().key());
                let genesis = genesis(founder.address(), params);
                Membership::create_fleet(
                    servers.connection.clone(),
                    &founder,
                    genesis,
                    server_count,
                )?
            }
            found => found?,
        };
        membership.is_dev = true;

        // Each runner has a state folder, and so a key, of its own.
        let mut machines = Vec::new();
        for number in 1..=self.runners {
            let machine = pinfold.sibling(&folder.join(format!("runner-{number}")))?;
            membership.save(machine.engine().state())?;
            machines.push(machine);
        }
        membership.save(home)?;
        let result = Member::open(home).and_then(|member| {
            self.update_governance(&member, &machines)?;
            serve_all(&member, &machines)
        });
        // `fleet leave` may have removed the membership already.
        let _ = Membership::remove(home);
        result
    }

    /// Admits any new runners, and applies `--set` to a fleet that is left from an earlier start.
    fn update_governance(&self, founder: &Member, machines: &[Pinfold]) -> Result<()> {
        let governance = founder.read(|state| state.governance.clone());
        for machine in machines {
            let address: Address = machine.engine().address().parse()?;
            if !governance.admitted.contains(&address) {
                founder.propose(GovernanceChange::Admit(address))?;
            }
        }
        if governance.params.with(&self.set)? != governance.params {
            founder.propose(GovernanceChange::Set(self.set.clone()))?;
        }
        Ok(())
    }
}

/// Runs a runner for each machine until all have drained.
fn serve_all(founder: &Member, machines: &[Pinfold]) -> Result<()> {
    let ready_count = AtomicUsize::new(0);
    let on_event = |runner, event: RunnerEvent| {
        let is_ready = matches!(event, RunnerEvent::Ready);
        print_event(runner, event);
        if is_ready && ready_count.fetch_add(1, Relaxed) + 1 == machines.len() {
            print_line(&json!({"event": "fleet_ready", "fleet": founder.membership.fleet}));
        }
    };
    let mut runners = Vec::new();
    for machine in machines {
        let runner = Runner::open(machine.engine(), hardware(machine)?, &on_event)?;
        runners.push((runner, Control::default()));
    }
    let signalled = Control::default();
    signals::forward(signalled.clone());
    thread::scope(|scope| {
        let threads: Vec<_> =
            runners.iter().map(|(runner, stop)| scope.spawn(|| runner.serve(stop))).collect();
        while threads.iter().any(|thread| !thread.is_finished()) {
            thread::sleep(Duration::from_millis(50));
            if let Some(order) = signalled.next_order() {
                for (_, stop) in &runners {
                    stop.send(order);
                }
            }
        }
        for thread in threads {
            thread
                .join()
                .map_err(|_| Error::new(code::INTERNAL, "a runner failed", "report this"))??;
        }
        Ok(())
    })
}

fn hardware(pinfold: &Pinfold) -> Result<Hardware> {
    let (gpus, _) = pinfold.local().gpus().list()?;
    let usable = gpus
        .into_iter()
        .filter(|gpu| !matches!(gpu.state, GpuState::HeldBack | GpuState::Unusable));
    let describe = |GpuInfo { gpu, .. }| GpuDevice {
        vendor: GpuDevice::vendor_of(gpu.driver).to_owned(),
        model: gpu.model,
        vram_mib: gpu.vram_mib,
        compute_cap: gpu.compute_cap.map(String::from),
    };
    let [cpu_millicores, memory_mib, scratch_mib] = pinfold.local().size();
    Ok(Hardware { cpu_millicores, memory_mib, scratch_mib, gpus: usable.map(describe).collect() })
}

fn print_event(runner: Address, event: RunnerEvent) {
    let mut line = json!(event);
    line["runner"] = json!(runner);
    print_line(&line);
}

/// A runner keeps running even if nobody reads its output any more.
fn print_line(line: &serde_json::Value) {
    let _ = output::data(&line.to_string());
}

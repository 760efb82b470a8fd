//! The test rig for one provider: a state folder that uses it, and the services or stand-ins behind it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::ops::Deref;
use std::process::{Child, Command, Stdio};

use pinfold::Outcome;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::fleet::Process;
use crate::registry::{NAMED, Registry};
use crate::rig::{Ran, Rig, binary, eventually, outcome};
use crate::server::harness::ServerRig;

const SERVICES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/providers/services");

/// The fields go in the order in which they must be dropped.
pub(super) struct ProviderRig {
    fleet: Option<Process>,
    near: ServerRig,
    services: Vec<Service>,
    /// The provider's side: where sandboxes really run, unless that is in a container engine.
    pub(super) far: ServerRig,
    registry: Registry,
    pub(super) id: &'static str,
    /// The test image, by its digest.
    pub(super) image: String,
    /// The flags that every job at this provider needs.
    pub(super) flags: String,
    /// The first line that the provider's main service printed.
    pub(super) greeting: String,
    /// The provider's table in `config.toml`.
    table: String,
}

/// A background service. It ends when its input closes, or else on the signal that is given here.
struct Service(Child, Option<Signal>);

impl ProviderRig {
    /// A rig with a registry and an image, but no provider yet.
    pub(super) fn bare(id: &'static str) -> Self {
        let (near, far) = (ServerRig(Rig::new()), ServerRig(Rig::new()));
        let registry = Registry::start(&far, false);
        let image = registry.push(&far, far.busybox(), "busybox");
        let flags = format!("--provider {id} --image {image}");
        Self {
            fleet: None,
            near,
            services: Vec::new(),
            far,
            registry,
            id,
            image,
            flags,
            greeting: String::new(),
            table: String::new(),
        }
    }

    pub(super) fn new(id: &'static str) -> Self {
        let mut rig = Self::bare(id);
        let table = match id {
            "docker" | "podman" => {
                let mut command = rig.far.host("unshare");
                rig.start(command.args([
                    "--mount",
                    &format!("{SERVICES}/engine"),
                    id,
                    &rig.registry.address,
                ]));
                format!("program = [{:?}]", rig.far.path("engine"))
            }
            "apple" => {
                let variables = format!(
                    "'FAR_HOME={}', 'FAR_PINFOLD={}'",
                    rig.far.path("home").display(),
                    binary().display()
                );
                format!(
                    "program = ['env', {variables}, '/usr/bin/python3', '-B', '{SERVICES}/apple.py', {:?}]",
                    rig.far.path("")
                )
            }
            "fleet" => {
                rig.write("home/config.toml", NAMED);
                rig.fleet = Some(rig.dev_fleet("--runners 1"));
                String::new()
            }
            "remote" => format!("url = '{}'", rig.serve()),
            "ci" => {
                rig.flags = "--provider ci --best-effort".into();
                format!("url = '{}/v1/delegate?image={}'", rig.serve(), rig.image)
            }
            "daytona" | "cloudflare" => {
                let url = rig.script(id, &rig.image.clone());
                rig.set_secret(id, "key-3f9a");
                if id == "cloudflare" {
                    rig.flags = "--provider cloudflare --best-effort".into();
                }
                format!("url = '{url}{}'", if id == "daytona" { "/api" } else { "" })
            }
            _ => {
                rig.script("market", "nip44");
                format!("relays = [{}]\nsellers = [{}]", rig.greeted("relay"), rig.sell(""))
            }
        };
        rig.set_table(&table);
        rig
    }

    pub(super) fn set_table(&mut self, table: &str) {
        self.table = format!("[providers.{}]\n{table}\n", self.id);
        self.add_settings("");
    }

    /// Rewrites `config.toml` with `more` after the provider's table, so its first keys belong to that table.
    pub(super) fn add_settings(&self, more: &str) {
        self.write("home/config.toml", format!("{NAMED}{}{more}", self.table));
    }

    /// Starts a Python service, and gives its first line.
    pub(super) fn script(&mut self, name: &str, argument: &str) -> String {
        let mut command = self.far.host(ServerRig::python_with_clients());
        command.args(["-B", &format!("{SERVICES}/{name}.py"), argument]);
        self.greeting =
            self.start(command.env("FAR_HOME", self.far.path("home")).env("FAR_PINFOLD", binary()));
        self.greeting.clone()
    }

    /// One field of the JSON that the provider's main service printed when it started.
    pub(super) fn greeted(&self, field: &str) -> Value {
        serde_json::from_str::<Value>(&self.greeting).unwrap()[field].take()
    }

    /// Starts `pinfold dvm serve`, and gives its key in quotes.
    pub(super) fn sell(&mut self, settings: &str) -> String {
        let relays = format!("[providers.dvm]\nrelays = [{}]", self.greeted("relay"));
        self.far.write(
            "home/config.toml",
            format!("{NAMED}{relays}\n[agents.shop.policy]\n{settings}"),
        );
        self.far.set_secret("dvm", self.greeted("wallets")[1].as_str().unwrap());
        let line = self.start(
            &mut self.far.pinfold(&format!("dvm serve --agent shop --image {}", self.image)),
        );
        self.services.last_mut().unwrap().1 = Some(Signal::TERM);
        serde_json::from_str::<Value>(&line).unwrap()["seller"].to_string()
    }

    /// Starts `pinfold serve`, stores a key for it, and gives its URL.
    fn serve(&mut self) -> String {
        self.serve_with("")
    }

    pub(super) fn serve_with(&mut self, flags: &str) -> String {
        self.serve_under("policy.max_concurrent = 9", flags)
    }

    /// The first keys of `settings` belong to the server's agent.
    pub(super) fn serve_under(&mut self, settings: &str, flags: &str) -> String {
        self.far.configure(&format!("{settings}\n[images]\nprivate_registries = ['127.0.0.1:*']"));
        self.set_secret(self.id, &self.far.key("ada"));
        let mut command = self.far.pinfold(&format!("serve --listen 127.0.0.1:0 {flags}"));
        let child =
            command.stderr(fs::File::create(self.far.path("server.log")).unwrap()).spawn().unwrap();
        self.services.push(Service(child, Some(Signal::TERM)));
        eventually("the server listens", || !self.far.logged("listening").is_empty());
        self.far.logged("listening")[0]["url"].as_str().unwrap().to_owned()
    }

    pub(super) fn push(&self, source: &str, name: &str) -> String {
        self.registry.push(&self.far, source, name)
    }

    /// Kills the service that was started last.
    pub(super) fn crash(&mut self) {
        self.services.pop().unwrap().1 = Some(Signal::KILL);
    }

    fn start(&mut self, command: &mut Command) -> String {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        self.services.push(Service(child, None));
        assert!(!line.is_empty(), "{command:?} did not start");
        line.trim().to_owned()
    }

    /// A `pinfold run` command for a shell script at this provider.
    pub(super) fn job(&self, flags: &str, script: &str) -> Command {
        let mut command = self.pinfold(&format!("run {} {flags} -- sh -c", self.flags));
        command.arg(script);
        command
    }

    pub(super) fn run(&self, flags: &str, script: &str) -> Outcome {
        outcome(&mut self.job(&format!("--json {flags}"), script))
    }

    pub(super) fn stop(&self, session: &str) -> Outcome {
        let stopped = self.pinfold(&format!("session stop {session} --json --now")).ok();
        serde_json::from_str(&stopped).unwrap()
    }

    /// How many sandboxes there are at the provider.
    pub(super) fn sandboxes(&self) -> usize {
        match self.id {
            "docker" | "podman" => {
                self.far.host("./engine").args(["ps", "--all", "--quiet"]).ok().lines().count()
            }
            "fleet" => {
                fs::read_dir(self.path("home/fleet/dev/runner-1/jobs")).map_or(0, Iterator::count)
            }
            _ => fs::read_dir(self.far.path("home/jobs")).map_or(0, Iterator::count),
        }
    }

    #[track_caller]
    pub(super) fn assert_clean(&self) {
        let notes = || fs::read_dir(self.path("home/delegated/notes")).map_or(0, Iterator::count);
        eventually("the sandbox is deleted", || self.sandboxes() == 0 && notes() == 0);
        assert_eq!(self.noted("violations"), "");
    }

    /// What a service has written in this file.
    pub(super) fn noted(&self, name: &str) -> String {
        fs::read_to_string(self.far.path(name)).unwrap_or_default()
    }
}

impl Deref for ProviderRig {
    type Target = ServerRig;

    fn deref(&self) -> &ServerRig {
        &self.near
    }
}

impl Drop for Service {
    /// `wait` closes the service's input first, which ends a service that has no signal.
    fn drop(&mut self) {
        if let Some(signal) = self.1 {
            let _ = kill_process(Pid::from_child(&self.0), signal);
        }
        let _ = self.0.wait();
    }
}

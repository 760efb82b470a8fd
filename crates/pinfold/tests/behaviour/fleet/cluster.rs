//! Three NATS servers with TLS and a password, three runners, and a founder who submits.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use super::Process;
use crate::registry::{NAMED, Registry};
use crate::rig::{Ran, Rig, eventually};
use crate::server::harness::ServerRig;

pub(super) const RUNNERS: [&str; 3] = ["r0", "r1", "r2"];
const LOGIN: &str = "--credentials login --tls-ca ca.crt";

pub(super) struct Cluster {
    pub(super) runners: [Option<Process>; 3],
    pub(super) servers: [Option<Process>; 3],
    pub(super) registry: Registry,
    rig: ServerRig,
    /// The three servers' ports for clients, then those for routes, then those for monitoring.
    ports: [[u16; 3]; 3],
    /// Whether each runner's connection to the servers is cut.
    pub(super) cuts: [Arc<AtomicBool>; 3],
    pub(super) addresses: [String; 3],
    pub(super) image: String,
}

impl Cluster {
    /// Starts the servers and the runners. `settings` gives each runner's `config.toml`.
    pub(super) fn start(init_flags: &str, settings: impl Fn(&Rig) -> String) -> Self {
        let rig = ServerRig(Rig::new());
        let registry = Registry::start(&rig, false);
        let image = registry.push(&rig, rig.busybox(), "busybox");
        let certify =
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
        rig.shell(&format!(
            "{certify} -subj /CN=ca -keyout ca.key -out ca.crt && {certify} -subj /CN=nats -keyout nats.key -out nats.crt \
             -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        ))
        .ok();
        rig.write("login", "fleet:hunter-71\n");
        let listeners =
            [(); 3].map(|()| [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap()));
        let ports =
            listeners.map(|group| group.map(|listener| listener.local_addr().unwrap().port()));
        let mut cluster = Self {
            runners: Default::default(),
            servers: Default::default(),
            cuts: Default::default(),
            addresses: RUNNERS.map(|home| rig.address(home)),
            registry,
            rig,
            ports,
            image,
        };
        for index in 0..3 {
            cluster.start_server(index);
        }
        let params = "--set block_ms=100 --set dead_after_blocks=60 --set dispute_window_blocks=20";
        cluster.pinfold(&format!("fleet init {} {params} {init_flags}", cluster.connection())).ok();
        for (index, home) in RUNNERS.into_iter().enumerate() {
            cluster.write(&format!("{home}/config.toml"), NAMED.to_owned() + &settings(&cluster));
            let urls = ports[0].map(|port| {
                format!("--url tls://127.0.0.1:{}", start_proxy(port, &cluster.cuts[index]))
            });
            cluster.on(home, &format!("fleet join --client {} {LOGIN}", urls.join(" "))).ok();
            cluster.start_runner(index);
            eventually("it asks to be admitted", || {
                cluster.has(&format!("{home}.log"), "propose admit")
            });
            cluster.pinfold(&format!("fleet propose admit {}", cluster.addresses[index])).ok();
        }
        cluster.await_runners();
        cluster
    }

    /// The flags with which a new member reaches the servers directly.
    pub(super) fn connection(&self) -> String {
        format!(
            "{} {LOGIN}",
            self.ports[0].map(|port| format!("--url tls://127.0.0.1:{port}")).join(" ")
        )
    }

    pub(super) fn start_server(&mut self, index: usize) {
        let [client, route, monitor] = self.ports.map(|ports| ports[index]);
        let routes = self.ports[1].map(|port| format!("'nats://127.0.0.1:{port}'")).join(", ");
        let settings = format!(
            "server_name: n{index}\nlisten: '127.0.0.1:{client}'\nhttp: '127.0.0.1:{monitor}'\n\
             jetstream {{ store_dir: 'nats/{index}' }}\ntls {{ cert_file: nats.crt, key_file: nats.key, timeout: 10 }}\n\
             authorization {{ user: fleet, password: 'hunter-71', timeout: 10 }}\n\
             cluster {{ name: test, listen: '127.0.0.1:{route}', routes: [{routes}] }}"
        );
        self.write(&format!("n{index}.conf"), settings);
        let mut command = self.host("/usr/sbin/nats-server");
        self.servers[index] = Some(self.spawn(
            command.args(["-c", &format!("n{index}.conf")]),
            &format!("n{index}.log"),
            Signal::KILL,
        ));
        eventually("the server listens", || TcpStream::connect(("127.0.0.1", client)).is_ok());
    }

    pub(super) fn start_runner(&mut self, index: usize) {
        let home = RUNNERS[index];
        self.runners[index] = Some(self.spawn(
            &mut self.on(home, "fleet join"),
            &format!("{home}.log"),
            Signal::KILL,
        ));
    }

    pub(super) fn await_runners(&self) {
        for home in RUNNERS {
            eventually("it is ready", || self.has(&format!("{home}.log"), "ready"));
        }
        let is_active = |runner: &Value| runner["state"] == "active";
        eventually("all are active", || {
            self.fleet("status --json")["runners"].as_array().unwrap().iter().all(is_active)
        });
    }

    /// The runner that has a task now.
    pub(super) fn busy_runner(&self) -> usize {
        let status = self.fleet("status --json");
        let busy = status["runners"]
            .as_array()
            .unwrap()
            .iter()
            .find(|runner| runner["tasks"][0].is_string())
            .unwrap();
        self.addresses.iter().position(|address| busy["address"] == **address).unwrap()
    }

    /// The server that leads the log.
    pub(super) fn leader(&self) -> usize {
        let url = format!("http://127.0.0.1:{}/jsz?streams=true", self.ports[2][0]);
        let monitoring: Value =
            serde_json::from_str(&self.host("curl").args(["-s", "--noproxy", "*", &url]).ok())
                .unwrap();
        let streams = monitoring["account_details"][0]["stream_detail"].as_array().unwrap();
        let log = streams.iter().find(|stream| stream["name"] == "pinfold_main_log").unwrap();
        log["cluster"]["leader"].as_str().unwrap()[1..].parse().unwrap()
    }
}

impl Deref for Cluster {
    type Target = ServerRig;

    fn deref(&self) -> &ServerRig {
        &self.rig
    }
}

impl Drop for Cluster {
    /// A killed runner's cgroups go when its state folder is next opened.
    fn drop(&mut self) {
        self.runners = Default::default();
        for home in RUNNERS {
            let _ = self.on(home, "image ls").output();
        }
    }
}

/// Forwards a new port to `port`. While it is cut, bytes wait, as they do behind a failed link.
fn start_proxy(port: u16, cut: &Arc<AtomicBool>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let cut = cut.clone();
    let proxy_port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { continue };
            for (mut from, mut to) in
                [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)]
            {
                let cut = cut.clone();
                let mut buffer = vec![0; 64 << 10];
                thread::spawn(move || {
                    let _ = to.set_nodelay(true);
                    while let Ok(count @ 1..) = from.read(&mut buffer) {
                        while cut.load(Relaxed) {
                            thread::sleep(Duration::from_millis(20));
                        }
                        let _ = to.write_all(&buffer[..count]);
                    }
                    to.shutdown(Shutdown::Both)
                });
            }
        }
    });
    proxy_port
}

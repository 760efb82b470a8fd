//! Runs NATS servers on loopback, for `pinfold fleet dev`.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{io, thread};

use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, find_program, new_id};

use crate::{NatsConfig, try_lock_file};

/// Runs a server, and stops it when standard input closes. That happens even if Pinfold gets `kill -9`.
const WRAPPER_SCRIPT: &str =
    r#"exec 3<&0; "$0" -c "$1" & server=$!; (read -r _ <&3; kill $server) & wait $server"#;
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Dropping this stops the servers. Their streams stay in the folder.
pub struct DevServers {
    pub connection: NatsConfig,
    servers: Vec<Child>,
    _lock: FileLock,
}

impl DevServers {
    #[tracing::instrument(name = "start_nats_servers", level = "debug", skip(folder))]
    pub fn start(folder: &Path, count: usize) -> Result<Self> {
        let program = find_nats_server()?;
        let lock = try_lock_file(&folder.join("lock"))?.ok_or_else(|| {
            let message = "`pinfold fleet dev` is running here already";
            Error::new(code::INVALID_CONFIG, message, "use that one, or stop it")
        })?;
        let failed = |error| Error::io("start NATS in", folder, error);
        let ports = free_ports(2 * count).map_err(failed)?;
        let (client_ports, route_ports) = ports.split_at(count);
        let password = new_id();
        let connection = NatsConfig {
            name: "dev".into(),
            urls: client_ports.iter().map(|port| format!("nats://127.0.0.1:{port}")).collect(),
            credentials: Some(format!("pinfold:{password}")),
            ..NatsConfig::default()
        };

        let mut dev = Self { connection, servers: Vec::new(), _lock: lock };
        for (index, (port, route_port)) in client_ports.iter().zip(route_ports).enumerate() {
            let name = format!("nats-{}", index + 1);
            let config = server_config(&name, *port, *route_port, route_ports, &password);
            dev.servers.push(spawn_server(&program, folder, &name, &config).map_err(failed)?);
        }
        dev.wait_until_listening(client_ports, folder)?;
        Ok(dev)
    }

    fn wait_until_listening(&mut self, ports: &[u16], folder: &Path) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        while ports.iter().any(|port| TcpStream::connect((Ipv4Addr::LOCALHOST, *port)).is_err()) {
            let has_exited =
                self.servers.iter_mut().any(|server| !matches!(server.try_wait(), Ok(None)));
            if has_exited || Instant::now() > deadline {
                let hint = format!("see its log in {}", folder.display());
                return Err(Error::new(
                    code::RUNTIME_UNAVAILABLE,
                    "nats-server did not start",
                    hint,
                ));
            }
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }
}

impl Drop for DevServers {
    fn drop(&mut self) {
        for server in &mut self.servers {
            drop(server.stdin.take());
        }
        for server in &mut self.servers {
            if let Err(error) = server.wait() {
                tracing::debug!(%error, "cannot wait for a NATS server");
            }
        }
    }
}

fn find_nats_server() -> Result<PathBuf> {
    find_program("nats-server").ok_or_else(|| {
        let hint = "install it, as with `apt install nats-server`";
        Error::new(code::RUNTIME_UNAVAILABLE, "nats-server is not installed", hint)
    })
}

fn spawn_server(program: &Path, folder: &Path, name: &str, config: &str) -> io::Result<Child> {
    let config_file = format!("{name}.conf");
    fs::write(folder.join(&config_file), config)?;
    let log = File::create(folder.join(format!("{name}.log")))?;
    Command::new("sh")
        .args(["-c", WRAPPER_SCRIPT])
        .arg(program)
        .arg(config_file)
        .current_dir(folder)
        // Ctrl-C must leave the servers up while the runners drain.
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(log)
        .spawn()
}

fn server_config(
    name: &str,
    port: u16,
    route_port: u16,
    all_route_ports: &[u16],
    password: &str,
) -> String {
    // Other users of the machine can reach loopback too, so both listeners need the password.
    let login = format!("authorization {{ user: pinfold, password: \"{password}\" }}");
    let mut config = format!(
        "server_name: {name}\nlisten: \"127.0.0.1:{port}\"\njetstream {{ store_dir: {name} }}\n{login}\n"
    );
    if all_route_ports.len() > 1 {
        let routes: String = all_route_ports
            .iter()
            .map(|port| format!("\"nats://pinfold:{password}@127.0.0.1:{port}\"\n"))
            .collect();
        config.push_str(&format!(
            "cluster {{\nname: dev\nlisten: \"127.0.0.1:{route_port}\"\n{login}\nroutes: [\n{routes}]\n}}\n"
        ));
    }
    config
}

/// All the listeners are open at once, so that the ports differ.
fn free_ports(count: usize) -> io::Result<Vec<u16>> {
    let listeners = (0..count)
        .map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
        .collect::<io::Result<Vec<_>>>()?;
    listeners.iter().map(|listener| Ok(listener.local_addr()?.port())).collect()
}

//! NATS servers on loopback, for a fleet on one machine.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, io, thread};

use pinfold_engine::new_id;
use pinfold_model::{Error, Result, code};

use crate::NatsConfig;

/// It stops the server when its input closes, which even `kill -9` of Pinfold brings about.
const TETHER: &str =
    r#"exec 3<&0; "$0" -c "$1" & server=$!; (read -r _ <&3; kill $server) & wait $server"#;

/// Dropping it stops them. Their streams stay in the folder.
pub struct DevServers {
    pub connection: NatsConfig,
    children: Vec<Child>,
    _only_one: File,
}

impl DevServers {
    pub fn start(folder: &Path, count: usize) -> Result<Self> {
        let path = env::var_os("PATH").unwrap_or_default();
        let mut places =
            env::split_paths(&path).chain(["/usr/sbin".into()]).map(|own| own.join("nats-server"));
        let program = places.find(|own| own.is_file()).ok_or_else(|| {
            Error::new(
                code::RUNTIME_UNAVAILABLE,
                "nats-server is not installed",
                "install it, as with `apt install nats-server`",
            )
        })?;
        let failed = |error| Error::io("start NATS in", folder, error);
        let file = File::create(folder.join("lock")).map_err(failed)?;
        file.try_lock().map_err(|_| {
            Error::new(
                code::INVALID_CONFIG,
                "`pinfold fleet dev` is running here already",
                "use that one, or stop it",
            )
        })?;
        let (ports, password) = (free_ports(2 * count).map_err(failed)?, new_id());
        let (clients, routes) = ports.split_at(count);
        let connection = NatsConfig {
            name: "dev".into(),
            urls: clients.iter().map(|port| format!("nats://127.0.0.1:{port}")).collect(),
            credentials: Some(format!("pinfold:{password}")),
            ..NatsConfig::default()
        };
        let mut servers = Self { connection, children: Vec::new(), _only_one: file };
        for (index, port) in clients.iter().enumerate() {
            let mut start = || {
                let name = format!("nats-{}", index + 1);
                fs::write(
                    folder.join(format!("{name}.conf")),
                    settings(&name, *port, (index, routes), &password),
                )?;
                let (log, mut command) =
                    (File::create(folder.join(format!("{name}.log")))?, Command::new("sh"));
                command
                    .args(["-c", TETHER])
                    .arg(&program)
                    .arg(format!("{name}.conf"))
                    .current_dir(folder);
                // Ctrl-C must leave them up for the runners to drain.
                command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log);
                command.spawn().map(|child| servers.children.push(child))
            };
            start().map_err(failed)?;
        }
        let start = Instant::now();
        while clients.iter().any(|port| TcpStream::connect((Ipv4Addr::LOCALHOST, *port)).is_err()) {
            let has_ended =
                servers.children.iter_mut().any(|child| !matches!(child.try_wait(), Ok(None)));
            if has_ended || start.elapsed() > Duration::from_secs(60) {
                let hint = format!("see its log in {}", folder.display());
                return Err(Error::new(
                    code::RUNTIME_UNAVAILABLE,
                    "nats-server did not start",
                    hint,
                ));
            }
            thread::sleep(Duration::from_millis(20));
        }
        Ok(servers)
    }
}

impl Drop for DevServers {
    fn drop(&mut self) {
        self.children.iter_mut().for_each(|child| drop(child.stdin.take()));
        self.children.iter_mut().for_each(|child| drop(child.wait()));
    }
}

/// Other users of the machine can reach loopback too, so both listeners need the password.
fn settings(name: &str, port: u16, (index, routes): (usize, &[u16]), password: &str) -> String {
    let login = format!("authorization {{ user: pinfold, password: \"{password}\" }}");
    let peers = String::from_iter(
        routes.iter().map(|port| format!("\"nats://pinfold:{password}Class27.0.0.1:{port}\"\n")),
    );
    let cluster = match routes {
        [_] => String::new(),
        _ => format!(
            "cluster {{\nname: dev\nlisten: \"127.0.0.1:{}\"\n{login}\nroutes: [\n{peers}]\n}}\n",
            routes[index]
        ),
    };
    format!(
        "server_name: {name}\nlisten: \"127.0.0.1:{port}\"\njetstream {{ store_dir: {name} }}\n{login}\n{cluster}"
    )
}

fn free_ports(count: usize) -> io::Result<Vec<u16>> {
    let held = (0..count)
        .map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
        .collect::<io::Result<Vec<_>>>()?;
    held.iter().map(|listener| Ok(listener.local_addr()?.port())).collect()
}
